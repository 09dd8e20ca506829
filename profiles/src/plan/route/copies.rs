//! How the copies of a redundant stream relate: which go on alike, and where one may stand in for another.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::Route;
use crate::model::network::{Network, NodeId};

/// A route's hops as a graph, in which a hop may have several feeders.
#[derive(Debug, Clone)]
pub(in crate::plan) struct Copies {
    /// For each hop, those that feed it: none at the talker, and at a junction all that come in.
    pub(in crate::plan) feeders: Vec<Vec<usize>>,
    pub(in crate::plan) followers: Vec<Vec<usize>>,
    /// Each hop comes after its feeders.
    pub(in crate::plan) order: Vec<usize>,
}

impl Copies {
    /// Each copy keeps to its own tree.
    pub(in crate::plan) fn apart(route: &Route) -> Self {
        Self::of(route.hops.iter().map(|hop| hop.parent.into_iter().collect()).collect())
    }

    /// A junction is a Linux bridge at which copies for the same listeners meet and then part again.
    /// It sends the first that comes along all their ways, so the stream survives a fault on each side.
    pub(in crate::plan) fn with_junctions(network: &Network, route: &Route) -> Self {
        let apart = Self::apart(route);
        let onward = apart.courses(|hop| route.hops[hop].port);
        let mut listeners = vec![BTreeSet::new(); route.hops.len()];
        for leaf in &route.leaves {
            for hop in std::iter::successors(Some(leaf.hop), |&hop| route.hops[hop].parent) {
                listeners[hop].insert(leaf.listener);
            }
        }
        let mut feeders = apart.feeders.clone();
        for (node, hops) in entering(network, route) {
            let is_junction = !network.nodes[node].hardware
                && hops.iter().all(|&hop| listeners[hop] == listeners[hops[0]])
                && hops.iter().any(|&hop| onward[hop] != onward[hops[0]]);
            for &follower in hops.iter().filter(|_| is_junction).flat_map(|&hop| &apart.followers[hop]) {
                feeders[follower].clone_from(&hops);
            }
        }
        // Two junctions that the trees pass in opposite orders would each wait for the other.
        Some(Self::of(feeders)).filter(|joined| joined.order.len() == route.hops.len()).unwrap_or(apart)
    }

    fn of(feeders: Vec<Vec<usize>>) -> Self {
        let mut followers = vec![Vec::new(); feeders.len()];
        for (hop, own) in feeders.iter().enumerate() {
            own.iter().for_each(|&feeder| followers[feeder].push(hop));
        }
        let mut waiting: Vec<usize> = feeders.iter().map(Vec::len).collect();
        let mut order: Vec<usize> = (0..feeders.len()).filter(|&hop| waiting[hop] == 0).collect();
        for done in 0.. {
            let Some(&hop) = order.get(done) else { break };
            for &follower in &followers[hop] {
                waiting[follower] -= 1;
                order.extend((waiting[follower] == 0).then_some(follower));
            }
        }
        Self { feeders, followers, order }
    }

    /// A number for each hop, which is the same for two if all that follows them has the same `marks`.
    pub(in crate::plan) fn courses<T: Ord + std::hash::Hash>(&self, mark: impl Fn(usize) -> T) -> Vec<usize> {
        let (mut courses, mut known) = (vec![0; self.order.len()], HashMap::new());
        for &hop in self.order.iter().rev() {
            let onward: BTreeSet<_> =
                self.followers[hop].iter().map(|&next| (mark(next), courses[next])).collect();
            let new = known.len();
            courses[hop] = *known.entry(onward).or_insert(new);
        }
        courses
    }
}

/// For each node, the hops that end at it.
pub(in crate::plan) fn entering(network: &Network, route: &Route) -> BTreeMap<NodeId, Vec<usize>> {
    let mut entering: BTreeMap<NodeId, Vec<usize>> = BTreeMap::new();
    for (hop, node) in
        route.ports().enumerate().filter_map(|(hop, port)| Some((hop, network.far_node(port)?)))
    {
        entering.entry(node).or_default().push(hop);
    }
    entering
}
