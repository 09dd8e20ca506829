//! Writes each bridge's part of a plan in the YANG modules of 802.1Q and 802.1CB.
//!
//! Traffic classes count the other way than the plan's queues: the highest is the most urgent.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::priorities::{BEST_EFFORT, Priorities};
use super::yang::{Data, data, fraction};
use super::{Export, Pair, address_of};
use crate::config::{GateList, PortConfig, QueueRole};
use crate::model::network::Network;
use crate::plan::{PlannedHop, PlannedNode};
use crate::{Nanos, Plan, ValueError};

const NAME: &str = "bridge";
const PRIORITY_KEYS: [&str; 8] =
    ["priority0", "priority1", "priority2", "priority3", "priority4", "priority5", "priority6", "priority7"];
const PRIORITY_NAMES: [&str; 8] = ["zero", "one", "two", "three", "four", "five", "six", "seven"];
/// A frame's header, tag and checksum, which a meter counts; and the tag, which is part of its SDU.
const FRAME_BYTES: u64 = 22;
const TAG_BYTES: u64 = 4;

/// A stream at one bridge.
struct Passing<'a> {
    pair: Pair<'a>,
    ingress: &'a str,
    /// The index of each port that it leaves by.
    egress: Vec<usize>,
    /// Its internal priority; for a cyclic stream, those of the queues that send in even and in odd cycles.
    priorities: Vec<u8>,
}

/// An entry of a stream's gate: whether it is open, the internal priority, and how long it lasts.
type Phase = (bool, u8, Nanos);

