//! Writes a profile as TOML. It leaves out what is the default.

use std::collections::BTreeMap;
use std::fmt::Display;

use toml_writer::{ToTomlKey, ToTomlValue, TomlStringBuilder};

use crate::chip::{Capabilities, Model, OffloadPolicy};
use crate::config::{PortConfig, RecoveryAlgorithm};
use crate::format::{Settings, defaults};
use crate::model::frame_match::{PROTOCOL_SCTP, PROTOCOL_TCP, PROTOCOL_UDP};
use crate::model::network::{ClassSettings, Network, Node, PortId};
use crate::model::stream::{FrerChoices, Station, Stream};
use crate::plan::Regulator;
use crate::{BitRate, FrameMatch, Nanos, Profile};

/// The keys of one table, each with its value as written.
#[derive(Default)]
struct Keys(Vec<String>);

fn quoted(text: impl Display) -> String {
    TomlStringBuilder::new(&text.to_string()).as_basic().to_toml_value()
}

fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    format!("[{}]", items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", "))
}

fn unless<T: PartialEq>(value: T, default: T) -> Option<T> {
    (value != default).then_some(value)
}

impl Keys {
    /// A number, a flag, or what has been written already.
    fn bare(mut self, key: &str, value: Option<impl Display>) -> Self {
        self.0.extend(value.map(|value| format!("{key} = {value}")));
        self
    }

    fn text(self, key: &str, value: Option<impl Display>) -> Self {
        self.bare(key, value.map(quoted))
    }

    fn list(self, key: &str, items: impl IntoIterator<Item = impl Display>) -> Self {
        self.bare(key, unless(list(items), "[]".into()))
    }

    fn inline(self) -> String {
        if self.0.is_empty() { "{}".into() } else { format!("{{ {} }}", self.0.join(", ")) }
    }

    fn under(self, header: &str) -> String {
        self.0.iter().fold(format!("\n{header}\n"), |text, line| text + line + "\n")
    }
}

pub(crate) fn write<'a>(
    Profile { network, settings, .. }: &Profile,
    streams: impl Iterator<Item = &'a Stream>,
) -> String {
    let mut text = String::from("version = 1\n");
    text.extend(
        Some(general(settings)).filter(|keys| !keys.0.is_empty()).map(|keys| keys.under("[network]")),
    );
    text.extend(
        network
            .nodes
            .iter()
            .map(|own| node(network, settings, own).under(&format!("[node.{}]", own.name.to_toml_key()))),
    );
    for (id, port) in network.ports.iter().enumerate() {
        let Some(peer) = port.peer.filter(|&peer| id < peer) else { continue };
        let link = Keys::default().list("ends", [id, peer].map(|end| quoted(network.label(end))));
        let link = link
            .text("speed", unless(port.speed, settings.speed()))
            .text("propagation-delay", unless(port.propagation_delay, settings.propagation_delay()));
        text += &link.under("[[link]]");
    }
    text.extend(streams.map(|own| {
        stream(network, settings, own).under(&format!("[stream.{}]", own.request.name.to_toml_key()))
    }));
    text
}

fn general(settings: &Settings) -> Keys {
    let control = settings
        .control
        .map(|it| Keys::default().text("rate", Some(it.rate)).bare("burst", Some(it.burst.0)).inline());
    Keys::default()
        .text("speed", settings.speed)
        .bare("vlan", settings.vlan)
        .bare("mtu", settings.mtu.map(|mtu| mtu.0))
        .text("sync-error", settings.sync_error)
        .text("software-delay", settings.software_delay)
        .text("processing-delay", settings.processing_delay)
        .text("propagation-delay", settings.propagation_delay)
        .bare("hardware", settings.hardware)
        .bare("best-effort", settings.best_effort)
        .bare("control-traffic", control)
        .text("cqf-cycle", settings.cqf_cycle)
        .bare("classes", settings.classes.as_ref().map(|classes| list(classes.iter().map(class))))
        .text("search-time", settings.search_time)
        .text("slot", settings.slot)
}

fn class(class: &ClassSettings) -> String {
    Keys::default()
        .bare("pcp", Some(class.pcp))
        .text("idle-slope", class.idle_slope)
        .text("delay-budget", class.delay_budget)
        .inline()
}

/// That of what comes in by its first link.
fn processing_delay(network: &Network, node: &Node) -> Option<Nanos> {
    node.ports
        .iter()
        .find_map(|&port| Some(network.ports[network.ports[port].peer?].processing_delay))
        .filter(|_| node.bridge)
}

