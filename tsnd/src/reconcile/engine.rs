//! Apply, clear and repair, each as a whole or not at all.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use tracing::{info, warn};
use tsn_profiles::NodeConfig;

use super::snapshot::Snapshot;
use super::store::{GateStart, Store};
use super::survey::{GatePolicy, Survey};
use super::validate::validate;
use crate::api::{ApplyOptions, ConfigStatus, Error, Outcome};
use crate::kernel::netlink::Netlink;
use crate::sync::TimeService;

/// Some changes, such as that of a multicast address, come with no notification.
const AUDIT_INTERVAL: Duration = Duration::from_secs(10);
const TIME_POLL: Duration = Duration::from_millis(50);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// How long the gates stay out for a step that was announced.
const STEP_PATIENCE: Duration = Duration::from_secs(2);
const READ_BACK_POLL: Duration = Duration::from_millis(2);
const READ_BACK_PATIENCE: Duration = Duration::from_millis(500);

pub(crate) struct Engine {
    netlink: Netlink,
    store: Store,
    time: Option<TimeService>,
    next_repair: Option<Instant>,
    /// The last repair's failure, and when it may be tried again.
    failure: Option<(String, Instant)>,
    gates_out_until: Option<Instant>,
    repairs: u64,
}

impl Engine {
    pub(crate) fn new(store: Store, time: Option<TimeService>) -> Result<Self, Error> {
        let netlink = Netlink::open().map_err(|error| Error::kernel("cannot open netlink", &error))?;
        Ok(Self {
            netlink,
            store,
            time,
            next_repair: Some(Instant::now()),
            failure: None,
            gates_out_until: None,
            repairs: 0,
        })
    }

    fn survey(&mut self, config: Option<&NodeConfig>, policy: GatePolicy) -> Result<Survey, Error> {
        let state = &self.store.state;
        let names =
            config.iter().flat_map(|config| &config.ports).map(|port| &port.name).chain(state.ports.keys());
        let actual = Snapshot::take(&mut self.netlink, names, state)
            .map_err(|error| Error::kernel("cannot read the ports", &error))?;
        Ok(Survey::new(config, actual, state, policy))
    }

    fn gate_policy(&self) -> GatePolicy {
        if self.gates_out_until.is_some_and(|until| Instant::now() < until) {
            GatePolicy::Remove
        } else if self.time.as_ref().is_none_or(TimeService::is_settled) {
            GatePolicy::Install
        } else {
            GatePolicy::KeepIfRunning
        }
    }

    pub(crate) fn apply(&mut self, config: NodeConfig, options: &ApplyOptions) -> Result<Outcome, Error> {
        validate(&config)?;
        let survey = self.survey(Some(&config), GatePolicy::Install)?;
        if let Some(obstacle) = survey.obstacles.first() {
            return Err(obstacle.clone());
        }
        let outcome = Outcome { changes: survey.changes(), warnings: self.warnings(&config, &survey) };
        if !options.dry_run {
            self.transact(Some(config), survey)?;
            info!("applied a configuration with {} changes", outcome.changes.len());
        }
        Ok(outcome)
    }

    pub(crate) fn clear(&mut self) -> Result<Outcome, Error> {
        let survey = self.survey(None, GatePolicy::Install)?;
        let outcome = Outcome { changes: survey.changes(), warnings: Vec::new() };
        self.transact(None, survey)?;
        info!("cleared the configuration");
        Ok(outcome)
    }

    /// The stored configuration changes last and in one step. Whatever fails or is killed before
    /// that, the ports are taken back to the stored one, at once or at the next start.
    fn transact(&mut self, config: Option<NodeConfig>, survey: Survey) -> Result<(), Error> {
        let result = self.converge(config.as_ref(), survey, GatePolicy::Install).and_then(|after| {
            if let Some(obstacle) = after.obstacles.into_iter().next() {
                return Err(obstacle);
            }
            let before = std::mem::replace(&mut self.store.state.config, config);
            self.store.save().inspect_err(|_| self.store.state.config = before)
        });
        self.failure = None;
        self.look_again();
        result.map_err(|mut error| {
            error.message += &match self.restore() {
                Ok(_) => "; the ports are as they were".into(),
                Err(second) => format!("; going back failed too, and will be tried again: {second}"),
            };
            warn!("{error}");
            error
        })
    }

    /// Runs the survey's steps, and returns a new survey that shows them as done.
    fn converge(
        &mut self,
        config: Option<&NodeConfig>,
        survey: Survey,
        policy: GatePolicy,
    ) -> Result<Survey, Error> {
        let mut has_new_claims = false;
        for (name, work) in survey.ports.iter().filter(|(_, work)| !work.steps.is_empty()) {
            has_new_claims |= !self.store.state.ports.contains_key(name);
            let record = self.store.state.ports.entry(name.clone()).or_default();
            record.index = survey.actual.ports[name].link.index;
            work.steps
                .iter()
                .filter_map(|step| step.claim())
                .for_each(|claim| has_new_claims |= record.claims.insert(claim));
            if work.steps.iter().any(|step| step.interrupts()) {
                // If we are killed before the gates run again, the next start must know.
                has_new_claims |= record.gates.take().is_some();
            }
        }
        // Written before the objects are made, so that no crash leaves one that nobody owns. Going
        // back to the stored configuration must work on a full disk too.
        if has_new_claims
            && let Err(error) = self.store.save()
            && config != self.store.state.config.as_ref()
        {
            return Err(error);
        }
        if let Some(time) = &self.time {
            time.set_longest_gate_wait(longest_cycle(config));
        }
        for (name, work) in &survey.ports {
            let actual = &survey.actual.ports[name];
            for step in &work.steps {
                step.run(&mut self.netlink, &actual.link)
                    .map_err(|error| Error::kernel(format!("{name}: cannot {step}"), &error))?;
            }
            if let Some(record) = self
                .store
                .state
                .ports
                .get_mut(name)
                .filter(|_| work.steps.iter().any(|step| step.starts_gates()))
            {
                record.gates =
                    Some(GateStart { link: actual.conditions(), step_mark_ns: survey.actual.step_mark_ns });
            }
        }
        let after = if survey.has_steps() { self.read_back(config, policy)? } else { survey };
        self.forget_released(config, &after);
        Ok(after)
    }

