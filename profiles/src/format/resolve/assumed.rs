//! The network that is assumed where the files have stations and no links: one bridge, with all of them on it.

use std::collections::HashSet;

use crate::format::draft::{LinkDraft, NodeDraft, PortDraft, Reference, StreamDraft, Target};
use crate::format::problem::Problems;

const PORT: &str = "eth0";

/// Adds the stations that `nodes` lack, and the bridge with its links.
pub(super) fn add(
    nodes: &mut Vec<NodeDraft>,
    links: &mut Vec<LinkDraft>,
    streams: &[StreamDraft],
    problems: &Problems,
) {
    let assuming = || streams.iter().filter(|stream| stream.assumes_a_bridge);
    if !links.is_empty() || nodes.iter().any(|node| node.bridge) {
        return;
    }
    let mut names: HashSet<String> = nodes.iter().map(|node| node.name.to_lowercase()).collect();
    let mut macs: HashSet<_> =
        nodes.iter().flat_map(|node| &node.ports).filter_map(|port| port.mac).collect();
    let stations =
        assuming().flat_map(|stream| stream.listeners.iter().map(|it| &it.station).chain([&stream.talker]));
    let mut stations: Vec<&Reference> = stations.collect();
    stations.sort_by_key(|station| station.place);
    for Reference { place, target } in stations {
        let (name, port, mac) = match target {
            Target::Name(name) => name.split_once(':').map_or((name.clone(), None, None), |(node, port)| {
                (node.trim().to_owned(), Some(port.trim()), None)
            }),
            Target::Address(own) => (own.mac.in_yang(), own.port_name.as_deref(), Some(own.mac)),
            Target::DdsNode(own)
                if own.hostname.as_ref().is_some_and(|host| names.contains(&host.to_lowercase())) =>
            {
                continue;
            }
            Target::DdsNode(own) => (own.name.clone(), None, own.mac),
            Target::Interface(_) => continue,
        };
        if mac.is_none_or(|mac| !macs.contains(&mac)) && names.insert(name.to_lowercase()) {
            macs.extend(mac);
            let port = PortDraft {
                place: *place,
                name: port.unwrap_or(PORT).to_owned(),
                mac,
                ..PortDraft::default()
            };
            nodes.push(NodeDraft { ports: vec![port], ..NodeDraft::new(*place, name) });
        }
    }
    // Where another CNC has decided, the bridges are its own affair.
    let is_routed = |stream: &&StreamDraft| {
        stream.request.decision.is_none() && !matches!(stream.talker.target, Target::Interface(_))
    };
    let Some(place) = assuming().find(is_routed).map(|stream| stream.place) else { return };
    let bridge = (1..)
        .map(|number| if number == 1 { "bridge".to_owned() } else { format!("bridge{number}") })
        .find(|name| !names.contains(name));
    let bridge = bridge.unwrap_or_default();
    for (node, number) in nodes.iter().zip(1..) {
        let ends = [
            format!("{}:{}", node.name, node.ports.first().map_or(PORT, |port| &port.name)),
            format!("{bridge}:p{number}"),
        ];
        links.push(LinkDraft {
            ends: ends.map(|end| Reference { place, target: Target::Name(end) }),
            speed: None,
            propagation_delay: None,
        });
    }
    let cause = format!(
        "no file has a topology, so all stations are assumed to be on one Linux bridge, called {bridge:?}"
    );
    problems.warn(
        place,
        cause,
        "pass a profile with the nodes and links; `tsnctl convert` writes one to start from",
    );
    nodes.push(NodeDraft { bridge: true, ..NodeDraft::new(place, bridge) });
}
