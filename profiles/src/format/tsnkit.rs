//! Reads the stream and topology files of tsnkit. Its nodes are numbers, and its times nanoseconds.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::csv_table::CsvTable;
use super::document::{Cursor, Item, Table, Value};
use super::draft::{
    DELAYS, Draft, INTERVALS, LinkDraft, NodeDraft, PortDraft, Reference, StreamDraft, Target,
};
use super::problem::{Place, Problems};
use crate::model::stream::{Deadline, Listener, Request, TimeAware};
use crate::{BitRate, Bytes, Nanos, Shaper, Traffic};

const STREAM_COLUMNS: [&str; 7] = ["stream", "src", "dst", "size", "period", "deadline", "jitter"];
const LINK_COLUMNS: [&str; 5] = ["link", "q_num", "rate", "t_proc", "t_prop"];
const SLOT: Nanos = Nanos(100);
/// What a tagged frame takes of the wire beside its payload.
const FRAMING_BYTES: u64 = 42;
/// tsnkit has no MTU.
const LARGEST_FRAME: u64 = u16::MAX as u64;

/// Returns whether the text is one of the two files.
pub(super) fn read(text: &str, file: usize, draft: &mut Draft, problems: &Problems) -> bool {
    if let Some(table) = CsvTable::find(text, file, &STREAM_COLUMNS[1..5]) {
        each_row(&table, &STREAM_COLUMNS, (file, problems), |row| {
            if !draft.has_too_many_streams() {
                draft.streams.extend(read_stream(row));
            }
        });
    } else if let Some(table) = CsvTable::find(text, file, &LINK_COLUMNS) {
        let mut directions = BTreeMap::new();
        each_row(&table, &LINK_COLUMNS, (file, problems), |row| {
            if let Some((ends, port)) = read_direction(row)
                && directions.insert(ends, port).is_some()
            {
                row.cursor
                    .fail::<()>(format!("link {ends:?} has an earlier row"), "give each direction once");
            }
        });
        add_network(directions, draft, problems);
    } else {
        return false;
    }
    true
}

fn each_row(
    table: &CsvTable<'_>,
    columns: &[&str],
    (file, problems): (usize, &Problems),
    mut read: impl FnMut(Table<'_>),
) {
    table.each_row(columns, columns, problems, |offset, cells| {
        let row = Item { offset, value: Value::Table(cells.into()) };
        Cursor::root(&row, file, problems).called("the row").table(columns).map(&mut read);
    });
}

fn number(row: Table<'_>, column: &str, range: RangeInclusive<u64>) -> Option<u64> {
    row.need(column, "a number")?.integer(range)
}

/// The numbers of `(0, 1)` or `[4, 5]`.
fn nodes(cell: Cursor<'_>, example: &str) -> Option<Vec<u64>> {
    let text = cell.text()?;
    let numbers =
        text.trim_matches(['(', ')', '[', ']']).split([',', ';', ' ']).filter(|part| !part.is_empty());
    let numbers: Option<Vec<u64>> = numbers.map(|part| part.parse().ok()).collect();
    let wrong =
        || cell.fail(format!("{}: {text:?} is no list of nodes", cell.key), format!("write {example}"));
    numbers.filter(|numbers| !numbers.is_empty()).or_else(wrong)
}

fn node_reference(place: Place, node: u64) -> Reference {
    Reference { place, target: Target::Name(node.to_string()) }
}

fn read_stream(row: Table<'_>) -> Option<StreamDraft> {
    const ANY: RangeInclusive<u64> = 0..=i64::MAX as u64;
    let [id, talker, limit, jitter] =
        ["stream", "src", "deadline", "jitter"].map(|column| number(row, column, ANY));
    let size = number(row, "size", 1..=LARGEST_FRAME);
    let interval = number(row, "period", INTERVALS.start().0..=INTERVALS.end().0);
    let cell = row.need("dst", "[1]")?;
    let deadline = limit
        .filter(|limit| *limit > 0)
        .map(|limit| Deadline { limit: Nanos(limit), includes_offset: false });
    let listener = |node| Listener { station: node_reference(cell.place(), node), deadline };
    let listeners = nodes(cell, "[4] or [4, 5]")?.into_iter().map(listener).collect();
    let max_frame_size = Bytes(size?.saturating_sub(FRAMING_BYTES).max(1));
    let traffic = Traffic { interval: Nanos(interval?), max_frames_per_interval: 1, max_frame_size };
    let request = Request {
        time_aware: Some(TimeAware {
            earliest_offset: Nanos(0),
            latest_offset: Nanos(u64::MAX),
            jitter: Nanos(0),
        }),
        min_frame_size: max_frame_size,
        wire_size: size.map(Bytes),
        max_jitter: jitter.map(Nanos),
        ..Request::new(id?.to_string(), Shaper::Scheduled, traffic)
    };
    let talker = node_reference(row.get("src")?.place(), talker?);
    Some(StreamDraft { listeners, ..StreamDraft::new(row.cursor.place(), request, talker) })
}

fn port_name(far_node: u64) -> String {
    format!("to{far_node}")
}

fn read_direction(row: Table<'_>) -> Option<((u64, u64), PortDraft)> {
    let queues = number(row, "q_num", 1..=u16::MAX.into());
    let nanos_a_bit = number(row, "rate", 1..=1_000);
    let [processing, propagation] =
        ["t_proc", "t_prop"].map(|column| number(row, column, 0..=DELAYS.end().0));
    let cell = row.need("link", r#""(0, 1)""#)?;
    let (from, to) = match nodes(cell, "(0, 1)")?[..] {
        [from, to] if from != to => (from, to),
        _ => return cell.fail("a link joins two nodes", "write (0, 1)"),
    };
    let port = PortDraft {
        place: row.cursor.place(),
        name: port_name(to),
        // A gate list has eight bits.
        queues: Some(queues?.min(8) as usize),
        mtu: Some(Bytes(LARGEST_FRAME)),
        speed: Some(BitRate(1_000_000_000 / nanos_a_bit?)),
        propagation_delay: Some(Nanos(propagation?)),
        processing_delay: Some(Nanos(processing?)),
        ..PortDraft::default()
    };
    Some(((from, to), port))
}

fn add_network(directions: BTreeMap<(u64, u64), PortDraft>, draft: &mut Draft, problems: &Problems) {
    draft.settings.slot = Some(SLOT);
    // A row that could not be read would be missed here a second time.
    let all_read = problems.is_empty();
    for (&(from, to), port) in &directions {
        if all_read && !directions.contains_key(&(to, from)) {
            problems.add(
                port.place,
                format!("link ({from}, {to}) has no way back"),
                format!("add a row for ({to}, {from})"),
            );
        } else if from < to {
            let end = |node: u64, far| Reference {
                place: port.place,
                target: Target::Name(format!("{node}:{}", port_name(far))),
            };
            draft.links.push(LinkDraft {
                ends: [end(from, to), end(to, from)],
                speed: None,
                propagation_delay: None,
            });
        }
    }
    let mut nodes: BTreeMap<u64, NodeDraft> = BTreeMap::new();
    for ((from, _), port) in directions {
        let node = nodes.entry(from).or_insert_with(|| NodeDraft::new(port.place, from.to_string()));
        // An end station has one neighbour.
        (node.bridge, node.hardware) = (!node.ports.is_empty(), Some(true));
        node.ports.push(port);
    }
    draft.nodes.extend(nodes.into_values());
}