fn node(network: &Network, settings: &Settings, node: &Node) -> Keys {
    let regulator = unless(node.regulator, defaults::REGULATOR).map(|own| match own {
        None => "none",
        Some(Regulator::Interleaved) => "interleaved",
        Some(Regulator::PerStream) => "per-stream",
    });
    let delay = processing_delay(network, node);
    let keys = match &node.router {
        Some(segments) => Keys::default()
            .bare("router", Some(true))
            .list("segments", segments.iter().map(quoted))
            .text("processing-delay", Some(delay.unwrap_or_default())),
        None => Keys::default()
            .bare("bridge", unless(node.bridge, false))
            .bare("hardware", unless(node.hardware, settings.hardware()))
            .text(
                "processing-delay",
                delay.and_then(|own| unless(own, settings.processing_delay(node.hardware))),
            )
            .text("software-delay", unless(node.software_delay, settings.software_delay(node.hardware)))
            .bare("policing", unless(node.policing, !node.hardware))
            .text("regulator", regulator)
            .text("shaper", node.shaper)
            .bare("frer", unless(node.frer, true))
            .text("locator", node.locator),
    };
    // Every port is named, as their order settles ties between routes.
    node.ports.iter().fold(keys, |keys, &id| {
        keys.bare(
            &format!("port.{}", network.ports[id].name.to_toml_key()),
            Some(port(network, settings, id).inline()),
        )
    })
}

fn port(network: &Network, settings: &Settings, id: PortId) -> Keys {
    let port = &network.ports[id];
    // A link is written as its first port has it.
    let link = port.peer.map(|peer| &network.ports[peer.min(id)]);
    let behind = network.far_node(id).and_then(|far| processing_delay(network, &network.nodes[far]));
    let offload = unless(port.offload, OffloadPolicy::Auto)
        .map(|own| if own == OffloadPolicy::Off { "off" } else { "required" });
    let keys = Keys::default()
        .text("model", unless(port.model, Model::Generic))
        .text("mac", port.mac)
        .bare("queues", unless(port.queues, defaults::queues(network.node_of(id).hardware)))
        .bare("mtu", unless(port.mtu, settings.mtu()).map(|mtu| mtu.0))
        .bare("capabilities", port.described.map(capabilities))
        .text("offload", offload)
        .bare("preemption", unless(port.preemption, false))
        .list("classes", port.classes.iter().map(class))
        .text("speed", unless(port.speed, link.map_or(settings.speed(), |link| link.speed)))
        .text(
            "propagation-delay",
            unless(
                port.propagation_delay,
                link.map_or(settings.propagation_delay(), |link| link.propagation_delay),
            ),
        )
        .text("processing-delay", unless(port.processing_delay, behind.unwrap_or_default()));
    port.by_hand.iter().fold(keys, |keys, config| by_hand(keys, config))
}

fn capabilities(chip: Capabilities) -> String {
    Keys::default()
        .bare("gate-entries", Some(chip.gate_entries))
        .text("longest-gate-entry", chip.longest_gate_entry)
        .bare("single-opening", unless(chip.single_opening, false))
        .bare("live-gate-changes", unless(chip.live_gate_changes, false))
        .bare("credit-queues", unless(chip.credit_queues, 0))
        .bare("launch-queues", unless(chip.launch_queues, 0))
        .bare("preemption", unless(chip.preemption, false))
        .inline()
}

fn by_hand(keys: Keys, config: &PortConfig) -> Keys {
    let queues = || {
        config
            .queues
            .iter()
            .enumerate()
            .map(|(number, queue)| (queue, Keys::default().bare("queue", Some(number))))
    };
    let entries = config.gates.iter().flat_map(|gates| &gates.entries).map(|entry| {
        Keys::default()
            .bare("open", Some(list((0..8).filter(|queue| entry.open_queues >> queue & 1 == 1))))
            .text("duration", Some(entry.duration))
            .inline()
    });
    let cbs = queues().filter_map(|(queue, keys)| {
        let credit = queue.credit?;
        Some(
            keys.text("idle-slope", Some(BitRate(credit.idle_slope_kbps as u64 * 1_000)))
                .bare("hi-credit", Some(credit.hi_credit_bytes))
                .inline(),
        )
    });
    let map = |map: &BTreeMap<u8, u8>| {
        Some(
            map.iter()
                .fold(Keys::default(), |keys, (from, to)| keys.bare(&from.to_string(), Some(to)))
                .inline(),
        )
    };
    let devices = config.vlan_devices.iter().map(|device| {
        Keys::default()
            .bare("id", Some(device.id))
            .bare("priority-to-pcp", map(&device.priority_to_pcp))
            .bare("pcp-to-priority", map(&device.pcp_to_priority))
            .inline()
    });
    keys.list("queue-of-priority", config.queue_of_priority.iter().flatten())
        .list("gates", entries)
        .text("base-time", config.gates.as_ref().map(|gates| gates.base_time))
        .list("cbs", cbs)
        .list(
            "etf",
            queues().filter_map(|(queue, keys)| Some(keys.text("delta", Some(queue.launch_delta?)).inline())),
        )
        .list(
            "preemptible-queues",
            (0..config.queues.len()).filter(|&number| config.queues[number].preemptible),
        )
        .list("vlan-devices", devices)
}

fn station(network: &Network, Station { node, port }: Station) -> String {
    port.map_or_else(|| network.nodes[node].name.clone(), |port| network.label(port))
}

