//! Turns a stream's hops into what each Linux node does with its copies, and derives the recovery's settings.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::PlannedStream;
use super::address::flow_number;
use super::route::{Copies, Route, entering};
use crate::Nanos;
use crate::config::{Frer, Member, Output, Policing, Recovery, RecoveryAlgorithm, Tunnel};
use crate::model::network::{Network, NodeId, PortId};
use crate::model::stream::Stream;

/// A host may stall for so long with a copy in a receive queue, and the copy is still recognised.
const STALL: Nanos = Nanos::micros(10_000);
/// The function in a DetNet SID.
const FUNCTION: u64 = 1;

pub(super) struct Functions<'a> {
    network: &'a Network,
    stream: &'a Stream,
    route: &'a Route,
    copies: &'a Copies,
    planned: &'a PlannedStream,
    /// For each hop. Those of one class together carry each frame once, as a recovery has let only one pass.
    classes: Vec<usize>,
    /// For each hop. It differs from that of another on its port only if the far node must tell them apart.
    marks: Vec<u8>,
    /// By their first hop and by their last.
    tunnels: HashMap<usize, Tunnel>,
}

/// Numbers the distinct items as they come.
fn number<T: std::hash::Hash + Eq>(known: &mut HashMap<T, usize>, item: T) -> usize {
    let new = known.len();
    *known.entry(item).or_insert(new)
}

impl<'a> Functions<'a> {
    pub(super) fn new(
        network: &'a Network,
        stream: &'a Stream,
        (route, copies): (&'a Route, &'a Copies),
        planned: &'a PlannedStream,
    ) -> Self {
        let port = |hop: usize| route.hops[hop].port;
        let (ways, handling) =
            (copies.courses(port), copies.courses(|hop| (port(hop), planned.hops[hop].queue)));
        let (mut classes, mut known) = (vec![0; route.hops.len()], HashMap::new());
        for &hop in &copies.order {
            // Hardware may pass every copy on.
            let source = route.hops[hop].parent.filter(|_| network.node_of(port(hop)).hardware);
            classes[hop] = number(&mut known, (port(hop), ways[hop], source.map(|parent| classes[parent])));
        }
        let mut on_port: HashMap<PortId, HashMap<usize, usize>> = HashMap::new();
        let mut mark = |hop| number(on_port.entry(port(hop)).or_default(), handling[hop]) as u8;
        let marks: Vec<u8> = (0..route.hops.len()).map(&mut mark).collect();

        let (mut tunnels, mut at_node) = (HashMap::new(), HashMap::<NodeId, HashMap<_, _>>::new());
        for hops in route.tunnels(network) {
            let (first, last) = (hops[0], hops[hops.len() - 1]);
            let Some(far) = network.far_node(port(last)) else { continue };
            let Some((from, to)) = network.node_of(port(first)).locator.zip(network.nodes[far].locator)
            else {
                continue;
            };
            let member = number(at_node.entry(far).or_default(), (port(first), marks[first])) as u64;
            let flow_id = u64::from(flow_number(planned.spec.destination_mac)) << 4 | member;
            let segments =
                [route.segments(network, &hops), vec![to.with(FUNCTION << 48 | flow_id << 28)]].concat();
            tunnels.extend(
                [first, last].map(|hop| (hop, Tunnel { source: from.with(1), segments: segments.clone() })),
            );
        }
        Self { network, stream, route, copies, planned, classes, marks, tunnels }
    }

