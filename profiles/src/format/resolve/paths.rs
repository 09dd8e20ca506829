//! The paths that a user has fixed for a stream.

use std::collections::{HashMap, HashSet};

use super::find_node;
use crate::format::draft::{Reference, Target};
use crate::format::problem::Problems;
use crate::model::network::{Network, PortId};
use crate::model::stream::Stream;

/// For each listener, its paths in the order given. The first paths make the first tree, and so on.
pub(super) fn resolve(
    network: &Network,
    stream: &Stream,
    drafts: &[Vec<Reference>],
    problems: &Problems,
) -> Option<Vec<Vec<Vec<PortId>>>> {
    let listeners: HashMap<_, _> =
        stream.listeners.iter().zip(0..).map(|(it, index)| (it.station.node, index)).collect();
    let mut paths: Vec<Vec<Vec<PortId>>> = vec![Vec::new(); listeners.len()];
    // In one tree, a node is reached by one port. The talker counts as reached by the port that it uses.
    let mut reached_by = HashMap::new();
    for draft in drafts {
        let (first, last) = (draft.first()?.place, draft.last()?.place);
        let path = egress_ports(network, stream, draft, problems)?;
        let (start, end) = (*path.first()?, *path.last()?);
        if network.ports[start].node != stream.talker.node {
            return problems.fail(first, "the path does not start at the talker", "name the talker first");
        }
        let Some(&listener) = network.far_node(end).and_then(|node| listeners.get(&node)) else {
            return problems.fail(last, "the path does not end at a listener", "name a listener last");
        };
        let tree = paths[listener].len();
        let entries = path.iter().filter_map(|&port| Some((network.far_node(port)?, port)));
        for ((node, port), step) in [(stream.talker.node, start)].into_iter().chain(entries).zip(draft) {
            if *reached_by.entry((tree, node)).or_insert(port) != port {
                let cause = format!(
                    "this path and an earlier one use {:?} by different links",
                    network.nodes[node].name
                );
                return problems.fail(
                    step.place,
                    cause,
                    "let the paths to several listeners part, and not meet again",
                );
            }
        }
        paths[listener].push(path);
    }
    let mut counts = stream.listeners.iter().zip(paths.iter().map(Vec::len));
    if let Some((listener, count)) = counts.find(|(_, count)| *count != stream.trees()) {
        let name = &network.nodes[listener.station.node].name;
        let cause = format!(
            "the number of paths to {name:?} is {count}, and num-seamless-trees is {}",
            stream.trees()
        );
        return problems.fail(
            drafts.first()?.first()?.place,
            cause,
            "give each listener one path for each tree",
        );
    }
    Some(paths)
}

/// A step may name the port that it is left by, as `node:port`, to choose between parallel links.
fn egress_ports(
    network: &Network,
    stream: &Stream,
    path: &[Reference],
    problems: &Problems,
) -> Option<Vec<PortId>> {
    let step = |Reference { place, target }| match target {
        Target::Name(name) => find_node(network, &name, place, problems)
            .map(|(node, port)| (place, node, port.map(str::to_owned))),
        _ => None,
    };
    let steps: Vec<_> = path.iter().cloned().map(step).collect::<Option<_>>()?;
    let mut passed = HashSet::new();
    let mut ports = Vec::new();
    for (index, (place, node, named)) in steps.iter().enumerate() {
        let name = &network.nodes[*node].name;
        if !passed.insert(*node) {
            return problems.fail(*place, format!("the path passes {name:?} twice"), "remove the loop");
        }
        let Some((next_place, next, _)) = steps.get(index + 1) else { break };
        if index > 0 && !network.nodes[*node].bridge {
            return problems.fail(
                *place,
                format!("{name:?} is not a bridge"),
                "set bridge = true, or go round it",
            );
        }
        let stations = || [stream.talker].into_iter().chain(stream.listeners.iter().map(|it| it.station));
        let is_allowed = |end: PortId| {
            let node = network.ports[end].node;
            network.nodes[node].bridge
                || stations().all(|it| it.node != node || it.port.is_none_or(|own| own == end))
        };
        let leads_on = |&port: &PortId| {
            network.far_node(port) == Some(*next)
                && named.as_ref().is_none_or(|named| network.ports[port].name == *named)
                && [port].into_iter().chain(network.ports[port].peer).all(is_allowed)
        };
        let Some(port) = network.nodes[*node].ports.iter().copied().find(leads_on) else {
            let cause =
                format!("no link that the stream may use joins {name:?} to {:?}", network.nodes[*next].name);
            return problems.fail(*next_place, cause, "name every node on the way, in order");
        };
        ports.push(port);
    }
    Some(ports)
}
