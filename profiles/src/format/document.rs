//! A parsed file that remembers where everything stood, and typed access to it.
//!
//! An accessor that fails records a problem and returns `None`, so a reader goes on and the user
//! sees all the mistakes of a file at once.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

use super::problem::{Place, Problems, suggestion};
use crate::model::units::{ValueError, whole_number};

pub(super) struct Item {
    pub(super) offset: usize,
    pub(super) value: Value,
}

pub(super) struct Entry {
    pub(super) offset: usize,
    pub(super) key: Box<str>,
    pub(super) item: Item,
}

pub(super) enum Value {
    Text(Box<str>),
    Integer(i64),
    Flag(bool),
    List(Box<[Item]>),
    Table(Box<[Entry]>),
    /// Something that no format has a use for, described for the error message.
    Other(&'static str),
}

/// A value, and the key that it stands under.
#[derive(Clone, Copy)]
pub(super) struct Cursor<'a> {
    pub(super) key: &'a str,
    item: &'a Item,
    file: usize,
    problems: &'a Problems,
}

impl<'a> Cursor<'a> {
    pub(super) fn root(item: &'a Item, file: usize, problems: &'a Problems) -> Self {
        Self { key: "the file", item, file, problems }
    }

    /// The same value, with another name in messages.
    pub(super) fn called(self, key: &'a str) -> Self {
        Self { key, ..self }
    }

    pub(super) fn place(&self) -> Place {
        Place { file: self.file, offset: self.item.offset }
    }

    pub(super) fn value(&self) -> &'a Value {
        &self.item.value
    }

    /// Records a problem here.
    pub(super) fn fail<T>(&self, cause: impl Into<String>, help: impl Into<String>) -> Option<T> {
        self.problems.fail(self.place(), cause, help)
    }

    pub(super) fn warn(&self, cause: impl Into<String>, help: impl Into<String>) {
        self.problems.warn(self.place(), cause, help);
    }

    /// No further problem would be shown, so none is worth any work.
    pub(super) fn is_beyond_help(&self) -> bool {
        self.problems.is_full()
    }

    /// The entries, if this is a table. Nothing else is a mistake.
    pub(super) fn peek_all(self) -> impl Iterator<Item = Self> {
        let entries = if let Value::Table(entries) = self.value() { &entries[..] } else { &[] };
        entries.iter().map(move |entry| Self { key: &entry.key, item: &entry.item, ..self })
    }

    pub(super) fn peek(&self, key: &str) -> Option<Self> {
        self.peek_all().find(|entry| is_same_key(entry.key, key))
    }

    /// The value as text, unless it is a list or a table.
    pub(super) fn plain(&self) -> Option<String> {
        match self.value() {
            Value::Text(text) => Some(text.trim().to_owned()),
            Value::Integer(number) => Some(number.to_string()),
            Value::Flag(flag) => Some(flag.to_string()),
            _ => None,
        }
    }

    /// The number of one of the `choices`, by itself or by its name.
    pub(super) fn choice(&self, choices: &[(&str, u8)]) -> Option<u8> {
        let text = self.plain().unwrap_or_default();
        let chosen = choices.iter().find(|(name, number)| {
            is_same_key(&text, name) || whole_number(&text) == Ok(Some((*number).into()))
        });
        chosen.map(|(_, number)| *number).or_else(|| {
            let all: Vec<String> =
                choices.iter().map(|(name, number)| format!("{name} ({number})")).collect();
            self.fail(format!("{} cannot be {text:?}", self.key), format!("write one of {}", all.join(", ")))
        })
    }

    pub(super) fn accept<T>(&self, result: Result<T, ValueError>) -> Option<T> {
        result.map_or_else(|error| self.fail(format!("{}: {}", self.key, error.cause), error.help), Some)
    }

    fn wrong_type<T>(&self, wanted: &str) -> Option<T> {
        let found = match self.value() {
            Value::Text(text) => &format!("{:?}", text.trim()),
            Value::Integer(_) => "a number",
            Value::Flag(_) => "true or false",
            Value::List(_) => "a list, or given twice",
            Value::Table(_) => "a table",
            Value::Other(what) => what,
        };
        self.fail(format!("{} cannot be {found}", self.key), format!("write {wanted}"))
    }

    pub(super) fn text(&self) -> Option<&'a str> {
        match self.value() {
            Value::Text(text) => Some(text.trim()),
            _ => self.wrong_type("text in quotes"),
        }
    }

    pub(super) fn flag(&self) -> Option<bool> {
        match self.plain().unwrap_or_default().to_ascii_lowercase().as_str() {
            "true" | "yes" | "1" => Some(true),
            "false" | "no" | "0" => Some(false),
            _ => self.wrong_type("true or false"),
        }
    }

    pub(super) fn integer<T: TryFrom<i64> + PartialOrd + Display>(
        &self,
        range: RangeInclusive<T>,
    ) -> Option<T> {
        let wanted = || format!("a whole number from {} to {}", range.start(), range.end());
        let number = match self.value() {
            Value::Integer(number) => Some(*number),
            Value::Text(text) => self.accept(whole_number(text))?,
            _ => None,
        };
        let Some(number) = number else { return self.wrong_type(&wanted()) };
        let in_range = T::try_from(number).ok().filter(|number| range.contains(number));
        in_range.or_else(|| {
            self.fail(format!("{} {number} is out of range", self.key), format!("write {}", wanted()))
        })
    }

    pub(super) fn parsed<T: FromStr<Err = ValueError>>(&self) -> Option<T> {
        match self.value() {
            // The parser's own message says that the unit is missing.
            Value::Integer(number) => self.accept(number.to_string().parse()),
            _ => self.accept(self.text()?.parse()),
        }
    }

    pub(super) fn quantity<T>(&self, range: RangeInclusive<T>) -> Option<T>
    where
        T: FromStr<Err = ValueError> + PartialOrd + Display,
    {
        let value = self.parsed()?;
        if range.contains(&value) {
            return Some(value);
        }
        let help = format!("write a value from {} to {}", range.start(), range.end());
        self.fail(format!("{} {value} is out of range", self.key), help)
    }

    pub(super) fn ip_address(&self) -> Option<std::net::IpAddr> {
        let text = self.text()?;
        let help = r#"write one address, as in "192.0.2.1" or "2001:db8::1""#;
        text.parse().ok().or_else(|| self.fail(format!("{}: {text:?} is not an IP address", self.key), help))
    }

    /// The items of a list. Anything else counts as a list of one.
    pub(super) fn list(self) -> impl Iterator<Item = Self> {
        let items = match self.value() {
            Value::List(items) => items,
            _ => std::slice::from_ref(self.item),
        };
        items.iter().map(move |item| Self { item, ..self })
    }

    fn raw_entries(&self) -> Option<&'a [Entry]> {
        match self.value() {
            Value::Table(entries) => Some(entries),
            // An XML element with nothing in it.
            Value::Text(text) if text.trim().is_empty() => Some(&[]),
            _ => self.wrong_type("a table of keys and values"),
        }
    }

    /// The entries of a table whose keys are the user's own names.
    pub(super) fn named(self) -> impl Iterator<Item = Self> {
        let entries = self.raw_entries().unwrap_or_default();
        entries.iter().map(move |entry| Self { key: &entry.key, item: &entry.item, ..self })
    }

    /// A table that may have the `known` keys, each once, and no others.
    pub(super) fn table(self, known: &[&str]) -> Option<Table<'a>> {
        let entries = self.raw_entries()?;
        let mut seen = vec![false; known.len()];
        for entry in entries.iter().take_while(|_| !self.problems.is_full()) {
            let place = Place { file: self.file, offset: entry.offset };
            match known.iter().position(|key| entry.has_key(key)) {
                Some(index) if std::mem::replace(&mut seen[index], true) => {
                    self.problems.add(
                        place,
                        format!("{:?} is given twice", entry.key),
                        "remove one of the two",
                    );
                }
                Some(_) => {}
                None => {
                    let help = suggestion(&entry.key, known.iter().copied())
                        .unwrap_or_else(|| format!("the keys here are {}", known.join(", ")));
                    self.problems.add(place, format!("unknown key {:?} in {}", entry.key, self.key), help);
                }
            }
        }
        Some(Table { cursor: self, entries })
    }
}

