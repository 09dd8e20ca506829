//! What admitted streams take of one egress port: queues, bandwidth and windows.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::refusal::{Failure, FailureCode};
use super::schedule::{Mode, Timetable, usable};
use crate::BitRate;
use crate::chip::OffloadPolicy;
use crate::config::QueueRole;
use crate::model::network::{Network, PortId};
use crate::model::stream::Stream;

/// A queue's purpose. The order is that of urgency. On Linux it puts credit and then launch time first,
/// because Intel's chips offer them on queues 0 and 1, and igc shapes queue 1 only beside queue 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum QueueKey {
    LinuxCredit(Reverse<u8>),
    LaunchTime,
    /// For scheduled streams. Bundles that are never in it at the same time may share it.
    Lane(u8),
    Gptp,
    /// The first of the two stands for both in all but the port's list of queues.
    Cyclic(u8),
    Class(Reverse<u8>, Service),
    BestEffort,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Service {
    Credit,
    Guaranteed,
    Priority,
}

impl QueueKey {
    pub(super) const CYCLIC: Self = Self::Cyclic(0);

    /// The queue for the unscheduled streams of this role and PCP.
    pub(super) fn of_class(role: QueueRole, pcp: u8, hardware: bool) -> Option<Self> {
        let pcp = Reverse(pcp);
        match role {
            QueueRole::Credit if !hardware => Some(Self::LinuxCredit(pcp)),
            QueueRole::Credit => Some(Self::Class(pcp, Service::Credit)),
            QueueRole::Guaranteed => Some(Self::Class(pcp, Service::Guaranteed)),
            QueueRole::Priority => Some(Self::Class(pcp, Service::Priority)),
            QueueRole::Cyclic => Some(Self::CYCLIC),
            _ => None,
        }
    }

    pub(super) fn role(self) -> QueueRole {
        match self {
            Self::LaunchTime => QueueRole::LaunchTime,
            Self::LinuxCredit(_) | Self::Class(_, Service::Credit) => QueueRole::Credit,
            Self::Lane(_) => QueueRole::Scheduled,
            Self::Gptp => QueueRole::Gptp,
            Self::Cyclic(_) => QueueRole::Cyclic,
            Self::Class(_, Service::Guaranteed) => QueueRole::Guaranteed,
            Self::Class(_, Service::Priority) => QueueRole::Priority,
            Self::BestEffort => QueueRole::BestEffort,
        }
    }

    pub(super) fn pcp(self) -> Option<u8> {
        match self {
            Self::LinuxCredit(Reverse(pcp)) | Self::Class(Reverse(pcp), _) => Some(pcp),
            _ => None,
        }
    }

    /// Whether the queue is open in windows of its own, and not between them.
    pub(super) fn is_windowed(self) -> bool {
        matches!(self, Self::LaunchTime | Self::Lane(_))
    }
}

/// What a port keeps although its streams have left, so that those that stay are not disturbed.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Held {
    pub(super) lanes: usize,
    /// Other queues, each with its idle slope in kbit/s, or 0.
    pub(super) queues: BTreeMap<QueueKey, i32>,
}

#[derive(Debug, Clone, Default)]
pub(super) struct PortLoad {
    pub(super) mode: Mode,
    speed: BitRate,
    /// Streams leave a tenth of a link to gPTP and best effort, where there is any.
    pub(super) stream_share: f64,
    has_gptp: bool,
    has_best_effort: bool,
    hardware: bool,
    /// Its MTU may have been raised for R-TAGs, so that best effort has longer frames too.
    pub(super) has_tag_room: bool,
    pub(super) reserved: BitRate,
    pub(super) timetable: Timetable,
    /// How many streams use each queue that has no windows.
    classes: BTreeMap<QueueKey, usize>,
    pub(super) held: Held,
}

impl PortLoad {
    pub(super) fn new(network: &Network, port: PortId) -> Self {
        let hardware = network.node_of(port).hardware;
        let has_best_effort = network.best_effort || !hardware;
        Self {
            mode: Mode::new(network, port, None),
            speed: network.ports[port].speed,
            stream_share: if has_best_effort { 0.9 } else { 1.0 },
            has_gptp: network.control.rate.0 > 0 || !hardware,
            has_best_effort,
            hardware,
            ..Self::default()
        }
    }

    pub(super) fn is_used(&self) -> bool {
        self.reserved.0 > 0
    }

    pub(super) fn millionths_reserved(&self) -> u64 {
        self.reserved.0.saturating_mul(1_000_000) / self.speed.0
    }

