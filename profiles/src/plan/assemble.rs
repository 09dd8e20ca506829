//! Writes the outcome of admission as a [`Plan`].

use std::collections::HashMap;

use super::admit::{Admission, Admitted};
use super::gates::{Reservation, Timeline};
use super::load::{PortTiming, QueueKey};
use super::mode::window_period;
use super::route::Route;
use super::{Plan, PlannedHop, PlannedListener, PlannedNode, PlannedStream, StreamStatus, Window, schedule};
use crate::config::{Policing, PortConfig, Queue, StreamGate, StreamSpec};
use crate::model::network::{Network, PortId};
use crate::model::stream::Stream;
use crate::{BitRate, Nanos, Profile};

/// No stream queue is shorter, so that a talker's hiccup delays frames and does not lose them.
const LEAST_QUEUE_FRAMES: u32 = 128;
/// The kernel's usual length.
const BEST_EFFORT_FRAMES: u32 = 1_000;

pub(super) fn assemble(profile: &Profile, admission: Admission) -> Plan {
    let mut assembler =
        Assembler { network: &profile.network, admission: &admission, window_frames: HashMap::new() };
    let streams =
        profile.streams.iter().enumerate().map(|(index, stream)| assembler.stream(index, stream)).collect();
    let nodes = profile.network.nodes.iter().map(|node| PlannedNode {
        name: node.name.clone(),
        bridge: node.bridge,
        ports: node.ports.iter().map(|&port| assembler.port(port)).collect(),
    });
    Plan { version: Plan::VERSION, sync_error: profile.network.sync_error, streams, nodes: nodes.collect() }
}

struct Assembler<'a> {
    network: &'a Network,
    admission: &'a Admission,
    /// The frames that a windowed queue may have to hold.
    window_frames: HashMap<(PortId, QueueKey), u32>,
}

