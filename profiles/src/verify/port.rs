//! One egress port: queues, gates, credit, and the choice of the next frame (802.1Q, 8.6.8).

use std::collections::VecDeque;

use super::gate::Gate;
use super::weather::Weather;
use super::{Time, time};
use crate::config::{PortConfig, QueueRole};
use crate::model::network::{Network, PortId};
use crate::model::stream::wire_size;
use crate::{BitRate, Bytes};

const SHORTEST_FRAME: Bytes = Bytes(84);
/// The longest that preemption cannot cut, with its preamble and gap.
const UNCUT_FRAME: Bytes = Bytes(143);
const CONTROL_FRAME: Bytes = Bytes(125);
/// The best-effort frames that Linux may have given its NIC.
const FRAMES_IN_THE_NIC: Time = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Frame {
    /// Its stream and hop; none for control traffic.
    pub(super) owner: Option<(usize, usize)>,
    pub(super) size: Bytes,
    /// What its latency counts from, in true time.
    pub(super) sent: Time,
    /// A queue is in the order of this: the launch time, or the finishing time at a guaranteed rate.
    pub(super) stamp: Time,
}

pub(super) fn per_picosecond(rate: BitRate) -> f64 {
    rate.0 as f64 / 8e12
}

struct Queue {
    role: QueueRole,
    gate: Gate,
    frames: VecDeque<Frame>,
    /// The idle slope, and the most credit.
    shaper: Option<(f64, f64)>,
    /// In bytes.
    credit: f64,
}

pub(super) enum Choice {
    /// From this queue, until then.
    Send(usize, Frame, Time),
    WaitUntil(Time),
    Idle,
}

/// Its times are those of its node's clock.
pub(super) struct Port<'a> {
    network: &'a Network,
    id: PortId,
    config: &'a PortConfig,
    queues: Vec<Queue>,
    /// The wire is taken until then, and by this queue if not by best effort.
    busy: (Time, Option<usize>),
    /// Credit and the bucket of control traffic are up to date until then.
    updated: Time,
    control_tokens: f64,
    cross_traffic: bool,
    credit_freezes: bool,
}

impl<'a> Port<'a> {
    pub(super) fn new(
        network: &'a Network,
        id: PortId,
        config: &'a PortConfig,
        weather: &mut Weather,
    ) -> Self {
        let node = network.node_of(id);
        let late = if config.hardware_timing { 0 } else { weather.delay(time(node.software_delay)) };
        let queue = |(number, queue): (usize, &crate::config::Queue)| {
            let shaper = queue.credit.map(|credit| {
                let most = if node.hardware { f64::INFINITY } else { credit.hi_credit_bytes.into() };
                (per_picosecond(BitRate(credit.idle_slope_kbps as u64 * 1_000)), most)
            });
            Queue {
                role: queue.role,
                gate: Gate::of(config, number, late),
                frames: VecDeque::new(),
                shaper,
                credit: 0.0,
            }
        };
        Self {
            network,
            id,
            config,
            queues: config.queues.iter().enumerate().map(queue).collect(),
            busy: (Time::MIN, None),
            updated: 0,
            control_tokens: network.control.burst.0 as f64,
            cross_traffic: weather.cross_traffic,
            credit_freezes: weather.credit_freezes && node.hardware,
        }
    }

    pub(super) fn time_of(&self, size: Bytes) -> Time {
        match self.network.slot {
            Some(_) => time(self.network.time_on(self.id, size)),
            None => {
                (i128::from(size.0) * 8_000_000_000_000 / i128::from(self.network.ports[self.id].speed.0))
                    as Time
            }
        }
    }

