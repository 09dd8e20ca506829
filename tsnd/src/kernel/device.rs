//! What a NIC says and does through ioctls: speed, timestamping and its multicast filter.
#![expect(unsafe_code, reason = "these ioctls have no safe wrapper")]

use std::collections::BTreeSet;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};
use tsn_profiles::{BitRate, MacAddress};

use super::Result;
use super::link::{LinkIndex, is_valid_name};

const ETHTOOL_GSET: u32 = 0x01;
const ETHTOOL_GET_TS_INFO: u32 = 0x41;

/// # Safety
/// `data` must be what the kernel expects of `request`, and any pointer in it valid for that.
unsafe fn ioctl(name: &str, request: libc::c_ulong, data: libc::__c_anonymous_ifr_ifru) -> Result<()> {
    if !is_valid_name(name) {
        return Err(Errno::ENODEV.into());
    }
    let mut argument = libc::ifreq { ifr_name: [0; libc::IFNAMSIZ], ifr_ifru: data };
    argument.ifr_name.iter_mut().zip(name.bytes()).for_each(|(to, byte)| *to = byte as libc::c_char);
    let socket = socket(AddressFamily::Unix, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?;
    // SAFETY: the name is terminated, and the caller vouches for the rest.
    Errno::result(unsafe { libc::ioctl(socket.as_raw_fd(), request as _, &raw mut argument) })?;
    Ok(())
}

/// Every struct that these requests take is made of 32-bit words, and is smaller than this.
pub(super) type Words = [u32; 64];

/// Passes a struct that starts with `head` and is otherwise zero, and returns it as filled in.
pub(super) fn exchange(name: &str, request: libc::c_ulong, head: &[u32]) -> Result<Words> {
    let mut words: Words = [0; 64];
    words[..head.len()].copy_from_slice(head);
    // SAFETY: the requests of this module and of `nic` take a pointer to a struct that fits in `Words`.
    unsafe { ioctl(name, request, libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() }) }?;
    Ok(words)
}

/// `None` if the driver does not know.
pub(crate) fn speed(name: &str) -> Option<BitRate> {
    // struct ethtool_cmd has the speed in two halves, each at the start of a word.
    let words = exchange(name, libc::SIOCETHTOOL, &[ETHTOOL_GSET]).ok()?;
    let half = |word: u32| u32::from(u16::from_ne_bytes([word.to_ne_bytes()[0], word.to_ne_bytes()[1]]));
    let mbps = half(words[7]) << 16 | half(words[3]);
    (1..u32::MAX).contains(&mbps).then(|| BitRate(u64::from(mbps) * 1_000_000))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Timestamping {
    /// The N of `/dev/ptpN`, if the NIC stamps frames in both directions.
    pub(crate) clock_index: Option<u32>,
    pub(crate) stamps_in_software: bool,
}

pub(crate) fn timestamping(name: &str) -> Result<Timestamping> {
    let [_, flags, index, ..] = exchange(name, libc::SIOCETHTOOL, &[ETHTOOL_GET_TS_INFO])?;
    let hardware = libc::SOF_TIMESTAMPING_TX_HARDWARE
        | libc::SOF_TIMESTAMPING_RX_HARDWARE
        | libc::SOF_TIMESTAMPING_RAW_HARDWARE;
    Ok(Timestamping {
        clock_index: (flags & hardware == hardware && index.cast_signed() >= 0).then_some(index),
        stamps_in_software: flags & libc::SOF_TIMESTAMPING_TX_SOFTWARE != 0,
    })
}

/// Receive filters that take in gPTP, the narrowest first: some NICs keep only one timestamp.
const GPTP_FILTERS: [u32; 3] =
    [libc::HWTSTAMP_FILTER_PTP_V2_L2_EVENT, libc::HWTSTAMP_FILTER_PTP_V2_EVENT, libc::HWTSTAMP_FILTER_ALL];

/// The receive filter in force, if hardware timestamps are on for gPTP in both directions.
fn gptp_filter(name: &str) -> Option<u32> {
    let [_, transmit, filter, ..] = exchange(name, libc::SIOCGHWTSTAMP, &[]).ok()?;
    (transmit == libc::HWTSTAMP_TX_ON && GPTP_FILTERS.contains(&filter)).then_some(filter)
}

pub(crate) fn is_stamping(name: &str) -> bool {
    gptp_filter(name).is_some()
}

/// Switches hardware timestamps on. A wider filter that another program has chosen stays.
pub(crate) fn start_stamping(name: &str) -> Result<()> {
    let mut result = Ok(());
    for filter in gptp_filter(name).into_iter().chain(GPTP_FILTERS) {
        result = exchange(name, libc::SIOCSHWTSTAMP, &[0, libc::HWTSTAMP_TX_ON, filter]).map(drop);
        if !result.as_ref().is_err_and(|error| error.is(Errno::ERANGE)) {
            break;
        }
    }
    result
}

/// Has the NIC take in a group address, or stop. This outlives the process, unlike a socket's membership.
pub(crate) fn set_membership(name: &str, group: MacAddress, member: bool) -> Result<()> {
    let mut address = libc::sockaddr { sa_family: libc::AF_UNSPEC as _, sa_data: [0; 14] };
    address.sa_data.iter_mut().zip(group.0).for_each(|(to, byte)| *to = byte as libc::c_char);
    let request = if member { libc::SIOCADDMULTI } else { libc::SIOCDELMULTI };
    // SAFETY: both requests take the address in place.
    unsafe { ioctl(name, request, libc::__c_anonymous_ifr_ifru { ifru_hwaddr: address }) }
}

/// The memberships of that kind. Netlink does not tell them from those of sockets.
pub(crate) fn memberships() -> Result<BTreeSet<(LinkIndex, MacAddress)>> {
    let parse = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [index, _name, _users, "1", address] => Some((index.parse().ok()?, address.parse().ok()?)),
        _ => None,
    };
    Ok(String::from_utf8_lossy(&std::fs::read("/proc/thread-self/net/dev_mcast")?)
        .lines()
        .filter_map(parse)
        .collect())
}
