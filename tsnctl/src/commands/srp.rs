//! The commands of stream reservation.

use super::Context;
use crate::exit::Result;

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Command {}

pub(crate) fn run(command: &Command, _: &Context) -> Result {
    match *command {}
}
