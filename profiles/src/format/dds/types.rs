//! How large the samples of a type can be.

use std::cell::RefCell;
use std::collections::HashMap;

use super::element::{all, name, text};
use crate::format::document::{Cursor, Value};

const DECLARATIONS: [&str; 6] = ["module", "struct", "union", "typedef", "enum", "const"];
/// A type that is nested more deeply holds itself.
const DEEPEST: usize = 64;

#[derive(Debug, Clone, Default)]
pub(super) struct Extent {
    /// Its largest sample has at least so many bytes; padding is not counted.
    pub(super) bytes: u64,
    /// A member that has no bound.
    pub(super) unbounded: Option<String>,
    pub(super) has_key: bool,
}

#[derive(Default)]
pub(super) struct Types<'a> {
    /// By full name: each one's kind and element.
    declared: HashMap<String, (&'a str, Cursor<'a>)>,
    known: RefCell<HashMap<String, Extent>>,
}

fn scoped(scope: &str, name: &str) -> String {
    if scope.is_empty() { name.to_owned() } else { format!("{scope}::{name}") }
}

/// DDS-XML and DDS-JSON spell these differently.
fn attribute<'a>(element: Cursor<'a>, [xml, json]: [&str; 2]) -> Option<Cursor<'a>> {
    element.peek(xml).or(element.peek(json))
}

impl<'a> Types<'a> {
    pub(super) fn new(roots: &[Cursor<'a>]) -> Self {
        let mut types = Self::default();
        roots
            .iter()
            .filter_map(|root| root.peek("types"))
            .flat_map(Cursor::list)
            .for_each(|group| types.declare("", group));
        types
    }

    pub(super) fn is_empty(&self) -> bool {
        self.declared.is_empty()
    }

    /// XML names the element after the kind. JSON has a `kind`, in an object that has a name or stands under one.
    fn declare(&mut self, scope: &str, group: Cursor<'a>) {
        let by_kind = |element: Cursor<'a>| Some((text(element, "kind")?, element));
        let children =
            group.peek_all().flat_map(Cursor::list).filter(|child| matches!(child.value(), Value::Table(_)));
        let found: Vec<_> = match by_kind(group) {
            Some(own) if group.peek("name").is_some() => vec![own],
            _ => children
                .filter_map(|child| {
                    by_kind(child).or(DECLARATIONS.contains(&child.key).then_some((child.key, child)))
                })
                .collect(),
        };
        for (kind, element) in found {
            let path = scoped(scope, name(element));
            match element.peek("declarations").or(element.peek("types")) {
                Some(inner) if kind == "module" => inner.list().for_each(|group| self.declare(&path, group)),
                None if kind == "module" && element.peek("kind").is_none() => self.declare(&path, element),
                _ => drop(self.declared.insert(path, (kind, element))),
            }
        }
    }

    /// Looks from `scope` outward, as IDL does.
    fn find(&self, scope: &str, name: &str) -> Option<(String, &'a str, Cursor<'a>)> {
        let mut scopes =
            std::iter::successors(Some(scope), |scope| scope.rsplit_once("::").map(|it| it.0)).chain([""]);
        scopes.find_map(|scope| {
            let path = scoped(scope, name.trim_start_matches("::"));
            self.declared.get(&path).map(|&(kind, element)| (path, kind, element))
        })
    }

    /// `None` if there is no such type.
    pub(super) fn extent(&self, scope: &str, name: &str, depth: usize) -> Option<Extent> {
        let (path, kind, element) = self.find(scope, name)?;
        if let Some(known) = self.known.borrow().get(&path) {
            return Some(known.clone());
        }
        let endless = Extent { unbounded: Some(format!("{path}, which holds itself,")), ..Extent::default() };
        self.known.borrow_mut().insert(path.clone(), endless.clone());
        let extent = match kind {
            _ if depth > DEEPEST => endless,
            "typedef" => self.member(&path, element, depth),
            "struct" | "union" => {
                let base = attribute(element, ["baseType", "base_type"])
                    .and_then(|base| self.extent(&path, base.text()?, depth + 1));
                let members = all(element, "member")
                    .into_iter()
                    .chain(all(element, "case").into_iter().flat_map(|case| all(case, "member")));
                base.into_iter().chain(members.map(|member| self.member(&path, member, depth))).fold(
                    Extent::default(),
                    |all, own| Extent {
                        bytes: if kind == "union" {
                            all.bytes.max(own.bytes)
                        } else {
                            all.bytes.saturating_add(own.bytes)
                        },
                        unbounded: all.unbounded.or(own.unbounded),
                        has_key: all.has_key || own.has_key,
                    },
                )
            }
            _ => Extent { bytes: 1, ..Extent::default() },
        };
        self.known.borrow_mut().insert(path, extent.clone());
        Some(extent)
    }

    /// A number or the name of a constant. `None` for -1, which is no bound.
    fn number(&self, scope: &str, text: &str) -> Option<u64> {
        let constant = || {
            self.find(scope, text.trim())
                .and_then(|(.., constant)| constant.peek("value")?.plain()?.trim().parse().ok())
        };
        text.trim().parse().ok().or_else(constant).or((!text.trim().starts_with('-')).then_some(1))
    }

    fn member(&self, scope: &str, member: Cursor<'a>, depth: usize) -> Extent {
        const LENGTH_BYTES: u64 = 4;
        let stated = |keys| {
            attribute(member, keys).and_then(|value| value.plain()).map(|text| self.number(scope, &text))
        };
        let kind = text(member, "type").or(text(member, "kind")).unwrap_or_default();
        let unbounded = || Some(format!("{scope}::{}", name(member)));
        let mut extent = match kind {
            "string" | "wstring" | "string8" | "string16" => {
                let bound = stated(["stringMaxLength", "string_max_length"]).flatten();
                Extent {
                    bytes: LENGTH_BYTES.saturating_add(bound.unwrap_or(0)),
                    unbounded: unbounded().filter(|_| bound.is_none()),
                    has_key: false,
                }
            }
            _ => {
                let named = attribute(member, ["nonBasicTypeName", "non_basic_type_name"])
                    .and_then(|name| name.text());
                let bits = kind.trim_start_matches(char::is_alphabetic).parse().unwrap_or(8u64);
                self.extent(scope, named.unwrap_or(kind), depth + 1)
                    .unwrap_or(Extent { bytes: bits / 8, ..Extent::default() })
            }
        };
        let is_collection = matches!(text(member, "kind"), Some("sequence" | "map"));
        let collection = stated(["sequenceMaxLength", "sequence_max_length"])
            .or(stated(["mapMaxLength", "map_max_length"]));
        match collection.or(is_collection.then_some(None)) {
            Some(Some(bound)) => {
                extent.bytes = extent.bytes.saturating_mul(bound).saturating_add(LENGTH_BYTES)
            }
            Some(None) => extent.unbounded = unbounded(),
            None => {}
        }
        for sizes in attribute(member, ["arrayDimensions", "array_dimensions"])
            .into_iter()
            .flat_map(Cursor::list)
            .filter_map(|it| it.plain())
        {
            extent.bytes = sizes
                .split(',')
                .filter_map(|size| self.number(scope, size))
                .fold(extent.bytes, u64::saturating_mul);
        }
        let key =
            member.peek("key").or(member.peek("annotations").and_then(|annotations| annotations.peek("key")));
        Extent {
            has_key: key.is_some_and(|key| key.plain().is_none_or(|text| !["false", "0"].contains(&&*text))),
            ..extent
        }
    }
}
