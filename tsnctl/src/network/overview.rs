//! How every node stands, beside its part of a plan.

use std::collections::HashMap;

use serde::Serialize;
use tsn_profiles::NodeConfig;
use tsnd::api::{ConfigState, ConfigStatus, Error, Status};

use super::bridge::read_bridge;
use super::deployment::{Deployment, Part};
use super::{LOGINS_AT_ONCE, Reach, in_parallel};
use crate::remote::{Request, Session, Ssh};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Health {
    Applied,
    Unconfirmed,
    Degraded,
    /// It has another plan's configuration.
    Differs,
    Unconfigured,
    Unreachable,
}

#[derive(Debug, Serialize)]
pub(crate) struct NodeHealth {
    pub(crate) name: String,
    pub(crate) state: Health,
    pub(crate) problems: Vec<String>,
    /// Of a Linux node.
    pub(crate) status: Option<Status>,
}

impl NodeHealth {
    pub(crate) fn grandmaster(&self) -> Option<&str> {
        self.status.as_ref()?.time.as_ref()?.domains.first()?.grandmaster.as_deref()
    }
}

pub(crate) fn survey(deployment: &Deployment<'_>, ssh: &Ssh, reach: &Reach) -> Vec<NodeHealth> {
    let mut nodes = in_parallel(deployment.parts.iter().collect(), LOGINS_AT_ONCE, |(name, part)| {
        let found = match part {
            Part::Host(route, planned) => {
                let status = Session::new(ssh, route.clone()).ask(&Request::Status, reach.deadline());
                status.map(|status| judge(status, planned))
            }
            Part::Bridge(target, planned) => {
                read_bridge(ssh, target, planned, reach.deadline()).map(|shortfall| {
                    (
                        if shortfall.is_some() { Health::Differs } else { Health::Applied },
                        shortfall.into_iter().collect(),
                        None,
                    )
                })
            }
        };
        let (state, problems, status) =
            found.unwrap_or_else(|error: Error| (Health::Unreachable, vec![error.message], None));
        NodeHealth { name: (*name).into(), state, problems, status }
    });

    // Each part of a split network is synchronised in its own eyes.
    let mut followers: HashMap<&str, usize> = HashMap::new();
    nodes
        .iter()
        .filter_map(NodeHealth::grandmaster)
        .for_each(|leader| *followers.entry(leader).or_default() += 1);
    let most_followed =
        followers.into_iter().max_by_key(|&(leader, count)| (count, leader)).map(|it| it.0.to_owned());
    for node in &mut nodes {
        if let Some((own, usual)) =
            node.grandmaster().zip(most_followed.as_deref()).filter(|(own, usual)| own != usual)
        {
            node.problems.push(format!("its grandmaster is {own}, and others have {usual}"));
        }
    }
    nodes
}

fn judge(status: Status, planned: &NodeConfig) -> (Health, Vec<String>, Option<Status>) {
    let state = match &status.config {
        None => Health::Unconfigured,
        Some(config) if config.confirm_within.is_some() => Health::Unconfirmed,
        Some(config) if !is_as_planned(config, planned) => Health::Differs,
        Some(config) if config.state != ConfigState::Applied => Health::Degraded,
        Some(_) => Health::Applied,
    };
    (state, status.problems(), Some(status))
}

fn is_as_planned(config: &ConfigStatus, planned: &NodeConfig) -> bool {
    (&config.node, config.sync_error) == (&planned.node, planned.sync_error)
        && config.ports.iter().map(|port| &port.config).eq(&planned.ports)
        && config.streams.iter().map(|stream| &stream.config).eq(&planned.streams)
}
