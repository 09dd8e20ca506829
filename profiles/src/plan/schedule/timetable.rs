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

/// The lanes, and last the queue for launch times.
const QUEUES: usize = 9;

fn queue_index(queue: QueueKey) -> usize {
    if let QueueKey::Lane(lane) = queue { lane.into() } else { QUEUES - 1 }
}

/// A window, packed so that a search touches little memory. No period is too long for it.
#[derive(Debug, Clone, Copy)]
struct Entry {
    /// Within the period.
    start: u32,
    length: u32,
    /// How long before the start its frames may be in their queue.
    lead: u32,
    queue: u8,
}

/// The windows of one period, in order.
#[derive(Debug, Clone)]
struct Beat {
    period: i64,
    entries: Vec<Entry>,
    /// Their lengths together.
    total: i64,
    /// No entry's lead is longer.
    longest_lead: i64,
}

impl Beat {
    /// How many entries start by `time`. Windows are mostly spread evenly, so a look round the place
    /// that this suggests touches far less memory than halving does.
    fn count_until(&self, time: i64) -> usize {
        const NEAR: usize = 8;
        let (entries, is_by) = (&self.entries[..], |entry: &Entry| i64::from(entry.start) <= time);
        let guess = (entries.len() as i64 * time / self.period) as usize;
        if entries.get(guess).is_some_and(is_by) {
            let (near, far) = entries[guess..].split_at(NEAR.min(entries.len() - guess));
            guess
                + near
                    .iter()
                    .position(|entry| !is_by(entry))
                    .unwrap_or_else(|| near.len() + far.partition_point(is_by))
        } else {
            let (far, near) = entries[..guess].split_at(guess.saturating_sub(NEAR));
            near.iter()
                .rposition(is_by)
                .map_or_else(|| far.partition_point(is_by), |last| far.len() + last + 1)
        }
    }

