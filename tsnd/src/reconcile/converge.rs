//! Runs steps until the kernel has a configuration, and keeps the record of what is ours.

use std::collections::BTreeSet;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use tsn_profiles::NodeConfig;

use super::members::Needs;
use super::node_work::NodeStep;
use super::program::Loaded;
use super::snapshot::Snapshot;
use super::step::Step;
use super::store::{GateStart, Store};
use super::survey::{Survey, Terms};
use crate::api::{Change, Error};
use crate::kernel::events::{self, Changes};
use crate::kernel::link::{self, Link, LinkIndex};
use crate::kernel::netlink::Netlink;
use crate::kernel::process;
use crate::sync::TimeService;

/// A port may need a round for each reset: to lose its old offloads, for its settings, and for its new ones.
pub(super) const MOST_ROUNDS: usize = 8;
/// Drivers reset the adapter a moment after they have answered the request.
const RESET_DELAY: Duration = Duration::from_millis(40);
/// Gigabit copper takes some seconds to come back.
const LINK_PATIENCE: Duration = Duration::from_secs(15);
const NEIGHBOR_PATIENCE: Duration = Duration::from_secs(6);
const START_POLL: Duration = Duration::from_millis(10);
const START_PATIENCE: Duration = Duration::from_millis(500);

pub(super) struct Converger {
    netlink: Netlink,
    pub(super) store: Store,
    pub(super) program: Loaded,
    time: Option<TimeService>,
}

/// The kernel takes up to a second to notice a change of the carrier, either way.
fn is_training(link: &Link) -> bool {
    link.is_up && !(link.is_running && link.has_carrier)
}

impl Converger {
    pub(super) fn new(store: Store, time: Option<TimeService>) -> Result<Self, Error> {
        Ok(Self {
            netlink: Netlink::open().map_err(|error| Error::kernel("cannot open netlink", &error))?,
            store,
            program: Loaded::default(),
            time,
        })
    }

    pub(super) fn survey(&mut self, config: Option<&NodeConfig>, terms: Terms) -> Result<Survey, Error> {
        let needs = Needs::of(config);
        let program = needs.program.map(|_| self.program.need(&self.store.state));
        let actual = Snapshot::take(&mut self.netlink, (config, &needs), &self.store.state, program);
        Ok(Survey::new(
            config,
            &needs,
            actual.map_err(|error| Error::kernel("cannot read the ports", &error))?,
            &self.store.state,
            terms,
        ))
    }

    /// A survey for an apply. A link may be down for a moment because the host at its far end is applying too.
    pub(super) fn patient_survey(
        &mut self,
        config: Option<&NodeConfig>,
        terms: Terms,
    ) -> Result<Survey, Error> {
        self.program.forget_failure();
        // It may reset its adapter several times, so a link that has come back can go again.
        for _ in 0..MOST_ROUNDS {
            let survey = self.survey(config, terms)?;
            let links = survey.actual.ports.values().map(|port| &port.link);
            let training: Vec<LinkIndex> =
                links.filter(|link| is_training(link)).map(|link| link.index).collect();
            if training.is_empty() {
                return Ok(survey);
            } else if !self.wait_for_links(&training, NEIGHBOR_PATIENCE) {
                break;
            }
        }
        self.survey(config, terms)
    }

    /// Returns what was changed, and a survey that was taken afterwards and finds nothing left to do.
    pub(super) fn converge(
        &mut self,
        config: Option<&NodeConfig>,
        mut survey: Survey,
        terms: Terms,
    ) -> Result<(Vec<Change>, Survey), Error> {
        let gates = config.iter().flat_map(|config| &config.ports).filter_map(|port| port.gates.as_ref());
        let longest_cycle: Duration = gates.map(|gates| gates.cycle.into()).max().unwrap_or_default();
        if let Some(time) = &self.time {
            time.set_longest_gate_wait(longest_cycle);
        }
        let mut changes = Vec::new();
        for _ in 0..MOST_ROUNDS {
            if !survey.has_steps() {
                self.forget_released(config, &survey);
                if !changes.is_empty() {
                    process::return_spare_memory();
                }
                return Ok((changes, survey));
            }
            self.write_ahead(config, &survey)?;
            let mut reset = Vec::new();
            let result = self.run_round(&survey, &mut changes, &mut reset);
            // A neighbour that is applying too may reset its adapter just then. That is worth another round.
            let lost = if result.is_err() { self.links_lost_since(&survey) } else { Vec::new() };
            reset.extend(&lost);
            if !reset.is_empty() {
                std::thread::sleep(RESET_DELAY);
                // Even after a failure: going back needs the link too.
                self.wait_for_links(&reset, LINK_PATIENCE);
            }
            if lost.is_empty() {
                result?;
            }
            survey = self.survey_once_started(config, terms, longest_cycle)?;
        }
        let left = survey
            .changes()
            .into_iter()
            .next()
            .map(|change| format!("; {} still needs: {}", change.port, change.action));
        let message = format!("the kernel does not keep what it accepts{}", left.unwrap_or_default());
        Err(Error::failed(
            message,
            "check that nothing else is configuring the port, and that its link is steady",
        ))
    }

