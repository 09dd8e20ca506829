//! Writes what a planner has admitted as a [`Plan`].

use super::effort::side_by_side;
use super::frer::Functions;
use super::load::QueueKey;
use super::planner::Planner;
use super::refusal::Proof;
use super::route::{Copies, Route};
use super::schedule::{Timeline, meter_allowance, send_ahead, stream_gate};
use super::{Plan, PlannedHop, PlannedListener, PlannedNode, PlannedStream, Refusal, StreamStatus, Window};
use crate::config::{Backlog, Credit, Policing, PortConfig, Queue, QueueRole, StreamSpec};
use crate::model::network::{Node, PortId};
use crate::model::stream::{Decision, Listener, Stream};
use crate::{BitRate, MacAddress, Nanos, Shaper};

/// No stream queue of the kernel's is shorter, so that a talker's hiccup delays frames and does not lose them.
const LEAST_QUEUE_FRAMES: u64 = 128;
/// Any slope would do for a queue that nothing enters.
const IDLE_QUEUE_KBPS: i32 = 100;
/// So many streams take longer to write out than a thread does to start.
const WORTH_A_THREAD: usize = 2_000;
/// The kernel's usual length.
const BEST_EFFORT_FRAMES: u32 = 1_000;

pub(super) fn plan(planner: &Planner) -> Plan {
    let network = &planner.profile.network;
    let present = (0..planner.records.len()).filter(|&index| !planner.records[index].has_left);
    let nodes = || {
        let assembler = Assembler::new(planner);
        let node = |node: &Node| PlannedNode {
            name: node.name.clone(),
            bridge: node.bridge,
            hardware: node.hardware,
            router: node.router.is_some(),
            ports: node.ports.iter().map(|&port| assembler.port(port)).collect(),
        };
        network.nodes.iter().map(node).collect()
    };
    let (streams, nodes) = match planner.records.len() {
        ..WORTH_A_THREAD => (streams(planner, present), nodes()),
        _ => side_by_side(|| streams(planner, present), nodes),
    };
    Plan {
        version: Plan::VERSION,
        sync_error: network.sync_error,
        cqf_cycle: planner.context().cqf_cycle,
        tag_room: planner.state.loads.iter().any(|load| load.has_tag_room),
        streams,
        nodes,
    }
}

pub(super) fn streams(planner: &Planner, indices: impl Iterator<Item = usize>) -> Vec<PlannedStream> {
    let assembler = Assembler::new(planner);
    indices.map(|index| assembler.stream(index)).collect()
}

pub(super) fn spec(stream: &Stream, destination_mac: MacAddress) -> StreamSpec {
    let request = &stream.request;
    StreamSpec {
        name: request.name.clone(),
        shaper: request.shaper,
        traffic: request.traffic,
        frame_match: request.frame_match.clone(),
        launch_time: request.launch_time,
        vlan: stream.vlan,
        pcp: stream.pcp(),
        destination_mac,
        num_seamless_trees: request.seamless_trees.max(1),
    }
}

struct Assembler<'a> {
    planner: &'a Planner,
    /// For each port, its queues by number.
    queues: Vec<std::cell::OnceCell<Vec<QueueKey>>>,
}

impl<'a> Assembler<'a> {
    fn new(planner: &'a Planner) -> Self {
        Self { planner, queues: vec![Default::default(); planner.state.loads.len()] }
    }

    fn queues(&self, port: PortId) -> &[QueueKey] {
        self.queues[port]
            .get_or_init(|| self.planner.state.loads[port].queues(&self.planner.profile.network, port, None))
    }

