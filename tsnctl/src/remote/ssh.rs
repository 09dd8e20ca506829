//! The command lines that start ssh.

use std::fmt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::str::FromStr;

/// What ssh takes as its destination.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Target(String);

impl FromStr for Target {
    type Err = String;

    /// ssh would take a leading dash for an option, and may pass the rest to a shell in a `ProxyCommand`.
    fn from_str(text: &str) -> Result<Self, String> {
        let is_plain = |c: char| c.is_alphanumeric() || "._-@:/[]%+".contains(c);
        let is_option = text.split(['@', '/']).any(|part| part.starts_with('-'));
        if text.is_empty() || is_option || !text.chars().all(is_plain) {
            return Err(format!("{text:?} is no SSH target, such as plc, root@plc or ssh://plc:2222"));
        }
        Ok(Self(text.to_owned()))
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// What the user has chosen for all hosts.
#[derive(Debug, Clone)]
pub(crate) struct Ssh {
    pub(crate) config: Option<PathBuf>,
    /// The daemon's socket, unless it is the usual one.
    pub(crate) socket: Option<PathBuf>,
}

impl Ssh {
    fn command(&self) -> Command {
        let mut command = Command::new("ssh");
        if let Some(config) = &self.config {
            command.arg("-F").arg(config);
        }
        // What a user has set up for logins would be in the way.
        command.args(["-T", "-x", "-o", "RemoteCommand=none", "-o", "ClearAllForwardings=yes"]);
        command
    }

    /// Many run at once, so none may prompt. Ctrl-C must not end them, as they are needed to undo.
    fn unattended(&self) -> Command {
        let mut command = self.command();
        command.args(["-o", "BatchMode=yes"]).process_group(0);
        command
    }

    pub(super) fn tsnctl(&self, target: &Target, may_prompt: bool) -> Command {
        let mut command = if may_prompt { self.command() } else { self.unattended() };
        command.args(["--", &target.0, "tsnctl remote"]);
        command
    }

    /// On port 830, unless the target names a port or ssh's configuration has one other than 22.
    pub(crate) fn netconf(&self, target: &Target) -> Command {
        let names_port = target.0.strip_prefix("ssh://").and_then(|rest| rest.rsplit_once(':'));
        let names_port = names_port.is_some_and(|(_, port)| port.parse::<u16>().is_ok());
        let has_usual_port = || {
            let settings = self.command().args(["-G", "--", &target.0]).stdin(Stdio::null()).output();
            settings.is_ok_and(|it| String::from_utf8_lossy(&it.stdout).lines().any(|line| line == "port 22"))
        };
        let mut command = self.unattended();
        if !names_port && has_usual_port() {
            command.args(["-p", "830"]);
        }
        command.args(["-s", "--", &target.0, "netconf"]);
        command
    }
}
