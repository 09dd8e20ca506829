//! Reads the TOML profile. docs/profile.md describes it.

use std::fmt::Display;

use super::by_hand;
use super::document::{Cursor, Table, Value};
use super::draft::{
    DELAYS, Draft, INTERVALS, LinkDraft, NodeDraft, PortDraft, Reference, SPEEDS, Settings, StreamDraft,
    Target, VLANS,
};
use crate::chip::{Capabilities, Model, OffloadPolicy};
use crate::model::frame_match::{FrameMatch, PROTOCOL_SCTP, PROTOCOL_TCP, PROTOCOL_UDP};
use crate::model::stream::{Deadline, Listener, Request, Shaper, TimeAware, Traffic};
use crate::model::units::{Bytes, Nanos};

const VERSION: u32 = 1;

pub(super) fn read(root: Cursor<'_>, draft: &mut Draft) {
    // A later version has keys that this one would call unknown, so the version comes first.
    if let Some(version) = root.named().find(|entry| entry.key.eq_ignore_ascii_case("version"))
        && version.integer(1..=u32::MAX).is_some_and(|number| number > VERSION)
    {
        version.fail::<()>(format!("the profile's version is newer than {VERSION}"), "upgrade tsnctl");
        return;
    }
    let Some(root) = root.table(&["version", "network", "node", "link", "stream"]) else { return };
    root.need("version", "version = 1 on the first line");
    if let Some(network) = root.table("network", &["speed", "vlan", "sync-error", "software-delay"]) {
        read_settings(network, &mut draft.settings);
    }
    draft.nodes.extend(root.named("node").filter_map(read_node));
    draft.links.extend(root.list("link").filter_map(read_link));
    draft.streams.extend(root.named("stream").filter_map(read_stream));
}

/// Several files may state one setting, if they agree.
fn merge<'a, T: PartialEq + Display>(
    setting: &mut Option<T>,
    cursor: Option<Cursor<'a>>,
    read: impl FnOnce(Cursor<'a>) -> Option<T>,
) -> Option<()> {
    let cursor = cursor?;
    let value = read(cursor)?;
    if let Some(earlier) = setting.as_ref().filter(|earlier| **earlier != value) {
        return cursor
            .fail(format!("{} is {earlier} in an earlier file", cursor.key), "set it in one file only");
    }
    *setting = Some(value);
    Some(())
}

fn read_settings(network: Table<'_>, settings: &mut Settings) {
    merge(&mut settings.speed, network.get("speed"), |value| value.quantity(SPEEDS));
    merge(&mut settings.vlan, network.get("vlan"), |value| value.integer(VLANS));
    merge(&mut settings.sync_error, network.get("sync-error"), |value| value.quantity(DELAYS));
    merge(&mut settings.software_delay, network.get("software-delay"), |value| value.quantity(DELAYS));
}

fn delay(table: Table<'_>, key: &str) -> Option<Nanos> {
    table.get(key)?.quantity(DELAYS)
}

fn read_node(cursor: Cursor<'_>) -> Option<NodeDraft> {
    let node = cursor.table(&["bridge", "processing-delay", "software-delay", "policing", "port"])?;
    Some(NodeDraft {
        place: cursor.place(),
        name: cursor.key.to_owned(),
        bridge: node.flag("bridge"),
        policing: node.get("policing").and_then(|policing| policing.flag()).unwrap_or(true),
        processing_delay: delay(node, "processing-delay"),
        software_delay: delay(node, "software-delay"),
        ports: node.named("port").filter_map(read_port).collect(),
    })
}

