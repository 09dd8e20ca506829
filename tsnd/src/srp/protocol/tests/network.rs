//! Nodes, cables and kernels in virtual time.

use std::time::Duration;

use tsn_profiles::{BitRate, Bytes, MacAddress};

use super::Random;
use crate::api::hybrid::{Listener, Reservation};
use crate::api::{SrpDeclaration, SrpState, SrpStreamStatus, SrpTraffic, StreamId};
use crate::srp::protocol::mrp::{Event, pdu};
use crate::srp::protocol::msrp::Msrp;
use crate::srp::protocol::{Link, Node, Protocol, Time, Transmit, bandwidth};

const CABLE_DELAY: Duration = Duration::from_millis(1);
pub(super) const SPEED: BitRate = BitRate(100_000_000);

/// A node and one of its ports.
pub(super) type End = (usize, usize);

pub(super) struct Host {
    pub(super) node: Node,
    pub(super) links: Vec<Link>,
    pub(super) declarations: Vec<SrpDeclaration>,
    pub(super) is_running: bool,
    pub(super) kernel: Vec<Reservation>,
    pub(super) applies: usize,
    pub(super) apply_time: Duration,
    /// The kernel refuses whatever has this stream.
    pub(super) refuses: Option<StreamId>,
    applying: Option<(Time, Vec<Reservation>)>,
    revision: u64,
}

pub(super) struct Network {
    pub(super) hosts: Vec<Host>,
    pub(super) now: Time,
    pub(super) loss_percent: usize,
    pub(super) frames: usize,
    cables: Vec<(End, End)>,
    in_flight: Vec<(Time, End, Protocol, Vec<u8>)>,
    random: Random,
}

fn names(ports: usize) -> Vec<String> {
    (0..ports).map(|port| format!("p{port}")).collect()
}

/// In class A, it takes 64 kbit/s for each of its bytes and 42 more.
pub(super) fn traffic(id: u64, size: u16) -> SrpTraffic {
    SrpTraffic::new(MacAddress([0x91, 0xe0, 0xf0, 0, (id >> 8) as u8, id as u8]), size)
}

impl Network {
    /// A node with several cables is a bridge. Its ports are numbered in the order of `cables`.
    pub(super) fn new(cables: &[(usize, usize)]) -> Self {
        let mut counts = vec![0; cables.iter().map(|&(a, b)| a.max(b) + 1).max().unwrap()];
        let mut end = |node: usize| {
            counts[node] += 1;
            (node, counts[node] - 1)
        };
        let cables = cables.iter().map(|&(a, b)| (end(a), end(b))).collect();
        let host = |(index, &ports): (usize, &usize)| {
            let link = |port: usize| Link {
                mac: MacAddress([2, 0, 0, 0, index as u8, port as u8]),
                speed: SPEED,
                mtu: Bytes(1500),
                bridge: (ports > 1).then_some(1),
            };
            let (declarations, kernel, applies, refuses, applying, revision) = Default::default();
            let (node, links) = (Node::new(&names(ports), None, 0), (0..ports).map(link).collect());
            let (is_running, apply_time) = (false, Duration::from_millis(30));
            Host {
                node,
                links,
                declarations,
                is_running,
                kernel,
                applies,
                apply_time,
                refuses,
                applying,
                revision,
            }
        };
        let hosts = counts.iter().enumerate().map(host).collect();
        let (now, loss_percent, frames, in_flight) = Default::default();
        let mut network = Self { hosts, now, loss_percent, frames, cables, in_flight, random: Random(1) };
        (0..counts.len()).for_each(|host| network.start(host));
        network
    }

    /// Talker 0 and listener 3 across the bridges 1 and 2. Station 4 is on the first, and 5 on the second.
    pub(super) fn of_two_bridges() -> Self {
        let mut network = Self::new(&[(0, 1), (1, 2), (2, 3), (4, 1), (5, 2)]);
        network.run(1.0);
        network
    }

    /// Starts a host's daemon, which knows only what is on disk and in the kernel.
    pub(super) fn start(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        host.node = Node::new(&names(host.links.len()), None, self.random.below(1 << 30) as u64);
        host.links
            .iter()
            .enumerate()
            .for_each(|(port, link)| host.node.set_link(port, Some(*link), self.now));
        host.node.set_declarations(&host.declarations);
        host.node.restore(host.kernel.clone(), &[], self.now);
        (host.is_running, host.applying, host.revision) = (true, None, 0);
    }

    pub(super) fn stop(&mut self, index: usize) {
        let frames = self.hosts[index].node.take_leave(self.now);
        self.send(index, frames);
        self.hosts[index].is_running = false;
    }

    pub(super) fn set_cable(&mut self, cable: usize, is_up: bool) {
        for (index, port) in <[End; 2]>::from(self.cables[cable]) {
            let host = &mut self.hosts[index];
            host.node.set_link(port, is_up.then_some(host.links[port]), self.now);
        }
    }

    pub(super) fn withdraw(&mut self, index: usize, id: u64) {
        let host = &mut self.hosts[index];
        host.declarations.retain(|old| old.stream_id.0 != id);
        host.node.set_declarations(&host.declarations);
    }