    fn stream(&self, index: usize) -> PlannedStream {
        let Planner { profile, records, state, .. } = self.planner;
        let (network, stream, record) = (&profile.network, &profile.streams[index], &records[index]);
        let mut planned = PlannedStream {
            spec: spec(stream, record.address),
            status: if record.refusal.is_some() { StreamStatus::Failed } else { StreamStatus::Ready },
            failure_code: record.refusal.as_ref().map_or(0, |failure| failure.code as u8),
            refusal: record.refusal.clone().map(|failure| Refusal {
                reason: failure.reason,
                help: failure.help,
                port: failure.port.map(|port| network.label(port)),
                impossible: failure.proof == Proof::Anywhere,
            }),
            offset: None,
            send_ahead: None,
            latency: None,
            talker: network.nodes[stream.talker.node].name.clone(),
            listeners: Vec::new(),
            hops: Vec::new(),
            policing: None,
            reserved: None,
            frer: None,
            application: None,
            warnings: Vec::new(),
        };
        if let Some((placed, member)) = state.schedule.seat(index) {
            let stages = placed.bundle.stages_of(&member.route);
            let window = |hop: usize| {
                let (own, interval) = (&placed.windows[stages[hop]], stream.interval());
                let period = Some(Nanos(own.period as u64)).filter(|period| *period != interval);
                let (start, length) = (own.open.rem_euclid(interval.0 as i64), own.end - own.open);
                (own.queue, Some(Window { start: Nanos(start as u64), length: Nanos(length as u64), period }))
            };
            let (route, latency) = (&*member.route, |hop: usize| placed.latency(network, stages[hop]));
            self.add_route(&mut planned, stream, route, window, latency);
            (planned.offset, planned.send_ahead) =
                (Some(placed.offset), Some(send_ahead(network, &state.loads, placed)));
            let policing = |hop: usize| {
                let meter = self
                    .policing(stream, route, hop, || meter_allowance(network, stream, placed, stages[hop]))?;
                let is_forwarded = route.hops.iter().any(|next| next.parent == Some(hop));
                let gate = is_forwarded.then(|| stream_gate(network, stream, placed, stages[hop])).flatten();
                Some(Policing { gate, ..meter })
            };
            self.add_checks(&mut planned, stream, (route, None), latency, policing);
        } else if let Some(flow) = state.analysis.flow(index) {
            let (route, latency) = (&*flow.route, |hop| flow.latency(network, hop));
            self.add_route(&mut planned, stream, route, |hop| (flow.passages[hop].queue, None), latency);
            for (index, (hop, passage)) in planned.hops.iter_mut().zip(&flow.passages).enumerate() {
                (hop.regulator, hop.regulator_slack) = (passage.regulator, passage.slack);
                hop.merges = flow.merged_at(index).is_some();
            }
            (planned.offset, planned.send_ahead, planned.reserved) =
                (Some(Nanos(0)), Some(Nanos(0)), flow.reserved);
            let policing = |hop| self.policing(stream, route, hop, || flow.first_burst(network, stream, hop));
            self.add_checks(&mut planned, stream, (route, flow.copies.as_deref()), latency, policing);
        }
        if let Some(route) = state.route(index) {
            let warnings = self.warnings(index, route, &planned.hops);
            planned.warnings.extend(warnings);
        }
        if let Some(decision) = &stream.request.decision {
            self.adopt(&mut planned, stream, decision);
        }
        if !network.nodes[stream.talker.node].hardware {
            planned.application = super::application::of(stream, &planned);
        }
        planned
    }

    /// The bounds of a stream that another CNC has planned are that CNC's.
    fn adopt(&self, planned: &mut PlannedStream, stream: &Stream, decision: &Decision) {
        let network = &self.planner.profile.network;
        if decision.failure_code != 0 {
            planned.failure_code = decision.failure_code;
        }
        let Some((own, given)) = planned.latency.zip(decision.latencies.iter().copied().max()) else {
            return;
        };
        let listener = |(Listener { station, .. }, &latency): (&Listener, &Nanos)| {
            let node = &network.nodes[station.node];
            let port = network.ports[station.port.or(node.ports.first().copied())?].name.clone();
            Some(PlannedListener { node: node.name.clone(), port, latency, min_latency: Nanos(0) })
        };
        planned.listeners = stream.listeners.iter().zip(&decision.latencies).filter_map(listener).collect();
        (planned.latency, planned.policing) = (Some(given), None);
        planned.warnings.push(format!("its route and its bound of {given} are another CNC's; of that, its talker and first cable may take {own}"));
    }

