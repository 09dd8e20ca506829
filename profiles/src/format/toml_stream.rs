//! Reads the streams of a TOML profile.

use super::document::{Cursor, Table, Value};
use super::draft::{DELAYS, INTERVALS, Reference, StreamDraft, Target, VLANS};
use crate::model::frame_match::{FrameMatch, PROTOCOL_SCTP, PROTOCOL_TCP, PROTOCOL_UDP};
use crate::model::stream::{Deadline, Listener, Request, Shaper, TimeAware, Traffic};
use crate::model::units::{Bytes, Nanos};

const TIME_AWARE_KEYS: [&str; 3] = ["earliest-transmit-offset", "latest-transmit-offset", "jitter"];
const STREAM_KEYS: [&str; 21] = [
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
];

pub(super) fn read_stream(cursor: Cursor<'_>) -> Option<StreamDraft> {
    let stream = cursor.table(&STREAM_KEYS)?;
    // Everything is read before the first `?`, so that every mistake is reported.
    let shaper = stream.need("shaper", r#""scheduled" or "credit""#).and_then(|shaper| shaper.parsed());
    let interval = stream.need("interval", r#""1ms""#).and_then(|interval| interval.quantity(INTERVALS));
    let frame_size = stream.need("max-frame-size", "128").and_then(|size| size.integer(1..=u16::MAX));
    let max_frames_per_interval = stream.integer("max-frames-per-interval", 1..=u16::MAX).unwrap_or(1);
    let limit: Option<Nanos> = stream.parsed("max-latency");
    let deadline = limit.filter(|limit| limit.0 > 0).map(|limit| Deadline { limit, includes_offset: false });
    let min_frame_size = stream.integer("min-frame-size", 0..=frame_size.unwrap_or(u16::MAX)).unwrap_or(0);
    let max_jitter = stream.parsed("max-jitter");
    let paths = stream.get("path").map(read_paths).unwrap_or_default();
    let frame_match = stream.get("match").and_then(read_match);
    let launch_time = stream.flag("launch-time");
    let time_aware = read_time_aware(stream);
    let rank = stream.integer("rank", 0..=1).unwrap_or(1);
    let seamless_trees = stream.integer("num-seamless-trees", 0..=u8::MAX).unwrap_or(1);
    let (vlan, pcp) = (stream.integer("vlan", VLANS), stream.integer("pcp", 0..=7));
    let destination_mac = stream.parsed("destination-mac");
    let ends = read_ends(stream, deadline);

    let shaper = shaper?;
    if shaper != Shaper::Scheduled && (launch_time || time_aware.is_some()) {
        let cause =
            format!("{} has a launch time, a transmit offset or jitter, but is not scheduled", cursor.key);
        return cursor.fail(cause, r#"set shaper = "scheduled", or remove those keys"#);
    }
    let (talker, listeners) = ends?;
    let request = Request {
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
        pcp,
        destination_mac,
        min_frame_size: Bytes(min_frame_size.into()),
        wire_size: None,
        max_jitter,
        holds_latency: limit == Some(Nanos(0)),
    };
    let local_deadline = deadline.filter(|_| listeners.is_empty());
    Some(StreamDraft {
        place: cursor.place(),
        request,
        named_by_id: false,
        vlan,
        talker,
        listeners,
        local_deadline,
        paths,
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

fn read_ends(stream: Table<'_>, deadline: Option<Deadline>) -> Option<(Reference, Vec<Listener<Reference>>)> {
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
    if list.list().next().is_none() {
        return list.fail("the stream has no listener", "name at least one node");
    }
    let listeners = list.list().filter_map(|listener| reference(listener, Target::Name));
    let listeners = listeners.map(|station| Listener { station, deadline }).collect();
    Some((talker?, listeners))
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
    let fields = cursor.table(&[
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
    ])?;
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
        _ => cursor.fail(format!("{name:?} is not a protocol"), r#"write "udp", "tcp", "sctp" or a number"#),
    }
}

pub(super) fn reference(cursor: Cursor<'_>, target: fn(String) -> Target) -> Option<Reference> {
    Some(Reference { place: cursor.place(), target: target(cursor.text()?.to_owned()) })
}
