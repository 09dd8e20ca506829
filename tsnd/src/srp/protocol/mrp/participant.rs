//! One application on one port: its applicants and registrars, LeaveAll and periodic transmission.

use std::collections::BTreeMap;
use std::time::Duration;

use super::applicant::Applicant;
use super::pdu::{self, Malformed};
use super::registrar::Registrar;
use super::{Attribute, Event, Key};
use crate::srp::protocol::Time;

/// A point-to-point link may carry three PDUs in one and a half join times of 100 ms.
const SENDING_PAUSE: Duration = Duration::from_millis(50);
const LEAVE_TIME: Duration = Duration::from_secs(1);
/// Each period is up to a half longer, at random.
const LEAVE_ALL_TIME: Duration = Duration::from_secs(10);
const PERIODIC_TIME: Duration = Duration::from_secs(1);
/// After a start or a loss of the link, the neighbour may need a while to answer.
const RETURN_TIME: Duration = Duration::from_secs(3);

#[derive(Debug)]
struct Entry<A> {
    applicant: Applicant,
    /// What the applicant speaks of.
    declared: A,
    registrar: Registrar<A>,
}

#[derive(Debug)]
pub(crate) struct Participant<A> {
    entries: BTreeMap<Key, Entry<A>>,
    registered: usize,
    leave_all_at: Time,
    periodic_at: Time,
    quiet_until: Time,
    random: u64,
    /// Whether the registrations differ from when this was last cleared.
    pub(crate) has_changed: bool,
    /// Declarations for which there was no room.
    pub(crate) ignored: u64,
}

impl<A: Attribute> Participant<A> {
    /// Its first PDU has a LeaveAll, which makes the neighbour declare everything again.
    pub(crate) fn new(seed: u64) -> Self {
        let (entries, registered, leave_all_at, periodic_at, quiet_until, has_changed, ignored) =
            Default::default();
        Self {
            entries,
            registered,
            leave_all_at,
            periodic_at,
            quiet_until,
            random: seed,
            has_changed,
            ignored,
        }
    }

    pub(crate) fn registered(&self) -> impl Iterator<Item = A> {
        self.entries.values().filter_map(|entry| entry.registrar.value())
    }

    pub(crate) fn get(&self, key: Key) -> Option<A> {
        self.entries.get(&key)?.registrar.value()
    }

    fn entry(&mut self, value: A) -> &mut Entry<A> {
        let new = Entry { applicant: Applicant::default(), declared: value, registrar: Registrar::Empty };
        self.entries.entry(value.key()).or_insert(new)
    }

    /// Declares these, and withdraws all others.
    pub(crate) fn declare(&mut self, values: impl IntoIterator<Item = A>) {
        let values: BTreeMap<Key, A> = values.into_iter().map(|value| (value.key(), value)).collect();
        let withdrawn = self.entries.iter_mut().filter(|(key, _)| !values.contains_key(key));
        withdrawn.for_each(|(_, entry)| entry.applicant.leave());
        for value in values.into_values() {
            let entry = self.entry(value);
            if A::IS_PROMPT && (entry.declared != value || !entry.applicant.is_declaring()) {
                entry.applicant.declare_new();
            }
            entry.applicant.join();
            entry.declared = value;
        }
    }

    fn set_registrar(&mut self, key: Key, new: Registrar<A>) {
        let Some(entry) = self.entries.get_mut(&key) else { return };
        let old = std::mem::replace(&mut entry.registrar, new).value();
        self.has_changed |= old != new.value();
        self.registered = self.registered + usize::from(new.value().is_some()) - usize::from(old.is_some());
        if new.value().is_none() && entry.applicant == Applicant::default() {
            self.entries.remove(&key);
        }
    }

    fn register(&mut self, value: A, state: Registrar<A>) {
        if let Some(rival) = value.rival() {
            self.set_registrar(rival, Registrar::Empty);
        }
        if self.registered < A::MOST_REGISTERED || self.get(value.key()).is_some() {
            self.entry(value);
            self.set_registrar(value.key(), state);
        } else {
            self.ignored += 1;
        }
    }

    /// What we declare, or have until just now.
    pub(crate) fn declared(&self, key: Key) -> Option<A> {
        let entry = self.entries.get(&key)?;
        let is_current = entry.applicant.is_declaring() || entry.applicant == Applicant::LeavingActive;
        is_current.then_some(entry.declared)
    }

