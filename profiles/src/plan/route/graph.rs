//! The network's cables, packed for searching.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use super::{Path, feeders};
use crate::model::network::{Network, NodeId, PortId};
use crate::model::stream::Station;

pub(super) const UNREACHED: u16 = u16::MAX;

/// A cable from a node to a bridge.
#[derive(Debug, Clone, Copy)]
pub(super) struct Cable {
    pub(super) bridge: NodeId,
    /// The node's port.
    pub(super) outward: PortId,
    /// The bridge's.
    pub(super) inward: PortId,
}

#[derive(Debug, Clone)]
pub(super) struct Graph {
    /// For each node.
    pub(super) cables: Vec<Vec<Cable>>,
}

/// The cheapest ways from a talker to every bridge.
pub(super) struct Ways<'a, F> {
    network: &'a Network,
    roots: &'a [PortId],
    cost: F,
    /// For each bridge, its cost and the egress port that feeds it.
    best: Vec<Option<(u64, PortId)>>,
}

impl Graph {
    pub(super) fn new(network: &Network) -> Self {
        let cable = |&outward: &PortId| {
            let inward = network.ports[outward].peer?;
            network.node_of(inward).bridge.then_some(Cable {
                bridge: network.ports[inward].node,
                outward,
                inward,
            })
        };
        Self {
            cables: network.nodes.iter().map(|node| node.ports.iter().filter_map(cable).collect()).collect(),
        }
    }

    /// How many hops each bridge is from `start`.
    pub(super) fn depths(&self, start: NodeId) -> Box<[u16]> {
        let mut depths = vec![UNREACHED; self.cables.len()];
        depths[start] = 0;
        let mut frontier = VecDeque::from([start]);
        while let Some(node) = frontier.pop_front() {
            for cable in &self.cables[node] {
                if depths[cable.bridge] == UNREACHED {
                    depths[cable.bridge] = depths[node] + 1;
                    frontier.push_back(cable.bridge);
                }
            }
        }
        depths.into()
    }

    /// End stations count as if they forwarded. That can only hide a cut, and never invents one.
    pub(super) fn is_cut(&self, network: &Network, port: PortId) -> bool {
        let mut reached = vec![false; network.nodes.len()];
        let mut frontier = vec![network.ports[port].node];
        while let Some(node) = frontier.pop() {
            if !std::mem::replace(&mut reached[node], true) {
                let others = network.nodes[node].ports.iter().filter(|&&other| other != port);
                frontier.extend(others.filter_map(|&other| network.far_node(other)));
            }
        }
        network.far_node(port).is_none_or(|far| !reached[far])
    }

    /// `cost` is that of leaving by a port, or `None` if it is barred.
    pub(super) fn ways<'a, F: Fn(PortId) -> Option<u64>>(
        &self,
        network: &'a Network,
        roots: &'a [PortId],
        cost: F,
    ) -> Ways<'a, F> {
        let mut best = vec![None; self.cables.len()];
        let first = |&port: &PortId| {
            let bridge = network.far_node(port).filter(|&node| network.nodes[node].bridge)?;
            Some(Reverse((cost(port)?, port, bridge)))
        };
        let mut frontier: BinaryHeap<_> = roots.iter().filter_map(first).collect();
        while let Some(Reverse((total, port, bridge))) = frontier.pop() {
            if best[bridge].is_none() {
                best[bridge] = Some((total, port));
                let open = self.cables[bridge].iter().filter(|cable| best[cable.bridge].is_none());
                frontier.extend(open.filter_map(|cable| {
                    Some(Reverse((total.saturating_add(cost(cable.outward)?), cable.outward, cable.bridge)))
                }));
            }
        }
        Ways { network, roots, cost, best }
    }
}

impl<F: Fn(PortId) -> Option<u64>> Ways<'_, F> {
    /// The cheapest path to an end station, and its cost.
    pub(super) fn to(&self, station: &Station) -> Option<(u64, Path)> {
        let before = |port: PortId| self.best[self.network.ports[port].node];
        let total = |last: PortId| {
            let so_far = if self.roots.contains(&last) { 0 } else { before(last)?.0 };
            Some((so_far.saturating_add((self.cost)(last)?), last))
        };
        let (cost, last) = feeders(self.network, station).filter_map(total).min()?;
        let mut path: Path = std::iter::successors(Some(last), |&port| Some(before(port)?.1)).collect();
        path.reverse();
        Some((cost, path))
    }
}