fn stream(network: &Network, settings: &Settings, stream: &Stream) -> Keys {
    let (request, traffic) = (&stream.request, stream.request.traffic);
    let deadlines: Vec<_> =
        (0..stream.listeners.len().max(1)).map(|listener| stream.deadline(listener)).collect();
    // A stream that holds its bound says so with a limit of 0, so its listeners state their own.
    let is_shared = deadlines.iter().all(|deadline| *deadline == deadlines[0])
        && (!request.holds_latency || stream.listeners.is_empty());
    let limit = deadlines[0]
        .filter(|_| is_shared)
        .map(|deadline| deadline.limit)
        .or(request.holds_latency.then_some(Nanos(0)));
    let listeners = stream.listeners.iter().map(|listener| {
        match (listener.deadline, station(network, listener.station)) {
            (Some(deadline), node) if !is_shared => {
                Keys::default().text("node", Some(node)).text("max-latency", Some(deadline.limit)).inline()
            }
            (_, node) => quoted(node),
        }
    });
    let path = |path: &Vec<PortId>| {
        let last = path
            .last()
            .and_then(|&port| network.far_node(port))
            .map(|node| quoted(&network.nodes[node].name));
        list(path.iter().map(|&port| quoted(network.label(port))).chain(last))
    };
    let interface = stream
        .talker
        .port
        .filter(|&port| stream.listeners.is_empty() && network.node_of(port).name == defaults::THIS_HOST);
    let decision = request.decision.as_ref().map(|it| {
        Keys::default()
            .bare("failure-code", unless(it.failure_code, 0))
            .text("offset", Some(it.offset))
            .list("latencies", it.latencies.iter().map(quoted))
            .inline()
    });
    let keys = match interface {
        Some(port) => Keys::default().text("interface", Some(&network.ports[port].name)),
        None => Keys::default()
            .text("talker", Some(station(network, stream.talker)))
            .bare("listeners", Some(list(listeners))),
    };
    keys.list("path", stream.paths.iter().flatten().map(path))
        .text("shaper", Some(request.shaper))
        .text("interval", Some(traffic.interval))
        .bare("max-frames-per-interval", unless(traffic.max_frames_per_interval, 1))
        .bare("max-frame-size", Some(traffic.max_frame_size.0))
        .bare("min-frame-size", unless(request.min_frame_size.0, 0))
        .bare("wire-size", request.wire_size.map(|size| size.0))
        .text("max-latency", limit)
        .bare(
            "latency-includes-offset",
            unless(deadlines.iter().flatten().any(|deadline| deadline.includes_offset), false),
        )
        .text("max-jitter", request.max_jitter)
        .bare("launch-time", unless(request.launch_time, false))
        .text(
            "earliest-transmit-offset",
            request.time_aware.and_then(|own| unless(own.earliest_offset, Nanos(0))),
        )
        .text(
            "latest-transmit-offset",
            request.time_aware.and_then(|own| unless(own.latest_offset, Nanos(u64::MAX))),
        )
        .text("jitter", request.time_aware.map(|own| own.jitter))
        .bare("rank", unless(request.rank, 1))
        .bare("num-seamless-trees", unless(request.seamless_trees, 1))
        .bare("frer", request.frer.as_deref().map(frer))
        .bare("vlan", unless(stream.vlan, settings.vlan()))
        .bare("pcp", request.pcp)
        .text("destination-mac", request.destination_mac)
        .bare("match", request.frame_match.as_ref().map(frame_match))
        .text("stream-id", request.id)
        .bare(
            "dds",
            request.dds.as_ref().map(|it| {
                Keys::default().text("topic", it.name.as_ref()).bare("domain", Some(it.domain)).inline()
            }),
        )
        .bare("status", decision)
}

fn frer(choices: &FrerChoices) -> String {
    Keys::default()
        .text("recovery", (choices.recovery == RecoveryAlgorithm::Match).then_some("match"))
        .bare("history-length", choices.history_length)
        .text("reset-timeout", choices.reset_timeout)
        .bare("individual-recovery", unless(choices.individual_recovery, true))
        .bare("reset-flag", unless(choices.reset_flag, true))
        .bare("init-flag", unless(choices.init_flag, choices.init_space))
        .bare("init-space", unless(choices.init_space, true))
        .inline()
}

fn frame_match(fields: &FrameMatch) -> String {
    let protocol = fields.protocol.map(|protocol| match protocol {
        PROTOCOL_UDP => quoted("udp"),
        PROTOCOL_TCP => quoted("tcp"),
        PROTOCOL_SCTP => quoted("sctp"),
        number => number.to_string(),
    });
    let is_implied = fields.source_ip.or(fields.destination_ip).is_some();
    Keys::default()
        .text("destination-mac", fields.destination_mac)
        .text("source-mac", fields.source_mac)
        .bare("vlan", fields.vlan)
        .bare("pcp", fields.pcp)
        .bare(
            "ethertype",
            fields.ethertype.filter(|_| !is_implied).map(|ethertype| format!("{ethertype:#06x}")),
        )
        .text("source-ip", fields.source_ip)
        .text("destination-ip", fields.destination_ip)
        .bare("dscp", fields.dscp)
        .bare("protocol", protocol)
        .bare("source-port", fields.source_port)
        .bare("destination-port", fields.destination_port)
        .inline()
}
