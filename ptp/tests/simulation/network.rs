//! Nodes, clocks and cables in virtual time. The clocks are modelled as the lab NIC's are.

use std::collections::BTreeMap;
use std::time::Duration;

use tsn_ptp::{
    ClockIdentity, Config, Event, Line, Node, PortConfig, Role, Servo, Span, StepPolicy, Time, Token,
};

const SECOND: i64 = 1_000_000_000;
const EPOCH: i128 = 1_800_000_000 * SECOND as i128;
const TICK: Duration = Duration::from_millis(125);
const STEP: Option<Span> = Some(Span::from_nanos(20_000));

/// SplitMix64.
struct Random(u64);

impl Random {
    /// Uniform from -1 to 1.
    fn signed(&mut self) -> f64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ mixed >> 31) as i64 as f64 / i64::MAX as f64
    }

    fn happens(&mut self, chance: f64) -> bool {
        self.signed().abs() < chance
    }
}

#[derive(Clone, Copy)]
pub(crate) struct End {
    pub(crate) node: usize,
    pub(crate) port: usize,
}

/// What is wrong with the network.
#[derive(Default)]
pub(crate) struct Faults {
    pub(crate) loss: f64,
    /// The chance that a receiver takes a frame in late, and so perhaps after the next.
    pub(crate) reordering: f64,
    pub(crate) lost_timestamps: f64,
}

/// Turns one frame on the wire into any number, each with a further delay in nanoseconds.
pub(crate) type Tamper = Box<dyn FnMut(End, Vec<u8>) -> Vec<(i64, Vec<u8>)>>;

pub(crate) struct Station {
    pub(crate) node: Node,
    /// The clock against true time. It is kept apart from the servo's own record of it.
    clock: Line,
    oscillator: f64,
    steering: f64,
    servo: Servo,
    last_steered: i64,
    timer: Option<i64>,
    pub(crate) steps: u32,
    /// How often a port has changed.
    pub(crate) changes: u32,
    /// For each port, who hears it and after how many nanoseconds.
    wires: Vec<Vec<(End, i64)>>,
}

enum Happening {
    /// The frame, and when it passed the timestamp point.
    Arrival(End, Vec<u8>, i64),
    Sent(usize, Token, Option<i64>),
    Timer(usize),
    Wander,
}

pub(crate) struct Network {
    pub(crate) stations: Vec<Station>,
    pub(crate) faults: Faults,
    pub(crate) tamper: Option<Tamper>,
    pub(crate) resolution_ns: i64,
    random: Random,
    now: i64,
    agenda: BTreeMap<(i64, u64), Happening>,
    serial: u64,
}

pub(crate) fn config(priority1: u8, ports: usize) -> Config {
    let mut config = Config::default();
    (config.priority1, config.ports) = (priority1, vec![PortConfig::default(); ports]);
    config
}

impl Network {
    pub(crate) fn new(seed: u64, configs: Vec<Config>) -> Self {
        let mut random = Random(seed);
        let station = |(index, config): (usize, Config)| {
            let (value, oscillator) =
                (Time::from_nanos(EPOCH + (random.signed() * 1e9) as i128), random.signed() * 50e-6);
            let servo = Servo::new(StepPolicy { first: STEP, later: STEP }, value, 0.0, 0.06);
            let wires = vec![Vec::new(); config.ports.len()];
            let mut node =
                Node::new(config, ClockIdentity((index as u64 + 1).to_be_bytes()), Span::from_nanos(1_000));
            node.set_local_time(servo.line(), false);
            let clock = Line { at: Time::default(), value, rate: oscillator };
            Station {
                node,
                clock,
                oscillator,
                steering: 0.0,
                servo,
                last_steered: 0,
                timer: None,
                steps: 0,
                changes: 0,
                wires,
            }
        };
        let stations = configs.into_iter().enumerate().map(station).collect();
        let agenda = BTreeMap::from([((0, 0), Happening::Wander)]);
        Self {
            stations,
            faults: Faults::default(),
            tamper: None,
            resolution_ns: 8,
            random,
            now: 0,
            agenda,
            serial: 0,
        }
    }

