//! TOML and JSON text into the one tree that the readers walk.

use jsonc_parser::ast;
use jsonc_parser::common::Ranged;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::document::{Entry, Item, Value};
use super::text::Fault;
use crate::model::limits;
use crate::model::units::ValueError;

fn too_deep(offset: usize) -> Fault {
    let cause = format!("the nesting is deeper than the limit of {}", limits::NESTING);
    (offset, ValueError::new(cause, "check the file for a missing closing bracket"))
}

pub(super) fn parse_toml(text: &str) -> Result<Item, Fault> {
    let root = DeTable::parse(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        if error.message().contains("recurs") {
            return too_deep(offset);
        }
        let help = "correct the syntax; a profile is TOML, or ieee802-dot1q-cnc-config JSON";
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

pub(super) fn parse_json(text: &str) -> Result<Item, Fault> {
    // Comments and trailing commas leave no doubt about what was meant. A missing comma may.
    let options = jsonc_parser::ParseOptions { allow_missing_commas: false, ..Default::default() };
    let parsed = jsonc_parser::parse_to_ast(text, &Default::default(), &options).map_err(|error| {
        let offset = error.range().start;
        match error.kind() {
            jsonc_parser::errors::ParseErrorKind::NestingDepthExceeded => too_deep(offset),
            kind => (offset, ValueError::new(format!("not valid JSON: {kind}"), "correct the syntax here")),
        }
    })?;
    parsed.value.map_or(Ok(Item { offset: 0, value: Value::Other("nothing") }), |root| from_json(root, 0))
}

fn from_json(value: ast::Value<'_>, depth: usize) -> Result<Item, Fault> {
    let offset = value.start();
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
            list.elements.into_iter().map(|item| from_json(item, depth + 1)).collect::<Result<_, _>>()?,
        ),
        ast::Value::Object(object) => {
            let entries = object.properties.into_iter().map(|member| {
                let item = from_json(member.value, depth + 1)?;
                Ok(Entry { offset: member.range.start, key: member.name.into_string().into(), item })
            });
            Value::Table(entries.collect::<Result<_, _>>()?)
        }
    };
    Ok(Item { offset, value })
}
