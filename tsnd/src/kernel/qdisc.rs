//! Queueing disciplines: taprio, mqprio, cbs, etf, tbf, pfifo, fq and clsact.

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::tc::{TcHandle, TcHeader};
use tsn_profiles::config::{Credit, GateList};
use tsn_profiles::{BitRate, Nanos};

use super::Result;
use super::attribute::{self, Attribute, field};
use super::link::LinkIndex;
use super::netlink::{Netlink, Request};

pub(crate) use netlink_packet_route::tc::TcHandle as Handle;

pub(super) const TC_HEADER_BYTES: usize = 20;
const STATS_BASIC: u16 = 1;
const STATS_QUEUE: u16 = 3;
const STAB_BASE: u16 = 1;

const TAPRIO_CLASSES: u16 = 1;
const TAPRIO_ENTRY_LIST: u16 = 2;
const TAPRIO_BASE_TIME: u16 = 3;
const TAPRIO_CLOCK: u16 = 5;
const TAPRIO_PENDING: u16 = 7;
const TAPRIO_CYCLE: u16 = 8;
const TAPRIO_FLAGS: u16 = 10;
const TAPRIO_CLASS_ENTRY: u16 = 12;
const MQPRIO_CLASS_ENTRY: u16 = 5;
/// The flag for offload, of taprio and of etf alike.
const OFFLOAD: u32 = 2;
const SKIP_SOCKET_CHECK: u32 = 4;

/// Preamble, gap and FCS, which the kernel leaves out of a frame's length.
pub(crate) const FRAME_OVERHEAD: i32 = 24;
pub(crate) const PRIORITIES: usize = 16;

/// One traffic class a queue. The highest class has queue 0, since some drivers serve the highest
/// class first and others the lowest queue.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Classes {
    pub(crate) queues: u8,
    pub(crate) queue_of_priority: [u8; PRIORITIES],
    /// Bit n is set if queue n is preemptible.
    pub(crate) preemptible: u8,
}

impl Classes {
    pub(crate) fn class_of(&self, queue: u8) -> u8 {
        self.queues - 1 - queue
    }

    pub(crate) fn class_mask(&self, queue_mask: u8) -> u32 {
        (0..self.queues)
            .filter(|queue| queue_mask >> queue & 1 == 1)
            .map(|queue| 1 << self.class_of(queue))
            .sum()
    }

    /// 1 for express, 2 for preemptible.
    fn preemption_of(&self, class: u8) -> u32 {
        1 + (self.class_mask(self.preemptible) >> class & 1)
    }

    /// `struct tc_mqprio_qopt`.
    fn encode(&self, offloaded: bool) -> Vec<u8> {
        let per_class = |value: fn(&Self, u8) -> u8| {
            (0..PRIORITIES as u8).flat_map(move |class| {
                u16::from(if class < self.queues { value(self, class) } else { 0 }).to_ne_bytes()
            })
        };
        let head = [self.queues]
            .into_iter()
            .chain(self.queue_of_priority.map(|queue| self.class_of(queue)))
            .chain([offloaded.into()]);
        head.chain(per_class(|_, _| 1)).chain(per_class(Self::class_of)).collect()
    }
}

/// What runs a gate list.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Runner {
    /// With a limit, taprio cuts up segmentation-offload packets, which would block for too long.
    Kernel {
        largest_payload: u32,
    },
    Nic {
        takes_changes: bool,
    },
}