    /// Each node's port 1 is cabled to the next one's port 0. Node 0 is the best.
    pub(crate) fn line(seed: u64, nodes: usize, change: impl Fn(usize, &mut Config)) -> Self {
        let mut configs: Vec<Config> =
            (0..nodes).map(|index| config(if index == 0 { 100 } else { 248 }, 2)).collect();
        configs.iter_mut().enumerate().for_each(|(index, config)| change(index, config));
        let mut network = Self::new(seed, configs);
        (1..nodes)
            .for_each(|node| network.cable(End { node: node - 1, port: 1 }, End { node, port: 0 }, [300; 2]));
        network
    }

    pub(crate) fn ring(seed: u64, nodes: usize, change: impl Fn(usize, &mut Config)) -> Self {
        let mut network = Self::line(seed, nodes, change);
        network.cable(End { node: nodes - 1, port: 1 }, End { node: 0, port: 0 }, [300; 2]);
        network
    }

    /// `delays` are from `near` and from `far`. A port with several cables is on a hub.
    pub(crate) fn cable(&mut self, near: End, far: End, delays: [i64; 2]) {
        for (from, to, delay) in [(near, far, delays[0]), (far, near, delays[1])] {
            self.stations[from.node].wires[from.port].push((to, delay));
        }
        for end in [near, far] {
            if self.stations[end.node].wires[end.port].len() == 1 {
                self.set_link(end, Some(1000));
            }
        }
    }

    pub(crate) fn set_link(&mut self, end: End, speed_mbps: Option<u32>) {
        let now = self.uptime();
        self.stations[end.node].node.handle_link(now, end.port, speed_mbps);
        self.serve(end.node);
    }

    /// The node falls silent, while its neighbours' links stay up.
    pub(crate) fn silence(&mut self, node: usize) {
        self.stations[node].wires.iter_mut().for_each(Vec::clear);
    }

    /// Somebody sets a node's clock, and the node finds out.
    pub(crate) fn step(&mut self, node: usize, by: Span) {
        let (free, station) = (self.free_now(node), &mut self.stations[node]);
        station.clock = station.clock.shifted(by);
        station.servo.note(free, Some(by), station.steering);
        station.node.set_local_time(station.servo.line(), true);
    }

    fn uptime(&self) -> Duration {
        Duration::from_nanos(self.now as u64)
    }

    fn reading(&self, node: usize, at: i64) -> Time {
        self.stations[node].clock.value_at(Time::from_nanos(at.into()))
    }

    fn free_now(&self, node: usize) -> Time {
        self.stations[node].servo.line().inverse().value_at(self.reading(node, self.now))
    }

    fn timestamp(&mut self, node: usize, at: i64) -> Time {
        let resolution = i128::from(self.resolution_ns);
        let nanos =
            self.reading(node, at).nanos() + (self.random.signed() * resolution as f64).round() as i128;
        self.stations[node].servo.free_time(Time::from_nanos(nanos - nanos % resolution), self.free_now(node))
    }

    fn plan(&mut self, at: i64, happening: Happening) {
        self.serial += 1;
        self.agenda.insert((at, self.serial), happening);
    }

    fn retune(&mut self, node: usize, step: Span) {
        let (value, station) = (self.reading(node, self.now) + step, &mut self.stations[node]);
        station.clock = Line {
            at: Time::from_nanos(self.now.into()),
            value,
            rate: station.oscillator + station.steering,
        };
    }

    fn steer(&mut self, node: usize) {
        let (free, now, station) = (self.free_now(node), self.uptime(), &mut self.stations[node]);
        let Some((line, _)) = station.node.estimate(0) else { return };
        station.node.set_locked(now, station.servo.offset(free, &line).abs() < Span::from_nanos(1_000));
        let correction = station.servo.steer(free, &line, TICK);
        station.node.set_local_time(station.servo.line(), correction.step.is_some());
        (station.steering, station.last_steered) = (correction.frequency, self.now);
        station.steps += u32::from(correction.step.is_some());
        self.retune(node, correction.step.unwrap_or_default());
    }