impl Assembler<'_> {
    fn stream(&mut self, index: usize, stream: &Stream) -> PlannedStream {
        let request = &stream.request;
        let mut planned = PlannedStream {
            spec: StreamSpec {
                name: request.name.clone(),
                shaper: request.shaper,
                traffic: request.traffic,
                frame_match: request.frame_match.clone(),
                launch_time: request.launch_time,
                vlan: stream.vlan,
                pcp: stream.pcp(),
                destination_mac: self.admission.addresses[index],
            },
            status: StreamStatus::Ready,
            failure_code: 0,
            refusal: None,
            offset: None,
            send_ahead: None,
            latency: None,
            talker: self.network.nodes[stream.talker.node].name.clone(),
            listeners: Vec::new(),
            hops: Vec::new(),
            policing: None,
        };
        match &self.admission.outcomes[index] {
            Ok(admitted) => self.add_route(&mut planned, stream, admitted),
            Err(failure) => {
                planned.status = StreamStatus::Failed;
                planned.failure_code = failure.code as u8;
                planned.refusal = Some(failure.refusal.clone());
            }
        }
        planned
    }

    fn add_route(
        &mut self,
        planned: &mut PlannedStream,
        stream: &Stream,
        Admitted { route, bundle }: &Admitted,
    ) {
        let (network, loads) = (self.network, &self.admission.loads);
        let reservation = |hop: usize| -> Option<&Reservation> {
            let (id, _) = (*bundle)?;
            loads[route.hops[hop].port].reservations.iter().find(|reservation| reservation.bundle == id)
        };
        let offset = bundle.map_or(Nanos(0), |(_, offset)| offset);
        let latencies = match bundle {
            Some(_) => (route.leaves.iter())
                .filter_map(|leaf| {
                    Some(schedule::arrival(network, route.hops[leaf.hop].port, reservation(leaf.hop)?))
                })
                .map(|arrival| arrival.saturating_sub(offset))
                .collect(),
            None => self.admission.bounds.latencies(network, (stream, route)),
        };
        let far_port =
            |hop: usize| Some(network.ports[network.ports[route.hops[hop].port].peer?].name.clone());

        planned.policing = self.policing(stream, route, reservation(0));
        planned.offset = Some(offset);
        let at_talker = &loads[route.hops[0].port].reservations;
        planned.send_ahead =
            Some(reservation(0).map_or(Nanos(0), |own| schedule::send_ahead(own, at_talker)));
        planned.latency = latencies.iter().max().copied();
        for ((listener, leaf), latency) in stream.listeners.iter().zip(&route.leaves).zip(latencies) {
            let node = network.nodes[listener.station.node].name.clone();
            planned.listeners.extend(far_port(leaf.hop).map(|port| PlannedListener { node, port, latency }));
        }
        for (index, hop) in route.hops.iter().enumerate() {
            let queue =
                reservation(index).map_or(QueueKey::of_unscheduled(stream), |reservation| reservation.queue);
            if queue.is_windowed() {
                let frames = self.window_frames.entry((hop.port, queue)).or_default();
                let tolerated = schedule::tolerated_bursts(stream) as u32;
                *frames = frames
                    .saturating_add(u32::from(stream.request.traffic.max_frames_per_interval) * tolerated);
            }
            planned.hops.push(PlannedHop {
                node: network.node_of(hop.port).name.clone(),
                ingress: hop.parent.and_then(far_port),
                port: network.ports[hop.port].name.clone(),
                queue: loads[hop.port].queue_number(queue),
                window:
                    reservation(index).map(|reservation| Window {
                        start: Nanos(
                            reservation.open.rem_euclid(stream.request.traffic.interval.0 as i64) as u64
                        ),
                        length: Nanos((reservation.end - reservation.open) as u64),
                    }),
            });
        }
    }

    /// The limits that the bounds of all other streams have counted on.
    fn policing(&self, stream: &Stream, route: &Route, at_talker: Option<&Reservation>) -> Option<Policing> {
        let (network, port, traffic) = (self.network, route.hops[0].port, stream.request.traffic);
        let node = Some(network.node_of(network.ports[port].peer?))
            .filter(|node| node.policing && !stream.listeners.is_empty())?;
        let nominal = f64::from(traffic.max_frames_per_interval) * 1e9 / traffic.interval.0 as f64;
        // The talker's clock need not be synchronised, and may be a little fast.
        let frames_per_second = (nominal * 1.000_5).ceil() as u64;
        let allowance = match at_talker {
            Some(reservation) => {
                schedule::meter_allowance(stream, schedule::arrivals(network, port, reservation))
            }
            None => self.admission.bounds.first_burst(network, (stream, route)),
        };
        let gate = at_talker.filter(|_| node.bridge).and_then(|reservation| {
            let cycle = window_period(stream, self.admission.loads[port].mode);
            let (first, last) = schedule::arrivals(network, port, reservation);
            let gate = StreamGate {
                cycle,
                start: Nanos(first.rem_euclid(cycle.0 as i64) as u64),
                length: Nanos((last - first) as u64),
            };
            (gate.length < cycle).then_some(gate)
        });
        // The meter counts a frame as a whole number of nanoseconds, and its store in 64s of them.
        let burst = Nanos((allowance.0 as f64 * nominal / frames_per_second as f64) as u64 + 128);
        Some(Policing { node: node.name.clone(), frames_per_second, burst, gate })
    }

    fn port(&self, id: PortId) -> PortConfig {
        let (port, load) = (&self.network.ports[id], &self.admission.loads[id]);
        let unplanned = port.by_hand.clone().unwrap_or_else(|| port.bare_config());
        if load.queues.is_empty() {
            return unplanned;
        }
        let gates = Timeline::new(&load.reservations, PortTiming::of(self.network, id, load))
            .map(|timeline| timeline.gate_list(load));
        let hardware_timing = gates.is_some() && load.mode.hardware_timing;
        let shaped: BitRate = load.queues.iter().map(|&key| self.admission.bounds.queue(id, key).rate).sum();
        // A hundredth is left for gPTP and for the difference between the NIC's clock and the system's.
        let pace = BitRate((port.speed.0 / 100 * 99).saturating_sub(shaped.0).max(port.speed.0 / 100));
        let queue = |&key: &QueueKey| {
            if key == QueueKey::BestEffort {
                let pace = (gates.is_some() && !hardware_timing).then_some(pace);
                return Queue {
                    pace,
                    preemptible: port.preemption,
                    ..Queue::plain(key.role(), BEST_EFFORT_FRAMES)
                };
            }
            let bound = self.admission.bounds.queue(id, key);
            let backlog = self.window_frames.get(&(id, key)).copied().unwrap_or(bound.backlog_frames);
            let launch_delta = (key == QueueKey::LaunchTime).then_some(load.mode.launch_delta);
            Queue {
                credit: bound.credit,
                launch_delta,
                ..Queue::plain(key.role(), backlog.max(LEAST_QUEUE_FRAMES))
            }
        };
        PortConfig { queues: load.queues.iter().map(queue).collect(), gates, hardware_timing, ..unplanned }
    }
}
