//! Results as text for people, or as JSON.

mod colour;
mod gates;
pub(crate) mod listen;
pub(crate) mod network;
pub(crate) mod plan;
pub(crate) mod progress;
mod srp;
pub(crate) mod status;
mod synce;
pub(crate) mod table;
pub(crate) mod terminal;

use std::fs;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use serde::Serialize;
use tsn_profiles::Nanos;
use tsnd::api::{Change, Outcome};

use crate::exit::{Failure, Result};

#[derive(Debug, Clone, Copy)]
pub(crate) struct Output {
    pub(crate) json: bool,
}

impl Output {
    pub(crate) fn show(self, value: &impl Serialize, text: impl FnOnce() -> String) -> Result<()> {
        self.show_as(value, text, true)
    }

    /// Without indentation, a large plan has less than half the size.
    pub(crate) fn show_as(
        self,
        value: &impl Serialize,
        text: impl FnOnce() -> String,
        indents: bool,
    ) -> Result<()> {
        let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
        let written = if self.json {
            let json = if indents {
                serde_json::to_writer_pretty(&mut out, value)
            } else {
                serde_json::to_writer(&mut out, value)
            };
            json.map_err(io::Error::from).and_then(|()| writeln!(out))
        } else {
            out.write_all(text().as_bytes())
        };
        written.and_then(|()| out.flush()).or_else(|error| unwritten(&error))
    }
}

/// It is no failure if a reader such as `head` has seen enough.
pub(crate) fn unwritten(error: &io::Error) -> Result<()> {
    match error.kind() {
        io::ErrorKind::BrokenPipe => Ok(()),
        _ => Err(Failure::at_run_time(format!("cannot write the output: {error}"), "check where it is sent")),
    }
}

/// A file that is there already is replaced whole or not at all. Anything else, such as a pipe, is written to.
pub(crate) fn write_file(path: &Path, content: &str) -> Result<()> {
    let written = if fs::symlink_metadata(path).is_ok_and(|present| present.is_file()) {
        let partial = path.with_file_name(format!(".tsnctl-{}", std::process::id()));
        let write = |mut file: fs::File| {
            file.set_permissions(fs::metadata(path)?.permissions())
                .and_then(|()| file.write_all(content.as_bytes()))
        };
        fs::File::create_new(&partial)
            .and_then(write)
            .and_then(|()| fs::rename(&partial, path))
            .inspect_err(|_| drop(fs::remove_file(&partial)))
    } else {
        fs::write(path, content)
    };
    written.map_err(|error| {
        Failure::at_run_time(format!("cannot write {}: {error}", path.display()), "choose another --out")
    })
}

/// Writes a line to standard error, which unlike `eprintln!` may be closed.
pub(crate) fn complain(text: &str) {
    let _ = writeln!(io::stderr(), "{text}");
}

/// Text from another machine, without the characters that would steer a terminal or start a line.
pub(crate) fn printable(text: &str) -> String {
    let steers = |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars().map(|c| if steers(c) { c.escape_default().to_string() } else { c.to_string() }).collect()
}

pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub(crate) fn signed(nanos: i64) -> String {
    format!("{}{}", if nanos < 0 { "-" } else { "" }, Nanos(nanos.unsigned_abs()))
}

pub(crate) fn change(change: &Change, is_dry_run: bool) -> String {
    let note = if change.interrupts && is_dry_run { " (interrupts traffic)" } else { "" };
    format!("{}: {}{note}", change.port, change.action)
}

pub(crate) fn changes(outcome: &Outcome, is_dry_run: bool) -> String {
    outcome.changes.iter().map(|each| format!("  {}\n", change(each, is_dry_run))).collect()
}