    fn serve(&mut self, node: usize) {
        while let Some(event) = self.stations[node].node.poll_event() {
            match event {
                Event::Measured { domain: 0 } => self.steer(node),
                Event::Port { .. } => self.stations[node].changes += 1,
                _ => {}
            }
        }
        while let Some(transmit) = self.stations[node].node.poll_transmit() {
            let (from, leaves) = (
                End { node, port: transmit.port },
                self.now + 50_000 + (self.random.signed() * 20_000.0) as i64,
            );
            if let Some(token) = transmit.token {
                let lost = self.random.happens(self.faults.lost_timestamps);
                self.plan(
                    leaves + if lost { 25_000_000 } else { 10_000 },
                    Happening::Sent(node, token, (!lost).then_some(leaves)),
                );
            }
            let frames = match &mut self.tamper {
                Some(tamper) => tamper(from, transmit.payload),
                None => vec![(0, transmit.payload)],
            };
            for ((to, delay), (more, frame)) in self.stations[node].wires[from.port]
                .clone()
                .into_iter()
                .flat_map(|w| frames.iter().map(move |f| (w, f)))
            {
                let held = if self.random.happens(self.faults.reordering) { 2_000_000 } else { 10_000 };
                if !self.random.happens(self.faults.loss) {
                    self.plan(
                        leaves + delay + more + held,
                        Happening::Arrival(to, frame.clone(), leaves + delay + more),
                    );
                }
            }
        }
        let due = self.stations[node].node.poll_timeout().map(|due| (due.as_nanos() as i64).max(self.now));
        if let Some(due) = due.filter(|&due| self.stations[node].timer.is_none_or(|timer| due < timer)) {
            self.stations[node].timer = Some(due);
            self.plan(due, Happening::Timer(node));
        }
    }

    fn happen(&mut self, happening: Happening) {
        let now = self.uptime();
        match happening {
            Happening::Arrival(to, frame, at) => {
                let arrival = self.timestamp(to.node, at);
                self.stations[to.node].node.handle_frame(now, to.port, &frame, Some(arrival));
                self.serve(to.node);
            }
            Happening::Sent(node, token, at) => {
                let sent = at.map(|at| self.timestamp(node, at));
                self.stations[node].node.handle_sent(now, token, sent);
                self.serve(node);
            }
            Happening::Timer(node) if self.stations[node].timer == Some(self.now) => {
                self.stations[node].timer = None;
                self.stations[node].node.handle_timeout(now);
                self.serve(node);
            }
            Happening::Timer(_) => {}
            Happening::Wander => {
                for node in 0..self.stations.len() {
                    self.stations[node].oscillator += self.random.signed() * 5e-9;
                    self.retune(node, Span::default());
                    if self.now > self.stations[node].last_steered + TICK.as_nanos() as i64 {
                        self.steer(node);
                        self.serve(node);
                    }
                }
                self.plan(self.now + SECOND / 10, Happening::Wander);
            }
        }
    }

    pub(crate) fn run(&mut self, seconds: f64) {
        let end = self.now + (seconds * 1e9) as i64;
        while let Some(entry) = self.agenda.first_entry().filter(|entry| entry.key().0 <= end) {
            self.now = entry.key().0;
            let happening = entry.remove();
            self.happen(happening);
        }
        self.now = end;
    }

    /// Nanoseconds by which one clock is truly ahead of another.
    pub(crate) fn error(&self, node: usize, reference: usize) -> f64 {
        (self.reading(node, self.now) - self.reading(reference, self.now)).nanos_f64()
    }

    /// Runs, and samples `measure` meanwhile.
    pub(crate) fn watch(&mut self, seconds: f64, measure: impl Fn(&Self) -> f64) -> Vec<f64> {
        let sample = |_| {
            self.run(0.037);
            measure(self)
        };
        (0..(seconds / 0.037) as usize).map(sample).collect()
    }

    /// Runs, and returns the most by which any two of `nodes` were apart meanwhile.
    pub(crate) fn worst_spread(&mut self, seconds: f64, nodes: std::ops::Range<usize>) -> f64 {
        let spread = |network: &Self| {
            let errors = || nodes.clone().map(|node| network.error(node, nodes.start));
            errors().fold(0.0, f64::max) - errors().fold(0.0, f64::min)
        };
        self.watch(seconds, spread).into_iter().fold(0.0, f64::max)
    }

    pub(crate) fn port(&self, node: usize, domain: usize, port: usize) -> tsn_ptp::PortStatus {
        self.stations[node].node.status(domain).ports.remove(port)
    }

    pub(crate) fn count_roles(&self, role: Role) -> usize {
        self.stations
            .iter()
            .flat_map(|station| station.node.status(0).ports)
            .filter(|port| port.role == role)
            .count()
    }
}
