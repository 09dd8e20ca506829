use std::time::Duration;

use serde_json::json;
use tsn_profiles::Nanos;
use tsnd::api::{Error, ErrorKind};

use super::Context;
use super::apply::refused_streams;
use super::running::origin_of;
use crate::exit::{Exit, Failure, Result};
use crate::input::{PlanningArguments, some_of};
use crate::network::deployment::{Deployment, Selection, Terms};
use crate::network::transaction::{Fate, State, Timing};
use crate::render::{self, complain, counted, printable};

/// NETCONF counts in seconds, and tsnd up to a day.
const TIMERS: std::ops::RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(86_400);

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    planning: PlanningArguments,
    #[command(flatten)]
    selection: Selection,
    /// Only check the nodes, and show what would change
    #[arg(long)]
    dry_run: bool,
    /// Deploy the admitted streams even if others are refused
    #[arg(long)]
    partial: bool,
    /// Replace qdiscs that tsnd did not make
    #[arg(long)]
    force: bool,
    /// A node that has not been confirmed after this long goes back by itself
    #[arg(long, value_name = "TIME", default_value = "90s")]
    confirm_within: Nanos,
}

pub(crate) fn run(arguments: &Arguments, context: &Context) -> Result {
    let Arguments { dry_run, force, confirm_within, .. } = *arguments;
    if !TIMERS.contains(&confirm_within.into()) {
        return Err(Failure::usage(
            format!("a confirm timer of {confirm_within} cannot be set"),
            "choose 1s to 86400s",
        ));
    }
    let planner = arguments.planning.planner()?;
    let saved = planner.save();
    let plan = saved.plan();
    let deployment = Deployment::new(planner.profile(), plan, &arguments.selection)?;
    let any_refused = render::plan::complain_of(&plan.streams);
    let goes_ahead = !any_refused || arguments.partial;

    let mut warnings = Vec::new();
    let mut warn = |warning: String| {
        complain(&format!("warning: {}", printable(&warning)));
        warnings.push(warning);
    };
    let (is_done, fates) = if goes_ahead {
        deployment.warnings.iter().cloned().for_each(&mut warn);
        let timing =
            Timing { timeout: arguments.selection.reach.timeout(), confirm_within: confirm_within.into() };
        deployment.run(
            &context.ssh,
            &Terms { origin: origin_of(&saved).as_deref(), force, dry_run, timing },
            warn,
        )
    } else {
        complain("nothing was changed; --partial deploys the admitted streams");
        (false, Vec::new())
    };

    let error = (goes_ahead && !is_done).then(|| verdict(&fates, confirm_within));
    let mut report = json!({
        "applied": is_done && !dry_run,
        "nodes": fates,
        "left-alone": deployment.left_alone,
        "warnings": warnings,
        "refused": refused_streams(plan),
    });
    error.iter().for_each(|error| report["error"] = json!(error));
    let streams = plan.streams.iter().filter(|stream| stream.refusal.is_none()).count();
    let what = format!("{} on {}", counted(streams, "stream"), counted(fates.len(), "node"));
    let summary = match (is_done, dry_run) {
        (false, _) => String::new(),
        (true, true) => format!("dry run: {what} would be deployed\n"),
        (true, false) => format!("deployed {what}\n"),
    };
    context.output.show(&report, || {
        if goes_ahead {
            render::network::fates(&fates, &deployment.left_alone, dry_run) + &summary
        } else {
            summary
        }
    })?;
    fates.iter().for_each(render::network::complain_of);
    error.iter().for_each(|error| complain(&error.report()));
    Ok(match (error, any_refused) {
        (Some(_), _) => Exit::Failed,
        (None, true) => Exit::Refused,
        (None, false) => Exit::Done,
    })
}

/// Who stopped the deploy, and where that has left the network.
fn verdict(fates: &[Fate], timer: Nanos) -> Error {
    let those = |test: &dyn Fn(&Fate) -> bool| {
        Some(some_of(fates.iter().filter(|fate| test(fate)).map(|fate| &*fate.name)))
            .filter(|names| !names.is_empty())
    };
    let (late, unknown) = (those(&|it| it.state == State::GoesBack), those(&|it| it.state == State::Unknown));
    let mut parts = vec![match those(&|fate| fate.error.is_some()) {
        Some(names) => format!("the deploy failed at {names}"),
        None => "the deploy was interrupted".into(),
    }];
    parts.extend(late.iter().map(|names| format!("the timer takes it back on {names} within {timer}")));
    parts.extend(unknown.iter().map(|names| format!("{names} may have the old configuration or the new")));
    parts.push(match (late.is_some() || unknown.is_some(), those(&|fate| fate.state == State::Undone)) {
        (true, _) => "all other nodes have the old configuration".into(),
        (false, Some(_)) => "every node has the old configuration again".into(),
        (false, None) => "nothing was changed".into(),
    });
    let help = match unknown {
        Some(_) => {
            "when all nodes answer, deploy the old profile or the new; `tsnctl status FILE` shows which each has"
        }
        None => "deploy again when all nodes are well; --dry-run only checks them",
    };
    Error::new(ErrorKind::Failed, parts.join("; "), help)
}
