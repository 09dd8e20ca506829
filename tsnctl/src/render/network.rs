//! Whole networks as text. All that has come from a node is made printable.

use serde::Serialize;

use super::table::{or_dash, sections, table};
use super::{complain, printable, signed};
use crate::network::overview::NodeHealth;
use crate::network::transaction::Fate;

/// The word that JSON has for it.
fn word(state: impl Serialize) -> String {
    serde_json::json!(state).as_str().unwrap_or_default().into()
}

fn left_alone(nodes: &[&str]) -> String {
    if nodes.is_empty() { String::new() } else { format!("left alone: {}\n", nodes.join(", ")) }
}

pub(crate) fn fates(fates: &[Fate], others: &[&str], is_dry_run: bool) -> String {
    let rows = fates
        .iter()
        .map(|fate| [fate.name.clone(), word(fate.state), fate.effects.changes.len().to_string()]);
    let changes = fates.iter().filter(|_| is_dry_run).flat_map(|fate| {
        fate.effects.changes.iter().map(|change| format!("  {}: {}\n", fate.name, printable(change)))
    });
    sections([changes.collect(), table(["NODE", "CONFIGURATION", "CHANGES"], rows)]) + &left_alone(others)
}

pub(crate) fn complain_of(Fate { name, effects, error, undo_error, .. }: &Fate) {
    effects.warnings.iter().for_each(|warning| complain(&format!("warning: {name}: {}", printable(warning))));
    for (lead, error) in [("", error), ("the undo failed: ", undo_error)] {
        let Some(error) = error else { continue };
        complain(&format!(
            "error: {name}: {lead}{}\n  help: {}",
            printable(&error.message),
            printable(&error.help)
        ));
    }
}

pub(crate) fn overview(nodes: &[NodeHealth], others: &[&str]) -> String {
    let row = |node: &NodeHealth| {
        let time = node.status.as_ref().and_then(|status| status.time.as_ref());
        let config = node.status.as_ref().and_then(|status| status.config.as_ref());
        let total = |count: fn(&tsnd::api::StreamStatus) -> u64| {
            or_dash(config.map(|config| config.streams.iter().map(count).fold(0, u64::saturating_add)))
        };
        [
            node.name.clone(),
            word(node.state),
            or_dash(time.map(|time| time.state)),
            or_dash(node.grandmaster().map(printable)),
            or_dash(time.and_then(|time| time.offset_ns).map(signed)),
            total(|_| 1),
            total(|stream| stream.frames),
            total(|stream| stream.dropped),
        ]
    };
    let header = ["NODE", "CONFIGURATION", "TIME", "GRANDMASTER", "OFFSET", "STREAMS", "FRAMES", "DROPPED"];
    let problems = nodes.iter().flat_map(|node| {
        node.problems.iter().map(|problem| format!("{}: {}\n", node.name, printable(problem)))
    });
    sections([table(header, nodes.iter().map(row)), problems.collect::<String>() + &left_alone(others)])
}
