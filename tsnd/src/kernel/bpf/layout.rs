//! The bytes of the program's tables. `tsnd/bpf/tables.h` has the same structs.

use std::net::Ipv6Addr;

use tsn_profiles::config::{Frer, RecoveryAlgorithm, Tunnel};
use tsn_profiles::{MacAddress, Nanos};

use crate::kernel::attribute::field;
use crate::kernel::link::LinkIndex;

pub(crate) const MOST_HOST_PORTS: usize = 8;
pub(crate) const MOST_OUTPUTS: usize = 32;
pub(crate) const MOST_ENTRIES: usize = 16_384;
/// The program marks a frame with this, plus the number of its queue.
pub(crate) const QUEUE_MARK: u32 = 0x7473_0000;
/// By these bytes of its address, one tsn0 knows another.
pub(crate) const HOST_PREFIX: [u8; 3] = [0x76, 0x73, 0x6e];

const TICK_SHIFT: u32 = 15;
const KEY_BYTES: usize = 20;
const OUTPUT_BYTES: usize = 20;
const RECOVERY_HEAD_BYTES: usize = 80;
const GENERATION_BYTES: usize = 16 + 8 * Frer::MOST_HISTORY as usize;

/// An entry may refer to those of earlier tables.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Table {
    Devices,
    MemberStates,
    Recoveries,
    Buckets,
    Groups,
    Tunnels,
    Regulators,
    Members,
}

impl Table {
    pub(crate) const ALL: [Self; 8] = [
        Self::Devices,
        Self::MemberStates,
        Self::Recoveries,
        Self::Buckets,
        Self::Groups,
        Self::Tunnels,
        Self::Regulators,
        Self::Members,
    ];

    pub(crate) fn name(self) -> &'static str {
        ["devices", "member_states", "recoveries", "buckets", "groups", "tunnels", "regulators", "members"]
            [self as usize]
    }

    /// Of a key and of a value.
    pub(super) fn sizes(self) -> (usize, usize) {
        let value = match self {
            Self::Devices => return (4, 16 + 4 * MOST_HOST_PORTS),
            Self::MemberStates => 48,
            Self::Recoveries => RECOVERY_HEAD_BYTES + 2 * GENERATION_BYTES,
            Self::Buckets | Self::Groups => 16,
            Self::Tunnels => 4 + 48 + 16 * Tunnel::MOST_SEGMENTS,
            Self::Regulators => 32,
            Self::Members => 24 + MOST_OUTPUTS * OUTPUT_BYTES,
        };
        (KEY_BYTES, value)
    }

    /// The program writes such an entry, and tsnd only makes and removes it.
    pub(crate) fn holds_state(self) -> bool {
        matches!(self, Self::MemberStates | Self::Recoveries | Self::Buckets | Self::Groups)
    }

    fn value(self, parts: &[&[u8]]) -> Vec<u8> {
        padded(parts, self.sizes().1)
    }
}

fn padded(parts: &[&[u8]], length: usize) -> Vec<u8> {
    let mut bytes = parts.concat();
    bytes.resize(length, 0);
    bytes
}

/// A stream's address and VLAN.
pub(crate) type StreamId = (MacAddress, u16);

pub(crate) const DEVICES_KEY: [u8; 4] = [0; 4];

/// `owner` is a port, or the number of a recovery.
pub(crate) fn stream_key(owner: u32, (address, vlan): StreamId, copy: u8) -> Vec<u8> {
    padded(
        &[&owner.to_ne_bytes(), &address.0, &vlan.to_ne_bytes(), &u32::from(copy).to_ne_bytes()],
        KEY_BYTES,
    )
}

pub(crate) fn sid_key(port: LinkIndex, sid: Ipv6Addr) -> Vec<u8> {
    [&port.to_ne_bytes()[..], &sid.octets()].concat()
}

pub(crate) fn group_key(group: u32) -> Vec<u8> {
    padded(&[&group.to_ne_bytes()], KEY_BYTES)
}

pub(crate) fn devices(host: LinkIndex, side: LinkIndex, ports: &[LinkIndex], address: MacAddress) -> Vec<u8> {
    let ports: Vec<u8> = ports.iter().flat_map(|port| port.to_ne_bytes()).collect();
    Table::Devices.value(&[
        &host.to_ne_bytes(),
        &side.to_ne_bytes(),
        &padded(&[&ports], 4 * MOST_HOST_PORTS),
        &address.0,
    ])
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Form {
    Plain,
    Tagged,
    Tunnelled,
}

pub(crate) struct Output {
    pub(crate) port: LinkIndex,
    pub(crate) cycle: Option<Nanos>,
    /// The VLAN and the PCP.
    pub(crate) tag: Option<(u16, u8)>,
    pub(crate) destination: MacAddress,
    pub(crate) form: Form,
    pub(crate) queue: u8,
    pub(crate) copy: u8,
    pub(crate) recovery: Option<u8>,
}

impl Output {
    fn encode(&self) -> Vec<u8> {
        let cycle = self.cycle.map_or(0, |cycle| cycle.0 as u32);
        let tci = self.tag.map_or(0, |(vlan, pcp)| u16::from(pcp) << 13 | vlan);
        let small = [self.form as u8, self.queue, self.copy, self.recovery.unwrap_or(0)];
        [&self.port.to_ne_bytes()[..], &cycle.to_ne_bytes(), &tci.to_ne_bytes(), &self.destination.0, &small]
            .concat()
    }
}

pub(crate) struct Member<'a> {
    pub(crate) stream: StreamId,
    pub(crate) frer: Option<&'a Frer>,
    /// Whether a sequence number that its frames come with is ours, and not the application's.
    pub(crate) is_sequenced: bool,
    pub(crate) generates: bool,
    pub(crate) individual_recovery: bool,
    pub(crate) outputs: Vec<Output>,
}

