//! What is wrong with the input, where, and what to do about it.

use std::borrow::Cow;
use std::cell::RefCell;
use std::fmt;

use serde::Serialize;

use crate::model::units::ValueError;

/// More would bury the first, and a hostile file could make millions.
const MOST_PROBLEMS: usize = 100;
/// Characters shown on each side of the place.
const CONTEXT: usize = 60;

/// A byte offset in the decoded text of one of the files.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub(super) file: usize,
    pub(super) offset: usize,
}

/// One mistake in an input file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Problem {
    /// The name of the [`Source`](super::Source).
    pub file: String,
    /// Counted from 1.
    pub line: usize,
    /// In characters, counted from 1.
    pub column: usize,
    /// The cause.
    pub message: String,
    /// The cure.
    pub help: String,
    #[serde(skip)]
    before: String,
    #[serde(skip)]
    after: String,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "error: {}", self.message)?;
        writeln!(f, "  --> {}:{}:{}", printable(self.file.chars()), self.line, self.column)?;
        if !(self.before.is_empty() && self.after.is_empty()) {
            writeln!(f, "   | {}{}", self.before, self.after)?;
            writeln!(f, "   | {}^", " ".repeat(self.before.chars().count()))?;
        }
        write!(f, "  help: {}", self.help)
    }
}

/// Everything that is wrong with a set of input files, in the order of the files.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct InputError {
    /// At least one, and at most a hundred.
    pub problems: Vec<Problem>,
}

impl fmt::Display for InputError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.problems.iter().map(Problem::to_string).collect::<Vec<_>>().join("\n\n"))
    }
}

impl std::error::Error for InputError {}

/// Keeps a file's control characters away from the terminal.
fn printable(text: impl Iterator<Item = char>) -> String {
    text.map(|c| if c.is_control() { ' ' } else { c }).collect()
}

/// Messages quote the file, which may have megabytes where a word belongs.
fn brief(text: &str) -> String {
    const MOST_CHARACTERS: usize = 400;
    let cut = text.chars().nth(MOST_CHARACTERS).map(|_| '…');
    printable(text.chars().take(MOST_CHARACTERS).chain(cut))
}

/// Collects problems while reading goes on.
#[derive(Default)]
pub(super) struct Problems(RefCell<Vec<(Place, ValueError)>>);

impl Problems {
    pub(super) fn add(&self, place: Place, cause: impl Into<String>, help: impl Into<String>) {
        self.add_value_error(place, ValueError::new(cause, help));
    }

    pub(super) fn fail<T>(
        &self,
        place: Place,
        cause: impl Into<String>,
        help: impl Into<String>,
    ) -> Option<T> {
        self.add(place, cause, help);
        None
    }

    pub(super) fn add_value_error(&self, place: Place, error: ValueError) {
        if !self.is_full() {
            self.0.borrow_mut().push((place, error));
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.borrow().is_empty()
    }

    pub(super) fn is_full(&self) -> bool {
        self.0.borrow().len() >= MOST_PROBLEMS
    }

    /// `files` has each file's name and text.
    pub(super) fn into_error(self, files: &[(&str, Cow<'_, str>)]) -> InputError {
        let mut found = self.0.into_inner();
        found.sort_by_key(|(place, _)| *place);
        let locate = |(place, error): (Place, ValueError)| {
            let (name, text) = &files[place.file];
            let (head, tail) = text.split_at_checked(place.offset).unwrap_or((text, ""));
            let line_head = head.rsplit('\n').next().unwrap_or("");
            let column = line_head.chars().count();
            Problem {
                file: (*name).to_owned(),
                line: head.bytes().filter(|&byte| byte == b'\n').count() + 1,
                column: column + 1,
                message: brief(&error.cause),
                help: brief(&error.help),
                before: printable(line_head.chars().skip(column.saturating_sub(CONTEXT))),
                after: printable(tail.chars().take_while(|&c| c != '\n').take(CONTEXT)),
            }
        };
        InputError { problems: found.into_iter().map(locate).collect() }
    }
}

/// `did you mean …?` if one of `known` is close to `wrong`.
pub(super) fn suggestion<'a>(wrong: &str, known: impl IntoIterator<Item = &'a str>) -> Option<String> {
    let wrong: String = wrong.chars().take(64).collect();
    let scored = known.into_iter().map(|name| (strsim::jaro_winkler(&wrong, name), name));
    let (score, nearest) = scored.max_by(|a, b| a.0.total_cmp(&b.0).then(b.1.cmp(a.1)))?;
    (score > 0.75).then(|| format!("did you mean {nearest:?}?"))
}
