//! TOML, JSON and XML into the one tree that the readers walk.

mod xml;

use jsonc_parser::ast;
use jsonc_parser::common::Ranged;
use jsonc_parser::errors::ParseErrorKind;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::document::{Entry, Item, Value};
use super::size;
use super::text::Fault;
use crate::model::limits;
use crate::model::units::ValueError;

fn too_deep(offset: usize) -> Fault {
    let cause = format!("the nesting is deeper than the limit of {}", limits::NESTING);
    (offset, ValueError::new(cause, "check the file for a missing closing bracket"))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Syntax {
    Toml,
    Json,
    Xml,
}

impl Syntax {
    pub(super) fn of(text: &str) -> Self {
        let mut start = text.trim_start().chars().filter(|c| !c.is_whitespace());
        match (start.next(), start.next()) {
            (Some('<'), _) => Self::Xml,
            // TOML may start with a bracket too, but not with a table in it.
            (Some('{'), _) | (Some('['), Some('{')) | (Some('/'), Some('/' | '*')) => Self::Json,
            _ => Self::Toml,
        }
    }

    pub(super) fn parse(self, text: &str) -> Result<Item, Fault> {
        size::check_streams(text)?;
        size::check_values(text, if self == Self::Xml { b"/=" } else { b",=[" })?;
        match self {
            Self::Toml => parse_toml(text),
            Self::Json => parse_json(text),
            Self::Xml => xml::parse(text),
        }
    }
}

fn parse_toml(text: &str) -> Result<Item, Fault> {
    let root = DeTable::parse(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        if error.message().contains("recurs") {
            return too_deep(offset);
        }
        let help =
            "correct the syntax; a file is TOML, JSON, XML, or CSV with a header that names its columns";
        (offset, ValueError::new(format!("not valid TOML: {}", error.message()), help))
    })?;
    from_toml(Spanned::new(0..0, DeValue::Table(root.into_inner())), 0)
}

fn from_toml(value: Spanned<DeValue<'_>>, depth: usize) -> Result<Item, Fault> {
    let offset = value.span().start;
    if depth > limits::NESTING {
        return Err(too_deep(offset));
    }
    let value = match value.into_inner() {
        DeValue::String(text) => Value::Text(text.into()),
        DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
            .map_or(Value::Other("a huge number"), Value::Integer),
        DeValue::Float(_) => Value::Other("a fraction"),
        DeValue::Boolean(flag) => Value::Flag(flag),
        DeValue::Datetime(_) => Value::Other("a date"),
        DeValue::Array(items) => {
            Value::List(items.into_iter().map(|item| from_toml(item, depth + 1)).collect::<Result<_, _>>()?)
        }
        DeValue::Table(table) => {
            let entries = table.into_iter().map(|(key, item)| {
                Ok(Entry {
                    offset: key.span().start,
                    key: key.into_inner().into(),
                    item: from_toml(item, depth + 1)?,
                })
            });
            Value::Table(entries.collect::<Result<_, _>>()?)
        }
    };
    Ok(Item { offset, value })
}

/// Annex B of DDS-TSN prints one object after another, with commas to spare and commas missing.
/// Neither leaves any doubt between the members of an object.
fn parse_json(text: &str) -> Result<Item, Fault> {
    let parse = |text| jsonc_parser::parse_to_ast(text, &Default::default(), &Default::default());
    let (mut roots, mut start) = (Vec::new(), 0);
    while start < text.len() {
        let rest = &text[start..];
        let (parsed, length) = match parse(rest) {
            Err(error) if matches!(error.kind(), ParseErrorKind::MultipleRootJsonValues) => {
                let end = error.range().start;
                (parse(&rest[..end]), end + usize::from(rest[end..].starts_with(',')))
            }
            parsed => (parsed, rest.len()),
        };
        let parsed = parsed.map_err(|error| match (error.kind(), start + error.range().start) {
            (ParseErrorKind::NestingDepthExceeded, offset) => too_deep(offset),
            (kind, offset) => {
                (offset, ValueError::new(format!("not valid JSON: {kind}"), "correct the syntax here"))
            }
        })?;
        roots.extend(parsed.value.map(|root| from_json(root, start, 0)).transpose()?);
        start += length;
    }
    Ok(match <[Item; 1]>::try_from(roots) {
        Ok([root]) => root,
        Err(roots) => Item { offset: 0, value: Value::List(roots.into()) },
    })
}

/// `base` is the offset of the text that `value` was parsed from.
fn from_json(value: ast::Value<'_>, base: usize, depth: usize) -> Result<Item, Fault> {
    let offset = base + value.start();
    if depth > limits::NESTING {
        return Err(too_deep(offset));
    }
    let value = match value {
        ast::Value::StringLit(text) => Value::Text(text.value.into()),
        ast::Value::NumberLit(number) => {
            // Some writers give every number a fraction.
            let digits = number.value.strip_suffix(".0").unwrap_or(number.value);
            digits.parse().map_or(Value::Other("a fraction or a huge number"), Value::Integer)
        }
        ast::Value::BooleanLit(flag) => Value::Flag(flag.value),
        ast::Value::NullKeyword(_) => Value::Other("null"),
        ast::Value::Array(list) => Value::List(
            list.elements
                .into_iter()
                .map(|item| from_json(item, base, depth + 1))
                .collect::<Result<_, _>>()?,
        ),
        ast::Value::Object(object) => {
            let entries = object.properties.into_iter().map(|member| {
                let item = from_json(member.value, base, depth + 1)?;
                Ok(Entry { offset: base + member.range.start, key: member.name.into_string().into(), item })
            });
            Value::Table(entries.collect::<Result<_, _>>()?)
        }
    };
    Ok(Item { offset, value })
}
