//! A plan as text.

use std::collections::HashSet;

use tsn_profiles::chip::Offload;
use tsn_profiles::config::{Frer, PortConfig, Queue, StreamSpec};
use tsn_profiles::plan::{PlannedStream, Regulator, Timing};
use tsn_profiles::{BitRate, Plan, Shaper};

use super::table::{or_dash, sections, table};
use super::{complain, counted};
use crate::input::some_of;

/// Those that are admitted.
pub(crate) fn streams(streams: &[PlannedStream]) -> String {
    let rows = streams.iter().filter(|stream| stream.refusal.is_none()).map(|stream| {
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
    table(["STREAM", "SHAPER", "PATH", "VLAN", "PCP", "ADDRESS", "OFFSET", "BOUND"], rows)
}

pub(crate) fn plan(plan: &Plan) -> String {
    let admitted = plan.streams.iter().filter(|stream| stream.refusal.is_none()).count();
    let ports = plan.nodes.iter().flat_map(|node| node.ports.iter().map(move |port| (node, port)));
    let ports = ports.filter(|(node, port)| !port.queues.is_empty() && !node.router).map(|(node, port)| {
        [
            format!("{}:{}", node.name, port.name),
            gates(port),
            if node.hardware { "all".into() } else { offload(port) },
            port.queues.iter().map(queue).collect::<Vec<_>>().join(", "),
        ]
    });
    sections([
        streams(&plan.streams),
        applications(plan),
        table(["PORT", "GATES", "IN THE NIC", "QUEUES, FROM 0"], ports),
        super::gates::cycles(plan),
        format!("{admitted} of {} admitted\n", counted(plan.streams.len(), "stream")),
    ])
}

/// What the program on each Linux talker has to do.
fn applications(plan: &Plan) -> String {
    let hardware: HashSet<&String> =
        plan.nodes.iter().filter(|node| node.hardware).map(|node| &node.name).collect();
    let own =
        plan.streams.iter().filter(|stream| stream.refusal.is_none() && !hardware.contains(&stream.talker));
    let rows = own.flat_map(|stream| {
        let names = [stream.spec.name.clone()].into_iter().chain(std::iter::repeat(String::new()));
        names.zip(duties(stream)).map(<[String; 2]>::from)
    });
    table(["STREAM", "ITS APPLICATION MUST"], rows)
}

fn duties(stream: &PlannedStream) -> Vec<String> {
    let (spec, offset) = (&stream.spec, stream.offset.unwrap_or_default());
    let moment = format!("{offset} into each {} of CLOCK_TAI", spec.traffic.interval);
    let Some(application) = &stream.application else {
        let wait =
            (spec.shaper == Shaper::Scheduled).then(|| format!("; a frame waits for its window, {moment}"));
        return vec![format!("do nothing{}", wait.unwrap_or_default())];
    };
    let place = application.interface.as_ref().map(|interface| match application.socket_priority {
        Some(priority) => {
            format!("send to {} on {interface}, with socket priority {priority}", spec.destination_mac)
        }
        None => format!("send by {interface}, so give that the host's IP address"),
    });
    let ahead = stream.send_ahead.unwrap_or_default();
    let time = match application.timing {
        Timing::LaunchTime => Some(format!("set the launch time {moment}, and send up to {ahead} before")),
        Timing::Offset => Some(format!("send {moment}")),
        _ => None,
    };
    place.into_iter().chain(time).collect()
}

/// One stream, hop by hop and listener by listener.
pub(crate) fn hops(plan: &Plan, stream: &PlannedStream) -> String {
    let hops = stream.hops.iter().map(|hop| {
        let ports = plan.nodes.iter().filter(|node| node.name == hop.node).flat_map(|node| &node.ports);
        let own = ports
            .filter(|port| port.name == hop.port)
            .find_map(|port| port.queues.get(usize::from(hop.queue)));
        let regulator = match hop.regulator {
            Some(Regulator::Interleaved) => ", after an interleaved regulator",
            Some(_) => ", after a regulator of its own",
            None => "",
        };
        [
            format!("{}:{}", hop.node, hop.port),
            format!("{} {}{regulator}", hop.queue, or_dash(own.map(queue))),
            or_dash(hop.window.map(|window| format!("{} at {}", window.length, window.start))),
            or_dash(own.and_then(|queue| queue.delay)),
            or_dash(
                own.and_then(|queue| queue.backlog)
                    .map(|it| format!("{}, {}", counted(it.frames as usize, "frame"), it.bytes)),
            ),
            hop.latency.to_string(),
        ]
    });
    let listeners = stream
        .listeners
        .iter()
        .map(|it| [it.node.clone(), it.min_latency.to_string(), it.latency.to_string()]);
    sections([
        table(["PORT", "QUEUE", "WINDOW", "QUEUE DELAY", "BACKLOG", "BOUND SO FAR"], hops),
        table(["LISTENER", "LEAST", "BOUND"], listeners),
        stream.frer.as_deref().map(frer).unwrap_or_default(),
    ])
}

fn frer(frer: &Frer) -> String {
    let ways =
        frer.members.iter().flat_map(|member| member.outputs.iter().map(move |output| (member, output)));
    let rows = ways.map(|(member, output)| {
        let steps = [(member.generates, "numbers"), (output.recovery.is_some(), "eliminates")];
        let steps: Vec<&str> = steps.into_iter().filter_map(|(does, what)| does.then_some(what)).collect();
        let form = match &output.tunnel {
            Some(tunnel) => tunnel.segments.iter().map(ToString::to_string).collect::<Vec<_>>().join(", "),
            None => if output.r_tag { "R-TAG" } else { "plain" }.into(),
        };
        let [from, to] =
            [&member.ingress, &output.port].map(|port| port.clone().unwrap_or(Frer::INTERFACE.into()));
        [member.node.clone(), from, to, steps.join(", "), form]
    });
    let head = format!("history-length {}, reset-timeout {}\n", frer.history_length, frer.reset_timeout);
    head + &table(["NODE", "FROM", "TO", "DOES", "SENDS"], rows)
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

/// Tells of refusals and warnings. Returns whether any stream is refused.
pub(crate) fn complain_of(streams: &[PlannedStream]) -> bool {
    for stream in streams {
        let (name, code) = (&stream.spec.name, stream.failure_code);
        stream.warnings.iter().for_each(|warning| complain(&format!("warning: stream {name:?}: {warning}")));
        let Some(refusal) = &stream.refusal else { continue };
        let verdict =
            if refusal.impossible { "it is impossible" } else { "no place was found, though one may exist" };
        complain(&format!(
            "error: stream {name:?} is refused with failure code {code}: {verdict}\n  {}\n  help: {}",
            refusal.reason, refusal.help
        ));
    }
    streams.iter().any(|stream| stream.refusal.is_some())
}
