//! Which of an application's frames belong to a stream.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::mac::MacAddress;
use super::units::ValueError;

pub(crate) const ETHERTYPE_IPV4: u16 = 0x0800;
pub(crate) const ETHERTYPE_IPV6: u16 = 0x86dd;
pub(crate) const PROTOCOL_TCP: u8 = 6;
pub(crate) const PROTOCOL_UDP: u8 = 17;
pub(crate) const PROTOCOL_SCTP: u8 = 132;

/// Header fields of the frames as the application sends them. An absent field matches anything.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", default)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the fields are named as in the headers")]
pub struct FrameMatch {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub destination_mac: Option<MacAddress>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source_mac: Option<MacAddress>,
    /// The application's own tag. Without it, the frames are untagged.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vlan: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pcp: Option<u8>,
    /// Always present beside an IP field.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ethertype: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source_ip: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub destination_ip: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dscp: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub protocol: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source_port: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub destination_port: Option<u16>,
}

const FIELDS: usize = 12;
type Fields = [Option<u128>; FIELDS];

impl FrameMatch {
    /// What the IP and transport headers take of a frame.
    pub(crate) fn header_bytes(&self) -> crate::Bytes {
        let transport = if self.protocol == Some(PROTOCOL_TCP) { 32 } else { 8 };
        crate::Bytes(match self.ethertype {
            Some(ETHERTYPE_IPV4) => 20 + transport,
            Some(ETHERTYPE_IPV6) => 40 + transport,
            _ => 0,
        })
    }

    /// The destination address that the application's frames have, if the match tells it.
    pub fn original_destination(&self) -> Option<MacAddress> {
        self.destination_mac.or_else(|| MacAddress::of_ip_group(self.destination_ip?))
    }

    /// Fills in what the fields imply, and checks that some frame can match.
    pub(crate) fn completed(mut self) -> Result<Self, ValueError> {
        if self == Self::default() {
            return Err(ValueError::new("the match is empty", "name a header field, or leave the match out"));
        }
        let has_ports = self.source_port.or(self.destination_port).is_some();
        if has_ports && !matches!(self.protocol, Some(PROTOCOL_TCP | PROTOCOL_UDP | PROTOCOL_SCTP)) {
            return Err(ValueError::new(
                "ports need a protocol that has them",
                "set the protocol to udp, tcp or sctp",
            ));
        }
        if matches!(self.ethertype, Some(0x8100 | 0x88a8 | 0x88f7)) {
            return Err(ValueError::new(
                "that EtherType is a tag's or gPTP's",
                "to match tagged frames, name their vlan",
            ));
        }
        if self.pcp.is_some() && self.vlan.is_none() {
            return Err(ValueError::new(
                "only tagged frames have a PCP",
                "add the application's vlan to the match",
            ));
        }
        for address in [self.source_ip, self.destination_ip].into_iter().flatten() {
            let ethertype = if address.is_ipv4() { ETHERTYPE_IPV4 } else { ETHERTYPE_IPV6 };
            if *self.ethertype.get_or_insert(ethertype) != ethertype {
                return Err(ValueError::new(
                    "the match mixes IP versions or EtherTypes",
                    "use IPv4 or IPv6 throughout",
                ));
            }
        }
        let needs_ip = self.protocol.or(self.dscp).is_some();
        if needs_ip
            && !matches!(*self.ethertype.get_or_insert(ETHERTYPE_IPV4), ETHERTYPE_IPV4 | ETHERTYPE_IPV6)
        {
            return Err(ValueError::new(
                "the match has IP fields but another EtherType",
                "remove one or the other",
            ));
        }
        Ok(self)
    }

    /// Whether the destination address is all that the match asks of an untagged frame.
    pub(crate) fn is_by_address_only(&self) -> bool {
        self.destination_mac.is_some() && self.ethertype.is_none()
    }

    fn fields(&self) -> Fields {
        let ip = |address: IpAddr| match address {
            IpAddr::V4(ip) => ip.to_bits().into(),
            IpAddr::V6(ip) => ip.to_bits(),
        };
        // A unicast IP address does not tell the frame's address, but does rule out every multicast one.
        let multicast = self.destination_mac.map(|mac| mac.is_group() && mac != MacAddress::BROADCAST);
        [
            self.original_destination().map(|mac| mac.to_bits().into()),
            multicast.or(self.destination_ip.map(|ip| ip.is_multicast())).map(Into::into),
            self.source_mac.map(|mac| mac.to_bits().into()),
            // No VLAN is not a wildcard: it means untagged.
            Some(self.vlan.unwrap_or(0).into()),
            self.pcp.map(Into::into),
            self.ethertype.map(Into::into),
            self.source_ip.map(ip),
            self.destination_ip.map(ip),
            self.dscp.map(Into::into),
            self.protocol.map(Into::into),
            self.source_port.map(Into::into),
            self.destination_port.map(Into::into),
        ]
    }
}

/// Two of the numbered matches that some frame would satisfy both of, the lower number first.
///
/// Matches that set the same fields are grouped, and each pair of groups is joined on the fields
/// that both set. That takes linear time, where comparing all pairs of streams would not.
pub(crate) fn find_overlap<'a>(
    matches: impl Iterator<Item = &'a (usize, &'a FrameMatch)>,
) -> Option<(usize, usize)> {
    let mut groups: BTreeMap<[bool; FIELDS], Vec<(usize, Fields)>> = BTreeMap::new();
    for &(stream, frame_match) in matches {
        let fields = frame_match.fields();
        groups.entry(fields.map(|field| field.is_some())).or_default().push((stream, fields));
    }
    for (left_set, left) in &groups {
        for (right_set, right) in groups.range(*left_set..) {
            let shared = |fields: &Fields| -> Fields {
                std::array::from_fn(|i| fields[i].filter(|_| left_set[i] && right_set[i]))
            };
            let by_shared: HashMap<Fields, usize> =
                left.iter().map(|(stream, f)| (shared(f), *stream)).collect();
            for (stream, fields) in right {
                if let Some(other) = by_shared.get(&shared(fields)).filter(|other| *other != stream) {
                    return Some((*stream.min(other), *stream.max(other)));
                }
            }
        }
    }
    None
}
