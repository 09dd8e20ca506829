//! The daemon's side of the socket. Each client has a thread, a deadline and a size limit, so none
//! can hold up another.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use nix::unistd::{Gid, Uid};
use serde::{Deserialize, Serialize};
use tsn_profiles::NodeConfig;

use super::socket_file::SocketFile;
use super::{
    Command, Error, ErrorKind, LARGEST_MESSAGE, Outcome, Request, Response, Status, SyncState, VERSION,
    VERSION_WITH_BPF, srp,
};
use crate::kernel::process::Peer;
use crate::reconcile::{Engine, EngineHandle};
use crate::srp::SrpService;
use crate::sync::TimeService;
use crate::synce::SynceService;

/// For a client to send its request, and again to take the answer.
const CLIENT_DEADLINE: Duration = Duration::from_secs(10);
const TRUSTED_CONNECTIONS: usize = 256;
const OTHER_CONNECTIONS: usize = 8;
/// Those who may only look have nothing long to say.
const LARGEST_QUESTION: u64 = 4096;

pub(crate) struct Server {
    listener: UnixListener,
    file: SocketFile,
    group: Option<Gid>,
}

#[derive(Clone)]
pub(crate) struct Services {
    pub(crate) engine: EngineHandle,
    pub(crate) time: Option<TimeService>,
    pub(crate) srp: Option<SrpService>,
    pub(crate) synce: Option<SynceService>,
}

impl Server {
    /// Anyone may connect. What they may do depends on who the kernel says that they are.
    pub(crate) fn bind(path: &Path, group: Option<Gid>) -> Result<Self, Error> {
        let (listener, file) =
            SocketFile::bind(path, 0o666, |path| UnixListener::bind(path)).map_err(|error| {
                Error::failed(
                    format!("cannot listen on {}: {error}", path.display()),
                    "give each tsnd a --socket of its own that it may create",
                )
            })?;
        Ok(Self { listener, file, group })
    }

    /// Serves in the background. Dropping the result takes the socket away.
    pub(crate) fn serve(self, services: Services) -> SocketFile {
        let Self { listener, file, group } = self;
        std::thread::spawn(move || accept_clients(&listener, group, &services));
        file
    }
}

fn accept_clients(listener: &UnixListener, group: Option<Gid>, services: &Services) {
    // Each user's connections share a token, whose count is theirs.
    let mut tokens: HashMap<Uid, Weak<()>> = HashMap::new();
    loop {
        let Ok((stream, _)) = listener.accept() else {
            // Probably out of descriptors, until some client's deadline passes.
            std::thread::sleep(Duration::from_millis(100));
            continue;
        };
        let Ok(peer) = Peer::of(&stream) else { continue };
        let trusted = peer.is_trusted(group);
        tokens.retain(|_, token| token.strong_count() > 0);
        let token = tokens.get(&peer.user).and_then(Weak::upgrade).unwrap_or_default();
        tokens.insert(peer.user, Arc::downgrade(&token));
        if Arc::strong_count(&token) > if trusted { TRUSTED_CONNECTIONS } else { OTHER_CONNECTIONS } {
            let _ = respond::<()>(
                &stream,
                Err(Error::failed("you have too many connections to tsnd", "close some, and try again")),
            );
            continue;
        }
        let services = services.clone();
        // If there is no thread to be had, the client sees its connection close.
        let _ = std::thread::Builder::new().spawn(move || {
            let _ = services.serve(&stream, trusted);
            drop(token);
        });
    }
}

fn denied() -> Error {
    Error::new(
        ErrorKind::Denied,
        "only root and tsnd's --group may change the configuration",
        "use sudo, or join that group",
    )
}

impl Services {
    fn serve(&self, stream: &UnixStream, trusted: bool) -> io::Result<()> {
        let request = match read_request(stream, trusted) {
            Ok(request) => request,
            Err(error) => return respond::<()>(stream, Err(error)),
        };
        match request.command {
            Command::Time => respond(stream, Ok(self.time.as_ref().map(TimeService::status))),
            Command::Status => respond(stream, self.status()),
            _ if !trusted => respond::<()>(stream, Err(denied())),
            Command::Config => respond(stream, self.engine.run(|engine| Ok(engine.config().cloned()))),
            Command::Apply => respond(stream, self.apply(request)),
            Command::Confirm => {
                let outcome = self.engine.run(|engine| engine.confirm());
                self.srp.iter().for_each(SrpService::look_again);
                respond(stream, outcome)
            }
            Command::Rollback => respond(stream, self.change(None, false, Engine::rollback)),
            Command::Clear => respond(stream, self.change(None, false, Engine::clear)),
            Command::Srp => self.srp(stream, request.srp),
        }
    }

    /// SRP has a say in every change of the configuration.
    fn change(
        &self,
        next: Option<NodeConfig>,
        force: bool,
        work: impl FnOnce(&mut Engine) -> Result<Outcome, Error> + Send + 'static,
    ) -> Result<Outcome, Error> {
        let Some(srp) = self.srp.clone() else { return self.engine.run(work) };
        self.engine.run(move |engine| srp.guard(engine, next.as_ref(), force, work))
    }

