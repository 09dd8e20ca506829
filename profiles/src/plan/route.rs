//! Shortest-path trees from talkers to listeners.

use std::collections::{BTreeMap, HashMap, VecDeque};

use super::refusal::{Failure, FailureCode};
use crate::model::network::{Network, PortId};
use crate::model::stream::{Deadline, Station, Stream};

#[derive(Debug, Clone, Copy)]
pub(super) struct Hop {
    /// The egress port.
    pub(super) port: PortId,
    /// The hop that feeds this one; none for the talker's.
    pub(super) parent: Option<usize>,
}

/// A hop whose far end is a listener.
#[derive(Debug, Clone, Copy)]
pub(super) struct Leaf {
    pub(super) hop: usize,
    pub(super) deadline: Option<Deadline>,
}

/// A tree whose root is hop 0, with parents before their children.
#[derive(Debug, Clone)]
pub(super) struct Route {
    pub(super) hops: Vec<Hop>,
    /// One for each listener, in order; or one for the talker's cable if there are no listeners.
    pub(super) leaves: Vec<Leaf>,
}

/// All that one talker port reaches. Its streams share this tree, so they can share windows too.
struct Reach {
    root: PortId,
    /// For each bridge, the egress port that feeds it and how many hops away it is.
    fed_by: Vec<Option<(PortId, usize)>>,
}

impl Reach {
    fn from(network: &Network, root: PortId) -> Self {
        let mut fed_by = vec![None; network.nodes.len()];
        let mut frontier = VecDeque::from([(root, 1)]);
        while let Some((port, depth)) = frontier.pop_front() {
            let Some(peer) = network.ports[port].peer else { continue };
            let node = network.ports[peer].node;
            if network.nodes[node].bridge && fed_by[node].is_none() {
                fed_by[node] = Some((port, depth));
                frontier.extend(network.nodes[node].ports.iter().map(|&next| (next, depth + 1)));
            }
        }
        Self { root, fed_by }
    }

    /// The egress port next to the listener on its shortest path.
    fn last_port(&self, network: &Network, listener: Station) -> Option<PortId> {
        let feeders = ports_of(network, &listener).iter().filter_map(|&port| network.ports[port].peer);
        let depth = |port: PortId| {
            if port == self.root { Some(0) } else { Some(self.fed_by[network.ports[port].node]?.1) }
        };
        feeders.filter_map(|port| Some((depth(port)?, port))).min().map(|(_, port)| port)
    }

    fn route(&self, network: &Network, stream: &Stream) -> Result<Route, Failure> {
        let mut hops = vec![Hop { port: self.root, parent: None }];
        let mut hop_of = HashMap::from([(self.root, 0)]);
        let mut leaves = Vec::new();
        for listener in &stream.listeners {
            let last = self
                .last_port(network, listener.station)
                .ok_or_else(|| no_path(network, stream, listener.station))?;
            let upstream = |&port: &PortId| Some(self.fed_by[network.ports[port].node]?.0);
            let path: Vec<PortId> = std::iter::successors(Some(last), upstream).collect();
            let mut parent = 0;
            for port in path.into_iter().rev() {
                parent = *hop_of.entry(port).or_insert_with(|| {
                    hops.push(Hop { port, parent: Some(parent) });
                    hops.len() - 1
                });
            }
            leaves.push(Leaf { hop: parent, deadline: listener.deadline });
        }
        if leaves.is_empty() {
            leaves.push(Leaf { hop: 0, deadline: stream.local_deadline });
        }
        Ok(Route { hops, leaves })
    }
}

fn ports_of<'a>(network: &'a Network, station: &'a Station) -> &'a [PortId] {
    station.port.as_ref().map_or(&network.nodes[station.node].ports, std::slice::from_ref)
}

fn no_path(network: &Network, stream: &Stream, listener: Station) -> Failure {
    let [from, to] = [stream.talker, listener].map(|station| &network.nodes[station.node].name);
    FailureCode::NotCapable.because(
        format!("no path leads from {from:?} to {to:?}"),
        "add the missing link, and set bridge = true on the nodes between them",
    )
}

/// Each stream leaves by one port of its talker: the one that gives the smallest tree.
pub(super) fn route_all(network: &Network, streams: &[Stream]) -> Vec<Result<Route, Failure>> {
    let mut by_port: BTreeMap<PortId, Vec<usize>> = BTreeMap::new();
    for (index, stream) in streams.iter().enumerate() {
        for &port in ports_of(network, &stream.talker) {
            by_port.entry(port).or_default().push(index);
        }
    }
    let mut best: Vec<Option<Result<Route, Failure>>> = vec![None; streams.len()];
    for (port, indices) in by_port {
        let reach = Reach::from(network, port);
        for index in indices {
            let route = reach.route(network, &streams[index]);
            let size =
                |route: &Result<Route, Failure>| route.as_ref().map_or(usize::MAX, |route| route.hops.len());
            if best[index].as_ref().is_none_or(|best| size(&route) < size(best)) {
                best[index] = Some(route);
            }
        }
    }
    let unlinked = |stream: &Stream| {
        no_path(network, stream, stream.listeners.first().map_or(stream.talker, |l| l.station))
    };
    best.into_iter()
        .zip(streams)
        .map(|(route, stream)| route.unwrap_or_else(|| Err(unlinked(stream))))
        .collect()
}