impl Runner {
    pub(crate) fn is_nic(self) -> bool {
        matches!(self, Self::Nic { .. })
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Qdisc {
    Taprio {
        classes: Classes,
        gates: GateList,
        runner: Runner,
    },
    Mqprio(Classes),
    Cbs {
        credit: Credit,
        /// Under taprio the root counts the framing, and the kernel lets no child do so.
        counts_framing: bool,
        offloaded: bool,
    },
    Etf {
        delta: Nanos,
        offloaded: bool,
        /// A copy of a frame belongs to no socket, so etf cannot ask for its clock.
        takes_copies: bool,
    },
    Tbf {
        rate: BitRate,
        burst_bytes: u32,
        limit_bytes: u32,
    },
    Pfifo {
        limit_frames: u32,
    },
    /// Holds each frame until its departure time, in a queue for each hash.
    Fq,
    Clsact,
}

impl Qdisc {
    pub(crate) fn kind(&self) -> &'static str {
        match self {
            Self::Taprio { .. } => "taprio",
            Self::Mqprio(_) => "mqprio",
            Self::Cbs { .. } => "cbs",
            Self::Etf { .. } => "etf",
            Self::Tbf { .. } => "tbf",
            Self::Pfifo { .. } => "pfifo",
            Self::Fq => "fq",
            Self::Clsact => "clsact",
        }
    }

    pub(crate) fn is_offloaded(&self) -> bool {
        match self {
            Self::Taprio { runner, .. } => runner.is_nic(),
            Self::Cbs { offloaded, .. } | Self::Etf { offloaded, .. } => *offloaded,
            _ => false,
        }
    }

    fn attributes(&self) -> Vec<Attribute> {
        let words = |words: &[i32]| words.iter().flat_map(|word| word.to_ne_bytes()).collect::<Vec<u8>>();
        let parameters =
            |values: &[i32]| Attribute::nest(libc::TCA_OPTIONS, [Attribute::bytes(1, words(values))]);
        let options = match self {
            Self::Taprio { classes, gates, runner } => Some(taprio_options(classes, gates, *runner)),
            Self::Mqprio(classes) => Some(mqprio_options(classes)),
            Self::Cbs { credit, offloaded, .. } => Some(parameters(&[
                i32::from_ne_bytes([(*offloaded).into(), 0, 0, 0]),
                credit.hi_credit_bytes,
                credit.lo_credit_bytes,
                credit.idle_slope_kbps,
                credit.send_slope_kbps,
            ])),
            Self::Etf { delta, offloaded, takes_copies } => Some(parameters(&[
                i32::try_from(delta.0).unwrap_or(i32::MAX),
                libc::CLOCK_TAI,
                (u32::from(*offloaded) * OFFLOAD + u32::from(*takes_copies) * SKIP_SOCKET_CHECK) as i32,
            ])),
            Self::Pfifo { limit_frames } => Some(Attribute::u32(libc::TCA_OPTIONS, *limit_frames)),
            Self::Tbf { rate, burst_bytes, limit_bytes } => {
                Some(tbf_options(*rate, *burst_bytes, *limit_bytes))
            }
            Self::Fq => Some(fq_options()),
            Self::Clsact => None,
        };
        // struct tc_sizespec, with an overhead and no table. A change without it would remove it.
        let size_table =
            matches!(self, Self::Taprio { .. } | Self::Cbs { counts_framing: true, .. }).then(|| {
                Attribute::nest(
                    libc::TCA_STAB,
                    [Attribute::bytes(STAB_BASE, words(&[0, FRAME_OVERHEAD, 0, 0, 0, 0]))],
                )
            });
        [Attribute::text(libc::TCA_KIND, self.kind())].into_iter().chain(options).chain(size_table).collect()
    }
}

/// igc's mqprio offload switches its cbs and etf off, so only preemption, which needs one, asks for it.
fn mqprio_options(classes: &Classes) -> Attribute {
    let mut bytes = classes.encode(classes.preemptible != 0);
    let head = 0..bytes.len();
    if classes.preemptible != 0 {
        let entry = |class: u8| {
            Attribute::nest(
                MQPRIO_CLASS_ENTRY,
                [Attribute::u32(1, class.into()), Attribute::u32(2, classes.preemption_of(class))],
            )
        };
        bytes.resize(bytes.len().next_multiple_of(4), 0);
        Attribute::encode(&(0..classes.queues).map(entry).collect::<Vec<_>>(), &mut bytes);
    }
    Attribute::partly(libc::TCA_OPTIONS, bytes, Some(head))
}

fn fq_options() -> Attribute {
    let (frames, frames_of_one_hash, hash_mask, timer_slack_ns, horizon_us) = (1, 2, 10, 13, 14);
    let options = [
        (frames, 100_000),
        (frames_of_one_hash, 10_000),
        (hash_mask, 0xffff),
        (timer_slack_ns, 1),
        (horizon_us, u32::MAX >> 1),
    ];
    Attribute::nest(libc::TCA_OPTIONS, options.map(|(kind, value)| Attribute::u32(kind, value)))
}

fn tbf_options(rate: BitRate, burst_bytes: u32, limit_bytes: u32) -> Attribute {
    const ETHERNET: u8 = 1;
    const SHORTEST_FRAME: u16 = 84;
    let (parameters, long_rate, burst) = (1, 4, 6);
    let short_rate = u32::try_from(rate.0 / 8);
    // struct tc_tbf_qopt: a rate, a peak rate, the limit, and two times that the burst replaces.
    let spec = [
        &[0, ETHERNET, 0, 0, 0, 0][..],
        &SHORTEST_FRAME.to_ne_bytes(),
        &short_rate.unwrap_or(u32::MAX).to_ne_bytes(),
    ]
    .concat();
    let head = [&spec[..], &[0; 12], &limit_bytes.to_ne_bytes()].concat();
    let options = [
        Attribute::partly(parameters, [&head[..], &[0; 8]].concat(), Some(0..head.len())),
        Attribute::u32(burst, burst_bytes).not_echoed(),
    ];
    Attribute::nest(
        libc::TCA_OPTIONS,
        options.into_iter().chain(short_rate.is_err().then(|| Attribute::u64(long_rate, rate.0 / 8))),
    )
}

fn taprio_options(classes: &Classes, gates: &GateList, runner: Runner) -> Attribute {
    let entries = gates.entries.iter().map(|entry| {
        let (command, mask, duration) = (2, 3, 4);
        let fields = [
            Attribute::bytes(command, [0]),
            Attribute::u32(mask, classes.class_mask(entry.open_queues)),
            Attribute::u32(duration, u32::try_from(entry.duration.0).unwrap_or(u32::MAX)),
        ];
        Attribute::nest(1, fields)
    });
    let limits = (0..classes.queues).map(|class| {
        // A dump shows the lesser of this limit and what fits the class's longest window.
        let size = if let Runner::Kernel { largest_payload } = runner {
            Some(Attribute::u32(2, largest_payload).not_echoed())
        } else {
            None
        };
        let fields = [Attribute::u32(1, class.into()), Attribute::u32(3, classes.preemption_of(class))];
        Attribute::nest(TAPRIO_CLASS_ENTRY, fields.into_iter().chain(size))
    });
    let schedule = [
        Attribute::bytes(TAPRIO_CLASSES, classes.encode(false)),
        if runner.is_nic() {
            Attribute::u32(TAPRIO_FLAGS, OFFLOAD)
        } else {
            Attribute::u32(TAPRIO_CLOCK, libc::CLOCK_TAI as u32)
        },
        Attribute::u64(TAPRIO_BASE_TIME, gates.base_time.0),
        Attribute::u64(TAPRIO_CYCLE, gates.cycle.0),
        Attribute::nest(TAPRIO_ENTRY_LIST, entries),
    ];
    Attribute::nest(libc::TCA_OPTIONS, schedule.into_iter().chain(limits))
}

/// Where a qdisc hangs, and what it is called.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Slot {
    pub(crate) parent: Handle,
    pub(crate) major: u16,
}

