//! The commands of stream reservation.

mod decision;
mod hearing;
mod serve;
mod station;
mod topology;

use super::Context;
use crate::exit::Result;

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Command {
    /// Reserve streams with SRP
    #[command(subcommand)]
    Srp(Action),
}

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Action {
    /// Advertise a stream that this station sends
    Talker(station::Talker),
    /// Ask for a stream
    Listener(station::Declaration),
    /// Take back this station's declaration of a stream
    Withdraw(station::Withdrawal),
    /// Plan what the stations of a whole network declare to its bridges, until it is stopped
    Serve(serve::Arguments),
    /// Print what this bridge hears, whenever that changes
    #[command(hide = true)]
    Heard,
}

pub(crate) fn run(Command::Srp(action): &Command, context: &Context) -> Result {
    match action {
        Action::Talker(arguments) => station::talk(arguments, context),
        Action::Listener(arguments) => station::declare(arguments, None, context),
        Action::Withdraw(arguments) => station::withdraw(arguments, context),
        Action::Serve(arguments) => serve::run(arguments, context),
        Action::Heard => hearing::tell(context),
    }
}
