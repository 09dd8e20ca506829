//! What two tsnctl say to each other: a greeting, then one line of JSON for each request and each answer.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read};
use std::process::Command;
use std::time::Instant;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tsn_profiles::{Nanos, NodeConfig};
use tsnd::api::{Error, ErrorKind};

use super::Change;
use super::connection::Connection;
use crate::render::terminal::Terminal;

/// It is followed by the version, and tells the answers from whatever a login script prints.
pub(super) const GREETING: &str = "tsnctl remote, version ";
pub(super) const VERSION: u32 = 1;

const LONGEST_LINE: u64 = 128 << 20;
const MOST_BEFORE_THE_GREETING: u64 = 64 << 10;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", rename_all_fields = "kebab-case")]
pub(crate) enum Request {
    /// The files' contents follow. From then on, the output and the exit status are the command's.
    Run {
        words: Vec<OsString>,
        files: Vec<(OsString, u64)>,
        /// The user's. Earlier releases neither send nor heed it.
        #[serde(default)]
        terminal: Terminal,
    },
    /// The daemon's socket, unless the far end has been given one.
    Socket(OsString),
    Inventory,
    Status,
    /// A dry run. The far end keeps the configuration for `Apply`.
    Check {
        config: Box<NodeConfig>,
        force: bool,
        patience_ns: Nanos,
    },
    Apply {
        confirm_within_ns: Nanos,
        patience_ns: Nanos,
    },
    /// Waits until the kernel has all of it, which a neighbour's adapter reset may delay.
    Verify {
        change: Change,
        patience_ns: Nanos,
    },
    Confirm(Change),
    Undo(Change),
    /// Waits for gPTP, and answers with the reason if it has not come back.
    Settle {
        patience_ns: Nanos,
    },
}

pub(super) fn line(message: &impl Serialize) -> Vec<u8> {
    // Nothing in a message can fail to be written.
    let mut line = serde_json::to_vec(message).unwrap_or_default();
    line.push(b'\n');
    line
}

pub(super) fn read<T: DeserializeOwned>(from: &mut impl BufRead) -> io::Result<T> {
    let mut line = Vec::new();
    from.take(LONGEST_LINE).read_until(b'\n', &mut line)?;
    match line.last() {
        Some(b'\n') => serde_json::from_slice(&line)
            .map_err(|error| io::Error::other(format!("a message cannot be read: {error}"))),
        _ if line.len() as u64 == LONGEST_LINE => {
            Err(io::Error::other(format!("a message is larger than the limit of {} MiB", LONGEST_LINE >> 20)))
        }
        _ => Err(io::ErrorKind::UnexpectedEof.into()),
    }
}

/// Starts `command`, and waits until the tsnctl at its far end has greeted.
pub(super) fn connect(
    command: Command,
    place: &str,
    deadline: Option<Instant>,
) -> Result<BufReader<Connection>, Error> {
    let mut connection = BufReader::new(Connection::open(command, deadline)?);
    match read_greeting(&mut connection) {
        Ok(VERSION) => Ok(connection),
        Ok(version) => Err(Error::new(
            ErrorKind::Failed,
            format!("the tsnctl on {place} speaks version {version}, and this one {VERSION}"),
            "use the same release on both",
        )),
        Err(error) => Err(Error::new(
            ErrorKind::Unreachable,
            format!("cannot run tsnctl on {place}: {}", connection.get_ref().explain(&error)),
            format!("check that `ssh {place} tsnctl --version` works, and shows this release or a later one"),
        )),
    }
}

fn read_greeting(from: &mut impl BufRead) -> io::Result<u32> {
    for line in from.take(MOST_BEFORE_THE_GREETING).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).into_owned();
        if let Some(version) = line.rsplit_once(GREETING).and_then(|(_, version)| version.parse().ok()) {
            return Ok(version);
        }
    }
    Err(io::ErrorKind::UnexpectedEof.into())
}
