//! A plan's names, looked up in the profile. What cannot even be replayed is found here.

use std::collections::{BTreeSet, HashMap};

use super::Faults;
use crate::config::{PortConfig, QueueRole};
use crate::model::network::{Network, PortId};
use crate::model::stream::Stream;
use crate::plan::{PlannedHop, PlannedStream};
use crate::{Nanos, Plan, Profile};

pub(super) struct Layout<'a> {
    pub(super) network: &'a Network,
    pub(super) cqf_cycle: Option<Nanos>,
    /// For each port of the network, if it has queues that were planned.
    pub(super) ports: Vec<Option<&'a PortConfig>>,
    pub(super) streams: Vec<LaidStream<'a>>,
}

pub(super) struct LaidStream<'a> {
    /// `stream "name"`, for messages.
    pub(super) subject: String,
    pub(super) asked: &'a Stream,
    pub(super) planned: &'a PlannedStream,
    pub(super) hops: Vec<LaidHop<'a>>,
}

pub(super) struct LaidHop<'a> {
    pub(super) planned: &'a PlannedHop,
    pub(super) port: PortId,
    pub(super) before: Option<usize>,
    pub(super) after: Vec<usize>,
    /// Where the far node sends one copy along all ways: this hop's place among those that reach it, and their number.
    pub(super) rivals: Option<(usize, usize)>,
    /// The index of the listener at its far end.
    pub(super) listener: Option<usize>,
}

impl<'a> Layout<'a> {
    pub(super) fn new(profile: &'a Profile, plan: &'a Plan, faults: &mut Faults) -> Self {
        let network = &profile.network;
        let mut layout = Self {
            network,
            cqf_cycle: plan.cqf_cycle,
            ports: vec![None; network.ports.len()],
            streams: Vec::new(),
        };
        for (node, config) in
            plan.nodes.iter().flat_map(|node| node.ports.iter().map(move |port| (node, port)))
        {
            let subject = format!("port {:?}", format!("{}:{}", node.name, config.name));
            let port =
                network.node_named.get(&node.name).and_then(|&node| network.port_named(node, &config.name));
            match port {
                _ if config.queues.is_empty() || config.queue_of_priority.is_some() => {}
                Some(port) => {
                    faults.require(is_sound(config, plan), &subject, "has queues or gates that cannot work");
                    layout.ports[port] = Some(config);
                }
                None => faults.require(false, &subject, "is not in the profile"),
            }
        }
        let asked: HashMap<&str, &Stream> =
            profile.streams.iter().rev().map(|stream| (&*stream.request.name, stream)).collect();
        let planned: std::collections::HashSet<&str> =
            plan.streams.iter().map(|stream| &*stream.spec.name).collect();
        for name in
            profile.streams.iter().map(|stream| &*stream.request.name).filter(|name| !planned.contains(name))
        {
            faults.require(false, &format!("stream {name:?}"), "is not in the plan");
        }
        for planned in plan.streams.iter().filter(|stream| stream.refusal.is_none()) {
            let subject = format!("stream {:?}", planned.spec.name);
            let is_alike = |asked: &&&Stream| {
                let request = &asked.request;
                (request.traffic, request.shaper, request.launch_time)
                    == (planned.spec.traffic, planned.spec.shaper, planned.spec.launch_time)
            };
            let Some(&asked) = asked.get(&*planned.spec.name).filter(is_alike) else {
                faults.require(false, &subject, "is not in the profile as the plan has it");
                continue;
            };
            match layout.hops(asked, planned) {
                Some(hops) => layout.streams.push(LaidStream { subject, asked, planned, hops }),
                None => faults.require(
                    false,
                    &subject,
                    "has hops that do not lead from its talker, through queues, to its listeners",
                ),
            }
        }
        layout
    }

