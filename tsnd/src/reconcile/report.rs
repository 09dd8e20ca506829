//! A survey, told to the user.

use std::collections::HashMap;

use tsn_profiles::{Nanos, NodeConfig};

use super::desired::queue_parent;
use super::survey::Survey;
use crate::api::{ConfigState, ConfigStatus, PortStatus, QueueStatus, StreamStatus, TimeStatus};

const MOST_PROBLEMS: usize = 20;

pub(super) fn status(
    config: NodeConfig,
    survey: &Survey,
    failure: Option<String>,
    repairs: u64,
) -> ConfigStatus {
    let obstacles =
        survey.obstacles.iter().map(|obstacle| format!("{}; {}", obstacle.message, obstacle.help));
    let waiting = survey.waits_for_time.then(|| "the gates are out until gPTP has settled".to_owned());
    let drift = survey
        .changes()
        .into_iter()
        .map(|change| format!("{}: tsnd has yet to {}", change.port, change.action));
    let problems: Vec<String> = obstacles
        .chain(waiting)
        .chain(failure.filter(|_| survey.has_steps()))
        .chain(drift)
        .take(MOST_PROBLEMS)
        .collect();

    let mut frames: HashMap<&str, (u64, u64)> = HashMap::new();
    for (name, work) in &survey.ports {
        for (position, wanted) in &work.desired.filters.by_position {
            if let Some((stream, dumped)) =
                wanted.counts.as_ref().zip(survey.actual.ports[name].filters.get(position))
            {
                let ((seen, dropped), total) = (dumped.counters(), frames.entry(stream).or_default());
                *total = (total.0 + seen, total.1 + dropped);
            }
        }
    }
    let port = |config: tsn_profiles::config::PortConfig| {
        let counters = |queue| {
            let (sent, dropped) =
                survey.actual.ports.get(&config.name)?.qdisc_under(queue_parent(queue))?.counters();
            Some(QueueStatus { sent, dropped })
        };
        PortStatus {
            counters: (0..config.queues.len()).map(|queue| counters(queue).unwrap_or_default()).collect(),
            config,
        }
    };
    let stream = |config: tsn_profiles::config::NodeStream| {
        let (frames, dropped) = frames.get(config.spec.name.as_str()).copied().unwrap_or_default();
        StreamStatus { config, frames, dropped }
    };
    ConfigStatus {
        node: config.node,
        state: if problems.is_empty() { ConfigState::Applied } else { ConfigState::Degraded },
        problems,
        repairs,
        sync_error: config.sync_error,
        ports: config.ports.into_iter().map(port).collect(),
        streams: config.streams.into_iter().map(stream).collect(),
    }
}

/// What an apply goes ahead with, but the user should know.
pub(super) fn warnings(config: &NodeConfig, survey: &Survey, time: Option<TimeStatus>) -> Vec<String> {
    let mut warnings = Vec::new();
    for port in config.ports.iter().filter(|port| !port.queues.is_empty()) {
        if survey.actual.ports.get(&port.name).is_some_and(|actual| actual.speed.is_none()) {
            warnings.push(format!("{} does not tell its speed; the bounds assume {}", port.name, port.speed));
        }
    }
    let Some(time) = time.filter(|_| config.ports.iter().any(|port| port.gates.is_some())) else {
        return warnings;
    };
    if let Some(reason) = time.reason {
        warnings.push(format!("the gates do not run on the network's time yet: {reason}"));
    }
    let system_offset = time.clocks.last().filter(|clock| !clock.steered).and_then(|clock| clock.offset_ns);
    if let Some(offset) =
        system_offset.map(|offset| Nanos(offset.unsigned_abs())).filter(|offset| *offset > config.sync_error)
    {
        warnings.push(format!("software gates run on the system clock, which is {offset} off gPTP time and is not tsnd's to steer"));
    }
    warnings
}
