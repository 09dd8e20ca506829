//! The neighbour's rate and the link's delay, from completed Pdelay exchanges.

use std::collections::VecDeque;

use crate::{Span, Time};

/// Over more exchanges the rate would lag behind a neighbour that is being steered.
const RATE_EXCHANGES: usize = 4;
/// A cable does not change, and its error adds to that of every other hop, so the memory is long.
const DELAY_SAMPLES: usize = 128;
/// So many delays in a row, all far to one side of the rest, mean that the link has changed.
const CHANGED_SAMPLES: usize = 4;
const LEAST_CHANGE_NS: f64 = 100.0;
/// A larger rate offset can only be a step of one of the clocks.
const LARGEST_RATE: f64 = 1e-3;

/// The four timestamps, in the order in which they happen.
#[derive(Debug, Clone, Copy)]
pub(super) struct Exchange {
    pub(super) request_sent: Time,
    pub(super) request_received: Time,
    pub(super) response_sent: Time,
    pub(super) response_received: Time,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Estimate {
    exchanges: VecDeque<Exchange>,
    delays_ns: VecDeque<f64>,
    /// The neighbour's rate over ours, minus 1.
    pub(super) rate: Option<f64>,
    pub(super) delay: Option<Span>,
}

fn rate_between(earlier: &Exchange, later: &Exchange) -> f64 {
    let ours = later.response_received - earlier.response_received;
    (later.response_sent - earlier.response_sent - ours).nanos_f64() / ours.nanos_f64()
}

/// The mean of the middle four fifths, and their range.
fn trimmed<'a>(samples: impl Iterator<Item = &'a f64>) -> (f64, f64) {
    let mut sorted: Vec<f64> = samples.copied().collect();
    sorted.sort_unstable_by(f64::total_cmp);
    let cut = if sorted.len() < 3 { 0 } else { sorted.len().div_ceil(10) };
    let kept = &sorted[cut..sorted.len() - cut];
    (
        kept.iter().sum::<f64>() / kept.len() as f64,
        kept.last().zip(kept.first()).map_or(0.0, |(high, low)| high - low),
    )
}

impl Estimate {
    pub(super) fn add(&mut self, exchange: Exchange) {
        let continues =
            self.exchanges.back().is_some_and(|last| rate_between(last, &exchange).abs() <= LARGEST_RATE);
        if continues {
            self.rate = self
                .exchanges
                .front()
                .map(|first| rate_between(first, &exchange).clamp(-LARGEST_RATE, LARGEST_RATE));
        } else {
            self.exchanges.clear();
        }
        push_bounded(&mut self.exchanges, exchange, RATE_EXCHANGES);
        // The step that broke the series may lie inside this very exchange.
        let Some(rate) = self.rate.filter(|_| continues) else { return };
        let round_trip = (exchange.response_received - exchange.request_sent).nanos_f64() * (1.0 + rate);
        let turnaround = (exchange.response_sent - exchange.request_received).nanos_f64();
        push_bounded(&mut self.delays_ns, (round_trip - turnaround) / 2.0, DELAY_SAMPLES);
        self.forget_if_changed();
        self.delay = Some(Span::from_nanos_f64(trimmed(self.delays_ns.iter()).0));
    }

    fn forget_if_changed(&mut self) {
        let Some(older) = self.delays_ns.len().checked_sub(CHANGED_SAMPLES).filter(|&older| older > 0) else {
            return;
        };
        let (mean, range) = trimmed(self.delays_ns.range(..older));
        let margin = LEAST_CHANGE_NS.max(2.0 * range);
        let all_beyond =
            |side: f64| self.delays_ns.range(older..).all(|delay| (delay - mean) * side > margin);
        if all_beyond(1.0) || all_beyond(-1.0) {
            self.delays_ns.drain(..older);
        }
    }
}

fn push_bounded<T>(queue: &mut VecDeque<T>, item: T, most: usize) {
    if queue.len() == most {
        queue.pop_front();
    }
    queue.push_back(item);
}
