//! Slopes and delay bounds of the credit and priority queues, by total flow analysis.
//!
//! A queue that is served at rate R after a wait T delays a total burst b by T + b / R. Linux does
//! not reshape a stream at each hop, so it leaves with its burst grown by its rate times that delay.
//! The delays are iterated to their fixed point, which on a ring may not exist.

use std::collections::BTreeMap;

use super::gates::{OpenTime, Timeline};
use super::load::{CREDIT_SHARE, PortLoad, PortTiming, QueueKey, STREAM_SHARE};
use super::mode::usable;
use super::refusal::{Failure, FailureCode};
use super::route::Route;
use crate::config::Credit;
use crate::model::network::{Network, PortId};
use crate::model::stream::Stream;
use crate::{BitRate, Nanos, Shaper};

/// Sync, Follow_Up, Announce and the three Pdelay messages at once, with room to spare.
const GPTP: Arrivals = Arrivals { burst_bits: 16_000.0, bits_per_ns: 0.000_1, frames: 6.0 };
/// A delay beyond this is taken to grow without end.
const LONGEST_DELAY: Nanos = Nanos::micros(100_000_000_000);
const MOST_ROUNDS: usize = 1_000;

/// The jitter that a talker may add by itself before its frames are dropped, and that the other
/// streams are therefore bounded against. A credit stream needs none: its talker's shaper spaces it.
fn tolerance(stream: &Stream) -> Nanos {
    if stream.request.shaper == Shaper::Priority { stream.request.traffic.interval } else { Nanos(0) }
}

/// In any time t, at most `burst_bits` + `bits_per_ns` × t arrive.
#[derive(Debug, Clone, Copy, Default)]
struct Arrivals {
    burst_bits: f64,
    bits_per_ns: f64,
    /// The burst, counted in frames.
    frames: f64,
}

impl Arrivals {
    /// The stream's, after its frames have been delayed by anything up to `jitter`.
    fn of(stream: &Stream, jitter: Nanos) -> Self {
        let traffic = stream.request.traffic;
        let bursts = 1.0 + jitter.0 as f64 / traffic.interval.0 as f64;
        let bits = traffic.wire_burst().0 as f64 * 8.0;
        Self {
            burst_bits: bits * bursts,
            bits_per_ns: bits / traffic.interval.0 as f64,
            frames: f64::from(traffic.max_frames_per_interval) * bursts,
        }
    }

