//! Files into a [`Profile`]. Each reader adds to one draft, whose names are then resolved.

mod by_hand;
mod csv_table;
mod dds;
mod document;
mod draft;
mod problem;
mod qcc;
mod resolve;
mod size;
mod stream_list;
mod syntax;
mod text;
mod toml_profile;
mod toml_stream;
mod tsnkit;

use crate::model::stream::Stream;
use crate::model::{Profile, limits};
use document::{Cursor, Item};
use draft::Draft;
pub(crate) use draft::Settings;
pub use problem::{InputError, Problem};
use problem::{Place, Problems};
pub(crate) use resolve::defaults;
use syntax::Syntax;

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

/// What files leave to the user's choice.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ReadOptions {
    /// The deployment library or scenario of a DDS-TSN design that has several.
    pub scenario: Option<String>,
    /// Pass over 802.1Qcc Status groups, and so plan their streams anew.
    pub replan: bool,
}

impl Profile {
    /// Merges the files into one profile, or reports everything that is wrong with them.
    pub fn read(sources: &[Source]) -> Result<Self, InputError> {
        Self::read_with(sources, &ReadOptions::default())
    }

    /// The same, with the user's choices.
    pub fn read_with(sources: &[Source], options: &ReadOptions) -> Result<Self, InputError> {
        let (profile, warnings) = read_files(sources, options, Draft::default(), resolve::profile)?;
        Ok(Self { warnings, ..profile })
    }

    /// The streams of further files, checked against those that are `present`. The network gains any
    /// port that they name as their `interface`, and is otherwise as it was.
    pub(crate) fn read_more(
        &mut self,
        sources: &[Source],
        options: &ReadOptions,
        present: impl Fn(usize) -> bool,
    ) -> Result<Vec<Stream>, InputError> {
        let draft = Draft { settings: Settings { vlan: None, ..self.settings.clone() }, ..Draft::default() };
        let resolve = |draft, problems: &Problems| resolve::more_streams(self, present, draft, problems);
        let ((streams, grown), warnings) = read_files(sources, options, draft, resolve)?;
        if let Some(network) = grown {
            self.network = network;
        }
        self.warnings = warnings;
        Ok(streams)
    }
}

/// Returns the warnings too.
fn read_files<T>(
    sources: &[Source],
    options: &ReadOptions,
    mut draft: Draft,
    resolve: impl FnOnce(Draft, &Problems) -> T,
) -> Result<(T, Vec<Problem>), InputError> {
    let problems = Problems::default();
    // One stream's groups, and one design's libraries, may be spread over several files.
    let (mut texts, mut groups, mut designs) = (Vec::new(), qcc::Groups::default(), Vec::new());
    let mut all_are_read = true;
    for (file, source) in sources.iter().enumerate() {
        let (text, fault) = text::decode(&source.bytes);
        match fault.map_or_else(|| read_file(&text, file, &mut draft, &mut groups, &problems), Err) {
            Ok(design) => designs.extend(design.map(|design| (file, design))),
            Err((offset, error)) => {
                problems.add_value_error(Place { file, offset }, error);
                all_are_read = false;
            }
        }
        texts.push((source.name.as_str(), text));
    }
    // With a whole file missing, every name in it would be missed elsewhere.
    let resolved = all_are_read.then(|| {
        let libraries: Vec<_> = designs
            .iter()
            .filter_map(|(file, root)| dds::libraries(Cursor::root(root, *file, &problems)))
            .collect();
        draft.streams.extend(groups.into_streams(options.replan, &problems));
        draft.streams.extend(dds::read(&libraries, options.scenario.as_deref()));
        draft.streams.sort_by_key(|stream| stream.place.file);
        resolve(draft, &problems)
    });
    let warnings = problems.located(&texts)?;
    resolved.map(|resolved| (resolved, warnings)).ok_or(InputError { problems: Vec::new() })
}

/// Returns the document if it is part of a DDS design.
fn read_file(
    text: &str,
    file: usize,
    draft: &mut Draft,
    groups: &mut qcc::Groups,
    problems: &Problems,
) -> Result<Option<Item>, text::Fault> {
    if text.trim().is_empty() {
        return Err((0, crate::ValueError::new("the file is empty", "check that it has been saved in full")));
    }
    let syntax = Syntax::of(text);
    if syntax == Syntax::Toml
        && (tsnkit::read(text, file, draft, problems) || stream_list::read(text, file, draft, problems))
    {
        return Ok(None);
    }
    let mut document = syntax.parse(text)?;
    if ["requests", "responses"].iter().any(|key| Cursor::root(&document, file, problems).peek(key).is_some())
    {
        qcc::opencnc::standardise(&mut document, file, problems);
    }
    let root = Cursor::root(&document, file, problems);
    if syntax == Syntax::Toml {
        toml_profile::read(root, draft);
    } else if dds::libraries(root).is_some() {
        return Ok(Some(document));
    } else if !groups.read(root) {
        let help = "give 802.1Qcc groups, OpenCNC stream requests, or the libraries of a DDS-TSN design";
        return Err((
            root.place().offset,
            crate::ValueError::new("the file holds nothing that is known", help),
        ));
    }
    Ok(None)
}
