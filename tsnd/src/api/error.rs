//! What goes wrong, in a form that crosses the socket.

use serde::{Deserialize, Serialize};

use crate::kernel::KernelError;

/// What kind of thing went wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum ErrorKind {
    /// The request or the settings make no sense.
    Invalid,
    /// The caller may not do this.
    Denied,
    /// No daemon answers.
    Unreachable,
    /// The host or the kernel cannot do it.
    #[serde(other)]
    Failed,
}

/// A failure, with its cure.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
#[non_exhaustive]
pub struct Error {
    /// For programs.
    pub kind: ErrorKind,
    /// What is wrong. It quotes the kernel where the kernel refused.
    pub message: String,
    /// What to do about it.
    pub help: String,
}

impl Error {
    /// A failure of this kind.
    pub fn new(kind: ErrorKind, message: impl Into<String>, help: impl Into<String>) -> Self {
        Self { kind, message: message.into(), help: help.into() }
    }

    pub(crate) fn invalid(message: impl Into<String>, help: impl Into<String>) -> Self {
        Self::new(ErrorKind::Invalid, message, help)
    }

    pub(crate) fn failed(message: impl Into<String>, help: impl Into<String>) -> Self {
        Self::new(ErrorKind::Failed, message, help)
    }

    pub(crate) fn kernel(doing: impl std::fmt::Display, error: &KernelError) -> Self {
        use nix::errno::Errno;
        let help = match () {
            () if error.is(Errno::EPERM) || error.is(Errno::EACCES) => {
                "run as root, or with CAP_NET_ADMIN, CAP_NET_RAW and CAP_SYS_TIME"
            }
            () if error.is(Errno::ENOENT) => "check that the kernel has the module for this, and can load it",
            () if error.is(Errno::ENODEV) => "check the name with `ip link`",
            () => "check that the NIC and its driver support this; `ethtool -l PORT` shows its queues",
        };
        Self::failed(format!("{doing}: the kernel says: {error}"), help)
    }

    /// The message and the cure, as the programs print them.
    pub fn report(&self) -> String {
        format!("error: {}\n  help: {}", self.message, self.help)
    }
}
