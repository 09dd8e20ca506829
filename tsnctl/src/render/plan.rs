//! A plan as text.

use tsn_profiles::chip::Offload;
use tsn_profiles::config::{PortConfig, Queue, StreamSpec};
use tsn_profiles::plan::PlannedStream;
use tsn_profiles::{BitRate, Plan, Shaper};

use super::table::{or_dash, sections, table};
use super::{complain, counted};
use crate::input::some_of;

pub(crate) fn plan(plan: &Plan) -> String {
    let admitted: Vec<&PlannedStream> =
        plan.streams.iter().filter(|stream| stream.refusal.is_none()).collect();
    let streams = admitted.iter().map(|stream| {
        let spec = &stream.spec;
        let listeners = some_of(stream.listeners.iter().map(|listener| listener.node.as_str()));
        [
            spec.name.clone(),
            shaper(spec),
            if listeners.is_empty() {
                format!("{}:{}", stream.talker, stream.hops[0].port)
            } else {
                format!("{} -> {listeners}", stream.talker)
            },
            spec.vlan.to_string(),
            spec.pcp.to_string(),
            spec.destination_mac.to_string(),
            or_dash(stream.offset.filter(|_| spec.shaper == Shaper::Scheduled)),
            or_dash(stream.latency),
        ]
    });
    let ports = plan.nodes.iter().flat_map(|node| node.ports.iter().map(move |port| (node, port)));
    let ports = ports.filter(|(_, port)| !port.queues.is_empty()).map(|(node, port)| {
        [
            format!("{}:{}", node.name, port.name),
            gates(port),
            offload(port),
            port.queues.iter().map(queue).collect::<Vec<_>>().join(", "),
        ]
    });
    sections([
        table(["STREAM", "SHAPER", "PATH", "VLAN", "PCP", "ADDRESS", "OFFSET", "BOUND"], streams),
        table(["PORT", "GATES", "IN THE NIC", "QUEUES, FROM 0"], ports),
        format!("{} of {} admitted\n", admitted.len(), counted(plan.streams.len(), "stream")),
    ])
}

/// What the NIC that the profile expects would take on.
fn offload(port: &PortConfig) -> String {
    or_dash(in_the_nic(&port.capabilities().offload(port)).map(|parts| format!("{parts} ({})", port.model)))
}

pub(super) fn in_the_nic(offload: &Offload) -> Option<String> {
    let parts = [("gates", offload.gates), ("credit", offload.credit), ("launch time", offload.launch_time)];
    let parts: Vec<&str> = parts.into_iter().filter(|(_, on)| *on).map(|(what, _)| what).collect();
    (!parts.is_empty()).then(|| parts.join(", "))
}

pub(super) fn shaper(spec: &StreamSpec) -> String {
    if spec.launch_time { "launch-time".into() } else { spec.shaper.to_string() }
}

pub(super) fn gates(port: &PortConfig) -> String {
    or_dash(port.gates.as_ref().map(|gates| format!("{} entries in {}", gates.entries.len(), gates.cycle)))
}

pub(super) fn queue(queue: &Queue) -> String {
    let slope = queue.credit.map(|credit| BitRate(credit.idle_slope_kbps.unsigned_abs().into()) * 1000);
    slope.map_or(queue.role.to_string(), |slope| format!("{} {slope}", queue.role))
}

/// Returns whether there were any.
pub(crate) fn complain_of_refusals(plan: &Plan) -> bool {
    let refused = plan.streams.iter().filter_map(|stream| Some((stream, stream.refusal.as_ref()?)));
    let reports: Vec<String> = refused
        .map(|(stream, refusal)| {
            let (name, code) = (&stream.spec.name, stream.failure_code);
            format!(
                "error: stream {name:?} is refused with failure code {code}\n  {}\n  help: {}",
                refusal.reason, refusal.help
            )
        })
        .collect();
    reports.iter().for_each(|report| complain(report));
    !reports.is_empty()
}
