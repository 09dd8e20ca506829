//! One stream's way through the queues: when its frames are where, and how bursty they have become.

use std::sync::Arc;

use super::curve::{Bucket, bits};
use crate::config::QueueRole;
use crate::model::network::{Network, PortId};
use crate::model::stream::Stream;
use crate::plan::Regulator;
use crate::plan::load::QueueKey;
use crate::plan::refusal::{Failure, FailureCode};
use crate::plan::route::{Copies, Hop, Route};
use crate::plan::schedule::{Context, least_transit};
use crate::{BitRate, Bytes, Nanos, Shaper};

/// Times count from a frame's entering its talker's queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::plan) struct Passage {
    pub(in crate::plan) queue: QueueKey,
    pub(in crate::plan) regulator: Option<Regulator>,
    /// That regulator lets through as much jitter as this.
    pub(in crate::plan) slack: Nanos,
    /// The earliest and the latest that a frame enters the queue.
    pub(in crate::plan) enters: (Nanos, Nanos),
    /// The earliest that its last bit is at the far end, and the latest that it has left.
    pub(in crate::plan) leaves: (Nanos, Nanos),
    /// How much more one frame may have been delayed than another, since the stream last had its
    /// talker's spacing: on entering the queue, and on leaving it.
    pub(super) jitter: (Nanos, Nanos),
    /// The most that a cyclic queue takes of it in one cycle.
    pub(super) batch: Bytes,
    /// The earliest that a cyclic queue starts to send the frame.
    starts: Nanos,
    /// A regulator has spaced it by its bytes, and no longer by its number of frames.
    pub(super) is_reshaped: bool,
}

impl Passage {
    fn through(queue: QueueKey) -> Self {
        let (slack, enters, leaves, jitter, batch, starts) = Default::default();
        Self { queue, regulator: None, slack, enters, leaves, jitter, batch, starts, is_reshaped: false }
    }
}

/// An admitted stream that is not scheduled.
#[derive(Debug, Clone)]
pub(in crate::plan) struct Flow {
    pub(in crate::plan) route: Arc<Route>,
    /// What credit and guaranteed queues set aside for it, where that is more than it sends.
    pub(in crate::plan) reserved: Option<BitRate>,
    /// For each listener, the bound that it has been promised in place of a deadline.
    pub(in crate::plan) held: Vec<Nanos>,
    /// One for each hop.
    pub(in crate::plan) passages: Vec<Passage>,
    /// Present if it has several trees.
    pub(in crate::plan) copies: Option<Arc<Copies>>,
    /// Whether it may pass the regulators of Linux bridges, each of which costs it a software delay.
    pub(in crate::plan) linux_regulates: bool,
}

/// The jitter that a talker may add by itself before its frames are dropped, and that the other
/// streams are therefore bounded against. A credit stream needs none: its talker's shaper spaces it.
pub(super) fn tolerance(network: &Network, stream: &Stream, at_talker: QueueKey) -> Nanos {
    let is_loose = at_talker.role() == QueueRole::Priority && !network.nodes[stream.talker.node].hardware;
    if is_loose { stream.interval() } else { Nanos(0) }
}

pub(super) fn bucket(stream: &Stream, jitter: Nanos) -> Bucket {
    let burst = bits(stream.burst());
    Bucket { burst, rate: burst / stream.interval().0 as f64 }.jittered(jitter.0 as f64)
}

fn shaper_at(network: &Network, stream: &Stream, port: PortId) -> Shaper {
    network.node_of(port).shaper.unwrap_or(stream.request.shaper)
}

/// The queue of a stream that is not scheduled. A Linux talker hands cyclic and guaranteed streams to
/// the network by priority.
pub(in crate::plan) fn queue_at(network: &Network, stream: &Stream, hop: &Hop) -> Result<QueueKey, Failure> {
    let (node, shaper) = (network.node_of(hop.port), shaper_at(network, stream, hop.port));
    let role = match shaper {
        Shaper::Credit | Shaper::Async => QueueRole::Credit,
        Shaper::Cyclic if node.hardware || node.bridge => QueueRole::Cyclic,
        Shaper::Guaranteed if node.hardware => QueueRole::Guaranteed,
        Shaper::Guaranteed if node.bridge => {
            let reason = format!("{:?} runs Linux, which has no {shaper} shaper", node.name);
            let help =
                r#"use the scheduled, credit or priority shaper, or set shaper = "priority" on that node"#;
            return Err(FailureCode::NotCapable.because(reason, help).proven_at(hop.port));
        }
        _ => QueueRole::Priority,
    };
    Ok(QueueKey::of_class(role, stream.pcp(), node.hardware).unwrap_or(QueueKey::BestEffort))
}

