//! Writes the outcome of admission as a [`Plan`].

use std::collections::HashMap;

use super::admit::{Admission, Admitted};
use super::gates::{Reservation, Timeline};
use super::load::{PortTiming, QueueKey};
use super::{Plan, PlannedHop, PlannedListener, PlannedNode, PlannedStream, StreamStatus, Window, schedule};
use crate::config::{PortConfig, Queue, StreamSpec};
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
    /// The frames of one interval of every stream in a windowed queue.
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
                *frames = frames.saturating_add(stream.request.traffic.max_frames_per_interval.into());
            }
            planned.hops.push(PlannedHop {
                node: network.node_of(hop.port).name.clone(),
                ingress: hop.parent.and_then(far_port),
                port: network.ports[hop.port].name.clone(),
                queue: loads[hop.port].queue_number(queue),
                window: reservation(index).map(|reservation| Window {
                    start: Nanos(reservation.open.rem_euclid(reservation.period.0 as i64) as u64),
                    length: Nanos((reservation.end - reservation.open) as u64),
                }),
            });
        }
    }

    fn port(&self, id: PortId) -> PortConfig {
        let (port, load) = (&self.network.ports[id], &self.admission.loads[id]);
        let shaped: BitRate = load.queues.iter().map(|&key| self.admission.bounds.queue(id, key).rate).sum();
        // A hundredth is left for gPTP and for the difference between the NIC's clock and the system's.
        let pace = BitRate((port.speed.0 / 100 * 99).saturating_sub(shaped.0).max(port.speed.0 / 100));
        let queue = |&key: &QueueKey| {
            let bound = self.admission.bounds.queue(id, key);
            // An untimed talker's next burst may arrive while the last still waits.
            let backlog = self
                .window_frames
                .get(&(id, key))
                .map_or(bound.backlog_frames, |frames| frames.saturating_mul(2));
            Queue {
                role: key.role(),
                limit_frames: if key == QueueKey::BestEffort {
                    BEST_EFFORT_FRAMES
                } else {
                    backlog.max(LEAST_QUEUE_FRAMES)
                },
                credit: bound.credit,
                pace: (key == QueueKey::BestEffort && !load.reservations.is_empty()).then_some(pace),
                launch_delta: self
                    .admission
                    .launch_deltas
                    .get(&id)
                    .copied()
                    .filter(|_| key == QueueKey::LaunchTime),
            }
        };
        let timeline = Timeline::new(&load.reservations, PortTiming::of(self.network, id, load));
        PortConfig {
            name: port.name.clone(),
            mac: port.mac,
            speed: port.speed,
            mtu: port.mtu,
            queues: load.queues.iter().map(queue).collect(),
            gates: timeline.map(|timeline| timeline.gate_list(load)),
        }
    }
}
