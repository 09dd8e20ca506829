//! Further routes, for a stream that its first one has failed.

use std::collections::{HashMap, HashSet};

use super::{Route, Router, disjoint, ports_of};
use crate::Nanos;
use crate::model::network::{Network, PortId};
use crate::model::stream::Stream;
use crate::plan::effort::Effort;
use crate::plan::load::PortLoad;

/// Each round weighs more heavily the ports that have been tried. Few networks have more good routes than this finds.
const ROUNDS: usize = 6;

pub(in crate::plan) struct Alternatives {
    tried: Vec<Route>,
    uses: HashMap<PortId, u64>,
    barred: HashSet<PortId>,
    round: usize,
}

impl Alternatives {
    pub(in crate::plan) fn to(first: Route) -> Self {
        Self { tried: vec![first], uses: HashMap::new(), barred: HashSet::new(), round: 0 }
    }

    /// Keeps all further routes off the port.
    pub(in crate::plan) fn bar(&mut self, port: PortId) {
        self.barred.insert(port);
    }

    /// The quickest route comes first, and then those that keep off busy ports and earlier routes.
    pub(in crate::plan) fn next(
        &mut self,
        (router, network, loads): (&Router, &Network, &[PortLoad]),
        stream: &Stream,
        effort: &mut Effort,
    ) -> Option<Route> {
        while self.round < ROUNDS && !stream.has_one_route() {
            let cost = |port: PortId| {
                let busy = if self.round == 0 { 0 } else { loads[port].millionths_reserved() / 10_000 };
                let percent = 100 + 2 * busy + 100 * self.uses.get(&port).unwrap_or(&0);
                (!self.barred.contains(&port))
                    .then(|| transit(network, stream, port).0.saturating_mul(percent))
            };
            effort.spend(network.ports.len());
            let route = if stream.trees() > 1 {
                disjoint::trees(network, &router.graph, stream, |port| {
                    cost(port).map_or(16, |_| 1 + self.uses.get(&port).unwrap_or(&0))
                })
                .ok()?
            } else {
                router.cheapest(network, stream, cost)?
            };
            let route = route.with_tunnels_apart(network);
            self.round += 1;
            route.ports().for_each(|port| *self.uses.entry(port).or_default() += 1);
            if !self.tried.contains(&route) {
                self.tried.push(route.clone());
                return Some(route);
            }
        }
        None
    }
}

/// From one frame's first bit at the port to its standing in the queue behind it, with nothing in its way.
fn transit(network: &Network, stream: &Stream, port: PortId) -> Nanos {
    let link = &network.ports[port];
    let is_bridge = network.far_node(port).is_some_and(|node| network.nodes[node].bridge);
    network.time_on(port, stream.frame())
        + link.propagation_delay
        + if is_bridge { link.processing_delay } else { Nanos(0) }
}

impl Router {
    fn cheapest(
        &self,
        network: &Network,
        stream: &Stream,
        cost: impl Fn(PortId) -> Option<u64>,
    ) -> Option<Route> {
        let by_root = |root| {
            let ways = self.graph.ways(network, std::slice::from_ref(root), &cost);
            let paths: Vec<_> =
                stream.listeners.iter().map(|it| ways.to(&it.station)).collect::<Option<_>>()?;
            let slowest = paths.iter().map(|(cost, _)| *cost).max();
            Some((slowest, Route::of(paths.iter().map(|(_, path)| path).enumerate())))
        };
        let trees = ports_of(network, &stream.talker).iter().filter_map(by_root);
        trees.min_by_key(|(slowest, _)| *slowest).map(|(_, route)| route)
    }

    /// Whether some listener's deadline is shorter than the delays of the links and bridges on any route to it.
    pub(in crate::plan) fn is_too_far(&self, network: &Network, stream: &Stream) -> bool {
        let cost = |port| Some(transit(network, stream, port).0);
        let ways = self.graph.ways(network, ports_of(network, &stream.talker), cost);
        let mut limits =
            stream.listeners.iter().filter_map(|it| Some((it.deadline?.limit, ways.to(&it.station)?.0)));
        limits.any(|(limit, least)| least > limit.0)
    }

    /// Whether every route of the stream crosses a port for which `is_barred` holds.
    pub(in crate::plan) fn is_cut_off(
        &self,
        network: &Network,
        stream: &Stream,
        is_barred: impl Fn(PortId) -> bool,
    ) -> bool {
        let ways = self
            .graph
            .ways(network, ports_of(network, &stream.talker), |port| (!is_barred(port)).then_some(1));
        stream.listeners.iter().any(|listener| ways.to(&listener.station).is_none())
    }
}