    fn add_route(
        &self,
        planned: &mut PlannedStream,
        stream: &Stream,
        route: &Route,
        queuing: impl Fn(usize) -> (QueueKey, Option<Window>),
        latency: impl Fn(usize) -> (Nanos, Nanos),
    ) {
        let network = &self.planner.profile.network;
        let far_port =
            |hop: usize| Some(network.ports[network.ports[route.hops[hop].port].peer?].name.clone());
        planned.latency = route.leaves.iter().map(|leaf| latency(leaf.hop).1).max();
        for (listener, (hop, (min_latency, latency))) in
            stream.listeners.iter().zip(route.listener_latencies(&latency))
        {
            let node = network.nodes[listener.station.node].name.clone();
            planned.listeners.extend(far_port(hop).map(|port| PlannedListener {
                node,
                port,
                latency,
                min_latency,
            }));
        }
        let hop = |(index, hop): (usize, &super::route::Hop)| {
            let (queue, window) = queuing(index);
            PlannedHop {
                node: network.node_of(hop.port).name.clone(),
                ingress: hop.parent.and_then(far_port),
                port: network.ports[hop.port].name.clone(),
                queue: self.queues(hop.port).partition_point(|other| *other < queue) as u8,
                window,
                latency: latency(index).1,
                regulator: None,
                regulator_slack: Nanos(0),
                fed_by: hop.parent.filter(|_| stream.trees() > 1 || stream.may_cross_routers()),
                merges: false,
            }
        };
        planned.hops = route.hops.iter().enumerate().map(hop).collect();
    }

    /// Adds what nodes check of the stream's frames: their rate, and their sequence numbers.
    fn add_checks(
        &self,
        planned: &mut PlannedStream,
        stream: &Stream,
        (route, copies): (&Route, Option<&Copies>),
        latency: impl Fn(usize) -> (Nanos, Nanos),
        policing: impl Fn(usize) -> Option<Policing>,
    ) {
        let network = &self.planner.profile.network;
        planned.policing = policing(0);
        if stream.trees() > 1 || (stream.may_cross_routers() && route.crosses_routers(network)) {
            let apart = Copies::apart(route);
            let functions = Functions::new(network, stream, (route, copies.unwrap_or(&apart)), planned);
            let (frer, warnings) = functions.frer(latency, policing);
            (planned.frer, planned.warnings) = (Some(Box::new(frer)), warnings);
        }
    }

    fn warnings(&self, index: usize, route: &Route, hops: &[PlannedHop]) -> Vec<String> {
        let Planner { profile, records, .. } = self.planner;
        let (network, stream, record) = (&profile.network, &profile.streams[index], &records[index]);
        let mut warnings = Vec::new();
        if record.has_moved {
            warnings.push(
                "its place in the kept plan is no longer right, so it has been planned anew".to_owned(),
            );
        }
        warnings.extend(record.earlier_bound.map(|bound| format!("its bound has grown from {bound}")));
        let is_unregulated = |(hop, planned): &(&super::route::Hop, &PlannedHop)| {
            hop.parent.is_some() && planned.regulator.is_none() && network.node_of(hop.port).shaper.is_none()
        };
        if stream.request.shaper == Shaper::Async
            && let Some((_, hop)) = route.hops.iter().zip(hops).find(is_unregulated)
        {
            warnings.push(format!(
                "{:?} does not regulate it, so from there its bound is that of a credit stream",
                hop.node
            ));
        }
        warnings
    }

    /// The limits that the bounds of all other streams have counted on.
    fn policing(
        &self,
        stream: &Stream,
        route: &Route,
        hop: usize,
        allowance: impl Fn() -> Nanos,
    ) -> Option<Policing> {
        let network = &self.planner.profile.network;
        let node = Some(&network.nodes[network.far_node(route.hops[hop].port)?])
            .filter(|node| node.policing && !stream.listeners.is_empty())?;
        let nominal = stream.frames() as f64 * 1e9 / stream.interval().0 as f64;
        // The talker's clock need not be synchronised, and may be a little fast.
        let frames_per_second = (nominal * 1.000_5).ceil() as u64;
        // The meter counts a frame as a whole number of nanoseconds, and its store in 64s of them.
        let burst = Nanos((allowance().0 as f64 * nominal / frames_per_second as f64) as u64 + 128);
        Some(Policing { node: node.name.clone(), frames_per_second, burst, gate: None })
    }

