//! The stretches of a route that cross plain IPv6 routers.

use std::collections::HashMap;
use std::net::Ipv6Addr;

use super::{Hop, Leaf, Route};
use crate::config::Tunnel;
use crate::model::network::{Network, PortId};
use crate::model::stream::Stream;
use crate::plan::refusal::{Failure, FailureCode};

/// A flow id has four bits for the member.
const MOST_TREES: usize = 16;

impl Route {
    pub(in crate::plan) fn crosses_routers(&self, network: &Network) -> bool {
        self.ports().any(|port| network.leads_to_router(port))
    }

    /// A router makes no copies, so paths that part at one get their own hops from the bridge before it.
    pub(in crate::plan) fn with_tunnels_apart(self, network: &Network) -> Self {
        if !self.crosses_routers(network) {
            return self;
        }
        let (mut route, mut known) = (Self::default(), HashMap::new());
        for leaf in &self.leaves {
            let hops = std::iter::successors(Some(leaf.hop), |&hop| self.hops[hop].parent);
            let mut path: Vec<PortId> = hops.map(|hop| self.hops[hop].port).collect();
            path.reverse();
            let mut last = None;
            for stretch in path.split_inclusive(|&port| !network.leads_to_router(port)) {
                let end = *known.entry((last, stretch.to_vec())).or_insert_with(|| {
                    for &port in stretch {
                        route.hops.push(Hop { port, parent: last });
                        last = Some(route.hops.len() - 1);
                    }
                    last
                });
                last = end;
            }
            route.leaves.extend(last.map(|hop| Leaf { hop, ..*leaf }));
        }
        route
    }

    /// Each tunnel's hops, from the bridge before its routers to the one after them.
    pub(in crate::plan) fn tunnels(&self, network: &Network) -> impl Iterator<Item = Vec<usize>> {
        let from_router = |hop: &usize| network.node_of(self.hops[*hop].port).router.is_some();
        let ends = (0..self.hops.len())
            .filter(move |hop| from_router(hop) && !network.leads_to_router(self.hops[*hop].port));
        ends.map(move |end| {
            let back =
                std::iter::successors(Some(end), |hop| self.hops[*hop].parent.filter(|_| from_router(hop)));
            let mut hops: Vec<usize> = back.collect();
            hops.reverse();
            hops
        })
    }

    /// Those of the routers on these hops.
    pub(in crate::plan) fn segments(&self, network: &Network, hops: &[usize]) -> Vec<Ipv6Addr> {
        hops.iter().flat_map(|&hop| &network.node_of(self.hops[hop].port).router).flatten().copied().collect()
    }

    pub(in crate::plan) fn check_tunnels(&self, network: &Network, stream: &Stream) -> Result<(), Failure> {
        for hops in self.tunnels(network) {
            let (segments, first) = (self.segments(network, &hops).len() + 1, self.hops[hops[0]].port);
            if segments > Tunnel::MOST_SEGMENTS || stream.trees() > MOST_TREES {
                let reason = format!(
                    "its {} trees would need {segments} segments from {}, and the limits are {MOST_TREES} and {}",
                    stream.trees(),
                    network.label(first),
                    Tunnel::MOST_SEGMENTS
                );
                let help = "give segments only to the routers that plain routing would not pass";
                return Err(FailureCode::NotCapable.because(reason, help).at(first));
            }
            let size = stream.request.traffic.max_frame_size + Tunnel::overhead(segments);
            let ends = hops
                .iter()
                .flat_map(|&hop| [Some(self.hops[hop].port), network.ports[self.hops[hop].port].peer]);
            if let Some(port) = ends.flatten().find(|&port| network.ports[port].mtu < size) {
                let (label, mtu) = (network.label(port), network.ports[port].mtu);
                let reason = format!("in SRv6 its packets have {size}, and the MTU at {label} is {mtu}");
                let help = format!("send smaller frames, or set mtu = {} on the routed ports", size.0);
                return Err(FailureCode::FrameTooLarge.because(reason, help).at(port));
            }
        }
        Ok(())
    }
}
