//! One stream's stations.

use std::collections::HashSet;

use super::network::THIS_HOST;
use super::{check_name, find_node, paths};
use crate::format::draft::{Reference, Settings, StreamDraft, Target};
use crate::format::problem::{Place, Problems};
use crate::model::network::{Network, Node, NodeId};
use crate::model::stream::{Listener, Request, Station, Stream};

/// The default VLAN of stream reservations in 802.1Q.
const DEFAULT_VLAN: u16 = 2;

pub(super) fn resolve(
    network: &Network,
    settings: &Settings,
    draft: StreamDraft,
    problems: &Problems,
) -> Option<Stream> {
    let request = draft.request;
    check_request(network, &request, draft.place, problems);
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
    let vlan = draft.vlan.or(settings.vlan).unwrap_or(DEFAULT_VLAN);
    let local_deadline = draft.local_deadline;
    let mut stream = Stream { request, vlan, talker: talker?, listeners, local_deadline, paths: Vec::new() };
    if !draft.paths.is_empty() && stream.listeners.len() == draft.listeners.len() {
        stream.paths = paths::resolve(network, &stream, &draft.paths, problems)?;
    }
    Some(stream)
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

fn station(
    network: &Network,
    Reference { place, target }: &Reference,
    problems: &Problems,
) -> Option<Station> {
    let (node, port) = match target {
        Target::Interface(name) => {
            let node = *network.node_named.get(THIS_HOST)?;
            (node, network.port_named(node, name))
        }
        Target::Mac(mac) => {
            let Some(&port) = network.port_with_mac.get(mac) else {
                let help = format!(r#"pass a topology in which a node has port.eth0 = {{ mac = "{mac}" }}"#);
                return problems.fail(*place, format!("no port has the address {mac}"), help);
            };
            (network.ports[port].node, Some(port))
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
