//! Streams that share their windows, and what those windows must hold.

use std::collections::HashMap;
use std::sync::Arc;

use super::timetable::Reservation;
use super::timing::least_transit;
use crate::model::network::{Network, PortId};
use crate::model::stream::Stream;
use crate::plan::route::Route;
use crate::{BitRate, Bytes, Nanos};

/// How many intervals' frames a bridge lets in at once, and so has room for in each window. A talker
/// that was late for one window has two intervals' frames in the next; small frames get more grace.
pub(in crate::plan) fn tolerated_bursts(network: &Network, stream: &Stream) -> u64 {
    match Sending::of(network, stream) {
        Sending::Timed { .. } if network.nodes[stream.talker.node].hardware => 1,
        _ if network.nodes[stream.talker.node].hardware => 2,
        _ if stream.burst() <= Bytes(300) => 4,
        _ if stream.frames() == 1 => 2,
        _ => 3,
    }
}

/// From the first frame of a burst with launch times to its last.
pub(super) fn launch_spread(network: &Network, port: PortId, stream: &Stream) -> Nanos {
    let spread = network.time_on(port, stream.frame() * (stream.frames() - 1));
    // A burst longer than its interval will be refused, and must not spoil the port for others.
    if Sending::of(network, stream) == Sending::Launched && spread < stream.interval() {
        spread
    } else {
        Nanos(0)
    }
}

/// How frames come to be in the talker's queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::plan) enum Sending {
    /// Whenever the application likes.
    Untimed,
    /// At the offset, give or take the jitter.
    Timed { jitter: Nanos },
    /// From etf, which releases them a little before their launch time.
    Launched,
}

impl Sending {
    pub(in crate::plan) fn of(network: &Network, stream: &Stream) -> Self {
        match (stream.request.launch_time, stream.request.time_aware) {
            (true, _) if network.nodes[stream.talker.node].hardware => Self::Timed { jitter: Nanos(0) },
            (true, _) => Self::Launched,
            (_, Some(own)) => Self::Timed { jitter: own.jitter },
            _ => Self::Untimed,
        }
    }
}

/// The latest that frames may reach the far end of a port, and the stream that asks it.
pub(super) type Limit = Option<(Nanos, usize)>;

/// The bundle at one egress port.
#[derive(Debug, Clone)]
pub(in crate::plan) struct Stage {
    pub(in crate::plan) port: PortId,
    pub(super) parent: Option<usize>,
    /// How long the window's frames hold the wire.
    pub(super) busy: Nanos,
    pub(super) least_transit: Nanos,
    pub(super) rate: BitRate,
    /// The most that may be in the queue.
    pub(in crate::plan) frames: u64,
    pub(in crate::plan) bytes: Bytes,
    /// Only a listener has any.
    pub(super) limits: Option<Box<Limits>>,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Limits {
    pub(super) after_offset: Limit,
    pub(super) in_interval: Limit,
}

#[derive(Debug, Clone)]
pub(in crate::plan) struct Member {
    pub(in crate::plan) stream: usize,
    pub(in crate::plan) route: Arc<Route>,
}

/// Untimed streams of one talker port and interval may reach the queue in any order, so they travel
/// together, in windows that hold them all. Any other stream is a bundle by itself.
#[derive(Debug, Clone)]
pub(in crate::plan) struct Bundle {
    pub(in crate::plan) members: Vec<Member>,
    /// It divides the interval of every member.
    pub(super) interval: Nanos,
    pub(in crate::plan) sending: Sending,
    /// The earliest and the latest offset.
    pub(super) offsets: (Nanos, Nanos),
    /// With parents before their children.
    pub(in crate::plan) stages: Vec<Stage>,
    /// Whether a member has a limit on its jitter that windows could break.
    pub(super) minds_jitter: bool,
}

impl Bundle {
    pub(in crate::plan) fn new(network: &Network, streams: &[Stream], member: Member) -> Self {
        let stream = &streams[member.stream];
        let last = stream.interval().saturating_sub(Nanos(1));
        let offsets = stream
            .request
            .time_aware
            .map_or((Nanos(0), last), |own| (own.earliest_offset, own.latest_offset.min(last)));
        let offsets =
            stream.request.decision.as_ref().map_or(offsets, |decision| (decision.offset, decision.offset));
        let (interval, sending) = (stream.interval(), Sending::of(network, stream));
        let stages = Vec::with_capacity(member.route.hops.len());
        let mut bundle =
            Self { members: Vec::new(), interval, sending, offsets, stages, minds_jitter: false };
        bundle.add(network, streams, member);
        bundle
    }

