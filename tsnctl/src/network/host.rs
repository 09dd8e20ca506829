//! A Linux node in a deploy.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use tsn_profiles::{Nanos, NodeConfig, Plan};
use tsnd::api::{Error, ErrorKind, Outcome};

use super::Inventory;
use super::transaction::{Effects, Member, State};
use crate::remote::{Change, Checked, Request, Session};

pub(super) struct Host<'a> {
    session: Session<'a>,
    plan: &'a Plan,
    /// Without its origin, which is large and the same for all.
    config: NodeConfig,
    origin: Option<&'a str>,
    force: bool,
    /// For the cabling to be compared, once all have been checked.
    inventory: &'a OnceLock<Inventory>,
    change: Option<Change>,
    was_synchronized: bool,
}

fn nanos(time: Duration) -> Nanos {
    Nanos(time.as_nanos().try_into().unwrap_or(u64::MAX))
}

/// How long the node may wait for something, so that its reason still comes in time.
fn patience(deadline: Instant) -> Nanos {
    nanos(deadline.saturating_duration_since(Instant::now()) * 3 / 4)
}

fn effects(outcome: Outcome, is_foreseen: bool) -> Effects {
    let changes = outcome.changes.iter().map(|change| crate::render::change(change, is_foreseen));
    Effects { changes: changes.collect(), warnings: outcome.warnings }
}

impl<'a> Host<'a> {
    pub(super) fn new(
        session: Session<'a>,
        (plan, config, origin): (&'a Plan, NodeConfig, Option<&'a str>),
        force: bool,
        inventory: &'a OnceLock<Inventory>,
    ) -> Self {
        Self { session, plan, config, origin, force, inventory, change: None, was_synchronized: false }
    }

    /// Hosts often have the same port names, so the daemon would not notice a wrong target.
    fn check_identity(&self, inventory: &Inventory) -> Result<(), Error> {
        let is_here = |node: &&tsn_profiles::plan::PlannedNode| {
            node.ports.iter().filter_map(|port| port.mac).any(|mac| inventory.has_address(mac))
        };
        let here: Vec<&str> = self.plan.nodes.iter().filter(is_here).map(|node| &*node.name).collect();
        match here.first().filter(|_| !here.contains(&&*self.config.node)) {
            Some(other) => Err(Error::new(
                ErrorKind::Failed,
                format!("the host that answers has a MAC address of {other:?}"),
                "correct its SSH target, or the addresses in the profile",
            )),
            None => Ok(()),
        }
    }

    fn ask_about_change(
        &mut self,
        request: impl Fn(Change) -> Request,
        deadline: Instant,
    ) -> Result<(), Error> {
        self.change.map_or(Ok(()), |change| self.session.ask(&request(change), deadline))
    }
}

impl Member for Host<'_> {
    fn check(&mut self, foreseen: &mut Effects, deadline: Instant) -> Result<bool, Error> {
        let inventory = self.session.ask(&Request::Inventory, deadline)?;
        self.check_identity(&inventory)?;
        let _ = self.inventory.set(inventory);
        let mut config = Box::new(self.config.clone());
        config.origin = self.origin.map(Into::into);
        let request = Request::Check { config, force: self.force, patience_ns: patience(deadline) };
        let checked: Checked = self.session.ask(&request, deadline)?;
        (self.change, self.was_synchronized) = (checked.change, checked.is_synchronized);
        *foreseen = effects(checked.foreseen, true);
        Ok(self.change.is_some())
    }

    fn has_timer(&self) -> bool {
        true
    }

    fn apply(&mut self, done: &mut Effects, timer: Duration, deadline: Instant) -> Result<(), Error> {
        let request = Request::Apply { confirm_within_ns: nanos(timer), patience_ns: patience(deadline) };
        let answer = self.session.ask(&request, deadline);
        // The daemon puts itself right, and a rollback now could only undo someone else's work.
        if answer.is_err() && self.session.is_connected() {
            self.change = self.change.map(Change::refused);
        }
        answer.map(|outcome| *done = effects(outcome, false))
    }

    fn verify(&mut self, deadline: Instant) -> Result<(), Error> {
        self.ask_about_change(|change| Request::Verify { change, patience_ns: patience(deadline) }, deadline)
    }

    fn confirm(&mut self, deadline: Instant) -> Result<(), Error> {
        self.ask_about_change(Request::Confirm, deadline)
    }

    fn undo(&mut self, deadline: Instant) -> Result<(), Error> {
        self.ask_about_change(Request::Undo, deadline)
    }

    /// An adapter reset costs the link, and gPTP with it.
    fn finish(&mut self, state: State, deadline: Instant) -> Option<String> {
        if !self.was_synchronized || ![State::Applied, State::Unchanged].contains(&state) {
            return None;
        }
        match self
            .session
            .ask::<Option<String>>(&Request::Settle { patience_ns: patience(deadline) }, deadline)
        {
            Ok(reason) => reason.map(|reason| format!("gPTP has not come back yet: {reason}")),
            Err(error) => Some(error.message),
        }
    }
}