    fn port(&self, id: PortId) -> PortConfig {
        let (context, state) = (self.planner.context(), &self.planner.state);
        let (network, load, keys) = (context.network, &state.loads[id], self.queues(id));
        let (port, hardware) = (&network.ports[id], network.node_of(id).hardware);
        let unplanned = port.by_hand.as_deref().cloned().unwrap_or_else(|| port.bare_config());
        if keys.is_empty() {
            return unplanned;
        }
        let gates = Timeline::of(network, id, load, context.cqf_cycle)
            .ok()
            .flatten()
            .map(|timeline| timeline.gate_list(keys));
        let hardware_timing = gates.is_some() && load.gate_mode(network, id).hardware_timing;
        let bound = |key| state.analysis.queue(id, key).filter(|_| !load.is_idle(key));
        let shaped: BitRate = keys.iter().filter_map(|&key| bound(key)).map(|bound| bound.rate).sum();
        // A hundredth is left for gPTP and for the difference between the NIC's clock and the system's.
        let pace = BitRate((port.speed.0 / 100 * 99).saturating_sub(shaped.0).max(port.speed.0 / 100));
        let queue = |(&key, backlog): (&QueueKey, Backlog)| {
            if key == QueueKey::BestEffort {
                let pace = (gates.is_some() && !hardware_timing).then_some(pace);
                return Queue {
                    pace,
                    preemptible: port.preemption,
                    ..Queue::plain(key.role(), BEST_EFFORT_FRAMES)
                };
            }
            // A queue that its streams have left keeps its shaper.
            let idle = (key.role() == QueueRole::Credit)
                .then(|| Credit::new(IDLE_QUEUE_KBPS, 0, port.speed, port.mtu));
            // A talker that has stalled may hand over several bursts at once.
            let room = if hardware {
                backlog.frames.max(1)
            } else {
                backlog.frames.saturating_mul(2).max(LEAST_QUEUE_FRAMES)
            };
            Queue {
                credit: bound(key).and_then(|bound| bound.credit).or(idle),
                launch_delta: (key == QueueKey::LaunchTime).then_some(load.mode.launch_delta),
                pcp: key.pcp(),
                delay: bound(key)
                    .map(|bound| bound.delay)
                    .filter(|_| matches!(key.role(), QueueRole::Credit | QueueRole::Priority)),
                backlog: (key != QueueKey::Gptp).then_some(backlog),
                ..Queue::plain(key.role(), u32::try_from(room).unwrap_or(u32::MAX))
            }
        };
        let queues = keys.iter().zip(self.backlogs(id)).map(queue).collect();
        PortConfig { queues, gates, hardware_timing, ..unplanned }
    }

    /// For each of the port's queues.
    fn backlogs(&self, port: PortId) -> Vec<Backlog> {
        let (Planner { profile, state, .. }, keys) = (self.planner, self.queues(port));
        let mut backlogs = vec![Backlog::default(); keys.len()];
        for window in &state.loads[port].timetable.reservations {
            let Some(placed) = state.schedule.bundle(window.bundle as usize) else { continue };
            let (stage, all) = (
                &placed.bundle.stages[window.stage as usize],
                &mut backlogs[keys.partition_point(|key| *key < window.queue)],
            );
            // A lane has one bundle at a time. Frames with a launch time may be handed over early, and wait together.
            *all = match window.queue {
                QueueKey::LaunchTime => {
                    Backlog { frames: all.frames + stage.frames, bytes: all.bytes + stage.bytes }
                }
                _ => Backlog { frames: all.frames.max(stage.frames), bytes: all.bytes.max(stage.bytes) },
            };
        }
        for (stream, flow, hop) in state.analysis.crossing(port) {
            let (stream, own) = (&profile.streams[stream], flow.passages[hop].queue);
            let frames = flow.backlog_frames(&profile.network, stream, hop);
            let is_own =
                |key: &QueueKey| *key == own || (own == QueueKey::CYCLIC && key.role() == QueueRole::Cyclic);
            for (_, all) in keys.iter().zip(&mut backlogs).filter(|(key, _)| is_own(key)) {
                *all = Backlog {
                    frames: all.frames.saturating_add(frames),
                    bytes: all.bytes + stream.frame() * frames,
                };
            }
        }
        backlogs
    }
}