    pub(in crate::plan) fn add(&mut self, network: &Network, streams: &[Stream], member: Member) {
        let (stream, stage_of) = (&streams[member.stream], self.stages_of(&member.route));
        let (tolerated, rate) = (tolerated_bursts(network, stream), stream.rate());
        for (hop, &index) in member.route.hops.iter().zip(&stage_of) {
            let (port, parent) = (hop.port, hop.parent.map(|parent| stage_of[parent]));
            let least_transit = least_transit(network, port, stream);
            if index == self.stages.len() {
                let (busy, rate, bytes) = Default::default();
                self.stages.push(Stage {
                    port,
                    parent,
                    busy,
                    least_transit,
                    rate,
                    frames: 0,
                    bytes,
                    limits: None,
                });
            }
            let stage = &mut self.stages[index];
            let (sent, held) = if parent.is_some() { (tolerated, tolerated) } else { (1, tolerated.min(2)) };
            stage.busy += network.time_on(port, stream.frame()) * (stream.frames() * sent);
            stage.least_transit = stage.least_transit.min(least_transit);
            stage.rate += rate;
            stage.frames += stream.frames() * held;
            stage.bytes += stream.burst() * held;
        }
        for leaf in &member.route.leaves {
            let Some(deadline) = stream.deadline(leaf.listener) else { continue };
            let limits = self.stages[stage_of[leaf.hop]].limits.get_or_insert_default();
            let limit =
                if deadline.includes_offset { &mut limits.in_interval } else { &mut limits.after_offset };
            *limit = limit.iter().copied().chain([(deadline.limit, member.stream)]).min();
        }
        self.interval = self.interval.gcd(stream.interval());
        self.minds_jitter |= stream.request.max_jitter.is_some();
        self.members.push(member);
    }

    /// The stage of each hop. Those that the bundle lacks get the numbers after its last.
    pub(in crate::plan) fn stages_of(&self, route: &Route) -> Vec<usize> {
        if self.members.first().is_none_or(|first| std::ptr::eq(&*first.route, route)) {
            return (0..route.hops.len()).collect();
        }
        let mut known: HashMap<_, _> =
            self.stages.iter().zip(0..).map(|(stage, index)| ((stage.parent, stage.port), index)).collect();
        let mut stages = Vec::with_capacity(route.hops.len());
        for hop in &route.hops {
            let next = known.len();
            stages.push(*known.entry((hop.parent.map(|parent| stages[parent]), hop.port)).or_insert(next));
        }
        stages
    }
}

/// A bundle with its windows.
#[derive(Debug, Clone)]
pub(in crate::plan) struct Placed {
    pub(in crate::plan) bundle: Arc<Bundle>,
    pub(in crate::plan) offset: Nanos,
    /// One for each stage.
    pub(in crate::plan) windows: Vec<Reservation>,
}

impl Placed {
    /// The least and the most from the offset to the last bit at the far end of a stage, by any node's clock.
    pub(in crate::plan) fn latency(&self, network: &Network, stage: usize) -> (Nanos, Nanos) {
        let (window, stage) = (&self.windows[stage], &self.bundle.stages[stage]);
        let since_offset = |time: i64| Nanos((time - self.offset.0 as i64).max(0) as u64);
        let least = (since_offset(window.open) + stage.least_transit).saturating_sub(network.sync_error);
        (least, since_offset(window.end) + crossing(network, stage.port))
    }
}

/// From a frame's last bit at the port to that bit at the far end, by any node's clock.
pub(super) fn crossing(network: &Network, port: PortId) -> Nanos {
    in_slots(network, network.ports[port].propagation_delay) + network.sync_error
}

fn in_slots(network: &Network, time: Nanos) -> Nanos {
    network.slot.map_or(time, |slot| time.rounded_up_to(slot))
}

/// From when to when the frames of a window come into the queues of the bridge behind it. Both count
/// from the window's opening.
pub(in crate::plan) fn arrivals(network: &Network, stage: &Stage, length: i64) -> (i64, i64) {
    let processing = in_slots(network, network.ports[stage.port].processing_delay);
    let last = length + (crossing(network, stage.port) + processing).0 as i64;
    let bridge = network.far_node(stage.port).map(|node| &network.nodes[node]);
    let first = match bridge {
        _ if network.slot.is_some() => (stage.least_transit + processing).0 as i64,
        // A stream gate opens early by as much as its timer may be late, and lets in what comes meanwhile.
        Some(bridge) if bridge.policing => -(bridge.software_delay.0 as i64),
        _ => stage.least_transit.0 as i64,
    };
    (first - network.sync_error.0 as i64, last)
}
