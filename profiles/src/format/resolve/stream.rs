//! One stream's stations.

use std::collections::{HashMap, HashSet};

use super::defaults::THIS_HOST;
use super::{check_name, find_node, paths};
use crate::Bytes;
use crate::format::draft::{Reference, Settings, StreamDraft, Target};
use crate::format::problem::{Place, Problems};
use crate::model::network::{Network, Node, NodeId};
use crate::model::stream::{Listener, Request, Station, Stream};

pub(super) fn resolve(
    network: &Network,
    settings: &Settings,
    draft: StreamDraft,
    problems: &Problems,
) -> Option<Stream> {
    let request = draft.request;
    check_request(network, &request, draft.place, problems);
    if let Some(decision) = request.decision.as_ref().filter(|decision| decision.failure_code == 0) {
        let refuse = |cause: &str, help| {
            problems.add(draft.place, format!("the status of {:?} {cause}", request.name), help)
        };
        if decision.latencies.len() != draft.listeners.len().max(1) || request.destination_mac.is_none() {
            refuse(
                "needs a latency for each listener, and the stream a destination-mac",
                "add them, or remove the status",
            );
        } else if decision.offset >= request.traffic.interval {
            refuse("has an offset beyond its interval", "ask the CNC for another, or pass --replan");
        }
    }
    // Without 802.1CB, a station can send or take a redundant stream by one cable only.
    let station = |network: &Network, reference, problems| {
        let Station { node, port } = station(network, reference, problems)?;
        let own = &network.nodes[node];
        let linked = own.ports.iter().copied().find(|&port| network.ports[port].peer.is_some());
        Some(Station { node, port: port.or(linked.filter(|_| !own.frer && request.seamless_trees > 1)) })
    };
    let talker = station(network, &draft.talker, problems);
    let mut nodes: HashSet<NodeId> = talker.iter().map(|talker| talker.node).collect();
    let mut listeners = Vec::new();
    for Listener { station: reference, deadline } in &draft.listeners {
        let Some(station) = station(network, reference, problems) else { continue };
        if !nodes.insert(station.node) {
            let cause = format!("{:?} is in this stream already", network.nodes[station.node].name);
            problems.add(reference.place, cause, "name each node once, as the talker or as a listener");
        }
        listeners.push(Listener { station, deadline: *deadline });
    }
    let vlan = draft.vlan.unwrap_or(settings.vlan());
    let has_plain_end = nodes.iter().any(|&node| !network.nodes[node].frer);
    let local_deadline = draft.local_deadline;
    let mut stream = Stream {
        request,
        vlan,
        talker: talker?,
        listeners,
        local_deadline,
        paths: Vec::new(),
        tunnel_room: Bytes(0),
        has_plain_end,
    };
    if !draft.paths.is_empty() && stream.listeners.len() == draft.listeners.len() {
        stream.paths = paths::resolve(network, &stream, &draft.paths, problems)?;
    }
    Some(stream)
}

/// Streams that a CNC has given one talker, interval and offset are sent in any order, and so share their window.
pub(super) fn share_given_windows(streams: &mut [Stream]) {
    let key = |stream: &Stream| {
        Some((stream.talker.node, stream.interval(), stream.request.decision.as_ref()?.offset))
    };
    let mut counts: HashMap<_, usize> = HashMap::new();
    streams
        .iter()
        .filter(|stream| stream.is_scheduled())
        .filter_map(key)
        .for_each(|key| *counts.entry(key).or_default() += 1);
    for stream in
        streams.iter_mut().filter(|stream| key(stream).is_some_and(|key| counts.get(&key) > Some(&1)))
    {
        stream.request.time_aware = None;
    }
}

fn check_request(network: &Network, request: &Request, place: Place, problems: &Problems) {
    let interval = request.traffic.interval;
    check_name(place, "stream", &request.name, "", problems);
    if let Some(mac) = request.destination_mac.filter(|mac| !mac.can_name_a_stream()) {
        let help = "use a multicast address that bridges forward, or leave it out to have one chosen";
        problems.add(place, format!("{mac} cannot be a stream's destination-mac"), help);
    }
    if request
        .time_aware
        .is_some_and(|own| own.earliest_offset > own.latest_offset || own.earliest_offset >= interval)
    {
        let cause = format!("the earliest transmit offset of {:?} leaves no time to send", request.name);
        problems.add(place, cause, "keep it below the interval, and at or below the latest offset");
    }
    if let Some(slot) = network.slot.filter(|slot| !interval.0.is_multiple_of(slot.0)) {
        let cause = format!(
            "the interval of {:?} is {interval}, and tsnkit's time goes in steps of {slot}",
            request.name
        );
        problems.add(place, cause, "round it down to a whole number of steps");
    }
}

pub(super) fn station(
    network: &Network,
    Reference { place, target }: &Reference,
    problems: &Problems,
) -> Option<Station> {
    let (node, port) = match target {
        Target::Interface(name) => {
            let node = *network.node_named.get(THIS_HOST)?;
            (node, network.port_named(node, name))
        }
        Target::Address(own) => {
            let help =
                format!(r#"pass a topology in which a node has port.eth0 = {{ mac = "{}" }}"#, own.mac);
            let missing = || problems.fail(*place, format!("no port has the address {}", own.mac), help);
            let port = network.port_with_mac.get(&own.mac).copied().or_else(missing)?;
            (network.ports[port].node, (!own.any_port).then_some(port))
        }
        Target::DdsNode(own) => {
            let by_address = own
                .mac
                .and_then(|mac| network.port_with_mac.get(&mac))
                .map(|&port| (network.ports[port].node, Some(port)));
            let by_name = || {
                [&own.name]
                    .into_iter()
                    .chain(&own.hostname)
                    .find_map(|name| Some((network.node_called(name)?, None)))
            };
            let help = format!("add [node.{}], or give a port its mac_address", own.name);
            by_address
                .or_else(by_name)
                .or_else(|| problems.fail(*place, format!("the topology has no node {:?}", own.name), help))?
        }
        Target::Name(name) => match find_node(network, name, *place, problems)? {
            (node, None) => (node, None),
            (node, Some(port)) => {
                let missing = || {
                    problems.fail(
                        *place,
                        format!("there is no port {name:?}"),
                        "name a port that is in a link",
                    )
                };
                (node, Some(network.port_named(node, port).or_else(missing)?))
            }
        },
    };
    let Node { name, bridge, .. } = &network.nodes[node];
    if *bridge {
        let cause = format!("{name:?} is a bridge, and only end stations talk and listen");
        return problems.fail(*place, cause, "name a node without bridge = true");
    }
    Some(Station { node, port })
}
