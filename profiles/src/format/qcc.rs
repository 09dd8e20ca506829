//! Reads 802.1Qcc Talker and Listener groups, as JSON of the YANG module `ieee802-dot1q-cnc-config`.

use super::document::{Cursor, Table};
use super::draft::{DELAYS, Draft, INTERVALS, Reference, StreamDraft, Target};
use crate::model::frame_match::{ETHERTYPE_IPV4, ETHERTYPE_IPV6, FrameMatch};
use crate::model::mac::MacAddress;
use crate::model::stream::{Deadline, Listener, Request, Shaper, TimeAware, Traffic};
use crate::model::units::{Bytes, Nanos};

/// The keys that Talker and Listener groups share. The last two are a CNC's answer, which a
/// datastore holds beside the request; planning replaces them.
const STATION_KEYS: [&str; 5] = [
    "end-station-interfaces",
    "user-to-network-requirements",
    "interface-capabilities",
    "accumulated-latency",
    "interface-configuration",
];
const ANY_DSCP: u8 = 64;
const ANY_PROTOCOL: u16 = 0xffff;

pub(super) fn read(root: Cursor<'_>, draft: &mut Draft) {
    let config = root
        .table(&["cnc-config"])
        .and_then(|root| {
            root.need("cnc-config", r#""ieee802-dot1q-cnc-config:cnc-config": {"domain": [...]}"#)
        })
        .and_then(|config| config.table(&["domain"]));
    let domains = config.into_iter().flat_map(|config| config.list("domain"));
    for domain in domains.filter_map(|domain| domain.table(&["domain-id", "cnc-enabled", "cuc"])) {
        for cuc in domain.list("cuc").filter_map(|cuc| cuc.table(&["cuc-id", "stream"])) {
            draft.streams.extend(cuc.list("stream").filter_map(read_stream));
        }
    }
}

fn read_stream(cursor: Cursor<'_>) -> Option<StreamDraft> {
    let stream = cursor.table(&[
        "stream-id",
        "talker",
        "listener",
        "stream-status",
        "status-info",
        "failed-interfaces",
    ])?;
    let name = stream.need("stream-id", r#""02-00-00-00-00-01:00-01""#).and_then(read_stream_id);
    let talker_keys =
        [&STATION_KEYS[..], &["stream-rank", "data-frame-specification", "traffic-specification"]];
    let talker = stream.need("talker", "a Talker group")?.table(&talker_keys.concat())?;
    let rank = talker.table("stream-rank", &["rank"]).and_then(|rank| rank.integer("rank", 0..=1));
    let frame_match = read_frame_specification(talker);
    let specification =
        talker.need("traffic-specification", "interval and max-frame-size").and_then(read_traffic);
    let (talker_latency, seamless_trees) = read_requirements(talker);

    let includes_offset = specification.is_some_and(|(_, _, time_aware)| time_aware.is_some());
    let deadline = |own: Option<Nanos>| {
        own.into_iter().chain(talker_latency).min().map(|limit| Deadline { limit, includes_offset })
    };
    let listener_keys = [&STATION_KEYS[..], &["index"]].concat();
    let groups = stream.list("listener").filter_map(|listener| listener.table(&listener_keys));
    let listeners: Vec<_> = groups
        .filter_map(|group| {
            Some(Listener { deadline: deadline(read_requirements(group).0), station: read_station(group)? })
        })
        .collect();
    let talker = read_station(talker);

    let (shaper, traffic, time_aware) = specification?;
    Some(StreamDraft {
        place: cursor.place(),
        request: Request {
            frame_match,
            time_aware,
            rank: rank.unwrap_or(1),
            seamless_trees,
            holds_latency: true,
            ..Request::new(name?, shaper, traffic)
        },
        named_by_id: true,
        vlan: None,
        talker: talker?,
        local_deadline: deadline(None).filter(|_| listeners.is_empty()),
        listeners,
        paths: Vec::new(),
    })
}

/// The id in YANG's spelling, so that one id is one name.
fn read_stream_id(cursor: Cursor<'_>) -> Option<String> {
    let text = cursor.text()?;
    let octets: Vec<&str> = text.split([':', '-']).collect();
    if octets.len() == 8 && octets.iter().all(|o| o.len() == 2 && o.bytes().all(|b| b.is_ascii_hexdigit())) {
        return Some(format!("{}:{}", octets[..6].join("-"), octets[6..].join("-")).to_ascii_uppercase());
    }
    let help = r#"write a MAC address and two more octets, as in "02-00-00-00-00-01:00-01""#;
    cursor.fail(format!("{text:?} is not a stream id"), help)
}

fn read_station(group: Table<'_>) -> Option<Reference> {
    let interfaces = group.need("end-station-interfaces", r#"[{"mac-address": "02-00-00-00-00-01"}]"#)?;
    // Further interfaces serve redundant trees only.
    let first = interfaces
        .list()
        .next()
        .or_else(|| interfaces.fail("there is no interface", "list the station's port"));
    let mac =
        first?.table(&["mac-address", "interface-name"])?.need("mac-address", r#""02-00-00-00-00-01""#)?;
    Some(Reference { place: mac.place(), target: Target::Mac(mac.parsed()?) })
}

/// The latency limit, where 0 is none, and the number of trees.
fn read_requirements(group: Table<'_>) -> (Option<Nanos>, u8) {
    // tsnd does the tagging on every end station, so the answer changes nothing.
    group.table(
        "interface-capabilities",
        &["vlan-tag-capable", "cb-stream-iden-type-list", "cb-sequence-type-list"],
    );
    let Some(wanted) = group.table("user-to-network-requirements", &["num-seamless-trees", "max-latency"])
    else {
        return (None, 1);
    };
    let limit = nanos(wanted, "max-latency").filter(|limit| limit.0 > 0);
    (limit, wanted.integer("num-seamless-trees", 0..=u8::MAX).unwrap_or(1))
}

fn nanos(table: Table<'_>, key: &str) -> Option<Nanos> {
    table.integer(key, 0..=u32::MAX.into()).map(Nanos)
}

fn read_traffic(cursor: Cursor<'_>) -> Option<(Shaper, Traffic, Option<TimeAware>)> {
    let traffic = cursor.table(&[
        "interval",
        "max-frames-per-interval",
        "max-frame-size",
        "transmission-selection",
        "time-aware",
    ])?;
    let time_aware = traffic
        .table("time-aware", &["earliest-transmit-offset", "latest-transmit-offset", "jitter"])
        .map(|offsets| TimeAware {
            earliest_offset: nanos(offsets, "earliest-transmit-offset").unwrap_or_default(),
            latest_offset: nanos(offsets, "latest-transmit-offset").unwrap_or(Nanos(u64::MAX)),
            jitter: Nanos(offsets.integer("jitter", 0..=DELAYS.end().0).unwrap_or(0)),
        });
    let interval = traffic.need("interval", r#"{"numerator": 1, "denominator": 1000}"#);
    let interval = interval.and_then(|interval| read_interval(interval, time_aware.is_some()));
    let max_frames_per_interval = traffic.integer("max-frames-per-interval", 1..=u16::MAX).unwrap_or(1);
    let frame_size = traffic.need("max-frame-size", "128").and_then(|size| size.integer(1..=u16::MAX));
    let shaper = match traffic.integer("transmission-selection", 0..=u8::MAX).unwrap_or(0) {
        _ if time_aware.is_some() => Shaper::Scheduled,
        0 => Shaper::Priority,
        1 => Shaper::Credit,
        3 => Shaper::Async,
        other => {
            let cause = format!("transmission-selection {other} gives no latency bound");
            return traffic
                .get("transmission-selection")?
                .fail(cause, "use 0 (strict priority) or 1 (credit-based)");
        }
    };
    let traffic =
        Traffic { interval: interval?, max_frames_per_interval, max_frame_size: Bytes(frame_size?.into()) };
    Some((shaper, traffic, time_aware))
}

/// Rounding down only reserves a little more, but a schedule would drift against the talker.
fn read_interval(cursor: Cursor<'_>, must_be_exact: bool) -> Option<Nanos> {
    let fraction = cursor.table(&["numerator", "denominator"])?;
    let [numerator, denominator] = [("numerator", "1"), ("denominator", "1000")]
        .map(|(key, example)| fraction.need(key, example)?.integer(1..=u64::from(u32::MAX)));
    let (numerator, denominator) = (numerator?, denominator?);
    let interval = Nanos(numerator * 1_000_000_000 / denominator);
    let described = format!("an interval of {numerator}/{denominator} s");
    if !INTERVALS.contains(&interval) {
        let help = format!("choose one from {} to {}", INTERVALS.start(), INTERVALS.end());
        return cursor.fail(format!("{described} is out of range"), help);
    }
    if must_be_exact && interval.0 * denominator != numerator * 1_000_000_000 {
        let help = "state a multiple of it that is, with as many times the frames";
        return cursor.fail(format!("{described} is not whole nanoseconds, which gates need"), help);
    }
    Some(interval)
}

fn read_frame_specification(talker: Table<'_>) -> Option<FrameMatch> {
    let list = talker.get("data-frame-specification")?;
    let mut fields = FrameMatch::default();
    let keys = ["index", "ieee802-mac-addresses", "ieee802-vlan-tag", "ipv4-tuple", "ipv6-tuple"];
    let mut seen = [false; 5];
    for entry in list.list().filter_map(|entry| entry.table(&keys)) {
        for (key, seen) in keys.iter().zip(&mut seen).skip(1) {
            if let Some(header) = entry.get(key).filter(|_| std::mem::replace(seen, true)) {
                header
                    .fail::<()>(format!("{key} is given twice"), "only the outermost headers can be matched");
            }
        }
        if let Some(addresses) = entry.table(keys[1], &["destination-mac-address", "source-mac-address"]) {
            let address = |key| addresses.parsed(key).filter(|mac| *mac != MacAddress::BROADCAST);
            fields.destination_mac = address("destination-mac-address");
            fields.source_mac = address("source-mac-address");
        }
        if let Some(tag) = entry.table(keys[2], &["priority-code-point", "vlan-id"]) {
            let pcp = tag.integer("priority-code-point", 0..=7);
            fields.vlan = tag.integer("vlan-id", 0..=4094).filter(|vlan| *vlan != 0);
            fields.pcp = fields.vlan.and(pcp);
        }
        for (key, ethertype) in [(keys[3], ETHERTYPE_IPV4), (keys[4], ETHERTYPE_IPV6)] {
            entry.get(key).and_then(|tuple| read_ip_tuple(tuple, ethertype, &mut fields));
        }
    }
    // All wildcards: the talker addresses the stream itself.
    if fields == FrameMatch::default() { None } else { list.accept(fields.completed()) }
}

fn read_ip_tuple(cursor: Cursor<'_>, ethertype: u16, fields: &mut FrameMatch) -> Option<()> {
    let tuple = cursor.table(&[
        "source-ip-address",
        "destination-ip-address",
        "dscp",
        "protocol",
        "source-port",
        "destination-port",
    ])?;
    if fields.ethertype.replace(ethertype).is_some_and(|earlier| earlier != ethertype) {
        return cursor.fail("the stream has both an IPv4 and an IPv6 tuple", "keep the outermost one");
    }
    let address = |key| tuple.get(key)?.ip_address().filter(|ip| !ip.is_unspecified());
    fields.source_ip = address("source-ip-address");
    fields.destination_ip = address("destination-ip-address");
    fields.dscp = tuple.integer("dscp", 0..=ANY_DSCP).filter(|dscp| *dscp != ANY_DSCP);
    // Without a protocol, the model has the ports ignored.
    if tuple.integer("protocol", 0..=u16::MAX)? != ANY_PROTOCOL {
        let port = |key| tuple.integer(key, 0..=u16::MAX).filter(|port| *port != 0);
        fields.protocol = tuple.integer("protocol", 0..=u8::MAX);
        fields.source_port = port("source-port");
        fields.destination_port = port("destination-port");
    }
    Some(())
}
