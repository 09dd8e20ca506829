//! One stream's way through the queues: when its frames are where, and how bursty they have become.

use std::sync::Arc;

use super::curve::{Bucket, bits};
use crate::config::QueueRole;
use crate::model::network::{Network, PortId};
use crate::model::stream::Stream;
use crate::plan::Regulator;
use crate::plan::load::QueueKey;
use crate::plan::refusal::{Failure, FailureCode};
use crate::plan::route::{Hop, Route};
use crate::plan::schedule::{Context, least_transit};
use crate::{BitRate, Bytes, Nanos, Shaper};

/// Times count from a frame's entering its talker's queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::plan) struct Passage {
    pub(in crate::plan) queue: QueueKey,
    pub(in crate::plan) regulator: Option<Regulator>,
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
        let (enters, leaves, jitter, batch, starts) = Default::default();
        Self { queue, regulator: None, enters, leaves, jitter, batch, starts, is_reshaped: false }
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
        Shaper::Cyclic if node.hardware => QueueRole::Cyclic,
        Shaper::Guaranteed if node.hardware => QueueRole::Guaranteed,
        Shaper::Cyclic | Shaper::Guaranteed if node.bridge => {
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
        _ if queue == QueueKey::CYCLIC && before.queue == QueueKey::CYCLIC => None,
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
        Ok(Self { route, reserved, held: Vec::new(), passages })
    }

    /// Works the passages out anew from each queue's `delay`, and tells `changed` of each hop whose input differs.
    pub(super) fn follow(
        &mut self,
        context: Context<'_>,
        stream: &Stream,
        delay: impl Fn(PortId, QueueKey) -> Nanos,
        mut changed: impl FnMut(PortId),
    ) {
        for (index, hop) in self.route.hops.iter().enumerate() {
            let old = self.passages[index];
            let new = self.pass(context, stream, hop, old.queue, delay(hop.port, old.queue));
            if (new.jitter, new.batch) != (old.jitter, old.batch) {
                changed(hop.port);
            }
            self.passages[index] = new;
        }
    }

    fn pass(
        &self,
        context: Context<'_>,
        stream: &Stream,
        hop: &Hop,
        queue: QueueKey,
        queue_delay: Nanos,
    ) -> Passage {
        let network = context.network;
        let mut own = Passage::through(queue);
        let before = hop.parent.map(|parent| (self.route.hops[parent], self.passages[parent]));
        if let Some((from, before)) = before {
            let link = &network.ports[from.port];
            own.enters = (before.leaves.0, before.leaves.1 + link.propagation_delay + link.processing_delay);
            let is_fresh = from.parent.is_none() || before.regulator.is_some();
            own.regulator = regulator_at(network, stream, (hop.port, queue), &before, is_fresh);
            own.is_reshaped = before.is_reshaped || own.regulator.is_some();
            let tolerance =
                if from.parent.is_none() { tolerance(network, stream, before.queue) } else { Nanos(0) };
            own.jitter.0 = if own.regulator.is_some() {
                Nanos(0)
            } else {
                before.jitter.1 + link.processing_delay + tolerance
            };
        }
        let goes_on = before.map(|(_, before)| before).filter(|before| before.queue.role() == queue.role());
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

    /// The time whose frames may all at once come into the first node after the talker.
    pub(in crate::plan) fn first_burst(&self, network: &Network, stream: &Stream) -> Nanos {
        let (first, link) = (&self.passages[0], &network.ports[self.route.hops[0].port]);
        stream.interval()
            + tolerance(network, stream, first.queue)
            + first.leaves.1
            + link.propagation_delay
            + link.processing_delay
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