fn read_port(cursor: Cursor<'_>) -> Option<PortDraft> {
    let own_keys = ["model", "mac", "queues", "mtu", "capabilities", "offload", "preemption"];
    let port = cursor.table(&[own_keys, by_hand::KEYS].concat())?;
    let model = port.parsed("model").unwrap_or_default();
    let described = port.get("capabilities").and_then(|described| match model {
        Model::Generic => read_capabilities(described),
        _ => {
            described.fail(format!("the capabilities of the {model} are known"), "remove them, or the model")
        }
    });
    let (offload, preemption) = (port.parsed("offload").unwrap_or_default(), port.flag("preemption"));
    let can_preempt = described.unwrap_or(model.capabilities()).preemption && offload != OffloadPolicy::Off;
    if let Some(wish) = port
        .get("preemption")
        .filter(|_| preemption)
        .or(port.get("preemptible-queues"))
        .filter(|_| !can_preempt)
    {
        let cause = match model {
            Model::Generic => "frame preemption needs a NIC that offloads it".into(),
            _ => format!("the driver of the {model} has no frame preemption in Linux 6.12"),
        };
        wish.fail::<()>(
            cause,
            "remove it; or, for another NIC that has it, set capabilities = { preemption = true }",
        );
    }
    Some(PortDraft {
        place: cursor.place(),
        name: cursor.key.to_owned(),
        mac: port.parsed("mac"),
        queues: port.integer("queues", 1..=if model == Model::Generic { 8 } else { 4 }),
        mtu: port.integer("mtu", 68..=16_000).map(Bytes),
        model,
        described,
        offload,
        preemption,
        by_hand: by_hand::read(port),
    })
}

fn read_capabilities(cursor: Cursor<'_>) -> Option<Capabilities> {
    let chip = cursor.table(&[
        "gate-entries",
        "single-opening",
        "live-gate-changes",
        "credit-queues",
        "launch-queues",
        "preemption",
    ])?;
    let gate_entries = chip.integer("gate-entries", 0..=u16::MAX).unwrap_or(0);
    Some(Capabilities {
        gate_entries,
        single_opening: chip.flag("single-opening") && gate_entries > 0,
        live_gate_changes: chip.flag("live-gate-changes"),
        credit_queues: chip.integer("credit-queues", 0..=8).unwrap_or(0),
        launch_queues: chip.integer("launch-queues", 0..=8).unwrap_or(0),
        credit_beside_launch: true,
        preemption: chip.flag("preemption"),
        ..Capabilities::default()
    })
}

fn reference(cursor: Cursor<'_>, target: fn(String) -> Target) -> Option<Reference> {
    Some(Reference { place: cursor.place(), target: target(cursor.text()?.to_owned()) })
}

fn read_link(cursor: Cursor<'_>) -> Option<LinkDraft> {
    const EXAMPLE: &str = r#"["plc:eth0", "switch:p1"]"#;
    let link = cursor.table(&["ends", "speed", "propagation-delay"])?;
    let speed = link.get("speed").and_then(|speed| speed.quantity(SPEEDS));
    let propagation_delay = delay(link, "propagation-delay");
    let ends = link.need("ends", EXAMPLE)?;
    let named: Vec<Reference> = ends.list().map(|end| reference(end, Target::Name)).collect::<Option<_>>()?;
    let ends =
        named.try_into().ok().or_else(|| ends.fail("a link has two ends", format!("write {EXAMPLE}")))?;
    Some(LinkDraft { ends, speed, propagation_delay })
}

const TIME_AWARE_KEYS: [&str; 3] = ["earliest-transmit-offset", "latest-transmit-offset", "jitter"];
const STREAM_KEYS: [&str; 18] = [
    "talker",
    "listeners",
    "interface",
    "shaper",
    "interval",
    "max-frames-per-interval",
    "max-frame-size",
    "max-latency",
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

fn read_stream(cursor: Cursor<'_>) -> Option<StreamDraft> {
    let stream = cursor.table(&STREAM_KEYS)?;
    // Everything is read before the first `?`, so that every mistake is reported.
    let shaper = stream.need("shaper", r#""scheduled" or "credit""#).and_then(|shaper| shaper.parsed());
    let interval = stream.need("interval", r#""1ms""#).and_then(|interval| interval.quantity(INTERVALS));
    let frame_size = stream.need("max-frame-size", "128").and_then(|size| size.integer(1..=u16::MAX));
    let max_frames_per_interval = stream.integer("max-frames-per-interval", 1..=u16::MAX).unwrap_or(1);
    let limit: Option<Nanos> = stream.parsed("max-latency");
    let deadline = limit.filter(|limit| limit.0 > 0).map(|limit| Deadline { limit, includes_offset: false });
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
    })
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
    let jitter = delay(stream, "jitter");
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
