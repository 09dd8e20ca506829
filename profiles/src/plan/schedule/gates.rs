//! Lays a port's windows out over its cycle, with guard bands, as a gate control list.

use std::collections::HashMap;

use super::timetable::Reservation;
use super::timing::{PortTiming, cycle_pause, margin};
use crate::Nanos;
use crate::config::{GateEntry, GateList};
use crate::model::network::{Network, PortId};
use crate::plan::load::{PortLoad, QueueKey};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Gates {
    Window(QueueKey),
    Closed,
    /// Every queue that has no windows is open; of the two for cyclic streams, this one.
    Shared(Option<u8>),
}

/// A window, and the time until the next.
#[derive(Debug, Clone, Copy)]
struct Turn {
    window: Reservation,
    next_opens: i64,
    /// The other queues get the time between.
    shares: bool,
    /// The gate stays open until another opens, which saves an entry.
    lingers: bool,
    /// Nothing comes into the queue until the next window opens.
    may_linger: bool,
}

/// The alternation of the two queues for cyclic streams.
#[derive(Debug, Clone, Copy)]
struct Cycles {
    length: i64,
    /// Both are closed for so long at the start.
    dead: i64,
    shortest_entry: i64,
}

pub(in crate::plan) struct Timeline {
    base_time: Nanos,
    cycle: Nanos,
    spans: Vec<(Gates, i64)>,
    timing: PortTiming,
    cycles: Option<Cycles>,
    has_windows: bool,
}

/// What gates leave to the other queues: in any time t, at least `share` × t − `lag_ns`.
#[derive(Debug, Clone, Copy)]
pub(in crate::plan) struct OpenTime {
    pub(in crate::plan) share: f64,
    pub(in crate::plan) lag_ns: f64,
}

impl Timeline {
    /// `None` for a port without gates. If its list cannot be short enough, the least number of entries.
    pub(in crate::plan) fn of(
        network: &Network,
        port: PortId,
        load: &PortLoad,
        cqf_cycle: Option<Nanos>,
    ) -> Result<Option<Self>, u64> {
        let (table, cqf_cycle) = (&load.timetable, cqf_cycle.filter(|_| load.has_cycles()));
        if table.is_empty() && cqf_cycle.is_none() {
            return Ok(None);
        }
        let cycle = cqf_cycle.map_or(table.cycle(), |length| table.cycle().lcm(length * 2));
        let splits = load.mode.longest_entry.map_or(0, |longest| cycle.0 / longest.0);
        let least = table.windows_in(cycle).max(splits).max(cqf_cycle.map_or(0, |length| cycle.0 / length.0));
        if least > load.mode.most_entries as u64 || cycle > load.mode.longest_cycle {
            return Err(least.max(load.mode.most_entries as u64 + 1));
        }
        let mut timeline = Self {
            base_time: Nanos(0),
            cycle,
            spans: Vec::new(),
            timing: PortTiming::of(network, port, load),
            cycles: cqf_cycle.map(|length| Cycles {
                length: length.0 as i64,
                dead: cycle_pause(network, port).0 as i64,
                shortest_entry: margin(network, port).0 as i64,
            }),
            has_windows: !table.is_empty(),
        };
        let mut turns = timeline.turns(load);
        let mut spans = timeline.spans_of(&turns);
        if spans.len() > load.mode.most_entries {
            timeline.shorten(&mut turns);
            spans = timeline.spans_of(&turns);
        }
        // The list starts with a window, so that none wraps round its end and is split in two.
        timeline.base_time = Nanos(turns.first().map_or(0, |turn| turn.window.open as u64 % cycle.0));
        timeline.spans = spans;
        if timeline.spans.len() > load.mode.most_entries {
            Err(timeline.spans.len() as u64)
        } else {
            Ok(Some(timeline))
        }
    }

