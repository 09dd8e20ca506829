//! The plan that a daemon is carrying out, for `join` and `leave` to change.

use tsn_profiles::config::NodeStream;
use tsn_profiles::plan::SavedPlanner;
use tsn_profiles::{NodeConfig, Planner};
use tsnd::api::{ApplyOptions, Change, Disturbance, Outcome};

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
    config.origin = origin_of(saved);
    Ok(config)
}

/// The planner as tsnd stores it, unless it is too large.
pub(super) fn origin_of(saved: &SavedPlanner) -> Option<String> {
    let origin = serde_json::to_string(saved).ok().filter(|origin| origin.len() <= LARGEST_ORIGIN);
    if origin.is_none() {
        complain(
            "warning: the plan is too large for tsnd to store, so use `apply --keep` in place of `join` and `leave`",
        );
    }
    origin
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
        let mut warnings = Vec::new();
        for change in &foreseen.changes {
            let Some((disturbs, stream)) = change.disturbs.zip(self.disturbed_stream(&config, change)) else {
                continue;
            };
            let port = &change.port;
            if disturbs == Disturbance::Gates {
                warnings.push(format!("Linux takes up to two cycles to change the gates of {port}, in which {stream:?} and others may lose a frame"));
            } else if !arguments.interrupt && !arguments.dry_run {
                let message = format!(
                    "{port} would have to {}, which interrupts {stream:?}; nothing was changed",
                    change.action
                );
                return Err(Failure::at_run_time(
                    message,
                    "pass --interrupt at a time when that stream may lose frames",
                ));
            }
        }
        let mut outcome = if arguments.dry_run { foreseen } else { apply(false)? };
        outcome.warnings.extend(warnings);
        Ok(outcome)
    }

    /// One that is here both before and after, and that the change is in the way of.
    fn disturbed_stream(&self, new: &NodeConfig, change: &Change) -> Option<&str> {
        let disturbs = change.disturbs?;
        let is_in_the_way = |stream: &&NodeStream| {
            stream.egress.iter().any(|egress| egress.port == change.port)
                || (stream.ingress.as_ref() == Some(&change.port) && disturbs == Disturbance::Link)
        };
        let mut names = self.config.streams.iter().filter(is_in_the_way).map(|stream| &*stream.spec.name);
        names.find(|name| new.streams.iter().any(|stream| stream.spec.name == *name))
    }
}