    /// A new schedule starts with the next cycle, and until then the dump shows the old one.
    fn read_back(&mut self, config: Option<&NodeConfig>, policy: GatePolicy) -> Result<Survey, Error> {
        let deadline = Instant::now() + READ_BACK_PATIENCE + longest_cycle(config) * 2;
        loop {
            let survey = self.survey(config, policy)?;
            let Some(change) = survey.changes().into_iter().next() else {
                if !survey.has_pending_schedule() {
                    return Ok(survey);
                } else if Instant::now() >= deadline {
                    return Err(Error::failed(
                        "the kernel took the schedule, but has not started it",
                        "check the link and the clock",
                    ));
                }
                std::thread::sleep(READ_BACK_POLL);
                continue;
            };
            if Instant::now() >= deadline {
                let message = format!(
                    "{}: the kernel does not show what it accepted; it still needs: {}",
                    change.port, change.action
                );
                return Err(Error::failed(
                    message,
                    "check that nothing else is configuring the port, and that its link is steady",
                ));
            }
            std::thread::sleep(READ_BACK_POLL);
        }
    }

    fn forget_released(&mut self, config: Option<&NodeConfig>, survey: &Survey) {
        let in_use: BTreeSet<&String> =
            config.iter().flat_map(|config| &config.ports).map(|port| &port.name).collect();
        self.store.state.ports.retain(|name, record| {
            if let Some(work) = survey.ports.get(name) {
                record.claims.clone_from(&work.lasting_claims);
            }
            in_use.contains(name)
        });
    }

    /// Takes the kernel to the stored configuration. Returns what it did, and whether gates wait for the time.
    fn restore(&mut self) -> Result<(Vec<crate::api::Change>, bool), Error> {
        let (config, policy) = (self.store.state.config.clone(), self.gate_policy());
        let survey = self.survey(config.as_ref(), policy)?;
        let changes = survey.changes();
        let after = self.converge(config.as_ref(), survey, policy)?;
        // The record only spares work after a restart; the claims were saved beforehand.
        let _ = self.store.save();
        Ok((changes, after.waits_for_time))
    }

    pub(super) fn look_again(&mut self) {
        self.next_repair = Some(self.failure.as_ref().map_or(Instant::now(), |(_, retry)| *retry));
    }

    pub(super) fn next_repair(&self) -> Option<Instant> {
        self.next_repair.filter(|_| self.store.state.config.is_some() || !self.store.state.ports.is_empty())
    }

    pub(super) fn repair_if_due(&mut self) {
        if self.next_repair().is_none_or(|due| Instant::now() < due) {
            return;
        }
        let pause = match self.restore() {
            Ok((changes, waits_for_time)) => {
                if let Some(first) = changes.first() {
                    self.repairs += 1;
                    info!(
                        "repaired with {} changes, the first on {}: {}",
                        changes.len(),
                        first.port,
                        first.action
                    );
                }
                self.failure = None;
                if waits_for_time { TIME_POLL } else { AUDIT_INTERVAL }
            }
            Err(error) => {
                // The first failure is often a race with the event that called for the repair.
                let pause = if self.failure.is_some() { RETRY_INTERVAL } else { TIME_POLL };
                if self.failure.as_ref().is_none_or(|(last, _)| *last != error.message) {
                    warn!("cannot repair: {error}");
                }
                self.failure = Some((error.message, Instant::now() + pause));
                pause
            }
        };
        self.next_repair = Some(Instant::now() + pause);
    }

    /// Takes software gates out before a large step of the system clock.
    pub(crate) fn prepare_for_step(&mut self) {
        self.gates_out_until = Some(Instant::now() + STEP_PATIENCE);
        self.next_repair = Some(Instant::now());
        self.repair_if_due();
    }

    /// `clock` is the N of `/dev/ptpN`, or `None` for the system clock.
    pub(crate) fn clock_stepped(&mut self, clock: Option<u32>) {
        if clock.is_none() {
            self.gates_out_until = None;
        }
        self.look_again();
    }

    pub(crate) fn status(&mut self) -> Result<Option<ConfigStatus>, Error> {
        let Some(config) = self.store.state.config.clone() else { return Ok(None) };
        let survey = self.survey(Some(&config), self.gate_policy())?;
        let failure = self.failure.as_ref().map(|(message, _)| message.clone());
        Ok(Some(super::report::status(config, &survey, failure, self.repairs)))
    }

    fn warnings(&self, config: &NodeConfig, survey: &Survey) -> Vec<String> {
        super::report::warnings(config, survey, self.time.as_ref().map(TimeService::status))
    }
}

fn longest_cycle(config: Option<&NodeConfig>) -> Duration {
    let gates = config.iter().flat_map(|config| &config.ports).filter_map(|port| port.gates.as_ref());
    gates.map(|gates| gates.cycle.into()).max().unwrap_or_default()
}
