//! Several trees for one stream, such that no cable that could be avoided serves a listener twice.
//!
//! The trees grow by one listener at a time. Its paths are found again and again, each against the
//! others, and what they have shared grows dearer. So a short first path that blocks all others gives way.

use std::collections::HashMap;

use super::graph::Graph;
use super::{Path, Route, no_path, ports_of};
use crate::model::network::{Network, NodeId, PortId};
use crate::model::stream::{Station, Stream};
use crate::plan::refusal::{Failure, FailureCode, Proof};

const ROUNDS: usize = 24;
/// Any detour is better than a shared bridge, and any number of those better than a shared cable.
const SHARED_BRIDGE: u64 = 1 << 20;
const SHARED_CABLE: u64 = 1 << 36;

/// For each bridge of a tree, the egress port that feeds it; for the talker, the port that it sends by.
type Tree = HashMap<NodeId, PortId>;

struct Grower<'a, F> {
    network: &'a Network,
    graph: &'a Graph,
    stream: &'a Stream,
    length: F,
    trees: Vec<Tree>,
}

/// `length` is what a port counts for, from 1 to 100.
pub(super) fn trees(
    network: &Network,
    graph: &Graph,
    stream: &Stream,
    length: impl Fn(PortId) -> u64,
) -> Result<Route, Failure> {
    let mut failure = None;
    // The listener that comes first shapes the trees for the rest, so a few get that turn.
    for first in 0..stream.listeners.len().min(4) {
        let mut grower =
            Grower { network, graph, stream, length: &length, trees: vec![Tree::new(); stream.trees()] };
        let order = (first..stream.listeners.len()).chain(0..first);
        let grown = order.map(|listener| Ok((listener, grower.add(stream.listeners[listener].station)?)));
        match grown.collect::<Result<Vec<_>, Failure>>() {
            Ok(mut paths) => {
                paths.rotate_right(first);
                return Ok(Route::of(
                    paths.iter().flat_map(|(listener, own)| own.iter().map(|path| (*listener, path))),
                ));
            }
            Err(new) => failure = failure.or(Some(new)),
        }
    }
    Err(failure.unwrap_or_else(|| no_path(network, stream, stream.talker)))
}

impl<F: Fn(PortId) -> u64> Grower<'_, F> {
    /// A cable's name is the lower of its two ports.
    fn cable(&self, port: PortId) -> PortId {
        self.network.ports[port].peer.map_or(port, |peer| peer.min(port))
    }

    fn add(&mut self, listener: Station) -> Result<Vec<Path>, Failure> {
        let mut paths = vec![Path::new(); self.trees.len()];
        let mut times_shared: HashMap<PortId, u64> = HashMap::new();
        let mut best: Option<((usize, usize, usize), Vec<Path>)> = None;
        for _ in 0..ROUNDS {
            for tree in 0..paths.len() {
                paths[tree].clear();
                let path = self.path(tree, &paths, &times_shared, listener);
                paths[tree] = path.ok_or_else(|| no_path(self.network, self.stream, listener))?;
            }
            let (cables, bridges) = (
                self.shared(&paths, |port| self.cable(port)),
                self.shared(&paths, |port| self.network.ports[port].node),
            );
            let score = (cables.len(), bridges.len(), paths.iter().map(Vec::len).sum());
            if best.as_ref().is_none_or(|(least, _)| score < *least) {
                best = Some((score, paths.clone()));
            }
            // The talker is on every path.
            if cables.is_empty() && bridges.len() < paths.len() {
                break;
            }
            cables.into_iter().for_each(|cable| *times_shared.entry(cable).or_default() += 1);
        }
        let paths = best.map_or(paths, |(_, paths)| paths);
        self.check(&paths, listener)?;
        for (tree, path) in self.trees.iter_mut().zip(&paths) {
            tree.insert(self.stream.talker.node, path[0]);
            tree.extend(path.iter().filter_map(|&port| Some((self.network.far_node(port)?, port))));
        }
        Ok(paths)
    }

    /// What more than one of the paths use, once for each further use.
    fn shared(&self, paths: &[Path], part: impl Fn(PortId) -> usize) -> Vec<usize> {
        let mut parts: Vec<usize> = paths.iter().flatten().map(|&port| part(port)).collect();
        parts.sort_unstable();
        parts.windows(2).filter(|pair| pair[0] == pair[1]).map(|pair| pair[0]).collect()
    }

    fn path(
        &self,
        tree: usize,
        others: &[Path],
        times_shared: &HashMap<PortId, u64>,
        listener: Station,
    ) -> Option<Path> {
        let (network, tree) = (self.network, &self.trees[tree]);
        let (mut cables, mut bridges) = (HashMap::new(), HashMap::new());
        for &port in others.iter().flatten() {
            *cables.entry(self.cable(port)).or_insert(0) += SHARED_CABLE;
            *bridges.entry(network.ports[port].node).or_insert(0) += SHARED_BRIDGE;
        }
        let cost = |port: PortId| {
            let (cable, far) = (self.cable(port), network.far_node(port)?);
            let history = times_shared.get(&cable).map_or(0, |times| times * SHARED_CABLE / 4);
            let penalty = cables.get(&cable).unwrap_or(&0) + bridges.get(&far).unwrap_or(&0) + history;
            tree.get(&far).is_none_or(|&feeder| feeder == port).then(|| (self.length)(port) + penalty)
        };
        let root = tree.get(&self.stream.talker.node).map(std::slice::from_ref);
        let roots = root.unwrap_or(ports_of(network, &self.stream.talker));
        self.graph.ways(network, roots, cost).to(&listener).map(|(_, path)| path)
    }

    /// A cable may be shared only if no path can do without it, as with the one cable of an end station.
    fn check(&self, paths: &[Path], listener: Station) -> Result<(), Failure> {
        let (network, stream) = (self.network, self.stream);
        let is_avoidable = |&cable: &PortId| {
            let cost = |port| (self.cable(port) != cable).then_some(1);
            self.graph.ways(network, ports_of(network, &stream.talker), cost).to(&listener).is_some()
        };
        let [from, to] = [stream.talker, listener].map(|station| &network.nodes[station.node].name);
        let help = "add a link that gives another way, or lower num-seamless-trees";
        match self.shared(paths, |port| self.cable(port)).into_iter().find(is_avoidable) {
            Some(cable) => {
                let reason = format!(
                    "of {} paths from {from:?} to {to:?}, two would share the cable at {}",
                    paths.len(),
                    network.label(cable)
                );
                Err(FailureCode::NotCapable.because(reason, help).at(cable))
            }
            None if paths.iter().all(|path| *path == paths[0]) => {
                let reason =
                    format!("only one path leads from {from:?} to {to:?}, and it needs {}", paths.len());
                Err(FailureCode::NotCapable.because(reason, help).proven(Proof::Anywhere))
            }
            None => Ok(()),
        }
    }
}
