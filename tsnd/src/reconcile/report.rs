//! A survey, told to the user.

use std::collections::HashMap;
use std::time::Duration;

use tsn_profiles::chip::{Model, OffloadPolicy};
use tsn_profiles::{Nanos, NodeConfig};

use super::counters;
use super::desired::queue_parent;
use super::obstacles::foreign_qdiscs;
use super::repair::Repairs;
use super::survey::Survey;
use crate::api::{ConfigState, ConfigStatus, PortStatus, QueueStatus, StreamStatus, TimeStatus};
use crate::kernel::bpf::Program;

const MOST_PROBLEMS: usize = 20;

pub(super) fn status(
    mut config: NodeConfig,
    survey: &Survey,
    program: Option<&Program>,
    repairs: &Repairs,
    confirm_within: Option<Duration>,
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
        .chain(repairs.failure.clone().filter(|_| survey.has_steps()))
        .chain(drift)
        .take(MOST_PROBLEMS)
        .collect();

    let mut frames: HashMap<&str, [u64; 3]> = HashMap::new();
    for (name, work) in &survey.ports {
        for (position, wanted) in &work.desired.filters.by_position {
            if let Some((stream, dumped)) =
                wanted.counts.as_ref().zip(survey.actual.ports[name].filters.get(position))
            {
                let ((seen, dropped), total) = (dumped.counters(), frames.entry(stream).or_default());
                let mistimed = dumped.gate_counters().map_or(0, |(_, dropped)| dropped);
                *total = [total[0] + seen, total[1] + dropped, total[2] + mistimed];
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
            chip: survey.actual.ports.get(&config.name).map(|actual| actual.nic.model),
            link_down: survey.actual.ports.get(&config.name).is_some_and(|actual| !actual.link.has_carrier),
            offloaded: survey
                .ports
                .get(&config.name)
                .map(|work| work.desired.offload.clone())
                .unwrap_or_default(),
            counters: (0..config.queues.len()).map(|queue| counters(queue).unwrap_or_default()).collect(),
            config,
        }
    };
    let stream = |config: tsn_profiles::config::NodeStream| {
        let [frames, dropped, mistimed] = frames.get(config.spec.name.as_str()).copied().unwrap_or_default();
        StreamStatus {
            config,
            frames,
            dropped,
            mistimed,
            overdue: 0,
            members: Vec::new(),
            recoveries: Vec::new(),
        }
    };
    let mut streams: Vec<StreamStatus> =
        std::mem::take(&mut config.streams).into_iter().map(stream).collect();
    if let Some(program) = program {
        streams
            .iter_mut()
            .for_each(|status| counters::add_to(status, &config, &survey.actual, program, &repairs.latent));
    }
    ConfigStatus {
        node: config.node,
        state: if problems.is_empty() { ConfigState::Applied } else { ConfigState::Degraded },
        problems,
        repairs: repairs.count,
        confirm_within: confirm_within.map(|left| Nanos(left.as_nanos() as u64)),
        sync_error: config.sync_error,
        ports: config.ports.into_iter().map(port).collect(),
        streams,
    }
}

/// What an apply goes ahead with, but the user should know.
pub(super) fn warnings(config: &NodeConfig, survey: &Survey, time: Option<TimeStatus>) -> Vec<String> {
    let mut warnings = Vec::new();
    for (port, actual) in
        config.ports.iter().filter_map(|port| Some((port, survey.actual.ports.get(&port.name)?)))
    {
        let name = &port.name;
        if actual.speed.is_none() && !port.queues.is_empty() {
            warnings.push(format!("{name} does not tell its speed; the bounds assume {}", port.speed));
        }
        if port.model != Model::Generic && port.model != actual.nic.model {
            warnings.push(format!(
                "{name} is not an {}, but {} with the driver {}",
                port.model, actual.nic.model, actual.nic.driver
            ));
        }
        let hoped_for_offload =
            port.model != Model::Generic || actual.nic.model != Model::Generic || port.described.is_some();
        if let Some(work) =
            survey.ports.get(name).filter(|_| hoped_for_offload && port.offload != OffloadPolicy::Off)
        {
            warnings
                .extend(work.desired.offload.in_software.iter().map(|reason| format!("{name}: {reason}")));
        }
        warnings.extend(
            foreign_qdiscs(port, actual)
                .map(|qdisc| format!("{name}: the {} that is replaced will not be put back", qdisc.kind)),
        );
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
        warnings.push(format!("software gates and launch times go by the system clock, which is {offset} off gPTP time and is not tsnd's to steer"));
    }
    warnings
}
