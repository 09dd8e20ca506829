//! Filters on clsact, and their actions.

use std::net::IpAddr;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::tc::{TcHandle, TcHeader};
use tsn_profiles::config::StreamGate;
use tsn_profiles::{FrameMatch, MacAddress, Nanos};

use super::Result;
use super::attribute::{self, Attribute};
use super::bpf;
use super::link::LinkIndex;
use super::netlink::{Netlink, Request};
use super::qdisc::{self, TC_HEADER_BYTES};

/// The kernel's limit on the actions of one filter.
pub(crate) const MOST_ACTIONS: usize = 32;

const FLOWER_ACTIONS: u16 = 3;
const FLOWER_ETH_DST: u16 = 4;
const FLOWER_ETH_SRC: u16 = 6;
const FLOWER_ETH_TYPE: u16 = 8;
const FLOWER_IP_PROTO: u16 = 9;
const FLOWER_IPV4_SRC: u16 = 10;
const FLOWER_IPV4_DST: u16 = 12;
const FLOWER_IPV6_SRC: u16 = 14;
const FLOWER_IPV6_DST: u16 = 16;
const FLOWER_TCP_SRC: u16 = 18;
const FLOWER_UDP_SRC: u16 = 20;
const FLOWER_FLAGS: u16 = 22;
const FLOWER_VLAN_ID: u16 = 23;
const FLOWER_VLAN_PRIO: u16 = 24;
const FLOWER_VLAN_ETH_TYPE: u16 = 25;
const FLOWER_SCTP_SRC: u16 = 41;
const FLOWER_IP_TOS: u16 = 73;
const FLOWER_IP_TOS_MASK: u16 = 74;
const FLOWER_NUM_OF_VLANS: u16 = 102;
const SKIP_HARDWARE: u32 = 1;

const FW_ACTIONS: u16 = 4;
const BPF_DESCRIPTOR: u16 = 6;
const BPF_NAME: u16 = 7;
const BPF_FLAGS: u16 = 8;
const BPF_ID: u16 = 11;
const PROGRAM_DECIDES: u32 = 1;

const GATE_BASE_TIME: u16 = 6;
const ACTION_KIND: u16 = 1;
const ACTION_OPTIONS: u16 = 2;
const ACTION_STATS: u16 = 4;
/// The kind of the parameter struct in the options of vlan, skbmod, skbedit and mirred alike.
const PARAMETERS: u16 = 2;

const CONTINUE: i32 = -1;
const PASS: i32 = 0;
const DROP: i32 = 2;
const PIPE: i32 = 3;
const STOLEN: i32 = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Hook {
    Ingress,
    Egress,
}

/// Where a filter stands. All filters of one preference have one protocol.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position {
    pub(crate) hook: Hook,
    pub(crate) preference: u16,
    pub(crate) protocol: u16,
    pub(crate) handle: u32,
}

