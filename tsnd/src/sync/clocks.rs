//! All the clocks of the node, steered to one time.
//!
//! gPTP runs on the free-running time of the primary clock, which is the first NIC's. Every other
//! clock, the system's included, is related to that one through the raw clock.

use std::time::Duration;

use tsn_ptp::{Line, Node, Span, StepPolicy, Time};

use super::disciplined::{Disciplined, Disturbance};
use super::journal::Journal;
use super::syntony::Syntony;
use super::utc::Utc;
use super::{Dependents, TICK};
use crate::api::Error;
use crate::kernel::packet::Received;
use crate::settings::Settings;

/// What differs between hardware and software timestamps.
#[derive(Debug, Clone, Copy)]
pub(super) struct Precision {
    pub(super) largest_noise: Span,
    lock: Span,
    step: Span,
}

const HARDWARE: Precision = Precision {
    largest_noise: Span::from_nanos(1_000),
    lock: Span::from_nanos(1_000),
    step: Span::from_nanos(20_000),
};
const SOFTWARE: Precision = Precision {
    largest_noise: Span::from_nanos(50_000),
    lock: Span::from_nanos(50_000),
    step: Span::from_nanos(1_000_000),
};
/// Lock is lost at this many times the offset at which it is gained.
const UNLOCK_FACTOR: i64 = 10;
/// Software taprio works through every cycle that a forward step skips, with interrupts off.
const LARGEST_STEP_UNDER_GATES: Span = Span::from_nanos(1_000_000_000);

/// Where the node's time comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    /// Nowhere yet.
    None,
    /// Its own reference clock, which it leaves alone.
    Own,
    Master,
    /// The last that a master said.
    Held,
}

pub(super) struct Clocks {
    /// The primary first, the system clock last. With software timestamps alone they are the same.
    pub(super) all: Vec<Disciplined>,
    pub(super) policy: StepPolicy,
    pub(super) precision: Precision,
    owns_system: bool,
    pub(super) source: Source,
    /// The network's time as a function of the primary's free-running time.
    network: Line,
    /// Estimates that the clocks have been compared with since the last step or change of master.
    estimates: u32,
    pub(super) locked: bool,
    /// Why a clock could not be read or steered at the last tick.
    pub(super) fault: Option<String>,
    sent_time: Option<Line>,
    pub(super) syntony: Syntony,
    utc: Utc,
}

impl Clocks {
    /// `indices` has each present port's NIC clock, or `None` for software timestamps.
    pub(super) fn open(indices: &[Option<u32>], settings: &Settings) -> Result<Self, Error> {
        let precision = if indices.contains(&None) { SOFTWARE } else { HARDWARE };
        let first = settings.first_step_threshold.unwrap_or(Some(HARDWARE.step));
        let policy = StepPolicy { first, later: settings.step_threshold.unwrap_or(Some(precision.step)) };
        let mut all: Vec<Disciplined> = Vec::new();
        for &index in indices.iter().filter(|index| index.is_some()).chain([&None]) {
            if all.iter().all(|clock| clock.index != index) {
                let failure = |error| {
                    Error::kernel(format!("cannot open the clock /dev/ptp{}", index.unwrap_or(0)), &error)
                };
                all.push(Disciplined::open(index, policy).map_err(failure)?);
            }
        }
        Ok(Self {
            all,
            policy,
            precision,
            owns_system: settings.steer_system_clock,
            source: Source::None,
            network: Line::default(),
            estimates: 0,
            locked: false,
            fault: None,
            sent_time: None,
            syntony: Syntony::default(),
            utc: Utc::default(),
        })
    }

    pub(super) fn primary(&self) -> &Disciplined {
        &self.all[0]
    }

    fn system(&self) -> usize {
        self.all.len() - 1
    }

    /// The clock whose time a grandmaster hands out.
    fn reference(&self) -> usize {
        if self.owns_system { self.system() } else { 0 }
    }

    fn primary_from_free(&self, clock: usize) -> Line {
        match clock {
            0 => Line { at: self.network.at, value: self.network.at, rate: 0.0 },
            _ => self.all[clock].free_from_raw().inverse().then(&self.primary().free_from_raw()),
        }
    }

    /// A frame's timestamp on the primary's free-running time. `Err` if the clock must have jumped.
    pub(super) fn timestamp(&self, index: Option<u32>, frame: &Received) -> Result<Option<Time>, ()> {
        let Some(clock) = self.all.iter().position(|clock| clock.index == index) else { return Ok(None) };
        let reading = match index {
            Some(_) => frame.hardware_time,
            None => frame.software_time.map(|utc| utc + self.tai_offset()),
        };
        let convert = |reading| {
            Ok(self.primary_from_free(clock).value_at(self.all[clock].free_time(reading).ok_or(())?))
        };
        reading.map(convert).transpose()
    }

    fn tai_offset(&self) -> Span {
        Span::from_nanos(i64::from(self.all[self.system()].steering.tai_offset) * 1_000_000_000)
    }

    /// How far a clock should be ahead of the network. Time that is not TAI is taken for UTC.
    fn lead(&self, clock: usize, node: &Node) -> Span {
        if clock == self.system() && !node.config().time_properties.ptp_timescale {
            self.tai_offset()
        } else {
            Span::default()
        }
    }

