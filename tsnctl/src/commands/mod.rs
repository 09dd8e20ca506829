//! One file a subcommand.

pub(crate) mod apply;
pub(crate) mod check;
pub(crate) mod clear;
pub(crate) mod confirm;
pub(crate) mod convert;
pub(crate) mod deploy;
pub(crate) mod diff;
pub(crate) mod discover;
pub(crate) mod doctor;
pub(crate) mod init;
pub(crate) mod join;
pub(crate) mod leave;
pub(crate) mod listen;
pub(crate) mod manuals;
pub(crate) mod plan;
pub(crate) mod rollback;
mod running;
pub(crate) mod schema;
pub(crate) mod srp;
pub(crate) mod status;
mod stream_choice;
pub(crate) mod talk;
pub(crate) mod verify;
pub(crate) mod wait_sync;

use tsnd::api::Client;

use crate::remote::Ssh;
use crate::render::Output;

pub(crate) struct Context {
    pub(crate) daemon: Client,
    pub(crate) output: Output,
    pub(crate) ssh: Ssh,
}
