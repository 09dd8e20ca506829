//! One cycle of each port's gates.

use std::collections::HashMap;
use std::ops::Range;

use super::{Text, percent, piece};
use crate::config::{GateList, PortConfig};
use crate::export::timeline::Row;
use crate::plan::PlannedHop;
use crate::{Nanos, Plan};

/// As many as a tip has room for.
const MOST_NAMES: usize = 8;

/// A stream with a window at a port: its name, its interval and its hop there.
type Guest<'a> = (&'a str, Nanos, &'a PlannedHop);

/// The streams whose windows begin in this opening.
fn names(guests: &[Guest<'_>], row: &Row, gates: &GateList, open: &Range<Nanos>) -> String {
    let begins_here = |(_, interval, hop): &&Guest<'_>| {
        hop.window.filter(|_| row.queues.contains(&hop.queue.into())).is_some_and(|window| {
            let since = i128::from(window.start.0) - i128::from((gates.base_time + open.start).0);
            since.rem_euclid(window.period.unwrap_or(*interval).0.max(1).into())
                < (open.end.0 - open.start.0).into()
        })
    };
    let found = guests.iter().filter(begins_here).take(MOST_NAMES + 1).enumerate();
    found.map(|(index, guest)| if index < MOST_NAMES { guest.0 } else { "…" }).collect::<Vec<_>>().join(", ")
}

fn timeline(node: &str, port: &PortConfig, gates: &GateList, guests: &[Guest<'_>]) -> String {
    let at = |time: Nanos| percent(time.0, gates.cycle.0);
    let row = |row: Row| {
        let opening = |open: &Range<Nanos>| {
            let (names, length) = (names(guests, &row, gates, open), open.end.saturating_sub(open.start));
            let fits = (names.chars().count() as f64) < at(length) * 1.3;
            let title = format!("{length} at {} {names}", open.start);
            piece(
                row.roles[0],
                (at(open.start), at(open.end)),
                title.trim_end(),
                if fits { &names } else { "" },
            )
        };
        let (label, bar) = (row.label(), row.open.iter().map(opening).collect::<String>());
        format!("<tr><td title=\"{label}\">{label}<td><div class=\"bar\">{bar}</div>\n")
    };
    let rows: String = Row::all_of(port).into_iter().map(row).collect();
    let ticks: String =
        (0..=4).map(|quarter| format!("<span>{}</span>", Nanos((gates.cycle * quarter).0 / 4))).collect();
    format!(
        "<h3>{}:{} <span>{} entries in {}, from {}</span></h3>\n\
         <table class=\"gates\">\n{rows}<tr><td><td><div class=\"axis\">{ticks}</div>\n</table>\n",
        Text(node),
        Text(&port.name),
        gates.entries.len(),
        gates.cycle,
        gates.base_time
    )
}

pub(super) fn timelines(plan: &Plan) -> String {
    let mut guests: HashMap<(&str, &str), Vec<Guest<'_>>> = HashMap::new();
    for stream in &plan.streams {
        for hop in stream.hops.iter().filter(|hop| hop.window.is_some()) {
            let guest = (&*stream.spec.name, stream.spec.traffic.interval, hop);
            guests.entry((&hop.node, &hop.port)).or_default().push(guest);
        }
    }
    let ports = plan.nodes.iter().flat_map(|node| node.ports.iter().map(move |port| (&*node.name, port)));
    let draw = |(node, port): (&str, &PortConfig)| {
        let guests = guests.get(&(node, &port.name)).map_or(&[][..], Vec::as_slice);
        Some(timeline(node, port, port.gates.as_ref()?, guests))
    };
    match ports.filter_map(draw).collect::<String>() {
        all if all.is_empty() => all,
        all => format!(
            "<p class=\"note\">One cycle of each port, by queue. A gate is open where it is coloured.\n{all}"
        ),
    }
}
