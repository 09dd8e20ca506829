//! Another maker's bridge in a deploy.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::time::{Duration, Instant};

use tsnd::api::{Error, ErrorKind};

use super::transaction::{Effects, Member, State};
use crate::netconf::xml::Element;
use crate::netconf::{Session, edit};
use crate::remote::{Ssh, Target};

pub(super) struct Bridge<'a> {
    ssh: &'a Ssh,
    target: Target,
    planned: &'a Element,
    /// It holds the locks.
    session: Option<Session>,
    has_timer: bool,
    /// Whether a commit waits to be confirmed.
    is_pending: bool,
    before: Element,
    wanted: Element,
    edit: Element,
}

fn failed(message: impl Into<String>, help: &str) -> Error {
    Error::new(ErrorKind::Failed, message, help)
}

/// What runs, what should, and whether the bridge has told its ports' numbers.
fn survey(session: &mut Session, planned: &Element) -> Result<(Element, Element, bool), Error> {
    let (running, mut planned) = (session.running()?, planned.clone());
    let numbers = match session.port_numbers() {
        Err(error) if error.kind == ErrorKind::Unreachable => return Err(error),
        numbers => numbers.unwrap_or_default(),
    };
    let is_numbered = edit::adapt(&mut planned, &running, &numbers)
        .map_err(|cause| failed(cause, "configure it from `tsnctl plan --emit yang`, and pass --skip"))?;
    let wanted = edit::overlay(&running, &planned);
    Ok((running, wanted, is_numbered))
}

/// How a bridge differs from its plan, if it does. It takes no lock.
pub(super) fn read_bridge(
    ssh: &Ssh,
    target: &Target,
    planned: &Element,
    deadline: Instant,
) -> Result<Option<String>, Error> {
    let mut session = Session::open(ssh, target, deadline)?;
    let (running, wanted, _) = survey(&mut session, planned)?;
    session.close();
    Ok(edit::shortfall(&running, &wanted))
}

impl<'a> Bridge<'a> {
    pub(super) fn new(ssh: &'a Ssh, target: Target, planned: &'a Element) -> Self {
        let [before, wanted, edit] = Default::default();
        Self {
            ssh,
            target,
            planned,
            session: None,
            has_timer: false,
            is_pending: false,
            before,
            wanted,
            edit,
        }
    }

    /// Opens a session and takes the locks, unless that has been done.
    fn with_session<T>(
        &mut self,
        deadline: Instant,
        work: impl FnOnce(&mut Session, &mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut session = match self.session.take() {
            Some(session) => session,
            None => {
                let mut session = Session::open(self.ssh, &self.target, deadline)?;
                session.lock().map(|()| session)?
            }
        };
        session.set_deadline(deadline);
        let result = work(&mut session, self);
        if !result.as_ref().is_err_and(|error| error.kind == ErrorKind::Unreachable) {
            self.session = Some(session);
        }
        result
    }

    /// The old configuration is in this process alone.
    fn keep_old_configuration(&self) -> String {
        let name = self.target.to_string().replace(|c: char| !c.is_alphanumeric(), "-");
        let path = std::env::temp_dir().join(format!("tsnctl-{}-{name}.xml", std::process::id()));
        let file = File::options().write(true).create_new(true).mode(0o600).open(&path);
        match file.and_then(|mut file| file.write_all(self.before.content().as_bytes())) {
            Ok(()) => format!("its old configuration is in {}", path.display()),
            Err(error) => format!("its old configuration cannot be kept in {}: {error}", path.display()),
        }
    }
}

impl Member for Bridge<'_> {
    fn check(&mut self, foreseen: &mut Effects, deadline: Instant) -> Result<bool, Error> {
        self.with_session(deadline, |session, bridge| {
            let is_numbered;
            (bridge.before, bridge.wanted, is_numbered) = survey(session, bridge.planned)?;
            bridge.has_timer = session.has_confirm_timer();
            let Some(edit) = edit::difference(&bridge.before, &bridge.wanted) else { return Ok(false) };
            let is_judged = session.try_out(&edit)?;
            let doubts = [
                (
                    is_numbered,
                    "it does not tell its ports' numbers, so they count from 1 in the profile's order",
                ),
                (is_judged, "it cannot check an edit without making it"),
                (
                    bridge.has_timer,
                    "it has no confirmed commit, so it cannot go back by itself if it is cut off",
                ),
            ];
            foreseen
                .warnings
                .extend(doubts.into_iter().filter(|(is_well, _)| !is_well).map(|it| it.1.into()));
            (foreseen.changes, bridge.edit) = (edit::describe(&edit), edit);
            Ok(true)
        })
    }

    fn has_timer(&self) -> bool {
        self.has_timer
    }

    fn apply(&mut self, _: &mut Effects, timer: Duration, deadline: Instant) -> Result<(), Error> {
        self.is_pending = self.has_timer;
        self.with_session(deadline, |session, bridge| {
            session.activate(&bridge.edit, bridge.has_timer.then_some(timer))
        })
    }

    fn verify(&mut self, deadline: Instant) -> Result<(), Error> {
        let running = self.with_session(deadline, |session, _| session.running())?;
        edit::shortfall(&running, &self.wanted).map_or(Ok(()), |shortfall| {
            Err(failed(
                format!("it took the edit, but {shortfall}"),
                "see its log, and its maker's YANG deviations",
            ))
        })
    }

    fn confirm(&mut self, deadline: Instant) -> Result<(), Error> {
        if self.has_timer {
            self.with_session(deadline, |session, _| session.confirm())?;
            self.is_pending = false;
            // A commit that comes after the timer succeeds too, with nothing to confirm.
            self.verify(deadline)?;
        }
        Ok(())
    }

    fn undo(&mut self, deadline: Instant) -> Result<(), Error> {
        if std::mem::take(&mut self.is_pending)
            && let Some(mut session) = self.session.take()
        {
            session.set_deadline(deadline);
            session.close();
        }
        self.with_session(deadline, |session, bridge| {
            // An edit that failed may have been made in part, so the way back starts from what runs now.
            let Some(back) = edit::difference(&session.running()?, &bridge.before) else { return Ok(()) };
            session.activate(&back, None)?;
            let left =
                edit::difference(&session.running()?, &bridge.before).map(|left| edit::describe(&left));
            left.map_or(Ok(()), |left| {
                Err(failed(format!("it would still have to {}", left.join(", ")), "see its log"))
            })
        })
    }

    fn finish(&mut self, state: State, deadline: Instant) -> Option<String> {
        let warning = match state {
            State::Applied => {
                let saved = self.with_session(deadline, |session, _| session.save());
                saved.err().map(|error| format!("a restart will lose the configuration: {error}"))
            }
            State::Unknown => Some(self.keep_old_configuration()),
            _ => None,
        };
        if let Some(mut session) = self.session.take() {
            session.set_deadline(deadline);
            session.abandon();
        }
        warning
    }
}
