//! The distributed model (802.1Q, 35.2.4): talkers' declarations go out, and listeners' come back.

use std::collections::{BTreeMap, BTreeSet};

use super::admission::{Applicant, Standing, admit};
use super::class::{bandwidth, hop_latency};
use super::failure::Code;
use super::msrp::Msrp;
use super::node::Node;
use super::outcome::{Offer, Outcome, bare_report, state_of};
use super::port::Port;
use crate::api::hybrid::{Listener, Reservation, Talker};
use crate::api::{SrpState, SrpTraffic, StreamId};

/// A stream that has a talker, on its way through the node.
struct Stream {
    offer: Offer,
    /// None at the talker.
    ingress: Option<usize>,
    /// Whether this station is its listener.
    ends_here: bool,
    /// What is declared of it on each port that it may leave by.
    outlets: BTreeMap<usize, Offer>,
}

fn own_talker(stream_id: StreamId, traffic: &SrpTraffic, port: &Port) -> Offer {
    let domain = port.domain(traffic.class);
    let talker = Talker {
        stream_id,
        destination_mac: traffic.destination_mac,
        vlan: traffic.vlan.unwrap_or(domain.vlan),
        max_frame_size: traffic.max_frame_size,
        max_frames_per_interval: traffic.max_frames_per_interval,
        priority: domain.priority,
        rank: u8::from(!traffic.emergency),
        accumulated_latency_ns: 0,
        failure: None,
    };
    Offer::new(talker, Some(traffic.class))
}

impl Node {
    pub(super) fn propagate(&self) -> Outcome {
        let mut outcome = Outcome::default();
        let mut streams = self.own_streams(&mut outcome);
        streams.extend(self.passing_streams());
        // What is reserved is never put out by what comes later.
        streams.sort_by_key(|stream| !self.holds(stream, None));
        self.settle_conflicts(&mut streams, &mut outcome);
        streams.iter_mut().for_each(|stream| self.add_hop(stream));
        (0..self.ports.len()).for_each(|port| self.admit_at(port, &mut streams));
        streams.iter().for_each(|stream| self.conclude(stream, &mut outcome));
        let known: BTreeSet<StreamId> = streams.iter().map(|stream| stream.offer.talker.stream_id).collect();
        for port in self.ports.iter().filter(|port| port.bridge().is_some()) {
            let orphans = port.listeners().filter(|(id, _)| !known.contains(id));
            outcome
                .report
                .extend(orphans.map(|(id, _)| bare_report(id, None, Some(&port.name), SrpState::NoTalker)));
        }
        outcome
    }

    fn ingress(&self, stream: &Stream) -> Option<&Port> {
        stream.ingress.map(|index| &self.ports[index])
    }

    /// Whether it was admitted last time: to this port, or with `None` to any.
    fn holds(&self, stream: &Stream, egress: Option<&Port>) -> bool {
        let talker = &stream.offer.talker;
        self.outcome.reservations.get(&talker.stream_id).is_some_and(|held| {
            held.talker.sends_as(talker)
                && held.ingress.as_ref() == self.ingress(stream).map(|port| &port.name)
                && egress.is_none_or(|port| held.egress.contains(&port.name))
        })
    }

    fn arriving(&self, ingress: usize, talker: Talker) -> Stream {
        let port = &self.ports[ingress];
        let mut offer = Offer::new(talker, port.class_of(&talker));
        offer.check(port);
        Stream { offer, ingress: Some(ingress), ends_here: port.bridge().is_none(), outlets: BTreeMap::new() }
    }

    /// Those that this station talks or listens to.
    fn own_streams(&self, outcome: &mut Outcome) -> Vec<Stream> {
        let mut streams = Vec::new();
        for (&id, declaration) in &self.declarations {
            let name = declaration.port.as_deref();
            let index = name.and_then(|name| self.port_named(name));
            let index =
                index.filter(|&index| self.ports[index].link.is_some_and(|link| link.bridge.is_none()));
            match (index, &declaration.talker) {
                (Some(index), Some(traffic)) => {
                    let offer = own_talker(id, traffic, &self.ports[index]);
                    outcome.vlans.push((index, offer.talker.vlan));
                    let outlets = BTreeMap::from([(index, offer.clone())]);
                    streams.push(Stream { offer, ingress: None, ends_here: false, outlets });
                }
                (Some(index), None) => match self.ports[index].talker(id) {
                    Some(talker) => streams.push(self.arriving(index, talker)),
                    None => outcome.report.push(bare_report(id, name, None, SrpState::NoTalker)),
                },
                (None, talker) => {
                    let (ingress, egress) = if talker.is_some() { (None, name) } else { (name, None) };
                    let mut report = bare_report(id, ingress, egress, SrpState::Pending);
                    report.reason =
                        Some("its port has no link, is in a bridge or is not one of tsnd's".into());
                    outcome.report.push(report);
                }
            }
        }
        streams
    }

    fn passing_streams(&self) -> Vec<Stream> {
        let mut streams = Vec::new();
        for (ingress, port) in self.ports.iter().enumerate().filter(|(_, port)| port.bridge().is_some()) {
            for talker in port.talkers() {
                let mut stream = self.arriving(ingress, talker);
                stream.outlets =
                    self.others_of_bridge(ingress).map(|index| (index, stream.offer.clone())).collect();
                streams.push(stream);
            }
        }
        streams
    }

