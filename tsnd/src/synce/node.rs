//! One equipment clock: what its DPLL is to follow, and what its ports announce. It has no I/O.
//!
//! Tell it what has happened, call [`Node::update`], give the DPLL its [`Node::wiring`], and only then
//! send what [`Node::poll_transmit`] has: a neighbour may follow us as soon as do-not-use is lifted.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use super::channel::Channel;
use super::config::{Config, Source};
use super::echo::Echoes;
use super::esmc::{Chain, Identity, Offer, Pdu};
use super::quality::Quality;
use super::selection::Unfit;

/// At the start it hears every neighbour out, so that a restart leaves a locked DPLL alone.
const LISTENING: Duration = Duration::from_millis(1200);
/// Between telling a neighbour do-not-use and following it. One that did the same is heard by then.
const GUARD: Duration = Duration::from_millis(300);
/// The time for a change to pass along the longest chain, at the rate limit.
const LONGEST_UNREST: Duration = Duration::from_secs(8);
/// A loss of lock that is shorter does not count against the source.
const HOLD_OFF: Duration = Duration::from_millis(500);
const LONGEST_BACKOFF_MS: u64 = 1000;

/// What the DPLL says of itself.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Reading {
    /// The sources that have a pin on it.
    pub(super) sources: Vec<Source>,
    pub(super) is_automatic: bool,
    pub(super) locked_to: Option<Source>,
}

/// What the DPLL is to do.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Wiring {
    /// Better inputs that had no signal, best first. An automatic DPLL takes one when its signal is back.
    pub(super) watch: Vec<Source>,
    pub(super) follow: Option<Source>,
}

#[derive(Debug, Clone, Copy)]
struct Choice {
    source: Source,
    made_at: Duration,
    /// Once it is connected: when it is given up unless the DPLL is locked.
    lock_by: Option<Duration>,
    has_locked: bool,
}

#[derive(Debug, Clone)]
pub(super) struct Node {
    pub(super) config: Config,
    pub(super) identity: Identity,
    pub(super) now: Duration,
    speaks_from: Duration,
    pub(super) channels: Vec<Channel>,
    /// `None` if there is no DPLL, or it is out of our control.
    pub(super) dpll: Option<Reading>,
    pub(super) gptp_is_locked: bool,
    choice: Option<Choice>,
    /// The sources that the DPLL did not lock to, and when each may be tried again.
    pub(super) failed: BTreeMap<Source, Duration>,
    /// For each port, until when it is left to the neighbour to choose first.
    pub(super) backoffs: Vec<Duration>,
    pub(super) echoes: Echoes,
}

impl Node {
    pub(super) fn new(now: Duration, config: Config, identity: Identity) -> Self {
        Self {
            identity,
            now,
            speaks_from: now + LISTENING,
            channels: vec![Channel::default(); config.ports.len()],
            dpll: None,
            gptp_is_locked: false,
            choice: None,
            failed: BTreeMap::new(),
            backoffs: vec![Duration::ZERO; config.ports.len()],
            echoes: Echoes::default(),
            config,
        }
    }

    pub(super) fn handle_frame(&mut self, now: Duration, port: usize, frame: &[u8]) {
        self.channels[port].receive(now, frame, self.config.wait_to_restore);
    }

    pub(super) fn update(&mut self, now: Duration) {
        let was_listening = self.is_listening();
        self.now = now;
        self.channels.iter_mut().for_each(|channel| channel.expire(now));
        if self.is_listening() {
            return;
        }
        if was_listening {
            self.adopt_lock();
        }
        self.judge_lock();
        self.yield_after_collision();
        let best = self.best();
        if best != self.selected() {
            self.choice =
                best.map(|source| Choice { source, made_at: now, lock_by: None, has_locked: false });
        }
        if self.connects_at().is_some_and(|at| at <= now) {
            let lock_by = Some(now + self.config.lock_timeout);
            self.choice = self.choice.map(|choice| Choice { lock_by, ..choice });
        }
        self.echoes.announce(now, self.chain());
    }

    /// An automatic DPLL that is found locked is left so. It will take a better input if there is one.
    fn adopt_lock(&mut self) {
        if let Some(present) = self.locked_to().filter(|_| self.config.manual.is_none()) {
            let is_better =
                |source: &Source| self.fitness(*source).is_ok() && self.is_better(*source, present);
            let inputs = self.config.sources().filter(|source| self.can_watch(*source));
            self.failed = inputs.filter(is_better).map(|input| (input, self.now)).collect();
        }
    }

    fn judge_lock(&mut self) {
        let (locked_to, Config { wait_to_restore, lock_timeout, manual, .. }) =
            (self.locked_to(), &self.config);
        // The DPLL may have left the source for a watched input, which it names only once it is locked.
        let hold_off = if self.worth_watching().is_empty() { HOLD_OFF } else { *lock_timeout };
        self.failed.retain(|source, _| Some(*source) != locked_to);
        let Some(Choice { source, lock_by: Some(lock_by), has_locked, .. }) = &mut self.choice else {
            return;
        };
        if locked_to == Some(*source) {
            (*lock_by, *has_locked) = (self.now + hold_off, true);
        } else if *lock_by <= self.now && manual.is_none() {
            let (source, has_locked) = (*source, *has_locked);
            let others = self.failed.keys().filter(|other| **other != source).count() as u32;
            let wait = match self.can_watch(source) {
                true if has_locked => *wait_to_restore,
                true => Duration::ZERO,
                // A try takes the DPLL from the source that works, which must have it most of the time.
                false => *wait_to_restore.max(&(*lock_timeout * 3 * (others + 1))),
            };
            self.failed.insert(source, self.now + wait);
        }
    }

