//! Bounds for the streams that are not scheduled, by total flow analysis.
//!
//! A port's delays follow from how bursty its streams are, and that follows from the delays before
//! it. So a change is passed on from port to port until nothing changes, which on a ring may be never.

mod curve;
mod passage;
mod server;
mod staircase;

use std::collections::{BTreeMap, BTreeSet};

use curve::{Bucket, bits, per_ns};
pub(super) use passage::{Flow, queue_at};
use server::Class;
pub(super) use server::QueueBound;
use staircase::{Stair, Traffic};

use super::effort::Effort;
use super::load::{PortLoad, QueueKey};
use super::refusal::{Failure, FailureCode};
use super::schedule::{Context, PortTiming};
use crate::Nanos;
use crate::config::QueueRole;
use crate::model::network::{Network, PortId};
use crate::model::stream::Stream;

/// A delay beyond this is taken to grow without end.
const LONGEST_DELAY: Nanos = Nanos::micros(100_000_000_000);
const MOST_ROUNDS: usize = 1_000;
/// After so many rounds delays may only grow, so that rounding cannot make them swing for ever.
const FREE_ROUNDS: usize = 200;

type PortBounds = Vec<(QueueKey, QueueBound)>;

/// What flows and bounds were before they were changed.
#[derive(Debug, Default)]
pub(super) struct Before {
    flows: BTreeMap<usize, Option<Flow>>,
    bounds: BTreeMap<PortId, PortBounds>,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Analysis {
    /// For each stream.
    flows: Vec<Option<Flow>>,
    /// For each port, the streams that leave by it, each with its hop.
    crossing: Vec<BTreeSet<(usize, usize)>>,
    bounds: Vec<PortBounds>,
}

impl Analysis {
    pub(super) fn make_room_for(&mut self, streams: usize, ports: usize) {
        self.flows.resize(streams, None);
        self.crossing.resize(ports, BTreeSet::new());
        self.bounds.resize(ports, Vec::new());
    }

    pub(super) fn has_flows(&self) -> bool {
        self.crossing.iter().any(|streams| !streams.is_empty())
    }

    pub(super) fn flow(&self, stream: usize) -> Option<&Flow> {
        self.flows[stream].as_ref()
    }

    /// Each stream that leaves by the port, with its flow and its hop.
    pub(super) fn crossing(&self, port: PortId) -> impl Iterator<Item = (usize, &Flow, usize)> {
        self.crossing[port].iter().filter_map(|&(stream, hop)| Some((stream, self.flow(stream)?, hop)))
    }

    pub(super) fn queue(&self, port: PortId, queue: QueueKey) -> Option<QueueBound> {
        find(&self.bounds[port], queue)
    }

    /// Gives the iteration the values of an earlier plan to start from, so that it comes to the same.
    pub(super) fn start_from(&mut self, port: PortId, bounds: PortBounds) {
        self.bounds[port] = bounds;
    }

    /// Makes the stream's present bounds its deadlines.
    pub(super) fn hold(&mut self, network: &Network, stream: usize) {
        if let Some(flow) = self.flows[stream].as_mut().filter(|flow| flow.held.is_empty()) {
            flow.held = flow.listener_latencies(network).map(|(_, (_, most))| most).collect();
        }
    }

    /// The bounds of others are stale until [`Self::settle`], but too large rather than too small if a flow has gone.
    pub(super) fn set(
        &mut self,
        context: Context<'_>,
        loads: &mut [PortLoad],
        stream: usize,
        flow: Option<Flow>,
        before: &mut Before,
    ) {
        let (rate, old) = (context.streams[stream].rate(), std::mem::replace(&mut self.flows[stream], flow));
        for (index, (port, queue)) in old.iter().flat_map(Flow::queues).enumerate() {
            self.crossing[port].remove(&(stream, index));
            loads[port].leave_class(queue, rate);
        }
        for (index, (port, queue)) in self.flows[stream].iter().flat_map(Flow::queues).enumerate() {
            self.crossing[port].insert((stream, index));
            loads[port].enter_class(queue, rate);
        }
        before.flows.entry(stream).or_insert(old);
        self.follow(context, stream, |_| {});
    }

    pub(super) fn roll_back(&mut self, context: Context<'_>, loads: &mut [PortLoad], before: Before) {
        let mut affected = BTreeSet::new();
        for (port, bounds) in before.bounds {
            self.bounds[port] = bounds;
            affected.extend(self.crossing[port].iter().map(|&(stream, _)| stream));
        }
        for (stream, flow) in before.flows {
            self.set(context, loads, stream, flow, &mut Before::default());
        }
        affected.into_iter().for_each(|stream| self.follow(context, stream, |_| {}));
    }

