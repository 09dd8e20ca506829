//! Finds offsets and gate windows for scheduled streams.
//!
//! A window opens as soon as the frames of the window before it are sure to have arrived, so a
//! stream has one free variable, its offset, and takes the first that fits. Two rules make the
//! result hold whatever other talkers do: windows on a port never overlap, and no frame can be in a
//! queue while that queue is open for another bundle.

use std::collections::HashMap;

use super::gates::{Reservation, Timeline, cycle_of};
use super::load::{PortLoad, PortTiming, QueueKey};
use super::mode::window_period;
use super::refusal::{Failure, FailureCode};
use super::route::{Hop, Route};
use crate::model::limits;
use crate::model::network::{Network, PortId};
use crate::model::stream::{Deadline, Stream};
use crate::{Bytes, Nanos};

/// More would not help a talker to be on time, and would only hold its data back.
const MOST_SEND_AHEAD: Nanos = Nanos::micros(500);

/// How many intervals' frames a bridge lets in at once, and so has room for in each window. A talker
/// that was late for one window has two intervals' frames in the next; small frames get more grace.
pub(super) fn tolerated_bursts(stream: &Stream) -> u64 {
    match stream.request.traffic {
        traffic if traffic.wire_burst() <= Bytes(300) => 4,
        traffic if traffic.max_frames_per_interval == 1 => 2,
        _ => 3,
    }
}

/// The most that a meter may save up, if it is to let in no more than [`tolerated_bursts`] while a
/// window's frames come. All of it is needed: after two bursts in one window, the next may come early in its own.
pub(super) fn meter_allowance(stream: &Stream, (first, last): (i64, i64)) -> Nanos {
    let traffic = stream.request.traffic;
    let less_than_a_frame = Nanos(traffic.interval.0 / u64::from(traffic.max_frames_per_interval) * 9 / 10);
    let gained_meanwhile = Nanos((last - first) as u64).min(traffic.interval);
    (traffic.interval * tolerated_bursts(stream) + less_than_a_frame).saturating_sub(gained_meanwhile)
}

/// How frames come to be in the talker's queue.
#[derive(Debug, Clone, Copy)]
enum Sending {
    /// Whenever the application likes.
    Untimed,
    /// At the offset, give or take the jitter.
    Timed { jitter: Nanos },
    /// From etf, which releases them `delta` before their launch time.
    Launched { delta: Nanos },
}

#[derive(Debug, Clone)]
struct Stage<'a> {
    hop: Hop,
    burst: Bytes,
    /// The tightest deadline at the far end, and whose it is.
    deadline: Option<(Deadline, &'a str)>,
}

/// Streams that share their windows. Untimed streams of one talker port and interval may reach the
/// queue in any order, so they travel together, in windows that hold them all. Any other stream is
/// a bundle by itself.
#[derive(Debug, Clone)]
pub(super) struct Bundle<'a> {
    /// How often its windows come.
    period: Nanos,
    sending: Sending,
    /// The earliest and the latest offset.
    offsets: (Nanos, Nanos),
    /// A tree, with parents before their children.
    stages: Vec<Stage<'a>>,
    pub(super) offset: Nanos,
}

impl<'a> Bundle<'a> {
    fn with(mut self, stream: &'a Stream, route: &Route) -> Self {
        let mut stage_of: HashMap<PortId, usize> =
            self.stages.iter().zip(0..).map(|(s, i)| (s.hop.port, i)).collect();
        for hop in &route.hops {
            let parent = hop.parent.map(|parent| stage_of[&route.hops[parent].port]);
            let stage = *stage_of.entry(hop.port).or_insert_with(|| {
                self.stages.push(Stage {
                    hop: Hop { port: hop.port, parent },
                    burst: Bytes(0),
                    deadline: None,
                });
                self.stages.len() - 1
            });
            let bursts = if parent.is_some() { tolerated_bursts(stream) } else { 1 };
            self.stages[stage].burst += stream.request.traffic.wire_burst() * bursts;
        }
        for leaf in &route.leaves {
            let tightest = &mut self.stages[stage_of[&route.hops[leaf.hop].port]].deadline;
            let own = leaf.deadline.map(|deadline| (deadline, stream.request.name.as_str()));
            *tightest = tightest.iter().copied().chain(own).min_by_key(|(deadline, _)| deadline.limit);
        }
        self
    }

