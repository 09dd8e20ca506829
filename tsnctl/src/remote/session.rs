//! Requests to the tsnctl on one node.

use std::fmt;
use std::io::BufReader;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Instant;

use serde::de::DeserializeOwned;
use tsnd::api::{Error, ErrorKind};

use super::message::{self, Request};
use super::{Connection, Ssh, Target};

/// The way to a node.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Route {
    Ssh(Target),
    /// It is this host.
    Local,
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ssh(target) => target.fmt(f),
            Self::Local => f.write_str("localhost"),
        }
    }
}

/// It connects when it is first used, and again after a request has gone unanswered.
pub(crate) struct Session<'a> {
    ssh: &'a Ssh,
    route: Route,
    connection: Option<BufReader<Connection>>,
}

impl<'a> Session<'a> {
    pub(crate) fn new(ssh: &'a Ssh, route: Route) -> Self {
        Self { ssh, route, connection: None }
    }

    /// After an error, whether it was the node's own answer.
    pub(crate) fn is_connected(&self) -> bool {
        self.connection.is_some()
    }

    fn connect(&self, deadline: Instant) -> Result<BufReader<Connection>, Error> {
        let command = match &self.route {
            Route::Ssh(target) => self.ssh.tsnctl(target, false),
            Route::Local => {
                let mut own = Command::new(std::env::current_exe().unwrap_or("tsnctl".into()));
                own.arg("remote").process_group(0);
                own
            }
        };
        let mut connection = message::connect(command, &self.route.to_string(), Some(deadline))?;
        if let Some(socket) = &self.ssh.socket {
            connection.get_mut().send(&message::line(&Request::Socket(socket.into())));
        }
        Ok(connection)
    }

    pub(crate) fn ask<T: DeserializeOwned>(
        &mut self,
        request: &Request,
        deadline: Instant,
    ) -> Result<T, Error> {
        let mut connection = self.connection.take().map_or_else(|| self.connect(deadline), Ok)?;
        connection.get_mut().deadline = Some(deadline);
        connection.get_mut().send(&message::line(request));
        let answer = message::read(&mut connection).map_err(|error| {
            Error::new(
                ErrorKind::Unreachable,
                format!("lost {}: {}", self.route, connection.get_ref().explain(&error)),
                "check the host and the way to it; if it is only slow, raise --timeout",
            )
        })?;
        self.connection = Some(connection);
        answer
    }
}
