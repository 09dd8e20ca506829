//! The times that one port's link and host impose.

use super::Mode;
use crate::config::{Frer, QueueRole};
use crate::model::network::{Network, PortId};
use crate::model::stream::{Stream, wire_size};
use crate::plan::load::{PortLoad, QueueKey};
use crate::{Bytes, Nanos};

/// Frames of a queue that may lie between a software gate and the wire. Best effort is paced, and
/// credit is shaped. Of any other queue the kernel takes up to nine at once.
const PACED_BACKLOG_FRAMES: u64 = 3;
const CREDIT_BACKLOG_FRAMES: u64 = 2;
const UNPACED_BACKLOG_FRAMES: u64 = 9;
/// A frame of up to 123 bytes cannot be cut in two. Preamble and gap add 20.
const UNPREEMPTABLE: Bytes = Bytes(143);
/// Covers the resolution of a NIC's gate and launch times.
const HARDWARE_LATENESS: Nanos = Nanos(200);

/// How late a gate may open.
pub(super) fn lateness(network: &Network, port: PortId, mode: &Mode) -> Nanos {
    match network.slot {
        Some(_) => Nanos(0),
        None if mode.hardware_timing => HARDWARE_LATENESS,
        None => network.node_of(port).software_delay,
    }
}

/// What is kept free after each window. Linux takes no gate entry that is shorter than a frame.
pub(super) fn margin(network: &Network, port: PortId) -> Nanos {
    if network.node_of(port).hardware { Nanos(0) } else { network.time_on(port, wire_size(Bytes(0))) }
}

/// How long both cyclic queues are closed at the start of a cycle, in case the next bridge's clock is
/// behind. On Linux it has room for an entry before it that would be too short by itself.
pub(in crate::plan) fn cycle_pause(network: &Network, port: PortId) -> Nanos {
    network.sync_error + margin(network, port) * 2
}

/// The least from a frame's first bit at the port to its last at the far end. A Linux port may run
/// faster than planned, and any cable may be shorter.
pub(in crate::plan) fn least_transit(network: &Network, port: PortId, stream: &Stream) -> Nanos {
    const GAP: u64 = 12;
    let link = &network.ports[port];
    match network.slot {
        Some(slot) => {
            network.time_on(port, stream.shortest_frame()) + link.propagation_delay.rounded_up_to(slot)
        }
        None if network.node_of(port).hardware && network.node_of(port).router.is_none() => {
            link.speed.time_of(Bytes(stream.shortest_frame().0.saturating_sub(GAP))).saturating_sub(Nanos(1))
        }
        None => Nanos(0),
    }
}

#[derive(Debug, Clone, Copy)]
pub(in crate::plan) struct PortTiming {
    pub(in crate::plan) mode: Mode,
    pub(super) lateness: Nanos,
    longest_frame: Nanos,
    /// How long a frame that is due can be kept waiting by best effort. On Linux, also by the kernel
    /// and by whatever the other queues have handed to the NIC.
    pub(in crate::plan) blocking: Nanos,
    /// How long before a window the other gates close. A NIC starts no frame that would not end in time.
    pub(in crate::plan) guard_band: Nanos,
}

impl PortTiming {
    pub(in crate::plan) fn of(network: &Network, port: PortId, load: &PortLoad) -> Self {
        let (link, node, queues) =
            (&network.ports[port], network.node_of(port), load.queues(network, port, None));
        let mode = load.gate_mode(network, port);
        let tag = if load.has_tag_room && !node.hardware { Frer::TAG } else { Bytes(0) };
        let longest_frame = link.speed.time_of(wire_size(link.mtu + tag));
        let software_gates =
            !mode.hardware_timing && (load.has_cycles() || queues.iter().any(|queue| queue.is_windowed()));
        let backlog = |queue: &QueueKey| match queue.role() {
            // Behind software gates, a frame that the NIC has no room for holds up every queue.
            QueueRole::BestEffort if link.preemption && !software_gates => {
                link.speed.time_of(UNPREEMPTABLE).min(longest_frame)
            }
            QueueRole::BestEffort if node.hardware => longest_frame,
            _ if node.hardware => Nanos(0),
            QueueRole::BestEffort => longest_frame * PACED_BACKLOG_FRAMES,
            QueueRole::Credit => longest_frame * CREDIT_BACKLOG_FRAMES,
            QueueRole::Priority => longest_frame * UNPACED_BACKLOG_FRAMES,
            // Only one of the two is open at a time.
            QueueRole::Cyclic if *queue == QueueKey::CYCLIC => longest_frame * UNPACED_BACKLOG_FRAMES,
            _ => Nanos(0),
        };
        let blocking = node.software_delay + queues.iter().map(backlog).sum();
        Self {
            mode,
            lateness: lateness(network, port, &mode),
            longest_frame,
            blocking,
            guard_band: if mode.hardware_timing { Nanos(0) } else { blocking },
        }
    }

    /// The part of an opening that may go unused: the gate opens late, and the last frame does not fit.
    pub(super) fn opening_loss(&self) -> Nanos {
        self.lateness + self.longest_frame
    }
}
