//! Reads a list of streams from a spreadsheet. Its columns are the keys of a profile's stream.

use super::csv_table::CsvTable;
use super::document::{Cursor, Entry, Item, Value};
use super::draft::Draft;
use super::problem::Problems;
use super::toml_stream::{MATCH_KEYS, STREAM_KEYS, read_stream};

/// Any two of these make a file a stream list.
const TELLING_COLUMNS: [&str; 6] =
    ["talker", "listeners", "interface", "shaper", "interval", "max-frame-size"];
const NAME_COLUMNS: [&str; 2] = ["name", "stream"];
/// The keys that hold a table, and so have no column.
const TABLES: [&str; 4] = ["match", "dds", "status", "frer"];

/// Returns whether the text is such a list.
pub(super) fn read(text: &str, file: usize, draft: &mut Draft, problems: &Problems) -> bool {
    let Some(table) = CsvTable::find(text, file, &TELLING_COLUMNS) else { return false };
    let qualified = MATCH_KEYS.map(|key| format!("match.{key}"));
    let own = STREAM_KEYS.into_iter().filter(|key| !TABLES.contains(key));
    let unqualified = MATCH_KEYS.into_iter().filter(|key| !STREAM_KEYS.contains(key));
    let columns: Vec<&str> = NAME_COLUMNS
        .into_iter()
        .chain(own)
        .chain(unqualified)
        .chain(qualified.iter().map(String::as_str))
        .collect();
    table.each_row(&columns, &[], problems, |offset, cells| {
        if draft.has_too_many_streams() {
            return;
        }
        let (names, cells): (Vec<Entry>, Vec<Entry>) =
            cells.into_iter().partition(|cell| NAME_COLUMNS.contains(&&*cell.key));
        let (own, fields): (Vec<Entry>, Vec<Entry>) =
            cells.into_iter().partition(|cell| STREAM_KEYS.contains(&&*cell.key));
        let row = Item {
            offset,
            value: Value::Table(own.into_iter().map(split_lists).chain(frame_match(fields)).collect()),
        };
        let row = Cursor::root(&row, file, problems);
        let stream = match names.first().map(|name| &name.item.value) {
            Some(Value::Text(name)) => read_stream(row.called(name.trim()), &mut Vec::new()),
            _ => row.fail("the row has no name", "give each stream one, in a column called name"),
        };
        draft
            .streams
            .extend(stream.map(|stream| super::draft::StreamDraft { assumes_a_bridge: true, ..stream }));
    });
    true
}

fn frame_match(fields: Vec<Entry>) -> Option<Entry> {
    let offset = fields.first()?.offset;
    let fields =
        fields.into_iter().map(|field| Entry { key: field.key.trim_start_matches("match.").into(), ..field });
    Some(Entry { offset, key: "match".into(), item: Item { offset, value: Value::Table(fields.collect()) } })
}

/// Names in a cell are parted by punctuation, or if it has none by spaces.
fn split_lists(cell: Entry) -> Entry {
    const MARKS: [char; 5] = [',', ';', '|', '\n', '>'];
    let (Value::Text(text), "listeners" | "path") = (&cell.item.value, &*cell.key) else { return cell };
    let text = text.replace("->", ">");
    let text = text.trim().trim_matches(['[', ']']);
    let names: Vec<&str> =
        if text.contains(MARKS) { text.split(MARKS).collect() } else { text.split_whitespace().collect() };
    let names =
        names.into_iter().map(|name| name.trim().trim_matches(['"', '\''])).filter(|name| !name.is_empty());
    let items = names.map(|name| Item { offset: cell.offset, value: Value::Text(name.into()) });
    Entry { item: Item { offset: cell.offset, value: Value::List(items.collect()) }, ..cell }
}