    /// One reservation a stage, for an offset of 0.
    fn reservations(&self, id: usize, network: &Network, loads: &[PortLoad]) -> Vec<Reservation> {
        let ns = |time: Nanos| time.0 as i64;
        let mut reservations: Vec<Reservation> = Vec::with_capacity(self.stages.len());
        for stage in &self.stages {
            let port = stage.hop.port;
            let timing = PortTiming::of(network, port, &loads[port]);
            let (late, handover) = (ns(timing.lateness()), ns(timing.software_delay));
            let burst = ns(network.ports[port].speed.time_of(stage.burst));
            let single_cycle = timing.mode.single_cycle;
            let shared = if single_cycle.is_some() { QueueKey::Bundle(id) } else { QueueKey::Scheduled };
            // When the last frame may start, and for how long after its gate has closed it may still be leaving.
            let (queue, arrive, open, last_start, tail) = match (stage.hop.parent, self.sending) {
                (Some(parent), _) => {
                    let (arrive, open) =
                        arrivals(network, self.stages[parent].hop.port, &reservations[parent]);
                    (shared, arrive, open, open + late, 0)
                }
                (None, Sending::Untimed) => (
                    QueueKey::Bundle(id),
                    0,
                    0,
                    late,
                    if timing.mode.hardware_timing { 0 } else { late + burst },
                ),
                (None, Sending::Timed { jitter }) => {
                    (shared, -ns(jitter) - handover, 0, ns(jitter) + handover.max(late), 0)
                }
                // Software etf drops a frame whose time has passed, so the gate opens before it. A gate
                // that stays open between windows leaves it to etf when the frames go.
                (None, Sending::Launched { delta }) => {
                    let early =
                        if single_cycle.is_some() && !timing.mode.hardware_timing { ns(delta) } else { late };
                    (
                        QueueKey::LaunchTime,
                        -ns(delta).max(early),
                        -early,
                        if timing.mode.hardware_timing { late } else { 0 },
                        0,
                    )
                }
            };
            let (period, close) = (single_cycle.unwrap_or(self.period), last_start + burst);
            reservations.push(Reservation {
                bundle: id,
                queue,
                period,
                arrive,
                open,
                close,
                end: close + tail,
            });
        }
        reservations
    }

    fn ports(&self) -> impl Iterator<Item = PortId> {
        self.stages.iter().map(|stage| stage.hop.port)
    }
}

/// From when to when the frames of `reservation` on `port` come into the queues of the bridge behind it.
pub(super) fn arrivals(network: &Network, port: PortId, reservation: &Reservation) -> (i64, i64) {
    let bridge = network.ports[port].peer.map(|peer| network.node_of(peer));
    let processing = bridge.map_or(Nanos(0), |bridge| bridge.processing_delay);
    // A stream gate opens early by as much as its timer may be late, and lets in what comes meanwhile.
    let lead = bridge.filter(|bridge| bridge.policing).map_or(Nanos(0), |bridge| bridge.software_delay);
    let first = reservation.open - (network.sync_error + lead).0 as i64;
    (first, (arrival(network, port, reservation) + processing).0 as i64)
}

/// When the last bit is at the far end of `port`, by any node's clock.
pub(super) fn arrival(network: &Network, port: PortId, reservation: &Reservation) -> Nanos {
    Nanos(reservation.end as u64) + network.ports[port].propagation_delay + network.sync_error
}

#[derive(Debug, Clone, Default)]
pub(super) struct Schedule<'a> {
    pub(super) bundles: Vec<Bundle<'a>>,
}

