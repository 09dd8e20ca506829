//! XML as a tree that knows its namespaces, so that what a server sent can be sent back.

use std::collections::HashMap;
use std::fmt::Write;
use std::sync::Arc;

use quick_xml::Reader;
use quick_xml::escape::{escape, resolve_predefined_entity, unescape};
use quick_xml::events::{BytesStart, Event};

pub(crate) const NETCONF: &str = "urn:ietf:params:xml:ns:netconf:base:1.0";

const DEEPEST: usize = 64;
const MOST_ELEMENTS: usize = 2_000_000;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Element {
    pub(super) namespace: Arc<str>,
    pub(super) name: String,
    pub(super) text: String,
    /// If the text starts with a prefix, as a YANG identity does, what that stands for.
    text_namespace: Option<Arc<str>>,
    pub(super) children: Vec<Element>,
    /// What `edit-config` is to do with it.
    pub(super) operation: Option<&'static str>,
    pub(super) message_id: Option<String>,
}

/// For each prefix, its namespaces from the outermost to the innermost.
#[derive(Default)]
struct Scope(HashMap<String, Vec<Arc<str>>>);

impl Scope {
    fn find(&self, prefix: &str) -> Option<Arc<str>> {
        self.0.get(prefix)?.last().cloned()
    }

    /// The element, and the prefixes that it declares.
    fn enter(&mut self, tag: &BytesStart<'_>) -> Result<(Element, Vec<String>), String> {
        let (mut element, mut declared) = (Element::default(), Vec::new());
        for attribute in tag.attributes().with_checks(false) {
            let attribute = attribute.map_err(|error| error.to_string())?;
            let (key, value): (&str, _) =
                (attribute.key.as_ref(), unescape(&attribute.value).map_err(|error| error.to_string())?);
            if let Some(prefix) = key.strip_prefix("xmlns:").or((key == "xmlns").then_some("")) {
                self.0.entry(prefix.into()).or_default().push(value.into());
                declared.push(prefix.to_owned());
            } else if key == "message-id" {
                element.message_id = Some(value.into());
            }
        }
        let name = tag.name();
        let name: &str = name.as_ref();
        let (prefix, local) = name.split_once(':').unwrap_or(("", name));
        if local.is_empty() || !local.chars().all(|c| c.is_alphanumeric() || "._-".contains(c)) {
            return Err(format!("{name:?} cannot name an element"));
        }
        (element.namespace, element.name) = (self.find(prefix).unwrap_or_default(), local.into());
        Ok((element, declared))
    }

    fn leave(&mut self, (mut element, declared): (Element, Vec<String>)) -> Element {
        element.text = if element.children.is_empty() { element.text.trim().into() } else { String::new() };
        let prefix = element.text.split_once(':').map(|(prefix, _)| prefix).filter(|it| !it.is_empty());
        element.text_namespace = prefix.and_then(|prefix| self.find(prefix));
        declared.iter().for_each(|prefix| drop(self.0.get_mut(prefix).and_then(Vec::pop)));
        element
    }
}

