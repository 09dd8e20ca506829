//! The kernel objects that a configuration comes to, on the ports as they are now.

use std::collections::{BTreeMap, BTreeSet};

use tsn_profiles::chip::{Model, Offload};
use tsn_profiles::config::{NodeStream, PortConfig, Queue, QueueRole, StreamSpec};
use tsn_profiles::{MacAddress, NodeConfig, Shaper};

use super::attachments;
use super::filters::{FIRST_QUEUE_PRIORITY, Filters};
use super::members::{HOST, Needs, SIDE, ways};
use super::snapshot::{ActualPort, Snapshot};
use crate::kernel::bpf;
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
    /// What frames with an R-TAG need, where the port carries any.
    pub(super) least_mtu: Option<u32>,
    /// It takes in all frames, for tsn0's sake.
    pub(super) promiscuous: bool,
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

/// One entry for each of the configuration's ports that exists, and for each interface of the BPF program.
/// Without that `program`, the streams that need it are left out.
pub(super) fn desired(
    config: &NodeConfig,
    needs: &Needs<'_>,
    actual: &Snapshot,
    program: Option<bpf::Handle>,
) -> BTreeMap<String, DesiredPort> {
    let present = config.ports.iter().filter_map(|port| Some((port, actual.ports.get(&port.name)?)));
    let takes_copies =
        config.streams.iter().any(|stream| stream.spec.launch_time && !stream.members().is_empty());
    let mut ports: BTreeMap<String, DesiredPort> = present
        .map(|(port, actual)| (port.name.clone(), DesiredPort::new(port, actual, takes_copies)))
        .collect();
    program.into_iter().for_each(|program| attachments::add_devices(&mut ports, needs, actual, program));
    for stream in &config.streams {
        let ways = ways(config, stream);
        for (way, program) in ways.iter().filter_map(|way| Some((way, program?))) {
            attachments::add_way(&mut ports, config, way, actual, program);
        }
        if ways.is_empty() {
            add_plain_stream(&mut ports, stream, actual, program.is_some());
        }
    }
    for port in config.ports.iter().filter(|port| !port.queues.is_empty()) {
        ports.get_mut(&port.name).into_iter().for_each(|desired| desired.filters.add_other_traffic(port));
    }
    ports
}

fn add_plain_stream(
    ports: &mut BTreeMap<String, DesiredPort>,
    stream: &NodeStream,
    actual: &Snapshot,
    has_program: bool,
) {
    let spec = &stream.spec;
    for egress in &stream.egress {
        let Some(port) = ports.get_mut(&egress.port) else { continue };
        let regulator = egress.regulation.filter(|_| has_program).map(|_| actual.index_of(SIDE));
        port.filters.add_egress(stream, egress.queue, regulator);
        if stream.ingress.is_some() {
            port.send_forwarded(spec, &actual.ports[&egress.port]);
            continue;
        }
        port.talk(spec);
        if let Some(host) = ports.get_mut(HOST).filter(|_| egress.port != HOST) {
            host.filters.add_handing_over(spec, actual.index_of(&egress.port));
        }
    }
    let Some((name, port)) = stream.ingress.as_ref().and_then(|name| Some((name, ports.get_mut(name)?)))
    else {
        return;
    };
    if stream.egress.is_empty() {
        port.filters.add_restoring(stream, actual.ports[name].link.mac);
        port.listen(spec);
    } else {
        let onward = stream.egress.iter().map(|egress| actual.index_of(&egress.port));
        port.filters.add_forwarding(stream, &onward.filter(|index| *index != 0).collect::<Vec<_>>());
    }
    port.take_in(stream, &actual.ports[name]);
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
    fn new(port: &PortConfig, actual: &ActualPort, takes_copies: bool) -> Self {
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
            .for_each(|(index, queue)| desired.add_queue((index, queue), port, actual, takes_copies));
        desired
    }

    fn add_queue(
        &mut self,
        (index, queue): (usize, &Queue),
        port: &PortConfig,
        actual: &ActualPort,
        takes_copies: bool,
    ) {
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
        let launch = queue.launch_delta.map(|delta| Qdisc::Etf {
            delta,
            offloaded: self.offload.launch_time,
            takes_copies,
        });
        let top = credit.or(pace).or(launch).unwrap_or(fifo.clone());
        let slot = queue_slot(index, &top);
        let inner = Slot { parent: Handle { major: slot.major, minor: 1 }, major: 0x74b0 + index as u16 };
        self.children.push((index, slot, top));
        self.children.extend(queue.credit.map(|_| (index, inner, fifo)));
    }

    /// For the applications' side of a talker.
    pub(super) fn talk(&mut self, spec: &StreamSpec) {
        if !std::mem::replace(&mut self.talks, true) {
            self.filters.add_tag_lifting();
        }
        self.vlan_device(spec.vlan).priority_to_pcp.extend(pcp_as_priority(spec.pcp));
    }

    /// For the applications' side of a listener. The device also has a NIC take in its VLAN.
    pub(super) fn listen(&mut self, spec: &StreamSpec) {
        self.vlan_device(spec.vlan).pcp_to_priority.extend(pcp_as_priority(spec.pcp));
    }

    pub(super) fn send_forwarded(&mut self, spec: &StreamSpec, actual: &ActualPort) {
        if let Some(bridge) = &actual.bridge {
            self.bridge_vlans.insert(spec.vlan);
            let vlan = if bridge.filters_vlans { spec.vlan } else { 0 };
            self.bridge_groups.extend(bridge.takes_groups.then_some((vlan, spec.destination_mac)));
        }
    }

    pub(super) fn take_in(&mut self, stream: &NodeStream, actual: &ActualPort) {
        let spec = &stream.spec;
        self.bridge_vlans.extend((actual.bridge.is_some() && !stream.egress.is_empty()).then_some(spec.vlan));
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