impl<'a> Schedule<'a> {
    /// Reserves windows for the stream and returns its bundle. A failure changes nothing.
    pub(super) fn add(
        &mut self,
        network: &Network,
        loads: &mut [PortLoad],
        (stream, route): (&'a Stream, &Route),
    ) -> Result<usize, Failure> {
        let (request, talker) = (&stream.request, route.hops[0].port);
        let (interval, period) = (request.traffic.interval, window_period(stream, loads[talker].mode));
        route
            .hops
            .iter()
            .zip([interval].into_iter().chain(std::iter::repeat(period)))
            .try_for_each(|(hop, period)| check_single_cycle(network, hop.port, loads, period))?;
        let sending = match request.time_aware {
            _ if request.launch_time => Sending::Launched { delta: loads[talker].mode.launch_delta },
            Some(offsets) => Sending::Timed { jitter: offsets.jitter },
            None => Sending::Untimed,
        };
        let companions: Vec<usize> = (loads[talker].queues.iter())
            .filter_map(|queue| match (queue, sending) {
                (&QueueKey::Bundle(id), Sending::Untimed)
                    if self.bundles[id].period == period
                        && matches!(self.bundles[id].sending, Sending::Untimed) =>
                {
                    Some(id)
                }
                _ => None,
            })
            .collect();
        let mut joining_failure = None;
        for id in companions {
            match place(network, loads, id, self.bundles[id].clone().with(stream, route)) {
                Ok(bundle) => {
                    self.bundles[id] = bundle;
                    return Ok(id);
                }
                Err(failure) => joining_failure = Some(failure),
            }
        }
        let last_of = |time: Nanos| time.saturating_sub(Nanos(1));
        let offsets = request.time_aware.map_or((Nanos(0), last_of(period)), |own| {
            (own.earliest_offset, own.latest_offset.min(last_of(interval)))
        });
        let alone = Bundle { period, sending, offsets, stages: Vec::new(), offset: Nanos(0) };
        let id = self.bundles.len();
        let bundle =
            place(network, loads, id, alone.with(stream, route)).map_err(
                |failure| match joining_failure {
                    // That it needs a queue of its own is only a consequence of the first failure.
                    Some(first) if failure.code == FailureCode::BridgeResources => first,
                    _ => failure,
                },
            )?;
        self.bundles.push(bundle);
        Ok(id)
    }
}

fn check_single_cycle(
    network: &Network,
    port: PortId,
    loads: &[PortLoad],
    period: Nanos,
) -> Result<(), Failure> {
    let Some(cycle) = loads[port].mode.single_cycle.filter(|cycle| !period.0.is_multiple_of(cycle.0)) else {
        return Ok(());
    };
    let common = cycle.lcm(period).0;
    let reason = format!(
        "the chip of {} ({}) opens each queue once a cycle, and intervals of {cycle} and {period} need {} openings",
        network.label(port),
        network.ports[port].model,
        common / cycle.0 + common / period.0
    );
    let help = r#"choose intervals that divide each other, set launch-time = true on all of this talker's, or set offload = "off""#;
    Err(FailureCode::NotCapable.because(reason, help))
}

/// Finds the bundle an offset, and replaces any reservations that it had.
fn place<'a>(
    network: &Network,
    loads: &mut [PortLoad],
    id: usize,
    mut bundle: Bundle<'a>,
) -> Result<Bundle<'a>, Failure> {
    let wanted = bundle.reservations(id, network, loads);
    let latest_by_deadline = check_deadlines(network, &bundle, &wanted)?;
    let mut ports = Vec::new();
    for (port, own) in bundle.ports().zip(wanted) {
        loads[port].check_queue(network, port, own.queue)?;
        let others: Vec<Reservation> =
            loads[port].reservations.iter().filter(|r| r.bundle != id).copied().collect();
        let timing = PortTiming::of(network, port, &loads[port]);
        check_cycle(network, port, own, &others, timing)?;
        ports.push(PortDemand { port, own, others, timing });
    }

    let (earliest, latest) = bundle.offsets;
    bundle.offset = first_fit(&ports, earliest, latest).map_err(|port| {
        let reason =
            format!("no offset from {earliest} to {latest} finds a free window on {}", network.label(port));
        let help =
            "lengthen intervals, make them divide each other, or lower software-delay and processing-delay";
        FailureCode::ClassBandwidth.because(reason, help)
    })?;
    if bundle.offset > latest_by_deadline {
        let reason = format!(
            "its first free offset is {}, and its max-latency needs one of at most {latest_by_deadline}",
            bundle.offset
        );
        return Err(FailureCode::MaxLatency
            .because(reason, "raise max-latency, which counts from the start of the interval"));
    }

    for demand in &mut ports {
        demand.others.push(demand.own.shifted(bundle.offset.0 as i64));
        check_gates(network, demand)?;
    }
    for demand in ports {
        loads[demand.port].take_queue(demand.own.queue);
        loads[demand.port].reservations = demand.others;
    }
    Ok(bundle)
}

/// Returns the latest offset that the deadlines allow.
fn check_deadlines(network: &Network, bundle: &Bundle<'_>, wanted: &[Reservation]) -> Result<Nanos, Failure> {
    let mut latest = Nanos(u64::MAX);
    for (stage, reservation) in bundle.stages.iter().zip(wanted) {
        let Some((deadline, owner)) = stage.deadline else { continue };
        let latency = arrival(network, stage.hop.port, reservation);
        if latency > deadline.limit {
            let reason = format!(
                "the bound of {owner:?} after {} would be {latency}, above its max-latency of {}",
                network.label(stage.hop.port),
                deadline.limit
            );
            let help =
                "raise max-latency, or lower software-delay and processing-delay if the hosts allow it";
            return Err(FailureCode::MaxLatency.because(reason, help));
        }
        if deadline.includes_offset {
            latest = latest.min(deadline.limit.saturating_sub(latency));
        }
    }
    Ok(latest)
}

struct PortDemand {
    port: PortId,
    own: Reservation,
    others: Vec<Reservation>,
    timing: PortTiming,
}

