//! The only place with netlink, ioctls, raw sockets and `unsafe`. One file an object kind.

mod attribute;
pub(crate) mod bpf;
pub(crate) mod bridge;
pub(crate) mod bridge_port;
pub(crate) mod clock;
pub(crate) mod device;
pub(crate) mod dpll;
pub(crate) mod events;
pub(crate) mod filter;
pub(crate) mod link;
pub(crate) mod netlink;
pub(crate) mod nic;
pub(crate) mod packet;
pub(crate) mod process;
pub(crate) mod qdisc;
pub(crate) mod route;
pub(crate) mod virtual_device;
pub(crate) mod vlan;

use std::fmt;

use nix::errno::Errno;

pub(crate) type Result<T> = std::result::Result<T, KernelError>;

/// A refusal by the kernel, with its own words where it gave any.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct KernelError {
    code: i32,
    text: Option<String>,
}

/// ENOTSUPP leaks out of the kernel, and libc has no name for it.
const KERNEL_NOT_SUPPORTED: i32 = 524;

impl KernelError {
    pub(crate) fn is(&self, errno: Errno) -> bool {
        self.code == errno as i32
    }

    fn garbled(what: impl fmt::Display) -> Self {
        Self { code: libc::EBADMSG, text: Some(format!("unreadable answer: {what}")) }
    }
}

impl fmt::Display for KernelError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let errno =
            if self.code == KERNEL_NOT_SUPPORTED { Errno::EOPNOTSUPP } else { Errno::from_raw(self.code) };
        match &self.text {
            Some(text) => write!(f, "{text} ({errno:?})"),
            None => write!(f, "{} ({errno:?})", errno.desc()),
        }
    }
}

impl From<Errno> for KernelError {
    fn from(errno: Errno) -> Self {
        Self { code: errno as i32, text: None }
    }
}

impl From<std::io::Error> for KernelError {
    fn from(error: std::io::Error) -> Self {
        error.raw_os_error().map_or_else(
            || Self { code: libc::EIO, text: Some(error.to_string()) },
            |code| Self { code, text: None },
        )
    }
}
