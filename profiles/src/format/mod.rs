//! Files into a [`Profile`]. Each reader adds to one draft, whose names are then resolved.

mod by_hand;
mod csv_table;
mod document;
mod draft;
mod problem;
mod qcc;
mod resolve;
mod syntax;
mod text;
mod toml_profile;
mod toml_stream;
mod tsnkit;
mod tsnkit_schedule;

use serde::{Deserialize, Serialize};

use crate::model::stream::Stream;
use crate::model::{Profile, limits};
use document::Cursor;
use draft::Draft;
pub(crate) use draft::Settings;
pub use problem::{InputError, Problem};
use problem::{Place, Problems};

/// The content of one input file, and the name to call it by in messages.
#[derive(Debug, Clone)]
pub struct Source {
    name: String,
    bytes: Vec<u8>,
}

impl Source {
    /// The size of the largest file that is accepted. There is no need to read much past it.
    pub const MAX_BYTES: usize = limits::FILE_BYTES;

    /// The format and the encoding are found from `bytes`, not from `name`.
    pub fn new(name: impl Into<String>, bytes: impl Into<Vec<u8>>) -> Self {
        Self { name: name.into(), bytes: bytes.into() }
    }

    /// The content, decoded. What is not valid in its encoding is replaced.
    pub fn text(&self) -> std::borrow::Cow<'_, str> {
        text::decode_any_size(&self.bytes).0
    }
}

/// A source that has been read without a fault, as it is stored.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct StoredSource {
    name: String,
    text: String,
}

impl From<&Source> for StoredSource {
    fn from(source: &Source) -> Self {
        Self { name: source.name.clone(), text: source.text().into_owned() }
    }
}

impl From<&StoredSource> for Source {
    fn from(stored: &StoredSource) -> Self {
        Self::new(&stored.name, stored.text.as_bytes())
    }
}

impl Profile {
    /// Merges the files into one profile, or reports everything that is wrong with them.
    pub fn read(sources: &[Source]) -> Result<Self, InputError> {
        let resolve = |draft, problems: &Problems| resolve::profile(draft, sources, problems);
        read_files(sources, Draft::default(), resolve)
    }

    /// The `wanted` streams of further files, checked against those that are `present`. The network
    /// gains any port that they name as their `interface`, and is otherwise as it was.
    pub(crate) fn read_more(
        &mut self,
        sources: &[Source],
        wanted: impl Fn(&str) -> bool,
        present: impl Fn(usize) -> bool,
    ) -> Result<Vec<Stream>, InputError> {
        let draft = Draft { settings: Settings { vlan: None, ..self.settings.clone() }, ..Draft::default() };
        let (streams, grown) = read_files(sources, draft, |mut draft, problems| {
            draft.streams.retain(|stream| wanted(&stream.request.name));
            resolve::more_streams(self, present, draft, problems)
        })?;
        if let Some(network) = grown {
            self.network = network;
        }
        Ok(streams)
    }
}

fn read_files<T>(
    sources: &[Source],
    mut draft: Draft,
    resolve: impl FnOnce(Draft, &Problems) -> T,
) -> Result<T, InputError> {
    let problems = Problems::default();
    let mut texts = Vec::new();
    for (file, source) in sources.iter().enumerate() {
        let (text, fault) = text::decode(&source.bytes);
        match fault {
            Some((offset, error)) => problems.add_value_error(Place { file, offset }, error),
            None => read_file(&text, file, &mut draft, &problems),
        }
        texts.push((source.name.as_str(), text));
    }
    // Names are resolved in a complete draft only, or one slip would be reported many times.
    match problems.is_empty().then(|| resolve(draft, &problems)) {
        Some(resolved) if problems.is_empty() => Ok(resolved),
        _ => Err(problems.into_error(&texts)),
    }
}

fn read_file(text: &str, file: usize, draft: &mut Draft, problems: &Problems) {
    if tsnkit::read(text, file, draft, problems) {
        return;
    }
    let is_json = text.trim_start().starts_with('{');
    let parsed = if is_json { syntax::parse_json(text) } else { syntax::parse_toml(text) };
    match &parsed {
        Ok(root) if is_json => qcc::read(Cursor::root(root, file, problems), draft),
        Ok(root) => toml_profile::read(Cursor::root(root, file, problems), draft),
        Err((offset, error)) => problems.add_value_error(Place { file, offset: *offset }, error.clone()),
    }
}