    /// Drops a registration, and tells the neighbour, who declares it again if it still holds.
    pub(crate) fn doubt(&mut self, key: Key) {
        if let Some(entry) = self.entries.get_mut(&key) {
            entry.applicant.receive(Event::Leave);
            self.set_registrar(key, Registrar::Empty);
        }
    }

    /// Takes `value` for registered, until the neighbour has had time to declare it again.
    pub(crate) fn presume(&mut self, value: A, now: Time) {
        self.register(value, Registrar::Leaving(value, now + RETURN_TIME));
    }

    /// Has both ends declare everything again, after a time in which frames were lost.
    pub(crate) fn resume(&mut self, now: Time) {
        self.registered().collect::<Vec<_>>().into_iter().for_each(|value| self.presume(value, now));
        (self.leave_all_at, self.quiet_until) = (now, now);
    }

    pub(crate) fn flush(&mut self) {
        self.has_changed |= self.registered > 0;
        self.entries.clear();
        self.registered = 0;
    }

    pub(crate) fn receive(&mut self, bytes: &[u8], now: Time) -> Result<(), Malformed> {
        let pdu = pdu::read::<A>(bytes)?;
        self.leave_all(|kind| pdu.leave_all.contains(&kind), now);
        // A kind that the neighbour's LeaveAll leaves out would otherwise never age. One of ours that is
        // due goes out in any case, as the neighbour may not know that we have missed something.
        if pdu.leave_all.len() == A::KINDS.len() && now < self.leave_all_at {
            self.restart_leave_all(now);
        }
        for (value, event) in pdu.events {
            if matches!(event, Event::New | Event::JoinIn | Event::JoinEmpty) {
                self.register(value, Registrar::In(value));
            }
            let Some(entry) = self.entries.get_mut(&value.key()) else { continue };
            entry.applicant.receive(event);
            match event {
                Event::Leave if A::IS_PROMPT => self.set_registrar(value.key(), Registrar::Empty),
                Event::Leave => entry.registrar.leave(now + LEAVE_TIME),
                _ => {}
            }
        }
        Ok(())
    }

    fn leave_all(&mut self, is_meant: impl Fn(u8) -> bool, now: Time) {
        for (_, entry) in self.entries.iter_mut().filter(|((kind, _), _)| is_meant(*kind)) {
            entry.applicant.receive(Event::Leave);
            entry.registrar.leave(now + LEAVE_TIME);
        }
    }

    fn restart_leave_all(&mut self, now: Time) {
        self.random = self.random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        self.leave_all_at = now + LEAVE_ALL_TIME + LEAVE_ALL_TIME * (self.random >> 54) as u32 / 2048;
    }

    pub(crate) fn run_timers(&mut self, now: Time) {
        let is_over = |entry: &Entry<A>| entry.registrar.deadline().is_some_and(|deadline| deadline <= now);
        let over: Vec<Key> = self.entries.iter().filter(|(_, it)| is_over(it)).map(|(key, _)| *key).collect();
        over.into_iter().for_each(|key| self.set_registrar(key, Registrar::Empty));
        if self.periodic_at <= now {
            self.periodic_at = now + PERIODIC_TIME;
            self.entries.values_mut().for_each(|entry| entry.applicant.periodic());
        }
    }

    /// The PDUs that are due.
    pub(crate) fn transmit(&mut self, now: Time) -> Vec<Vec<u8>> {
        if now < self.quiet_until {
            return Vec::new();
        }
        let leaves_all = self.leave_all_at <= now;
        if leaves_all {
            self.restart_leave_all(now);
            self.leave_all(|_| true, now);
        }
        let mut events = Vec::new();
        self.entries.retain(|_, entry| {
            let event = entry.applicant.transmit(entry.registrar.is_in());
            events.extend(event.map(|event| (entry.declared, event)));
            entry.applicant != Applicant::default() || entry.registrar.value().is_some()
        });
        let pdus = pdu::write(&events, leaves_all);
        if !pdus.is_empty() {
            self.quiet_until = now + SENDING_PAUSE;
        }
        pdus
    }

    pub(crate) fn next_timer(&self) -> Time {
        let is_anxious = self.entries.values().any(|entry| entry.applicant.wants_to_send());
        let sending = if is_anxious { self.quiet_until } else { self.leave_all_at.max(self.quiet_until) };
        let deadlines = self.entries.values().filter_map(|entry| entry.registrar.deadline());
        deadlines.fold(sending.min(self.periodic_at), Time::min)
    }
}
