//! A test frame: headers that satisfy a stream's match, then a stamp, then padding to its full size.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use tsn_profiles::config::StreamSpec;
use tsn_profiles::{FrameMatch, MacAddress};

use crate::api::Error;
use crate::kernel::packet::ETHERNET_HEADER_BYTES;

/// Set aside by IEEE 802 for experiments.
const LOCAL_ETHERTYPE: u16 = 0x88b5;
const IPV4: u16 = libc::ETH_P_IP as u16;
const IPV6: u16 = libc::ETH_P_IPV6 as u16;
const UDP: u8 = libc::IPPROTO_UDP as u8;
const DISCARD_PORT: u16 = 9;
const STAMP_BYTES: usize = 20;
/// A shorter payload is padded to this on the wire anyway.
const LEAST_PAYLOAD: usize = 42;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Stamp {
    pub(super) sequence: u32,
    /// How many frames the talker sends in all.
    pub(super) total: u32,
    /// The TAI time from which the frame's latency counts.
    pub(super) sent_ns: u64,
}

pub(super) struct Layout<'a> {
    spec: &'a StreamSpec,
    fields: FrameMatch,
    pub(super) ethertype: u16,
    /// The first word of the stamp, which tells this stream's test frames from all others.
    pub(super) mark: u32,
    ip_bytes: usize,
    transport_bytes: usize,
    payload_bytes: usize,
}

impl<'a> Layout<'a> {
    pub(super) fn of(spec: &'a StreamSpec) -> Result<Self, Error> {
        let fields = spec.frame_match.clone().unwrap_or_default();
        let ethertype = fields.ethertype.unwrap_or(LOCAL_ETHERTYPE);
        let transport = if fields.protocol.is_none_or(|protocol| protocol == UDP) { 8 } else { 20 };
        let (ip_bytes, transport_bytes) = match ethertype {
            IPV4 => (20, transport),
            IPV6 => (40, transport),
            _ => (0, 0),
        };
        let payload_bytes = (spec.traffic.max_frame_size.0.min(u16::MAX.into()) as usize).max(LEAST_PAYLOAD);
        let needed = ip_bytes + transport_bytes + STAMP_BYTES;
        if payload_bytes < needed {
            let message = format!("the frames of {:?} are too small for a test frame", spec.name);
            return Err(Error::invalid(message, format!("it takes a max-frame-size of {needed}")));
        }
        Ok(Self {
            spec,
            fields,
            ethertype,
            mark: crate::hash::fnv1a(spec.name.as_bytes()),
            ip_bytes,
            transport_bytes,
            payload_bytes,
        })
    }

    /// Where the stamp starts in a received frame, from which the kernel has taken any tag.
    pub(super) fn stamp_offset(&self) -> usize {
        ETHERNET_HEADER_BYTES + self.ip_bytes + self.transport_bytes
    }

    /// Where the application would send to. If that is the listener's own address, which the talker
    /// need not know, a broadcast does as well: the stream's address replaces either.
    pub(super) fn destination(&self) -> MacAddress {
        match &self.spec.frame_match {
            Some(fields) => fields.original_destination().unwrap_or(MacAddress::BROADCAST),
            None => self.spec.destination_mac,
        }
    }

    pub(super) fn read(&self, frame: &[u8]) -> Option<Stamp> {
        let (mark, rest) = frame.get(self.stamp_offset()..)?.split_first_chunk()?;
        let (sequence, rest) = rest.split_first_chunk()?;
        let (total, rest) = rest.split_first_chunk()?;
        let (sequence, total, sent_ns) = (
            u32::from_be_bytes(*sequence),
            u32::from_be_bytes(*total),
            u64::from_be_bytes(*rest.first_chunk()?),
        );
        (u32::from_be_bytes(*mark) == self.mark && sequence < total).then_some(Stamp {
            sequence,
            total,
            sent_ns,
        })
    }

    pub(super) fn build(&self, source: MacAddress, own_ips: &[IpAddr], stamp: Stamp) -> Vec<u8> {
        let mut frame = [self.destination().0, self.fields.source_mac.unwrap_or(source).0].concat();
        let tag = match &self.spec.frame_match {
            Some(fields) => fields.vlan.map(|vlan| (vlan, fields.pcp.unwrap_or(0))),
            None => Some((self.spec.vlan, self.spec.pcp)),
        };
        if let Some((vlan, pcp)) = tag {
            frame.extend(
                [libc::ETH_P_8021Q as u16, u16::from(pcp) << 13 | vlan].map(u16::to_be_bytes).as_flattened(),
            );
        }
        frame.extend(self.ethertype.to_be_bytes());

        let mut body = vec![0; self.transport_bytes];
        body.extend([self.mark, stamp.sequence, stamp.total].map(u32::to_be_bytes).as_flattened());
        body.extend(stamp.sent_ns.to_be_bytes());
        body.resize(self.payload_bytes - self.ip_bytes, 0);
        if self.ip_bytes > 0 {
            frame.extend(self.ip_header(own_ips, &mut body));
        }
        frame.extend(body);
        frame
    }

    /// Also fills in the transport header at the start of `body`. Only UDP's is complete: other
    /// protocols get their ports, which is all that the filters look at.
    fn ip_header(&self, own_ips: &[IpAddr], body: &mut [u8]) -> Vec<u8> {
        let is_v4 = self.ethertype == IPV4;
        let octets = |ip: IpAddr| match ip {
            IpAddr::V4(ip) => ip.octets().to_vec(),
            IpAddr::V6(ip) => ip.octets().to_vec(),
        };
        let (nobody, everybody): (IpAddr, IpAddr) = match is_v4 {
            true => (Ipv4Addr::UNSPECIFIED.into(), Ipv4Addr::BROADCAST.into()),
            false => (Ipv6Addr::UNSPECIFIED.into(), Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1).into()),
        };
        let source = self
            .fields
            .source_ip
            .or(own_ips.iter().copied().find(|ip| ip.is_ipv4() == is_v4))
            .unwrap_or(nobody);
        let addresses = [octets(source), octets(self.fields.destination_ip.unwrap_or(everybody))].concat();
        let (protocol, class) = (self.fields.protocol.unwrap_or(UDP), self.fields.dscp.unwrap_or(0) << 2);
        let length = (body.len() as u16).to_be_bytes();

        let ports = [self.fields.source_port, self.fields.destination_port]
            .map(|port| port.unwrap_or(DISCARD_PORT).to_be_bytes());
        body[..4].copy_from_slice(ports.as_flattened());
        if protocol == UDP {
            body[4..6].copy_from_slice(&length);
            let sum = checksum(&[&addresses[..], &[0, UDP], &length, body].concat());
            body[6..8].copy_from_slice(&if sum == [0; 2] { [0xff; 2] } else { sum });
        }
        if !is_v4 {
            return [&[0x60 | class >> 4, class << 4, 0, 0][..], &length, &[protocol, 1], &addresses]
                .concat();
        }
        let total = (self.payload_bytes as u16).to_be_bytes();
        let mut header =
            [&[0x45, class][..], &total, &[0, 0, 0x40, 0, 1, protocol, 0, 0], &addresses].concat();
        let sum = checksum(&header);
        header[10..12].copy_from_slice(&sum);
        header
    }
}

fn checksum(bytes: &[u8]) -> [u8; 2] {
    let sum: u32 = bytes
        .chunks(2)
        .map(|pair| u32::from(pair[0]) << 8 | u32::from(pair.get(1).copied().unwrap_or(0)))
        .sum();
    let folded = (sum & 0xffff) + (sum >> 16);
    (!((folded + (folded >> 16)) as u16)).to_be_bytes()
}