    fn turns(&self, load: &PortLoad) -> Vec<Turn> {
        let (cycle, single_opening) = (self.cycle.0 as i64, self.timing.mode.single_cycle.is_some());
        let mut windows = Vec::with_capacity(load.timetable.windows_in(self.cycle) as usize);
        for own in &load.timetable.reservations {
            let first = own.shifted(own.open.rem_euclid(own.period) - own.open);
            windows.extend((0..cycle / own.period).map(|repeat| first.shifted(repeat * own.period)));
        }
        windows.sort_unstable_by_key(|window| window.open);
        if single_opening {
            // The other queues get one gap, so let it be the longest, and come last.
            let gap_before = |index: usize| {
                (windows[index].open - windows[(index + windows.len() - 1) % windows.len()].end)
                    .rem_euclid(cycle)
            };
            let first = (0..windows.len()).max_by_key(|&index| gap_before(index)).unwrap_or(0);
            windows[..first].iter_mut().for_each(|window| *window = window.shifted(cycle));
            windows.rotate_left(first);
        }
        let end = windows.first().map(|first| first.open + cycle);
        let has_shared_queues = load.has_shared_queues();
        let turn = |(&window, next_opens): (&Reservation, i64)| {
            let is_useful = next_opens - self.timing.guard_band.0 as i64 - window.end
                > self.timing.opening_loss().0 as i64;
            let shares = has_shared_queues && is_useful && (Some(next_opens) == end || !single_opening);
            Turn { window, next_opens, shares, lingers: false, may_linger: false }
        };
        windows.iter().zip(windows.iter().skip(1).map(|window| window.open).chain(end)).map(turn).collect()
    }

    /// Saves entries until the list is short enough. First gates linger, and then the other queues
    /// lose their gaps, from the shortest on. They keep the longest.
    fn shorten(&self, turns: &mut [Turn]) {
        let mut next_arrival: HashMap<QueueKey, i64> = HashMap::new();
        next_arrival.extend(
            turns.iter().rev().map(|turn| (turn.window.queue, turn.window.arrive + self.cycle.0 as i64)),
        );
        for turn in turns.iter_mut().rev() {
            let next = next_arrival.insert(turn.window.queue, turn.window.arrive);
            // A talker may hand its frames over early, or at any time.
            turn.may_linger = !turn.window.at_talker && next.is_some_and(|next| next >= turn.next_opens);
        }
        let entries = |turn: &Turn| self.spans_of(std::slice::from_ref(turn)).len();
        for turn in turns.iter_mut() {
            let lingering = Turn { lingers: turn.may_linger, ..*turn };
            *turn = std::cmp::min_by_key(*turn, lingering, entries);
        }
        let mut total: usize = turns.iter().map(entries).sum();
        let mut shared: Vec<&mut Turn> = turns.iter_mut().filter(|turn| turn.shares).collect();
        shared.sort_by_key(|turn| turn.next_opens - turn.window.end);
        shared.pop();
        for turn in shared {
            let closed = Turn { shares: false, lingers: turn.may_linger, ..*turn };
            if total > self.timing.mode.most_entries && entries(&closed) < entries(turn) {
                total -= entries(turn) - entries(&closed);
                *turn = closed;
            }
        }
    }

    fn spans_of(&self, turns: &[Turn]) -> Vec<(Gates, i64)> {
        let mut spans = Vec::with_capacity(2 * turns.len());
        if turns.is_empty() {
            self.add_shared(&mut spans, 0, self.cycle.0 as i64);
        }
        for &Turn { window, next_opens, shares, lingers, .. } in turns {
            let idle_until = if shares { window.end } else { next_opens };
            let close = if lingers { idle_until } else { window.close };
            self.add(&mut spans, Gates::Window(window.queue), close - window.open);
            self.add(&mut spans, Gates::Closed, idle_until - close);
            if shares {
                let guard_band = self.timing.guard_band.0 as i64;
                self.add_shared(&mut spans, window.end, next_opens - guard_band);
                self.add(&mut spans, Gates::Closed, guard_band);
            }
        }
        spans
    }

