//! What admitted streams take of one egress port: queues, bandwidth and windows.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::gates::Reservation;
use super::mode::{Mode, usable};
use super::refusal::{Failure, FailureCode};
use crate::config::QueueRole;
use crate::model::network::{Network, PortId};
use crate::model::stream::{Stream, wire_size};
use crate::{BitRate, Nanos, Shaper};

/// Streams leave a tenth of every link to gPTP and best effort.
pub(super) const STREAM_SHARE: f64 = 0.9;
/// The default limit of 802.1Q on credit classes.
pub(super) const CREDIT_SHARE: f64 = 0.75;
/// Frames of a queue that may lie between a software gate and the wire. Best effort is paced, and
/// credit is shaped. Of any other queue the kernel takes up to nine at once.
const PACED_BACKLOG_FRAMES: u64 = 3;
const CREDIT_BACKLOG_FRAMES: u64 = 2;
const UNPACED_BACKLOG_FRAMES: u64 = 9;

/// Covers the resolution of a NIC's gate and launch times.
const HARDWARE_LATENESS: Nanos = Nanos(200);

/// A queue's purpose. The order is that of urgency; it puts credit and then launch time first because
/// Intel's chips offer them on queues 0 and 1, and igc shapes queue 1 only beside queue 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum QueueKey {
    Credit(Reverse<u8>),
    LaunchTime,
    /// Shared by scheduled streams that are never in it at the same time.
    Scheduled,
    /// For one bundle: at a talker whose applications send whenever they like, and on a chip that opens
    /// each queue once a cycle.
    Bundle(usize),
    Gptp,
    Priority(Reverse<u8>),
    BestEffort,
}

impl QueueKey {
    /// The queue of a stream that is not scheduled, which is the same at every hop.
    pub(super) fn of_unscheduled(stream: &Stream) -> Self {
        let pcp = Reverse(stream.pcp());
        if stream.request.shaper == Shaper::Credit { Self::Credit(pcp) } else { Self::Priority(pcp) }
    }

    pub(super) fn role(self) -> QueueRole {
        match self {
            Self::LaunchTime => QueueRole::LaunchTime,
            Self::Credit(_) => QueueRole::Credit,
            Self::Scheduled | Self::Bundle(_) => QueueRole::Scheduled,
            Self::Gptp => QueueRole::Gptp,
            Self::Priority(_) => QueueRole::Priority,
            Self::BestEffort => QueueRole::BestEffort,
        }
    }