    fn follow(&mut self, context: Context<'_>, stream: usize, changed: impl FnMut(PortId)) {
        let delay =
            |port: PortId, queue| find(&self.bounds[port], queue).map_or(Nanos(0), |bound| bound.delay);
        if let Some(flow) = &mut self.flows[stream] {
            flow.follow(context, &context.streams[stream], delay, changed);
        }
    }

    /// Brings all bounds up to date after a change at `ports`, and checks the deadlines that it touches.
    pub(super) fn settle(
        &mut self,
        context: Context<'_>,
        loads: &[PortLoad],
        ports: impl IntoIterator<Item = PortId>,
        (before, effort): (&mut Before, &mut Effort),
    ) -> Result<(), Failure> {
        let mut ports: BTreeSet<PortId> =
            ports.into_iter().filter(|&port| !self.crossing[port].is_empty()).collect();
        let mut affected: BTreeSet<usize> = before.flows.keys().copied().collect();
        for round in 0..MOST_ROUNDS + self.bounds.len() {
            if ports.is_empty() {
                return affected.into_iter().try_for_each(|stream| self.check_deadlines(context, stream));
            }
            let (mut streams, mut changed) = (BTreeSet::new(), BTreeSet::new());
            for port in std::mem::take(&mut ports) {
                effort.spend(20 + 4 * self.crossing[port].len());
                let mut new = server::serve(context, port, &loads[port], self.classes(context, loads, port))?;
                for (queue, bound) in &mut new {
                    let old =
                        self.queue(port, *queue).filter(|old| round > FREE_ROUNDS && old.delay > bound.delay);
                    bound.delay = old.map_or(bound.delay, |old| old.delay);
                    if bound.delay > LONGEST_DELAY {
                        return Err(divergence(context.network, port));
                    }
                }
                if new != self.bounds[port] {
                    let old = std::mem::replace(&mut self.bounds[port], new);
                    before.bounds.entry(port).or_insert(old);
                    streams.extend(self.crossing[port].iter().map(|&(stream, _)| stream));
                    changed.insert(port);
                }
            }
            for &stream in &streams {
                self.follow(context, stream, |port| ports.extend([port]));
                // A shaper limits what the next port gets.
                let hops = self.flow(stream).map_or(&[][..], |flow| &flow.route.hops);
                let follows_a_change = |hop: &&super::route::Hop| {
                    hop.parent.is_some_and(|parent| changed.contains(&hops[parent].port))
                };
                ports.extend(hops.iter().filter(follows_a_change).map(|hop| hop.port));
            }
            affected.append(&mut streams);
        }
        ports.first().map_or(Ok(()), |&port| Err(divergence(context.network, port)))
    }

    fn classes(&self, context: Context<'_>, loads: &[PortLoad], port: PortId) -> BTreeMap<QueueKey, Class> {
        let mut classes: BTreeMap<QueueKey, Class> = BTreeMap::new();
        // By queue here, and by the port and queue that they come straight from: the streams and their longest frame.
        let mut inputs: BTreeMap<_, (Bucket, f64, Traffic)> = BTreeMap::new();
        for (stream, flow, hop) in self.crossing(port) {
            let (stream, own) = (&context.streams[stream], &flow.passages[hop]);
            let (class, arrivals) =
                (classes.entry(own.queue).or_default(), passage::bucket(stream, own.jitter.0));
            let (longest, shortest) = (bits(stream.frame()), bits(stream.shortest_frame()));
            class.total += arrivals;
            class.output += passage::bucket(stream, own.jitter.1);
            class.batch += bits(own.batch);
            class.reserved += flow.reserved_per_ns(stream);
            class.longest_frame = class.longest_frame.max(longest);
            class.shortest_frame = Some(class.shortest_frame.map_or(shortest, |least| least.min(shortest)));
            // The link before limits only what comes straight from it, in frames of the same size.
            let is_straight =
                own.regulator.is_none() && flow.merged_at(hop).is_none() && !stream.may_cross_routers();
            let parent = flow.route.hops[hop].parent.filter(|_| is_straight);
            let source = parent.map(|parent| (flow.route.hops[parent].port, flow.passages[parent].queue));
            let input = inputs.entry((own.queue, source)).or_default();
            input.0 += arrivals;
            input.1 = input.1.max(longest);
            if own.is_reshaped || own.queue.role() != QueueRole::Priority {
                input.2.rest += arrivals;
            } else {
                input.2.stairs.push(Stair {
                    bits: bits(stream.burst()),
                    interval: stream.interval().0 as f64,
                    jitter: own.jitter.0.0 as f64,
                });
            }
        }
        for ((queue, source), (streams, longest_frame, counted)) in inputs {
            let limits = source
                .into_iter()
                .flat_map(|source| self.limits(context.network, loads, source, longest_frame));
            let class = classes.entry(queue).or_default();
            class.inputs.push([streams].into_iter().chain(limits).collect());
            class.counted.push(counted);
        }
        classes
    }

