//! A station or a bridge, or a host that is both.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::Time;
use super::class::{CLASSES, bandwidth, default_domain};
use super::msrp::{Domain, Msrp};
use super::mvrp::Vlan;
use super::outcome::Outcome;
use super::port::{Link, Port, Protocol};
use crate::api::hybrid::{Answer, Listener, Reservation};
use crate::api::{SrpDeclaration, SrpPortStatus, SrpStatus, StreamId};

/// How long a stream stays failed that the kernel has refused.
const REFUSAL_TIME: Duration = Duration::from_secs(10);
/// Streams that were refused together come back one by one, so that the guilty one fails alone.
const REFUSAL_SPACING: Duration = Duration::from_millis(500);

/// A PDU to send.
#[derive(Debug)]
pub(crate) struct Transmit {
    pub(crate) port: usize,
    pub(crate) protocol: Protocol,
    pub(crate) pdu: Vec<u8>,
}

/// Tell it what has happened, and then call [`advance`](Self::advance); and again at
/// [`next_timer`](Self::next_timer).
#[derive(Debug)]
pub(crate) struct Node {
    pub(super) ports: Vec<Port>,
    /// This station's own.
    pub(super) declarations: BTreeMap<StreamId, SrpDeclaration>,
    /// In the hybrid model, the planner's last.
    pub(super) answer: Option<Answer>,
    pub(super) outcome: Outcome,
    /// What the kernel has, and will keep.
    pub(super) installed: BTreeMap<StreamId, Reservation>,
    /// By stream and port: until when, and why.
    refused: BTreeMap<(StreamId, String), (Time, String)>,
    /// Why the kernel may be given nothing at all.
    obstacle: Option<String>,
    is_stale: bool,
    revision: u64,
}

impl Node {
    /// With an `answer`, the node is a bridge of the hybrid model.
    pub(crate) fn new(ports: &[String], answer: Option<Answer>, seed: u64) -> Self {
        let ports = ports.iter().zip(0..).map(|(name, at)| Port::new(name.clone(), seed ^ at)).collect();
        let (declarations, outcome, installed, refused, obstacle, revision) = Default::default();
        Self { ports, declarations, answer, outcome, installed, refused, obstacle, is_stale: true, revision }
    }

    pub(super) fn port_named(&self, name: &str) -> Option<usize> {
        self.ports.iter().position(|port| port.name == name)
    }

    pub(super) fn others_of_bridge(&self, index: usize) -> impl Iterator<Item = usize> {
        let bridge = self.ports[index].bridge();
        (0..self.ports.len())
            .filter(move |&it| it != index && bridge.is_some() && self.ports[it].bridge() == bridge)
    }

    pub(crate) fn set_link(&mut self, port: usize, link: Option<Link>, now: Time) {
        self.is_stale |= self.ports[port].set_link(link, now);
    }

    /// Goes on with what an earlier run has left in the kernel, as if the neighbours had just declared
    /// it. It ages out unless they do. The links must have been set.
    pub(crate) fn restore(&mut self, reservations: Vec<Reservation>, vlans: &[(String, u16)], now: Time) {
        for Reservation { talker, class, ingress, egress } in &reservations {
            let domain = Domain { priority: talker.priority, vlan: talker.vlan, ..default_domain(*class) };
            let listeners =
                egress.iter().map(|name| (name, Msrp::Listener(talker.stream_id, Listener::Ready)));
            for (name, value) in ingress.iter().map(|name| (name, Msrp::Talker(*talker))).chain(listeners) {
                for port in self.ports.iter_mut().filter(|port| port.name == *name && port.is_up()) {
                    [Msrp::Domain(domain), value].into_iter().for_each(|value| port.msrp.presume(value, now));
                }
            }
        }
        for (name, vlan) in vlans {
            let ports = self.ports.iter_mut().filter(|port| port.name == *name && port.is_up());
            ports.for_each(|port| port.mvrp.presume(Vlan(*vlan), now));
        }
        self.set_installed(reservations);
        self.outcome.reservations = self.installed.clone();
    }