    fn hops(&self, asked: &Stream, planned: &'a PlannedStream) -> Option<Vec<LaidHop<'a>>> {
        let network = self.network;
        // What another CNC has planned can be followed only to the end of the talker's cable.
        let is_ours = asked.request.decision.is_none();
        let listeners: HashMap<usize, usize> = asked
            .listeners
            .iter()
            .zip(0..)
            .filter(|_| is_ours)
            .map(|(it, index)| (it.station.node, index))
            .collect();
        let (mut hops, mut ending_at, mut copies) =
            (Vec::<LaidHop<'a>>::new(), HashMap::new(), vec![0; asked.listeners.len()]);
        for (index, own) in planned.hops.iter().enumerate() {
            let node = *network.node_named.get(&own.node)?;
            let port = network.port_named(node, &own.port)?;
            let role = self.ports[port]?.queues.get(usize::from(own.queue))?.role;
            let before = match &own.ingress {
                None if node == asked.talker.node => None,
                Some(ingress) if network.nodes[node].bridge => {
                    let feeder = network.ports[network.port_named(node, ingress)?].peer?;
                    Some(
                        own.fed_by
                            .or(ending_at.get(&feeder).copied())
                            .filter(|&hop| hops.get(hop).is_some_and(|it| it.port == feeder))?,
                    )
                }
                _ => return None,
            };
            let has_window = own.window.is_some_and(|window| window.period != Some(Nanos(0)));
            let has_pair = role != QueueRole::Cyclic
                || self.ports[port]?.queues.get(usize::from(own.queue) + 1)?.role == role;
            (has_window == asked.is_scheduled() && has_pair && planned.offset.is_some()).then_some(())?;
            let listener = network.far_node(port).and_then(|far| listeners.get(&far)).copied();
            listener.into_iter().for_each(|listener| copies[listener] += 1);
            before.into_iter().for_each(|before| hops[before].after.push(index));
            ending_at.insert(port, index);
            hops.push(LaidHop { planned: own, port, before, after: Vec::new(), rivals: None, listener });
        }
        let junctions: BTreeSet<&String> =
            planned.hops.iter().filter(|hop| hop.merges).map(|hop| &hop.node).collect();
        for name in junctions {
            let leaving: Vec<usize> =
                (0..hops.len()).filter(|&hop| hops[hop].planned.node == *name).collect();
            let is_feeder =
                |hop: &&mut LaidHop<'a>| network.far_node(hop.port) == network.node_named.get(name).copied();
            let feeders: Vec<_> = hops.iter_mut().filter(is_feeder).collect();
            let count = feeders.len();
            for (place, hop) in feeders.into_iter().enumerate() {
                (hop.after, hop.rivals) = (leaving.clone(), Some((place, count)));
            }
        }
        // A frame that came round again would never end.
        let goes_on = |hop: &LaidHop<'a>| {
            hop.after.iter().all(|&next| hops[next].planned.latency > hop.planned.latency)
        };
        (!planned.hops.iter().any(|hop| hop.merges) || hops.iter().all(goes_on)).then_some(())?;
        let names = asked.listeners.iter().map(|it| &network.nodes[it.station.node].name);
        let reaches_all = copies.iter().all(|&copies| copies > 0 || !is_ours)
            && names.eq(planned.listeners.iter().map(|it| &it.node));
        (reaches_all && !hops.is_empty() && planned.reserved.is_none_or(|rate| rate.0 > 0)).then_some(hops)
    }
}

fn is_sound(config: &PortConfig, plan: &Plan) -> bool {
    let gates_are_sound = config.gates.as_ref().is_none_or(|gates| {
        gates.entries.iter().map(|entry| entry.duration).sum::<Nanos>() == gates.cycle
            && (1..1 << 48).contains(&gates.cycle.0)
    });
    let is_sound = |queue: &crate::config::Queue| {
        queue.credit.is_none_or(|credit| credit.idle_slope_kbps > 0 && credit.hi_credit_bytes >= 0)
            && (queue.role != QueueRole::Cyclic || plan.cqf_cycle.is_some_and(|cycle| cycle.0 > 0))
    };
    gates_are_sound && config.queues.len() <= 8 && config.queues.iter().all(is_sound)
}
