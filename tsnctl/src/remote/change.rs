//! One node's steps in a deploy, taken on that node against its own daemon.
//!
//! The daemon's `confirm` and `rollback` act on whatever came last. So each step first looks whether the
//! configuration is still this deploy's, and may be repeated after a lost connection.

use std::hash::{DefaultHasher, Hasher};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tsn_profiles::{Nanos, NodeConfig};
use tsnd::api::{ApplyOptions, Client, Error, ErrorKind, Outcome, SyncState, TimeStatus};

use super::message;

const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// The digests of the configuration that a deploy found, and of the one that it brings.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Change {
    before: u64,
    after: u64,
}

impl Change {
    /// To undo this is to see that the old configuration is still there.
    pub(crate) fn refused(self) -> Self {
        Self { after: self.before, ..self }
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Checked {
    /// `None` if the node has this very configuration, and nothing is amiss.
    pub(crate) change: Option<Change>,
    pub(crate) foreseen: Outcome,
    pub(crate) is_synchronized: bool,
}

pub(super) struct Node {
    pub(super) daemon: Client,
    checked: Option<(NodeConfig, ApplyOptions, Change)>,
    unconfirmed: Option<Change>,
    /// The one that the check found.
    grandmaster: Option<String>,
}

fn grandmaster(time: &TimeStatus) -> Option<String> {
    time.domains.first()?.grandmaster.clone()
}

fn digest(config: Option<&NodeConfig>) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(&message::line(&config));
    hasher.finish()
}

fn failed(message: impl Into<String>, help: &str) -> Error {
    Error::new(ErrorKind::Failed, message, help)
}

/// Waits until `obstacle` finds none, and returns the last if that takes too long.
fn wait_out(
    patience: Nanos,
    mut obstacle: impl FnMut() -> Result<Option<String>, Error>,
) -> Result<Option<String>, Error> {
    let started = Instant::now();
    loop {
        match obstacle()? {
            Some(_) if started.elapsed() < patience.into() => std::thread::sleep(POLL_INTERVAL),
            last => return Ok(last),
        }
    }
}

impl Node {
    pub(super) fn new(daemon: Client) -> Self {
        Self { daemon, checked: None, unconfirmed: None, grandmaster: None }
    }

    fn present(&self) -> Result<u64, Error> {
        Ok(digest(self.daemon.config()?.as_ref()))
    }

    fn waits_for_confirm(&self) -> Result<bool, Error> {
        Ok(self.daemon.status()?.config.is_some_and(|config| config.confirm_within.is_some()))
    }

    fn require(&self, digest: u64, otherwise: &str) -> Result<(), Error> {
        let help = "see its log, and whether someone else is changing it";
        if self.present()? == digest { Ok(()) } else { Err(failed(otherwise, help)) }
    }

    fn require_new(&self, change: Change) -> Result<(), Error> {
        self.require(
            change.after,
            "it has lost the new configuration, to its timer, a restart or another command",
        )
    }

    pub(super) fn check(
        &mut self,
        config: NodeConfig,
        force: bool,
        patience: Nanos,
    ) -> Result<Checked, Error> {
        if self.waits_for_confirm()? {
            let help = "wait for its timer, or run `tsnctl confirm` or `tsnctl rollback` there";
            return Err(failed("an earlier apply waits to be confirmed", help));
        }
        if config.ports.iter().any(|port| port.gates.is_some()) {
            let unlocked = || Ok(self.daemon.time()?.filter(|time| time.state == SyncState::Unlocked));
            if let Some(reason) =
                wait_out(patience, || unlocked().map(|time| time.map(|it| it.reason.unwrap_or_default())))?
            {
                return Err(failed(
                    format!("gPTP has not settled: {reason}"),
                    "gates need synchronised time",
                ));
            }
        }
        let present = self.daemon.config()?;
        let change = Change { before: digest(present.as_ref()), after: digest(Some(&config)) };
        let mut options = present.as_ref().map(ApplyOptions::replacing).unwrap_or_default();
        (options.dry_run, options.force) = (true, force);
        let foreseen = self.daemon.apply(config.clone(), options.clone())?;
        self.checked = Some((config, options, change));
        let synchronized = self.daemon.time()?.filter(|time| time.synchronized);
        self.grandmaster = synchronized.as_ref().and_then(grandmaster);
        Ok(Checked {
            change: Some(change).filter(|_| change.before != change.after || !foreseen.changes.is_empty()),
            foreseen,
            is_synchronized: synchronized.is_some(),
        })
    }

    pub(super) fn apply(&mut self, confirm_within: Nanos, patience: Nanos) -> Result<Outcome, Error> {
        let (config, mut options, change) =
            self.checked.take().ok_or_else(|| failed("nothing has been checked", "deploy again"))?;
        self.require(change.before, "its configuration has been changed meanwhile")?;
        (options.dry_run, options.confirm_within, options.sync_timeout) =
            (false, Some(confirm_within), patience);
        let outcome = self.daemon.apply(config, options)?;
        self.unconfirmed = Some(change);
        Ok(outcome)
    }

    pub(super) fn verify(&self, change: Change, patience: Nanos) -> Result<(), Error> {
        let problem =
            || Ok(self.daemon.status()?.config.and_then(|config| config.problems.into_iter().next()));
        if let Some(problem) = wait_out(patience, problem)? {
            return Err(failed(format!("it is degraded: {problem}"), "see `tsnctl status` there"));
        }
        self.require_new(change)
    }

    pub(super) fn confirm(&mut self, change: Change) -> Result<(), Error> {
        self.require_new(change)?;
        self.daemon.confirm()?;
        self.unconfirmed = None;
        Ok(())
    }

    pub(super) fn undo(&mut self, change: Change) -> Result<(), Error> {
        self.unconfirmed = None;
        let is_ours =
            self.present()? == change.after && (change.before != change.after || self.waits_for_confirm()?);
        let went_back = if is_ours { self.daemon.rollback().map(drop) } else { Ok(()) };
        // The timer may have been quicker, so it is the result that counts.
        self.require(change.before, "it has neither the old configuration nor the new")
            .map_err(|error| went_back.err().unwrap_or(error))
    }

    pub(super) fn settle(&self, patience: Nanos) -> Result<Option<String>, Error> {
        let obstacle = |time: TimeStatus| match (grandmaster(&time), &self.grandmaster) {
            _ if !time.synchronized => Some(time.reason.unwrap_or_default()),
            // While a link is down, the nodes behind it are synchronised among themselves.
            (Some(now), Some(before)) if now != *before => {
                Some(format!("the grandmaster is {now}, and was {before}"))
            }
            _ => None,
        };
        wait_out(patience, || Ok(self.daemon.time()?.and_then(obstacle)))
    }

    /// Whoever was to confirm has gone, so there is no point in waiting for the timer.
    pub(super) fn abandon(&mut self) {
        if let Some(change) = self.unconfirmed.filter(|_| self.waits_for_confirm().unwrap_or(false)) {
            let _ = self.undo(change);
        }
    }
}