    fn target(&self, clock: usize, node: &Node) -> Line {
        self.primary_from_free(clock).then(&self.network).shifted(self.lead(clock, node))
    }

    /// Looks at every clock, and steers those that are ours.
    pub(super) fn tick(
        &mut self,
        now: Duration,
        node: &mut Node,
        dependents: &Dependents,
        journal: &mut Journal,
    ) {
        self.fault = None;
        let reference_touched = self.observe(dependents, journal);
        match node.estimate(0) {
            Some((line, _)) => {
                self.estimates = if self.source == Source::Master {
                    self.estimates + u32::from(line != self.network)
                } else {
                    1
                };
                (self.source, self.network) = (Source::Master, line);
                self.syntony.observe(line);
            }
            // A new grandmaster holds the old one's time until somebody sets its own clock.
            None if node.is_grandmaster(0) && (self.source == Source::None || reference_touched) => {
                self.source = Source::Own
            }
            None if self.source == Source::Master => {
                (self.source, self.network) = (Source::Held, self.syntony.hold(self.network))
            }
            None => {}
        }
        if self.source == Source::None {
            return;
        }
        let (system, reference) = (self.system(), self.reference());
        if let Err(error) =
            self.utc.update(now, node, &mut self.all[system], self.source == Source::Master, self.owns_system)
        {
            self.fault = Some(format!("cannot set the TAI offset: {error}"));
        }
        if self.source == Source::Own {
            let reading =
                self.primary_from_free(reference).inverse().then(&self.all[reference].reading_from_free());
            let at = self.primary().free_now();
            self.network =
                Line { at, value: reading.value_at(at) - self.lead(reference, node), rate: reading.rate };
        }
        self.steer(node, dependents, journal);

        let time = self.primary().reading_from_free().shifted(-self.lead(0, node));
        let now_free = self.primary().free_now();
        let jumped =
            |before: Line| (before.value_at(now_free) - time.value_at(now_free)).abs() > HARDWARE.step;
        node.set_local_time(time, self.sent_time.replace(time).is_some_and(jumped));
        node.set_locked(now, self.locked);
    }

    /// Returns whether somebody else has set the reference clock.
    fn observe(&mut self, dependents: &Dependents, journal: &mut Journal) -> bool {
        let (reference, mut reference_touched) = (self.reference(), false);
        for (index, clock) in self.all.iter_mut().enumerate() {
            match clock.observe() {
                Ok(None) => continue,
                Ok(Some(Disturbance::Retuned)) => reference_touched |= index == reference,
                Ok(Some(Disturbance::Stepped(by))) => {
                    journal.event(format!(
                        "something else stepped the {} clock by {} ns",
                        clock.name(),
                        by.nanos()
                    ));
                    reference_touched |= index == reference;
                    dependents.clock_stepped(clock.index, by);
                }
                Ok(Some(Disturbance::Reset(by))) => {
                    journal.event(format!(
                        "{} jumped to UTC, as after an adapter reset, and was put back",
                        clock.name()
                    ));
                    dependents.clock_stepped(clock.index, by);
                }
                Err(error) => self.fault = Some(format!("cannot read the {} clock: {error}", clock.name())),
            }
        }
        reference_touched
    }

    fn steer(&mut self, node: &Node, dependents: &Dependents, journal: &mut Journal) {
        let (system, reference) = (self.system(), self.reference());
        let mut worst = Span::default();
        for index in 0..self.all.len() {
            let target = self.target(index, node);
            let ours =
                (index != system || self.owns_system) && !(self.source == Source::Own && index == reference);
            let clock = &mut self.all[index];
            let offset = clock.compare(&target);
            worst = if ours || index == 0 { worst.max(offset.abs()) } else { worst };
            if !ours {
                // Only a clock that we were slewing needs its frequency put right.
                if std::mem::take(&mut clock.steered) && clock.last_foreign_change.is_none() {
                    let _ = clock.coast(target.rate);
                }
                continue;
            }
            let leaps_forward = index == system
                && -offset > LARGEST_STEP_UNDER_GATES
                && (!clock.steered || self.policy.later.is_some());
            if leaps_forward && !dependents.software_gates_are_out() {
                continue;
            }
            match clock.steer(&target, TICK) {
                Ok(None) => {}
                Ok(Some(step)) => {
                    journal.event(format!("stepped the {} clock by {} ns", clock.name(), step.nanos()));
                    dependents.clock_stepped(clock.index, step);
                    self.estimates = self.estimates.min(1);
                }
                Err(error) => self.fault = Some(format!("cannot steer the {} clock: {error}", clock.name())),
            }
        }
        let limit =
            Span::from_nanos(self.precision.lock.nanos() * if self.locked { UNLOCK_FACTOR } else { 1 });
        self.locked =
            self.source == Source::Master && self.estimates >= 2 && worst <= limit && self.fault.is_none();
    }

    /// Leaves every clock that we steer at the network's rate.
    pub(super) fn coast(&mut self, node: &Node) {
        for index in 0..self.all.len() {
            let rate = self.target(index, node).rate;
            if self.all[index].steered {
                let _ = self.all[index].coast(rate);
            }
        }
    }
}