    /// Nothing has come or gone since the last call.
    fn advance(&mut self, now: Time) {
        let (until, sender) = self.busy;
        for (from, to, sender) in
            [(self.updated, now.min(until), sender), (self.updated.max(until), now, None)]
        {
            let is_unshaped = sender.is_some_and(|sender| self.queues[sender].shaper.is_none());
            for (number, queue) in self.queues.iter_mut().enumerate().filter(|_| from < to) {
                let Some((slope, most)) = queue.shaper else { continue };
                if !(self.credit_freezes && is_unshaped && sender < Some(number)) {
                    queue.credit =
                        (queue.credit + slope * queue.gate.open_between(from, to) as f64).min(most);
                }
                if queue.frames.is_empty() && sender != Some(number) {
                    queue.credit = queue.credit.min(0.0);
                }
            }
        }
        let control = self.network.control;
        self.control_tokens = (self.control_tokens
            + per_picosecond(control.rate) * (now - self.updated) as f64)
            .min(control.burst.0 as f64);
        self.updated = now;
    }

    /// Control traffic has saved up for this moment, and gets in first.
    pub(super) fn enqueue(&mut self, now: Time, queue: usize, frame: Frame) {
        self.advance(now);
        let with_role = |role| self.queues.iter().position(|queue| queue.role == role);
        if let Some(control) =
            with_role(QueueRole::Gptp).or(with_role(QueueRole::Priority)).filter(|_| self.cross_traffic)
        {
            while self.control_tokens >= CONTROL_FRAME.0 as f64 {
                self.control_tokens -= CONTROL_FRAME.0 as f64;
                self.queues[control].frames.push_back(Frame {
                    owner: None,
                    size: CONTROL_FRAME,
                    sent: now,
                    stamp: 0,
                });
            }
        }
        let frames = &mut self.queues[queue].frames;
        frames.insert(frames.partition_point(|other| other.stamp <= frame.stamp), frame);
    }

    pub(super) fn choose(&mut self, now: Time) -> Choice {
        if now < self.busy.0 {
            return Choice::WaitUntil(self.busy.0);
        }
        self.advance(now);
        let start = |(number, queue): (usize, &Queue)| {
            let frame = queue.frames.front()?;
            let launch = if queue.role == QueueRole::LaunchTime { frame.stamp } else { now };
            let lack = queue
                .shaper
                .filter(|_| queue.credit < -1e-6)
                .map_or(0, |(slope, _)| (-queue.credit / slope).ceil() as Time);
            Some((queue.gate.next_fit(launch.max(now + lack), self.time_of(frame.size))?, number))
        };
        match self.queues.iter().enumerate().filter_map(start).min() {
            None => Choice::Idle,
            Some((start, _)) if start > now => Choice::WaitUntil(start),
            Some((_, number)) => match self.best_effort_until(now).filter(|until| *until > now) {
                Some(until) => {
                    self.busy = (until, None);
                    Choice::WaitUntil(until)
                }
                None => {
                    let Some(frame) = self.queues[number].frames.pop_front() else { return Choice::Idle };
                    self.queues[number].credit -= frame.size.0 as f64;
                    self.busy = (now + self.time_of(frame.size), Some(number));
                    Choice::Send(number, frame, self.busy.0)
                }
            },
        }
    }

    /// Until when best effort can hold a wire that was free a moment ago.
    fn best_effort_until(&self, now: Time) -> Option<Time> {
        let number = self.queues.iter().position(|queue| queue.role == QueueRole::BestEffort)?;
        let closes =
            self.queues[number].gate.closes(now - 1).filter(|_| self.cross_traffic && self.busy.0 < now)?;
        let (node, longest) =
            (self.network.node_of(self.id), self.time_of(wire_size(self.network.ports[self.id].mtu)));
        let software_gates = self.config.gates.is_some() && !self.config.hardware_timing;
        let frames = match self.config.queues[number].preemptible && !software_gates {
            true => self.time_of(UNCUT_FRAME).min(longest),
            false if node.hardware => longest,
            false => longest * FRAMES_IN_THE_NIC,
        };
        let hold = frames + time(node.software_delay);
        if software_gates {
            // What has passed a software gate cannot be called back.
            Some(closes.min(now - 1) + hold)
        } else {
            Some(closes.min(now - 1 + hold)).filter(|until| until - (now - 1) >= self.time_of(SHORTEST_FRAME))
        }
    }

    /// Those that no gate will ever let out.
    pub(super) fn stuck(&self) -> impl Iterator<Item = &Frame> {
        self.queues.iter().flat_map(|queue| &queue.frames)
    }
}