impl Entry {
    fn has_key(&self, key: &str) -> bool {
        is_same_key(&self.key, key)
    }
}

/// In any letter case, and with dashes, underscores or spaces. YANG's JSON may put a module's name before a key.
pub(super) fn is_same_key(written: &str, key: &str) -> bool {
    let plain = |byte: u8| if matches!(byte, b'_' | b' ') { b'-' } else { byte.to_ascii_lowercase() };
    let split = written.len().checked_sub(key.len()).and_then(|at| written.split_at_checked(at));
    split.is_some_and(|(module, local)| {
        (module.is_empty() || module.ends_with(':')) && local.bytes().map(plain).eq(key.bytes().map(plain))
    })
}

#[derive(Clone, Copy)]
pub(super) struct Table<'a> {
    pub(super) cursor: Cursor<'a>,
    entries: &'a [Entry],
}

impl<'a> Table<'a> {
    pub(super) fn get(&self, key: &str) -> Option<Cursor<'a>> {
        let entry = self.entries.iter().find(|entry| entry.has_key(key))?;
        Some(Cursor { key: &entry.key, item: &entry.item, ..self.cursor })
    }

    /// A key that must be there. `example` is a value to show if it is not.
    pub(super) fn need(&self, key: &str, example: &str) -> Option<Cursor<'a>> {
        let missing = || {
            self.cursor
                .fail(format!("{} has no {key}", self.cursor.key), format!("add {key}, such as {example}"))
        };
        self.get(key).or_else(missing)
    }

    pub(super) fn integer<T: TryFrom<i64> + PartialOrd + Display>(
        &self,
        key: &str,
        range: RangeInclusive<T>,
    ) -> Option<T> {
        self.get(key)?.integer(range)
    }

    pub(super) fn parsed<T: FromStr<Err = ValueError>>(&self, key: &str) -> Option<T> {
        self.get(key)?.parsed()
    }

    pub(super) fn flag(&self, key: &str) -> bool {
        self.get(key).and_then(|value| value.flag()).unwrap_or(false)
    }

    pub(super) fn list(&self, key: &str) -> impl Iterator<Item = Cursor<'a>> + use<'a> {
        self.get(key).into_iter().flat_map(Cursor::list)
    }

    pub(super) fn named(&self, key: &str) -> impl Iterator<Item = Cursor<'a>> + use<'a> {
        self.get(key).into_iter().flat_map(Cursor::named)
    }

    pub(super) fn table(&self, key: &str, known: &[&str]) -> Option<Table<'a>> {
        self.get(key)?.table(known)
    }
}
