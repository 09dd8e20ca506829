//! `tsnctl remote`: the far end, which sshd starts.

use std::collections::HashMap;
use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::path::PathBuf;

use nix::sys::signal::{SigSet, Signal, kill};
use nix::unistd::Pid;
use tsnd::api::Client;

use super::change::Node;
use super::message::{self, GREETING, Request, VERSION};
use crate::commands::Context;
use crate::exit::{Exit, Failure, Result};
use crate::input::{FORWARDED, LARGEST_PLAN};
use crate::network::Inventory;

/// Of all the files of one command.
const MOST_BYTES: u64 = 2 * LARGEST_PLAN;

/// `run` carries out a command line.
pub(crate) fn serve(context: &Context, run: fn(Vec<OsString>, &Context) -> Result) -> Result {
    let broken = |error: io::Error| {
        Failure::usage(format!("no whole request came: {error}"), "this command is for tsnctl's own use")
    };
    writeln!(io::stdout(), "{GREETING}{VERSION}").map_err(broken)?;
    let mut node = Node::new(context.daemon.clone());
    let failure = loop {
        let request = match message::read(&mut io::stdin().lock()) {
            Ok(request) => request,
            Err(error) => break error,
        };
        let line = match request {
            Request::Run { words, files, terminal } => {
                terminal.adopt();
                let _ = FORWARDED.set(receive(files).map_err(broken)?);
                end_with_the_connection();
                return run(words, context);
            }
            Request::Socket(path) => {
                node = Node::new(Client::new(context.ssh.socket.clone().unwrap_or(path.into())));
                continue;
            }
            Request::Inventory => message::line(&Inventory::take(&node.daemon)),
            Request::Status => message::line(&node.daemon.status()),
            Request::Check { config, force, patience_ns } => {
                message::line(&node.check(*config, force, patience_ns))
            }
            Request::Apply { confirm_within_ns, patience_ns } => {
                message::line(&node.apply(confirm_within_ns, patience_ns))
            }
            Request::Verify { change, patience_ns } => message::line(&node.verify(change, patience_ns)),
            Request::Confirm(change) => message::line(&node.confirm(change)),
            Request::Undo(change) => message::line(&node.undo(change)),
            Request::Settle { patience_ns } => message::line(&node.settle(patience_ns)),
        };
        if let Err(error) = io::stdout().write_all(&line) {
            break error;
        }
    };
    node.abandon();
    if failure.kind() == io::ErrorKind::UnexpectedEof { Ok(Exit::Done) } else { Err(broken(failure)) }
}

fn receive(files: Vec<(OsString, u64)>) -> io::Result<HashMap<PathBuf, Vec<u8>>> {
    let mut input = io::stdin().lock().take(MOST_BYTES);
    let read = |(path, length): (OsString, u64)| {
        let mut bytes = Vec::new();
        // Half a profile may well be a valid one.
        if input.by_ref().take(length).read_to_end(&mut bytes)? as u64 != length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok((path.into(), bytes))
    };
    files.into_iter().map(read).collect()
}

/// Without a terminal, sshd sends no signal when the user has gone, and `talk` would go on.
fn end_with_the_connection() {
    std::thread::spawn(|| {
        // A command that holds the signal back for itself must not have it land here.
        let _ = SigSet::all().thread_block();
        let _ = io::copy(&mut io::stdin().lock(), &mut io::sink());
        let _ = kill(Pid::this(), Signal::SIGTERM);
    });
}