    /// What all streams together may take.
    pub(super) fn capacity(&self) -> BitRate {
        BitRate((self.speed.0 as f64 * self.stream_share) as u64)
    }

    pub(super) fn has_room_for(&self, rate: BitRate) -> bool {
        self.reserved + rate <= self.capacity()
    }

    pub(super) fn enter_class(&mut self, queue: QueueKey, rate: BitRate) {
        *self.classes.entry(queue).or_default() += 1;
        self.reserved += rate;
    }

    pub(super) fn leave_class(&mut self, queue: QueueKey, rate: BitRate) {
        self.classes.entry(queue).and_modify(|streams| *streams -= 1);
        self.classes.retain(|_, streams| *streams > 0);
        self.reserved.0 -= rate.0;
    }

    pub(super) fn is_idle(&self, queue: QueueKey) -> bool {
        !self.classes.contains_key(&queue)
    }

    pub(super) fn forget_idle_slopes(&mut self) {
        self.held
            .queues
            .iter_mut()
            .filter(|(queue, _)| !self.classes.contains_key(queue))
            .for_each(|(_, slope)| *slope = 0);
    }

    pub(super) fn has_class(&self, queue: QueueKey) -> bool {
        self.classes.contains_key(&queue) || self.held.queues.contains_key(&queue)
    }

    /// Whether some gates alternate for cyclic streams.
    pub(super) fn has_cycles(&self) -> bool {
        self.has_class(QueueKey::CYCLIC) && self.is_used()
    }

    /// How the gates work. Without windows, it does not matter what scheduled streams were foreseen.
    pub(super) fn gate_mode(&self, network: &Network, port: PortId) -> Mode {
        let has_only_cycles = !self.hardware && self.has_cycles() && self.timetable.is_empty();
        if has_only_cycles { Mode::new(network, port, None) } else { self.mode }
    }

    /// Whether anything is sent between the windows.
    pub(super) fn has_shared_queues(&self) -> bool {
        self.has_gptp || self.has_best_effort || !self.classes.is_empty() || !self.held.queues.is_empty()
    }

    pub(super) fn lanes(&self) -> usize {
        self.timetable.lanes_in_use().max(self.held.lanes)
    }

    /// The queues but the lanes, with `more`. On a port with `most` queues that has none to spare,
    /// hardware lets gPTP share the most urgent priority queue.
    fn other_queues(&self, more: &[QueueKey], most: usize) -> Vec<QueueKey> {
        let launch = self.timetable.has_launches().then_some(QueueKey::LaunchTime);
        let mut queues: Vec<QueueKey> =
            self.classes.keys().chain(self.held.queues.keys()).chain(more).copied().collect();
        queues.extend(
            launch.into_iter().chain(queues.contains(&QueueKey::CYCLIC).then_some(QueueKey::Cyclic(1))),
        );
        queues.extend(self.has_best_effort.then_some(QueueKey::BestEffort));
        queues.sort_unstable();
        queues.dedup();
        let can_share = self.hardware && queues.iter().any(|queue| queue.role() == QueueRole::Priority);
        if self.has_gptp && !(can_share && queues.len() >= most) {
            queues.insert(queues.partition_point(|queue| *queue < QueueKey::Gptp), QueueKey::Gptp);
        }
        queues
    }

    /// The fewest queues that all but the lanes take, with `more`.
    pub(super) fn other_queue_count(&self, more: &[QueueKey]) -> usize {
        if more.is_empty() && self.classes.is_empty() && self.held.queues.is_empty() {
            return [self.has_gptp, self.has_best_effort, self.timetable.has_launches()]
                .map(usize::from)
                .iter()
                .sum();
        }
        self.other_queues(more, 0).len()
    }

    /// By queue number, with `more`. Empty for a port that no stream leaves by.
    pub(super) fn queues(&self, network: &Network, port: PortId, more: Option<QueueKey>) -> Vec<QueueKey> {
        let (lanes, other) = match more {
            None if !self.is_used() => return Vec::new(),
            Some(QueueKey::Lane(lane)) => (self.lanes().max(usize::from(lane) + 1), None),
            _ => (self.lanes(), more),
        };
        let mut queues =
            self.other_queues(other.as_slice(), network.ports[port].queues.saturating_sub(lanes));
        queues.extend((0..lanes as u8).map(QueueKey::Lane));
        queues.sort_unstable();
        queues
    }