/// A regulator adds nothing to the bound if each stream has its own, or if all that share it had their
/// talker's spacing in the one queue that they come from. Otherwise the stream must pass it by.
fn regulator_at(
    network: &Network,
    stream: &Stream,
    (port, queue): (PortId, QueueKey),
    before: &Passage,
    is_fresh: bool,
) -> Option<Regulator> {
    match network.node_of(port).regulator? {
        // Guaranteed service pays for a burst once, and would pay again after a regulator.
        _ if queue.role() == QueueRole::Guaranteed && before.queue.role() == QueueRole::Guaranteed => None,
        // Linux has chosen the cycle before a regulator would see the frame.
        _ if queue == QueueKey::CYCLIC && (before.queue == queue || !network.node_of(port).hardware) => None,
        Regulator::PerStream => Some(Regulator::PerStream),
        Regulator::Interleaved => {
            let is_async = shaper_at(network, stream, port) == Shaper::Async;
            (is_async && is_fresh && before.queue.role() == QueueRole::Credit)
                .then_some(Regulator::Interleaved)
        }
    }
}

impl Flow {
    pub(in crate::plan) fn new(
        context: Context<'_>,
        stream: &Stream,
        route: Arc<Route>,
        reserved: Option<BitRate>,
    ) -> Result<Self, Failure> {
        let passages =
            route.hops.iter().map(|hop| queue_at(context.network, stream, hop).map(Passage::through));
        let passages = passages.collect::<Result<_, Failure>>()?;
        if stream.may_cross_routers() {
            route.check_tunnels(context.network, stream)?;
        }
        let copies = (stream.trees() > 1).then(|| Arc::new(Copies::with_junctions(context.network, &route)));
        // After elimination, an interleaved regulator can delay without limit.
        let linux_regulates = copies.is_none() && !stream.may_cross_routers();
        Ok(Self { route, reserved, held: Vec::new(), passages, copies, linux_regulates })
    }

    /// The hops that may feed this one, if there are several.
    pub(in crate::plan) fn merged_at(&self, hop: usize) -> Option<&[usize]> {
        self.copies.as_ref().map(|copies| &copies.feeders[hop][..]).filter(|feeders| feeders.len() > 1)
    }

    /// Works the passages out anew from each queue's `delay`, and tells `changed` of each hop whose input differs.
    pub(super) fn follow(
        &mut self,
        context: Context<'_>,
        stream: &Stream,
        delay: impl Fn(PortId, QueueKey) -> Nanos,
        mut changed: impl FnMut(PortId),
    ) {
        for turn in 0..self.passages.len() {
            let index = self.copies.as_ref().map_or(turn, |copies| copies.order[turn]);
            let (hop, old) = (self.route.hops[index], self.passages[index]);
            let new = self.pass(context, stream, index, delay(hop.port, old.queue));
            if (new.jitter, new.batch) != (old.jitter, old.batch) {
                changed(hop.port);
            }
            self.passages[index] = new;
        }
    }

    /// When a frame that has left by this hop is ready for the next node's queue.
    fn arrival(&self, network: &Network, hop: usize) -> (Nanos, Nanos) {
        let (link, (least, most)) = (&network.ports[self.route.hops[hop].port], self.passages[hop].leaves);
        (least, most + link.propagation_delay + link.processing_delay)
    }

    /// One frame may come by the quickest way, and the one before it by the slowest.
    fn enter_from_any(&self, network: &Network, stream: &Stream, feeders: &[usize], own: &mut Passage) {
        let arrivals = feeders.iter().map(|&feeder| self.arrival(network, feeder));
        own.enters = arrivals.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or_default();
        own.is_reshaped = feeders.iter().any(|&feeder| self.passages[feeder].is_reshaped);
        own.jitter.0 =
            own.enters.1.saturating_sub(own.enters.0) + tolerance(network, stream, self.passages[0].queue);
    }

    fn enter_from(
        &self,
        network: &Network,
        stream: &Stream,
        (parent, port): (usize, PortId),
        own: &mut Passage,
    ) {
        let (from, before, node) = (self.route.hops[parent], self.passages[parent], network.node_of(port));
        let is_fresh = from.parent.is_none() || before.regulator.is_some();
        own.enters = self.arrival(network, parent);
        own.regulator = regulator_at(network, stream, (port, own.queue), &before, is_fresh)
            .filter(|_| node.hardware || self.linux_regulates);
        own.is_reshaped = before.is_reshaped || own.regulator.is_some();
        let Some(regulator) = own.regulator else {
            let tolerance =
                if from.parent.is_none() { tolerance(network, stream, before.queue) } else { Nanos(0) };
            own.jitter.0 = before.jitter.1 + network.ports[from.port].processing_delay + tolerance;
            return;
        };
        // It delays no frame beyond the bound only if it allows what the queue before it was given.
        if regulator == Regulator::Interleaved {
            own.slack = before.jitter.0;
        }
        if !node.hardware {
            let talker =
                if from.parent.is_none() { network.node_of(from.port).software_delay } else { Nanos(0) };
            own.slack += talker + network.sync_error * 2;
        }
        own.enters.1 += node.software_delay;
        own.jitter.0 = own.slack + node.software_delay;
    }

