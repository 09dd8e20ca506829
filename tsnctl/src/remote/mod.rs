//! tsnctl on another host, reached through OpenSSH.
//!
//! The remote shell is only ever given the words `tsnctl remote`. Arguments, files and requests follow
//! on standard input, so no shell reads them.

mod agent;
mod change;
mod connection;
mod forward;
mod message;
mod session;
mod ssh;

pub(crate) use agent::serve;
pub(crate) use change::{Change, Checked};
pub(crate) use connection::Connection;
pub(crate) use forward::{files_named, forward};
pub(crate) use message::Request;
pub(crate) use session::{Route, Session};
pub(crate) use ssh::{Ssh, Target};
