//! Network interfaces.

use std::collections::BTreeMap;

use netlink_packet_core::Parseable;
use netlink_packet_route::link::{
    InfoBridge, InfoData, InfoKind, InfoVlan, LinkAttribute, LinkExtentMask, LinkFlags, LinkInfo,
    LinkMessage, VlanQosMapping,
};
use nix::errno::Errno;
use tsn_profiles::MacAddress;

use super::netlink::{Netlink, Request};
use super::{KernelError, Result};

/// The kernel's number for an interface.
pub(crate) type LinkIndex = u32;

/// The link group by which tsnd knows the interfaces of its BPF program.
pub(super) const OWN_GROUP: u32 = 0x7473;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Link {
    pub(crate) index: LinkIndex,
    pub(crate) name: String,
    pub(crate) mac: Option<MacAddress>,
    pub(crate) is_up: bool,
    pub(crate) is_promiscuous: bool,
    pub(crate) has_carrier: bool,
    /// Whether the kernel has noticed the carrier, and so runs the qdiscs.
    pub(crate) is_running: bool,
    pub(crate) carrier_changes: u32,
    pub(crate) mtu: u32,
    pub(crate) max_mtu: u32,
    pub(crate) queue_length: u32,
    /// The bridge or bond that it belongs to.
    pub(crate) controller: Option<LinkIndex>,
    /// The interface that it is stacked on.
    pub(crate) lower: Option<LinkIndex>,
    pub(crate) kind: Kind,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) enum Kind {
    #[default]
    Other,
    Bridge {
        filters_vlans: bool,
        snoops: bool,
    },
    Vlan(VlanSettings),
    /// tsnd has made it for its BPF program.
    Own,
    /// Another's ifb, which leads nowhere.
    Detour,
}

/// The maps leave out what maps to 0.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct VlanSettings {
    pub(crate) id: u16,
    pub(crate) priority_to_pcp: BTreeMap<u32, u32>,
    pub(crate) pcp_to_priority: BTreeMap<u32, u32>,
}

impl Link {
    /// Whether a cable may end at it. Bridges, VLAN devices and the loopback are no ports.
    pub(crate) fn is_port(&self) -> bool {
        self.kind == Kind::Other && self.mac.is_some_and(|mac| mac.0 != [0; 6])
    }
}

/// Whether the kernel would accept `name` for an interface.
pub(crate) fn is_valid_name(name: &str) -> bool {
    (1..libc::IFNAMSIZ).contains(&name.len())
        && !name.contains(|c: char| c.is_whitespace() || c.is_control() || "/:".contains(c))
}

fn query(name: Option<&str>) -> Request {
    let mut message = LinkMessage::default();
    message.attributes.push(LinkAttribute::ExtMask(vec![LinkExtentMask::SkipStats]));
    message.attributes.extend(name.map(|name| LinkAttribute::IfName(name.to_owned())));
    Request::new(libc::RTM_GETLINK, 0, &message, &[])
}

pub(crate) fn all(netlink: &mut Netlink) -> Result<Vec<Link>> {
    let mut links: Vec<Link> =
        netlink.dump(&query(None))?.iter().map(|body| parse(body)).collect::<Result<_>>()?;
    // The kernel may take a second to notice a carrier, unless it is asked about that one link.
    for link in links.iter_mut().filter(|link| link.has_carrier && !link.is_running) {
        link.is_running = named(netlink, &link.name).is_ok_and(|fresh| fresh.is_running);
    }
    Ok(links)
}

pub(crate) fn named(netlink: &mut Netlink, name: &str) -> Result<Link> {
    if !is_valid_name(name) {
        return Err(Errno::ENODEV.into());
    }
    parse(netlink.get(&query(Some(name)))?.first().ok_or(Errno::ENODEV)?)
}

pub(crate) fn delete(netlink: &mut Netlink, name: &str) -> Result<()> {
    let mut message = LinkMessage::default();
    message.attributes.push(LinkAttribute::IfName(name.to_owned()));
    netlink.change(&Request::new(libc::RTM_DELLINK, 0, &message, &[]))
}

/// The link called `name`, or else the one that had that name when its index was `known`.
pub(crate) fn by_name_or_index<'a>(
    links: &'a [Link],
    name: &str,
    known: Option<LinkIndex>,
) -> Option<&'a Link> {
    links
        .iter()
        .find(|link| link.name == name)
        .or_else(|| links.iter().find(|link| Some(link.index) == known))
}

fn parse(body: &[u8]) -> Result<Link> {
    let message = LinkMessage::parse(body).map_err(KernelError::garbled)?;
    let flags = message.header.flags;
    let mut link = Link {
        index: message.header.index,
        is_up: flags.contains(LinkFlags::Up),
        is_promiscuous: flags.contains(LinkFlags::Promisc),
        has_carrier: flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
        is_running: flags.contains(LinkFlags::Up | LinkFlags::LowerUp | LinkFlags::Running),
        ..Link::default()
    };
    for attribute in message.attributes {
        match attribute {
            LinkAttribute::IfName(name) => link.name = name,
            LinkAttribute::Address(bytes) => link.mac = bytes.try_into().ok().map(MacAddress),
            LinkAttribute::CarrierChanges(count) => link.carrier_changes = count,
            LinkAttribute::Mtu(mtu) => link.mtu = mtu,
            LinkAttribute::MaxMtu(mtu) => link.max_mtu = mtu,
            LinkAttribute::TxQueueLen(length) => link.queue_length = length,
            LinkAttribute::Controller(index) => link.controller = Some(index),
            LinkAttribute::Link(index) => link.lower = Some(index),
            LinkAttribute::LinkInfo(items) if link.kind != Kind::Own => {
                link.kind = items.into_iter().find_map(parse_kind).unwrap_or(link.kind)
            }
            LinkAttribute::Group(OWN_GROUP) => link.kind = Kind::Own,
            _ => {}
        }
    }
    Ok(link)
}

fn parse_kind(info: LinkInfo) -> Option<Kind> {
    match info {
        LinkInfo::Kind(InfoKind::Ifb) => Some(Kind::Detour),
        LinkInfo::Data(InfoData::Bridge(items)) => Some(Kind::Bridge {
            filters_vlans: items.contains(&InfoBridge::VlanFiltering(true)),
            snoops: items.contains(&InfoBridge::MulticastSnooping(true)),
        }),
        LinkInfo::Data(InfoData::Vlan(items)) => {
            let pair = |mapping| match mapping {
                VlanQosMapping::Mapping(from, to) if to != 0 => Some((from, to)),
                _ => None,
            };
            let mut settings = VlanSettings::default();
            for item in items {
                match item {
                    InfoVlan::Id(id) => settings.id = id,
                    InfoVlan::EgressQos(map) => {
                        settings.priority_to_pcp.extend(map.into_iter().filter_map(pair))
                    }
                    InfoVlan::IngressQos(map) => {
                        settings.pcp_to_priority.extend(map.into_iter().filter_map(pair))
                    }
                    _ => {}
                }
            }
            Some(Kind::Vlan(settings))
        }
        _ => None,
    }
}
