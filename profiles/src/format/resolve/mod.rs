//! Resolves a draft's names, fills in defaults, and checks what no single file can.
//!
//! A result means something only if no problem has been added.

mod assumed;
mod conflicts;
pub(crate) mod defaults;
mod network;
mod paths;
mod routers;
mod stream;

use super::draft::{Draft, Settings, StreamDraft, Target};
use super::problem::{Place, Problems, suggestion};
use crate::model::network::{Network, NodeId};
use crate::model::stream::Stream;
use crate::model::{Profile, limits};
use network::NetworkBuilder;

pub(super) fn profile(draft: Draft, problems: &Problems) -> Profile {
    let Draft { settings, mut nodes, mut links, streams, loose_ends, .. } = draft;
    let mut builder = NetworkBuilder::new(&settings, problems);
    let mut resolved = Vec::new();
    if is_within_limit(&streams, 0, problems) {
        assumed::add(&mut nodes, &mut links, &streams, problems);
        if let Some(node) = nodes.get(limits::NODES) {
            let cause = format!("there are more nodes than the limit of {}", limits::NODES);
            problems.add(node.place, cause, "split the network");
        } else {
            builder.add(nodes, links);
            builder.add_interfaces(&streams);
            for end in &loose_ends {
                stream::station(&builder.network, end, problems);
            }
            resolved = resolve_streams(&builder.network, &settings, &[], streams, problems);
        }
    }
    let network = builder.network;
    Profile { network, streams: resolved, settings, warnings: Vec::new() }
}

/// Also returns the network, if it has had to grow.
pub(super) fn more_streams(
    profile: &Profile,
    present: impl Fn(usize) -> bool,
    Draft { settings, settings_place, nodes, links, streams, .. }: Draft,
    problems: &Problems,
) -> (Vec<Stream>, Option<Network>) {
    const HELP: &str = "give only the new streams; to change the network, apply a whole profile";
    let vlan = settings.vlan.or(profile.settings.vlan);
    if (Settings { vlan: profile.settings.vlan, ..settings }) != profile.settings {
        problems.add(settings_place, "the network was planned with other settings", HELP);
    }
    let settings = Settings { vlan, ..profile.settings.clone() };
    let places = nodes.iter().map(|node| node.place).chain(links.iter().map(|link| link.ends[0].place));
    if let Some(place) = places.min() {
        let mut stated = NetworkBuilder::new(&settings, problems);
        stated.add(nodes, links);
        if stated.network != profile.network {
            problems.add(place, "this is not the network that was planned", HELP);
        }
    }
    let grown =
        streams.iter().any(|stream| matches!(stream.talker.target, Target::Interface(_))).then(|| {
            let mut builder = NetworkBuilder::extending(profile.network.clone(), &settings, problems);
            builder.add_interfaces(&streams);
            builder.network
        });
    let present: Vec<&Stream> = (0..profile.streams.len())
        .filter(|&index| present(index))
        .map(|index| &profile.streams[index])
        .collect();
    is_within_limit(&streams, present.len(), problems);
    let network = grown.as_ref().unwrap_or(&profile.network);
    (resolve_streams(network, &settings, &present, streams, problems), grown)
}

fn is_within_limit(streams: &[StreamDraft], present: usize, problems: &Problems) -> bool {
    let first_beyond = streams.get(limits::STREAMS.saturating_sub(present));
    first_beyond
        .inspect(|stream| problems.add_value_error(stream.place, super::size::too_many_streams()))
        .is_none()
}

fn resolve_streams(
    network: &Network,
    settings: &Settings,
    present: &[&Stream],
    drafts: Vec<StreamDraft>,
    problems: &Problems,
) -> Vec<Stream> {
    conflicts::check_names_differ(&drafts, problems);
    let resolve =
        |draft: StreamDraft| Some((draft.place, stream::resolve(network, settings, draft, problems)?));
    let (places, mut streams): (Vec<Place>, Vec<Stream>) = drafts.into_iter().filter_map(resolve).unzip();
    stream::share_given_windows(&mut streams);
    routers::allow_tunnels(network, &mut streams);
    // Those that are present agree with each other, so no problem is put at their place.
    let all: Vec<(Place, &Stream)> = present
        .iter()
        .map(|&stream| (Place::default(), stream))
        .chain(places.into_iter().zip(&streams))
        .collect();
    if streams.iter().any(|stream| stream.request.frame_match.is_some()) {
        conflicts::check_matches_differ(&all, problems);
    }
    conflicts::check_hyperperiod(&all, problems);
    streams
}

fn check_name(place: Place, what: &str, name: &str, forbidden: &str, problems: &Problems) {
    if name.is_empty() || name.len() > 255 || name.chars().any(|c| c.is_control() || forbidden.contains(c)) {
        let also = if forbidden.is_empty() { String::new() } else { format!(", and none of {forbidden:?}") };
        let help = format!("use 1 to 255 bytes of printable characters{also}");
        problems.add(place, format!("{name:?} cannot name a {what}"), help);
    }
}

/// The node of `node` or `node:port`, and the port's name.
fn find_node<'n>(
    network: &Network,
    name: &'n str,
    place: Place,
    problems: &Problems,
) -> Option<(NodeId, Option<&'n str>)> {
    let (name, port) =
        name.split_once(':').map_or((name, None), |(node, port)| (node.trim(), Some(port.trim())));
    match network.node_called(name) {
        Some(node) => Some((node, port)),
        None if problems.is_full() => None,
        None => {
            let help = suggestion(name, network.nodes.iter().map(|node| &*node.name))
                .unwrap_or_else(|| format!("add [node.{name}], or pass the file with the topology too"));
            problems.fail(place, format!("there is no node {name:?}"), help)
        }
    }
}
