//! Resolves a draft's names, fills in defaults, and checks what no single file can.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::by_hand::ByHand;
use super::draft::{Draft, LinkDraft, NodeDraft, Reference, Settings, StreamDraft, Target};
use super::problem::{Place, Problems, suggestion};
use crate::model::frame_match::{FrameMatch, find_overlap};
use crate::model::mac::MacAddress;
use crate::model::network::{Network, Node, NodeId, Port, PortId};
use crate::model::stream::{Listener, Shaper, Station, Stream};
use crate::model::units::{BitRate, Bytes, Nanos};
use crate::model::{Profile, limits};

const DEFAULT_SPEED: BitRate = BitRate(1_000_000_000);
/// The default VLAN of stream reservations in 802.1Q.
const DEFAULT_VLAN: u16 = 2;
const DEFAULT_SYNC_ERROR: Nanos = Nanos::micros(1);
const DEFAULT_SOFTWARE_DELAY: Nanos = Nanos::micros(40);
const DEFAULT_PROCESSING_DELAY: Nanos = Nanos::micros(50);
/// 100 m of copper.
const DEFAULT_PROPAGATION_DELAY: Nanos = Nanos(550);
const DEFAULT_QUEUES: usize = 4;
const DEFAULT_MTU: Bytes = Bytes(1500);
/// The node of streams that name an `interface`.
const THIS_HOST: &str = "this-host";

/// The result means something only if `problems` stays empty.
pub(super) fn resolve(draft: Draft, problems: &Problems) -> Profile {
    let mut resolver = Resolver {
        network: Network {
            sync_error: draft.settings.sync_error.unwrap_or(DEFAULT_SYNC_ERROR),
            ..Network::default()
        },
        settings: draft.settings,
        nodes: HashMap::new(),
        ports: HashMap::new(),
        macs: HashMap::new(),
        by_hand: Vec::new(),
        problems,
    };
    let mut streams = Vec::new();
    if let Some(node) = draft.nodes.get(limits::NODES) {
        problems.add(
            node.place,
            format!("there are more nodes than the limit of {}", limits::NODES),
            "split the network",
        );
    } else if let Some(stream) = draft.streams.get(limits::STREAMS) {
        let cause = format!("there are more streams than the limit of {}", limits::STREAMS);
        problems.add(stream.place, cause, "split the network");
    } else {
        draft.nodes.into_iter().for_each(|node| resolver.add_node(node));
        for link in draft.links {
            resolver.add_link(link);
        }
        for (id, place, by_hand) in std::mem::take(&mut resolver.by_hand) {
            let port = &mut resolver.network.ports[id];
            port.by_hand = by_hand.resolve(port, place, problems);
        }
        check_names_differ(&draft.streams, problems);
        streams.extend(
            draft.streams.into_iter().filter_map(|stream| Some((stream.place, resolver.stream(stream)?))),
        );
        check_matches_differ(&streams, problems);
        check_hyperperiod(&streams, problems);
    }
    Profile { network: resolver.network, streams: streams.into_iter().map(|(_, stream)| stream).collect() }
}

struct Resolver<'a> {
    network: Network,
    settings: Settings,
    nodes: HashMap<String, NodeId>,
    ports: HashMap<(NodeId, String), PortId>,
    macs: HashMap<MacAddress, PortId>,
    /// These wait until the links have given the ports their speeds.
    by_hand: Vec<(PortId, Place, ByHand)>,
    problems: &'a Problems,
}

