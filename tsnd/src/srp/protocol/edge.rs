//! The hybrid model (802.1Qcc, 46.1.3.2): a bridge passes nothing on, and declares what the planner says.

use std::collections::BTreeSet;

use super::class::CLASSES;
use super::failure::Code;
use super::msrp::Msrp;
use super::node::Node;
use super::outcome::{Offer, Outcome, bare_report, state_of};
use super::port::Port;
use crate::api::hybrid::{Answer, Heard, Listener, Talker};
use crate::api::{SrpState, SrpStreamStatus, StreamId};

const MISSING: &str = "the kernel does not have what the planner gave it";

fn checked(port: &Port, talker: Talker) -> Offer {
    let mut offer = Offer::new(talker, port.class_of(&talker));
    offer.check(port);
    offer
}

impl Node {
    /// Without a revision.
    pub(crate) fn heard(&self) -> Heard {
        let mut heard = Heard { answer: self.answer.clone(), ..Heard::default() };
        for port in self.ports.iter().filter(|port| port.bridge().is_some()) {
            let name = || port.name.clone();
            let offers = port.talkers().map(|talker| checked(port, talker));
            heard.talkers.extend(offers.map(|offer| (name(), offer.talker, offer.class)));
            heard.listeners.extend(port.listeners().map(|(id, state)| (name(), id, state)));
            let classes = CLASSES.into_iter().filter(|&class| port.check_domain(class).is_ok());
            heard.domains.extend(classes.map(|class| (name(), class)));
        }
        heard
    }

    pub(super) fn follow(&self, answer: &Answer) -> Outcome {
        let reservations = answer.reservations.iter().map(|it| (it.talker.stream_id, it.clone())).collect();
        let mut outcome = Outcome { reservations, ..Outcome::default() };
        let mut answered: BTreeSet<(StreamId, usize)> = BTreeSet::new();
        for (name, talker, reason) in &answer.talkers {
            let Some(index) = self.port_named(name) else { continue };
            self.offer(index, *talker, reason.clone(), &mut outcome);
            answered.insert((talker.stream_id, index));
        }
        for (name, id, listener) in &answer.listeners {
            let Some(index) = self.port_named(name) else { continue };
            answered.extend(self.reply(index, *id, *listener, &mut outcome).then_some((*id, index)));
        }
        // Toward the next bridge, which is told nothing.
        for reservation in &answer.reservations {
            let (id, port) = (reservation.talker.stream_id, |name: &String| self.port_named(name));
            let ingress = reservation.ingress.as_ref().and_then(port).map(|index| &self.ports[index]);
            for index in
                reservation.egress.iter().filter_map(port).filter(|&index| answered.insert((id, index)))
            {
                let (mut offer, port) =
                    (Offer::new(reservation.talker, Some(reservation.class)), &self.ports[index]);
                if !self.is_installed_at(id, port) {
                    offer.refuse(port, Code::BridgeResources.because(MISSING));
                }
                let report = offer.report(ingress, Some(port), SrpState::Ready);
                outcome.report.push(SrpStreamStatus { accumulated_latency: None, ..report });
            }
        }
        for (index, port) in self.ports.iter().enumerate() {
            let is_open = |id: StreamId| !answered.contains(&(id, index));
            let talkers = port.talkers().filter(|talker| is_open(talker.stream_id));
            outcome
                .report
                .extend(talkers.map(|it| checked(port, it).report(Some(port), None, SrpState::NoListener)));
            let listeners = port.listeners().filter(|(id, _)| is_open(*id));
            outcome
                .report
                .extend(listeners.map(|(id, _)| bare_report(id, None, Some(&port.name), SrpState::NoTalker)));
        }
        outcome
    }

    fn is_installed_at(&self, id: StreamId, egress: &Port) -> bool {
        self.installed.get(&id).is_some_and(|it| it.egress.contains(&egress.name))
    }

    /// Toward a station that may listen.
    fn offer(&self, index: usize, mut talker: Talker, reason: Option<String>, outcome: &mut Outcome) {
        let (port, id) = (&self.ports[index], talker.stream_id);
        talker.failure = talker.failure.map(|it| if it.system == 0 { port.failure(it.code) } else { it });
        let mut offer = Offer { reason, ..Offer::new(talker, port.class_of(&talker)) };
        offer.check(port);
        let reserved = outcome.reservations.get(&id).filter(|it| it.egress.contains(&port.name));
        if reserved.is_some() && !self.is_installed_at(id, port) {
            offer.refuse(port, Code::BridgeResources.because(MISSING));
        }
        if let Some(listener) = port.listener(id) {
            let ingress =
                reserved.and_then(|it| self.port_named(it.ingress.as_ref()?)).map(|at| &self.ports[at]);
            let state = state_of(Some(listener).filter(|it| reserved.is_some() || !it.wants_frames()));
            outcome.report.push(offer.report(ingress, Some(port), state));
        }
        outcome.declarations.push((index, Msrp::Talker(offer.talker)));
    }

    /// Toward a talker. Returns whether the answer is about the stream as that now declares it.
    fn reply(&self, index: usize, id: StreamId, listener: Listener, outcome: &mut Outcome) -> bool {
        let port = &self.ports[index];
        let Some(offer) = port.talker(id).map(|talker| checked(port, talker)) else { return false };
        let is_reserved = outcome.reservations.get(&id).is_some_and(|it| it.talker.sends_as(&offer.talker));
        if listener.wants_frames() && !is_reserved {
            return false;
        }
        let is_sound = self.installed.contains_key(&id) && offer.talker.failure.is_none();
        let listener = if is_sound { listener } else { Listener::AskingFailed };
        outcome.declarations.push((index, Msrp::Listener(id, listener)));
        if listener != Listener::Ready {
            outcome.report.push(offer.report(Some(port), None, state_of(Some(listener))));
        }
        true
    }
}
