//! The client's side of the socket.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use serde::de::DeserializeOwned;
use tsn_profiles::NodeConfig;
use tsn_profiles::config::NodeStream;

use super::{
    ApplyOptions, Command, Error, ErrorKind, LARGEST_MESSAGE, Outcome, Request, Response, Status, TimeStatus,
    VERSION, VERSION_WITH_BPF,
};

/// How long the daemon may work on a request, or on those ahead of it.
const PATIENCE: Duration = Duration::from_secs(120);

/// Talks to a running tsnd. Each call makes a connection of its own.
#[derive(Debug, Clone)]
pub struct Client {
    socket: PathBuf,
}

impl Client {
    /// A client of the daemon at `socket`, which is usually [`DEFAULT_SOCKET`](super::DEFAULT_SOCKET).
    pub fn new(socket: impl Into<PathBuf>) -> Self {
        Self { socket: socket.into() }
    }

    /// The time, and the configuration as read back from the kernel.
    pub fn status(&self) -> Result<Status, Error> {
        self.call(Command::Status, None, ApplyOptions::default())
    }

    /// The time alone; `None` if the daemon runs no gPTP.
    pub fn time(&self) -> Result<Option<TimeStatus>, Error> {
        self.call(Command::Time, None, ApplyOptions::default())
    }

    /// The configuration that was last applied. It takes the right to change it.
    pub fn config(&self) -> Result<Option<NodeConfig>, Error> {
        self.call(Command::Config, None, ApplyOptions::default())
    }

    /// Makes the host match `config`. After an error it has the configuration that it had before.
    pub fn apply(&self, config: NodeConfig, options: ApplyOptions) -> Result<Outcome, Error> {
        self.call(Command::Apply, Some(config), options)
    }

    /// Removes all that tsnd has installed.
    pub fn clear(&self) -> Result<Outcome, Error> {
        self.call(Command::Clear, None, ApplyOptions::default())
    }

    /// Keeps an apply that was made with [`ApplyOptions::confirm_within`].
    pub fn confirm(&self) -> Result<Outcome, Error> {
        self.call(Command::Confirm, None, ApplyOptions::default())
    }

    /// Goes back to the configuration before the last apply or clear.
    pub fn rollback(&self) -> Result<Outcome, Error> {
        self.call(Command::Rollback, None, ApplyOptions::default())
    }

    fn call<T: DeserializeOwned>(
        &self,
        command: Command,
        config: Option<NodeConfig>,
        options: ApplyOptions,
    ) -> Result<T, Error> {
        let version = if config.as_ref().is_some_and(needs_bpf) { VERSION_WITH_BPF } else { VERSION };
        self.send(&Request { version, command, config, options, srp: None })
    }

    pub(super) fn call_srp<T: DeserializeOwned>(&self, srp: super::srp::Request) -> Result<T, Error> {
        let (command, options) = (Command::Srp, ApplyOptions::default());
        self.send(&Request { version: VERSION, command, config: None, options, srp: Some(srp) })
    }

    fn send<T: DeserializeOwned>(&self, request: &Request) -> Result<T, Error> {
        let path = self.socket.display();
        let stream = UnixStream::connect(&self.socket).map_err(|error| {
            Error::new(
                ErrorKind::Unreachable,
                format!("cannot reach tsnd at {path}: {error}"),
                "start tsnd, or pass its --socket",
            )
        })?;
        let patience = PATIENCE.saturating_add(request.options.sync_timeout.into());
        match exchange(&stream, request, patience) {
            Ok(Response::Ok(answer)) => Ok(answer),
            Ok(Response::Error(error)) => Err(error),
            Err(error) => Err(Error::failed(
                format!("tsnd at {path} gave no usable answer: {error}"),
                "see its log, and `tsnctl status` for what it has now",
            )),
        }
    }
}

fn needs_bpf(config: &NodeConfig) -> bool {
    let is_regulated = |stream: &NodeStream| stream.egress.iter().any(|egress| egress.regulation.is_some());
    config.cqf_cycle.is_some()
        || config.streams.iter().any(|stream| stream.frer.is_some() || is_regulated(stream))
}

fn exchange<T: DeserializeOwned>(
    mut stream: &UnixStream,
    request: &Request,
    patience: Duration,
) -> io::Result<Response<T>> {
    stream.set_read_timeout(Some(patience))?;
    stream.set_write_timeout(Some(patience))?;
    let mut line = serde_json::to_vec(request)?;
    line.push(b'\n');
    // A daemon that refuses early stops reading, and its answer says more than the broken pipe.
    let sent = stream.write_all(&line);
    line.clear();
    BufReader::new(stream.take(2 * LARGEST_MESSAGE)).read_until(b'\n', &mut line)?;
    serde_json::from_slice(&line).map_err(|error| sent.err().unwrap_or(error.into()))
}
