//! Each port's gate cycle, drawn in characters.

use tsn_profiles::config::QueueRole;
use tsn_profiles::export::timeline::Row;
use tsn_profiles::{Nanos, Plan};

use super::colour::{CALM, HEADING, URGENT, paint};
use super::table::sections;

const COLUMNS: u64 = 50;

fn bar(row: &Row, cycle: Nanos) -> String {
    let edge = |column: u64| Nanos((cycle * column).0 / COLUMNS);
    let cell = |column: u64| match row.open_within(edge(column)..edge(column + 1)).0 {
        0 => '·',
        open if open == edge(column + 1).0 - edge(column).0 => '█',
        _ => '▒',
    };
    (0..COLUMNS).map(cell).collect()
}

pub(super) fn cycles(plan: &Plan) -> String {
    let ports = plan.nodes.iter().flat_map(|node| node.ports.iter().map(move |port| (node, port)));
    let pictures = ports.filter_map(|(node, port)| {
        let gates = port.gates.as_ref()?;
        let name = paint(HEADING, &format!("{}:{}", node.name, port.name));
        let mut text = format!("{name}, a cycle of {} from {}\n", gates.cycle, gates.base_time);
        for row in Row::all_of(port) {
            let has_windows = matches!(row.roles[0], QueueRole::Scheduled | QueueRole::LaunchTime);
            let bar = paint(if has_windows { URGENT } else { CALM }, &bar(&row, gates.cycle));
            text += &format!("  {bar}  {}\n", row.label());
        }
        Some(text)
    });
    match sections(pictures) {
        all if all.is_empty() => all,
        all => all + "  █ open  ▒ partly open  · closed\n",
    }
}
