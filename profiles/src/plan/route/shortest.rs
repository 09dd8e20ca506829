//! A tree with the fewest hops to each listener, in time that grows with its size alone.

use std::collections::HashMap;

use super::graph::UNREACHED;
use super::{Hop, Leaf, Route, Router, feeders, no_path, ports_of};
use crate::model::network::{Network, NodeId, PortId};
use crate::model::stream::Stream;
use crate::plan::load::PortLoad;
use crate::plan::refusal::Failure;

impl Router {
    /// The stream leaves by one port of its talker: the one that gives the smallest tree.
    pub(super) fn shortest(
        &mut self,
        network: &Network,
        loads: &[PortLoad],
        stream: &Stream,
    ) -> Result<Route, Failure> {
        // Streams that are sent at any time share their windows, which is easiest on one tree.
        let request = &stream.request;
        let shares_windows = stream.is_scheduled() && !request.launch_time && request.time_aware.is_none();
        let busy = |port: PortId| if shares_windows { 0 } else { loads[port].millionths_reserved() };
        let trees =
            ports_of(network, &stream.talker).iter().map(|&root| self.tree(network, stream, root, busy));
        let size = |tree: &Result<Route, _>| {
            tree.as_ref().map_or((usize::MAX, 0), |route| (route.hops.len(), busy(route.hops[0].port)))
        };
        let unlinked =
            || no_path(network, stream, stream.listeners.first().map_or(stream.talker, |it| it.station));
        trees.min_by_key(size).unwrap_or_else(|| Err(unlinked()))
    }

    /// Walks back from each listener, toward the talker and until it meets the tree.
    fn tree(
        &mut self,
        network: &Network,
        stream: &Stream,
        root: PortId,
        busy: impl Fn(PortId) -> u64,
    ) -> Result<Route, Failure> {
        let mut route = Route { hops: vec![Hop { port: root, parent: None }], leaves: Vec::new() };
        if stream.listeners.is_empty() {
            route.leaves.push(Leaf { hop: 0, listener: 0 });
        }
        let first_bridge = network.far_node(root).filter(|&node| network.nodes[node].bridge);
        let depths: &[u16] = first_bridge
            .map_or(&[], |bridge| self.depths.entry(bridge).or_insert_with(|| self.graph.depths(bridge)));
        let depth = |node: NodeId| depths.get(node).copied().filter(|&depth| depth != UNREACHED);
        // For each bridge of the tree but the first, the hop that feeds it.
        let mut fed_by: HashMap<NodeId, usize> = HashMap::new();
        for (listener, own) in stream.listeners.iter().enumerate() {
            if feeders(network, &own.station).any(|port| port == root) {
                route.leaves.push(Leaf { hop: 0, listener });
                continue;
            }
            let rank = |node: NodeId, port: PortId| {
                Some((depth(node)?, !fed_by.contains_key(&node), busy(port), port, node))
            };
            let mut step =
                feeders(network, &own.station).filter_map(|port| rank(network.ports[port].node, port)).min();
            let mut branch = Vec::with_capacity(step.map_or(0, |(depth, ..)| usize::from(depth) + 1));
            while let Some((depth, is_new, _, port, node)) = step {
                branch.push((node, port));
                let nearer =
                    self.graph.cables[node].iter().filter(|cable| depths[cable.bridge] < depth && is_new);
                step = nearer.filter_map(|cable| rank(cable.bridge, cable.inward)).min();
            }
            let &(fork, _) = branch.last().ok_or_else(|| no_path(network, stream, own.station))?;
            let mut parent = fed_by.get(&fork).copied().unwrap_or(0);
            route.hops.reserve(branch.len());
            for &(node, port) in branch.iter().rev() {
                if listener + 1 < stream.listeners.len() {
                    fed_by.insert(node, parent);
                }
                route.hops.push(Hop { port, parent: Some(parent) });
                parent = route.hops.len() - 1;
            }
            route.leaves.push(Leaf { hop: parent, listener });
        }
        Ok(route)
    }
}
