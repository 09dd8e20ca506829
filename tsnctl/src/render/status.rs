//! A daemon's status as text.

use std::collections::BTreeSet;

use tsn_profiles::Nanos;
use tsnd::api::{ConfigState, ConfigStatus, DomainStatus, GptpPortStatus, Status, SyncState, TimeStatus};

use super::colour::{BAD, GOOD, paint};
use super::table::{or_dash, sections, table};
use super::{counted, plan, signed};

pub(crate) fn status(status: &Status) -> String {
    sections([
        health(&status.problems()),
        status.time.as_ref().map_or("time: not kept by tsnd (--no-gptp)\n".into(), time),
        status.config.as_ref().map_or("configuration: none applied\n".into(), config),
        status.srp.as_ref().map(super::srp::status).unwrap_or_default(),
        status.synce.as_ref().map(super::synce::status).unwrap_or_default(),
    ])
}

fn health(problems: &[String]) -> String {
    let verdict = if problems.is_empty() {
        paint(GOOD, "good")
    } else {
        paint(BAD, &counted(problems.len(), "problem"))
    };
    format!("health: {verdict}\n")
        + &problems.iter().map(|problem| format!("  {problem}\n")).collect::<String>()
}

pub(crate) fn time_summary(time: &TimeStatus) -> String {
    let leader =
        time.domains.first().and_then(|domain| Some((domain.grandmaster.as_ref()?, domain.steps_removed)));
    let offset = or_dash(time.offset_ns.map(signed));
    match (time.state, leader) {
        (SyncState::Locked, Some((leader, hops))) => {
            format!("locked to {leader}, {} away, offset {offset}", counted(hops.into(), "hop"))
        }
        (SyncState::Locked, None) => format!("locked to its fixed master, offset {offset}"),
        (SyncState::Grandmaster, _) => format!("grandmaster, as {}", time.identity),
        (state, _) => format!("{state}: {}", time.reason.as_deref().unwrap_or("")),
    }
}

fn time(time: &TimeStatus) -> String {
    let steps =
        |threshold: Option<Nanos>| threshold.map_or("never".into(), |threshold| format!("above {threshold}"));
    let mut head = format!("time: {}\n", time_summary(time));
    head += &format!(
        "  TAI is UTC + {} s; steps at first {}, later {}\n",
        time.utc_offset_s,
        steps(time.first_step_threshold),
        steps(time.step_threshold)
    );
    head.extend(time.warnings.iter().map(|warning| format!("  warning: {warning}\n")));
    let clocks = time.clocks.iter().map(|clock| {
        let steered = if clock.steered { "yes" } else { "no" };
        let frequency = format!("{:+.0} ppb", clock.frequency_ppb);
        [
            clock.name.clone(),
            steered.into(),
            or_dash(clock.offset_ns.map(signed)),
            frequency,
            clock.steps.to_string(),
            clock.cross_timestamps.clone(),
        ]
    });
    let domains = time.domains.iter().map(|each| domain(each, time.domains.len() > 1));
    sections(
        [head]
            .into_iter()
            .chain(domains)
            .chain([table(["CLOCK", "STEERED", "OFFSET", "FREQUENCY", "STEPS", "READING"], clocks)]),
    )
}

fn domain(domain: &DomainStatus, is_one_of_many: bool) -> String {
    let title = format!(
        "domain {}: grandmaster {}, offset {}\n",
        domain.number,
        or_dash(domain.grandmaster.as_ref()),
        or_dash(domain.offset_ns.map(signed))
    );
    let row = |port: &GptpPortStatus| {
        let total = |prefix| {
            port.counters
                .iter()
                .filter(|(name, _)| name.starts_with(prefix))
                .map(|(_, count)| count)
                .sum::<u64>()
        };
        let faults = port
            .counters
            .iter()
            .filter(|(name, count)| **count > 0 && !name.starts_with("rx-") && !name.starts_with("tx-"));
        [
            port.name.clone(),
            port.role.clone(),
            port.timestamps.clone(),
            or_dash(port.neighbor.as_ref()),
            or_dash(port.link_delay_ns.map(signed)),
            format!("{}/{}", total("rx-"), total("tx-")),
            faults.map(|(name, count)| format!("{name} {count}")).collect::<Vec<_>>().join(", "),
        ]
    };
    let mut text = if is_one_of_many { title } else { String::new() };
    text += &table(
        ["PORT", "ROLE", "TIMESTAMPS", "NEIGHBOUR", "DELAY", "IN/OUT", "FAULTS"],
        domain.ports.iter().map(row),
    );
    text.extend(
        domain.ports.iter().filter_map(|port| {
            Some(format!("  {} is not asCapable: {}\n", port.name, port.reason.as_ref()?))
        }),
    );
    text
}

