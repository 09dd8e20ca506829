//! Changes all nodes or none.
//!
//! All are checked, then applied with a timer, then asked again, and only then confirmed. A failure at
//! any step, the last included, undoes all. A node that cannot be reached for that is left to its timer.

#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use serde::Serialize;
use tsnd::api::{Error, ErrorKind};

use super::{LOGINS_AT_ONCE, in_parallel};

/// Between tries to reach a node that must be undone.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// What a check foresees, or an apply has done.
#[derive(Debug, Default, Serialize)]
pub(crate) struct Effects {
    pub(crate) changes: Vec<String>,
    pub(crate) warnings: Vec<String>,
}

/// A node, by whatever protocol. No step may go on past its deadline.
pub(super) trait Member: Send {
    /// Changes nothing. Returns whether there is anything to do.
    fn check(&mut self, effects: &mut Effects, deadline: Instant) -> Result<bool, Error>;
    /// Whether it takes an apply back by itself.
    fn has_timer(&self) -> bool;
    fn apply(&mut self, effects: &mut Effects, timer: Duration, deadline: Instant) -> Result<(), Error>;
    /// Whether it still answers, and has what it was given.
    fn verify(&mut self, deadline: Instant) -> Result<(), Error>;
    fn confirm(&mut self, deadline: Instant) -> Result<(), Error>;
    /// Sees to it that it has the old configuration, however far it has come. It may be repeated.
    fn undo(&mut self, deadline: Instant) -> Result<(), Error>;
    /// Lets go of it, and returns any warning.
    fn finish(&mut self, state: State, deadline: Instant) -> Option<String>;
}

/// Where a node has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum State {
    /// It had the new configuration already.
    Unchanged,
    /// It was not touched.
    Old,
    Applied,
    Undone,
    /// It could not be undone, but has not been confirmed, so its timer does that.
    GoesBack,
    /// It could not be undone, and may have either configuration.
    Unknown,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Fate {
    pub(crate) name: String,
    pub(crate) state: State,
    #[serde(flatten)]
    pub(crate) effects: Effects,
    /// Why it has stopped the deploy.
    pub(crate) error: Option<Error>,
    pub(crate) undo_error: Option<Error>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Timing {
    /// For one node's one step.
    pub(crate) timeout: Duration,
    pub(crate) confirm_within: Duration,
}

/// Each member's state says where it would end if it could not be reached from now on.
pub(super) struct Transaction<'a> {
    members: Vec<(&'a mut dyn Member, Fate)>,
    timing: Timing,
}

impl<'a> Transaction<'a> {
    pub(super) fn new(members: impl Iterator<Item = (String, &'a mut dyn Member)>, timing: Timing) -> Self {
        let fate = |name| Fate {
            name,
            state: State::Old,
            effects: Effects::default(),
            error: None,
            undo_error: None,
        };
        Self { members: members.map(|(name, member)| (member, fate(name))).collect(), timing }
    }

    /// Takes one step on the chosen members at once, and returns whether all members are well.
    fn step(
        &mut self,
        (doing, most): (&str, usize),
        is_chosen: impl Fn(&dyn Member, State) -> bool,
        step: impl Fn(&mut dyn Member, &mut Fate) -> Result<(), Error> + Sync,
    ) -> bool {
        let chosen = self.members.iter_mut().filter(|(member, fate)| is_chosen(&**member, fate.state));
        in_parallel(chosen.collect(), most, |(member, fate)| {
            if let Err(error) = step(&mut **member, fate) {
                fate.error = Some(Error::new(error.kind, format!("{doing}: {}", error.message), error.help));
            }
        });
        self.members.iter().all(|(_, fate)| fate.error.is_none())
    }

    /// Returns whether all may go ahead.
    pub(super) fn check(&mut self) -> bool {
        let timeout = self.timing.timeout;
        self.step(
            ("the check failed", LOGINS_AT_ONCE),
            |_, _| true,
            |member, fate| {
                if !member.check(&mut fate.effects, Instant::now() + timeout)? {
                    fate.state = State::Unchanged;
                }
                Ok(())
            },
        )
    }

    /// Returns whether all have the new configuration for good. If not, they have been undone.
    pub(super) fn commit(&mut self, is_interrupted: impl Fn() -> bool) -> bool {
        let (Timing { timeout, confirm_within }, started) = (self.timing, Instant::now());
        // The last quarter of the timer is kept for confirming.
        let deadline = || (Instant::now() + timeout).min(started + confirm_within * 3 / 4);
        // Those without a timer go last, when little is left that could fail.
        let is_ready = [true, false].into_iter().all(|timed| {
            let exposed = if timed { State::GoesBack } else { State::Unknown };
            let is_due = |member: &dyn Member, state| state == State::Old && member.has_timer() == timed;
            let apply = |member: &mut dyn Member, fate: &mut Fate| {
                fate.state = exposed;
                member.apply(&mut fate.effects, confirm_within, deadline())
            };
            let verify = |member: &mut dyn Member, _: &mut Fate| member.verify(deadline());
            !is_interrupted()
                && self.step(("the apply failed", usize::MAX), is_due, apply)
                && self.step(("after the apply", usize::MAX), |_, state| state == exposed, verify)
        });
        let is_touched = |_: &dyn Member, state| ![State::Unchanged, State::Old].contains(&state);
        let confirm = |member: &mut dyn Member, fate: &mut Fate| {
            fate.state = State::Unknown;
            member.confirm(Instant::now() + timeout).map(|()| fate.state = State::Applied)
        };
        if is_ready && !is_interrupted() && self.step(("the confirm failed", usize::MAX), is_touched, confirm)
        {
            return true;
        }
        self.step(("", usize::MAX), is_touched, |member, fate| {
            undo(member, fate, Instant::now() + timeout);
            Ok(())
        });
        false
    }

    pub(super) fn finish(mut self) -> Vec<Fate> {
        let timeout = self.timing.timeout;
        self.step(
            ("", usize::MAX),
            |_, _| true,
            |member, fate| {
                fate.effects.warnings.extend(member.finish(fate.state, Instant::now() + timeout));
                Ok(())
            },
        );
        self.members.into_iter().map(|(_, fate)| fate).collect()
    }
}

fn undo(member: &mut dyn Member, fate: &mut Fate, deadline: Instant) {
    loop {
        match member.undo(deadline) {
            Ok(()) => return fate.state = State::Undone,
            Err(error)
                if error.kind == ErrorKind::Unreachable && Instant::now() + 2 * RETRY_PAUSE < deadline =>
            {
                std::thread::sleep(RETRY_PAUSE);
            }
            Err(error) => {
                fate.state = if fate.state == State::GoesBack { State::GoesBack } else { State::Unknown };
                return fate.undo_error = Some(error);
            }
        }
    }
}