    /// The settings and the members, and what the user should know of them. `latency` is the least
    /// and the most to a hop's far end, and `policing` what is checked there.
    pub(super) fn frer(
        &self,
        latency: impl Fn(usize) -> (Nanos, Nanos),
        policing: impl Fn(usize) -> Option<Policing>,
    ) -> (Frer, Vec<String>) {
        let entering = entering(self.network, self.route);
        let spread = |hops: &Vec<usize>| {
            let (least, most) =
                hops.iter().map(|&hop| latency(hop)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))?;
            Some(
                most.saturating_sub(least)
                    + self.network.ports[self.route.hops[hops[0]].port].processing_delay,
            )
        };
        let (mut frer, mut warnings) =
            settings(self.stream, entering.values().filter_map(spread).max().unwrap_or_default());
        frer.members.extend(self.at_talker());
        for (&node, hops) in entering.iter().filter(|(node, _)| self.takes_part(**node)) {
            let members = self.members_at(node, hops, &policing);
            let keys: BTreeSet<_> = members.iter().map(|it| (&it.ingress, it.copy, it.sid)).collect();
            if keys.len() < members.len() {
                let name = &self.network.nodes[node].name;
                warnings.push(format!(
                    "{name:?} gets copies from hardware by one cable and cannot tell them apart, so it will refuse this stream"
                ));
            }
            frer.members.extend(members);
        }
        (frer, warnings)
    }

    fn takes_part(&self, id: NodeId) -> bool {
        let node = &self.network.nodes[id];
        let ends_a_tunnel = |hop: &usize| {
            let port = self.route.hops[*hop].port;
            self.network.ports[port].node == id || self.network.far_node(port) == Some(id)
        };
        !node.hardware && node.frer && (self.stream.trees() > 1 || self.tunnels.keys().any(ends_a_tunnel))
    }

    fn roots(&self) -> impl Iterator<Item = usize> {
        (0..self.route.hops.len()).filter(|&hop| self.route.hops[hop].parent.is_none())
    }

    fn at_talker(&self) -> Option<Member> {
        self.takes_part(self.stream.talker.node).then(|| Member {
            node: self.planned.talker.clone(),
            ingress: None,
            copy: 0,
            sid: None,
            generates: true,
            individual_recovery: false,
            policing: None,
            outputs: self.roots().map(|hop| self.output(hop, None)).collect(),
        })
    }

    fn output(&self, hop: usize, recovery: Option<Recovery>) -> Output {
        let (port, planned, tunnel) =
            (self.route.hops[hop].port, &self.planned.hops[hop], self.tunnels.get(&hop));
        let far = self.network.far_node(port).map(|node| &self.network.nodes[node]);
        Output {
            port: Some(planned.port.clone()),
            queue: planned.queue,
            copy: if tunnel.is_some() || far.is_some_and(|far| !far.hardware) { self.marks[hop] } else { 0 },
            r_tag: self.stream.trees() > 1 && tunnel.is_none() && far.is_none_or(|far| far.frer),
            tunnel: tunnel.cloned(),
            recovery,
        }
    }

    /// What the far node can tell of the hop: its port, and its mark or its SID.
    fn identity(&self, hop: usize) -> (PortId, u8, Option<std::net::Ipv6Addr>) {
        let (port, sid) =
            (self.route.hops[hop].port, self.tunnels.get(&hop).and_then(|it| it.segments.last()));
        (port, if self.network.node_of(port).hardware { 0 } else { self.marks[hop] }, sid.copied())
    }

    fn class_count(&self, hops: &[usize]) -> usize {
        hops.iter().map(|&hop| self.classes[hop]).collect::<BTreeSet<_>>().len()
    }

    /// Copies that share a cable out of hardware may have been eliminated there, and so count once.
    fn recovery(&self, number: usize, feeders: &[usize]) -> Recovery {
        let ways = feeders.iter().map(|&hop| self.identity(hop)).collect::<BTreeSet<_>>().len();
        Recovery { number: number as u8 + 1, paths: ways.min(self.class_count(feeders)) as u8 }
    }

    fn members_at(
        &self,
        id: NodeId,
        entering: &[usize],
        policing: impl Fn(usize) -> Option<Policing>,
    ) -> Vec<Member> {
        let (network, node) = (self.network, &self.network.nodes[id]);
        let mut feeders_of_class: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
        for &hop in entering {
            for &next in &self.copies.followers[hop] {
                feeders_of_class.entry(self.classes[next]).or_default().push(hop);
            }
        }
        // Outputs that the same hops feed need only one recovery.
        feeders_of_class.values_mut().for_each(Vec::dedup);
        let merging: BTreeSet<&Vec<usize>> =
            feeders_of_class.values().filter(|it| self.class_count(it) > 1).collect();
        let recovery_of = |next: usize| {
            let feeders = &feeders_of_class[&self.classes[next]];
            Some(self.recovery(merging.iter().position(|known| *known == feeders)?, feeders))
        };
        let member = |&hop: &usize| {
            let mut outputs: Vec<Output> = Vec::new();
            for output in self.copies.followers[hop].iter().map(|&next| self.output(next, recovery_of(next)))
            {
                outputs.extend((!outputs.contains(&output)).then_some(output));
            }
            outputs.sort_by_key(|output| (output.recovery, output.port.clone(), output.copy));
            if !node.bridge {
                let recovery = Some(self.recovery(0, entering));
                outputs.push(Output { port: None, queue: 0, copy: 0, r_tag: false, tunnel: None, recovery });
            }
            let (port, copy, sid) = self.identity(hop);
            let alike: Vec<usize> =
                entering.iter().copied().filter(|&it| self.identity(it) == (port, copy, sid)).collect();
            let is_first = self.route.hops[hop].parent.is_none();
            let is_proxy = is_first && self.roots().count() == 1 && !self.takes_part(self.stream.talker.node);
            let is_wanted =
                self.stream.request.frer.as_ref().is_none_or(|choices| choices.individual_recovery);
            Member {
                node: node.name.clone(),
                ingress: network.ports[port].peer.map(|peer| network.ports[peer].name.clone()),
                copy,
                sid,
                generates: is_proxy || (self.stream.trees() == 1 && sid.is_none()),
                individual_recovery: is_wanted
                    && self.class_count(&alike) == 1
                    && outputs.iter().any(|output| output.recovery.is_some()),
                policing: is_first.then(|| policing(hop)).flatten(),
                outputs,
            }
        };
        let mut members = Vec::new();
        for member in entering.iter().map(member) {
            members.extend((!members.contains(&member)).then_some(member));
        }
        members
    }
}