    /// Records objects before they are made, so that no crash leaves one that nobody owns, or gates
    /// that have stalled unbeknown.
    fn write_ahead(&mut self, config: Option<&NodeConfig>, survey: &Survey) -> Result<(), Error> {
        for (name, work) in survey.ports.iter().filter(|(_, work)| !work.steps.is_empty()) {
            let (record, index) = (
                self.store.state.ports.entry(name.clone()).or_default(),
                survey.actual.ports[name].link.index,
            );
            if record.index != index {
                *record = super::store::PortRecord { index, ..Default::default() };
            }
            record.claims.extend(work.steps.iter().filter_map(Step::claim));
            if let Some(gates) = &mut record.gates {
                gates.stalled |= work.steps.iter().any(Step::deactivates_queues);
            }
        }
        let state = &mut self.store.state;
        state.devices.extend(survey.node.first.iter().filter_map(NodeStep::creates).map(str::to_owned));
        let is_new = survey.actual.program.is_some() && self.program.record(state);
        // Going back to the stored configuration must work on a full disk too.
        self.store
            .save()
            .or_else(|error| if config == self.store.state.config.as_ref() { Ok(()) } else { Err(error) })?;
        if is_new {
            self.program.pin();
        }
        Ok(())
    }

    fn run_for_node<'a>(
        &mut self,
        steps: impl IntoIterator<Item = &'a NodeStep>,
        changes: &mut Vec<Change>,
    ) -> Result<(), Error> {
        for step in steps {
            let change = step.as_change();
            step.run(&mut self.netlink, self.program.get()).map_err(|error| {
                Error::kernel(format!("{}: cannot {}", change.port, change.action), &error)
            })?;
            changes.push(change);
        }
        Ok(())
    }

    /// Notes in `reset` the ports whose link may drop.
    fn run_round(
        &mut self,
        survey: &Survey,
        changes: &mut Vec<Change>,
        reset: &mut Vec<LinkIndex>,
    ) -> Result<(), Error> {
        let mut creations = survey.node.first.iter().filter(|step| step.creates().is_some()).peekable();
        if creations.peek().is_some() {
            return self.run_for_node(creations, changes);
        }
        self.run_for_node(&survey.node.first, changes)?;
        for (name, work) in &survey.ports {
            let (actual, step_mark_ns) = (&survey.actual.ports[name], survey.actual.step_mark_ns);
            let Some(record) = self.store.state.ports.get_mut(name) else { continue };
            let mut steps = work.steps.iter().peekable();
            // Without its link the port counts as 10 Mbit/s, and its gate list would be refused.
            while let Some(step) =
                steps.next_if(|step| !(step.starts_gates() && reset.contains(&actual.link.index)))
            {
                step.run(&mut self.netlink, &actual.link)
                    .map_err(|error| Error::kernel(format!("{name}: cannot {step}"), &error))?;
                changes.push(step.as_change(name, work.involves_offload));
                if step.may_reset(work.involves_offload) && !reset.contains(&actual.link.index) {
                    reset.push(actual.link.index);
                }
                if step.starts_gates() {
                    let clock = actual.clock_index.filter(|_| work.desired.offload.gates);
                    record.gates =
                        Some(GateStart { link: actual.conditions(), step_mark_ns, clock, stalled: false });
                } else if let Some(gates) = &mut record.gates {
                    gates.stalled |= step.deactivates_queues();
                }
            }
            if steps.peek().is_none() && work.desired.filters.has_gates() {
                record.stream_gates_mark_ns = Some(step_mark_ns);
            }
        }
        self.run_for_node(&survey.node.last, changes)
    }

    fn links_lost_since(&mut self, survey: &Survey) -> Vec<LinkIndex> {
        let had_one =
            |index| survey.actual.ports.values().any(|it| it.link.index == index && it.link.has_carrier);
        let links = link::all(&mut self.netlink).unwrap_or_default();
        links.iter().filter(|link| !link.has_carrier && had_one(link.index)).map(|link| link.index).collect()
    }

    /// Returns whether they have all come up.
    fn wait_for_links(&mut self, ports: &[LinkIndex], patience: Duration) -> bool {
        let deadline = Instant::now() + patience;
        let is_awaited = |link: &Link| ports.contains(&link.index) && is_training(link);
        let Ok(changes) = Changes::of_links() else { return false };
        while link::all(&mut self.netlink).is_ok_and(|links| links.iter().any(is_awaited)) {
            let Some(left) = deadline.checked_duration_since(Instant::now()) else { return false };
            events::wait([changes.as_fd()], Some(left));
            changes.drain();
        }
        true
    }

    /// A software schedule starts with the next cycle, and until then the dump shows the old one.
    fn survey_once_started(
        &mut self,
        config: Option<&NodeConfig>,
        terms: Terms,
        cycle: Duration,
    ) -> Result<Survey, Error> {
        let deadline = Instant::now() + START_PATIENCE + cycle * 2;
        loop {
            let survey = self.survey(config, terms)?;
            if !survey.has_pending_schedule() || Instant::now() >= deadline {
                return Ok(survey);
            }
            std::thread::sleep(cycle.min(START_POLL));
        }
    }

    fn forget_released(&mut self, config: Option<&NodeConfig>, survey: &Survey) {
        let (needs, ports) = (Needs::of(config), config.iter().flat_map(|config| &config.ports));
        let in_use: BTreeSet<&str> = ports.map(|port| port.name.as_str()).chain(needs.devices()).collect();
        if needs.program.is_none() {
            self.program.release(&mut self.store.state);
        }
        self.store.state.devices.retain(|name| in_use.contains(name.as_str()));
        self.store.state.ports.retain(|name, record| {
            if let Some(work) = survey.ports.get(name) {
                record.claims.clone_from(&work.lasting_claims);
                record.gates.take_if(|_| !work.desired.has_gates());
            }
            in_use.contains(name.as_str())
        });
    }
}
