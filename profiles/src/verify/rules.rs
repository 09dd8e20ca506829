//! What can be read off a plan without a replay: that it is what the profile asks, and that the ports can do it.

use std::collections::HashSet;

use super::gate::Gate;
use super::layout::{LaidStream, Layout};
use super::{Faults, time};
use crate::Nanos;
use crate::config::{PortConfig, QueueRole};
use crate::model::network::{Network, PortId};
use crate::model::stream::wire_size;

pub(super) fn check(layout: &Layout<'_>, faults: &mut Faults) {
    for (port, config) in
        layout.ports.iter().enumerate().filter_map(|(port, config)| Some((port, (*config)?)))
    {
        check_port(layout.network, port, config, faults);
    }
    for stream in layout.streams.iter().filter(|stream| stream.asked.request.decision.is_none()) {
        check_promises(stream, faults);
        check_paths(layout.network, stream, faults);
    }
}

fn check_port(network: &Network, id: PortId, config: &PortConfig, faults: &mut Faults) {
    let (port, hardware, subject) =
        (&network.ports[id], network.node_of(id).hardware, format!("port {:?}", network.label(id)));
    faults.require(config.queues.len() <= port.queues, &subject, "has fewer queues than the plan uses");
    let slopes: i64 = config
        .queues
        .iter()
        .filter_map(|queue| queue.credit)
        .map(|credit| i64::from(credit.idle_slope_kbps))
        .sum();
    faults.require(slopes as u64 * 1_000 <= port.speed.0, &subject, "has idle slopes above its speed");

    let passes = |roles: &[QueueRole]| {
        let queue = roles.iter().find_map(|role| config.queues.iter().position(|queue| queue.role == *role));
        let frame = time(port.speed.time_of(wire_size(port.mtu)));
        queue.is_some_and(|queue| Gate::of(config, queue, 0).next_fit(0, frame).is_some())
    };
    faults.require(
        !network.best_effort || passes(&[QueueRole::BestEffort]),
        &subject,
        "lets no best effort through",
    );
    faults.require(
        network.control.rate.0 == 0 || passes(&[QueueRole::Gptp, QueueRole::Priority]),
        &subject,
        "lets no gPTP through",
    );

    let Some(gates) = &config.gates else { return };
    let chip = port.capabilities();
    if (hardware && port.described.is_some()) || (!hardware && config.hardware_timing) {
        let longest = gates.entries.iter().map(|entry| entry.duration).max();
        faults.require(
            gates.entries.len() <= chip.gate_entries.into(),
            &subject,
            "has a longer gate list than it takes",
        );
        faults.require(
            chip.longest_gate_entry.is_none_or(|most| longest <= Some(most)),
            &subject,
            "has too long a gate entry",
        );
        let opens_once = |queue| Gate::of(config, queue, 0).openings_in_a_cycle() <= 1;
        faults.require(
            !chip.single_opening || (0..config.queues.len()).all(opens_once),
            &subject,
            "opens a queue twice in a cycle",
        );
    }
}

fn check_promises(LaidStream { subject, asked, planned, .. }: &LaidStream<'_>, faults: &mut Faults) {
    let offset = planned.offset.unwrap_or_default();
    let is_allowed = asked
        .request
        .time_aware
        .is_none_or(|own| (own.earliest_offset..=own.latest_offset).contains(&offset));
    faults.require(
        is_allowed && offset < asked.interval(),
        subject,
        "has an offset that its talker cannot keep",
    );
    let at_cable_end =
        planned.latency.filter(|_| asked.listeners.is_empty()).map(|latency| (latency, latency));
    for (index, (least, most)) in
        planned.listeners.iter().map(|it| (it.min_latency, it.latency)).chain(at_cable_end).enumerate()
    {
        let from = |includes_offset| if includes_offset { offset } else { Nanos(0) };
        let is_in_time = asked
            .deadline(index)
            .is_none_or(|deadline| from(deadline.includes_offset) + most <= deadline.limit);
        faults.require(is_in_time, subject, "has a bound above its max-latency");
        faults.require(planned.latency >= Some(most), subject, "has a bound below that of a listener");
        faults.require(
            asked.request.max_jitter.is_none_or(|limit| most <= least + limit),
            subject,
            "has bounds further apart than its max-jitter",
        );
    }
}

fn check_paths(
    network: &Network,
    LaidStream { subject, asked, hops, .. }: &LaidStream<'_>,
    faults: &mut Faults,
) {
    if asked.paths.is_empty() && asked.trees() == 1 {
        return;
    }
    for listener in 0..asked.listeners.len() {
        let path_to = |last: usize| {
            let mut path: Vec<PortId> = std::iter::successors(Some(last), |&hop| hops[hop].before)
                .map(|hop| hops[hop].port)
                .collect();
            path.reverse();
            path
        };
        let paths: HashSet<Vec<PortId>> =
            (0..hops.len()).filter(|&hop| hops[hop].listener == Some(listener)).map(path_to).collect();
        if let Some(fixed) = asked.paths.get(listener) {
            faults.require(
                paths == fixed.iter().cloned().collect(),
                subject,
                "leaves the path that the profile gives it",
            );
            continue;
        }
        // No one cable that fails may take two copies, unless it takes all that there could be.
        let uses = |path: &&Vec<PortId>, port: PortId| {
            path.iter().any(|&own| own == port || network.ports[own].peer == Some(port))
        };
        let is_shared = |&&port: &&PortId| paths.iter().filter(|path| uses(path, port)).count() > 1;
        let is_disjoint = paths
            .iter()
            .flatten()
            .filter(is_shared)
            .all(|&port| !is_reached_without(network, asked, listener, port));
        faults.require(paths.len() == asked.trees() && is_disjoint, subject, "has too few disjoint paths");
    }
}

fn is_reached_without(
    network: &Network,
    stream: &crate::model::stream::Stream,
    listener: usize,
    cable: PortId,
) -> bool {
    let goal = stream.listeners[listener].station;
    let mut ports: Vec<PortId> =
        stream.talker.port.map_or(network.nodes[stream.talker.node].ports.clone(), |port| vec![port]);
    let mut seen = HashSet::new();
    while let Some(port) = ports.pop() {
        let Some(far) = network.ports[port].peer.filter(|&far| port != cable && far != cable) else {
            continue;
        };
        let node = network.ports[far].node;
        if node == goal.node && goal.port.is_none_or(|own| own == far) {
            return true;
        }
        if network.nodes[node].bridge && seen.insert(node) {
            ports.extend(&network.nodes[node].ports);
        }
    }
    false
}
