//! Trees from talkers to listeners.

mod alternatives;
mod copies;
mod disjoint;
mod graph;
mod shortest;
mod tunnels;

use std::collections::HashMap;

use super::load::PortLoad;
use super::refusal::{Failure, FailureCode, Proof};
use crate::Nanos;
use crate::model::network::{Network, NodeId, PortId};
use crate::model::stream::{Station, Stream};
pub(super) use alternatives::Alternatives;
pub(super) use copies::{Copies, entering};
use graph::Graph;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Hop {
    /// The egress port.
    pub(super) port: PortId,
    /// The hop that feeds this one; none at the talker.
    pub(super) parent: Option<usize>,
}

/// A hop whose far end is a listener.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Leaf {
    pub(super) hop: usize,
    /// An index into the stream's listeners.
    pub(super) listener: usize,
}

/// Hops, with parents before their children. Several trees share their hops as far as they start
/// alike. Where they meet again, each has a hop of its own on the port, for its own copy.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Route {
    pub(super) hops: Vec<Hop>,
    /// One for each listener and tree, by listener; or one for the talker's cable if there are no listeners.
    pub(super) leaves: Vec<Leaf>,
}

/// Egress ports, from the talker's on.
type Path = Vec<PortId>;

impl Route {
    /// From each listener's paths.
    fn of<'a>(paths: impl IntoIterator<Item = (usize, &'a Path)>) -> Self {
        let (mut route, mut known) = (Self::default(), HashMap::new());
        for (listener, path) in paths {
            let mut parent = None;
            for &port in path {
                let next = route.hops.len();
                let hop = *known.entry((parent, port)).or_insert(next);
                route.hops.extend((hop == next).then_some(Hop { port, parent }));
                parent = Some(hop);
            }
            route.leaves.extend(parent.map(|hop| Leaf { hop, listener }));
        }
        route
    }

    /// The route that the user has fixed, if any.
    pub(super) fn fixed(network: &Network, stream: &Stream) -> Option<Self> {
        // Another CNC has routed it, and seen to its deadlines.
        if let Some(&port) =
            ports_of(network, &stream.talker).first().filter(|_| stream.request.decision.is_some())
        {
            return Some(Self {
                hops: vec![Hop { port, parent: None }],
                leaves: vec![Leaf { hop: 0, listener: stream.listeners.len() }],
            });
        }
        let paths = stream
            .paths
            .iter()
            .enumerate()
            .flat_map(|(index, paths)| paths.iter().map(move |path| (index, path)));
        (!stream.paths.is_empty()).then(|| Self::of(paths).with_tunnels_apart(network))
    }

    /// For each listener: its slowest last hop, and the least and the most `latency` of all its trees.
    pub(super) fn listener_latencies(
        &self,
        latency: impl Fn(usize) -> (Nanos, Nanos),
    ) -> impl Iterator<Item = (usize, (Nanos, Nanos))> {
        self.leaves.chunk_by(|a, b| a.listener == b.listener).filter_map(move |leaves| {
            let slowest = leaves
                .iter()
                .map(|leaf| (leaf.hop, latency(leaf.hop).1))
                .max_by_key(|(hop, most)| (*most, *hop))?;
            Some((slowest.0, (leaves.iter().map(|leaf| latency(leaf.hop).0).min()?, slowest.1)))
        })
    }

    pub(super) fn ports(&self) -> impl Iterator<Item = PortId> + Clone {
        self.hops.iter().map(|hop| hop.port)
    }
}

#[derive(Debug, Clone)]
pub(super) struct Router {
    graph: Graph,
    /// For a bridge next to a talker, how many hops each bridge is from it.
    depths: HashMap<NodeId, Box<[u16]>>,
    /// For a port, whether there is no other way from its node to the far one.
    cuts: HashMap<PortId, bool>,
}

impl Router {
    pub(super) fn new(network: &Network) -> Self {
        Self { graph: Graph::new(network), depths: HashMap::new(), cuts: HashMap::new() }
    }

    /// The route to try first: the user's, or one with the fewest hops that keeps off busy ports.
    pub(super) fn first(
        &mut self,
        network: &Network,
        loads: &[PortLoad],
        stream: &Stream,
    ) -> Result<Route, Failure> {
        if let Some(route) = Route::fixed(network, stream) {
            return Ok(route);
        }
        let mut route = self.shortest(network, loads, stream)?;
        if stream.trees() > 1 && !stream.listeners.is_empty() {
            route = disjoint::trees(network, &self.graph, stream, |_| 1)?;
        }
        Ok(if stream.may_cross_routers() { route.with_tunnels_apart(network) } else { route })
    }

    /// Whether all that goes from the port's node to the far one must take this port.
    pub(super) fn is_cut(&mut self, network: &Network, port: PortId) -> bool {
        *self.cuts.entry(port).or_insert_with(|| self.graph.is_cut(network, port))
    }
}

fn ports_of<'a>(network: &'a Network, station: &'a Station) -> &'a [PortId] {
    station.port.as_ref().map_or(&network.nodes[station.node].ports, std::slice::from_ref)
}

/// The egress ports whose cables end at the station.
fn feeders<'a>(network: &'a Network, station: &'a Station) -> impl Iterator<Item = PortId> {
    ports_of(network, station).iter().filter_map(|&port| network.ports[port].peer)
}

fn no_path(network: &Network, stream: &Stream, listener: Station) -> Failure {
    let [from, to] = [stream.talker, listener].map(|station| &network.nodes[station.node].name);
    let help = "add the missing link, and set bridge = true on the nodes between them";
    FailureCode::NotCapable
        .because(format!("no path leads from {from:?} to {to:?}"), help)
        .proven(Proof::Anywhere)
}
