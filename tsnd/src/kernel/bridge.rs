//! A bridge port's VLANs and multicast entries.

use std::collections::BTreeSet;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::link::LinkHeader;
use tsn_profiles::MacAddress;

use super::Result;
use super::attribute::{self, Attribute, field};
use super::link::LinkIndex;
use super::netlink::{Netlink, Request};

const LINK_HEADER_BYTES: usize = 16;
const RTEXT_FILTER_BRVLAN: u32 = 2;
const IFLA_BRIDGE_VLAN_INFO: u16 = 2;

const PORT_MESSAGE_BYTES: usize = 8;
const MDBA_MDB: u16 = 1;
const MDBA_SET_ENTRY: u16 = 1;
const MDB_PERMANENT: u8 = 1;

fn link_header(index: LinkIndex) -> LinkHeader {
    LinkHeader { interface_family: AddressFamily::Bridge, index, ..LinkHeader::default() }
}

/// Every bridge port's VLANs.
pub(crate) fn vlans(netlink: &mut Netlink) -> Result<BTreeSet<(LinkIndex, u16)>> {
    let with_vlans = Attribute::u32(libc::IFLA_EXT_MASK, RTEXT_FILTER_BRVLAN);
    let mut found = BTreeSet::new();
    for body in netlink.dump(&Request::new(libc::RTM_GETLINK, 0, &link_header(0), &[with_vlans]))? {
        let port = field(&body, 4).map_or(0, u32::from_ne_bytes);
        let items =
            body.get(LINK_HEADER_BYTES..).and_then(|rest| attribute::find(rest, &[libc::IFLA_AF_SPEC]));
        let infos =
            attribute::parse(items.unwrap_or_default()).filter(|(kind, _)| *kind == IFLA_BRIDGE_VLAN_INFO);
        found.extend(infos.filter_map(|(_, info)| Some((port, u16::from_ne_bytes(field(info, 2)?)))));
    }
    Ok(found)
}

/// Makes the port a tagged member of the VLAN, or no member.
pub(crate) fn set_vlan(netlink: &mut Netlink, port: LinkIndex, vlan: u16, member: bool) -> Result<()> {
    let info = Attribute::bytes(IFLA_BRIDGE_VLAN_INFO, [[0; 2], vlan.to_ne_bytes()].concat());
    let message_type = if member { libc::RTM_SETLINK } else { libc::RTM_DELLINK };
    netlink.change(&Request::new(
        message_type,
        0,
        &link_header(port),
        &[Attribute::nest(libc::IFLA_AF_SPEC, [info])],
    ))
}

/// A port's entry in the multicast database. VLAN 0 is for a bridge that does not filter VLANs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Group {
    pub(crate) port: LinkIndex,
    pub(crate) vlan: u16,
    pub(crate) address: MacAddress,
}

fn port_message(bridge: LinkIndex) -> Vec<u8> {
    [[libc::AF_BRIDGE as u8, 0, 0, 0], bridge.to_ne_bytes()].concat()
}

/// Every entry that goes by Ethernet address.
pub(crate) fn groups(netlink: &mut Netlink) -> Result<BTreeSet<Group>> {
    // struct br_mdb_entry: port, state, flags, VLAN, 16 bytes of address, and the address's protocol.
    let parse_entry = |entry: &[u8]| {
        let (port, vlan) = (u32::from_ne_bytes(field(entry, 0)?), u16::from_ne_bytes(field(entry, 6)?));
        (field(entry, 24)? == [0; 2]).then_some(Group { port, vlan, address: MacAddress(field(entry, 8)?) })
    };
    let mut found = BTreeSet::new();
    for body in netlink.dump(&Request::raw(libc::RTM_GETMDB, 0, port_message(0), &[]))? {
        let database = body.get(PORT_MESSAGE_BYTES..).and_then(|rest| attribute::find(rest, &[MDBA_MDB]));
        let entries =
            attribute::parse(database.unwrap_or_default()).flat_map(|(_, group)| attribute::parse(group));
        found.extend(entries.filter_map(|(_, entry)| parse_entry(entry)));
    }
    Ok(found)
}

pub(crate) fn set_group(netlink: &mut Netlink, bridge: LinkIndex, group: Group, member: bool) -> Result<()> {
    let entry = [
        &group.port.to_ne_bytes()[..],
        &[MDB_PERMANENT, 0],
        &group.vlan.to_ne_bytes(),
        &group.address.0,
        &[0; 14],
    ];
    let (message_type, flags) =
        if member { (libc::RTM_NEWMDB, NLM_F_CREATE | NLM_F_EXCL) } else { (libc::RTM_DELMDB, 0) };
    netlink.change(&Request::raw(
        message_type,
        flags,
        port_message(bridge),
        &[Attribute::bytes(MDBA_SET_ENTRY, entry.concat())],
    ))
}
