//! Files into a [`Profile`]. Each reader adds to one draft, whose names are then resolved.

mod by_hand;
mod document;
mod draft;
mod problem;
mod qcc;
mod resolve;
mod syntax;
mod text;
mod toml_profile;

use crate::model::{Profile, limits};
use document::Cursor;
use draft::Draft;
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
}

impl Profile {
    /// Merges the files into one profile, or reports everything that is wrong with them.
    pub fn read(sources: &[Source]) -> Result<Self, InputError> {
        let problems = Problems::default();
        let mut draft = Draft::default();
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
        let profile = problems.is_empty().then(|| resolve::resolve(draft, &problems));
        match profile {
            Some(profile) if problems.is_empty() => Ok(profile),
            _ => Err(problems.into_error(&texts)),
        }
    }
}

fn read_file(text: &str, file: usize, draft: &mut Draft, problems: &Problems) {
    let is_json = text.trim_start().starts_with('{');
    let parsed = if is_json { syntax::parse_json(text) } else { syntax::parse_toml(text) };
    match &parsed {
        Ok(root) if is_json => qcc::read(Cursor::root(root, file, problems), draft),
        Ok(root) => toml_profile::read(Cursor::root(root, file, problems), draft),
        Err((offset, error)) => problems.add_value_error(Place { file, offset: *offset }, error.clone()),
    }
}