    /// An id and an address can each stand for only one stream.
    fn settle_conflicts(&self, streams: &mut Vec<Stream>, outcome: &mut Outcome) {
        let (mut ids, mut addresses) = (BTreeSet::new(), BTreeMap::new());
        streams.retain_mut(|stream| {
            let Talker { stream_id, vlan, destination_mac, failure, .. } = stream.offer.talker;
            let Some(index) = stream.ingress.or(stream.outlets.keys().next().copied()) else { return false };
            let port = &self.ports[index];
            if !ids.insert(stream_id) {
                stream.offer.refuse(port, Code::StreamIdInUse.because("a talker on another port has its id"));
                outcome.report.push(stream.offer.report(self.ingress(stream), None, SrpState::Failed));
                let answer = Msrp::Listener(stream_id, Listener::AskingFailed);
                outcome.declarations.extend(stream.ingress.map(|index| (index, answer)));
                return false;
            }
            if failure.is_none()
                && let owner = *addresses.entry((vlan, destination_mac)).or_insert(stream_id)
                && owner != stream_id
            {
                let refusal =
                    Code::AddressInUse.because(format!("{owner} has {destination_mac} in VLAN {vlan}"));
                let offers = stream.outlets.values_mut().chain([&mut stream.offer]);
                offers.for_each(|offer| offer.refuse(port, refusal.clone()));
            }
            true
        });
    }

    /// All that does not depend on the other streams.
    fn add_hop(&self, stream: &mut Stream) {
        let refuse_for_kernel = |offer: &mut Offer, port: &Port| {
            if let Some(reason) = self.kernel_refusal(offer.talker.stream_id, port) {
                offer.refuse(port, Code::BridgeResources.because(reason));
            }
        };
        if let Some(port) = self.ingress(stream).filter(|_| stream.ends_here) {
            refuse_for_kernel(&mut stream.offer, port);
        }
        for (&index, offer) in &mut stream.outlets {
            let port = &self.ports[index];
            offer.check(port);
            refuse_for_kernel(offer, port);
            if let Some((class, link)) = offer.class.zip(port.link) {
                let hop = hop_latency(&offer.talker, class, link.speed, link.mtu, stream.ingress.is_some());
                let latency = &mut offer.talker.accumulated_latency_ns;
                *latency = latency.saturating_add(u32::try_from(hop.0).unwrap_or(u32::MAX));
            }
        }
    }

    fn admit_at(&self, index: usize, streams: &mut [Stream]) {
        let port = &self.ports[index];
        let Some(link) = port.link else { return };
        let applicant = |(at, stream): (usize, &Stream)| {
            let offer = stream.outlets.get(&index)?;
            let (talker, id) = (&offer.talker, offer.talker.stream_id);
            let standing = match port.listener(id).is_some_and(Listener::wants_frames) {
                true if self.holds(stream, Some(port)) => Standing::Holding,
                true => Standing::Asking,
                false => Standing::Advertised,
            };
            let bandwidth = bandwidth(talker, offer.sound_class()?);
            Some((at, Applicant { rank: talker.rank, standing, bandwidth }))
        };
        let (places, applicants): (Vec<_>, Vec<_>) = streams.iter().enumerate().filter_map(applicant).unzip();
        for (refused, refusal) in admit(&port.name, link.speed, &applicants) {
            let Some(offer) = streams[places[refused]].outlets.get_mut(&index) else { continue };
            offer.refuse(port, refusal);
        }
    }

    fn conclude(&self, stream: &Stream, outcome: &mut Outcome) {
        let (talker, ingress) = (stream.offer.talker, self.ingress(stream));
        let id = talker.stream_id;
        // Nothing is said to be ready that the kernel does not have. Until it has, nothing is said.
        let passed_on = |offer: &Offer, egress: Option<&Port>, listener: Listener| match listener {
            _ if offer.talker.failure.is_some() => Some(Listener::AskingFailed),
            Listener::AskingFailed => Some(listener),
            _ => self.installed.get(&id).filter(|it| it.carries(&talker, ingress, egress)).map(|_| listener),
        };
        let (mut listeners, mut egress) = (Vec::new(), Vec::new());
        if stream.ends_here {
            let own = passed_on(&stream.offer, None, Listener::Ready);
            outcome.report.push(stream.offer.report(ingress, None, state_of(own)));
            outcome.vlans.extend(stream.ingress.map(|index| (index, talker.vlan)));
            listeners.push(own);
        }
        for (&index, offer) in &stream.outlets {
            let port = &self.ports[index];
            outcome.declarations.push((index, Msrp::Talker(offer.talker)));
            let Some(listener) = port.listener(id) else { continue };
            let passed = passed_on(offer, Some(port), listener);
            outcome.report.push(offer.report(ingress, Some(port), state_of(passed)));
            egress.extend(
                (offer.talker.failure.is_none() && listener.wants_frames()).then(|| port.name.clone()),
            );
            listeners.push(passed);
        }
        if listeners.is_empty() {
            let own = stream.outlets.iter().next().filter(|_| ingress.is_none());
            let (offer, port) =
                own.map_or((&stream.offer, None), |(&index, it)| (it, Some(&self.ports[index])));
            outcome.report.push(offer.report(ingress, port, SrpState::NoListener));
        }
        let merged = Listener::merged(listeners.into_iter().flatten());
        outcome.declarations.extend(stream.ingress.zip(merged.map(|state| Msrp::Listener(id, state))));
        if let Some(class) = stream.offer.sound_class().filter(|_| stream.ends_here || !egress.is_empty()) {
            // A talker's own hop is all that it knows of the latency.
            let talker = stream.outlets.values().find(|_| ingress.is_none()).map_or(talker, |it| it.talker);
            let ingress = ingress.map(|port| port.name.clone());
            outcome.reservations.insert(id, Reservation { talker, class, ingress, egress });
        }
    }
}
