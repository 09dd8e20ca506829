//! Apply, clear and rollback, each as a whole or not at all.

use std::time::{Duration, Instant};

use tracing::{info, warn};
use tsn_profiles::NodeConfig;

use super::converge::{Converger, MOST_ROUNDS};
use super::repair::Repairs;
use super::report;
use super::store::{Previous, Store};
use super::survey::{GatePolicy, Survey, Terms};
use super::validate::validate;
use crate::api::{ApplyOptions, ConfigStatus, Error, Outcome, origin_hash};
use crate::sync::TimeService;

pub(crate) struct Engine {
    pub(super) kernel: Converger,
    pub(super) time: Option<TimeService>,
    pub(super) repairs: Repairs,
    /// When an apply that has not been confirmed is taken back.
    pub(super) confirm_by: Option<Instant>,
}

impl Engine {
    pub(crate) fn new(store: Store, time: Option<TimeService>) -> Result<Self, Error> {
        // Whoever was to confirm may have lost the host along with the daemon.
        let confirm_by = store.state.unconfirmed.then(Instant::now);
        Ok(Self { kernel: Converger::new(store, time.clone())?, time, repairs: Repairs::new(), confirm_by })
    }

    pub(crate) fn config(&self) -> Option<&NodeConfig> {
        self.kernel.store.state.config.as_ref()
    }

    pub(crate) fn apply(&mut self, config: NodeConfig, options: &ApplyOptions) -> Result<Outcome, Error> {
        validate(&config)?;
        if self.confirm_by.is_some() && !options.dry_run {
            return Err(Error::failed(
                "the last apply waits to be confirmed",
                "run `tsnctl confirm` or `tsnctl rollback` first",
            ));
        }
        if options.replaces.is_some_and(|hash| self.config().map(origin_hash) != Some(hash)) {
            return Err(Error::failed("the configuration has been changed meanwhile", "try again"));
        }
        let terms = Terms { gates: GatePolicy::Install, force: options.force };
        let survey = self.kernel.patient_survey(Some(&config), terms)?.unobstructed()?;
        let warnings = report::warnings(&config, &survey, self.time.as_ref().map(TimeService::status));
        if options.dry_run {
            return Ok(Outcome { changes: survey.changes(), warnings });
        }
        let state = &self.kernel.store.state;
        // Applying the same again is no step to go back over.
        let is_alike = |old: &NodeConfig| {
            (&old.node, old.sync_error, old.cqf_cycle, &old.ports, &old.streams)
                == (&config.node, config.sync_error, config.cqf_cycle, &config.ports, &config.streams)
        };
        // A join may change the plan and leave this node's part of it as it is.
        let is_same = state.config.as_ref().is_some_and(is_alike)
            && options.confirm_within.is_none()
            && options.replaces.is_none();
        let previous =
            if is_same { state.previous.clone() } else { Some(Previous { config: state.config.clone() }) };
        let outcome =
            self.transact(Some(config), previous, options.confirm_within.map(Duration::from), survey, terms)?;
        info!("applied a configuration with {} changes", outcome.changes.len());
        Ok(Outcome { warnings, ..outcome })
    }

    pub(crate) fn clear(&mut self) -> Result<Outcome, Error> {
        let state = &self.kernel.store.state;
        let previous =
            state.config.clone().map(|config| Previous { config: Some(config) }).or(state.previous.clone());
        let survey = self.kernel.survey(None, Terms::INSTALL)?;
        self.transact(None, previous, None, survey, Terms::INSTALL)
            .inspect(|_| info!("cleared the configuration"))
    }

    pub(crate) fn rollback(&mut self) -> Result<Outcome, Error> {
        let Some(Previous { config }) = self.kernel.store.state.previous.clone() else {
            return Err(Error::failed(
                "there is no earlier configuration",
                "tsnd keeps one, and a rollback uses it up",
            ));
        };
        let terms = self.terms();
        let survey = self.kernel.patient_survey(config.as_ref(), terms)?.unobstructed()?;
        self.transact(config, None, None, survey, terms)
            .inspect(|_| info!("went back to the configuration before"))
    }

    pub(crate) fn confirm(&mut self) -> Result<Outcome, Error> {
        if self.confirm_by.is_none() {
            return Err(Error::failed(
                "no apply waits to be confirmed",
                "if its time ran out, it has been taken back; see `tsnctl status`",
            ));
        }
        self.kernel.store.commit(|state| state.unconfirmed = false)?;
        self.confirm_by = None;
        Ok(Outcome::default())
    }

    /// Unlike a rollback this cannot be refused: the ports are repaired toward the old configuration from now on.
    pub(super) fn take_back_if_unconfirmed(&mut self) {
        if self.confirm_by.take_if(|deadline| *deadline <= Instant::now()).is_some() {
            warn!("the last apply was not confirmed, and is taken back");
            let state = &mut self.kernel.store.state;
            (state.config, state.unconfirmed) =
                (state.previous.take().and_then(|previous| previous.config), false);
            self.repairs.at_once();
        }
    }

    /// The stored configuration changes last and in one step. Whatever fails or is killed before
    /// that, the ports are taken back to the stored one, at once or at the next start.
    fn transact(
        &mut self,
        config: Option<NodeConfig>,
        previous: Option<Previous>,
        confirm_within: Option<Duration>,
        survey: Survey,
        terms: Terms,
    ) -> Result<Outcome, Error> {
        let result =
            self.kernel.converge(config.as_ref(), survey, terms).and_then(|(mut changes, mut after)| {
                // A neighbour's reset may have taken a link meanwhile, and more than once.
                for _ in 0..MOST_ROUNDS {
                    if after.obstacles.is_empty() {
                        break;
                    }
                    let again = self.kernel.patient_survey(config.as_ref(), terms)?.unobstructed()?;
                    let (more, last) = self.kernel.converge(config.as_ref(), again, terms)?;
                    changes.extend(more);
                    after = last;
                }
                after.unobstructed()?;
                let unconfirmed = confirm_within.is_some();
                self.kernel.store.commit(|state| {
                    (state.config, state.previous, state.unconfirmed) = (config, previous, unconfirmed)
                })?;
                // A deadline too far off to be counted to is as good as a day.
                self.confirm_by =
                    confirm_within.map(|limit| Instant::now() + limit.min(Duration::from_secs(86_400)));
                Ok(Outcome { changes, warnings: Vec::new() })
            });
        self.repairs.soon();
        result.map_err(|mut error| {
            error.message += &match self.restore() {
                Ok(_) => "; the ports are as they were".into(),
                Err(second) => format!("; going back failed too, and will be tried again: {second}"),
            };
            warn!("{error}");
            error
        })
    }

    pub(crate) fn status(&mut self) -> Result<Option<ConfigStatus>, Error> {
        let Some(config) = self.kernel.store.state.config.clone() else { return Ok(None) };
        let survey = self.kernel.survey(Some(&config), self.terms())?;
        let confirm_within =
            self.confirm_by.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        Ok(Some(report::status(config, &survey, self.kernel.program.get(), &self.repairs, confirm_within)))
    }
}