    pub(super) fn declare(&mut self, index: usize, id: u64, talker: Option<SrpTraffic>) {
        self.withdraw(index, id);
        let host = &mut self.hosts[index];
        host.declarations.push(SrpDeclaration { stream_id: StreamId(id), port: Some("p0".into()), talker });
        host.node.set_declarations(&host.declarations);
    }

    /// Declares both ends, and gives them a second.
    pub(super) fn connect(&mut self, id: u64, talker: usize, listener: usize, traffic: SrpTraffic) {
        self.declare(talker, id, Some(traffic));
        self.declare(listener, id, None);
        self.run(1.0);
    }

    /// As if a neighbour of another make had sent them.
    pub(super) fn inject(&mut self, (index, port): End, values: &[Msrp], event: Event) {
        for pdu in pdu::write(&values.iter().map(|value| (*value, event)).collect::<Vec<_>>(), false) {
            self.hosts[index].node.receive(port, Protocol::Msrp, &pdu, self.now);
        }
    }

    pub(super) fn stream(&self, host: usize, id: u64) -> SrpStreamStatus {
        let streams = self.hosts[host].node.status().streams;
        streams.into_iter().find(|it| it.stream_id.0 == id).unwrap_or_else(|| panic!("{host} knows no {id}"))
    }

    pub(super) fn state(&self, host: usize, id: u64) -> (SrpState, u8) {
        let stream = self.stream(host, id);
        (stream.state, stream.failure_code)
    }

    /// What the kernel has for a port, in kbit/s.
    pub(super) fn slope(&self, (host, port): End) -> u64 {
        let leaving = self.hosts[host].kernel.iter().filter(|it| it.egress.contains(&format!("p{port}")));
        leaving.map(|it| bandwidth(&it.talker, it.class).0 / 1000).sum()
    }

    pub(super) fn applies(&self) -> Vec<usize> {
        self.hosts.iter().map(|host| host.applies).collect()
    }

    /// Every frame of every test is checked for a Ready that the sender's kernel does not back.
    fn send(&mut self, from: usize, frames: Vec<Transmit>) {
        for Transmit { port, protocol, pdu } in frames {
            let events =
                if protocol == Protocol::Msrp { pdu::read(&pdu).unwrap().events } else { Vec::new() };
            for (value, event) in events {
                if let Msrp::Listener(id, Listener::Ready | Listener::ReadyFailed) = value
                    && matches!(event, Event::New | Event::JoinIn | Event::JoinEmpty)
                {
                    let host = &self.hosts[from];
                    let has = |all: &Vec<Reservation>| all.iter().any(|it| it.talker.stream_id == id);
                    let keeps = host.applying.as_ref().is_none_or(|(_, next)| has(next));
                    assert!(has(&host.kernel) && keeps, "{from} declares {id} ready at {:?}", self.now);
                }
            }
            let far =
                |&(a, b): &(End, End)| [(a, b), (b, a)].into_iter().find(|(near, _)| *near == (from, port));
            let (_, to) = self.cables.iter().find_map(far).unwrap();
            self.frames += 1;
            if self.random.below(100) >= self.loss_percent {
                self.in_flight.push((self.now + CABLE_DELAY, to, protocol, pdu));
            }
        }
    }

    fn step(&mut self, index: usize) {
        let (host, now) = (&mut self.hosts[index], self.now);
        match host.applying.take_if(|(due, _)| *due <= now) {
            Some((_, tried)) if tried.iter().any(|it| Some(it.talker.stream_id) == host.refuses) => {
                host.node.refuse(&tried, "the kernel says no", now)
            }
            Some((_, tried)) => {
                host.applies += usize::from(host.kernel != tried);
                host.kernel.clone_from(&tried);
                host.node.set_installed(tried);
            }
            None => {}
        }
        let frames = host.node.advance(now);
        if host.applying.is_none() && host.revision != host.node.revision() {
            (host.revision, host.applying) =
                (host.node.revision(), Some((now + host.apply_time, host.node.reservations())));
        }
        self.send(index, frames);
    }

    pub(super) fn run(&mut self, seconds: f64) {
        let end = self.now + Duration::from_secs_f64(seconds);
        while self.now < end {
            for (_, (host, port), protocol, pdu) in
                self.in_flight.extract_if(.., |(due, ..)| *due <= self.now)
            {
                self.hosts[host].node.receive(port, protocol, &pdu, self.now);
            }
            let running: Vec<usize> = (0..self.hosts.len()).filter(|&it| self.hosts[it].is_running).collect();
            running.iter().for_each(|&index| self.step(index));
            let timers = |&index: &usize| {
                let host = &self.hosts[index];
                host.node.next_timer().into_iter().chain(host.applying.as_ref().map(|(due, _)| *due))
            };
            let next = running.iter().flat_map(timers).chain(self.in_flight.iter().map(|(due, ..)| *due));
            let next = next.fold(end, Time::min);
            assert!(next > self.now, "a timer stays due at {:?}", self.now);
            self.now = next;
        }
    }
}
