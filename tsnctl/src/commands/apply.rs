use serde_json::{Value, json};
use tsn_profiles::{Nanos, Plan};
use tsnd::api::{ApplyOptions, Outcome};

use super::Context;
use super::running::resumable_config;
use crate::exit::{Exit, Result};
use crate::input::PlanningArguments;
use crate::render::{self, complain, counted};

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    planning: PlanningArguments,
    /// This host's node in the profile [default: found by MAC address or host name]
    #[arg(long, value_name = "NAME")]
    node: Option<String>,
    /// Only show what would change
    #[arg(long)]
    dry_run: bool,
    /// Apply the admitted streams even if others are refused
    #[arg(long)]
    partial: bool,
    /// Replace qdiscs that tsnd did not make
    #[arg(long)]
    force: bool,
    /// Take the change back unless `tsnctl confirm` follows within this time
    #[arg(long, value_name = "TIME", conflicts_with = "dry_run")]
    confirm_within: Option<Nanos>,
    /// How long gates may wait for gPTP to settle
    #[arg(long, value_name = "TIME", default_value = "30s")]
    timeout: Nanos,
}

pub(crate) fn run(arguments: &Arguments, context: &Context) -> Result {
    let saved = arguments.planning.planner()?.save();
    let plan = saved.plan();
    let any_refused = render::plan::complain_of(&plan.streams);
    let config = resumable_config(&saved, arguments.node.as_deref())?;
    let (node, streams) = (config.node.clone(), config.streams.len());
    let goes_ahead = !any_refused || arguments.partial;
    let outcome = if goes_ahead {
        let mut options = ApplyOptions::default();
        (options.dry_run, options.sync_timeout) = (arguments.dry_run, arguments.timeout);
        (options.force, options.confirm_within) = (arguments.force, arguments.confirm_within);
        context.daemon.apply(config, options)?
    } else {
        complain("nothing was changed; --partial applies the admitted streams");
        Outcome::default()
    };

    let report = json!({
        "node": node,
        "applied": goes_ahead && !arguments.dry_run,
        "changes": outcome.changes,
        "warnings": outcome.warnings,
        "refused": refused_streams(plan),
    });
    let what = format!("{} on {node}", counted(streams, "stream"));
    let summary = match (goes_ahead, arguments.dry_run, outcome.changes.len()) {
        (false, ..) => String::new(),
        (_, true, changes) => format!("dry run: {what} would take {}\n", counted(changes, "change")),
        (_, false, 0) => format!("applied {what}; nothing had to change\n"),
        (_, false, changes) => format!("applied {what} with {}\n", counted(changes, "change")),
    };
    context.output.show(&report, || render::changes(&outcome, arguments.dry_run) + &summary)?;
    outcome.warnings.iter().for_each(|warning| complain(&format!("warning: {warning}")));
    if let Some(limit) = arguments.confirm_within.filter(|_| goes_ahead) {
        complain(&format!("run `tsnctl confirm` within {limit}, or this is taken back"));
    }
    Ok(if any_refused { Exit::Refused } else { Exit::Done })
}

pub(super) fn refused_streams(plan: &Plan) -> Vec<Value> {
    let refused = plan.streams.iter().filter(|stream| stream.refusal.is_some());
    refused.map(|stream| json!({"name": stream.spec.name, "failure-code": stream.failure_code, "refusal": stream.refusal})).collect()
}
