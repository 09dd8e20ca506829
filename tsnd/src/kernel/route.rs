//! IPv6 routes, which tsnd only asks about.

use std::net::Ipv6Addr;

use super::attribute::Attribute;
use super::link::LinkIndex;
use super::netlink::{Netlink, Request};

const ROUTE_HEADER_BYTES: usize = 12;

/// Whether the kernel knows a way to the address by this port.
pub(crate) fn leads_to(netlink: &mut Netlink, port: LinkIndex, address: Ipv6Addr) -> bool {
    let mut header = vec![libc::AF_INET6 as u8, 128];
    header.resize(ROUTE_HEADER_BYTES, 0);
    let attributes = [Attribute::bytes(libc::RTA_DST, address.octets()), Attribute::u32(libc::RTA_OIF, port)];
    netlink.get(&Request::raw(libc::RTM_GETROUTE, 0, header, &attributes)).is_ok()
}