fn config(config: &ConfigStatus) -> String {
    let state = if config.state == ConfigState::Applied { "applied" } else { "degraded" };
    let mut head = format!(
        "configuration: {state}, as node {}; {}\n",
        config.node,
        counted(config.repairs as usize, "repair")
    );
    head.extend(config.confirm_within.map(|left| {
        format!("  it is taken back in {} s unless `tsnctl confirm` is run\n", left.0 / 1_000_000_000)
    }));
    for port in &config.ports {
        let offloaded = &port.offloaded;
        let notes = plan::in_the_nic(offloaded)
            .map(|parts| format!("the NIC does {parts}"))
            .into_iter()
            .chain(offloaded.in_software.clone());
        head.extend(notes.map(|note| format!("  {} ({}): {note}\n", port.config.name, or_dash(port.chip))));
    }
    let queues = config.ports.iter().flat_map(|port| {
        port.config.queues.iter().zip(&port.counters).enumerate().map(|(index, (queue, counters))| {
            let [name, gates] = if index == 0 {
                [port.config.name.clone(), plan::gates(&port.config)]
            } else {
                Default::default()
            };
            [
                name,
                gates,
                index.to_string(),
                plan::queue(queue),
                counters.sent.to_string(),
                counters.dropped.to_string(),
            ]
        })
    });
    let streams = config.streams.iter().map(|stream| {
        let (own, spec) = (&stream.config, &stream.config.spec);
        let list = |ports: BTreeSet<&String>| ports.into_iter().cloned().collect::<Vec<_>>().join(", ");
        let (from, to) =
            (list(own.ingress_ports().collect()), list(own.egress.iter().map(|it| &it.port).collect()));
        let role = match (from.is_empty(), to.is_empty()) {
            (true, _) => format!("talks on {to}"),
            (_, true) => format!("listens on {from}"),
            _ => format!("{from} -> {to}"),
        };
        let wire = format!("{} vlan {} pcp {}", spec.destination_mac, spec.vlan, spec.pcp);
        [
            spec.name.clone(),
            plan::shaper(spec),
            role,
            wire,
            own.latency.to_string(),
            stream.frames.to_string(),
            stream.dropped.to_string(),
        ]
    });
    sections([
        head,
        table(["PORT", "GATES", "QUEUE", "CARRIES", "SENT", "DROPPED"], queues),
        table(["STREAM", "SHAPER", "HERE", "ON THE WIRE", "BOUND", "FRAMES", "DROPPED"], streams),
        recoveries(config),
    ])
}

fn recoveries(config: &ConfigStatus) -> String {
    let all =
        || config.streams.iter().flat_map(|stream| stream.recoveries.iter().map(move |it| (stream, it)));
    let rows = all().map(|(stream, it)| {
        let counters = [it.passed, it.discarded, it.out_of_order, it.rogue, it.lost, it.tagless, it.resets];
        std::array::from_fn(|column| {
            column.checked_sub(1).map_or(stream.config.spec.name.clone(), |at| counters[at].to_string())
        })
    });
    let mut text = table(
        ["RECOVERY", "PASSED", "DISCARDED", "OUT OF ORDER", "ROGUE", "LOST", "TAGLESS", "RESETS"],
        rows,
    );
    for (stream, _) in all().filter(|(_, recovery)| recovery.latent_error) {
        let counts: Vec<String> = stream
            .members
            .iter()
            .map(|it| format!("{} by {}", it.frames, or_dash(it.ingress.as_ref())))
            .collect();
        text += &format!(
            "  latent error: a path of {} brings too few frames: {}\n",
            stream.config.spec.name,
            counts.join(", ")
        );
    }
    text
}
