//! Plain IPv6 routers, and the islands that they join.

use std::collections::HashMap;

use crate::config::Tunnel;
use crate::format::draft::NodeDraft;
use crate::format::problem::{Place, Problems};
use crate::model::network::{Network, NodeId, PortId};
use crate::model::stream::Stream;

pub(super) fn check_locators_differ(nodes: &[NodeDraft], problems: &Problems) {
    let mut owners = HashMap::new();
    for (node, locator) in nodes.iter().filter_map(|node| Some((node, node.locator?))) {
        if let Some(other) = owners.insert(locator, &node.name) {
            problems.add(
                node.place,
                format!("{locator} is the locator of {other:?} too"),
                "give each its own",
            );
        }
    }
}

pub(super) fn check_neighbor(
    network: &Network,
    (port, peer): (PortId, PortId),
    place: Place,
    problems: &Problems,
) {
    let (node, other) = (network.node_of(port), network.node_of(peer));
    if other.router.is_some() && node.router.is_none() && node.locator.is_none() {
        let cause = format!("{:?} is linked to the router {:?}, but has no locator", node.name, other.name);
        problems.add(place, cause, r#"make it a bridge with, for instance, locator = "fd00:0:0:1::/64""#);
    }
}

/// For each node, the first of those that it reaches without a router.
fn islands(network: &Network) -> Vec<Option<NodeId>> {
    let mut islands = vec![None; network.nodes.len()];
    for first in 0..islands.len() {
        let mut open = vec![first];
        while let Some(node) = open.pop() {
            if islands[node].is_none() {
                islands[node] = Some(first);
                let ports = network.nodes[node].ports.iter().filter(|&&port| !network.is_routed(port));
                open.extend(ports.filter_map(|&port| network.far_node(port)));
            }
        }
    }
    islands
}

/// Lets streams cross routers if they must, or might for a further tree.
pub(super) fn allow_tunnels(network: &Network, streams: &mut [Stream]) {
    let routers = || network.nodes.iter().filter_map(|node| node.router.as_ref());
    if routers().next().is_none() {
        return;
    }
    let (islands, segments) = (islands(network), routers().map(Vec::len).sum::<usize>() + 1);
    for stream in streams.iter_mut().filter(|stream| !stream.is_scheduled()) {
        let is_apart =
            stream.listeners.iter().any(|it| islands[it.station.node] != islands[stream.talker.node]);
        let crosses = match stream.paths.is_empty() {
            true => is_apart || stream.trees() > 1,
            false => stream.paths.iter().flatten().flatten().any(|&port| network.is_routed(port)),
        };
        if crosses {
            stream.tunnel_room = Tunnel::overhead(segments.min(Tunnel::MOST_SEGMENTS));
        }
    }
}
