//! One run: talkers, bridges and listeners, event by event.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};

use super::layout::Layout;
use super::port::{Choice, Frame, Port, per_picosecond};
use super::weather::Weather;
use super::{Faults, Time, nanos, time};
use crate::config::QueueRole;
use crate::model::network::PortId;
use crate::plan::Regulator;
use crate::random::Random;
use crate::{Bytes, Nanos};

/// A run is cut short if whole cycles would take more frames than this, counted at each hop.
const MOST_FRAMES: f64 = 2e7;
/// Bursts need a while to build up.
const LEAST_INTERVALS: u64 = 4;

/// In the order in which those of one moment happen.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    /// The last bit of a frame has left this queue.
    Left {
        port: PortId,
        queue: usize,
        size: Bytes,
    },
    Talk {
        stream: usize,
        due: Time,
    },
    /// The frame is at its hop's node, and has been processed.
    Arrive(Frame),
    Enqueue {
        queue: usize,
        frame: Frame,
    },
    Choose(PortId),
}

impl Event {
    fn rank(&self) -> u8 {
        match self {
            Self::Left { .. } => 0,
            Self::Talk { .. } | Self::Arrive(_) | Self::Enqueue { .. } => 1,
            Self::Choose(_) => 2,
        }
    }
}

struct Replay<'a> {
    layout: &'a Layout<'a>,
    weather: Weather,
    faults: &'a mut Faults,
    worst: &'a mut [Time],
    delivered: u64,
    /// True time, and when the talkers stop.
    now: Time,
    end: Time,
    events: BinaryHeap<Reverse<(Time, u8, u64, Event)>>,
    count: u64,
    ports: Vec<Option<Port<'a>>>,
    /// For each port: when it next looks at its queues, and when the far bridge is done with its last frame.
    next_choice: Vec<Time>,
    processed: Vec<Time>,
    backlogs: Vec<[(u64, Bytes); 8]>,
    /// By stream and hop: when a regulator's bucket was or will be empty, when it last lets a frame go, and a guaranteed rate's clock.
    bucket_empty: HashMap<(usize, usize), Time>,
    released: HashMap<(usize, usize), Time>,
    virtual_clocks: HashMap<(usize, usize), Time>,
    /// By ingress, port and queue: when an interleaved regulator lets its last frame go.
    group_times: HashMap<(PortId, PortId, usize), Time>,
}

/// Returns how many frames were delivered. `worst` has each stream's longest latency.
pub(super) fn run(layout: &Layout<'_>, run: u32, worst: &mut [Time], faults: &mut Faults) -> u64 {
    let (network, mut weather) = (layout.network, Weather::new(layout, run));
    let ports: Vec<_> = layout
        .ports
        .iter()
        .enumerate()
        .map(|(id, config)| Some(Port::new(network, id, (*config)?, &mut weather)))
        .collect();
    // Time starts late enough for any talker to be early.
    let start = time(Nanos::micros(4_000_000));
    let mut replay = Replay {
        layout,
        weather,
        faults,
        worst,
        delivered: 0,
        now: 0,
        end: start + duration(layout),
        events: BinaryHeap::new(),
        count: 0,
        next_choice: vec![Time::MAX; ports.len()],
        processed: vec![0; ports.len()],
        backlogs: vec![Default::default(); ports.len()],
        ports,
        bucket_empty: HashMap::new(),
        released: HashMap::new(),
        virtual_clocks: HashMap::new(),
        group_times: HashMap::new(),
    };
    for (index, stream) in layout.streams.iter().enumerate() {
        let (interval, clock) =
            (time(stream.asked.interval()), replay.weather.clocks[stream.asked.talker.node]);
        let due = match replay.is_timed(index) {
            true => {
                start + (time(stream.planned.offset.unwrap_or_default()) - clock - start).rem_euclid(interval)
            }
            false => start + replay.weather.phase(layout, stream),
        };
        replay.plan_talk(index, due);
    }
    while let Some(Reverse((now, _, _, event))) = replay.events.pop() {
        replay.now = now;
        replay.handle(event);
    }
    for (id, port) in replay.ports.iter().enumerate().filter_map(|(id, port)| Some((id, port.as_ref()?))) {
        for frame in port.stuck() {
            let subject = frame.owner.map_or("gPTP", |(stream, _)| &layout.streams[stream].subject);
            replay.faults.add(subject, "never leaves ", || network.label(id));
        }
    }
    replay.delivered
}

