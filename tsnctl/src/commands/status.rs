use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Value, json};

use super::Context;
use super::running::Running;
use crate::exit::{Exit, Failure, Result};
use crate::network::deployment::{Deployment, Selection};
use crate::network::overview::{self, Health};
use crate::render::terminal::Terminal;
use crate::{input, render};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, clap::Args)]
#[command(
    after_help = "For a whole network, it exits with 1 unless every node is healthy and has its part of the plan."
)]
pub(crate) struct Arguments {
    /// Show every node of this profile in one table
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The same for the plan that this host was given
    #[arg(long, conflicts_with = "files")]
    network: bool,
    /// Exit with 1 unless this host is healthy: synchronised, with all its links and its whole configuration
    #[arg(long)]
    check: bool,
    /// Show it anew every second
    #[arg(long, conflicts_with = "check")]
    watch: bool,
    /// Leave the streams of this earlier `tsnctl plan --json` where they are
    #[arg(long, value_name = "PLAN.json", requires = "files")]
    keep: Option<PathBuf>,
    #[command(flatten)]
    choices: input::Choices,
    #[command(flatten)]
    selection: Selection,
}

/// One look at a host or a network.
struct Report {
    json: Value,
    text: String,
    exit: Exit,
}

pub(crate) fn run(arguments: &Arguments, context: &Context) -> Result {
    let present = |look: &dyn Fn() -> std::result::Result<Report, tsnd::api::Error>| {
        if arguments.watch {
            return watch(look, context);
        }
        let Report { json, text, exit } = look()?;
        context.output.show(&json, || text).map(|()| exit)
    };
    let planner = if arguments.network {
        Running::fetch(context)?.planner
    } else if !arguments.files.is_empty() {
        let keep = arguments.keep.as_deref().map(input::read_plan).transpose()?;
        input::planner(arguments.choices.read(&arguments.files)?, keep.as_ref())
    } else if arguments.selection.is_given() {
        return Err(Failure::usage(
            "nodes are named, but no network",
            "add the profile's files, or --network",
        ));
    } else {
        return present(&|| {
            let status = context.daemon.status()?;
            let (mut json, problems) = (json!(status), status.problems());
            // Scripts rely on a plain `status` succeeding whenever the daemon answers.
            let exit = Exit::done_if(problems.is_empty() || !arguments.check);
            json["problems"] = problems.into();
            Ok(Report { json, text: render::status::status(&status), exit })
        });
    };
    let plan = planner.plan();
    let deployment = Deployment::new(planner.profile(), &plan, &arguments.selection)?;
    present(&|| {
        let nodes = overview::survey(&deployment, &context.ssh, &arguments.selection.reach);
        Ok(Report {
            json: json!({"nodes": nodes, "left-alone": deployment.left_alone}),
            text: render::network::overview(&nodes, &deployment.left_alone),
            exit: Exit::done_if(
                nodes.iter().all(|node| node.state == Health::Applied && node.problems.is_empty()),
            ),
        })
    })
}

/// It outlasts the daemon, and ends when its reader does.
fn watch(look: &dyn Fn() -> std::result::Result<Report, tsnd::api::Error>, context: &Context) -> Result {
    const HOME_AND_CLEAR: &str = "\x1b[H\x1b[J";
    let mut out = io::stdout().lock();
    loop {
        let (json, text) = match look() {
            Ok(report) => (report.json, report.text),
            Err(error) => (json!({"error": error}), error.report() + "\n"),
        };
        let frame = match (context.output.json, Terminal::get().redraws) {
            (true, _) => format!("{json}\n"),
            (_, true) => format!("{HOME_AND_CLEAR}{text}"),
            _ => text + "\n",
        };
        if let Err(error) = out.write_all(frame.as_bytes()).and_then(|()| out.flush()) {
            return render::unwritten(&error).map(|()| Exit::Done);
        }
        std::thread::sleep(WATCH_INTERVAL);
    }
}