impl Resolver<'_> {
    fn fail<T>(&self, place: Place, cause: String, help: impl Into<String>) -> Option<T> {
        self.problems.add(place, cause, help);
        None
    }

    fn check_name(&self, place: Place, what: &str, name: &str, forbidden: &str) {
        if name.is_empty()
            || name.len() > 255
            || name.chars().any(|c| c.is_control() || forbidden.contains(c))
        {
            let also =
                if forbidden.is_empty() { String::new() } else { format!(", and none of {forbidden:?}") };
            let help = format!("use 1 to 255 bytes of printable characters{also}");
            self.problems.add(place, format!("{name:?} cannot name a {what}"), help);
        }
    }

    fn add_node(&mut self, draft: NodeDraft) {
        self.check_name(draft.place, "node", &draft.name, ":");
        let node = self.network.nodes.len();
        if self.nodes.insert(draft.name.clone(), node).is_some() {
            self.problems.add(
                draft.place,
                format!("node {:?} is defined twice", draft.name),
                "define it in one file only",
            );
        }
        self.network.nodes.push(Node {
            name: draft.name,
            bridge: draft.bridge,
            policing: draft.policing,
            processing_delay: draft.processing_delay.unwrap_or(DEFAULT_PROCESSING_DELAY),
            software_delay: draft
                .software_delay
                .or(self.settings.software_delay)
                .unwrap_or(DEFAULT_SOFTWARE_DELAY),
            ports: Vec::new(),
        });
        for draft in draft.ports {
            let id = self.port(node, &draft.name, draft.place);
            let port = &mut self.network.ports[id];
            port.mac = draft.mac;
            port.queues = draft.queues.unwrap_or(port.queues);
            port.mtu = draft.mtu.unwrap_or(port.mtu);
            (port.model, port.described) = (draft.model, draft.described);
            (port.offload, port.preemption) = (draft.offload, draft.preemption);
            self.by_hand.extend(draft.by_hand.map(|by_hand| (id, draft.place, by_hand)));
            if let Some(mac) = draft.mac
                && let Some(other) = self.macs.insert(mac, id)
            {
                let cause = format!("{mac} is the address of {} too", self.network.label(other));
                self.problems.add(draft.place, cause, "give each port its own address");
            }
        }
    }

    /// The port, which naming is enough to create.
    fn port(&mut self, node: NodeId, name: &str, place: Place) -> PortId {
        if let Some(&port) = self.ports.get(&(node, name.to_owned())) {
            return port;
        }
        self.check_name(place, "port", name, ":");
        let port = self.network.ports.len();
        self.ports.insert((node, name.to_owned()), port);
        self.network.nodes[node].ports.push(port);
        self.network.ports.push(Port {
            node,
            name: name.to_owned(),
            mac: None,
            queues: DEFAULT_QUEUES,
            mtu: DEFAULT_MTU,
            speed: self.settings.speed.unwrap_or(DEFAULT_SPEED),
            propagation_delay: DEFAULT_PROPAGATION_DELAY,
            peer: None,
            model: Default::default(),
            described: None,
            offload: Default::default(),
            preemption: false,
            by_hand: None,
        });
        port
    }

    /// The node of `node` or `node:port`, and the port's name.
    fn node<'n>(&self, name: &'n str, place: Place) -> Option<(NodeId, Option<&'n str>)> {
        let (name, port) =
            name.split_once(':').map_or((name, None), |(node, port)| (node.trim(), Some(port.trim())));
        match self.nodes.get(name) {
            Some(&node) => Some((node, port)),
            None if self.problems.is_full() => None,
            None => {
                let help = suggestion(name, self.nodes.keys().map(String::as_str));
                let help = help
                    .unwrap_or_else(|| format!("add [node.{name}], or pass the file with the topology too"));
                self.fail(place, format!("there is no node {name:?}"), help)
            }
        }
    }

    fn link_end(&mut self, end: &Reference) -> Option<PortId> {
        let Target::Name(name) = &end.target else { return None };
        let (node, Some(port)) = self.node(name, end.place)? else {
            return self.fail(
                end.place,
                format!("{name:?} names no port"),
                format!(r#"write "{name}:eth0""#),
            );
        };
        let port = self.port(node, port, end.place);
        if self.network.ports[port].peer.is_some() {
            return self.fail(
                end.place,
                format!("{name} is in an earlier link too"),
                "a port takes one cable",
            );
        }
        Some(port)
    }

    fn add_link(&mut self, link: LinkDraft) -> Option<()> {
        let [near, far] = link.ends.each_ref().map(|end| self.link_end(end));
        let (near, far) = (near?, far?);
        if near == far {
            return self.fail(
                link.ends[1].place,
                "both ends are the same port".into(),
                "name the port at the other end",
            );
        }
        for (port, peer) in [(near, far), (far, near)] {
            let port = &mut self.network.ports[port];
            port.peer = Some(peer);
            port.speed = link.speed.unwrap_or(port.speed);
            port.propagation_delay = link.propagation_delay.unwrap_or(port.propagation_delay);
        }
        Some(())
    }

    fn this_host(&mut self, place: Place) -> NodeId {
        if !self.nodes.contains_key(THIS_HOST) {
            let name = THIS_HOST.to_owned();
            let (processing_delay, software_delay) = (None, None);
            self.add_node(NodeDraft {
                place,
                name,
                bridge: false,
                policing: true,
                processing_delay,
                software_delay,
                ports: Vec::new(),
            });
        }
        self.nodes[THIS_HOST]
    }

    fn station(&mut self, Reference { place, target }: &Reference) -> Option<Station> {
        let (node, port) = match target {
            Target::Interface(name) => {
                let node = self.this_host(*place);
                (node, Some(self.port(node, name, *place)))
            }
            Target::Mac(mac) => {
                let Some(&port) = self.macs.get(mac) else {
                    let help =
                        format!(r#"pass a topology in which a node has port.eth0 = {{ mac = "{mac}" }}"#);
                    return self.fail(*place, format!("no port has the address {mac}"), help);
                };
                (self.network.ports[port].node, Some(port))
            }
            Target::Name(name) => match self.node(name, *place)? {
                (node, None) => (node, None),
                (node, Some(port)) => {
                    let missing = || {
                        self.fail(
                            *place,
                            format!("there is no port {name:?}"),
                            "name a port that is in a link",
                        )
                    };
                    (node, Some(self.ports.get(&(node, port.to_owned())).copied().or_else(missing)?))
                }
            },
        };
        let Node { name, bridge, .. } = &self.network.nodes[node];
        if *bridge {
            let cause = format!("{name:?} is a bridge, and only end stations talk and listen");
            return self.fail(*place, cause, "name a node without bridge = true");
        }
        Some(Station { node, port })
    }

    fn stream(&mut self, draft: StreamDraft) -> Option<Stream> {
        let request = draft.request;
        self.check_name(draft.place, "stream", &request.name, "");
        if let Some(mac) = request.destination_mac.filter(|mac| !mac.can_name_a_stream()) {
            let help = "use a multicast address that bridges forward, or leave it out to have one chosen";
            self.problems.add(draft.place, format!("{mac} cannot be a stream's destination-mac"), help);
        }
        if let Some(offsets) = request.time_aware
            && (offsets.earliest_offset > offsets.latest_offset
                || offsets.earliest_offset >= request.traffic.interval)
        {
            let cause = format!("the earliest transmit offset of {:?} leaves no time to send", request.name);
            self.problems.add(
                draft.place,
                cause,
                "keep it below the interval, and at or below the latest offset",
            );
        }
        let talker = self.station(&draft.talker);
        let mut nodes: HashSet<NodeId> = talker.iter().map(|talker| talker.node).collect();
        let mut listeners = Vec::new();
        for Listener { station: reference, deadline } in draft.listeners {
            let Some(station) = self.station(&reference) else { continue };
            if !nodes.insert(station.node) {
                let cause = format!("{:?} is in this stream already", self.network.nodes[station.node].name);
                self.problems.add(
                    reference.place,
                    cause,
                    "name each node once, as the talker or as a listener",
                );
            }
            listeners.push(Listener { station, deadline });
        }
        let vlan = draft.vlan.or(self.settings.vlan).unwrap_or(DEFAULT_VLAN);
        Some(Stream { request, vlan, talker: talker?, listeners, local_deadline: draft.local_deadline })
    }
}

fn check_names_differ(streams: &[StreamDraft], problems: &Problems) {
    let mut names = HashSet::new();
    for stream in streams {
        if !names.insert(&stream.request.name) && !stream.named_by_id {
            problems.add(
                stream.place,
                format!("stream {:?} is defined twice", stream.request.name),
                "rename one of the two",
            );
        }
    }
}

fn check_matches_differ(streams: &[(Place, Stream)], problems: &Problems) {
    let mut by_talker: BTreeMap<Station, Vec<(usize, &FrameMatch)>> = BTreeMap::new();
    let mut names = HashSet::new();
    // A second stream of one name is refused later, with its failure code.
    for (index, (_, stream)) in
        streams.iter().enumerate().filter(|(_, (_, stream))| names.insert(&stream.request.name))
    {
        if let Some(fields) = &stream.request.frame_match {
            by_talker.entry(stream.talker).or_default().push((index, fields));
        }
    }
    for (talker, matches) in &by_talker {
        // Streams that leave the port open may end up on this one.
        let unpinned = talker.port.and_then(|_| by_talker.get(&Station { port: None, ..*talker }));
        if let Some((first, second)) = find_overlap(matches.iter().chain(unpinned.into_iter().flatten())) {
            let [first_name, second_name] = [first, second].map(|index| &streams[index].1.request.name);
            let cause = format!("some frames match both {first_name:?} and {second_name:?}");
            problems.add(
                streams[second].0,
                cause,
                "add a field that tells them apart, such as the destination port",
            );
            return;
        }
    }
}

fn check_hyperperiod(streams: &[(Place, Stream)], problems: &Problems) {
    let (mut hyperperiod, mut shortest) = (Nanos(1), Nanos(u64::MAX));
    for (place, stream) in streams.iter().filter(|(_, stream)| stream.request.shaper == Shaper::Scheduled) {
        hyperperiod = hyperperiod.lcm(stream.request.traffic.interval);
        shortest = shortest.min(stream.request.traffic.interval);
        if hyperperiod.0 / shortest.0 > limits::HYPERPERIOD_RATIO {
            let cause = format!(
                "with {:?} the schedule repeats after {hyperperiod}, more than the limit of {} times the shortest interval",
                stream.request.name,
                limits::HYPERPERIOD_RATIO
            );
            return problems.add(*place, cause, "choose intervals that divide each other");
        }
    }
}
