//! Keeps the kernel at the stored configuration, whatever happens to links, clocks and tc.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tracing::{info, warn};
use tsn_ptp::Span;

use super::Engine;
use super::latent::LatentErrors;
use super::step_watch::StepWatch;
use super::survey::{GatePolicy, Survey, Terms};
use crate::api::{Change, Error};
use crate::kernel::filter::Position;
use crate::sync::TimeService;

/// Some changes come with no notification, such as that of a multicast address or of EEE.
const AUDIT_INTERVAL: Duration = Duration::from_secs(2);
const TIME_POLL: Duration = Duration::from_millis(50);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// How long the gates stay out for a step that was announced.
const STEP_PATIENCE: Duration = Duration::from_secs(2);
/// A NIC's gate cycle follows a smaller step, which is not worth the adapter reset of a new schedule.
const LEAST_NIC_STEP: Span = Span::from_nanos(50_000);
/// A talker that is always mistimed looks like a stuck gate, and should not have it renewed without end.
const STUCK_GATE_SPACING: Duration = Duration::from_secs(60);

pub(super) struct Repairs {
    pub(super) count: u64,
    /// Why the last one failed.
    pub(super) failure: Option<String>,
    /// What was last logged as standing in the configuration's way.
    obstacle: Option<String>,
    next: Instant,
    /// Events do not bring a repair before this, so that one which fails does not set itself off again.
    not_before: Instant,
    gates_out_until: Option<Instant>,
    /// What each stream gate had seen and dropped at the last look.
    stream_gates: BTreeMap<(String, Position), (u64, u64)>,
    next_stuck_gate: Instant,
    nic_clocks: StepWatch,
    pub(super) latent: LatentErrors,
}

impl Repairs {
    pub(super) fn new() -> Self {
        let now = Instant::now();
        let (stream_gates, nic_clocks, latent) = Default::default();
        Self {
            count: 0,
            failure: None,
            obstacle: None,
            next: now,
            not_before: now,
            gates_out_until: None,
            stream_gates,
            next_stuck_gate: now,
            nic_clocks,
            latent,
        }
    }

    pub(super) fn at_once(&mut self) {
        (self.failure, self.next, self.not_before) = (None, Instant::now(), Instant::now());
    }

    fn note_obstacle(&mut self, obstacle: Option<&Error>) {
        let message = obstacle.map(|obstacle| obstacle.message.clone());
        if std::mem::replace(&mut self.obstacle, message) == self.obstacle {
            return;
        }
        match obstacle {
            Some(Error { message, help, .. }) => warn!("the configuration is degraded: {message}; {help}"),
            None => info!("nothing is in the configuration's way any more"),
        }
    }

    /// After a transaction, whose own changes are about to be notified.
    pub(super) fn soon(&mut self) {
        (self.failure, self.next, self.not_before) =
            (None, Instant::now() + TIME_POLL, Instant::now() + TIME_POLL);
    }
}

impl Engine {
    pub(super) fn terms(&self) -> Terms {
        let gates = if self.repairs.gates_out_until.is_some_and(|until| Instant::now() < until) {
            GatePolicy::Remove
        } else if self.time.as_ref().is_none_or(TimeService::is_settled) {
            GatePolicy::Install
        } else {
            GatePolicy::KeepIfRunning
        };
        Terms { gates, force: false }
    }

    /// Takes the kernel to the stored configuration.
    pub(super) fn restore(&mut self) -> Result<(Vec<Change>, Survey), Error> {
        let (config, terms) = (self.kernel.store.state.config.clone(), self.terms());
        let survey = self.kernel.survey(config.as_ref(), terms)?;
        let result = self.kernel.converge(config.as_ref(), survey, terms);
        // If this fails, a restart does some needless work and no more.
        let _ = self.kernel.store.save();
        result
    }

    pub(super) fn look_again(&mut self) {
        self.repairs.next = self.repairs.next.min(self.repairs.not_before.max(Instant::now()));
    }