impl Element {
    /// An element without a name, whose children are the outermost of `text`.
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let (mut reader, mut scope) = (Reader::from_str(text), Scope::default());
        reader.config_mut().expand_empty_elements = true;
        let (mut open, mut current, mut count) = (Vec::new(), (Self::default(), Vec::new()), 0);
        loop {
            match reader.read_event().map_err(|error| error.to_string())? {
                Event::Start(tag) => {
                    let inner = scope.enter(&tag)?;
                    count += 1 + inner.1.len();
                    if open.len() >= DEEPEST || count > MOST_ELEMENTS {
                        return Err(format!(
                            "it is past the limit of {DEEPEST} levels or {MOST_ELEMENTS} elements"
                        ));
                    }
                    open.push(std::mem::replace(&mut current, inner));
                }
                Event::End(_) => {
                    let inner = std::mem::replace(&mut current, open.pop().ok_or("a tag ends no element")?);
                    current.0.children.push(scope.leave(inner));
                }
                Event::Text(piece) => current.0.text += &piece,
                Event::CData(piece) => current.0.text += &piece,
                Event::GeneralRef(reference) => {
                    let character = reference.resolve_char_ref().map_err(|error| error.to_string())?;
                    let known =
                        character.map(String::from).or(resolve_predefined_entity(&reference).map(Into::into));
                    current.0.text += &known.ok_or("it uses an entity that is not XML's own")?;
                }
                Event::Eof if open.is_empty() => return Ok(scope.leave(current)),
                Event::Eof => return Err(format!("<{}> is never closed", current.0.name)),
                Event::DocType(_) => return Err("it has a DOCTYPE, which NETCONF forbids".into()),
                // Empty elements come as a start and an end.
                Event::Empty(_) | Event::Comment(_) | Event::Decl(_) | Event::PI(_) => {}
            }
        }
    }

    /// The same element with other children.
    pub(super) fn with(&self, children: Vec<Self>) -> Self {
        Self { namespace: self.namespace.clone(), name: self.name.clone(), children, ..Self::default() }
    }

    /// The descendants at a path such as `bridges/bridge`.
    pub(super) fn all(&self, path: &str) -> Vec<&Self> {
        path.split('/').fold(vec![self], |found, name| {
            found.into_iter().flat_map(|it| &it.children).filter(|child| child.name == name).collect()
        })
    }

    pub(super) fn all_mut(&mut self, path: &str) -> Vec<&mut Self> {
        path.split('/').fold(vec![self], |found, name| {
            found.into_iter().flat_map(|it| &mut it.children).filter(|child| child.name == name).collect()
        })
    }

    pub(super) fn text_at(&self, path: &str) -> Option<&str> {
        self.all(path).first().map(|found| &*found.text)
    }

    /// Its text, less an identity's prefix, which each server chooses for itself.
    pub(super) fn value(&self) -> &str {
        let identity = self.text.split_once(':').filter(|_| self.text_namespace.is_some());
        identity.map_or(&self.text, |(_, name)| name)
    }

    /// Its children as XML.
    pub(crate) fn content(&self) -> String {
        let mut out = String::new();
        self.children.iter().for_each(|child| child.write(None, &mut out));
        out
    }

    /// Writing to a string cannot fail.
    fn write(&self, outer_namespace: Option<&str>, out: &mut String) {
        let _ = write!(out, "<{}", self.name);
        if outer_namespace != Some(&self.namespace) {
            let _ = write!(out, " xmlns=\"{}\"", escape(&*self.namespace));
        }
        if let Some(operation) = self.operation {
            let _ = write!(out, " xmlns:nc=\"{NETCONF}\" nc:operation=\"{operation}\"");
        }
        if let Some((namespace, (prefix, _))) = self.text_namespace.as_ref().zip(self.text.split_once(':')) {
            let _ = write!(out, " xmlns:{}=\"{}\"", escape(prefix), escape(&**namespace));
        }
        let _ = write!(out, ">{}", escape(&self.text));
        self.children.iter().for_each(|child| child.write(Some(&self.namespace), out));
        let _ = writeln!(out, "</{}>", self.name);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_of_a_reply_keeps_its_namespaces_and_its_text() -> Result<(), String> {
        let reply = r#"<r xmlns:a="urn:a" xmlns:t="urn:t"><a:x><a:type> t:eth </a:type>
            <y xmlns="urn:y">]]&gt;]]&gt;&#60;<![CDATA[&]]></y></a:x></r>"#;
        let written = Element::parse(reply)?.children[0].content();
        let expected = "<x xmlns=\"urn:a\"><type xmlns:t=\"urn:t\">t:eth</type>\n\
            <y xmlns=\"urn:y\">]]&gt;]]&gt;&lt;&amp;</y>\n</x>\n";
        assert_eq!(written, expected);
        Ok(())
    }

    #[test]
    fn what_is_not_plain_xml_is_refused() {
        let deep = "<a>".repeat(65) + &"</a>".repeat(65);
        for text in ["<a>", "</a>", "<a></b>", "<a>&x;</a>", "<!DOCTYPE a><a/>", "<a\"/>", "<a b/>", &deep] {
            assert!(Element::parse(text).is_err(), "{text}");
        }
    }
}