    fn srp(&self, stream: &UnixStream, request: Option<srp::Request>) -> io::Result<()> {
        let refuse = |error| respond::<()>(stream, Err(error));
        match (&self.srp, request) {
            (None, _) => refuse(Error::failed("this tsnd runs no SRP", "start it with --srp")),
            (_, None) => refuse(Error::invalid("the request has no srp", "send declare or withdraw in it")),
            (Some(srp), Some(srp::Request::Declare(declaration))) => {
                respond(stream, srp.declare(declaration))
            }
            (Some(srp), Some(srp::Request::Withdraw(id))) => respond(stream, srp.withdraw(id)),
            (Some(srp), Some(srp::Request::Hear(known))) => respond(stream, srp.heard(known)),
        }
    }

    /// Returns once each has answered.
    pub(crate) fn call_on_every_thread(&self) {
        let _ = self.engine.run(|_| Ok(()));
        self.time.as_ref().map(TimeService::status);
        self.srp.as_ref().map(SrpService::status);
        self.synce.as_ref().map(SynceService::status);
    }

    pub(crate) fn status(&self) -> Result<Status, Error> {
        let config = self.engine.run(|engine| engine.status())?;
        let time = self.time.as_ref().map(TimeService::status);
        let (srp, synce) =
            (self.srp.as_ref().map(SrpService::status), self.synce.as_ref().map(SynceService::status));
        Ok(Status { daemon_version: env!("CARGO_PKG_VERSION").into(), time, config, srp, synce })
    }

    fn apply(&self, Request { config, options, .. }: Request) -> Result<Outcome, Error> {
        let config =
            config.ok_or_else(|| Error::invalid("apply has no config", "send the node's configuration"))?;
        let needs_time = !options.dry_run && config.ports.iter().any(|port| port.gates.is_some());
        // The wait is here and not in the engine, which has other clients and repairs to see to.
        if let Some(time) = self.time.as_ref().filter(|_| needs_time) {
            time.wait_for(options.sync_timeout.into(), |time| time.state != SyncState::Unlocked).map_err(
                |reason| {
                    let help = "see `tsnctl status`; gates need synchronised time, and nothing was changed";
                    Error::failed(format!("gPTP has not settled: {reason}"), help)
                },
            )?;
        }
        // With a confirmation running out, the user must not be kept waiting.
        let synchronized =
            self.time.as_ref().filter(|time| options.confirm_within.is_none() && time.status().synchronized);
        let patience = options.sync_timeout.into();
        let next = self.srp.is_some().then(|| config.clone());
        let mut outcome = self.change(next, options.force, move |engine| engine.apply(config, &options))?;
        // An adapter reset has cost the link, and gPTP with it.
        if let Some(Err(reason)) = synchronized.map(|time| time.wait_for(patience, |time| time.synchronized))
        {
            outcome.warnings.push(format!("gPTP has not come back yet: {reason}"));
        }
        Ok(outcome)
    }
}

/// Repeats `transfer` until it says that it is done, giving it the time that is left.
pub(crate) fn before_deadline(mut transfer: impl FnMut(Duration) -> io::Result<bool>) -> io::Result<()> {
    let deadline = Instant::now() + CLIENT_DEADLINE;
    loop {
        let left = deadline.checked_duration_since(Instant::now()).filter(|left| !left.is_zero());
        if transfer(left.ok_or(io::ErrorKind::TimedOut)?)? {
            return Ok(());
        }
    }
}

fn read_request(mut stream: &UnixStream, trusted: bool) -> Result<Request, Error> {
    const HELP: &str = r#"send one line of JSON, such as {"version": 1, "command": "status"}"#;
    let limit = if trusted { LARGEST_MESSAGE } else { LARGEST_QUESTION };
    let (mut line, mut chunk) = (Vec::new(), [0; 16 << 10]);
    before_deadline(|left| {
        stream.set_read_timeout(Some(left))?;
        let length = stream.read(&mut chunk)?;
        let end = chunk[..length].iter().position(|&byte| byte == b'\n');
        line.extend(&chunk[..end.unwrap_or(length)]);
        Ok(length == 0 || end.is_some() || line.len() as u64 > limit)
    })
    .map_err(|_| {
        Error::invalid(format!("no whole request came within {} s", CLIENT_DEADLINE.as_secs()), HELP)
    })?;
    if line.len() as u64 > limit {
        let too_large = format!("the request is larger than the limit of {} MiB", LARGEST_MESSAGE >> 20);
        return Err(if trusted {
            Error::invalid(too_large, "give this node fewer streams")
        } else {
            denied()
        });
    }

    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    let request: Result<Request, _> = serde_json::from_slice(&line);
    // A later version's request may be unreadable for that reason alone.
    let version = match &request {
        Ok(request) => request.version,
        Err(_) => serde_json::from_slice(&line).map_or(VERSION, |Versioned { version }| version),
    };
    if !(VERSION..=VERSION_WITH_BPF).contains(&version) {
        return Err(Error::invalid(
            format!(
                "the request has version {version}, and this tsnd speaks {VERSION} to {VERSION_WITH_BPF}"
            ),
            "upgrade tsnd",
        ));
    }
    request.map_err(|error| Error::invalid(format!("the request cannot be read: {error}"), HELP))
}

fn respond<T: Serialize>(mut stream: &UnixStream, result: Result<T, Error>) -> io::Result<()> {
    let mut line = serde_json::to_vec(&result.map_or_else(Response::Error, Response::Ok))?;
    line.push(b'\n');
    let mut rest = line.as_slice();
    before_deadline(|left| {
        stream.set_write_timeout(Some(left))?;
        rest = &rest[stream.write(rest)?..];
        Ok(rest.is_empty())
    })
}