    /// Tells `meets` of the windows that `own` overlaps, or with `in_queue` of the stays: each one's
    /// queue, and how much later `own` would have to start. It stops when `meets` gives a result.
    fn visit<T>(&self, own: &Span, in_queue: bool, mut meets: impl FnMut(u8, i64) -> Option<T>) -> Option<T> {
        let lead = |entry: &Entry| if in_queue { i64::from(entry.lead) } else { 0 };
        let common = gcd(self.period, own.period);
        let repeats = if common == self.period { 1 } else { self.period / common };
        if repeats > self.entries.len() as i64 {
            return self.entries.iter().find_map(|entry| {
                let (start, length) =
                    (i64::from(entry.start) - lead(entry), i64::from(entry.length) + lead(entry));
                meets(
                    entry.queue,
                    Span { period: common, ..*own }.clash_with(&Span { start, length, period: common })?,
                )
            });
        }
        let reach = own.length - 1 + if in_queue { self.longest_lead } else { 0 };
        let mut farthest = (own.start + reach).rem_euclid(self.period);
        for _ in 0..repeats {
            // Walk back from the last window that could matter. `start` is counted from that window's cycle.
            let (mut index, mut start) = (self.count_until(farthest), farthest - reach);
            loop {
                (index, start) = if index > 0 {
                    (index - 1, start)
                } else {
                    (self.entries.len() - 1, start + self.period)
                };
                let entry = &self.entries[index];
                let delay = i64::from(entry.start) + i64::from(entry.length) - start;
                if delay <= 0 {
                    break;
                }
                if i64::from(entry.start) - lead(entry) < start + own.length
                    && let Some(result) = meets(entry.queue, delay)
                {
                    return Some(result);
                }
            }
            farthest += if farthest + common < self.period { common } else { common - self.period };
        }
        None
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Usage {
    pub(super) windows: u32,
    pub(super) exclusive: bool,
}

/// For each queue, how much later frames would have to come to find it free; 0 if it is.
pub(super) struct QueueClashes([i64; QUEUES]);

impl QueueClashes {
    pub(super) fn of(&self, queue: QueueKey) -> Option<i64> {
        Some(self.0[queue_index(queue)]).filter(|delay| *delay > 0)
    }
}

#[derive(Debug, Clone, Default)]
pub(in crate::plan) struct Timetable {
    pub(in crate::plan) reservations: Vec<Reservation>,
    /// None is empty.
    beats: Vec<Beat>,
    usage: [Usage; QUEUES],
}

impl Timetable {
    pub(in crate::plan) fn is_empty(&self) -> bool {
        self.reservations.is_empty()
    }

    pub(super) fn usage(&self, queue: QueueKey) -> Usage {
        self.usage[queue_index(queue)]
    }

    pub(in crate::plan) fn has_launches(&self) -> bool {
        self.usage(QueueKey::LaunchTime).windows > 0
    }

    /// Up to the last that is in use.
    fn lanes(&self) -> &[Usage] {
        let lanes = &self.usage[..QUEUES - 1];
        &lanes[..lanes.iter().rposition(|lane| lane.windows > 0).map_or(0, |last| last + 1)]
    }

    pub(in crate::plan) fn lanes_in_use(&self) -> usize {
        self.lanes().len()
    }

    pub(in crate::plan) fn shared_lanes(&self) -> usize {
        self.lanes().iter().filter(|lane| !lane.exclusive).count()
    }

    /// After how long all windows repeat together. It saturates.
    pub(super) fn cycle(&self) -> Nanos {
        self.beats.iter().fold(Nanos(1), |cycle, beat| Nanos(beat.period as u64).lcm(cycle))
    }

    pub(super) fn windows_in(&self, cycle: Nanos) -> u64 {
        let count = |beat: &Beat| (cycle.0 / beat.period as u64).saturating_mul(beat.entries.len() as u64);
        self.beats.iter().map(count).fold(0, u64::saturating_add)
    }

    pub(super) fn busy_in(&self, cycle: Nanos) -> Nanos {
        self.beats.iter().map(|beat| Nanos(beat.total as u64) * (cycle.0 / beat.period as u64)).sum()
    }

    /// If the span meets a window, how much later it must at least start.
    pub(super) fn wire_clash(&self, own: &Span) -> Option<i64> {
        self.beats.iter().find_map(|beat| beat.visit(own, false, |_, delay| Some(delay)))
    }

    pub(super) fn queue_clashes(&self, stay: &Span) -> QueueClashes {
        let mut delays = [0; QUEUES];
        for beat in &self.beats {
            beat.visit(stay, true, |queue, delay| {
                delays[usize::from(queue)] = delay.max(delays[usize::from(queue)]);
                None::<()>
            });
        }
        QueueClashes(delays)
    }

    pub(super) fn insert(&mut self, own: Reservation) {
        let (Span { start, length, period }, lead) = (own.on_the_wire(), own.open - own.arrive);
        let at = self.beats.partition_point(|beat| beat.period < period);
        if self.beats.get(at).is_none_or(|beat| beat.period != period) {
            self.beats.insert(at, Beat { period, entries: Vec::new(), total: 0, longest_lead: 0 });
        }
        let (beat, queue) = (&mut self.beats[at], queue_index(own.queue));
        let entry = Entry {
            start: start.rem_euclid(period) as u32,
            length: length as u32,
            lead: lead as u32,
            queue: queue as u8,
        };
        beat.entries.insert(beat.count_until(entry.start.into()), entry);
        (beat.total, beat.longest_lead) = (beat.total + length, beat.longest_lead.max(lead));
        self.usage[queue] = Usage { windows: self.usage[queue].windows + 1, exclusive: own.exclusive };
        self.reservations.push(own);
    }

    pub(super) fn remove(&mut self, own: &Reservation) {
        let (Span { start, length, period }, queue) = (own.on_the_wire(), queue_index(own.queue));
        let start = start.rem_euclid(period) as u32;
        for beat in self.beats.iter_mut().filter(|beat| beat.period == period) {
            beat.total -= length;
            beat.entries.remove(beat.entries.partition_point(|other| other.start < start));
        }
        self.beats.retain(|beat| !beat.entries.is_empty());
        self.usage[queue] = Usage { windows: self.usage[queue].windows - 1, exclusive: false };
        if let Some(at) =
            self.reservations.iter().rposition(|other| (other.bundle, other.stage) == (own.bundle, own.stage))
        {
            self.reservations.swap_remove(at);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    const HYPERPERIOD: i64 = 120;

    fn window() -> impl Strategy<Value = Reservation> {
        let periods = prop::sample::select(vec![12, 20, 24, 30, 60, 120]);
        (-200..200i64, 0..8i64, 1..4i64, periods, 0..2u8).prop_map(|(open, lead, length, period, lane)| {
            Reservation {
                bundle: 0,
                stage: 0,
                queue: QueueKey::Lane(lane),
                exclusive: false,
                at_talker: false,
                margin: 0,
                period,
                arrive: open - lead,
                open,
                close: open + length,
                end: open + length,
            }
        })
    }

    fn moments(span: Span) -> u128 {
        let is_taken = |time: &i64| (time - span.start).rem_euclid(span.period) < span.length;
        (0..HYPERPERIOD).filter(is_taken).map(|time| 1 << time).sum()
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn every_clash_is_found_and_no_free_start_is_skipped(windows in prop::collection::vec(window(), 1..60)) {
            let (mut table, mut wire, mut lanes) = (Timetable::default(), 0, [0; 2]);
            for own in windows {
                let (span, stay, lane) = (own.on_the_wire(), own.in_the_queue(), queue_index(own.queue));
                let delays = [table.wire_clash(&span), table.queue_clashes(&stay).of(own.queue)];
                for (delay, span, taken) in [(delays[0], span, wire), (delays[1], stay, lanes[lane])] {
                    prop_assert_eq!(delay.is_some(), moments(span) & taken != 0);
                    for later in 0..delay.unwrap_or(0) {
                        prop_assert_ne!(moments(Span { start: span.start + later, ..span }) & taken, 0);
                    }
                }
                if delays == [None; 2] {
                    table.insert(own);
                    (wire, lanes[lane]) = (wire | moments(span), lanes[lane] | moments(stay));
                }
            }
        }
    }
}
