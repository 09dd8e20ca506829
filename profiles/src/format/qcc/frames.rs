//! The header fields that identify a stream, with the wildcards of 802.1Qcc. DDS-TSN has the same.

use crate::format::document::{Cursor, Table};
use crate::model::frame_match::{ETHERTYPE_IPV4, ETHERTYPE_IPV6, FrameMatch};
use crate::model::mac::MacAddress;

const ANY_DSCP: u8 = 64;
const ANY_PROTOCOL: u16 = 0xffff;

/// What a format calls the addresses, the tag, and the IPv4 and IPv6 tuples.
pub(in crate::format) type HeaderKeys = [&'static str; 4];
pub(super) const QCC_HEADERS: HeaderKeys =
    ["ieee802-mac-addresses", "ieee802-vlan-tag", "ipv4-tuple", "ipv6-tuple"];

/// `None` if all are wildcards: the talker then addresses the stream itself.
pub(in crate::format) fn read_specification(list: Cursor<'_>, keys: HeaderKeys) -> Option<FrameMatch> {
    let (mut fields, mut seen) = (FrameMatch::default(), [false; 4]);
    for entry in list.list().filter_map(|entry| entry.table(&[&keys[..], &["index"]].concat())) {
        for (key, seen) in keys.iter().zip(&mut seen) {
            if let Some(header) = entry.get(key).filter(|_| std::mem::replace(seen, true)) {
                header
                    .fail::<()>(format!("{key} is given twice"), "only the outermost headers can be matched");
            }
        }
        if let Some(addresses) = entry.get(keys[0]) {
            (fields.destination_mac, fields.source_mac) = read_addresses(addresses);
        }
        if let Some(tag) = entry.get(keys[1]) {
            let (vlan, pcp) = read_tag(tag);
            (fields.vlan, fields.pcp) = (vlan, vlan.and(pcp));
        }
        for (key, ethertype) in [(keys[2], ETHERTYPE_IPV4), (keys[3], ETHERTYPE_IPV6)] {
            entry.get(key).and_then(|tuple| read_ip_tuple(tuple, ethertype, &mut fields));
        }
    }
    if fields == FrameMatch::default() { None } else { list.accept(fields.completed()) }
}

/// The destination and the source.
pub(super) fn read_addresses(cursor: Cursor<'_>) -> (Option<MacAddress>, Option<MacAddress>) {
    let addresses = cursor.table(&["destination-mac-address", "source-mac-address"]);
    let address = |key| addresses?.parsed(key).filter(|mac| *mac != MacAddress::BROADCAST);
    (address("destination-mac-address"), address("source-mac-address"))
}

/// The VLAN, unless it is 0, and the PCP.
pub(super) fn read_tag(cursor: Cursor<'_>) -> (Option<u16>, Option<u8>) {
    let Some(tag) = cursor.table(&["priority-code-point", "vlan-id"]) else { return (None, None) };
    (tag.integer("vlan-id", 0..=4094).filter(|vlan| *vlan != 0), tag.integer("priority-code-point", 0..=7))
}

fn read_ip_tuple(cursor: Cursor<'_>, ethertype: u16, fields: &mut FrameMatch) -> Option<()> {
    let tuple: Table<'_> = cursor.table(&[
        "source-ip-address",
        "destination-ip-address",
        "dscp",
        "protocol",
        "source-port",
        "destination-port",
    ])?;
    if fields.ethertype.replace(ethertype).is_some_and(|earlier| earlier != ethertype) {
        return cursor.fail("the stream has both an IPv4 and an IPv6 tuple", "keep the outermost one");
    }
    let address = |key| tuple.get(key)?.ip_address().filter(|ip| !ip.is_unspecified());
    fields.source_ip = address("source-ip-address");
    fields.destination_ip = address("destination-ip-address");
    fields.dscp = tuple.integer("dscp", 0..=ANY_DSCP).filter(|dscp| *dscp != ANY_DSCP);
    // With any protocol, the model has the ports ignored. With none stated, they are a mistake that `completed` finds.
    if tuple.integer("protocol", 0..=u16::MAX) != Some(ANY_PROTOCOL) {
        let port = |key| tuple.integer(key, 0..=u16::MAX).filter(|port| *port != 0);
        fields.protocol = tuple.integer("protocol", 0..=u8::MAX);
        fields.source_port = port("source-port");
        fields.destination_port = port("destination-port");
    }
    Some(())
}
