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

/// One mistake in an input file, or a warning.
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
    is_warning: bool,
    #[serde(skip)]
    before: String,
    #[serde(skip)]
    after: String,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}: {}", if self.is_warning { "warning" } else { "error" }, self.message)?;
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
pub(super) struct Problems {
    errors: RefCell<Vec<(Place, ValueError)>>,
    warnings: RefCell<Vec<(Place, ValueError)>>,
}

/// What many streams refer to may be wrong for each of them, and is told once.
fn add_once(list: &RefCell<Vec<(Place, ValueError)>>, found: (Place, ValueError)) {
    let mut list = list.borrow_mut();
    if list.len() < MOST_PROBLEMS && !list.contains(&found) {
        list.push(found);
    }
}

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
        add_once(&self.errors, (place, error));
    }

    pub(super) fn warn(&self, place: Place, cause: impl Into<String>, help: impl Into<String>) {
        add_once(&self.warnings, (place, ValueError::new(cause, help)));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.errors.borrow().is_empty()
    }

    pub(super) fn is_full(&self) -> bool {
        self.errors.borrow().len() >= MOST_PROBLEMS
    }

    /// The warnings, or the errors if there are any. `files` has each file's name and text.
    pub(super) fn located(&self, files: &[(&str, Cow<'_, str>)]) -> Result<Vec<Problem>, InputError> {
        let is_warning = self.is_empty();
        let mut found = if is_warning { self.warnings.take() } else { self.errors.take() };
        found.sort_by_key(|(place, _)| *place);
        // Each goes on from the one before, so that a large file is passed over once.
        let (mut last, mut line, mut column) = (Place::default(), 0, 0);
        let locate = |(place, error): (Place, ValueError)| {
            let (name, text) = &files[place.file];
            let (head, tail) = text.split_at_checked(place.offset).unwrap_or((text, ""));
            if last.file != place.file || head.get(last.offset..).is_none() {
                (last, line, column) = (Place::default(), 0, 0);
            }
            let passed = &head[last.offset..];
            line += passed.matches('\n').count();
            column = passed
                .rsplit_once('\n')
                .map_or_else(|| column + passed.chars().count(), |(_, rest)| rest.chars().count());
            last = Place { offset: head.len(), ..place };
            let before: Vec<char> = head.chars().rev().take(column.min(CONTEXT)).collect();
            Problem {
                file: (*name).to_owned(),
                line: line + 1,
                column: column + 1,
                message: brief(&error.cause),
                help: brief(&error.help),
                is_warning,
                before: printable(before.into_iter().rev()),
                after: printable(tail.chars().take_while(|&c| c != '\n').take(CONTEXT)),
            }
        };
        let problems = found.into_iter().map(locate).collect();
        if is_warning { Ok(problems) } else { Err(InputError { problems }) }
    }
}

/// `did you mean …?` if one of `known` is close to `wrong`.
pub(super) fn suggestion<'a>(wrong: &str, known: impl IntoIterator<Item = &'a str>) -> Option<String> {
    let wrong: String = wrong.chars().take(128).collect();
    /// Beyond so many, comparing would take longer than reading the file.
    const MOST_COMPARED: usize = 2_000;
    let scored = known
        .into_iter()
        .take(MOST_COMPARED)
        .filter(|name| name.len() <= 256)
        .map(|name| (strsim::jaro_winkler(&wrong, name), name));
    let (score, nearest) = scored.max_by(|a, b| a.0.total_cmp(&b.0).then(b.1.cmp(a.1)))?;
    (score > 0.75).then(|| format!("did you mean {nearest:?}?"))
}
