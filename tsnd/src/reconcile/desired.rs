//! The kernel objects that a configuration comes to, on the ports as they are now.

use std::collections::{BTreeMap, BTreeSet};

use tsn_profiles::chip::{Model, Offload};
use tsn_profiles::config::{NodeStream, PortConfig, Queue, QueueRole};
use tsn_profiles::{MacAddress, NodeConfig, Shaper};

use super::filters::{FIRST_QUEUE_PRIORITY, Filters};
use super::snapshot::{ActualPort, Snapshot};
use crate::kernel::link::VlanSettings;
use crate::kernel::nic::Setting;
use crate::kernel::qdisc::{Classes, Handle, Qdisc, Runner, Slot};

/// The handle by which tsnd knows a root qdisc as its own: "ts" in ASCII.
pub(crate) const ROOT: Slot = Slot { parent: Handle::ROOT, major: 0x7473 };
const VLAN_TAG_BYTES: u32 = 4;
/// All that a tagged frame takes of the wire, besides its payload.
const FRAMING_BYTES: u32 = 42;
/// Two frames let the pace catch up after a late timer. The planner's guard band counts on no more.
const PACE_BURST_FRAMES: u32 = 2;

/// Where the qdisc of a queue hangs.
pub(super) fn queue_parent(queue: usize) -> Handle {
    Handle { major: ROOT.major, minor: queue as u16 + 1 }
}

/// Each kind has handles of its own, so that one can take another's place in a single request.
pub(super) fn queue_slot(queue: usize, qdisc: &Qdisc) -> Slot {
    let first = match qdisc {
        Qdisc::Cbs { .. } => 0x7490,
        Qdisc::Etf { .. } => 0x74a0,
        Qdisc::Tbf { .. } => 0x74c0,
        _ => 0x7480,
    };
    Slot { parent: queue_parent(queue), major: first + queue as u16 }
}

#[derive(Debug, Default)]
pub(super) struct DesiredPort {
    pub(super) offload: Offload,
    /// Those that the driver does not have are passed over.
    pub(super) settings: Vec<Setting>,
    /// Receive queues by PCP.
    pub(super) steering: BTreeMap<u8, u8>,
    pub(super) root: Option<Qdisc>,
    /// With each one's queue; parents before their children.
    pub(super) children: Vec<(usize, Slot, Qdisc)>,
    pub(super) filters: Filters,
    talks: bool,
    pub(super) vlan_devices: BTreeMap<u16, VlanSettings>,
    pub(super) memberships: BTreeSet<MacAddress>,
    pub(super) bridge_vlans: BTreeSet<u16>,
    pub(super) bridge_groups: BTreeSet<(u16, MacAddress)>,
}

/// One entry for each of the configuration's ports that exists.
pub(super) fn desired(config: &NodeConfig, actual: &Snapshot) -> BTreeMap<String, DesiredPort> {
    let present = config.ports.iter().filter_map(|port| Some((port, actual.ports.get(&port.name)?)));
    let mut ports: BTreeMap<String, DesiredPort> =
        present.map(|(port, actual)| (port.name.clone(), DesiredPort::new(port, actual))).collect();
    for stream in &config.streams {
        for egress in &stream.egress {
            if let Some(port) = ports.get_mut(&egress.port) {
                port.add_egress(stream, egress.queue, &actual.ports[&egress.port]);
            }
        }
        if let Some((name, port)) =
            stream.ingress.as_ref().and_then(|name| Some((name, ports.get_mut(name)?)))
        {
            port.add_ingress(stream, &actual.ports[name], actual);
        }
    }
    ports
}

fn settings(port: &PortConfig, actual: &ActualPort) -> Vec<Setting> {
    let nic = &actual.nic;
    // The known chips get all their queues, since steering received streams needs them too.
    let needed = if nic.model == Model::Generic { port.queues.len() as u32 } else { nic.most_queues };
    let queues = nic.queues().map(|present| Setting::Queues(present.max(needed.min(nic.most_queues))));
    let merge = port.preemption.then_some(Setting::MacMerge(true));
    // A sleeping link and a paused one both hold frames up, without any bound.
    queues.into_iter().chain([Setting::Eee(false), Setting::NO_PAUSE]).chain(merge).collect()
}

fn classes(port: &PortConfig) -> Classes {
    let best_effort = port.queues.iter().position(|queue| queue.role == QueueRole::BestEffort).unwrap_or(0);
    let queue_of = |priority: usize| {
        priority.checked_sub(FIRST_QUEUE_PRIORITY.into()).filter(|queue| *queue < port.queues.len())
    };
    Classes {
        queues: port.queues.len() as u8,
        queue_of_priority: port
            .queue_of_priority
            .unwrap_or(std::array::from_fn(|priority| queue_of(priority).unwrap_or(best_effort) as u8)),
        preemptible: port.queues.iter().rev().fold(0, |mask, queue| mask << 1 | u8::from(queue.preemptible)),
    }
}

/// A VLAN device's entry for a stream. 0 maps to 0 without one.
fn pcp_as_priority(pcp: u8) -> Option<(u32, u32)> {
    (pcp > 0).then_some((pcp.into(), pcp.into()))
}