/// Long enough for all windows to meet in every way, and for the last of them to be behind the first.
fn duration(layout: &Layout<'_>) -> Time {
    let (scheduled, others): (Vec<_>, Vec<_>) =
        layout.streams.iter().partition(|stream| stream.asked.is_scheduled());
    let hyperperiod = scheduled.iter().fold(Nanos(1), |all, stream| all.lcm(stream.asked.interval()));
    let longest =
        others.iter().map(|stream| stream.asked.interval() * LEAST_INTERVALS).max().unwrap_or_default();
    let slowest = layout.streams.iter().filter_map(|stream| stream.planned.latency).max().unwrap_or_default();
    let rate = |stream: &super::layout::LaidStream<'_>| {
        (stream.asked.frames() * stream.hops.len() as u64) as f64 / stream.asked.interval().0 as f64
    };
    let affordable = MOST_FRAMES / layout.streams.iter().map(rate).sum::<f64>();
    time((hyperperiod.max(longest) + slowest).min(Nanos(affordable as u64)))
}

impl Replay<'_> {
    fn at(&mut self, when: Time, event: Event) {
        self.count += 1;
        self.events.push(Reverse((when, event.rank(), self.count, event)));
    }

    fn clock(&self, port: PortId) -> Time {
        self.weather.clocks[self.layout.network.ports[port].node]
    }

    fn is_timed(&self, stream: usize) -> bool {
        let request = &self.layout.streams[stream].asked.request;
        request.launch_time || request.time_aware.is_some()
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Left { port, queue, size } => {
                let (frames, bytes) = &mut self.backlogs[port][queue];
                (*frames, bytes.0) = (*frames - 1, bytes.0 - size.0);
            }
            Event::Talk { stream, due } => self.talk(stream, due),
            Event::Arrive(frame) => self.arrive(frame),
            Event::Enqueue { queue, frame } => self.enqueue(queue, frame),
            Event::Choose(port) if self.next_choice[port] == self.now => self.choose(port),
            Event::Choose(_) => {}
        }
    }

    /// A talker with an offset may be early by what the plan allows, and late by what the profile does.
    fn plan_talk(&mut self, index: usize, due: Time) {
        let stream = &self.layout.streams[index];
        let (request, talker) = (&stream.asked.request, &self.layout.network.nodes[stream.asked.talker.node]);
        let jitter = request.time_aware.filter(|_| !request.launch_time).map_or(0, |own| time(own.jitter));
        let (early, late) = match self.is_timed(index) {
            true if request.launch_time => {
                (time(stream.planned.send_ahead.unwrap_or_default().min(Nanos::micros(1_000_000))), 0)
            }
            true => (
                jitter.max(time(stream.planned.send_ahead.unwrap_or_default().min(Nanos::micros(1_000_000)))),
                jitter + time(talker.software_delay),
            ),
            false => (0, 0),
        };
        let when = due - early + self.weather.delay(early + late);
        self.at(when.max(self.now), Event::Talk { stream: index, due });
    }

    fn talk(&mut self, index: usize, due: Time) {
        let stream = &self.layout.streams[index];
        let frames = if self.weather.skips() { 0 } else { stream.asked.frames() };
        for _ in 0..frames {
            let size = self.weather.frame(stream.asked.shortest_frame(), stream.asked.frame());
            for hop in (0..stream.hops.len()).filter(|&hop| stream.hops[hop].before.is_none()) {
                self.arrive(Frame { owner: Some((index, hop)), size, sent: due, stamp: 0 });
            }
        }
        // Without an offset, a talker may also pause for any time.
        let interval = time(stream.asked.interval());
        let pause =
            if !self.is_timed(index) && self.weather.skips() { self.weather.delay(interval) } else { 0 };
        if due + interval + pause < self.end {
            self.plan_talk(index, due + interval + pause);
        }
    }

    fn arrive(&mut self, frame: Frame) {
        let Some((index, number)) = frame.owner else { return };
        let (layout, stream) = (self.layout, &self.layout.streams[index]);
        let (hop, mut ready) = (&stream.hops[number], self.now);
        let mut queue = usize::from(hop.planned.queue);
        if let Some((regulator, before)) = hop.planned.regulator.zip(hop.before) {
            let time_for = |size: Bytes| {
                (i128::from(time(stream.asked.interval())) * i128::from(size.0)
                    / i128::from(stream.asked.burst().0)) as Time
            };
            let depth = time_for(stream.asked.burst()) + time(hop.planned.regulator_slack);
            let empty = self.bucket_empty.entry((index, number)).or_insert(Time::MIN / 2);
            let group = (regulator == Regulator::Interleaved)
                .then(|| self.group_times.entry((stream.hops[before].port, hop.port, queue)).or_default());
            ready = ready.max(*empty + time_for(frame.size)).max(group.as_deref().copied().unwrap_or(0));
            *empty = (*empty).max(ready - depth) + time_for(frame.size);
            group.into_iter().for_each(|group| *group = ready);
            // Linux lets the frames go from a timer, which may be late.
            let late = self.weather.delay(time(layout.network.node_of(hop.port).software_delay));
            let released = self.released.entry((index, number)).or_default();
            (ready, *released) = ((ready + late).max(*released), (ready + late).max(*released));
        }
        let Some(config) = layout.ports[hop.port] else { return };
        if let Some(cycle) = layout.cqf_cycle.filter(|_| config.queues[queue].role == QueueRole::Cyclic) {
            queue += ((ready + self.clock(hop.port)) / time(cycle) + 1) as usize % 2;
        }
        let (frames, bytes) = &mut self.backlogs[hop.port][queue];
        (*frames, *bytes) = (*frames + 1, *bytes + frame.size);
        let (planned, bound) = (&config.queues[queue], config.queues[queue].backlog.unwrap_or_default());
        if *frames > bound.frames.min(planned.limit_frames.into()) || *bytes > bound.bytes {
            let detail = || {
                format!(
                    "{frames} frames of {bytes} in queue {queue}, above its bound of {} and {}",
                    bound.frames, bound.bytes
                )
            };
            self.faults.add(&format!("port {:?}", layout.network.label(hop.port)), "holds ", detail);
        }
        if hop.planned.regulator.is_some() {
            self.at(ready, Event::Enqueue { queue, frame })
        } else {
            self.enqueue(queue, frame)
        }
    }

    fn enqueue(&mut self, queue: usize, mut frame: Frame) {
        let Some((index, number)) = frame.owner else { return };
        let stream = &self.layout.streams[index];
        let (port, clock) = (stream.hops[number].port, self.clock(stream.hops[number].port));
        frame.stamp = match self.layout.ports[port].map(|config| config.queues[queue].role) {
            Some(QueueRole::LaunchTime) => frame.sent + clock,
            Some(QueueRole::Guaranteed) => {
                let rate = per_picosecond(stream.planned.reserved.unwrap_or(stream.asked.rate()));
                let finish = self.virtual_clocks.entry((index, number)).or_default();
                *finish = self.now.max(*finish).saturating_add((frame.size.0 as f64 / rate) as Time);
                *finish
            }
            _ => 0,
        };
        self.ports[port].iter_mut().for_each(|own| own.enqueue(self.now + clock, queue, frame));
        self.look_at(port, self.now);
    }

    fn look_at(&mut self, port: PortId, when: Time) {
        if when < self.next_choice[port] {
            self.next_choice[port] = when;
            self.at(when, Event::Choose(port));
        }
    }

    fn choose(&mut self, port: PortId) {
        let clock = self.clock(port);
        self.next_choice[port] = Time::MAX;
        match self.ports[port].as_mut().map_or(Choice::Idle, |own| own.choose(self.now + clock)) {
            Choice::Idle => {}
            // Nothing that a sound plan has can take so long, and time would overflow.
            Choice::WaitUntil(when) if when > Time::MAX / 4 => {}
            Choice::WaitUntil(when) => self.look_at(port, when - clock),
            Choice::Send(queue, frame, until) => {
                self.look_at(port, until - clock);
                if let Some(owner) = frame.owner {
                    self.at(until - clock, Event::Left { port, queue, size: frame.size });
                    self.cross_cable(owner, frame, until - clock);
                }
            }
        }
    }

    fn cross_cable(&mut self, (index, number): (usize, usize), mut frame: Frame, leaves: Time) {
        let (network, stream) = (self.layout.network, &self.layout.streams[index]);
        let (hop, subject) = (&stream.hops[number], &stream.subject);
        let (link, label) = (&network.ports[hop.port], || network.label(hop.port));
        if let Some(window) = hop.planned.window {
            let period = time(window.period.unwrap_or(stream.asked.interval()));
            let opened = self.now - (self.now + self.clock(hop.port) - time(window.start)).rem_euclid(period);
            if leaves > opened + time(window.length) {
                self.faults.add(subject, "is sent outside its window on ", label);
            }
            if hop.before.is_none() && !self.is_timed(index) {
                if opened - frame.sent > period {
                    self.faults.add(subject, "misses a whole window on ", label);
                }
                frame.sent = opened;
            }
        }
        let in_slots = |delay: Nanos| time(network.slot.map_or(delay, |slot| delay.rounded_up_to(slot)));
        let arrives = leaves + in_slots(link.propagation_delay);
        // As the two ends' clocks would measure it.
        let far_clock =
            network.far_node(hop.port).map_or(self.clock(hop.port), |node| self.weather.clocks[node]);
        let latency = arrives + far_clock - (frame.sent + self.weather.clocks[stream.asked.talker.node]);
        let listener = hop.listener.map(|listener| &stream.planned.listeners[listener]);
        let bound =
            listener.map_or(hop.planned.latency, |listener| listener.latency.min(hop.planned.latency));
        if nanos(latency) > bound {
            self.faults.add(subject, "is late", || {
                format!(": a frame takes {} to pass {}, above the bound of {bound}", nanos(latency), label())
            });
        }
        if let Some(least) =
            listener.map(|listener| listener.min_latency).filter(|least| nanos(latency + 999) < *least)
        {
            self.faults.add(subject, "is early", || {
                format!(": a frame takes {} to pass {}, below the least of {least}", nanos(latency), label())
            });
        }
        if hop.after.is_empty() {
            (self.delivered, self.worst[index]) = (self.delivered + 1, self.worst[index].max(latency));
        }
        let processing = in_slots(link.processing_delay);
        let processing = if network.slot.is_some() { processing } else { self.weather.delay(processing) };
        self.processed[hop.port] = self.processed[hop.port].max(arrives + processing);
        // Any one copy may be the first, as the others may have been lost.
        let mut dice = Random::new(frame.sent as u64 ^ network.far_node(hop.port).unwrap_or(0) as u64);
        if hop.rivals.is_some_and(|(place, count)| dice.index(count) != place) {
            return;
        }
        for &next in &stream.hops[number].after {
            self.at(self.processed[hop.port], Event::Arrive(Frame { owner: Some((index, next)), ..frame }));
        }
    }
}
