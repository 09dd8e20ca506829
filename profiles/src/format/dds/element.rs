//! The elements of a DDS system, the same in XML and JSON. XML repeats a name where JSON lists under its plural.

use std::collections::HashMap;

use crate::format::document::{Cursor, Value, is_same_key};
use crate::format::problem::suggestion;

/// No design inherits so deeply unless it does so from itself.
const MOST_BASES: usize = 32;

/// The children of one kind.
pub(super) fn all<'a>(parent: Cursor<'a>, kind: &str) -> Vec<Cursor<'a>> {
    let plural = kind.strip_suffix('y').map_or_else(|| format!("{kind}s"), |stem| format!("{stem}ies"));
    let (list, mut found) = (format!("{kind}_list"), Vec::new());
    for child in parent.peek_all() {
        if is_same_key(child.key, kind) {
            found.extend(child.list());
        } else if is_same_key(child.key, &plural) || is_same_key(child.key, &list) {
            match child.value() {
                Value::Table(_) if child.peek(kind).is_some() => found.extend(all(child, kind)),
                // JSON may also put each under its name.
                Value::Table(_) if child.peek_all().all(|it| matches!(it.value(), Value::Table(_))) => {
                    found.extend(child.peek_all())
                }
                Value::Text(text) if text.trim().is_empty() => {}
                _ => found.extend(child.list()),
            }
        }
    }
    found
}

pub(super) fn text<'a>(element: Cursor<'a>, key: &str) -> Option<&'a str> {
    element.peek(key)?.list().next()?.text().filter(|text| !text.is_empty())
}

pub(super) fn name(element: Cursor<'_>) -> &str {
    text(element, "name").unwrap_or(element.key)
}

/// The elements of one kind in all libraries, by `library::name`.
pub(super) struct Index<'a> {
    kind: &'static str,
    elements: HashMap<String, Cursor<'a>>,
    /// `None` for a name that several libraries have.
    by_own_name: HashMap<&'a str, Option<Cursor<'a>>>,
}

impl<'a> Index<'a> {
    pub(super) fn new(roots: &[Cursor<'a>], library_kind: &str, kinds: &[&'static str]) -> Self {
        let mut index = Self { kind: kinds[0], elements: HashMap::new(), by_own_name: HashMap::new() };
        for library in roots.iter().flat_map(|root| all(*root, library_kind)) {
            for element in kinds.iter().flat_map(|kind| all(library, kind)) {
                index.insert(name(library), element);
            }
        }
        index
    }

    pub(super) fn insert(&mut self, library: &str, element: Cursor<'a>) {
        let path = format!("{library}::{}", name(element));
        if self.elements.insert(path.clone(), element).is_some() {
            element.fail::<()>(
                format!("{} {path:?} is defined twice", self.kind),
                "rename or remove one of the two",
            );
        }
        self.by_own_name.entry(name(element)).and_modify(|only| *only = None).or_insert(Some(element));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.elements.is_empty()
    }

    pub(super) fn values(&self) -> impl Iterator<Item = Cursor<'a>> {
        self.elements.values().copied()
    }

    /// What `reference` names, with its library or, if that leaves no doubt, without.
    pub(super) fn find(&self, reference: Cursor<'a>) -> Option<Cursor<'a>> {
        let path = reference.text()?.trim_start_matches("::");
        self.elements.get(path).copied().or_else(|| *self.by_own_name.get(path)?).or_else(|| {
            let help = (!reference.is_beyond_help())
                .then(|| suggestion(path, self.elements.keys().map(String::as_str)))
                .flatten();
            let help = help.unwrap_or_else(|| "pass the file that defines it too".into());
            reference.fail(format!("{} {path:?} names no {}", reference.key, self.kind), help)
        })
    }

    /// The element, and then each that it inherits from.
    pub(super) fn with_bases(&self, element: Cursor<'a>) -> Vec<Cursor<'a>> {
        let chain: Vec<_> = std::iter::successors(Some(element), |it| self.find(it.peek("base_name")?))
            .take(MOST_BASES)
            .collect();
        if chain.len() == MOST_BASES {
            element.fail::<()>(
                format!("{} {:?} inherits from itself", self.kind, name(element)),
                "remove a base_name",
            );
            return vec![element];
        }
        chain
    }
}
