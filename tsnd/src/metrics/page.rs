//! Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};

pub(super) type Labels<'a> = [(&'static str, &'a str)];

/// Samples in any order. They are written family by family, as the format requires.
#[derive(Debug, Default)]
pub(super) struct Page(BTreeMap<&'static str, String>);

impl Page {
    /// A name that ends in `_total` is a counter's, and any other a gauge's.
    pub(super) fn add(&mut self, name: &'static str, help: &str, labels: &Labels<'_>, value: impl Display) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let head = || format!("# HELP tsnd_{name} {help}\n# TYPE tsnd_{name} {kind}\n");
        let label = |(name, value): &(&str, &str)| {
            format!("{name}=\"{}\"", value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"))
        };
        let labels = labels.iter().map(label).collect::<Vec<_>>().join(",");
        let labels = if labels.is_empty() { labels } else { format!("{{{labels}}}") };
        let _ = writeln!(self.0.entry(name).or_insert_with(head), "tsnd_{name}{labels} {value}");
    }

    pub(super) fn flag(&mut self, name: &'static str, help: &str, labels: &Labels<'_>, is_so: bool) {
        self.add(name, help, labels, u8::from(is_so));
    }

    /// A time that is not known has no sample.
    pub(super) fn time(&mut self, name: &'static str, help: &str, labels: &Labels<'_>, nanos: Option<i64>) {
        nanos.into_iter().for_each(|nanos| self.add(name, help, labels, nanos as f64 / 1e9));
    }

    pub(super) fn finish(self) -> String {
        self.0.into_values().collect()
    }
}