pub(super) fn write(network: &Network, plan: &Plan, streams: &[Pair<'_>]) -> Result<Export, ValueError> {
    let mut export = Export::default();
    let mut by_bridge: HashMap<&str, Vec<(Pair<'_>, Vec<&PlannedHop>)>> = HashMap::new();
    for &pair in streams {
        let mut own: BTreeMap<&str, Vec<&PlannedHop>> = BTreeMap::new();
        pair.1
            .hops
            .iter()
            .filter(|hop| hop.ingress.is_some())
            .for_each(|hop| own.entry(&hop.node).or_default().push(hop));
        if pair.0.trees() > 1 && !own.is_empty() {
            export.warnings.push(format!(
                "stream {:?} is left out, as its redundant trees need 802.1CB",
                pair.1.spec.name
            ));
            continue;
        }
        own.into_iter().for_each(|(node, hops)| by_bridge.entry(node).or_default().push((pair, hops)));
    }
    for node in plan.nodes.iter().filter(|node| node.bridge && !node.router && !node.ports.is_empty()) {
        let data = bridge(
            network,
            plan,
            node,
            by_bridge.remove(&*node.name).unwrap_or_default(),
            &mut export.warnings,
        )?;
        export.files.extend([
            (format!("{}.json", node.name), data.json()),
            (format!("{}.xml", node.name), data.xml()),
        ]);
    }
    if export.files.is_empty() {
        return Err(ValueError::new("the network has no bridge", "set bridge = true on its switches"));
    }
    Ok(export)
}

fn bridge(
    network: &Network,
    plan: &Plan,
    node: &PlannedNode,
    streams: Vec<(Pair<'_>, Vec<&PlannedHop>)>,
    warnings: &mut Vec<String>,
) -> Result<Data, ValueError> {
    let index_of: HashMap<&str, usize> =
        node.ports.iter().zip(0..).map(|(port, index)| (&*port.name, index)).collect();
    let (mut priorities, mut passing) = (Priorities::new(&node.ports), Vec::new());
    let mut lacks = BTreeSet::new();
    // Those with many ports have the least choice.
    let mut order: Vec<_> = streams.iter().enumerate().collect();
    order.sort_by_key(|(_, (_, hops))| std::cmp::Reverse(hops.len()));
    for (position, (pair, hops)) in order {
        let queues: Vec<(usize, u8)> =
            hops.iter().filter_map(|hop| Some((*index_of.get(&*hop.port)?, hop.queue))).collect();
        let has = |role| {
            queues.iter().any(|&(port, queue)| {
                node.ports[port].queues.get(usize::from(queue)).is_some_and(|it| it.role == role)
            })
        };
        lacks.extend(hops.iter().any(|hop| hop.regulator.is_some()).then_some("regulators"));
        lacks.extend(has(QueueRole::Guaranteed).then_some("guaranteed rates"));
        let assign = |next: u8| {
            priorities.assign(
                &queues.iter().map(|&(port, queue)| (port, queue + next)).collect::<Vec<_>>(),
                pair.1.spec.pcp,
                network.best_effort,
            )
        };
        let own =
            (0..=u8::from(has(QueueRole::Cyclic))).map(assign).collect::<Option<_>>().ok_or_else(|| {
                let cause = format!(
                    "{:?} has too few priorities to lead {:?} to its queues",
                    node.name, pair.1.spec.name
                );
                ValueError::new(cause, "give its ports fewer queues, so that the plan uses fewer")
            })?;
        let (ingress, egress) =
            (hops[0].ingress.as_deref().unwrap_or_default(), queues.iter().map(|it| it.0).collect());
        passing.push((position, Passing { pair: *pair, ingress, egress, priorities: own }));
    }
    passing.sort_by_key(|(position, _)| *position);
    let passing: Vec<Passing<'_>> = passing.into_iter().map(|(_, stream)| stream).collect();
    warnings.extend(lacks.into_iter().map(|what| format!("no YANG module of a bridge has the {what} that {:?} needs; its bounds hold only once they are set up", node.name)));

    let ports = network.node_named.get(&node.name).map_or(&[][..], |&id| &network.nodes[id].ports);
    let with_address = ports.iter().find(|&&port| network.ports[port].mac.is_some()).or(ports.first());
    let component = Data::container(
        [
            ("name", Some(Data::Text(NAME.into()))),
            ("type", Some(Data::Identity("ieee802-dot1q-bridge:c-vlan-component"))),
        ]
        .into_iter()
        .chain(forwarding(&passing, &index_of))
        .chain(filtering(plan, node, &passing, network.best_effort)),
    );
    let identity = |(stream, number): (&Passing<'_>, u32)| {
        let spec = &stream.pair.1.spec;
        data! {
            "index" => number,
            "handle" => number,
            "out-facing" => data! { "input-port" => vec![Data::Text(stream.ingress.into())] },
            "null-stream-identification" => data! { "destination-mac" => spec.destination_mac.in_yang(), "tagged" => "tagged", "vlan" => spec.vlan },
        }
    };
    Ok(data! {
        "ieee802-dot1q-bridge:bridges" => data! { "bridge" => vec![data! {
            "name" => NAME,
            "address" => with_address.map(|&port| address_of(network, port, warnings).in_yang()),
            "bridge-type" => Data::Identity("ieee802-dot1q-bridge:customer-vlan-bridge"),
            "component" => vec![component],
        }] },
        "ietf-interfaces:interfaces" => data! {
            "interface" => node.ports.iter().enumerate().map(|(index, port)| interface(port, |priority| priorities.queue(index, port, priority))).collect::<Vec<_>>(),
        },
        "ieee802-dot1cb-stream-identification:stream-identity" => passing.iter().zip(1..).map(identity).collect::<Vec<_>>(),
    })
}

fn interface(port: &PortConfig, queue_of: impl Fn(u8) -> u8) -> Data {
    let (count, is_planned) = (port.queues.len() as u8, !port.queues.is_empty());
    let class = |queue: u8| count - 1 - queue;
    let by_priority = |value: &dyn Fn(u8) -> Data| {
        PRIORITY_KEYS
            .into_iter()
            .zip(0..)
            .map(|(key, priority)| (key, Some(value(queue_of(priority)))))
            .collect::<Vec<_>>()
    };
    let classes = || {
        Data::container(
            [("number-of-traffic-classes", Some(Data::Number(count.into())))]
                .into_iter()
                .chain(by_priority(&|queue| Data::Number(class(queue).into()))),
        )
    };
    let algorithm = |(queue, number): (&crate::config::Queue, u8)| {
        let algorithm = match queue.role {
            _ if queue.credit.is_some() => "ieee802-dot1q-types:credit-based-shaper",
            QueueRole::Guaranteed => "ieee802-dot1q-types:vendor-specific",
            _ => "ieee802-dot1q-types:strict-priority",
        };
        data! { "traffic-class" => class(number), "transmission-selection-algorithm" => Data::Identity(algorithm) }
    };
    let slopes = port.queues.iter().zip(0..).filter_map(|(queue, number)| Some((queue.credit?, number)));
    let slopes: Vec<Data> = slopes.map(|(credit, number)| data! { "traffic-class" => class(number), "admin-idle-slope" => format!("{}000", credit.idle_slope_kbps) }).collect();
    let preemption = |queue: u8| {
        Data::Text(if port.queues[usize::from(queue)].preemptible { "preemptable" } else { "express" }.into())
    };
    data! {
        "name" => &*port.name,
        "type" => Data::Identity("iana-if-type:ethernetCsmacd"),
        "ieee802-dot1q-bridge:bridge-port" => data! {
            "bridge-name" => NAME,
            "component-name" => NAME,
            "traffic-class" => is_planned.then(|| data! { "traffic-class-table" => classes() }),
            "transmission-selection-algorithm-table" => is_planned.then(|| data! {
                "transmission-selection-algorithm-map" => port.queues.iter().zip(0..).map(algorithm).collect::<Vec<_>>(),
            }),
            "ieee802-dot1q-sched-bridge:gate-parameter-table" => gates(port),
            "ieee802-dot1q-cbsa-bridge:cbsa" => (!slopes.is_empty()).then(|| data! { "cbsa-parameter-table" => slopes }),
            "ieee802-dot1q-preemption-bridge:frame-preemption-parameters" => (is_planned && port.preemption).then(|| data! {
                "frame-preemption-status-table" => Data::container(by_priority(&preemption)),
            }),
        },
    }
}

fn ptp_time(time: Nanos) -> Data {
    data! { "seconds" => (time.0 / 1_000_000_000).to_string(), "nanoseconds" => (time.0 % 1_000_000_000) as u32 }
}

/// The modules check a list against limits that must stand beside it, even on a port that has no list.
fn gates(port: &PortConfig) -> Data {
    let always_open = GateList { base_time: Nanos(0), cycle: Nanos(1_000_000), entries: Vec::new() };
    let (list, chip) = (port.gates.as_ref().unwrap_or(&always_open), port.capabilities());
    let narrow = |time: Nanos| u32::try_from(time.0).unwrap_or(u32::MAX);
    let entry = |(entry, index): (&crate::config::GateEntry, u32)| {
        data! {
            "index" => index,
            "operation-name" => Data::Identity("ieee802-dot1q-sched:set-gate-states"),
            "time-interval-value" => narrow(entry.duration),
            "gate-states-value" => entry.open_queues.reverse_bits() >> (8 - port.queues.len()),
        }
    };
    data! {
        "gate-enabled" => port.gates.is_some(),
        "admin-control-list" => data! { "gate-control-entry" => list.entries.iter().zip(0..).map(entry).collect::<Vec<_>>() },
        "admin-cycle-time" => fraction(list.cycle),
        "admin-base-time" => ptp_time(list.base_time),
        "config-change" => port.gates.is_some(),
        "supported-list-max" => u32::from(chip.gate_entries).max(list.entries.len() as u32),
        "supported-cycle-max" => fraction(list.cycle),
        "supported-interval-max" => narrow(chip.longest_gate_entry.filter(|_| port.hardware_timing).unwrap_or(list.cycle)),
    }
}

/// VLANs, and where each stream's address goes. Ports are numbered from 1, in the order of the profile.
fn forwarding(streams: &[Passing<'_>], index_of: &HashMap<&str, usize>) -> [(&'static str, Option<Data>); 2] {
    let mut vlans: BTreeMap<u16, BTreeSet<usize>> = BTreeMap::new();
    for stream in streams {
        vlans
            .entry(stream.pair.1.spec.vlan)
            .or_default()
            .extend(stream.egress.iter().chain(index_of.get(stream.ingress)));
    }
    let address = |stream: &Passing<'_>| {
        let port = |&port: &usize| data! { "port-ref" => port as u32 + 1, "static-filtering-entries" => data! { "control-element" => "forward" } };
        let spec = &stream.pair.1.spec;
        data! {
            "database-id" => 1u32,
            "vids" => spec.vlan.to_string(),
            "address" => spec.destination_mac.in_yang(),
            "entry-type" => "static",
            "port-map" => stream.egress.iter().map(port).collect::<Vec<_>>(),
        }
    };
    let members = |(vlan, ports): (&u16, &BTreeSet<usize>)| {
        let member =
            || data! { "registrar-admin-control" => "fixed-new-ignored", "vlan-transmitted" => "tagged" };
        let ports = ports.iter().map(
            |&port| data! { "port-ref" => port as u32 + 1, "static-vlan-registration-entries" => member() },
        );
        data! { "database-id" => 1u32, "vids" => vlan.to_string(), "entry-type" => "static", "port-map" => ports.collect::<Vec<_>>() }
    };
    let database = data! {
        "filtering-entry" => streams.iter().map(address).collect::<Vec<_>>(),
        "vlan-registration-entry" => vlans.iter().map(members).collect::<Vec<_>>(),
    };
    let known = data! { "vlan" => vlans.keys().map(|&vlan| data! { "vid" => vlan }).collect::<Vec<_>>() };
    [("filtering-database", Some(database)), ("bridge-vlan", Some(known))]
}

/// When a stream's gate starts its list, and the list. It has none if it is always open with one priority.
fn phases(plan: &Plan, node: &PlannedNode, stream: &Passing<'_>) -> (Nanos, Vec<Phase>) {
    let gate = stream
        .pair
        .1
        .policing
        .as_ref()
        .filter(|policing| policing.node == node.name)
        .and_then(|policing| policing.gate);
    match (&stream.priorities[..], gate, plan.cqf_cycle) {
        // What comes in an even cycle is sent in the odd one after it.
        (&[even, odd], _, Some(cycle)) => (Nanos(0), vec![(true, odd, cycle), (true, even, cycle)]),
        (&[own], Some(gate), _) => {
            (gate.start, vec![(true, own, gate.length), (false, own, gate.cycle.saturating_sub(gate.length))])
        }
        _ => (Nanos(0), Vec::new()),
    }
}

/// Each stream's filter, gate and meter (802.1Qci). A last filter keeps all other traffic out of their queues.
fn filtering(
    plan: &Plan,
    node: &PlannedNode,
    streams: &[Passing<'_>],
    has_best_effort: bool,
) -> [(&'static str, Option<Data>); 3] {
    let (mut filters, mut gates, mut meters, mut longest) =
        (Vec::new(), Vec::new(), Vec::new(), Nanos(1_000_000));
    let mut add_gate = |number: u32, priority: u8, (start, phases): (Nanos, Vec<Phase>)| {
        let cycle = Some(phases.iter().map(|phase| phase.2).sum())
            .filter(|_| !phases.is_empty())
            .unwrap_or(Nanos(1_000_000));
        longest = longest.max(cycle);
        let entry = |((is_open, priority, length), index): (Phase, u32)| {
            data! {
                "index" => index,
                "operation-name" => Data::Identity("ieee802-dot1q-psfp:set-gate-and-ipv"),
                "time-interval-value" => length.0 as u32,
                "gate-state-value" => if is_open { "open" } else { "closed" },
                "ipv-spec" => PRIORITY_NAMES[usize::from(priority)],
            }
        };
        gates.push(data! {
            "stream-gate-instance-id" => number,
            "gate-enable" => !phases.is_empty(),
            "admin-gate-states" => "open",
            "admin-ipv" => PRIORITY_NAMES[usize::from(priority)],
            "config-change" => !phases.is_empty(),
            "admin-control-list" => data! { "gate-control-entry" => phases.into_iter().zip(0..).map(entry).collect::<Vec<_>>() },
            "admin-cycle-time" => fraction(cycle),
            "admin-base-time" => ptp_time(start),
        });
    };
    for (stream, number) in streams.iter().zip(1u32..) {
        let (policing, payload) = (
            stream.pair.1.policing.as_ref().filter(|it| it.node == node.name),
            stream.pair.1.spec.traffic.max_frame_size.0.max(42),
        );
        add_gate(number, stream.priorities[0], phases(plan, node, stream));
        filters.push(data! {
            "stream-filter-instance-id" => number,
            "stream-handle" => number,
            "priority-spec" => "wildcard",
            "max-sdu-size" => policing.map_or(0, |_| (payload + TAG_BYTES) as u32),
            "stream-gate-ref" => number,
            "flow-meter-ref" => policing.map(|_| number),
            "flow-meter-enable" => policing.is_some(),
        });
        meters.extend(policing.map(|policing| {
            let bytes_a_second = u128::from(policing.frames_per_second) * u128::from(payload + FRAME_BYTES);
            data! {
                "flow-meter-instance-id" => number,
                "committed-information-rate" => (bytes_a_second * 8).to_string(),
                "committed-burst-size" => u32::try_from((bytes_a_second * u128::from(policing.burst.0)).div_ceil(1_000_000_000)).unwrap_or(u32::MAX),
                "excess-information-rate" => "0",
                "excess-burst-size" => 0u32,
                "coupling-flag" => "zero",
                "color-mode" => "color-blind",
                "drop-on-yellow" => true,
            }
        }));
    }
    if has_best_effort && !streams.is_empty() {
        let number = streams.len() as u32 + 1;
        add_gate(number, BEST_EFFORT, (Nanos(0), Vec::new()));
        filters.push(data! { "stream-filter-instance-id" => number, "wildcard" => Data::Empty, "priority-spec" => "wildcard", "max-sdu-size" => 0u32, "stream-gate-ref" => number });
    }
    let gates = data! {
        "stream-gate-instance-table" => gates,
        "supported-list-max" => 2u32,
        "supported-cycle-max" => fraction(longest),
        "supported-interval-max" => longest.0 as u32,
    };
    [
        (
            "ieee802-dot1q-psfp-bridge:flow-meters",
            Some(
                data! { "max-flow-meter-instances" => meters.len() as u32, "flow-meter-instance-table" => meters },
            ),
        ),
        ("ieee802-dot1q-psfp-bridge:stream-gates", Some(gates)),
        (
            "ieee802-dot1q-psfp-bridge:stream-filters",
            Some(data! { "stream-filter-instance-table" => filters }),
        ),
    ]
}
