//! When one port's wire and queues are taken.

use crate::Nanos;
use crate::plan::load::QueueKey;

/// One bundle's use of one port, in nanoseconds from some start of its interval.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::plan) struct Reservation {
    pub(in crate::plan) bundle: u32,
    pub(in crate::plan) stage: u32,
    pub(in crate::plan) queue: QueueKey,
    /// No other bundle may use the queue.
    pub(super) exclusive: bool,
    pub(in crate::plan) at_talker: bool,
    pub(super) margin: i32,
    pub(in crate::plan) period: i64,
    /// The first moment at which a frame may be in the queue.
    pub(super) arrive: i64,
    pub(in crate::plan) open: i64,
    pub(super) close: i64,
    /// When the last bit has left. After `close` only if frames may be released at the last moment.
    pub(in crate::plan) end: i64,
}

impl Reservation {
    pub(super) fn shifted(self, by: i64) -> Self {
        Self {
            arrive: self.arrive + by,
            open: self.open + by,
            close: self.close + by,
            end: self.end + by,
            ..self
        }
    }

    pub(super) fn on_the_wire(&self) -> Span {
        Span { start: self.open, length: self.end + i64::from(self.margin) - self.open, period: self.period }
    }

    pub(super) fn in_the_queue(&self) -> Span {
        Span {
            start: self.arrive,
            length: self.end + i64::from(self.margin) - self.arrive,
            period: self.period,
        }
    }
}

/// A stretch of time that repeats.
#[derive(Debug, Clone, Copy)]
pub(super) struct Span {
    pub(super) start: i64,
    pub(super) length: i64,
    pub(super) period: i64,
}

/// Quick for periods that divide each other.
pub(super) fn gcd(a: i64, b: i64) -> i64 {
    if a == b { a } else { Nanos(a.max(b) as u64).gcd(Nanos(a.min(b) as u64)).0 as i64 }
}

impl Span {
    /// How much later it would have to start to come after the last repeat of `other` that it meets.
    /// Two spans meet exactly if they overlap modulo the greatest common divisor of their periods.
    pub(super) fn clash_with(&self, other: &Self) -> Option<i64> {
        let common = gcd(self.period, other.period);
        let last = self.start + self.length - 1;
        let other_end = last - (last - other.start).rem_euclid(common) + other.length;
        (other_end > self.start).then_some(other_end - self.start)
    }
}

/// Spans of one period that do not overlap: each one's start, within the period, and its end.
#[derive(Debug, Clone)]
struct Beat {
    period: i64,
    spans: Vec<(i64, i64)>,
    /// Their lengths together.
    total: i64,
}

impl Beat {
    fn clash_with(&self, own: &Span) -> Option<i64> {
        let common = gcd(self.period, own.period);
        let repeats = if common == self.period { 1 } else { self.period / common };
        if repeats > self.spans.len() as i64 {
            let span = |&(start, end): &(i64, i64)| Span { start, length: end - start, period: common };
            return self
                .spans
                .iter()
                .find_map(|other| Span { period: common, ..*own }.clash_with(&span(other)));
        }
        let mut last = (own.start + own.length - 1).rem_euclid(self.period);
        (0..repeats).find_map(|_| {
            let end = match self.spans.partition_point(|&(start, _)| start <= last) {
                0 => self.spans.last()?.1 - self.period,
                after => self.spans[after - 1].1,
            };
            let delay = end - (last + 1 - own.length);
            last += if last + common < self.period { common } else { common - self.period };
            (delay > 0).then_some(delay)
        })
    }
}

/// Repeating spans that never meet, sorted so that a clash is quick to find.
#[derive(Debug, Clone, Default)]
pub(super) struct Track(Vec<Beat>);

impl Track {
    /// If the span meets one of them, how much later it must at least start.
    pub(super) fn clash_with(&self, own: &Span) -> Option<i64> {
        self.0.iter().find_map(|beat| beat.clash_with(own))
    }

    fn insert(&mut self, Span { start, length, period }: Span) {
        let at = self.0.partition_point(|beat| beat.period < period);
        if self.0.get(at).is_none_or(|beat| beat.period != period) {
            self.0.insert(at, Beat { period, spans: Vec::new(), total: 0 });
        }
        self.0[at].total += length;
        let (start, spans) = (start.rem_euclid(period), &mut self.0[at].spans);
        spans.insert(spans.partition_point(|other| other.0 < start), (start, start + length));
    }