    pub(super) fn check_queue(
        &self,
        network: &Network,
        port: PortId,
        queue: QueueKey,
    ) -> Result<(), Failure> {
        let (needed, available) = (self.queues(network, port, Some(queue)), network.ports[port].queues);
        self.check_offload(network, port, &needed, queue)?;
        if needed.len() <= available {
            return Ok(());
        }
        let roles: Vec<String> = needed.iter().map(|queue| queue.role().to_string()).collect();
        let label = network.label(port);
        let reason =
            format!("{label} has {available} queues and would need {}: {}", needed.len(), roles.join(", "));
        let help = match queue {
            QueueKey::Lane(_) if self.mode.single_cycle.is_some() => {
                r#"the chip opens each queue once a cycle, so each window takes a queue; set offload = "off" on the port"#
            }
            QueueKey::Lane(1..) => {
                "give this talker's scheduled streams one interval, or set launch-time = true on them"
            }
            _ => "use fewer shapers and PCPs on this port, or set its queues if it has more",
        };
        // With other offsets, the bundles that share lanes might have done with one.
        let failure = FailureCode::BridgeResources.because(reason, help);
        Err(if self.timetable.shared_lanes() > 1 { failure.at(port) } else { failure.proven_at(port) })
    }

    /// Gates that must run in the NIC can have no shaper in software behind them.
    fn check_offload(
        &self,
        network: &Network,
        port: PortId,
        queues: &[QueueKey],
        queue: QueueKey,
    ) -> Result<(), Failure> {
        let chip = usable(&network.ports[port]);
        let beyond = |(index, queue): (usize, &QueueKey)| match queue {
            QueueKey::LinuxCredit(_) => index >= chip.credit_queues.into(),
            QueueKey::LaunchTime => index >= chip.launch_queues.into(),
            _ => false,
        };
        let has_gates = queues.iter().any(|queue| queue.is_windowed());
        let must_open_once = chip.single_opening && network.ports[port].offload == OffloadPolicy::Required;
        if has_gates && must_open_once && !self.hardware && queues.contains(&QueueKey::CYCLIC) {
            let reason =
                format!("{} must offload, and cannot have cyclic queues beside windows", network.label(port));
            let help = r#"use another shaper, or set offload = "auto" on the port"#;
            return Err(FailureCode::NotCapable.because(reason, help).proven_at(port));
        }
        if has_gates && self.mode.hardware_timing && queues.iter().enumerate().any(beyond) {
            let reason = format!(
                "{} must offload, and has no queue left that can do {}",
                network.label(port),
                queue.role()
            );
            let help = r#"use another shaper, or set offload = "auto" on the port"#;
            return Err(FailureCode::NotCapable.because(reason, help).proven_at(port));
        }
        Ok(())
    }

    pub(super) fn lack_of_room(&self, network: &Network, port: PortId, rate: BitRate) -> Failure {
        let (limit, label) = (self.capacity(), network.label(port));
        let left = BitRate(limit.0.saturating_sub(self.reserved.0));
        let reason = format!("it needs {rate} on {label}, where {left} of the {limit} for streams is left");
        let help =
            format!("send {} less on that link, or use a faster one", BitRate(rate.0.saturating_sub(left.0)));
        FailureCode::Bandwidth.because(reason, help).proven_at(port)
    }
}

/// Whether the port can carry the stream's frames at all, whatever the shaper and the load.
pub(super) fn check_link(network: &Network, port: PortId, stream: &Stream) -> Result<(), Failure> {
    let (link, size) = (&network.ports[port], stream.request.traffic.max_frame_size);
    if link.by_hand.as_ref().is_some_and(|config| !config.queues.is_empty()) {
        let reason = format!("the queues of {} are configured by hand", network.label(port));
        let help = "remove the port's queue-of-priority, gates and shapers to have it planned";
        return Err(FailureCode::NotCapable.because(reason, help).proven_at(port));
    }
    if !stream.may_cross_routers() && network.is_routed(port) {
        let reason = format!("the cable at {} is a router's, and routers have no gates", network.label(port));
        let help = "use the priority, credit, async or cyclic shaper";
        return Err(FailureCode::NotCapable.because(reason, help).proven_at(port));
    }
    let mtu = link.peer.map_or(link.mtu, |peer| link.mtu.min(network.ports[peer].mtu));
    if size > mtu {
        let reason = format!("its frames carry {size}, and the MTU at {} is {mtu}", network.label(port));
        let help = "send more and smaller frames, or raise the ports' mtu";
        return Err(FailureCode::FrameTooLarge.because(reason, help).proven_at(port));
    }
    Ok(())
}