    /// `pdu` is what follows the Ethernet header.
    pub(crate) fn receive(&mut self, port: usize, protocol: Protocol, pdu: &[u8], now: Time) {
        let port = &mut self.ports[port];
        let result = match protocol {
            _ if !port.is_up() => Ok(()),
            Protocol::Msrp => port.msrp.receive(pdu, now),
            Protocol::Mvrp => port.mvrp.receive(pdu, now),
        };
        port.malformed_frames += u64::from(result.is_err());
    }

    /// All of this station's. Each names its port.
    pub(crate) fn set_declarations(&mut self, declarations: &[SrpDeclaration]) {
        self.declarations = declarations.iter().map(|it| (it.stream_id, it.clone())).collect();
        self.is_stale = true;
    }

    /// With those of its reservations that the kernel has.
    pub(crate) fn set_answer(&mut self, answer: Answer, installed: Vec<Reservation>) {
        self.is_stale |= self.answer.as_ref() != Some(&answer);
        self.answer = Some(answer);
        self.set_installed(installed);
    }

    /// The kernel has just these.
    pub(crate) fn set_installed(&mut self, reservations: Vec<Reservation>) {
        let installed = reservations.into_iter().map(|it| (it.talker.stream_id, it)).collect();
        self.is_stale |= self.installed != installed;
        self.installed = installed;
    }

    /// Until this is lifted, every stream fails.
    pub(crate) fn set_obstacle(&mut self, obstacle: Option<String>) {
        self.is_stale |= self.obstacle != obstacle;
        self.obstacle = obstacle;
    }

    /// The kernel would not take `tried`. What is new in it is to blame; if nothing is, all is.
    pub(crate) fn refuse(&mut self, tried: &[Reservation], reason: &str, now: Time) {
        let ways = |it: &Reservation| -> Vec<(StreamId, String)> {
            let ports = it.egress.iter().chain(it.ingress.iter().filter(|_| it.egress.is_empty()));
            ports.map(|port| (it.talker.stream_id, port.clone())).collect()
        };
        let unchanged = tried.iter().filter_map(|new| {
            self.installed.get(&new.talker.stream_id).filter(|old| old.talker.sends_as(&new.talker))
        });
        let old: BTreeSet<_> = unchanged.flat_map(ways).collect();
        let (kept, new): (Vec<_>, Vec<_>) = tried.iter().flat_map(ways).partition(|way| old.contains(way));
        for (way, turn) in if new.is_empty() { kept } else { new }.into_iter().zip(0..) {
            self.refused.insert(way, (now + REFUSAL_TIME + REFUSAL_SPACING * turn, reason.to_owned()));
        }
        self.is_stale |= !tried.is_empty();
    }

    pub(super) fn kernel_refusal(&self, id: StreamId, port: &Port) -> Option<&String> {
        self.obstacle.as_ref().or_else(|| Some(&self.refused.get(&(id, port.name.clone()))?.1))
    }

    /// Brings everything up to date, and returns the PDUs that are due.
    pub(crate) fn advance(&mut self, now: Time) -> Vec<Transmit> {
        let refusals = self.refused.len();
        self.refused.retain(|_, (until, _)| now < *until);
        self.is_stale |= self.refused.len() < refusals;
        self.ports.iter_mut().for_each(|port| self.is_stale |= port.run_timers(now));
        if std::mem::take(&mut self.is_stale) {
            self.decide();
        }
        let mut frames = Vec::new();
        for (index, port) in self.ports.iter_mut().enumerate().filter(|(_, port)| port.is_up()) {
            for (protocol, pdus) in
                Protocol::ALL.into_iter().zip([port.msrp.transmit(now), port.mvrp.transmit(now)])
            {
                frames.extend(pdus.into_iter().map(|pdu| Transmit { port: index, protocol, pdu }));
            }
        }
        frames
    }