impl DesiredPort {
    fn new(port: &PortConfig, actual: &ActualPort) -> Self {
        // The chip that is there counts, and not the one that the profile expects.
        let chip = if actual.nic.model == Model::Generic {
            port.described.unwrap_or_default()
        } else {
            actual.nic.model.capabilities()
        };
        let mut desired =
            Self { offload: chip.offload(port), settings: settings(port, actual), ..Self::default() };
        for device in &port.vlan_devices {
            let map = |map: &BTreeMap<u8, u8>| {
                map.iter().filter(|(_, to)| **to != 0).map(|(&from, &to)| (from.into(), to.into())).collect()
            };
            *desired.vlan_device(device.id) = VlanSettings {
                id: device.id,
                priority_to_pcp: map(&device.priority_to_pcp),
                pcp_to_priority: map(&device.pcp_to_priority),
            };
        }
        if port.queues.is_empty() {
            return desired;
        }
        let classes = classes(port);
        desired.root = Some(match &port.gates {
            Some(gates) if desired.offload.gates => {
                let gates =
                    gates.with_single_openings().filter(|_| chip.single_opening).unwrap_or(gates.clone());
                Qdisc::Taprio {
                    classes,
                    gates,
                    runner: Runner::Nic { takes_changes: chip.live_gate_changes },
                }
            }
            Some(gates) => {
                // A frame may carry its tag in its payload.
                let largest_payload =
                    (actual.link.mtu + VLAN_TAG_BYTES).min(actual.link.max_mtu.max(actual.link.mtu));
                Qdisc::Taprio { classes, gates: gates.clone(), runner: Runner::Kernel { largest_payload } }
            }
            None => Qdisc::Mqprio(classes),
        });
        port.queues
            .iter()
            .enumerate()
            .for_each(|(index, queue)| desired.add_queue(index, queue, port, actual));
        desired.filters.add_other_traffic(port);
        desired
    }

    fn add_queue(&mut self, index: usize, queue: &Queue, port: &PortConfig, actual: &ActualPort) {
        let fifo = Qdisc::Pfifo { limit_frames: queue.limit_frames };
        let credit = queue.credit.map(|credit| Qdisc::Cbs {
            // Software cbs charges for a frame by the link's real speed, so the slopes must go by that too.
            credit: credit.at_speed(actual.speed.unwrap_or(port.speed), port.mtu),
            counts_framing: port.gates.is_none(),
            offloaded: self.offload.credit,
        });
        let frames = |count: u32| count.saturating_mul(actual.link.mtu + FRAMING_BYTES);
        let pace = queue.pace.filter(|_| !self.offload.gates);
        let pace = pace.map(|rate| Qdisc::Tbf {
            rate,
            burst_bytes: frames(PACE_BURST_FRAMES),
            limit_bytes: frames(queue.limit_frames),
        });
        let launch =
            queue.launch_delta.map(|delta| Qdisc::Etf { delta, offloaded: self.offload.launch_time });
        let top = credit.or(pace).or(launch).unwrap_or(fifo.clone());
        let slot = queue_slot(index, &top);
        let inner = Slot { parent: Handle { major: slot.major, minor: 1 }, major: 0x74b0 + index as u16 };
        self.children.push((index, slot, top));
        self.children.extend(queue.credit.map(|_| (index, inner, fifo)));
    }

    fn add_egress(&mut self, stream: &NodeStream, queue: u8, actual: &ActualPort) {
        let spec = &stream.spec;
        self.filters.add_egress(stream, queue);
        if stream.ingress.is_none() {
            if !std::mem::replace(&mut self.talks, true) {
                self.filters.add_tag_lifting();
            }
            self.vlan_device(spec.vlan).priority_to_pcp.extend(pcp_as_priority(spec.pcp));
        } else if let Some(bridge) = &actual.bridge {
            self.bridge_vlans.insert(spec.vlan);
            let vlan = if bridge.filters_vlans { spec.vlan } else { 0 };
            self.bridge_groups.extend(bridge.takes_groups.then_some((vlan, spec.destination_mac)));
        }
    }

    fn add_ingress(&mut self, stream: &NodeStream, actual: &ActualPort, all: &Snapshot) {
        let spec = &stream.spec;
        if stream.egress.is_empty() {
            self.filters.add_restoring(stream, actual.link.mac);
            // The device also has the NIC take in its VLAN.
            self.vlan_device(spec.vlan).pcp_to_priority.extend(pcp_as_priority(spec.pcp));
        } else {
            let onward: Vec<_> = stream
                .egress
                .iter()
                .filter_map(|egress| Some(all.ports.get(&egress.port)?.link.index))
                .collect();
            self.filters.add_forwarding(stream, &onward);
            self.bridge_vlans.extend(actual.bridge.as_ref().map(|_| spec.vlan));
        }
        self.memberships.extend(actual.bridge.is_none().then_some(spec.destination_mac));
        // These chips drop from a full receive queue, whoever's frame comes next.
        if actual.nic.model != Model::Generic && spec.pcp > 0 {
            if self.steering.is_empty() {
                self.settings.push(Setting::Ntuple(true));
            }
            self.steering.entry(spec.pcp).or_insert(u8::from(spec.shaper != Shaper::Scheduled));
        }
    }

    fn vlan_device(&mut self, id: u16) -> &mut VlanSettings {
        self.vlan_devices.entry(id).or_insert_with(|| VlanSettings { id, ..VlanSettings::default() })
    }

    /// The same queues without gates, for as long as the time cannot be relied on.
    pub(super) fn remove_gates(&mut self) {
        if let Some(Qdisc::Taprio { classes, .. }) = &self.root {
            self.root = Some(Qdisc::Mqprio(classes.clone()));
            self.offload.gates = false;
        }
    }

    pub(super) fn has_gates(&self) -> bool {
        matches!(self.root, Some(Qdisc::Taprio { .. }))
    }
}
