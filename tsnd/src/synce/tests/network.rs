//! Nodes, cables and ideal DPLLs. Every step checks the rate of frames, and looks for a timing loop.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use tsn_profiles::MacAddress;

use crate::synce::config::{Config, Input, Port, Priority, Source};
use crate::synce::esmc::{Identity, Pdu};
use crate::synce::node::{Node, Reading};
use crate::synce::quality::{NetworkOption, Quality};

const FLIGHT: Duration = Duration::from_millis(2);
const POLL: Duration = Duration::from_millis(200);
const LOCKING: Duration = Duration::from_millis(700);

/// A node and one of its ports.
pub(super) type End = (usize, usize);

pub(super) fn level(option: NetworkOption, name: &str) -> Quality {
    option.levels().find(|level| level.name() == name).unwrap()
}

/// With ports of these priorities, and inputs of these levels and priorities.
pub(super) fn config(option: NetworkOption, ports: &[u8], inputs: &[(&str, u8)]) -> Config {
    let input = |&(name, priority): &(&str, u8)| Input {
        label: name.into(),
        quality: level(option, name),
        priority: Priority(priority),
    };
    Config {
        ports: ports
            .iter()
            .map(|&priority| Port { name: String::new(), priority: Priority(priority) })
            .collect(),
        inputs: inputs.iter().map(input).collect(),
        wait_to_restore: Duration::from_secs(20),
        lock_timeout: Duration::from_secs(2),
        ..Config::of(option)
    }
}

pub(super) struct Station {
    pub(super) node: Node,
    pub(super) has_dpll: bool,
    pub(super) is_automatic: bool,
    pub(super) dead: BTreeSet<Source>,
    /// What the DPLL is on, and since when.
    active: Option<(Source, Duration)>,
    wired: Vec<Source>,
    next_poll: Duration,
}

#[derive(Default)]
pub(super) struct Network {
    pub(super) now: Duration,
    pub(super) stations: Vec<Station>,
    pub(super) mute: BTreeSet<End>,
    pub(super) sent: BTreeMap<End, Vec<(Duration, Pdu)>>,
    pub(super) has_looped: bool,
    cables: BTreeMap<End, End>,
    in_flight: VecDeque<(Duration, End, Vec<u8>)>,
}

impl Network {
    pub(super) fn new(configs: Vec<Config>, cables: &[(End, End)]) -> Self {
        let station = |(index, config): (usize, Config)| Station {
            node: Node::new(Duration::ZERO, config, Identity([index as u8 + 1; 8])),
            has_dpll: true,
            is_automatic: false,
            dead: BTreeSet::new(),
            active: None,
            wired: Vec::new(),
            next_poll: Duration::ZERO,
        };
        let mut network = Self {
            stations: configs.into_iter().enumerate().map(station).collect(),
            cables: cables.iter().flat_map(|&(near, far)| [(near, far), (far, near)]).collect(),
            ..Self::default()
        };
        cables.iter().for_each(|(near, _)| network.set_cable(*near, true));
        network
    }

    pub(super) fn set_cable(&mut self, near: End, is_up: bool) {
        for (station, port) in [near, self.cables[&near]] {
            self.stations[station].node.channels[port].set_link(is_up);
        }
    }

    /// As when the daemon is started anew: the DPLL stays as it is.
    pub(super) fn restart(&mut self, station: usize) {
        let old = &mut self.stations[station].node;
        let mut new = Node::new(self.now, old.config.clone(), old.identity);
        new.channels.iter_mut().zip(&old.channels).for_each(|(new, old)| new.set_link(old.is_up));
        *old = new;
    }

    pub(super) fn run(&mut self, seconds: f64) {
        let end = self.now + Duration::from_secs_f64(seconds);
        loop {
            let arrived = self.in_flight.partition_point(|(at, ..)| *at <= self.now);
            for (_, (station, port), frame) in self.in_flight.drain(..arrived) {
                self.stations[station].node.handle_frame(self.now, port, &frame);
            }
            (0..self.stations.len()).for_each(|station| self.step(station));
            if self.now == end {
                return;
            }
            let timers =
                self.stations.iter().flat_map(|it| it.node.poll_timeout().into_iter().chain([it.next_poll]));
            self.now = timers.chain(self.in_flight.front().map(|(at, ..)| *at)).fold(end, Duration::min);
        }
    }

    fn step(&mut self, index: usize) {
        let (now, station) = (self.now, &mut self.stations[index]);
        if station.next_poll <= now {
            station.next_poll = now + POLL;
        }
        for _ in 0..2 {
            let locked = station.active.filter(|(_, since)| *since + LOCKING <= now);
            station.node.dpll = station.has_dpll.then(|| Reading {
                sources: station.node.config.sources().filter(|source| *source != Source::Gptp).collect(),
                is_automatic: station.is_automatic,
                locked_to: locked.map(|(source, _)| source),
            });
            station.node.update(now);
            if let Some(wiring) = station.node.wiring() {
                assert!(station.is_automatic || wiring.watch.is_empty());
                station.wired = wiring.watch.into_iter().chain(wiring.follow).collect();
            }
            let alive = station.wired.iter().copied().find(|source| !station.dead.contains(source));
            if alive != station.active.map(|(source, _)| source) {
                station.active = alive.map(|source| (source, now));
            }
        }
        while let Some((port, pdu)) = station.node.poll_transmit() {
            let sent = self.sent.entry((index, port)).or_default();
            sent.push((now, pdu));
            assert!(sent.iter().rev().nth(10).is_none_or(|(at, _)| now - *at > Duration::from_secs(1)));
            if !self.mute.contains(&(index, port)) {
                self.in_flight.push_back((
                    now + FLIGHT,
                    self.cables[&(index, port)],
                    pdu.encode(MacAddress([2; 6])),
                ));
            }
        }
        let is_in_loop = self.upstream(index).skip(1).any(|station| station == index);
        self.has_looped |= is_in_loop;
    }

    /// The station, the one that its DPLL is on, and so on.
    pub(super) fn upstream(&self, station: usize) -> impl Iterator<Item = usize> {
        let next = |&station: &usize| match self.stations[station].active {
            Some((Source::Port(port), _)) => Some(self.cables[&(station, port)].0),
            _ => None,
        };
        std::iter::successors(Some(station), next).take(self.stations.len() + 1)
    }

    pub(super) fn follows(&self, station: usize) -> Option<Source> {
        self.stations[station].active.map(|(source, _)| source)
    }

    pub(super) fn announces(&self, (station, port): End) -> &'static str {
        let node = &self.stations[station].node;
        node.decode(node.channels[port].announced().unwrap()).unwrap().name()
    }
}
