//! Reads the TOML profile. docs/profile.md describes it.

use std::net::{IpAddr, Ipv6Addr};

use super::by_hand;
use super::document::{Cursor, Table};
use super::draft::{
    DELAYS, Draft, INTERVALS, LinkDraft, NodeDraft, PortDraft, Reference, SPEEDS, Settings, Target, VLANS,
};
use super::toml_stream::{read_stream, reference};
use crate::Shaper;
use crate::chip::{Capabilities, Model, OffloadPolicy};
use crate::model::choose;
use crate::model::network::{ClassSettings, ControlTraffic};
use crate::model::units::{BitRate, Bytes, Nanos};
use crate::plan::Regulator;

const VERSION: u32 = 1;
const MTUS: std::ops::RangeInclusive<u64> = 68..=65_535;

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
    if let Some(network) = root.get("network") {
        draft.settings_place = network.place();
        read_settings(network, &mut draft.settings);
    }
    draft.nodes.extend(root.named("node").filter_map(read_node));
    draft.links.extend(root.list("link").filter_map(read_link));
    draft
        .streams
        .extend(root.named("stream").filter_map(|stream| read_stream(stream, &mut draft.loose_ends)));
}

/// Several files may state one setting, if they agree.
fn merge<'a, T: PartialEq>(
    setting: &mut Option<T>,
    cursor: Option<Cursor<'a>>,
    read: impl FnOnce(Cursor<'a>) -> Option<T>,
) -> Option<()> {
    let cursor = cursor?;
    let value = read(cursor)?;
    if setting.as_ref().is_some_and(|earlier| *earlier != value) {
        return cursor
            .fail(format!("{} is different in an earlier file", cursor.key), "set it in one file only");
    }
    *setting = Some(value);
    Some(())
}

fn read_settings(cursor: Cursor<'_>, settings: &mut Settings) -> Option<()> {
    let network = cursor.table(&[
        "speed",
        "vlan",
        "mtu",
        "sync-error",
        "software-delay",
        "processing-delay",
        "propagation-delay",
        "hardware",
        "best-effort",
        "control-traffic",
        "cqf-cycle",
        "classes",
        "search-time",
        "slot",
    ])?;
    merge(&mut settings.speed, network.get("speed"), |value| value.quantity(SPEEDS));
    merge(&mut settings.vlan, network.get("vlan"), |value| value.integer(VLANS));
    merge(&mut settings.mtu, network.get("mtu"), |value| value.integer(MTUS).map(Bytes));
    for (setting, key, range) in [
        (&mut settings.sync_error, "sync-error", DELAYS),
        (&mut settings.software_delay, "software-delay", DELAYS),
        (&mut settings.processing_delay, "processing-delay", DELAYS),
        (&mut settings.propagation_delay, "propagation-delay", DELAYS),
        (&mut settings.cqf_cycle, "cqf-cycle", *INTERVALS.start()..=*DELAYS.end()),
        (&mut settings.slot, "slot", Nanos(1)..=*INTERVALS.start()),
        (&mut settings.search_time, "search-time", Nanos(0)..=*INTERVALS.end()),
    ] {
        merge(setting, network.get(key), |value| value.quantity(range));
    }
    merge(&mut settings.hardware, network.get("hardware"), |value| value.flag());
    merge(&mut settings.best_effort, network.get("best-effort"), |value| value.flag());
    merge(&mut settings.control, network.get("control-traffic"), read_control_traffic);
    merge(&mut settings.classes, network.get("classes"), |value| Some(read_classes(value)))
}

fn read_control_traffic(cursor: Cursor<'_>) -> Option<ControlTraffic> {
    let traffic = cursor.table(&["rate", "burst"])?;
    let rate =
        traffic.need("rate", r#""100kbit/s""#).and_then(|rate| rate.quantity(BitRate(0)..=*SPEEDS.end()));
    let burst = traffic.need("burst", "2000").and_then(|burst| burst.integer(0..=1_000_000));
    Some(ControlTraffic { rate: rate?, burst: Bytes(burst?) })
}

fn read_classes(list: Cursor<'_>) -> Vec<ClassSettings> {
    let mut seen = [false; 8];
    let read = |cursor: Cursor<'_>| {
        let class = cursor.table(&["pcp", "idle-slope", "delay-budget"])?;
        let idle_slope =
            class.get("idle-slope").and_then(|slope| slope.quantity(BitRate(1_000)..=*SPEEDS.end()));
        let delay_budget = class.get("delay-budget").and_then(|budget| budget.quantity(INTERVALS));
        let pcp: u8 = class.need("pcp", "3")?.integer(0..=7)?;
        if std::mem::replace(&mut seen[usize::from(pcp)], true) {
            return cursor.fail(format!("PCP {pcp} has two classes"), "merge them into one");
        }
        Some(ClassSettings { pcp, idle_slope, delay_budget })
    };
    list.list().filter_map(read).collect()
}

fn delay(table: Table<'_>, key: &str) -> Option<Nanos> {
    table.get(key)?.quantity(DELAYS)
}

