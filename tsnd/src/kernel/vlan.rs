//! VLAN devices and their PCP maps.

use std::collections::BTreeMap;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVlan, LinkAttribute, LinkFlags, LinkInfo, LinkMessage, VlanQosMapping,
};

use super::Result;
use super::link::{LinkIndex, VlanSettings};
use super::netlink::{Netlink, Request};

fn named(name: &str, attributes: impl IntoIterator<Item = LinkAttribute>) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.attributes.push(LinkAttribute::IfName(name.to_owned()));
    message.attributes.extend(attributes);
    message
}

fn vlan_info(items: Vec<InfoVlan>) -> LinkAttribute {
    LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Vlan), LinkInfo::Data(InfoData::Vlan(items))])
}

/// Makes the device, down and without maps.
pub(crate) fn create(netlink: &mut Netlink, name: &str, lower: LinkIndex, id: u16) -> Result<()> {
    let message = named(name, [LinkAttribute::Link(lower), vlan_info(vec![InfoVlan::Id(id)])]);
    netlink.change(&Request::new(libc::RTM_NEWLINK, NLM_F_CREATE | NLM_F_EXCL, &message, &[]))
}

/// Changes the maps from `old` to `new`, and brings the device up.
pub(crate) fn configure(
    netlink: &mut Netlink,
    name: &str,
    old: &VlanSettings,
    new: &VlanSettings,
) -> Result<()> {
    // Addresses are the user's business, and the kernel would make a link-local one by itself.
    super::virtual_device::forgo_addresses(netlink, name)?;
    let changes = |old: &BTreeMap<u32, u32>, new: &BTreeMap<u32, u32>| {
        let mapping = |&from: &u32| VlanQosMapping::Mapping(from, new.get(&from).copied().unwrap_or(0));
        old.keys().chain(new.keys()).map(mapping).collect()
    };
    let maps = vec![
        InfoVlan::EgressQos(changes(&old.priority_to_pcp, &new.priority_to_pcp)),
        InfoVlan::IngressQos(changes(&old.pcp_to_priority, &new.pcp_to_priority)),
    ];
    let mut message = named(name, [vlan_info(maps)]);
    (message.header.flags, message.header.change_mask) = (LinkFlags::Up, LinkFlags::Up);
    netlink.change(&Request::new(libc::RTM_NEWLINK, 0, &message, &[]))
}