impl Slot {
    pub(crate) const CLSACT: Self = Self { parent: Handle::CLSACT, major: 0xffff };

    fn header(self, link: LinkIndex) -> TcHeader {
        let handle = TcHandle { major: self.major, minor: 0 };
        TcHeader { index: link as i32, handle, parent: self.parent, ..TcHeader::default() }
    }
}

/// Changes the qdisc in the slot if it has the slot's handle, and otherwise takes its place.
pub(crate) fn put(netlink: &mut Netlink, link: LinkIndex, slot: Slot, qdisc: &Qdisc) -> Result<()> {
    let flags =
        if *qdisc == Qdisc::Clsact { NLM_F_CREATE | NLM_F_EXCL } else { NLM_F_CREATE | NLM_F_REPLACE };
    netlink.change(&Request::new(libc::RTM_NEWQDISC, flags, &slot.header(link), &qdisc.attributes()))
}

pub(crate) fn delete(netlink: &mut Netlink, link: LinkIndex, slot: Slot) -> Result<()> {
    netlink.change(&Request::new(libc::RTM_DELQDISC, 0, &slot.header(link), &[]))
}

/// A qdisc as the kernel reports it.
#[derive(Debug, Clone)]
pub(crate) struct Dumped {
    pub(crate) link: LinkIndex,
    pub(crate) slot: Slot,
    pub(crate) kind: String,
    attributes: Vec<u8>,
}

