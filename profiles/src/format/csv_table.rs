//! CSV as spreadsheets save it: any usual delimiter, and perhaps a title above the header.

use super::document::{Cursor, Entry, Item, Table, Value};
use super::problem::{Place, Problems, suggestion};

const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];
/// So many lines may stand above the header.
const MOST_TITLE_LINES: usize = 10;

pub(super) struct CsvTable<'a> {
    /// From the header on.
    text: &'a str,
    start: Place,
    delimiter: char,
}

impl<'a> CsvTable<'a> {
    /// The table of a file whose header has at least two of `columns`.
    pub(super) fn find(text: &'a str, file: usize, columns: &[&str]) -> Option<Self> {
        let is_column = |cell: &&str| {
            columns.iter().any(|it| it.eq_ignore_ascii_case(cell.trim().trim_matches('"').trim()))
        };
        let mut offset = 0;
        for line in text.split_inclusive('\n').take(MOST_TITLE_LINES + 1) {
            // Those marks make it TOML or JSON, whatever words it has.
            let is_header = |&delimiter: &char| line.split(delimiter).filter(is_column).count() >= 2;
            if let Some(delimiter) =
                DELIMITERS.into_iter().find(is_header).filter(|_| !line.contains(['=', '#', '[', '{']))
            {
                return Some(Self { text: &text[offset..], start: Place { file, offset }, delimiter });
            }
            offset += line.len();
        }
        None
    }

    /// Gives `read` each row that is not empty, as a table with `columns` for its keys. All are needed.
    pub(super) fn each_row(&self, columns: &[&str], problems: &Problems, mut read: impl FnMut(Table<'_>)) {
        let mut reader = csv::ReaderBuilder::new();
        reader.delimiter(self.delimiter as u8).has_headers(false).flexible(true);
        let mut reader = reader.from_reader(self.text.as_bytes());
        let (mut header, mut record) = (csv::StringRecord::new(), csv::StringRecord::new());
        // Reading text that is in memory and valid cannot fail.
        if !reader.read_record(&mut header).unwrap_or(false) || !self.check_header(&header, columns, problems)
        {
            return;
        }
        while !problems.is_full() && reader.read_record(&mut record).unwrap_or(false) {
            let from = record.position().map_or(0, |position| position.byte() as usize);
            let rest = self.text.get(from..).unwrap_or_default();
            let offset = self.start.offset + from + rest.len() - rest.trim_start_matches('\n').len();
            if record.iter().skip(header.len()).any(|cell| !cell.trim().is_empty()) {
                let cause = format!("the row has {} cells, and the header {}", record.len(), header.len());
                problems.add(
                    Place { offset, ..self.start },
                    cause,
                    "put quotes round a cell that holds the delimiter",
                );
                continue;
            }
            let mut at = offset;
            let cells = header.iter().zip(&record).filter_map(|(key, cell)| {
                let offset = at;
                at += cell.len()
                    + 1
                    + if self.text.as_bytes().get(at - self.start.offset) == Some(&b'"') { 2 } else { 0 };
                let item = Item { offset, value: Value::Text(cell.into()) };
                (!key.trim().is_empty() && !cell.trim().is_empty()).then(|| Entry {
                    offset,
                    key: key.trim().into(),
                    item,
                })
            });
            let cells: Box<[Entry]> = cells.collect();
            if !cells.is_empty() {
                let row = Item { offset, value: Value::Table(cells) };
                Cursor::root(&row, self.start.file, problems).called("the row").table(columns).map(&mut read);
            }
        }
    }

    /// A column without a name, such as the index that pandas writes, is passed over.
    fn check_header(&self, header: &csv::StringRecord, columns: &[&str], problems: &Problems) -> bool {
        let names = || header.iter().map(str::trim).filter(|name| !name.is_empty());
        let all = format!("the columns are {}", columns.join(", "));
        let unknown =
            names().filter(|name| !columns.iter().any(|it| it.eq_ignore_ascii_case(name))).map(|name| {
                (
                    format!("unknown column {name:?}"),
                    suggestion(name, columns.iter().copied()).unwrap_or_else(|| all.clone()),
                )
            });
        let not_once = columns.iter().filter_map(|column| {
            let count = names().filter(|name| name.eq_ignore_ascii_case(column)).count();
            (count != 1).then(|| (format!("the header has {count} columns called {column}"), all.clone()))
        });
        unknown.chain(not_once).map(|(cause, help)| problems.add(self.start, cause, help)).count() == 0
    }
}