    /// What a link, and the credit shaper before it, let into the next bridge's queue.
    fn limits(
        &self,
        network: &Network,
        loads: &[PortLoad],
        (port, queue): (PortId, QueueKey),
        longest_frame: f64,
    ) -> impl Iterator<Item = Bucket> + use<> {
        let (link, node) = (&network.ports[port], network.node_of(port));
        let processing = link.processing_delay.0 as f64;
        // A Linux port may run faster than planned.
        let line = node
            .hardware
            .then(|| Bucket { burst: longest_frame, rate: per_ns(link.speed) }.jittered(processing));
        // A talker is not trusted to shape, and hardware may gain credit in its guard bands.
        let is_firm = if node.hardware { loads[port].timetable.is_empty() } else { node.bridge };
        let shaper =
            self.queue(port, queue).and_then(|bound| bound.credit).filter(|_| is_firm).map(|credit| {
                let burst = (f64::from(credit.hi_credit_bytes) - f64::from(credit.lo_credit_bytes)) * 8.0
                    + longest_frame;
                let after_it = if node.hardware {
                    Nanos(0)
                } else {
                    PortTiming::of(network, port, &loads[port]).blocking
                };
                Bucket { burst, rate: f64::from(credit.idle_slope_kbps) / 1e6 }
                    .jittered(processing + after_it.0 as f64)
            });
        line.into_iter().chain(shaper)
    }

    fn check_deadlines(
        &self,
        Context { network, streams, .. }: Context<'_>,
        index: usize,
    ) -> Result<(), Failure> {
        let (stream, Some(flow)) = (&streams[index], self.flow(index)) else { return Ok(()) };
        for (listener, (hop, (least, most))) in flow.listener_latencies(network).enumerate() {
            let limit = stream.deadline(listener).map(|deadline| ("max-latency", deadline.limit));
            let held = flow.held.get(listener).map(|&held| ("first bound, which it holds,", held));
            if let Some((what, limit)) = limit.or(held).filter(|(_, limit)| most > *limit) {
                return Err(self.too_slow(network, stream, flow, hop, (what, most, limit)));
            }
            if let Some(limit) = stream.request.max_jitter.filter(|limit| most.saturating_sub(least) > *limit)
            {
                return Err(self.too_slow(
                    network,
                    stream,
                    flow,
                    hop,
                    ("max-jitter", most.saturating_sub(least), limit),
                ));
            }
        }
        Ok(())
    }

    fn too_slow(
        &self,
        network: &Network,
        stream: &Stream,
        flow: &Flow,
        last: usize,
        (what, bound, limit): (&str, Nanos, Nanos),
    ) -> Failure {
        let path = std::iter::successors(Some(last), |&hop| flow.route.hops[hop].parent);
        let delay = |hop: usize| flow.passages[hop].leaves.1.saturating_sub(flow.passages[hop].enters.1);
        let worst = path.max_by_key(|&hop| delay(hop)).unwrap_or(last);
        let [port, last] = [worst, last].map(|hop| flow.route.hops[hop].port);
        let reason = format!(
            "the bound of {:?} after {} would be {bound}, above its {what} of {limit}; {} of its delay is at {}, which {} streams cross",
            stream.request.name,
            network.label(last),
            delay(worst),
            network.label(port),
            self.crossing[port].len(),
        );
        let help = format!(
            r#"allow {:?} {bound}, give it a higher PCP than others, or use shaper = "scheduled""#,
            stream.request.name
        );
        FailureCode::MaxLatency.because(reason, help).at(port)
    }
}

impl Flow {
    pub(super) fn queues(&self) -> impl Iterator<Item = (PortId, QueueKey)> {
        self.route.ports().zip(self.passages.iter().map(|passage| passage.queue))
    }

    /// For each listener, its slowest last hop, and the least and the most latency over all trees.
    fn listener_latencies(&self, network: &Network) -> impl Iterator<Item = (usize, (Nanos, Nanos))> {
        self.route.listener_latencies(|hop| self.latency(network, hop))
    }
}

fn find(bounds: &PortBounds, queue: QueueKey) -> Option<QueueBound> {
    bounds.iter().find(|(key, _)| *key == queue).map(|(_, bound)| *bound)
}

fn divergence(network: &Network, port: PortId) -> Failure {
    let reason = format!(
        "bursts would grow from hop to hop through {} without a useful limit, so no bound is known",
        network.label(port)
    );
    FailureCode::MaxLatency
        .because(reason, r#"use shaper = "scheduled" on long paths and round rings"#)
        .at(port)
}
