//! The interfaces that tsnd makes for its BPF program, and the settings of a link that it changes.

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::link::{LinkFlags, LinkHeader};
use nix::errno::Errno;
use tsn_profiles::MacAddress;

use super::Result;
use super::attribute::Attribute;
use super::device::exchange;
use super::link::{LinkIndex, OWN_GROUP};
use super::netlink::{Netlink, Request};

const LINK_HEADER_BYTES: usize = 16;
const VETH_INFO_PEER: u16 = 1;
const IFLA_INET6_ADDR_GEN_MODE: u16 = 8;
const IN6_ADDR_GEN_MODE_NONE: u8 = 1;
const ETHTOOL_SET_TX_CHECKSUM: u32 = 0x17;
const LARGEST_MTU: u32 = 65_535;
const QUEUE_FRAMES: u32 = 1_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum LinkSetting {
    Up,
    Mtu(u32),
    Promiscuous(bool),
}

impl std::fmt::Display for LinkSetting {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Up => write!(f, "bring it up"),
            Self::Mtu(mtu) => write!(f, "set the MTU to {mtu}"),
            Self::Promiscuous(on) => write!(f, "switch promiscuous mode {}", if *on { "on" } else { "off" }),
        }
    }
}

fn own(name: &str) -> Vec<Attribute> {
    vec![Attribute::text(libc::IFLA_IFNAME, name), Attribute::u32(libc::IFLA_GROUP, OWN_GROUP)]
}

fn create(
    netlink: &mut Netlink,
    mut attributes: Vec<Attribute>,
    kind: &str,
    data: Option<Attribute>,
) -> Result<()> {
    let data = data.map(|data| Attribute::nest(libc::IFLA_INFO_DATA, [data]));
    attributes.push(Attribute::nest(
        libc::IFLA_LINKINFO,
        [Attribute::text(libc::IFLA_INFO_KIND, kind)].into_iter().chain(data),
    ));
    netlink.change(&Request::new(
        libc::RTM_NEWLINK,
        NLM_F_CREATE | NLM_F_EXCL,
        &LinkHeader::default(),
        &attributes,
    ))
}

/// A veth pair, down. Its front cuts a packet for segmentation offload into frames, which come out at its back.
pub(crate) fn create_pair(
    netlink: &mut Netlink,
    [front, back]: [&str; 2],
    address: MacAddress,
) -> Result<()> {
    let mut peer = vec![0; LINK_HEADER_BYTES];
    Attribute::encode(&[own(back), vec![Attribute::u32(libc::IFLA_MTU, LARGEST_MTU)]].concat(), &mut peer);
    let more =
        vec![Attribute::bytes(libc::IFLA_ADDRESS, address.0), Attribute::u32(libc::IFLA_GSO_MAX_SEGS, 1)];
    create(netlink, [own(front), more].concat(), "veth", Some(Attribute::bytes(VETH_INFO_PEER, peer)))?;
    // A NIC may not find the headers behind an R-TAG.
    exchange(front, libc::SIOCETHTOOL, &[ETHTOOL_SET_TX_CHECKSUM, 0])?;
    forgo_addresses(netlink, back)
}

/// An ifb, down. A frame that a filter sends through its qdisc goes on where it was taken from.
pub(crate) fn create_detour(netlink: &mut Netlink, name: &str) -> Result<()> {
    let more = vec![Attribute::u32(libc::IFLA_TXQLEN, QUEUE_FRAMES)];
    create(netlink, [own(name), more].concat(), "ifb", None)?;
    forgo_addresses(netlink, name)
}

/// Keeps the kernel from giving the interface a link-local address.
pub(super) fn forgo_addresses(netlink: &mut Netlink, name: &str) -> Result<()> {
    let mode = Attribute::bytes(IFLA_INET6_ADDR_GEN_MODE, [IN6_ADDR_GEN_MODE_NONE]);
    let no_address = Attribute::nest(libc::IFLA_AF_SPEC, [Attribute::nest(libc::AF_INET6 as u16, [mode])]);
    let attributes = [Attribute::text(libc::IFLA_IFNAME, name), no_address];
    match netlink.change(&Request::new(libc::RTM_SETLINK, 0, &LinkHeader::default(), &attributes)) {
        Err(error) if error.is(Errno::EAFNOSUPPORT) => Ok(()),
        result => result,
    }
}

pub(crate) fn set(netlink: &mut Netlink, index: LinkIndex, setting: LinkSetting) -> Result<()> {
    let (change_mask, is_on, mtu) = match setting {
        LinkSetting::Up => (LinkFlags::Up, true, None),
        LinkSetting::Promiscuous(on) => (LinkFlags::Promisc, on, None),
        LinkSetting::Mtu(mtu) => (LinkFlags::empty(), false, Some(Attribute::u32(libc::IFLA_MTU, mtu))),
    };
    let flags = if is_on { change_mask } else { LinkFlags::empty() };
    let header = LinkHeader { index, flags, change_mask, ..LinkHeader::default() };
    netlink.change(&Request::new(libc::RTM_SETLINK, 0, &header, mtu.as_slice()))
}
