//! YANG instance data, and its two encodings (RFC 7950 and 7951).

use std::fmt::Write;

use quick_xml::escape::escape;
use serde::{Serialize, Serializer};

use crate::Nanos;

pub(super) enum Data {
    Text(String),
    /// Of up to 32 bits. JSON has wider ones as text.
    Number(u32),
    Flag(bool),
    /// `module:name`.
    Identity(&'static str),
    Empty,
    /// A name has `module:` before it where the module changes. A list's keys come first.
    Container(Vec<(&'static str, Data)>),
    List(Vec<Data>),
}

/// A container of `"name" => value`. A value that is an `Option` is left out when it is `None`.
macro_rules! data {
    ($($name:expr => $value:expr),* $(,)?) => {
        $crate::export::yang::Data::container([$(($name, $crate::export::yang::Value::into_data($value))),*])
    };
}
pub(super) use data;

pub(super) trait Value {
    fn into_data(self) -> Option<Data>;
}

macro_rules! values {
    ($($type:ty => $make:expr),* $(,)?) => {
        $(impl Value for $type {
            fn into_data(self) -> Option<Data> {
                $make(self)
            }
        })*
    };
}

values! {
    Data => Some,
    String => |text| Some(Data::Text(text)),
    &str => |text: &str| Some(Data::Text(text.to_owned())),
    bool => |flag| Some(Data::Flag(flag)),
    u8 => |number: u8| Some(Data::Number(number.into())),
    u16 => |number: u16| Some(Data::Number(number.into())),
    u32 => |number| Some(Data::Number(number)),
    Vec<Data> => |items: Vec<Data>| (!items.is_empty()).then_some(Data::List(items)),
}

impl<T: Value> Value for Option<T> {
    fn into_data(self) -> Option<Data> {
        self?.into_data()
    }
}

/// In seconds, if 32 bits can say it.
pub(super) fn fraction(time: Nanos) -> Option<Data> {
    const SECOND: Nanos = Nanos(1_000_000_000);
    let common = time.gcd(SECOND).0;
    Some(
        data! { "numerator" => u32::try_from(time.0 / common).ok()?, "denominator" => (SECOND.0 / common) as u32 },
    )
}

fn namespace(module: &str) -> String {
    if module.starts_with("ieee") {
        format!("urn:ieee:std:802.1Q:yang:{module}")
    } else {
        format!("urn:ietf:params:xml:ns:yang:{module}")
    }
}

impl Data {
    pub(super) fn container(entries: impl IntoIterator<Item = (&'static str, Option<Self>)>) -> Self {
        Self::Container(entries.into_iter().filter_map(|(name, value)| Some((name, value?))).collect())
    }

    pub(super) fn json(&self) -> String {
        // Nothing in it can fail to be written.
        serde_json::to_string_pretty(self).unwrap_or_default() + "\n"
    }

    /// The content of NETCONF's `<config>`, which has no element round it.
    pub(super) fn xml(&self) -> String {
        let mut text = String::new();
        if let Self::Container(entries) = self {
            entries.iter().for_each(|(name, value)| value.write_xml(name, 0, &mut text));
        }
        text
    }

    /// Writing to a string cannot fail.
    fn write_xml(&self, name: &str, depth: usize, out: &mut String) {
        let (module, local) =
            name.split_once(':').map_or((None, name), |(module, local)| (Some(module), local));
        let tag = format!("{:1$}<{local}", "", 2 * depth)
            + &module.map_or(String::new(), |module| format!(" xmlns=\"{}\"", namespace(module)));
        let _ = match self {
            Self::List(items) => return items.iter().for_each(|item| item.write_xml(name, depth, out)),
            Self::Text(text) => writeln!(out, "{tag}>{}</{local}>", escape(text)),
            Self::Number(number) => writeln!(out, "{tag}>{number}</{local}>"),
            Self::Flag(flag) => writeln!(out, "{tag}>{flag}</{local}>"),
            Self::Empty => writeln!(out, "{tag}/>"),
            Self::Identity(identity) => {
                let module = identity.split(':').next().unwrap_or_default();
                writeln!(out, "{tag} xmlns:{module}=\"{}\">{identity}</{local}>", namespace(module))
            }
            Self::Container(entries) => {
                let _ = writeln!(out, "{tag}>");
                entries.iter().for_each(|(name, value)| value.write_xml(name, depth + 1, out));
                writeln!(out, "{:1$}</{local}>", "", 2 * depth)
            }
        };
    }
}

impl Serialize for Data {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Text(text) => to.serialize_str(text),
            Self::Identity(identity) => to.serialize_str(identity),
            Self::Number(number) => to.serialize_u32(*number),
            Self::Flag(flag) => to.serialize_bool(*flag),
            Self::Empty => to.collect_seq([()]),
            Self::Container(entries) => to.collect_map(entries.iter().map(|(name, value)| (name, value))),
            Self::List(items) => to.collect_seq(items),
        }
    }
}
