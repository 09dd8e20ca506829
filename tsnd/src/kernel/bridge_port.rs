//! What a protocol needs of a port that is in a bridge: its frames, and its state in the spanning tree.
#![expect(unsafe_code, reason = "nix lacks this socket option")]

use std::collections::BTreeSet;
use std::os::fd::{AsFd, AsRawFd};

use netlink_packet_route::AddressFamily;
use netlink_packet_route::link::LinkHeader;
use nix::errno::Errno;
use tsn_profiles::MacAddress;

use super::Result;
use super::attribute::{self, field};
use super::link::LinkIndex;
use super::netlink::{Netlink, Request};
use super::packet::PacketSocket;

const PACKET_IGNORE_OUTGOING: i32 = 23;
const LINK_HEADER_BYTES: usize = 16;
const IFLA_BRPORT_STATE: u16 = 1;
const BR_STATE_FORWARDING: u8 = 3;

/// A socket for what comes in with an address that ends as this one does. A socket for an EtherType
/// would get nothing, as the bridge takes the frames first.
pub(crate) fn tap(link: LinkIndex, MacAddress([_, _, ending @ ..]): MacAddress) -> Result<PacketSocket> {
    let socket = PacketSocket::open(link, libc::ETH_P_ALL as u16)?;
    socket.keep_only(2, u32::from_be_bytes(ending))?;
    let (descriptor, on) = (socket.as_fd().as_raw_fd(), 1i32);
    // SAFETY: the option takes an int, and the pointer and the length are those of `on`.
    Errno::result(unsafe {
        libc::setsockopt(
            descriptor,
            libc::SOL_PACKET,
            PACKET_IGNORE_OUTGOING,
            (&raw const on).cast(),
            size_of_val(&on) as _,
        )
    })?;
    // All kinds of frames may have come before the filter.
    while socket.receive(&mut [0]).is_some() {}
    Ok(socket)
}

/// The bridge ports that do not forward.
pub(crate) fn blocked(netlink: &mut Netlink) -> Result<BTreeSet<LinkIndex>> {
    let header = LinkHeader { interface_family: AddressFamily::Bridge, ..LinkHeader::default() };
    let if_blocked = |body: &Vec<u8>| {
        let state =
            attribute::find(body.get(LINK_HEADER_BYTES..)?, &[libc::IFLA_PROTINFO, IFLA_BRPORT_STATE])?;
        field(body, 4).map(u32::from_ne_bytes).filter(|_| state != [BR_STATE_FORWARDING])
    };
    Ok(netlink
        .dump(&Request::new(libc::RTM_GETLINK, 0, &header, &[]))?
        .iter()
        .filter_map(if_blocked)
        .collect())
}