fn too_many_entries(network: &Network, port: PortId, count: u64, limit: usize) -> Failure {
    let reason =
        format!("{} would need {count} gate entries or more, and the limit is {limit}", network.label(port));
    FailureCode::BridgeResources
        .because(reason, "choose intervals that are closer together and divide each other")
}

/// What can be ruled out before an offset is known. It also bounds the search for one.
fn check_cycle(
    network: &Network,
    port: PortId,
    own: Reservation,
    others: &[Reservation],
    timing: PortTiming,
) -> Result<(), Failure> {
    let stay = Nanos((own.end - own.arrive) as u64) + timing.shortest_frame;
    if stay > own.period {
        let reason = format!(
            "its frames may stay {stay} at {}, longer than its interval or the port's cycle of {}",
            network.label(port),
            own.period
        );
        let help =
            "lengthen the interval, or lower software-delay and processing-delay if the hosts allow it";
        return Err(FailureCode::ClassBandwidth.because(reason, help));
    }
    let cycle = cycle_of(others).lcm(own.period);
    if cycle > limits::GATE_CYCLE {
        let reason = format!(
            "the gate cycle of {} would be {cycle}, and the limit is {}",
            network.label(port),
            limits::GATE_CYCLE
        );
        return Err(
            FailureCode::BridgeResources.because(reason, "choose shorter intervals that divide each other")
        );
    }
    // Something follows every window: shared time, or at least closed gates.
    let entries =
        2 * others.iter().chain([&own]).map(|reservation| cycle.0 / reservation.period.0).sum::<u64>();
    if entries > timing.mode.most_entries as u64 {
        return Err(too_many_entries(network, port, entries, timing.mode.most_entries));
    }
    Ok(())
}

fn check_gates(network: &Network, demand: &PortDemand) -> Result<(), Failure> {
    let Some(timeline) = Timeline::new(&demand.others, demand.timing) else { return Ok(()) };
    if timeline.entry_count() > demand.timing.mode.most_entries {
        return Err(too_many_entries(
            network,
            demand.port,
            timeline.entry_count() as u64,
            demand.timing.mode.most_entries,
        ));
    }
    if timeline.open_time().share == 0.0 {
        let reason = format!(
            "windows and guard bands of {} would leave {} no time for gPTP and best effort",
            demand.timing.guard_band(),
            network.label(demand.port)
        );
        return Err(FailureCode::Bandwidth
            .because(reason, "lengthen intervals, use a faster link, or lower software-delay"));
    }
    Ok(())
}

/// The first offset at which nothing collides, or the port that ruled out the last one.
fn first_fit(ports: &[PortDemand], earliest: Nanos, latest: Nanos) -> Result<Nanos, PortId> {
    let mut offset = earliest.0 as i64;
    loop {
        let before = offset;
        for demand in ports {
            // The margin keeps room for a gate entry between two windows.
            let margin = demand.timing.shortest_frame.0 as i64;
            for other in &demand.others {
                let own = demand.own.shifted(offset);
                let from = |r: &Reservation| if own.queue == other.queue { r.arrive } else { r.open };
                let common_period = own.period.gcd(other.period).0 as i64;
                let delay = delay_to_clear(
                    (from(&own), own.end + margin),
                    (from(other), other.end + margin),
                    common_period,
                );
                offset = delay
                    .map(|delay| offset + delay)
                    .filter(|&offset| offset as u64 <= latest.0)
                    .ok_or(demand.port)?;
            }
        }
        if offset == before {
            return Ok(Nanos(offset as u64));
        }
    }
}

/// How much later `own` must be to miss `other`. Two periodic spans meet exactly if they overlap
/// modulo the greatest common divisor of their periods. `None` if they always do.
fn delay_to_clear(own: (i64, i64), other: (i64, i64), common_period: i64) -> Option<i64> {
    let (own_length, other_length) = (own.1 - own.0, other.1 - other.0);
    if own_length + other_length > common_period {
        return None;
    }
    let since_other_ended = (own.0 - other.1).rem_euclid(common_period);
    let fits = since_other_ended + own_length + other_length <= common_period;
    Some(if fits { 0 } else { common_period - since_other_ended })
}

/// How early a talker may hand over the frames of `own` without their taking an earlier window.
pub(super) fn send_ahead(own: &Reservation, on_port: &[Reservation]) -> Nanos {
    let most = MOST_SEND_AHEAD.min(Nanos(own.period.0 / 2));
    if own.queue == QueueKey::LaunchTime {
        return most;
    }
    let gap = |other: &Reservation| {
        Nanos((own.open - other.end).rem_euclid(own.period.gcd(other.period).0 as i64) as u64)
    };
    on_port.iter().filter(|other| other.queue == own.queue).map(gap).fold(most, Nanos::min)
}
