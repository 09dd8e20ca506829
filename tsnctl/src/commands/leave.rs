use serde_json::json;

use super::Context;
use super::running::{ChangeArguments, Running};
use crate::exit::{Exit, Failure, Result};
use crate::input::some_of;
use crate::render::{self, complain};

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    /// The stream's name
    stream: String,
    #[command(flatten)]
    change: ChangeArguments,
}

pub(crate) fn run(Arguments { stream, change }: &Arguments, context: &Context) -> Result {
    let mut running = Running::fetch(context)?;
    if !running.planner.leave(stream) {
        let plan = running.planner.plan();
        let help = match some_of(plan.streams.iter().map(|stream| &*stream.spec.name)) {
            names if names.is_empty() => "the network has no streams".to_owned(),
            names => format!("name one of {names}"),
        };
        return Err(Failure::usage(format!("there is no stream {stream:?}"), help));
    }
    let outcome = running.commit(context, change)?;
    let report =
        json!({"applied": !change.dry_run, "changes": outcome.changes, "warnings": outcome.warnings});
    let summary = if change.dry_run {
        format!("dry run: {stream:?} would leave\n")
    } else {
        format!("{stream:?} has left\n")
    };
    context.output.show(&report, || render::changes(&outcome, change.dry_run) + &summary)?;
    outcome.warnings.iter().for_each(|warning| complain(&format!("warning: {warning}")));
    Ok(Exit::Done)
}
