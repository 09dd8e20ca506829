//! tsnctl on another host, reached through OpenSSH.
//!
//! The remote shell is only ever given the words `tsnctl remote`. Arguments, files and requests follow
//! on standard input, so no shell reads them.

mod agent;
mod connection;
mod forward;
mod message;
mod ssh;

pub(crate) use agent::serve;
pub(crate) use forward::{files_named, forward};
pub(crate) use ssh::{Ssh, Target};