fn read_node(cursor: Cursor<'_>) -> Option<NodeDraft> {
    const REGULATORS: [(&str, Option<Regulator>); 3] = [
        ("none", None),
        ("interleaved", Some(Regulator::Interleaved)),
        ("per-stream", Some(Regulator::PerStream)),
    ];
    let node = cursor.table(&[
        "bridge",
        "hardware",
        "processing-delay",
        "software-delay",
        "policing",
        "regulator",
        "shaper",
        "frer",
        "router",
        "segments",
        "locator",
        "port",
    ])?;
    let flag = |key| node.get(key)?.flag();
    let router = read_router(node);
    let regulator = |value: Cursor<'_>| value.accept(choose(&REGULATORS, value.text()?, "a regulator"));
    Some(NodeDraft {
        place: cursor.place(),
        name: cursor.key.to_owned(),
        bridge: node.flag("bridge") || router.is_some(),
        hardware: flag("hardware").or(router.as_ref().map(|_| true)),
        frer: flag("frer").unwrap_or(true),
        locator: node.parsed("locator"),
        policing: flag("policing"),
        regulator: node.get("regulator").and_then(regulator),
        shaper: node.parsed("shaper").or(router.as_ref().map(|_| Shaper::Priority)),
        router,
        processing_delay: delay(node, "processing-delay"),
        software_delay: delay(node, "software-delay"),
        ports: node.named("port").filter_map(read_port).collect(),
    })
}

/// Its segments, if the node is a router.
fn read_router(node: Table<'_>) -> Option<Vec<Ipv6Addr>> {
    if !node.flag("router") {
        return node.get("segments")?.fail("only a router has segments", "set router = true, or remove them");
    }
    node.need("processing-delay", r#""500us", the longest that a packet stays in it"#);
    let others =
        ["bridge", "hardware", "software-delay", "policing", "regulator", "shaper", "frer", "locator"];
    for other in others.into_iter().filter_map(|key| node.get(key)) {
        other.fail::<()>(format!("a router has no key {}", other.key), "remove it");
    }
    let segment = |cursor: Cursor<'_>| match cursor.ip_address()? {
        IpAddr::V6(address) if !address.is_multicast() && !address.is_unspecified() => Some(address),
        other => cursor.fail(format!("{other} cannot be a segment"), "write the IPv6 address of an End SID"),
    };
    Some(node.list("segments").filter_map(segment).collect())
}

fn read_port(cursor: Cursor<'_>) -> Option<PortDraft> {
    let own_keys = [
        "model",
        "mac",
        "queues",
        "mtu",
        "capabilities",
        "offload",
        "preemption",
        "classes",
        "speed",
        "propagation-delay",
        "processing-delay",
    ];
    let port = cursor.table(&[&own_keys[..], &by_hand::KEYS].concat())?;
    let model = port.parsed("model").unwrap_or_default();
    let described = port.get("capabilities").and_then(|described| match model {
        Model::Generic => read_capabilities(described),
        _ => {
            described.fail(format!("the capabilities of the {model} are known"), "remove them, or the model")
        }
    });
    let (offload, preemption) = (port.parsed("offload").unwrap_or_default(), port.flag("preemption"));
    let can_preempt = described.unwrap_or(model.capabilities()).preemption && offload != OffloadPolicy::Off;
    let wish = port.get("preemption").filter(|_| preemption).or(port.get("preemptible-queues"));
    Some(PortDraft {
        place: cursor.place(),
        name: cursor.key.to_owned(),
        mac: port.parsed("mac"),
        queues: port.integer("queues", 1..=if model == Model::Generic { 8 } else { 4 }),
        mtu: port.integer("mtu", MTUS).map(Bytes),
        model,
        described,
        offload,
        preemption,
        preemption_beyond_the_nic: wish.filter(|_| !can_preempt).map(|wish| wish.place()),
        by_hand: by_hand::read(port),
        classes: port.get("classes").map(read_classes).unwrap_or_default(),
        speed: port.get("speed").and_then(|speed| speed.quantity(SPEEDS)),
        propagation_delay: delay(port, "propagation-delay"),
        processing_delay: delay(port, "processing-delay"),
    })
}

fn read_capabilities(cursor: Cursor<'_>) -> Option<Capabilities> {
    let chip = cursor.table(&[
        "gate-entries",
        "longest-gate-entry",
        "single-opening",
        "live-gate-changes",
        "credit-queues",
        "launch-queues",
        "preemption",
    ])?;
    let gate_entries = chip.integer("gate-entries", 0..=u16::MAX).unwrap_or(0);
    let longest_gate_entry = chip.get("longest-gate-entry").and_then(|longest| longest.quantity(INTERVALS));
    if longest_gate_entry.is_some() {
        chip.need("gate-entries", "16");
    }
    Some(Capabilities {
        gate_entries,
        longest_gate_entry,
        single_opening: chip.flag("single-opening") && gate_entries > 0,
        live_gate_changes: chip.flag("live-gate-changes"),
        credit_queues: chip.integer("credit-queues", 0..=8).unwrap_or(0),
        launch_queues: chip.integer("launch-queues", 0..=8).unwrap_or(0),
        credit_beside_launch: true,
        preemption: chip.flag("preemption"),
        ..Capabilities::default()
    })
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
