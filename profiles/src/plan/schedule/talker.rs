//! What the windows allow a talker, and what the node after it must hold it to.

use super::bundle::{Placed, Sending, arrivals, tolerated_bursts};
use super::timetable::{Reservation, gcd};
use crate::Nanos;
use crate::config::StreamGate;
use crate::model::network::Network;
use crate::model::stream::Stream;
use crate::plan::load::{PortLoad, QueueKey};

/// More would not help a talker to be on time, and would only hold its data back.
const MOST_SEND_AHEAD: Nanos = Nanos::micros(500);

/// How early a talker may hand over the bundle's frames without their taking an earlier window.
pub(in crate::plan) fn send_ahead(network: &Network, loads: &[PortLoad], placed: &Placed) -> Nanos {
    let at_port = |(stage, own): (&super::bundle::Stage, &Reservation)| {
        let most = MOST_SEND_AHEAD.min(Nanos(own.period as u64 / 2));
        let gap = |other: &Reservation| {
            Nanos((own.open - other.end).rem_euclid(gcd(own.period, other.period)) as u64)
        };
        let same_queue = |other: &&Reservation| other.queue == own.queue && own.queue != QueueKey::LaunchTime;
        loads[stage.port].timetable.reservations.iter().filter(same_queue).map(gap).fold(most, Nanos::min)
    };
    // In tsnkit's model a talker releases its frames exactly.
    let roots = placed
        .bundle
        .stages
        .iter()
        .zip(&placed.windows)
        .filter(|(_, window)| window.at_talker && network.slot.is_none());
    roots.map(at_port).min().unwrap_or_default()
}

/// When the frames of one of the talker's windows come into the next node.
fn first_arrivals(network: &Network, placed: &Placed, stage: usize) -> (i64, i64) {
    let window = &placed.windows[stage];
    let (first, last) = arrivals(network, &placed.bundle.stages[stage], window.end - window.open);
    (window.open + first, window.open + last)
}

/// The most that a meter may save up, if it is to let in no more than the tolerated bursts while a
/// window's frames come. All of it is needed: after two bursts in one window, the next may come early in its own.
pub(in crate::plan) fn meter_allowance(
    network: &Network,
    stream: &Stream,
    placed: &Placed,
    stage: usize,
) -> Nanos {
    let ((first, last), interval) = (first_arrivals(network, placed, stage), stream.interval());
    let less_than_a_frame = Nanos(interval.0 / stream.frames() * 9 / 10);
    let gained_meanwhile = Nanos((last - first) as u64).min(interval);
    (interval * tolerated_bursts(network, stream) + less_than_a_frame).saturating_sub(gained_meanwhile)
}

/// `None` if it would never close.
pub(in crate::plan) fn stream_gate(
    network: &Network,
    stream: &Stream,
    placed: &Placed,
    stage: usize,
) -> Option<StreamGate> {
    let (first, last) = first_arrivals(network, placed, stage);
    let is_launched =
        placed.bundle.sending == Sending::Launched && stream.interval() <= crate::model::limits::GATE_CYCLE;
    let cycle = if is_launched { stream.interval() } else { Nanos(placed.windows[stage].period as u64) };
    let (start, length) = (Nanos(first.rem_euclid(cycle.0 as i64) as u64), Nanos((last - first) as u64));
    (length < cycle).then_some(StreamGate { cycle, start, length })
}
