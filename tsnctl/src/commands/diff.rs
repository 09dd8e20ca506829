use std::path::PathBuf;

use serde_json::json;
use tsnd::api::ApplyOptions;

use super::Context;
use crate::exit::{Exit, Result};
use crate::{input, render};

#[derive(Debug, clap::Args)]
#[command(after_help = "It exits with 1 if there is a difference.")]
pub(crate) struct Arguments {
    /// Compare with this profile, and not with what was applied
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// This host's node in that profile
    #[arg(long, value_name = "NAME", requires = "files")]
    node: Option<String>,
    /// Leave the streams of this earlier `tsnctl plan --json` where they are
    #[arg(long, value_name = "PLAN.json", requires = "files")]
    keep: Option<PathBuf>,
    #[command(flatten)]
    choices: input::Choices,
}

pub(crate) fn run(arguments: &Arguments, context: &Context) -> Result {
    let differences = if arguments.files.is_empty() {
        context.daemon.status()?.config.map(|config| config.problems).unwrap_or_default()
    } else {
        let keep = arguments.keep.as_deref().map(input::read_plan).transpose()?;
        let plan = input::planner(arguments.choices.read(&arguments.files)?, keep.as_ref()).plan();
        if render::plan::complain_of(&plan.streams) {
            return Ok(Exit::Refused);
        }
        let mut options = ApplyOptions::default();
        (options.dry_run, options.force) = (true, true);
        let outcome = context.daemon.apply(input::node_config(&plan, arguments.node.as_deref())?, options)?;
        outcome.changes.into_iter().map(|change| format!("{}: {}", change.port, change.action)).collect()
    };
    let text =
        || if differences.is_empty() { "no difference\n".into() } else { differences.join("\n") + "\n" };
    context.output.show(&json!({"differences": differences}), text)?;
    Ok(Exit::done_if(differences.is_empty()))
}