impl Position {
    fn header(self, link: LinkIndex) -> TcHeader {
        let minor = if self.hook == Hook::Ingress { TcHandle::MIN_INGRESS } else { TcHandle::MIN_EGRESS };
        let info = u32::from(self.preference) << 16 | u32::from(self.protocol.to_be());
        let parent = TcHandle { major: u16::MAX, minor };
        TcHeader { index: link as i32, handle: self.handle.into(), parent, info, ..TcHeader::default() }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Action {
    SetDestination(MacAddress),
    PushTag {
        vlan: u16,
        pcp: u8,
    },
    /// Without a PCP, the frame keeps its own.
    ChangeTag {
        vlan: u16,
        pcp: Option<u8>,
    },
    PopTag,
    /// A connected socket remembers its queue, so the priority alone would not move it.
    Enqueue {
        priority: u32,
        queue: u8,
    },
    /// The kernel sorted the frame by its group address, and TCP takes no multicast.
    MarkForThisHost,
    /// Drops what comes while it is closed.
    Gate(StreamGate),
    /// Drops frames that are too many or too large. The size includes the header, but not the tag.
    Meter {
        frames_per_second: u64,
        burst: Nanos,
        largest_frame: u32,
    },
    CopyTo(LinkIndex),
    /// Must come last.
    MoveTo(LinkIndex),
}

impl Action {
    fn encode(&self, order: u16, verdict: i32) -> Attribute {
        let parameters = |own: &[u8]| Attribute::action_parameters(PARAMETERS, verdict, own);
        let tag = |operation: i32, vlan: u16, pcp: Option<u8>| {
            let head = [parameters(&operation.to_ne_bytes()), Attribute::u16(3, vlan)];
            ("vlan", head.into_iter().chain(pcp.map(|pcp| Attribute::bytes(6, [pcp]))).collect())
        };
        let mirred = |verdict, operation: u32, link: u32| {
            (
                "mirred",
                vec![Attribute::action_parameters(
                    PARAMETERS,
                    verdict,
                    &[operation.to_ne_bytes(), link.to_ne_bytes()].concat(),
                )],
            )
        };
        let (kind, options): (_, Vec<Attribute>) = match *self {
            Self::SetDestination(mac) => {
                // Four bytes of padding, then the flag for the destination address.
                (
                    "skbmod",
                    vec![
                        parameters(&[&[0; 4][..], &1u64.to_ne_bytes()].concat()),
                        Attribute::bytes(3, mac.0),
                    ],
                )
            }
            Self::PopTag => ("vlan", vec![parameters(&1i32.to_ne_bytes())]),
            Self::PushTag { vlan, pcp } => tag(2, vlan, Some(pcp)),
            Self::ChangeTag { vlan, pcp } => tag(3, vlan, pcp),
            Self::Enqueue { priority, queue } => (
                "skbedit",
                vec![parameters(&[]), Attribute::u32(3, priority), Attribute::u16(4, queue.into())],
            ),
            Self::MarkForThisHost => {
                ("skbedit", vec![parameters(&[]), Attribute::u16(7, libc::PACKET_HOST.into())])
            }
            Self::Gate(gate) => ("gate", [parameters(&[])].into_iter().chain(gate_options(gate)).collect()),
            Self::Meter { frames_per_second, burst, largest_frame } => {
                ("police", meter_options(frames_per_second, burst, largest_frame, verdict))
            }
            Self::MoveTo(link) => mirred(STOLEN, 1, link),
            Self::CopyTo(link) => mirred(verdict, 2, link),
        };
        Attribute::nest(order, [Attribute::text(ACTION_KIND, kind), Attribute::nest(ACTION_OPTIONS, options)])
    }
}

/// Starts the gate ahead of time, and states a cycle that is shorter than its entries.
///
/// After a timer that is late by a whole entry, the kernel's gate takes one entry for each stated
/// cycle until it has caught up. With the true cycle it never does, and is shut every other cycle for
/// good. With a short one it soon is in phase again; but then only a base time to come gives it its phase.
fn gate_options(gate: StreamGate) -> [Attribute; 4] {
    /// For the request to reach the kernel. The gate is open until it starts.
    const HEAD_START_NS: u64 = 50_000_000;
    let (entries, cycle, clock) = (5, 7, 10);
    let entry = |open: bool, length: u64| {
        Attribute::nest(
            1,
            open.then(|| Attribute::bytes(2, [])).into_iter().chain([Attribute::u32(3, length as u32)]),
        )
    };
    let soon = u64::try_from(super::clock::tai_now().nanos()).unwrap_or(0) + HEAD_START_NS;
    [
        Attribute::nest(entries, [entry(true, gate.length.0), entry(false, gate.cycle.0 - gate.length.0)]),
        Attribute::u64(GATE_BASE_TIME, soon.next_multiple_of(gate.cycle.0) + gate.start.0).not_echoed(),
        Attribute::u64(cycle, stated_cycle(gate).0),
        Attribute::u32(clock, libc::CLOCK_TAI as u32),
    ]
}

/// See [`gate_options`].
pub(crate) fn stated_cycle(gate: StreamGate) -> Nanos {
    Nanos(gate.cycle.0.div_ceil(8))
}

fn meter_options(frames_per_second: u64, burst: Nanos, largest_frame: u32, verdict: i32) -> Vec<Attribute> {
    const NANOS_PER_TICK: u64 = 64;
    let (parameters, conforming, rate, store) = (1, 5, 10, 11);
    // struct tc_police, of which only the verdict on excess and the size limit are used.
    let mut police = vec![0; 56];
    police[4..8].copy_from_slice(&DROP.to_ne_bytes());
    police[16..20].copy_from_slice(&largest_frame.to_ne_bytes());
    vec![
        Attribute::partly(parameters, police, [4..8, 16..20]),
        Attribute::u32(conforming, verdict.cast_unsigned()),
        Attribute::u64(rate, frames_per_second),
        Attribute::u64(store, burst.0 / NANOS_PER_TICK),
    ]
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Classifier {
    Flower,
    /// Takes the frames that have this mark.
    Mark(u32),
    /// Hands every frame to our BPF program, and has no actions.
    Program(bpf::Handle),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Filter {
    pub(crate) classifier: Classifier,
    /// An empty match takes every frame. Any other without a VLAN takes untagged frames only.
    pub(crate) matches: FrameMatch,
    pub(crate) actions: Vec<Action>,
    /// Whether later filters see the frame too.
    pub(crate) continues: bool,
}

impl Filter {
    pub(crate) fn flower(matches: FrameMatch, actions: Vec<Action>, continues: bool) -> Self {
        Self { classifier: Classifier::Flower, matches, actions, continues }
    }

    pub(crate) fn has_gate(&self) -> bool {
        matches!(self.actions.first(), Some(Action::Gate(_)))
    }

    /// The outermost EtherType that the filter takes.
    pub(crate) fn protocol(&self) -> u16 {
        let tagged = self.matches.vlan.map(|_| libc::ETH_P_8021Q as u16);
        tagged.or(self.matches.ethertype).unwrap_or(libc::ETH_P_ALL as u16)
    }

    /// It is the same for filters that take the same frames, which flower allows only once.
    pub(crate) fn handle(&self) -> u32 {
        if let Classifier::Mark(mark) = self.classifier {
            return mark;
        }
        let mut bytes = Vec::with_capacity(128);
        Attribute::encode(&self.keys(), &mut bytes);
        crate::hash::fnv1a(&bytes) >> 1 | 1
    }

    fn keys(&self) -> Vec<Attribute> {
        let fields = &self.matches;
        let big_endian = |kind, value: u16| Attribute::bytes(kind, value.to_be_bytes());
        let address = |[v4, v6]: [u16; 2], address| match address {
            IpAddr::V4(ip) => Attribute::bytes(v4, ip.octets()),
            IpAddr::V6(ip) => Attribute::bytes(v6, ip.octets()),
        };
        let source_port = match fields.protocol.map(i32::from) {
            Some(libc::IPPROTO_TCP) => FLOWER_TCP_SRC,
            Some(libc::IPPROTO_SCTP) => FLOWER_SCTP_SRC,
            _ => FLOWER_UDP_SRC,
        };
        let any_protocol = self.protocol() == libc::ETH_P_ALL as u16;
        let keys = [
            fields.destination_mac.map(|mac| Attribute::bytes(FLOWER_ETH_DST, mac.0)),
            fields.source_mac.map(|mac| Attribute::bytes(FLOWER_ETH_SRC, mac.0)),
            (any_protocol && *fields != FrameMatch::default())
                .then(|| Attribute::bytes(FLOWER_NUM_OF_VLANS, [0])),
            (!any_protocol && fields.ethertype != Some(libc::ETH_P_8021Q as u16))
                .then(|| big_endian(FLOWER_ETH_TYPE, self.protocol()).not_echoed()),
            fields.vlan.map(|vlan| Attribute::u16(FLOWER_VLAN_ID, vlan)),
            fields.pcp.map(|pcp| Attribute::bytes(FLOWER_VLAN_PRIO, [pcp])),
            fields.vlan.and(fields.ethertype).map(|ethertype| big_endian(FLOWER_VLAN_ETH_TYPE, ethertype)),
            fields.source_ip.map(|ip| address([FLOWER_IPV4_SRC, FLOWER_IPV6_SRC], ip)),
            fields.destination_ip.map(|ip| address([FLOWER_IPV4_DST, FLOWER_IPV6_DST], ip)),
            fields.dscp.map(|dscp| Attribute::bytes(FLOWER_IP_TOS, [dscp << 2])),
            fields.dscp.map(|_| Attribute::bytes(FLOWER_IP_TOS_MASK, [0xfc])),
            fields.protocol.map(|protocol| Attribute::bytes(FLOWER_IP_PROTO, [protocol])),
            fields.source_port.map(|port| big_endian(source_port, port)),
            fields.destination_port.map(|port| big_endian(source_port + 1, port)),
        ];
        keys.into_iter().flatten().collect()
    }

    fn attributes(&self) -> [Attribute; 2] {
        let last = if self.continues { CONTINUE } else { PASS };
        let verdict = |order: u16| if usize::from(order) == self.actions.len() { last } else { PIPE };
        let actions =
            self.actions.iter().zip(1..).map(|(action, order)| action.encode(order, verdict(order)));
        let (kind, options) = match self.classifier {
            Classifier::Flower => {
                // igb offloads flower wrongly, and no NIC that we know offloads these actions.
                let in_software = Attribute::u32(FLOWER_FLAGS, SKIP_HARDWARE).not_echoed();
                let mut options = self.keys();
                options.extend([in_software, Attribute::nest(FLOWER_ACTIONS, actions)]);
                ("flower", options)
            }
            Classifier::Mark(_) => ("fw", vec![Attribute::nest(FW_ACTIONS, actions)]),
            Classifier::Program(program) => {
                let options = vec![
                    Attribute::u32(BPF_DESCRIPTOR, program.descriptor.cast_unsigned()).not_echoed(),
                    Attribute::text(BPF_NAME, "tsnd"),
                    Attribute::u32(BPF_FLAGS, PROGRAM_DECIDES),
                    // The kernel passes over this in a request, and has it in a dump.
                    Attribute::u32(BPF_ID, program.id),
                ];
                ("bpf", options)
            }
        };
        [Attribute::text(libc::TCA_KIND, kind), Attribute::nest(libc::TCA_OPTIONS, options)]
    }
}

/// Adds the filter, or swaps it for the one in its position without a gap.
pub(crate) fn put(netlink: &mut Netlink, link: LinkIndex, position: Position, filter: &Filter) -> Result<()> {
    let flags = NLM_F_CREATE | NLM_F_REPLACE;
    netlink.change(&Request::new(libc::RTM_NEWTFILTER, flags, &position.header(link), &filter.attributes()))
}

pub(crate) fn delete(netlink: &mut Netlink, link: LinkIndex, position: Position) -> Result<()> {
    netlink.change(&Request::new(libc::RTM_DELTFILTER, 0, &position.header(link), &[]))
}

/// A filter of any kind, as the kernel reports it.
#[derive(Debug, Clone)]
pub(crate) struct Dumped {
    attributes: Vec<u8>,
}

impl Dumped {
    pub(crate) fn is(&self, filter: &Filter) -> bool {
        Attribute::all_in(&filter.attributes(), &self.attributes)
            && self.actions().count() == filter.actions.len()
            && filter.actions.iter().zip(self.actions()).all(|(action, dumped)| is_in_phase(action, dumped))
    }

    fn is_of_kind(&self, kind: &[u8]) -> bool {
        attribute::find(&self.attributes, &[libc::TCA_KIND]).and_then(|own| own.strip_suffix(&[0]))
            == Some(kind)
    }

    /// Whether it runs a BPF program, or takes frames from one.
    pub(crate) fn serves_a_program(&self) -> bool {
        self.is_of_kind(b"bpf") || self.is_of_kind(b"fw")
    }

    fn actions(&self) -> impl Iterator<Item = &[u8]> {
        let nest = if self.is_of_kind(b"fw") { FW_ACTIONS } else { FLOWER_ACTIONS };
        let actions = attribute::find(&self.attributes, &[libc::TCA_OPTIONS, nest]);
        attribute::parse(actions.unwrap_or_default()).map(|(_, action)| action)
    }

    /// Frames that its gate has seen and dropped, if it starts with one.
    pub(crate) fn gate_counters(&self) -> Option<(u64, u64)> {
        let first = self
            .actions()
            .next()
            .filter(|action| attribute::find(action, &[ACTION_KIND]) == Some(b"gate\0"))?;
        attribute::find(first, &[ACTION_STATS]).map(qdisc::counters)
    }

    /// Frames that have matched, and those of them that an action dropped.
    pub(crate) fn counters(&self) -> (u64, u64) {
        let each =
            self.actions().filter_map(|action| attribute::find(action, &[ACTION_STATS])).map(qdisc::counters);
        each.fold((0, 0), |(matched, dropped), (seen, lost)| (matched.max(seen), dropped + lost))
    }
}

/// A gate's base time depends on when it was made, so only its place in the cycle is compared.
fn is_in_phase(action: &Action, dumped: &[u8]) -> bool {
    let Action::Gate(gate) = action else { return true };
    let base_time = attribute::find(dumped, &[ACTION_OPTIONS, GATE_BASE_TIME])
        .and_then(|bytes| attribute::field(bytes, 0));
    base_time.is_some_and(|bytes| u64::from_ne_bytes(bytes) % gate.cycle.0 == gate.start.0 % gate.cycle.0)
}

/// The filters on both hooks of an interface.
pub(crate) fn all(netlink: &mut Netlink, link: LinkIndex) -> Result<Vec<(Position, Dumped)>> {
    let mut found = Vec::new();
    for hook in [Hook::Ingress, Hook::Egress] {
        let everything = Position { hook, preference: 0, protocol: 0, handle: 0 }.header(link);
        for body in netlink.dump(&Request::new(libc::RTM_GETTFILTER, 0, &everything, &[]))? {
            let (Ok(header), Some(attributes)) = (TcHeader::parse(&body), body.get(TC_HEADER_BYTES..)) else {
                continue;
            };
            let (preference, protocol) = ((header.info >> 16) as u16, u16::from_be(header.info as u16));
            let position = Position { hook, preference, protocol, handle: header.handle.into() };
            // Handle 0 stands for the preference itself.
            found.extend(
                (position.handle != 0).then(|| (position, Dumped { attributes: attributes.to_vec() })),
            );
        }
    }
    Ok(found)
}
