//! CSV as spreadsheets save it: any usual delimiter, and perhaps a title above the header.

use super::document::{Entry, Item, Value, is_same_key};
use super::problem::{Place, Problems, suggestion};
use super::size;

const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];
/// So many lines may stand above the header.
const MOST_TITLE_LINES: usize = 10;
/// Columns that are for people.
const REMARKS: [&str; 7] = ["note", "notes", "comment", "comments", "remark", "remarks", "description"];
/// A column with one of these in its name asks for something, and so must not be passed over.
const DEMANDS: [&str; 6] = ["latency", "deadline", "jitter", "period", "prio", "size"];

pub(super) struct CsvTable<'a> {
    /// From the header on.
    text: &'a str,
    start: Place,
    delimiter: char,
}

/// Without the spaces and quotes that typing by hand leaves round it.
fn bare(cell: &str) -> &str {
    let cell = cell.trim();
    cell.strip_prefix('"').and_then(|cell| cell.strip_suffix('"')).unwrap_or(cell).trim()
}

impl<'a> CsvTable<'a> {
    /// The table of a file whose header has at least two of `columns`.
    pub(super) fn find(text: &'a str, file: usize, columns: &[&str]) -> Option<Self> {
        let is_column = |cell: &&str| columns.iter().any(|column| is_same_key(bare(cell), column));
        let mut offset = 0;
        // Those marks make a line TOML, JSON or XML, whatever words it has.
        for line in text.split_inclusive('\n').take(MOST_TITLE_LINES + 1) {
            let is_header = |&delimiter: &char| line.split(delimiter).filter(is_column).nth(1).is_some();
            if let Some(delimiter) = (!line.contains(['=', '#', '[', '{', '<']))
                .then(|| DELIMITERS.into_iter().find(is_header))
                .flatten()
            {
                return Some(Self { text: &text[offset..], start: Place { file, offset }, delimiter });
            }
            offset += line.len();
        }
        None
    }

    /// Gives `read` the offset and the cells of each row, under their names in `columns`. Empty cells and rows are left out.
    pub(super) fn each_row(
        &self,
        columns: &[&str],
        needed: &[&str],
        problems: &Problems,
        mut read: impl FnMut(usize, Vec<Entry>),
    ) {
        if let Err((offset, error)) = size::check_values(self.text, &[self.delimiter as u8]) {
            return problems
                .add_value_error(Place { offset: self.start.offset + offset, ..self.start }, error);
        }
        let mut reader = csv::ReaderBuilder::new();
        reader.delimiter(self.delimiter as u8).has_headers(false).flexible(true);
        let mut reader = reader.from_reader(self.text.as_bytes());
        let (mut header, mut record) = (csv::StringRecord::new(), csv::StringRecord::new());
        // Reading text that is in memory and valid cannot fail.
        let _ = reader.read_record(&mut header);
        let Some(keys) = self.keys(&header, columns, needed, problems) else { return };
        let last = header
            .iter()
            .enumerate()
            .filter(|(_, name)| !bare(name).is_empty())
            .last()
            .map_or(0, |it| it.0 + 1);
        while !problems.is_full() && reader.read_record(&mut record).unwrap_or(false) {
            let from = record.position().map_or(0, |position| position.byte() as usize);
            let rest = self.text.get(from..).unwrap_or_default();
            let offset = self.start.offset + from + rest.len() - rest.trim_start_matches('\n').len();
            // Files that have been joined repeat their header.
            if record.iter().eq(&header) || self.is_comment(&record, offset, problems) {
                continue;
            }
            if record.iter().skip(last).any(|cell| !bare(cell).is_empty()) {
                let cause = format!("the row has {} cells, and the header {last}", record.len());
                problems.add(
                    Place { offset, ..self.start },
                    cause,
                    "put quotes round a cell that holds the delimiter",
                );
                continue;
            }
            let mut at = offset;
            let cells = keys.iter().zip(&record).filter_map(|(key, cell)| {
                let (offset, is_quoted) =
                    (at, self.text.as_bytes().get(at - self.start.offset) == Some(&b'"'));
                at += cell.len() + 1 + if is_quoted { 2 } else { 0 };
                let (key, cell) = key.filter(|_| !bare(cell).is_empty()).zip(Some(bare(cell)))?;
                self.check_point(cell, Place { offset, ..self.start }, problems);
                Some(Entry {
                    offset,
                    key: key.into(),
                    item: Item { offset, value: Value::Text(cell.into()) },
                })
            });
            Some(cells.collect::<Vec<_>>())
                .filter(|cells| !cells.is_empty())
                .into_iter()
                .for_each(|cells| read(offset, cells));
        }
    }

    /// A row of cells may start with `#` by chance, as the errors of a spreadsheet do.
    fn is_comment(&self, record: &csv::StringRecord, offset: usize, problems: &Problems) -> bool {
        let Some(first) = record.get(0).filter(|first| first.starts_with('#')) else { return false };
        let place = Place { offset, ..self.start };
        if first == "#N/A" || first.ends_with(['!', '?']) && !first.contains(char::is_lowercase) {
            problems.add(place, format!("{first} is a spreadsheet's error"), "correct the cell's formula");
        } else if record.iter().skip(1).filter(|cell| !bare(cell).is_empty()).count() > 2 {
            problems.warn(place, "this row starts with #, and is passed over", "remove the row, or its #");
        }
        true
    }

    /// Where cells are parted by semicolons, a comma is the decimal mark and a point may group thousands.
    fn check_point(&self, cell: &str, place: Place, problems: &Problems) {
        let unit = cell.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
        let number = &cell[..cell.len() - unit.len()];
        if self.delimiter == ';'
            && unit.trim().starts_with(char::is_alphabetic)
            && crate::model::units::may_group_thousands(number, '.')
        {
            problems.add(
                place,
                format!("the point in {cell:?} may mark decimals or thousands"),
                "write it without the point",
            );
        }
    }

    /// Each column's name. One without any, such as the index that pandas writes, is passed over.
    fn keys<'c>(
        &self,
        header: &csv::StringRecord,
        columns: &[&'c str],
        needed: &[&str],
        problems: &Problems,
    ) -> Option<Vec<Option<&'c str>>> {
        let all = || format!("the columns are {}", columns.join(", "));
        let (mut keys, mut is_sound) = (Vec::new(), true);
        let mut complain =
            |cause: String, help: String| is_sound = problems.fail::<()>(self.start, cause, help).is_some();
        for name in header.iter().map(bare).take_while(|_| !problems.is_full()) {
            let key = columns.iter().copied().find(|column| is_same_key(name, column));
            match key {
                None if name.is_empty() || REMARKS.iter().any(|remark| is_same_key(name, remark)) => {}
                None => {
                    match (name.to_lowercase(), suggestion(&name.to_lowercase(), columns.iter().copied())) {
                        (lower, None) if !DEMANDS.iter().any(|word| lower.contains(word)) => problems.warn(
                            self.start,
                            format!("the unknown column {name:?} is passed over"),
                            all(),
                        ),
                        (_, nearest) => {
                            complain(format!("unknown column {name:?}"), nearest.unwrap_or_else(all))
                        }
                    }
                }
                Some(_) if keys.contains(&key) => {
                    complain(format!("there are two columns {name:?}"), "remove one of the two".into())
                }
                Some(_) => {}
            }
            keys.push(key);
        }
        for missing in needed.iter().filter(|needed| !keys.contains(&Some(needed))) {
            complain(format!("there is no column {missing}"), all());
        }
        is_sound.then_some(keys)
    }
}
