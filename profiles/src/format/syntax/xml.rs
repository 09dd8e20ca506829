//! XML into the tree. An element is a table of its attributes and children, or else its text.
//! Namespaces are dropped, and children of one name become a list.

use std::collections::HashMap;

use quick_xml::Reader;
use quick_xml::escape::resolve_predefined_entity;
use quick_xml::events::{BytesRef, BytesStart, Event};

use super::too_deep;
use crate::format::document::{Entry, Item, Value};
use crate::format::text::Fault;
use crate::model::limits;
use crate::model::units::ValueError;

#[derive(Default)]
struct Element {
    offset: usize,
    name: Box<str>,
    text: String,
    children: Vec<Entry>,
}

fn malformed(offset: usize, cause: impl std::fmt::Display) -> Fault {
    (offset, ValueError::new(format!("not valid XML: {cause}"), "correct the syntax here"))
}

/// A table whose one entry is the root element.
pub(super) fn parse(text: &str) -> Result<Item, Fault> {
    let (mut reader, mut open) = (Reader::from_str(text), vec![Element::default()]);
    loop {
        let offset = reader.buffer_position() as usize;
        let event =
            reader.read_event().map_err(|error| malformed(reader.error_position() as usize, error))?;
        let depth = open.len();
        let Some(current) = open.last_mut() else { return Err(malformed(offset, "this ends no element")) };
        match event {
            Event::Start(_) | Event::Empty(_) if depth > limits::NESTING => return Err(too_deep(offset)),
            Event::Start(tag) => open.push(Element::new(&tag, text, offset)?),
            Event::Empty(tag) => current.children.push(Element::new(&tag, text, offset)?.finish()?),
            Event::End(_) => {
                let entry = std::mem::take(current).finish()?;
                open.pop();
                open.last_mut()
                    .into_iter()
                    .zip([entry])
                    .for_each(|(parent, entry)| parent.children.push(entry));
            }
            Event::Text(piece) => current.add_text(&piece),
            Event::CData(piece) => current.add_text(&piece),
            Event::GeneralRef(reference) => current.text += &resolve(&reference, offset)?,
            // Nothing is ever expanded or fetched.
            Event::DocType(declaration) if declaration.contains("ENTITY") => {
                let cause = "the file declares XML entities, and the limit on those is none";
                return Err((
                    offset,
                    ValueError::new(cause, "write their text in their place, and remove the DOCTYPE"),
                ));
            }
            Event::Eof if depth > 1 => {
                return Err(malformed(current.offset, format!("<{}> is never closed", current.name)));
            }
            Event::Eof => return Ok(std::mem::take(current).finish()?.item),
            Event::DocType(_) | Event::Comment(_) | Event::Decl(_) | Event::PI(_) => {}
        }
    }
}

fn resolve(reference: &BytesRef<'_>, offset: usize) -> Result<String, Fault> {
    let character = reference.resolve_char_ref().map_err(|error| malformed(offset, error))?;
    let known =
        character.map(String::from).or_else(|| resolve_predefined_entity(reference).map(str::to_owned));
    known.ok_or_else(|| malformed(offset, format!("&{}; is not one of XML's own entities", &**reference)))
}

fn local(name: &str) -> Box<str> {
    name.rsplit(':').next().unwrap_or(name).into()
}

impl Element {
    fn new(tag: &BytesStart<'_>, text: &str, offset: usize) -> Result<Self, Fault> {
        let mut children = Vec::new();
        // Its own check for doubles takes quadratic time. A double becomes a list, which no reader takes.
        for attribute in tag.attributes().with_checks(false) {
            let attribute = attribute.map_err(|error| malformed(offset, error))?;
            let name: &str = attribute.key.as_ref();
            // What has a prefix belongs to the schema or the protocol.
            if name != "xmlns" && !name.contains(':') {
                let at = name
                    .as_ptr()
                    .addr()
                    .checked_sub(text.as_ptr().addr())
                    .filter(|at| *at < text.len())
                    .unwrap_or(offset);
                let value =
                    quick_xml::escape::unescape(&attribute.value).map_err(|error| malformed(at, error))?;
                children.push(Entry {
                    offset: at,
                    key: name.into(),
                    item: Item { offset: at, value: Value::Text(value.into()) },
                });
            }
        }
        Ok(Self { offset, name: local(tag.name().as_ref()), text: String::new(), children })
    }

    /// Indentation is not kept, as there is much of it.
    fn add_text(&mut self, piece: &str) {
        self.text += if self.text.is_empty() { piece.trim_start() } else { piece };
    }

    fn finish(self) -> Result<Entry, Fault> {
        let Self { offset, name, text, children } = self;
        let value = match children.is_empty() {
            true => Value::Text(text.into()),
            false if text.trim().is_empty() || !name.is_empty() => Value::Table(grouped(children)),
            false => return Err(malformed(offset, "there is text outside the root element")),
        };
        Ok(Entry { offset, key: name, item: Item { offset, value } })
    }
}

fn grouped(children: Vec<Entry>) -> Box<[Entry]> {
    /// So few are quicker to compare than to hash.
    const FEW: usize = 8;
    let differs =
        |(index, child): (usize, &Entry)| children[..index].iter().all(|other| other.key != child.key);
    if children.len() <= FEW && children.iter().enumerate().all(differs) {
        return children.into();
    }
    let (mut groups, mut index_of) = (Vec::<(Entry, Vec<Item>)>::new(), HashMap::<Box<str>, usize>::new());
    for child in children {
        match index_of.get(&child.key) {
            Some(&index) => groups[index].1.push(child.item),
            None => {
                index_of.insert(child.key.clone(), groups.len());
                groups.push((child, Vec::new()));
            }
        }
    }
    let entry = |(first, more): (Entry, Vec<Item>)| match more.first().map(|second| second.offset) {
        None => first,
        // If there should be only one, the second is the mistake.
        Some(offset) => Entry {
            item: Item { offset, value: Value::List([first.item].into_iter().chain(more).collect()) },
            ..first
        },
    };
    groups.into_iter().map(entry).collect()
}