    fn add_shared(&self, spans: &mut Vec<(Gates, i64)>, mut from: i64, to: i64) {
        let Some(Cycles { length, dead, shortest_entry }) = self.cycles else {
            return self.add(spans, Gates::Shared(None), to - from);
        };
        while from < to {
            // What would be too short for an entry of its own joins its neighbour.
            let at = from + shortest_entry;
            let start = at - at.rem_euclid(length);
            let (queue, until) = if at < start + dead {
                (None, start + dead)
            } else {
                (Some((at / length % 2) as u8), start + length)
            };
            let until = if until + shortest_entry > to { to } else { until };
            self.add(spans, Gates::Shared(queue), until - from);
            from = until;
        }
    }

    /// Too long a span becomes several entries of about the same length.
    fn add(&self, spans: &mut Vec<(Gates, i64)>, gates: Gates, length: i64) {
        match self.timing.mode.longest_entry {
            _ if length <= 0 => {}
            None => spans.push((gates, length)),
            Some(longest) => {
                let parts = (length as u64).div_ceil(longest.0) as i64;
                spans.extend((0..parts).map(|part| (gates, (length + part) / parts)));
            }
        }
    }

    /// `None` if nothing but the queues for cyclic streams ever closes.
    pub(in crate::plan) fn open_time(&self) -> Option<OpenTime> {
        let is_shared = |span: &(Gates, i64)| matches!(span.0, Gates::Shared(_));
        // Each stretch's length, and how much of it is sure to be of use.
        let stretches = self.spans.chunk_by(|a, b| is_shared(a) == is_shared(b)).map(|spans| {
            let length = spans.iter().map(|span| span.1).sum::<i64>() as f64;
            (length, if is_shared(&spans[0]) { length - self.timing.opening_loss().0 as f64 } else { 0.0 })
        });
        let share = stretches.clone().map(|(_, usable)| usable).sum::<f64>() / self.cycle.0 as f64;
        // The lag is the swing of open time about its average. An opening's loss counts before its
        // usable part; the part of it that comes after only shifts every opening alike.
        let (mut ahead, mut most, mut least) = (0.0, 0.0_f64, 0.0_f64);
        for (length, usable) in stretches {
            ahead -= share * (length - usable);
            least = least.min(ahead);
            ahead += (1.0 - share) * usable;
            most = most.max(ahead);
        }
        self.has_windows.then_some(OpenTime { share, lag_ns: most - least })
    }

    /// `queues` are the port's, by number.
    pub(in crate::plan) fn gate_list(&self, queues: &[QueueKey]) -> GateList {
        let mask = |is_open: &dyn Fn(QueueKey) -> bool| {
            queues.iter().rev().fold(0u8, |mask, &queue| mask << 1 | u8::from(is_open(queue)))
        };
        let bit = |own: QueueKey| queues.binary_search(&own).map_or(0, |number| 1 << number);
        let shared = mask(&|queue| !queue.is_windowed() && !matches!(queue, QueueKey::Cyclic(_)));
        let entry = |&(gates, duration): &(Gates, i64)| {
            let open_queues = match gates {
                Gates::Window(queue) => bit(queue),
                Gates::Closed => 0,
                Gates::Shared(cyclic) => shared | cyclic.map_or(0, |number| bit(QueueKey::Cyclic(number))),
            };
            GateEntry { open_queues, duration: Nanos(duration as u64) }
        };
        let mut entries: Vec<GateEntry> = self.spans.iter().map(entry).collect();
        // Frames with a launch time wait for it, so their gate may stay open from their first window to their last.
        let launching = |span: &(Gates, i64)| span.0 == Gates::Window(QueueKey::LaunchTime);
        if self.timing.mode.single_cycle.is_some()
            && let Some((first, last)) =
                self.spans.iter().position(launching).zip(self.spans.iter().rposition(launching))
        {
            entries[first..=last].iter_mut().for_each(|entry| entry.open_queues |= bit(QueueKey::LaunchTime));
        }
        GateList { base_time: self.base_time, cycle: self.cycle, entries }
    }
}