    fn has_work(&self) -> bool {
        let state = &self.kernel.store.state;
        state.config.is_some() || !state.ports.is_empty() || !state.devices.is_empty()
    }

    pub(super) fn next_timer(&self) -> Option<Instant> {
        [self.has_work().then_some(self.repairs.next), self.confirm_by, self.repairs.nic_clocks.next()]
            .into_iter()
            .flatten()
            .min()
    }

    pub(super) fn run_timers(&mut self) {
        self.take_back_if_unconfirmed();
        if self.time.is_none() {
            let gated = self.kernel.store.state.ports.values().filter_map(|record| record.gates?.clock);
            for (clock, step) in self.repairs.nic_clocks.steps_of(gated.collect()) {
                self.clock_stepped(Some(clock), step);
            }
        }
        if self.has_work() && self.repairs.next <= Instant::now() {
            self.repair();
        }
    }

    fn repair(&mut self) {
        let pause = match self.restore() {
            Ok((changes, after)) => {
                if let Some(first) = changes.first() {
                    self.repairs.count += 1;
                    info!(
                        "repaired with {} changes, the first on {}: {}",
                        changes.len(),
                        first.port,
                        first.action
                    );
                }
                self.repairs.failure = None;
                self.repairs.note_obstacle(after.obstacles.first());
                if self.find_stuck_stream_gates(&after) || after.waits_for_time {
                    TIME_POLL
                } else {
                    AUDIT_INTERVAL
                }
            }
            Err(error) => {
                // The first failure is often a race with the event that called for the repair.
                let pause = if self.repairs.failure.is_some() { RETRY_INTERVAL } else { TIME_POLL };
                if self.repairs.failure.as_ref() != Some(&error.message) {
                    warn!("cannot repair: {error}");
                }
                (self.repairs.failure, self.repairs.not_before) =
                    (Some(error.message), Instant::now() + pause);
                pause
            }
        };
        self.repairs.latent.test_if_due(self.kernel.store.state.config.as_ref(), self.kernel.program.get());
        self.repairs.next = Instant::now() + pause;
    }

    /// The kernel's gate action starts out of phase if its request was held up past its base time.
    /// One that has dropped everything since the last look is marked to be made anew.
    fn find_stuck_stream_gates(&mut self, survey: &Survey) -> bool {
        let (before, mut found) = (std::mem::take(&mut self.repairs.stream_gates), false);
        for (name, port) in &survey.actual.ports {
            for (position, (seen, dropped)) in
                port.filters.iter().filter_map(|(position, dumped)| Some((position, dumped.gate_counters()?)))
            {
                let key = (name.clone(), *position);
                let is_stuck = before
                    .get(&key)
                    .is_some_and(|old| seen > old.0 && Some(seen - old.0) == dropped.checked_sub(old.1));
                if let Some(record) = self
                    .kernel
                    .store
                    .state
                    .ports
                    .get_mut(name)
                    .filter(|_| is_stuck && self.repairs.next_stuck_gate <= Instant::now())
                {
                    (record.stream_gates_mark_ns, found) = (None, true);
                }
                self.repairs.stream_gates.insert(key, (seen, dropped));
            }
        }
        if found {
            self.repairs.next_stuck_gate = Instant::now() + STUCK_GATE_SPACING;
        }
        found
    }

    /// Takes software gates out before a large step of the system clock.
    pub(crate) fn prepare_for_step(&mut self) {
        self.repairs.gates_out_until = Some(Instant::now() + STEP_PATIENCE);
        self.repairs.at_once();
        self.run_timers();
    }

    /// `clock` is the N of `/dev/ptpN`, or `None` for the system clock, whose steps a survey sees by itself.
    pub(crate) fn clock_stepped(&mut self, clock: Option<u32>, by: Span) {
        if clock.is_none() {
            self.repairs.gates_out_until = None;
        } else if by.abs() >= LEAST_NIC_STEP {
            for record in self.kernel.store.state.ports.values_mut() {
                record.gates.take_if(|gates| gates.clock == clock);
            }
        }
        self.look_again();
    }
}
