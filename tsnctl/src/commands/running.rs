//! The plan that a daemon is carrying out, for `join` and `leave` to change.

use tsn_profiles::plan::SavedPlanner;
use tsn_profiles::{NodeConfig, Planner};
use tsnd::api::{ApplyOptions, Outcome};

use super::Context;
use crate::exit::{Failure, Result};
use crate::input;
use crate::render::complain;

/// It must leave room in a request to the daemon, even when it has been quoted there.
const LARGEST_ORIGIN: usize = 24 << 20;

#[derive(Debug, clap::Args)]
pub(crate) struct ChangeArguments {
    /// Only show what would change
    #[arg(long)]
    pub(super) dry_run: bool,
    /// Go ahead even if a port must be set up anew, which costs its other streams some frames
    #[arg(long)]
    interrupt: bool,
}

pub(super) struct Running {
    pub(super) planner: Planner,
    config: NodeConfig,
}

/// A node's part of the plan, with all that a later `join` needs.
pub(super) fn resumable_config(saved: &SavedPlanner, node: Option<&str>) -> Result<NodeConfig> {
    let mut config = input::node_config(saved.plan(), node)?;
    config.origin = serde_json::to_string(saved).ok().filter(|origin| origin.len() <= LARGEST_ORIGIN);
    if config.origin.is_none() {
        complain(
            "warning: the plan is too large for tsnd to store, so use `apply --keep` in place of `join` and `leave`",
        );
    }
    Ok(config)
}

impl Running {
    pub(super) fn fetch(context: &Context) -> Result<Self> {
        const HELP: &str = "run `tsnctl apply` with the network's profile first";
        let config = context
            .daemon
            .config()?
            .ok_or_else(|| Failure::at_run_time("tsnd has no configuration", HELP))?;
        let origin = config
            .origin
            .as_deref()
            .ok_or_else(|| Failure::at_run_time("tsnd's configuration came without its plan", HELP))?;
        let saved: SavedPlanner = serde_json::from_str(origin).map_err(|error| {
            Failure::at_run_time(format!("the plan that tsnd has stored cannot be read: {error}"), HELP)
        })?;
        let planner = saved.resume().map_err(|error| Failure::at_run_time(error.cause(), error.help()))?;
        Ok(Self { planner, config })
    }

    pub(super) fn commit(&self, context: &Context, arguments: &ChangeArguments) -> Result<Outcome> {
        let config = resumable_config(&self.planner.save(), Some(&self.config.node))?;
        let apply = |dry_run| {
            let mut options = ApplyOptions::replacing(&self.config);
            options.dry_run = dry_run;
            context.daemon.apply(config.clone(), options)
        };
        let foreseen = apply(true)?;
        if arguments.dry_run {
            return Ok(foreseen);
        }
        let stays = |name: &String| config.streams.iter().any(|stream| stream.spec.name == *name);
        for change in foreseen.changes.iter().filter(|change| change.interrupts && !arguments.interrupt) {
            let uses_port = |stream: &&tsn_profiles::config::NodeStream| {
                stream.ingress.as_ref() == Some(&change.port)
                    || stream.egress.iter().any(|egress| egress.port == change.port)
            };
            if let Some(stream) =
                self.config.streams.iter().filter(uses_port).find(|stream| stays(&stream.spec.name))
            {
                let message = format!(
                    "{} would have to {}, which interrupts {:?}; nothing was changed",
                    change.port, change.action, stream.spec.name
                );
                return Err(Failure::at_run_time(
                    message,
                    "pass --interrupt at a time when that stream may lose frames",
                ));
            }
        }
        Ok(apply(false)?)
    }
}
