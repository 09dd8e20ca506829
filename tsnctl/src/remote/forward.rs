//! `--host`: one command, run on another host with this host's files.

use std::collections::BTreeMap;
use std::io::{self, BufRead, Write};
use std::path::PathBuf;

use clap::ArgMatches;
use tsn_profiles::Source;
use tsnd::api::{Error, ErrorKind};

use super::Target;
use super::message::{self, Request};
use crate::commands::Context;
use crate::exit::{Exit, Result};
use crate::input::{LARGEST_PLAN, bytes_of};
use crate::render::terminal::Terminal;
use crate::render::{printable, unwritten};

/// The files that a command line names for reading, each with its size limit. They are known by the
/// names that their values have in the help.
pub(crate) fn files_named(command: &clap::Command, matches: &ArgMatches) -> BTreeMap<PathBuf, u64> {
    let mut files = BTreeMap::new();
    for argument in command.get_arguments() {
        let limit = match argument.get_value_names().and_then(<[_]>::first).map(|name| name.as_str()) {
            Some("FILE") => Source::MAX_BYTES as u64,
            Some("PLAN.json") => LARGEST_PLAN,
            _ => continue,
        };
        let paths = matches.get_raw(argument.get_id().as_str()).into_iter().flatten();
        files.extend(paths.map(|path| (PathBuf::from(path), limit)));
    }
    if let Some((name, matches)) = matches.subcommand() {
        files.extend(command.find_subcommand(name).into_iter().flat_map(|inner| files_named(inner, matches)));
    }
    files
}

/// Runs this process's own command line on `host`.
pub(crate) fn forward(host: &Target, files: &BTreeMap<PathBuf, u64>, context: &Context) -> Result {
    let contents: Vec<Vec<u8>> =
        files.iter().map(|(path, limit)| bytes_of(path, *limit)).collect::<Result<_>>()?;
    let files = files.keys().zip(&contents).map(|(path, bytes)| (path.into(), bytes.len() as u64)).collect();
    let mut connection = message::connect(context.ssh.tsnctl(host, true), &host.to_string(), None)
        .map_err(|error| Error::new(error.kind, printable(&error.message), error.help))?;
    let far_end = connection.get_mut();
    far_end.pass_complaints_on();
    let (words, terminal) = (std::env::args_os().collect(), Terminal::get());
    far_end.send(&message::line(&Request::Run { words, files, terminal }));
    contents.into_iter().for_each(|bytes| far_end.send(&bytes));

    let mut out = io::stdout().lock();
    while let Ok(chunk @ [_, ..]) = connection.fill_buf() {
        let length = chunk.len();
        // The command must run to its end even if nobody reads on.
        out.write_all(chunk).and_then(|()| out.flush()).or_else(|error| unwritten(&error))?;
        connection.consume(length);
    }
    let code = connection.get_mut().exit_code();
    let exits = [Exit::Done, Exit::Failed, Exit::BadInput, Exit::Refused];
    exits.into_iter().find(|exit| Some(*exit as i32) == code).ok_or_else(|| {
        let message = format!("the command on {host} was cut off, and may or may not have been carried out");
        Error::new(ErrorKind::Unreachable, message, format!("see `tsnctl --host {host} status`")).into()
    })
}