    fn pass(&self, context: Context<'_>, stream: &Stream, index: usize, queue_delay: Nanos) -> Passage {
        let (network, hop, queue) = (context.network, &self.route.hops[index], self.passages[index].queue);
        let (mut own, mut goes_on) = (Passage::through(queue), None);
        if let Some(feeders) = self.merged_at(index) {
            self.enter_from_any(network, stream, feeders, &mut own);
        } else if let Some(parent) = hop.parent {
            self.enter_from(network, stream, (parent, hop.port), &mut own);
            goes_on = Some(self.passages[parent]).filter(|before| before.queue.role() == queue.role());
        }
        let least = least_transit(network, hop.port, stream);
        let delay = match (queue.role(), goes_on) {
            (QueueRole::Cyclic, _) => return through_cycles(context, stream, hop.port, own, goes_on),
            (QueueRole::Guaranteed, goes_on) => {
                let burst =
                    if goes_on.is_some() { bits(stream.frame()) } else { bucket(stream, own.jitter.0).burst };
                queue_delay + super::curve::nanos(burst / self.reserved_per_ns(stream))
            }
            _ => queue_delay,
        };
        own.leaves = (own.enters.0 + least, own.enters.1 + delay);
        own.jitter.1 = own.jitter.0
            + delay.saturating_sub(least.saturating_sub(network.ports[hop.port].propagation_delay));
        own
    }

    pub(super) fn reserved_per_ns(&self, stream: &Stream) -> f64 {
        self.reserved.map_or(bucket(stream, Nanos(0)).rate, super::curve::per_ns)
    }

    /// The least and the most to the far end of a hop, by any node's clock.
    pub(in crate::plan) fn latency(&self, network: &Network, hop: usize) -> (Nanos, Nanos) {
        let (least, most) = self.passages[hop].leaves;
        let cable = network.ports[self.route.hops[hop].port].propagation_delay;
        (least.saturating_sub(network.sync_error), most + cable + network.sync_error)
    }

    /// The most frames that may be at a hop at once: all that can have been sent while one is there.
    pub(in crate::plan) fn backlog_frames(&self, network: &Network, stream: &Stream, hop: usize) -> u64 {
        let own = &self.passages[hop];
        let early = if self.route.hops[hop].parent.is_some() {
            tolerance(network, stream, self.passages[0].queue)
        } else {
            Nanos(0)
        };
        let stay = (own.leaves.1 + early).saturating_sub(own.enters.0);
        stream.frames().saturating_mul(stay.0 / stream.interval().0 + 1)
    }

    /// The time whose frames may all at once come into the node after this hop of the talker's.
    pub(in crate::plan) fn first_burst(&self, network: &Network, stream: &Stream, hop: usize) -> Nanos {
        stream.interval()
            + tolerance(network, stream, self.passages[hop].queue)
            + self.arrival(network, hop).1
    }
}

/// What comes in one cycle is in the next node's queue by the end of the cycle after it.
fn through_cycles(
    context: Context<'_>,
    stream: &Stream,
    port: PortId,
    mut own: Passage,
    before: Option<Passage>,
) -> Passage {
    let (network, cycle) = (context.network, context.cqf_cycle.unwrap_or(stream.interval()));
    let (link, least) = (&network.ports[port], least_transit(network, port, stream));
    let (shortest, longest) = if before.is_some() { (cycle, cycle) } else { (Nanos(0), cycle * 2) };
    // At best the frame came at the very end of a cycle, and is the first of the next.
    own.starts = before.map_or(own.enters.0, |before| before.starts) + shortest;
    own.leaves.0 = own.starts.max(own.enters.0) + least;
    own.leaves.1 = (own.enters.1 + longest).saturating_sub(link.propagation_delay + link.processing_delay);
    own.jitter.1 = before.map_or(own.jitter.0 + cycle * 2, |before| before.jitter.1);
    own.batch = match before {
        Some(before) => before.batch,
        None if own.is_reshaped => {
            Bytes((bucket(stream, own.jitter.0).at(cycle.0 as f64) / 8.0).ceil() as u64)
        }
        None => stream.burst() * ((cycle + own.jitter.0).0 / stream.interval().0 + 1),
    };
    own
}