    /// Neighbours that choose each other both give up. Unequal waits keep them from doing so for ever.
    fn yield_after_collision(&mut self) {
        if let Some(source @ Source::Port(port)) = self.selected()
            && matches!(self.fitness(source), Err(Unfit::DoNotUse | Unfit::Loop))
        {
            let mut hasher = DefaultHasher::new();
            (self.identity.0, self.now).hash(&mut hasher);
            self.backoffs[port] = self.now + Duration::from_millis(hasher.finish() % LONGEST_BACKOFF_MS);
        }
    }

    /// When the choice may go to the DPLL, if it has not yet.
    fn connects_at(&self) -> Option<Duration> {
        let choice = self.choice.filter(|choice| choice.lock_by.is_none())?;
        match choice.source {
            Source::Gptp => None,
            Source::Port(port) if !self.is_locked() => {
                let told = self.channels[port].announced_since(self.config.option.do_not_use().code)?;
                // While a ring is closing, what its nodes hear changes until their own name comes round.
                let steady = self.channels[port].steady_since.min(choice.made_at + LONGEST_UNREST);
                Some(told.max(steady).max(choice.made_at) + GUARD)
            }
            _ => Some(choice.made_at),
        }
    }

    pub(super) fn is_listening(&self) -> bool {
        self.now < self.speaks_from
    }

    pub(super) fn selected(&self) -> Option<Source> {
        self.choice.map(|choice| choice.source)
    }

    fn locked_to(&self) -> Option<Source> {
        self.dpll.as_ref()?.locked_to
    }

    /// Whether the DPLL is locked to the selected source.
    pub(super) fn is_locked(&self) -> bool {
        self.choice.is_some() && self.locked_to() == self.selected()
    }

    /// Whether the DPLL should have locked by now. Only a manual source stays selected then.
    pub(super) fn is_overdue(&self) -> bool {
        !self.is_locked() && self.choice.and_then(|choice| choice.lock_by).is_some_and(|by| by <= self.now)
    }

    pub(super) fn has_pin(&self, source: Source) -> bool {
        self.dpll.as_ref().is_some_and(|dpll| dpll.sources.contains(&source))
    }

    /// A port is never left to the DPLL, since its neighbour must be told first.
    pub(super) fn can_watch(&self, source: Source) -> bool {
        matches!(source, Source::Input(_)) && self.dpll.as_ref().is_some_and(|dpll| dpll.is_automatic)
    }

    /// `None` leaves the DPLL as it is.
    pub(super) fn wiring(&self) -> Option<Wiring> {
        let follow = self.choice.filter(|choice| choice.lock_by.is_some()).map(|choice| choice.source);
        (!self.is_listening()).then(|| Wiring { watch: self.worth_watching(), follow })
    }

    /// That of the frequency that the ports really send. gPTP steers the time, and not the line.
    pub(super) fn quality(&self) -> Quality {
        let source = self.selected().filter(|_| self.is_locked());
        source.and_then(|source| self.quality_of(source)).unwrap_or(self.config.local_quality)
    }

    /// It names a port's chain even before the DPLL follows, so that a ring shows before it closes.
    fn chain(&self) -> Chain {
        let own = Chain { originator: self.identity, ..Chain::default() };
        let before = match self.selected() {
            Some(Source::Port(port)) => {
                self.channels[port].heard_chain().unwrap_or(Chain { partial: true, mixed: true, ..own })
            }
            _ => own,
        };
        before.with_clock(self.config.local_quality.is_enhanced_equipment())
    }

    fn offer(&self, port: usize) -> Offer {
        let gives = self.has_pin(Source::Port(port)) && self.selected() != Some(Source::Port(port));
        let quality = if gives { self.quality() } else { self.config.option.do_not_use() };
        let extended = self.config.extended_tlv.then(|| (quality.enhanced_code, self.chain()));
        Offer { code: quality.code, extended }
    }

    pub(super) fn poll_transmit(&mut self) -> Option<(usize, Pdu)> {
        if self.is_listening() {
            return None;
        }
        (0..self.channels.len()).find_map(|port| {
            let offer = self.offer(port);
            Some((port, self.channels[port].transmit(self.now, offer)?))
        })
    }

    /// When to call [`update`](Self::update) at the latest, once all has been sent.
    pub(super) fn poll_timeout(&self) -> Option<Duration> {
        let channels = self.channels.iter().enumerate();
        let lock_by = self.choice.and_then(|choice| choice.lock_by).filter(|_| !self.is_locked());
        channels
            .flat_map(|(port, channel)| channel.timers(self.offer(port)))
            .chain([Some(self.speaks_from), self.connects_at(), lock_by].into_iter().flatten())
            .chain(self.failed.values().chain(&self.backoffs).copied())
            .chain(self.echoes.timers())
            .filter(|at| *at > self.now)
            .min()
    }
}