/// `skew` is the most by which two copies of a frame may be apart.
fn settings(stream: &Stream, skew: Nanos) -> (Frer, Vec<String>) {
    let (choices, interval) =
        (stream.request.frer.as_deref().copied().unwrap_or_default(), stream.interval());
    // A talker may be a whole interval late with one burst.
    let frames_in = |time: Nanos| (time.0 / interval.0 + 2).saturating_mul(stream.frames());
    let reset_timeout = choices.reset_timeout.unwrap_or(skew + interval + STALL);
    // Then any gap that is too long for the history has also run into the timeout, and no frame is a rogue.
    let ample = (frames_in(reset_timeout + skew) + 1).min(Frer::MOST_HISTORY.into()) as u16;
    let frer = Frer {
        recovery: choices.recovery,
        skew: skew + STALL,
        history_length: choices.history_length.unwrap_or(ample),
        reset_timeout,
        reset_flag: choices.reset_flag,
        init_flag: choices.init_flag,
        init_space: choices.init_space,
        members: Vec::new(),
    };
    let mut faults = Vec::new();
    if frer.recovery == RecoveryAlgorithm::Match && (skew >= interval || stream.frames() > 1) {
        faults.push("match recovery may pass both; use vector".to_owned());
    } else if u64::from(frer.history_length) <= frames_in(skew) {
        faults
            .push(format!("the later may be a rogue; that takes a history-length above {}", frames_in(skew)));
    }
    if reset_timeout <= skew {
        faults.push(format!("after the reset-timeout of {reset_timeout} both may pass; raise it"));
    }
    let warning = |fault| format!("its copies may be {skew} apart, so {fault}");
    (frer, faults.into_iter().filter(|_| stream.trees() > 1).map(warning).collect())
}