    fn decide(&mut self) {
        self.outcome = loop {
            let outcome = self.answer.as_ref().map_or_else(|| self.propagate(), |answer| self.follow(answer));
            let mut is_stale = false;
            for (port, value) in &outcome.declarations {
                is_stale |=
                    matches!(value, Msrp::Talker(talker) if self.ports[*port].ask_again_if_changed(talker));
            }
            if !is_stale {
                break outcome;
            }
        };
        self.outcome.report.sort_by_key(|stream| stream.stream_id);
        self.revision += 1;
        // What is no longer wanted may be on its way out of the kernel, even if it is wanted again by then.
        self.installed.retain(|id, old| {
            let Some(new) = self.outcome.reservations.get(id) else { return false };
            old.egress.retain(|port| new.egress.contains(port));
            old.talker.sends_as(&new.talker) && old.ingress == new.ingress
        });
        for index in 0..self.ports.len() {
            let Outcome { declarations, vlans, .. } = &self.outcome;
            let own = vlans.iter().filter(|(port, _)| *port == index).map(|(_, vlan)| Vlan(*vlan));
            let passed_on =
                self.others_of_bridge(index).flat_map(|other| self.ports[other].mvrp.registered());
            let vlans: Vec<Vlan> = own.filter(|vlan| vlan.is_valid()).chain(passed_on).collect();
            let port = &mut self.ports[index];
            let domains = CLASSES.map(|class| Msrp::Domain(port.domain(class)));
            let streams = declarations.iter().filter(|(port, _)| *port == index).map(|(_, value)| *value);
            if port.link.is_some() {
                port.msrp.declare(streams.chain(domains));
                port.mvrp.declare(vlans);
            }
        }
    }

    pub(crate) fn next_timer(&self) -> Option<Time> {
        self.ports
            .iter()
            .filter_map(Port::next_timer)
            .chain(self.refused.values().map(|(until, _)| *until))
            .min()
    }

    /// The last PDUs before a stop. They withdraw nothing. Their LeaveAll restarts the neighbours' timers,
    /// so that for ten seconds none of them asks, and a restart within that time goes unnoticed.
    pub(crate) fn take_leave(&mut self, now: Time) -> Vec<Transmit> {
        for port in &mut self.ports {
            port.msrp.resume(now);
            port.mvrp.resume(now);
        }
        self.advance(now)
    }

    /// It changes whenever the reservations, the VLANs or what is heard may have.
    pub(crate) fn revision(&self) -> u64 {
        self.revision
    }

    /// What the kernel should have.
    pub(crate) fn reservations(&self) -> Vec<Reservation> {
        self.outcome.reservations.values().cloned().collect()
    }

    /// What the neighbours have been told that they can rely on.
    pub(crate) fn installed(&self) -> Vec<StreamId> {
        self.installed.keys().copied().collect()
    }

    /// The VLANs of which each bridge port should be a member.
    pub(crate) fn bridge_vlans(&self) -> BTreeSet<(String, u16)> {
        let bridged = self.ports.iter().filter(|port| port.bridge().is_some());
        bridged.flat_map(|port| port.mvrp.registered().map(|vlan| (port.name.clone(), vlan.0))).collect()
    }

    pub(crate) fn status(&self) -> SrpStatus {
        let port = |port: &Port| {
            let leaving = self.installed.values().filter(|it| it.egress.contains(&port.name));
            SrpPortStatus {
                name: port.name.clone(),
                up: port.is_up(),
                domains: CLASSES.into_iter().filter(|&class| port.check_domain(class).is_ok()).collect(),
                vlans: port.mvrp.registered().map(|vlan| vlan.0).collect(),
                reserved: leaving.map(|it| bandwidth(&it.talker, it.class)).sum(),
                malformed_frames: port.malformed_frames,
                ignored_declarations: port.msrp.ignored,
            }
        };
        SrpStatus {
            hybrid: self.answer.is_some(),
            problems: self.obstacle.iter().cloned().collect(),
            ports: self.ports.iter().map(port).collect(),
            streams: self.outcome.report.clone(),
        }
    }
}
