use serde_json::json;

use super::Context;
use super::running::{ChangeArguments, Running};
use crate::exit::{Exit, Failure, Result};
use crate::input;
use crate::render::{self, complain, counted};

/// The 802.1Qcc failure code of a stream that has made way for one of a higher rank.
const DISPLACED: u8 = 6;

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    files: input::Files,
    /// Admit those that fit even if others are refused
    #[arg(long)]
    partial: bool,
    #[command(flatten)]
    change: ChangeArguments,
}

pub(crate) fn run(arguments: &Arguments, context: &Context) -> Result {
    let sources = input::sources(&arguments.files.files)?;
    let mut running = Running::fetch(context)?;
    let streams =
        running.planner.join(&sources, &arguments.files.choices.options()).map_err(Failure::Input)?;
    input::warn_of_files(running.planner.profile());
    let (displaced, new): (Vec<_>, Vec<_>) =
        streams.into_iter().partition(|stream| stream.failure_code == DISPLACED);
    let any_refused = render::plan::complain_of(&new);
    let goes_ahead = !any_refused || arguments.partial;
    let outcome = if goes_ahead {
        running.commit(context, &arguments.change)?
    } else {
        complain("nothing was changed; --partial admits the streams that fit");
        Default::default()
    };
    let displaced: Vec<&str> =
        displaced.iter().filter(|_| goes_ahead).map(|stream| &*stream.spec.name).collect();
    let report = json!({
        "applied": goes_ahead && !arguments.change.dry_run,
        "streams": new,
        "displaced": displaced,
        "changes": outcome.changes,
        "warnings": outcome.warnings,
    });
    context.output.show(&report, || {
        let admitted = counted(new.iter().filter(|stream| stream.refusal.is_none()).count(), "new stream");
        let summary = if arguments.change.dry_run {
            format!("dry run: {admitted} would join\n")
        } else {
            format!("{admitted} joined\n")
        };
        let parts =
            [render::plan::streams(&new), render::changes(&outcome, arguments.change.dry_run) + &summary];
        if goes_ahead { render::table::sections(parts) } else { String::new() }
    })?;
    displaced
        .iter()
        .for_each(|name| complain(&format!("warning: stream {name:?} is displaced by one of rank 0")));
    outcome.warnings.iter().for_each(|warning| complain(&format!("warning: {warning}")));
    Ok(if any_refused { Exit::Refused } else { Exit::Done })
}
