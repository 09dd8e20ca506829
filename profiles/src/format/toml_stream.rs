//! Reads the streams of a TOML profile.

use super::document::{Cursor, Table, Value};
use super::draft::{DELAYS, INTERVALS, Reference, StreamDraft, Target, VLANS};
use crate::config::{Frer, RecoveryAlgorithm};
use crate::model::choose;
use crate::model::frame_match::{FrameMatch, PROTOCOL_SCTP, PROTOCOL_TCP, PROTOCOL_UDP};
use crate::model::stream::{
    DdsTopic, Deadline, Decision, FrerChoices, Listener, Request, Shaper, TimeAware, Traffic,
};
use crate::model::units::{Bytes, Nanos};

const TIME_AWARE_KEYS: [&str; 3] = ["earliest-transmit-offset", "latest-transmit-offset", "jitter"];
pub(super) const STREAM_KEYS: [&str; 27] = [
    "talker",
    "listeners",
    "interface",
    "shaper",
    "interval",
    "max-frames-per-interval",
    "max-frame-size",
    "min-frame-size",
    "max-latency",
    "max-jitter",
    "path",
    "match",
    "launch-time",
    TIME_AWARE_KEYS[0],
    TIME_AWARE_KEYS[1],
    TIME_AWARE_KEYS[2],
    "rank",
    "num-seamless-trees",
    "vlan",
    "pcp",
    "destination-mac",
    "latency-includes-offset",
    "wire-size",
    "stream-id",
    "dds",
    "status",
    "frer",
];
pub(super) const MATCH_KEYS: [&str; 11] = [
    "destination-mac",
    "source-mac",
    "vlan",
    "pcp",
    "ethertype",
    "source-ip",
    "destination-ip",
    "dscp",
    "protocol",
    "source-port",
    "destination-port",
];

/// The stations of a stream that has a mistake go to `loose_ends`.
pub(super) fn read_stream(cursor: Cursor<'_>, loose_ends: &mut Vec<Reference>) -> Option<StreamDraft> {
    let stream = cursor.table(&STREAM_KEYS)?;
    let limit: Option<Nanos> = stream.parsed("max-latency");
    let includes_offset = stream.flag("latency-includes-offset");
    let deadline = |limit: Option<Nanos>| {
        limit.filter(|limit| limit.0 > 0).map(|limit| Deadline { limit, includes_offset })
    };
    let (ends, vlan) = (read_ends(stream, |own| deadline(own.or(limit))), stream.integer("vlan", VLANS));
    let paths = stream.get("path").map(read_paths).unwrap_or_default();
    let (request, (talker, listeners)) = (read_request(stream, limit == Some(Nanos(0))), ends?);
    let Some(request) = request else {
        loose_ends.extend(listeners.into_iter().map(|listener| listener.station).chain([talker]));
        return None;
    };
    let local_deadline = deadline(limit).filter(|_| listeners.is_empty());
    Some(StreamDraft {
        vlan,
        listeners,
        local_deadline,
        paths,
        ..StreamDraft::new(cursor.place(), request, talker)
    })
}