impl Dumped {
    pub(crate) fn is(&self, qdisc: &Qdisc) -> bool {
        Attribute::all_in(&qdisc.attributes(), &self.attributes)
    }

    /// Whether it can become `qdisc` without being deleted first.
    pub(crate) fn can_become(&self, qdisc: &Qdisc) -> bool {
        match qdisc {
            Qdisc::Taprio { classes, runner, .. }
                if self.kind == qdisc.kind() && *runner != (Runner::Nic { takes_changes: false }) =>
            {
                self.is_offloaded() == runner.is_nic()
                    && attribute::find(&self.attributes, &[libc::TCA_OPTIONS, TAPRIO_CLASSES])
                        == Some(&classes.encode(false))
            }
            Qdisc::Cbs { .. } | Qdisc::Tbf { .. } | Qdisc::Pfifo { .. } => self.kind == qdisc.kind(),
            _ => self.is(qdisc),
        }
    }

    /// Whether the NIC does its work.
    pub(crate) fn is_offloaded(&self) -> bool {
        let word = |kind, offset| {
            attribute::find(&self.attributes, &[libc::TCA_OPTIONS, kind])
                .and_then(|bytes| field(bytes, offset))
        };
        match self.kind.as_str() {
            "taprio" => word(TAPRIO_FLAGS, 0).is_some_and(|flags| u32::from_ne_bytes(flags) & OFFLOAD != 0),
            "etf" => word(1, 8).is_some_and(|flags| u32::from_ne_bytes(flags) & OFFLOAD != 0),
            "cbs" => word(1, 0).is_some_and(|[offload, ..]| offload != 0),
            _ => false,
        }
    }

    /// Whether a schedule is waiting for its start.
    pub(crate) fn has_pending_schedule(&self) -> bool {
        self.kind == "taprio"
            && attribute::find(&self.attributes, &[libc::TCA_OPTIONS, TAPRIO_PENDING]).is_some()
    }

    /// Frames sent and dropped.
    pub(crate) fn counters(&self) -> (u64, u64) {
        attribute::find(&self.attributes, &[libc::TCA_STATS2]).map_or((0, 0), counters)
    }
}

/// Frames passed and dropped, from the statistics of a qdisc or an action.
pub(super) fn counters(statistics: &[u8]) -> (u64, u64) {
    let word = |kind, offset| {
        attribute::find(statistics, &[kind])
            .and_then(|bytes| field(bytes, offset))
            .map_or(0, u32::from_ne_bytes)
    };
    (word(STATS_BASIC, 8).into(), word(STATS_QUEUE, 8).into())
}

/// The qdiscs of every interface.
pub(crate) fn all(netlink: &mut Netlink) -> Result<Vec<Dumped>> {
    let parse = |body: Vec<u8>| {
        let (header, attributes) = (TcHeader::parse(&body).ok()?, body.get(TC_HEADER_BYTES..)?.to_vec());
        let kind = attribute::text(attribute::find(&attributes, &[libc::TCA_KIND])?);
        Some(Dumped {
            link: header.index as u32,
            slot: Slot { parent: header.parent, major: header.handle.major },
            kind,
            attributes,
        })
    };
    Ok(netlink
        .dump(&Request::new(libc::RTM_GETQDISC, 0, &TcHeader::default(), &[]))?
        .into_iter()
        .filter_map(parse)
        .collect())
}