    fn remove(&mut self, Span { start, length, period }: Span) {
        let start = start.rem_euclid(period);
        for beat in self.0.iter_mut().filter(|beat| beat.period == period) {
            beat.total -= length;
            beat.spans.remove(beat.spans.partition_point(|other| other.0 < start));
        }
        self.0.retain(|beat| !beat.spans.is_empty());
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct Lane {
    pub(super) track: Track,
    pub(super) exclusive: bool,
}

#[derive(Debug, Clone, Default)]
pub(in crate::plan) struct Timetable {
    pub(in crate::plan) reservations: Vec<Reservation>,
    pub(super) wire: Track,
    pub(super) launches: Track,
    /// The last one is in use.
    pub(super) lanes: Vec<Lane>,
}

impl Timetable {
    pub(in crate::plan) fn is_empty(&self) -> bool {
        self.reservations.is_empty()
    }

    pub(in crate::plan) fn has_launches(&self) -> bool {
        !self.launches.is_empty()
    }

    pub(in crate::plan) fn lanes_in_use(&self) -> usize {
        self.lanes.len()
    }

    pub(in crate::plan) fn shared_lanes(&self) -> usize {
        self.lanes.iter().filter(|lane| !lane.exclusive).count()
    }

    /// After how long all windows repeat together. It saturates.
    pub(super) fn cycle(&self) -> Nanos {
        self.wire.0.iter().fold(Nanos(1), |cycle, beat| cycle.lcm(Nanos(beat.period as u64)))
    }

    pub(super) fn windows_in(&self, cycle: Nanos) -> u64 {
        let count = |beat: &Beat| (cycle.0 / beat.period as u64).saturating_mul(beat.spans.len() as u64);
        self.wire.0.iter().map(count).fold(0, u64::saturating_add)
    }

    pub(super) fn busy_in(&self, cycle: Nanos) -> Nanos {
        self.wire.0.iter().map(|beat| Nanos(beat.total as u64) * (cycle.0 / beat.period as u64)).sum()
    }

    pub(super) fn insert(&mut self, own: Reservation) {
        self.wire.insert(own.on_the_wire());
        if let QueueKey::Lane(lane) = own.queue {
            let lane = usize::from(lane);
            self.lanes.resize_with(self.lanes.len().max(lane + 1), Lane::default);
            self.lanes[lane].track.insert(own.in_the_queue());
            self.lanes[lane].exclusive = own.exclusive;
        } else {
            self.launches.insert(own.in_the_queue());
        }
        self.reservations.push(own);
    }

    pub(super) fn remove(&mut self, own: &Reservation) {
        self.wire.remove(own.on_the_wire());
        if let QueueKey::Lane(lane) = own.queue {
            let lane = &mut self.lanes[usize::from(lane)];
            lane.track.remove(own.in_the_queue());
            lane.exclusive = false;
            while self.lanes.pop_if(|lane| lane.track.is_empty()).is_some() {}
        } else {
            self.launches.remove(own.in_the_queue());
        }
        let at = self
            .reservations
            .iter()
            .rposition(|other| (other.bundle, other.stage) == (own.bundle, own.stage));
        at.map(|at| self.reservations.swap_remove(at));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    const HYPERPERIOD: i64 = 120;

    fn span() -> impl Strategy<Value = Span> {
        (-200..200i64, 1..6i64, prop::sample::select(vec![12, 20, 24, 30, 60, 120]))
            .prop_map(|(start, length, period)| Span { start, length, period })
    }

    fn moments(span: &Span) -> u128 {
        let is_taken = |time: &i64| (time - span.start).rem_euclid(span.period) < span.length;
        (0..HYPERPERIOD).filter(is_taken).map(|time| 1 << time).sum()
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn a_track_finds_every_clash_and_skips_no_free_start(spans in prop::collection::vec(span(), 1..40)) {
            let (mut track, mut taken) = (Track::default(), 0);
            for span in spans {
                let delay = track.clash_with(&span);
                prop_assert_eq!(delay.is_some(), moments(&span) & taken != 0);
                for later in 0..delay.unwrap_or(0) {
                    prop_assert_ne!(moments(&Span { start: span.start + later, ..span }) & taken, 0);
                }
                if delay.is_none() {
                    track.insert(span);
                    taken |= moments(&span);
                }
            }
        }
    }
}