fn read_request(stream: Table<'_>, holds_latency: bool) -> Option<Request> {
    let cursor = stream.cursor;
    // Everything is read before the first `?`, so that every mistake is reported.
    let shaper = stream.need("shaper", r#""scheduled" or "credit""#).and_then(|shaper| shaper.parsed());
    let interval = stream.need("interval", r#""1ms""#).and_then(|interval| interval.quantity(INTERVALS));
    let frame_size = stream.need("max-frame-size", "128").and_then(|size| size.integer(1..=u16::MAX));
    let max_frames_per_interval = stream.integer("max-frames-per-interval", 1..=u16::MAX).unwrap_or(1);
    let min_frame_size = stream.integer("min-frame-size", 0..=frame_size.unwrap_or(u16::MAX)).unwrap_or(0);
    let max_jitter = stream.parsed("max-jitter");
    let frame_match = stream.get("match").and_then(read_match);
    let launch_time = stream.flag("launch-time");
    let time_aware = read_time_aware(stream);
    let rank = stream.integer("rank", 0..=1).unwrap_or(1);
    let seamless_trees = stream.integer("num-seamless-trees", 0..=u8::MAX).unwrap_or(1).max(1);
    let (pcp, id) = (stream.integer("pcp", 0..=7), stream.parsed("stream-id"));
    let wire_size =
        stream.integer("wire-size", frame_size.unwrap_or(1)..=u16::MAX).map(|size| Bytes(size.into()));
    let (dds, decision) =
        (stream.get("dds").and_then(read_topic), stream.get("status").and_then(read_decision));
    let destination_mac = stream.parsed("destination-mac");
    let frer = stream.get("frer").and_then(read_frer).filter(|choices| **choices != FrerChoices::default());

    let shaper = shaper?;
    if shaper != Shaper::Scheduled && (launch_time || time_aware.is_some()) {
        let cause =
            format!("{} has a launch time, a transmit offset or jitter, but is not scheduled", cursor.key);
        return cursor.fail(cause, r#"set shaper = "scheduled", or remove those keys"#);
    }
    Some(Request {
        name: cursor.key.to_owned(),
        shaper,
        traffic: Traffic {
            interval: interval?,
            max_frames_per_interval,
            max_frame_size: Bytes(frame_size?.into()),
        },
        frame_match,
        launch_time,
        time_aware,
        rank,
        seamless_trees,
        frer,
        pcp,
        destination_mac,
        min_frame_size: Bytes(min_frame_size.into()),
        wire_size,
        max_jitter,
        holds_latency,
        id,
        dds,
        decision,
    })
}

fn read_frer(cursor: Cursor<'_>) -> Option<Box<FrerChoices>> {
    const ALGORITHMS: [(&str, RecoveryAlgorithm); 2] =
        [("vector", RecoveryAlgorithm::Vector), ("match", RecoveryAlgorithm::Match)];
    let frer = cursor.table(&[
        "recovery",
        "history-length",
        "reset-timeout",
        "individual-recovery",
        "reset-flag",
        "init-flag",
        "init-space",
    ])?;
    let flag = |key| frer.get(key)?.flag();
    let algorithm =
        |value: Cursor<'_>| value.accept(choose(&ALGORITHMS, value.text()?, "a recovery algorithm"));
    let init_space = flag("init-space").unwrap_or(true);
    let choices = FrerChoices {
        recovery: frer.get("recovery").and_then(algorithm).unwrap_or_default(),
        history_length: frer.integer("history-length", 2..=Frer::MOST_HISTORY),
        reset_timeout: frer.get("reset-timeout").and_then(|timeout| timeout.quantity(INTERVALS)),
        individual_recovery: flag("individual-recovery").unwrap_or(true),
        reset_flag: flag("reset-flag").unwrap_or(true),
        init_flag: flag("init-flag").unwrap_or(init_space),
        init_space,
    };
    if choices.init_flag && !init_space {
        return cursor.fail("init-flag marks the initial space, which is off", "set both alike");
    }
    Some(Box::new(choices))
}

fn read_topic(cursor: Cursor<'_>) -> Option<Box<DdsTopic>> {
    let dds = cursor.table(&["topic", "domain"])?;
    let name = dds.get("topic").and_then(|topic| topic.text()).map(str::to_owned);
    Some(Box::new(DdsTopic { name, domain: dds.integer("domain", 0..=DdsTopic::LAST_DOMAIN).unwrap_or(0) }))
}

fn read_decision(cursor: Cursor<'_>) -> Option<Decision> {
    let status = cursor.table(&["failure-code", "offset", "latencies"])?;
    Some(Decision {
        failure_code: status.integer("failure-code", 0..=u8::MAX).unwrap_or(0),
        offset: status.parsed("offset").unwrap_or_default(),
        latencies: status.list("latencies").filter_map(|latency| latency.parsed()).collect(),
    })
}

/// One list of nodes, or a list of such lists.
fn read_paths(cursor: Cursor<'_>) -> Vec<Vec<Reference>> {
    let path = |path: Cursor<'_>| {
        if path.list().count() < 2 {
            path.fail::<()>("a path has at least two nodes", r#"write ["plc", "switch", "drive"]"#);
        }
        path.list().filter_map(|node| reference(node, Target::Name)).collect()
    };
    match cursor.list().next().map(|first| first.value()) {
        Some(Value::List(_)) => cursor.list().map(path).collect(),
        _ => vec![path(cursor)],
    }
}

/// `deadline` makes that of a listener from its own limit, if it has one.
fn read_ends(
    stream: Table<'_>,
    deadline: impl Fn(Option<Nanos>) -> Option<Deadline>,
) -> Option<(Reference, Vec<Listener<Reference>>)> {
    if let Some(interface) = stream.get("interface") {
        if let Some(other) = stream.get("talker").or(stream.get("listeners")) {
            let help = "use interface for one host alone, or talker and listeners for a network";
            return other.fail(format!("{} cannot stand beside interface", other.key), help);
        }
        return Some((reference(interface, Target::Interface)?, Vec::new()));
    }
    let talker = stream.need("talker", r#""plc"; or interface = "eth0" for one host alone"#);
    let talker = talker.and_then(|talker| reference(talker, Target::Name));
    let list = stream.need("listeners", r#"["drive"]"#)?;
    let listener = |cursor: Cursor<'_>| {
        let (node, limit) = match cursor.value() {
            Value::Table(_) => cursor
                .table(&["node", "max-latency"])
                .and_then(|own| Some((own.need("node", r#""drive""#)?, own.parsed("max-latency"))))?,
            _ => (cursor, None),
        };
        Some(Listener { station: reference(node, Target::Name)?, deadline: deadline(limit) })
    };
    Some((talker?, list.list().filter_map(listener).collect()))
}

fn read_time_aware(stream: Table<'_>) -> Option<TimeAware> {
    let [earliest, latest] = [0, 1].map(|index| stream.parsed(TIME_AWARE_KEYS[index]));
    let jitter = stream.get("jitter").and_then(|jitter| jitter.quantity(DELAYS));
    earliest.or(latest).or(jitter).map(|_| TimeAware {
        earliest_offset: earliest.unwrap_or_default(),
        latest_offset: latest.unwrap_or(Nanos(u64::MAX)),
        jitter: jitter.unwrap_or_default(),
    })
}

fn read_match(cursor: Cursor<'_>) -> Option<FrameMatch> {
    let fields = cursor.table(&MATCH_KEYS)?;
    let frame_match = FrameMatch {
        destination_mac: fields.parsed("destination-mac"),
        source_mac: fields.parsed("source-mac"),
        vlan: fields.integer("vlan", VLANS),
        pcp: fields.integer("pcp", 0..=7),
        ethertype: fields.integer("ethertype", 0x0600..=u16::MAX),
        source_ip: fields.get("source-ip").and_then(|ip| ip.ip_address()),
        destination_ip: fields.get("destination-ip").and_then(|ip| ip.ip_address()),
        dscp: fields.integer("dscp", 0..=63),
        protocol: fields.get("protocol").and_then(read_protocol),
        source_port: fields.integer("source-port", 1..=u16::MAX),
        destination_port: fields.integer("destination-port", 1..=u16::MAX),
    };
    cursor.accept(frame_match.completed())
}

fn read_protocol(cursor: Cursor<'_>) -> Option<u8> {
    let Value::Text(name) = cursor.value() else { return cursor.integer(0..=u8::MAX) };
    match name.trim().to_ascii_lowercase().as_str() {
        "udp" => Some(PROTOCOL_UDP),
        "tcp" => Some(PROTOCOL_TCP),
        "sctp" => Some(PROTOCOL_SCTP),
        number if number.starts_with(|c: char| c.is_ascii_digit()) => cursor.integer(0..=u8::MAX),
        _ => cursor.fail(format!("{name:?} is not a protocol"), r#"write "udp", "tcp", "sctp" or a number"#),
    }
}

pub(super) fn reference(cursor: Cursor<'_>, target: fn(String) -> Target) -> Option<Reference> {
    Some(Reference { place: cursor.place(), target: target(cursor.text()?.to_owned()) })
}