    fn add(&mut self, other: Self) {
        self.burst_bits += other.burst_bits;
        self.bits_per_ns += other.bits_per_ns;
        self.frames += other.frames;
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct QueueBound {
    /// From entering the queue to the last bit's leaving the port.
    pub(super) delay: Nanos,
    pub(super) credit: Option<Credit>,
    pub(super) backlog_frames: u32,
    /// The most that it sends in the long run, while its gate is open.
    pub(super) rate: BitRate,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Bounds(BTreeMap<(PortId, QueueKey), QueueBound>);

/// A port's timing, and what its gates leave if it has any.
type Conditions = (PortTiming, Option<OpenTime>);

pub(super) type Flow<'a> = (&'a Stream, &'a Route);

impl Bounds {
    pub(super) fn queue(&self, port: PortId, queue: QueueKey) -> QueueBound {
        self.0.get(&(port, queue)).copied().unwrap_or_default()
    }

    /// For each hop, the latest that a frame enters its queue and the latest that it has left.
    fn passage(&self, network: &Network, (stream, route): Flow<'_>) -> Vec<(Nanos, Nanos)> {
        let mut times: Vec<(Nanos, Nanos)> = Vec::with_capacity(route.hops.len());
        for hop in &route.hops {
            let enters = hop.parent.map_or(Nanos(0), |parent| {
                let cable = network.ports[route.hops[parent].port].propagation_delay;
                times[parent].1 + cable + network.node_of(hop.port).processing_delay
            });
            times.push((enters, enters + self.queue(hop.port, QueueKey::of_unscheduled(stream)).delay));
        }
        times
    }

    /// The time whose frames may all at once come into the first node after the talker.
    pub(super) fn first_burst(&self, network: &Network, flow: Flow<'_>) -> Nanos {
        let times = self.passage(network, flow);
        flow.0.request.traffic.interval + tolerance(flow.0) + times.get(1).map_or(times[0].1, |next| next.0)
    }

    /// The bound at each leaf of the route, by any node's clock.
    pub(super) fn latencies(&self, network: &Network, flow: Flow<'_>) -> Vec<Nanos> {
        let (times, route) = (self.passage(network, flow), flow.1);
        let cable = |hop: usize| network.ports[route.hops[hop].port].propagation_delay;
        route.leaves.iter().map(|leaf| times[leaf.hop].1 + cable(leaf.hop) + network.sync_error).collect()
    }

    /// Bounds every queue that `flows` use, and checks their deadlines.
    pub(super) fn compute(
        network: &Network,
        loads: &[PortLoad],
        flows: &[Flow<'_>],
    ) -> Result<Self, Failure> {
        let mut gates: BTreeMap<PortId, Conditions> = BTreeMap::new();
        for hop in flows.iter().flat_map(|(_, route)| &route.hops) {
            gates.entry(hop.port).or_insert_with(|| {
                let timing = PortTiming::of(network, hop.port, &loads[hop.port]);
                (
                    timing,
                    Timeline::new(&loads[hop.port].reservations, timing).map(|timeline| timeline.open_time()),
                )
            });
        }
        let mut bounds = Self::default();
        for _ in 0..MOST_ROUNDS + gates.len() {
            let next = bounds.refined(network, &gates, flows)?;
            // Delays only grow from round to round, so a deadline that is missed stays missed.
            next.check_deadlines(network, flows)?;
            if next == bounds {
                return Ok(next);
            }
            bounds = next;
            if bounds.0.values().any(|queue| queue.delay > LONGEST_DELAY) {
                break;
            }
        }
        let reason = "bursts would grow from hop to hop without a useful limit, so no bound exists";
        Err(FailureCode::MaxLatency
            .because(reason, r#"use shaper = "scheduled" on long paths and round rings"#))
    }

    fn refined(
        &self,
        network: &Network,
        gates: &BTreeMap<PortId, Conditions>,
        flows: &[Flow<'_>],
    ) -> Result<Self, Failure> {
        let mut ports: BTreeMap<PortId, BTreeMap<QueueKey, Arrivals>> = BTreeMap::new();
        for &(stream, route) in flows {
            for (hop, (enters, _)) in route.hops.iter().zip(self.passage(network, (stream, route))) {
                let queue =
                    ports.entry(hop.port).or_default().entry(QueueKey::of_unscheduled(stream)).or_default();
                queue.add(Arrivals::of(
                    stream,
                    if hop.parent.is_some() { enters + tolerance(stream) } else { enters },
                ));
            }
        }
        let mut next = Self::default();
        for (port, mut queues) in ports {
            queues.insert(QueueKey::Gptp, GPTP);
            let mut server = Server::new(network, port, gates[&port]);
            for (queue, arrivals) in queues {
                next.0.insert((port, queue), server.serve(queue, arrivals)?);
            }
        }
        Ok(next)
    }

    fn check_deadlines(&self, network: &Network, flows: &[Flow<'_>]) -> Result<(), Failure> {
        for &(stream, route) in flows {
            for (leaf, latency) in route.leaves.iter().zip(self.latencies(network, (stream, route))) {
                if let Some(deadline) = leaf.deadline.filter(|deadline| latency > deadline.limit) {
                    let reason = format!(
                        "the bound of {:?} after {} would be at least {latency}, above its max-latency of {}",
                        stream.request.name,
                        network.label(route.hops[leaf.hop].port),
                        deadline.limit
                    );
                    let help = r#"raise that max-latency, send smaller bursts more often, or use shaper = "scheduled""#;
                    return Err(FailureCode::MaxLatency.because(reason, help));
                }
            }
        }
        Ok(())
    }
}

/// One port, serving its queues from the most urgent down. Rates are in bits a nanosecond.
struct Server<'a> {
    network: &'a Network,
    port: PortId,
    timing: PortTiming,
    gated: bool,
    open: OpenTime,
    line_rate: f64,
    /// What the more urgent queues may send.
    ahead: Arrivals,
    idle_slopes: f64,
}

impl<'a> Server<'a> {
    fn new(network: &'a Network, port: PortId, (timing, gates): Conditions) -> Self {
        Self {
            network,
            port,
            timing,
            gated: gates.is_some(),
            open: gates.unwrap_or(OpenTime { share: 1.0, lag_ns: 0.0 }),
            line_rate: network.ports[port].speed.0 as f64 / 1e9,
            ahead: Arrivals::default(),
            idle_slopes: 0.0,
        }
    }

    fn serve(&mut self, queue: QueueKey, arrivals: Arrivals) -> Result<QueueBound, Failure> {
        let open_rate = self.line_rate * self.open.share;
        self.check_share(
            "streams",
            self.ahead.bits_per_ns + arrivals.bits_per_ns,
            open_rate * STREAM_SHARE + GPTP.bits_per_ns,
        )?;

        let left_over = open_rate - self.ahead.bits_per_ns;
        let held_up_ns = self.open.lag_ns + self.timing.blocking().0 as f64;
        let wait_ns = (self.line_rate * held_up_ns + self.ahead.burst_bits) / left_over;

        let (rate, credit) = match queue {
            QueueKey::Credit(_) => (arrivals.bits_per_ns, Some(self.credit(arrivals.bits_per_ns, wait_ns)?)),
            _ => (left_over, None),
        };
        let delay_ns = wait_ns + arrivals.burst_bits / rate;
        let backlog_bits = arrivals.burst_bits + arrivals.bits_per_ns * delay_ns;
        self.ahead.add(Arrivals { burst_bits: backlog_bits, ..arrivals });
        let backlog_frames = (arrivals.frames * backlog_bits / arrivals.burst_bits).ceil() as u32;
        let kbps = credit
            .map_or(arrivals.bits_per_ns / self.open.share * 1e6, |credit| credit.idle_slope_kbps.into());
        Ok(QueueBound {
            delay: Nanos(delay_ns.ceil() as u64),
            credit,
            backlog_frames,
            rate: BitRate(kbps.ceil() as u64) * 1000,
        })
    }

    /// A shaper that gives `reserved` even though it is held up for `wait_ns` at a time.
    fn credit(&mut self, reserved: f64, wait_ns: f64) -> Result<Credit, Failure> {
        // Under taprio, every frame of any queue makes the kernel's cbs round its credit down to whole
        // bytes. The margin makes up for one byte in each shortest frame's time.
        let rounding_margin =
            if self.gated && !self.timing.mode.hardware_timing { self.line_rate / 84.0 } else { 0.0 };
        // The slope is in whole kbit/s. The subtraction keeps float error from adding one.
        let idle_slope_kbps = ((reserved / self.open.share + rounding_margin) * 1e6 - 1e-6).ceil();
        let idle_slope_kbps = usable(&self.network.ports[self.port]).rounded_slope_kbps(idle_slope_kbps);
        self.idle_slopes += idle_slope_kbps / 1e6;
        self.check_share("credit slopes", self.idle_slopes, self.line_rate * CREDIT_SHARE)?;
        let hi_credit_bytes = (idle_slope_kbps / 1e6 * wait_ns / 8.0).ceil();
        let link = &self.network.ports[self.port];
        Ok(Credit::new(idle_slope_kbps as i32, hi_credit_bytes as i32, link.speed, link.mtu))
    }

    fn check_share(&self, what: &str, needed: f64, limit: f64) -> Result<(), Failure> {
        if needed <= limit {
            return Ok(());
        }
        let [needed, limit] = [needed, limit].map(|rate| BitRate((rate * 1e6).round() as u64) * 1000);
        let gates = format!(", whose gates leave them {:.0}% of the time", self.open.share * 100.0);
        let reason = format!(
            "{what} would need {needed} and may have {limit} on {}{}",
            self.network.label(self.port),
            if self.gated { &gates } else { "" }
        );
        Err(FailureCode::ClassBandwidth.because(reason, "send less, or use a faster link"))
    }
}