    /// Whether the queue is open in windows of its own, and not between them.
    pub(super) fn is_windowed(self) -> bool {
        matches!(self.role(), QueueRole::LaunchTime | QueueRole::Scheduled)
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct PortLoad {
    pub(super) mode: Mode,
    /// Empty until a stream leaves by the port.
    pub(super) queues: BTreeSet<QueueKey>,
    pub(super) reserved: BitRate,
    pub(super) reservations: Vec<Reservation>,
}

impl PortLoad {
    pub(super) fn check_queue(
        &self,
        network: &Network,
        port: PortId,
        queue: QueueKey,
    ) -> Result<(), Failure> {
        self.check_offload(network, port, queue)?;
        let mut needed = self.queues.clone();
        needed.extend([queue, QueueKey::Gptp, QueueKey::BestEffort]);
        let available = network.ports[port].queues;
        if needed.len() <= available {
            return Ok(());
        }
        let roles: Vec<String> = needed.iter().map(|queue| queue.role().to_string()).collect();
        let reason = format!(
            "{} has {available} queues and would need {}: {}",
            network.label(port),
            needed.len(),
            roles.join(", ")
        );
        let help = match queue {
            QueueKey::Bundle(_) if self.mode.single_cycle.is_some() => {
                r#"the chip opens each queue once a cycle, so each window takes a queue; set offload = "off" on the port"#
            }
            QueueKey::Bundle(_) => {
                "give this talker's scheduled streams one interval, or set launch-time = true on them"
            }
            _ => "use fewer shapers and PCPs on this port, or set its queues if it has more",
        };
        Err(FailureCode::BridgeResources.because(reason, help))
    }

    /// Gates that must run in the NIC can have no shaper in software behind them.
    fn check_offload(&self, network: &Network, port: PortId, queue: QueueKey) -> Result<(), Failure> {
        let chip = usable(&network.ports[port]);
        let mut queues = self.queues.clone();
        queues.insert(queue);
        let beyond = |(index, queue): (usize, &QueueKey)| match queue {
            QueueKey::Credit(_) => index >= chip.credit_queues.into(),
            QueueKey::LaunchTime => index >= chip.launch_queues.into(),
            _ => false,
        };
        if self.mode.hardware_timing && queues.iter().enumerate().any(beyond) {
            let reason = format!(
                "{} must offload, and has no queue left that can do {}",
                network.label(port),
                queue.role()
            );
            return Err(FailureCode::NotCapable
                .because(reason, r#"use another shaper, or set offload = "auto" on the port"#));
        }
        Ok(())
    }

    pub(super) fn take_queue(&mut self, queue: QueueKey) {
        self.queues.extend([queue, QueueKey::Gptp, QueueKey::BestEffort]);
    }

    pub(super) fn queue_number(&self, queue: QueueKey) -> u8 {
        self.queues.range(..queue).count() as u8
    }

    /// Whether the link has room for the stream's frames and their rate, whatever the shaper.
    pub(super) fn check_link(&self, network: &Network, port: PortId, stream: &Stream) -> Result<(), Failure> {
        let (link, traffic) = (&network.ports[port], stream.request.traffic);
        if link.by_hand.as_ref().is_some_and(|config| !config.queues.is_empty()) {
            let reason = format!("the queues of {} are configured by hand", network.label(port));
            return Err(FailureCode::NotCapable.because(
                reason,
                "remove the port's queue-of-priority, gates and shapers to have it planned",
            ));
        }
        let mtu = link.peer.map_or(link.mtu, |peer| link.mtu.min(network.ports[peer].mtu));
        if traffic.max_frame_size > mtu {
            let reason = format!(
                "its frames carry {}, and the MTU at {} is {mtu}",
                traffic.max_frame_size,
                network.label(port)
            );
            return Err(FailureCode::FrameTooLarge
                .because(reason, "send more and smaller frames, or raise the ports' mtu"));
        }
        let limit = BitRate((link.speed.0 as f64 * STREAM_SHARE) as u64);
        if self.reserved + traffic.wire_rate() > limit {
            let reason = format!(
                "it needs {} on {}, where {} of the {limit} for streams is left",
                traffic.wire_rate(),
                network.label(port),
                BitRate(limit.0.saturating_sub(self.reserved.0)),
            );
            return Err(FailureCode::Bandwidth.because(reason, "send less, or use a faster link"));
        }
        Ok(())
    }
}

/// The times that one port's link and host impose.
#[derive(Debug, Clone, Copy)]
pub(super) struct PortTiming {
    pub(super) mode: Mode,
    pub(super) software_delay: Nanos,
    pub(super) longest_frame: Nanos,
    /// No gate entry may be shorter.
    pub(super) shortest_frame: Nanos,
    /// How long frames that the qdisc has released between windows may still hold the wire.
    shared_backlog: Nanos,
}

impl PortTiming {
    pub(super) fn of(network: &Network, port: PortId, load: &PortLoad) -> Self {
        let backlog_frames = |queue: &QueueKey| match queue {
            QueueKey::Credit(_) => CREDIT_BACKLOG_FRAMES,
            QueueKey::Priority(_) => UNPACED_BACKLOG_FRAMES,
            _ => 0,
        };
        let link = &network.ports[port];
        let longest_frame = link.speed.time_of(wire_size(link.mtu));
        Self {
            mode: load.mode,
            software_delay: network.node_of(port).software_delay,
            longest_frame,
            shortest_frame: link.speed.time_of(wire_size(Default::default())),
            shared_backlog: longest_frame
                * (PACED_BACKLOG_FRAMES + load.queues.iter().map(backlog_frames).sum::<u64>()),
        }
    }

    /// How long a frame that is due can be kept waiting by the kernel, and by less urgent frames.
    pub(super) fn blocking(&self) -> Nanos {
        self.software_delay + self.shared_backlog
    }

    /// How long before a window the other gates close. A NIC starts no frame that would not end in time.
    pub(super) fn guard_band(&self) -> Nanos {
        if self.mode.hardware_timing { Nanos(0) } else { self.blocking() }
    }

    /// How late a gate may open.
    pub(super) fn lateness(&self) -> Nanos {
        if self.mode.hardware_timing { HARDWARE_LATENESS } else { self.software_delay }
    }

    /// The part of an opening that may go unused: the gate opens late, and the last frame does not fit.
    pub(super) fn opening_loss(&self) -> Nanos {
        self.lateness() + self.longest_frame
    }
}