impl Member<'_> {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let has = |option: fn(&Frer) -> bool| self.frer.is_some_and(option);
        let options = [
            self.is_sequenced,
            self.generates,
            has(|frer| frer.reset_flag),
            has(|frer| frer.init_flag),
            has(|frer| frer.init_space),
            has(|frer| frer.recovery == RecoveryAlgorithm::Match),
            self.individual_recovery,
        ];
        let options = options.into_iter().rev().fold(0, |bits, is_on| bits << 1 | u8::from(is_on));
        let (timeout, history) = self.frer.map_or((0, 0), |frer| (frer.reset_timeout.0, frer.history_length));
        Table::Members.value(&[
            &timeout.to_ne_bytes(),
            &self.stream.0.0,
            &self.stream.1.to_ne_bytes(),
            &history.to_ne_bytes(),
            &[options, self.outputs.len() as u8],
            // A stamp gives up its lowest bit, and so may be two ticks off.
            &(self.frer.map_or(0, |frer| frer.skew.0 >> TICK_SHIFT) as u32).saturating_add(2).to_ne_bytes(),
            &self.outputs.iter().flat_map(Output::encode).collect::<Vec<u8>>(),
        ])
    }
}

/// The IPv6 header and any routing header (RFC 8754). The traffic class is the class selector of the PCP.
pub(crate) fn tunnel(tunnel: &Tunnel, pcp: u8) -> Vec<u8> {
    const ROUTING: u8 = 43;
    const ETHERNET: u8 = 143;
    const SEGMENT_ROUTING: u8 = 4;
    const HOP_LIMIT: u8 = 64;
    let (first, left) =
        (tunnel.segments.first().unwrap_or(&Ipv6Addr::UNSPECIFIED), tunnel.segments.len().max(1) as u8 - 1);
    let start = [0x60 | pcp << 1, 0, 0, 0, 0, 0, if left > 0 { ROUTING } else { ETHERNET }, HOP_LIMIT];
    let mut headers = [&start[..], &tunnel.source.octets(), &first.octets()].concat();
    if left > 0 {
        headers.extend([ETHERNET, 2 * (left + 1), SEGMENT_ROUTING, left, left, 0, 0, 0]);
        headers.extend(tunnel.segments.iter().rev().flat_map(Ipv6Addr::octets));
    }
    let sid_offset: u16 = if left > 0 { 48 } else { 24 };
    Table::Tunnels.value(&[&(headers.len() as u16).to_ne_bytes(), &sid_offset.to_ne_bytes(), &headers])
}

/// A bucket that gains `bytes` in each `interval`, and holds what it gains in `depth`.
pub(crate) fn regulator(
    (bytes, interval): (u64, Nanos),
    depth: Nanos,
    residence: Nanos,
    group: u32,
) -> Vec<u8> {
    // Rounding down keeps it from being slower than the talker.
    let byte_time = (interval.0 << 16) / bytes.max(1);
    Table::Regulators.value(&[
        [byte_time, depth.0, residence.0].map(u64::to_ne_bytes).as_flattened(),
        &group.to_ne_bytes(),
    ])
}

fn long(value: &[u8], index: usize) -> u64 {
    field(value, 8 * index).map_or(0, u64::from_ne_bytes)
}

/// The frames that have come, and those of them that individual recovery has dropped.
pub(crate) fn member_counters(value: &[u8]) -> (u64, u64) {
    (long(value, 0), long(value, 2))
}

pub(crate) fn bucket_drops(value: &[u8]) -> u64 {
    long(value, 1)
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct RecoveryCounters {
    pub(crate) passed: u64,
    pub(crate) discarded: u64,
    pub(crate) out_of_order: u64,
    pub(crate) rogue: u64,
    pub(crate) tagless: u64,
    pub(crate) resets: u64,
    pub(crate) lost: u64,
}

/// A number is lost once it can no longer come: it has left the history, or the timeout has passed at `now`.
pub(crate) fn recovery_counters(value: &[u8], frer: &Frer, now: Nanos) -> RecoveryCounters {
    let word = |offset: usize| field(value, offset).map_or(0, u32::from_ne_bytes);
    let generation = RECOVERY_HEAD_BYTES + word(4).min(1) as usize * GENERATION_BYTES;
    let (first, latest) = (word(generation), word(generation + 4));
    let is_missing = |number: &u32| {
        word(generation + 16 + 8 * (number % u32::from(Frer::MOST_HISTORY)) as usize) != *number
    };
    let history =
        (0..latest.wrapping_sub(first).min(frer.history_length.into())).map(|back| latest.wrapping_sub(back));
    let is_waiting = now.0.saturating_sub(long(value, 1)) <= frer.reset_timeout.0;
    let [passed, discarded, out_of_order, rogue, tagless, resets, missing] =
        std::array::from_fn(|index| long(value, 3 + index));
    let lost = missing.saturating_sub(if is_waiting { history.filter(is_missing).count() as u64 } else { 0 });
    RecoveryCounters { passed, discarded, out_of_order, rogue, tagless, resets, lost }
}
