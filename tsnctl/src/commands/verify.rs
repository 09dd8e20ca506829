use std::path::PathBuf;

use super::Context;
use crate::exit::{Exit, Result};
use crate::input;
use crate::render::table::{sections, table};
use crate::render::{complain, counted};

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    files: input::Files,
    /// What `tsnctl plan --json` has printed [default: plan the profile now]
    #[arg(long, value_name = "PLAN.json")]
    plan: Option<PathBuf>,
    /// How many times to replay it, each time with other phases, clock errors and delays
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
}

pub(crate) fn run(arguments: &Arguments, context: &Context) -> Result {
    let profile = arguments.files.read()?;
    let plan = match &arguments.plan {
        Some(path) => input::read_plan(path)?,
        None => input::planner(profile.clone(), None).plan(),
    };
    let found = profile.verify(&plan, arguments.runs);
    context.output.show(&found, || {
        let rows = found
            .streams
            .iter()
            .map(|it| [it.name.clone(), it.worst_latency.to_string(), it.bound.to_string()]);
        let (frames, streams) =
            (counted(found.frames as usize, "frame"), counted(found.streams.len(), "admitted stream"));
        let verdict = if found.faults.is_empty() {
            "the plan holds".into()
        } else {
            counted(found.faults.len(), "fault")
        };
        sections([
            table(["STREAM", "WORST REPLAYED", "BOUND"], rows),
            format!("replayed {frames} of {streams}: {verdict}\n"),
        ])
    })?;
    found.faults.iter().for_each(|fault| complain(&format!("error: {fault}")));
    Ok(Exit::done_if(found.faults.is_empty()))
}
