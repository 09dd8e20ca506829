//! When one queue's gate is open, by its node's clock.

use super::{Time, time};
use crate::config::PortConfig;

pub(super) struct Gate {
    base: Time,
    cycle: Time,
    /// Each one's start and end, from the base time on, and the open time before it. The last may
    /// run on into the next cycle. `None` for a gate that never closes.
    openings: Option<Vec<(Time, Time, Time)>>,
}

impl Gate {
    /// It opens `late`, and closes on time.
    pub(super) fn of(config: &PortConfig, queue: usize, late: Time) -> Self {
        let Some(gates) = &config.gates else { return Self { base: 0, cycle: 1, openings: None } };
        let (cycle, mut spans, mut start) = (time(gates.cycle), Vec::<(Time, Time)>::new(), 0);
        for entry in &gates.entries {
            let end = start + time(entry.duration);
            match spans.last_mut() {
                _ if entry.open_queues >> queue & 1 == 0 => {}
                Some(last) if last.1 == start => last.1 = end,
                _ => spans.push((start, end)),
            }
            start = end;
        }
        if let [(0, first_end), .., (_, last_end)] = &mut spans[..]
            && *last_end == cycle
        {
            *last_end += *first_end;
            spans.remove(0);
        }
        let mut before = 0;
        let openings = spans.iter().filter(|(start, end)| start + late < *end).map(|&(start, end)| {
            before += end - start - late;
            (start + late, end, before - (end - start - late))
        });
        Self {
            base: time(gates.base_time),
            cycle,
            openings: (spans != [(0, cycle)]).then(|| openings.collect()),
        }
    }

    pub(super) fn openings_in_a_cycle(&self) -> usize {
        self.openings.as_ref().map_or(0, Vec::len)
    }

    /// The start of the cycle of the last opening that starts by `now`, and that opening's index.
    fn locate(&self, openings: &[(Time, Time, Time)], now: Time) -> Option<(Time, usize)> {
        let first = self.base + openings.first()?.0;
        let start = self.base + (now - first).div_euclid(self.cycle) * self.cycle;
        Some((start, openings.partition_point(|opening| start + opening.0 <= now) - 1))
    }

    /// The first time from `now` on at which the gate stays open for `length`.
    pub(super) fn next_fit(&self, now: Time, length: Time) -> Option<Time> {
        let Some(openings) = &self.openings else { return Some(now) };
        let (start, index) = self.locate(openings, now)?;
        (index..=index + openings.len()).find_map(|index| {
            let (cycle, (opens, closes, _)) =
                (start + (index / openings.len()) as Time * self.cycle, openings[index % openings.len()]);
            Some(now.max(cycle + opens)).filter(|from| from + length <= cycle + closes)
        })
    }

    /// The end of the last opening that starts by `now`.
    pub(super) fn closes(&self, now: Time) -> Option<Time> {
        let Some(openings) = &self.openings else { return Some(Time::MAX) };
        self.locate(openings, now).map(|(start, index)| start + openings[index].1)
    }

    /// How long it is open from `from` to `to`.
    pub(super) fn open_between(&self, from: Time, to: Time) -> Time {
        let Some(openings) = &self.openings else { return to - from };
        let until = |now: Time| {
            let ((start, index), &(last_opens, last_closes, before_last)) =
                self.locate(openings, now).zip(openings.last())?;
            let (opens, closes, before) = openings[index];
            Some(
                (start - self.base) / self.cycle * (before_last + last_closes - last_opens)
                    + before
                    + (now - start).min(closes)
                    - opens,
            )
        };
        until(to).zip(until(from)).map_or(0, |(to, from)| to - from)
    }
}
