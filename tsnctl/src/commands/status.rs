use std::path::PathBuf;

use serde_json::json;

use super::Context;
use super::running::Running;
use crate::exit::{Exit, Failure, Result};
use crate::network::deployment::{Deployment, Selection};
use crate::network::overview::{self, Health};
use crate::{input, render};

#[derive(Debug, clap::Args)]
#[command(
    after_help = "For a whole network, it exits with 1 unless every node is well and has its part of the plan."
)]
pub(crate) struct Arguments {
    /// Show every node of this profile in one table
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The same for the plan that this host was given
    #[arg(long, conflicts_with = "files")]
    network: bool,
    /// Leave the streams of this earlier `tsnctl plan --json` where they are
    #[arg(long, value_name = "PLAN.json", requires = "files")]
    keep: Option<PathBuf>,
    #[command(flatten)]
    choices: input::Choices,
    #[command(flatten)]
    selection: Selection,
}

pub(crate) fn run(arguments: &Arguments, context: &Context) -> Result {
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
        let status = context.daemon.status()?;
        context.output.show(&status, || render::status::status(&status))?;
        return Ok(Exit::Done);
    };
    let plan = planner.plan();
    let deployment = Deployment::new(planner.profile(), &plan, &arguments.selection)?;
    let nodes = overview::survey(&deployment, &context.ssh, &arguments.selection.reach);
    context.output.show(&json!({"nodes": nodes, "left-alone": deployment.left_alone}), || {
        render::network::overview(&nodes, &deployment.left_alone)
    })?;
    Ok(Exit::done_if(nodes.iter().all(|node| node.state == Health::Applied && node.problems.is_empty())))
}
