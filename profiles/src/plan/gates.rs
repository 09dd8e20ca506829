//! Lays a port's windows out over its cycle, with guard bands, as a gate control list.

use super::load::{PortLoad, PortTiming, QueueKey};
use crate::Nanos;
use crate::config::{GateEntry, GateList};

/// One bundle's use of one port, in nanoseconds from some start of its interval.
#[derive(Debug, Clone, Copy)]
pub(super) struct Reservation {
    pub(super) bundle: usize,
    pub(super) queue: QueueKey,
    pub(super) period: Nanos,
    /// The first moment at which a frame may be in the queue.
    pub(super) arrive: i64,
    pub(super) open: i64,
    pub(super) close: i64,
    /// When the last bit has left. After `close` only if frames may be released at the last moment.
    pub(super) end: i64,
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
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Gates {
    Window(QueueKey),
    Closed,
    /// Every queue that has no windows is open.
    Shared,
}

pub(super) struct Timeline {
    base_time: Nanos,
    cycle: Nanos,
    spans: Vec<(Gates, Nanos)>,
    timing: PortTiming,
}

/// What gates leave to the other queues: in any time t, at least `share` × t − `lag_ns`.
#[derive(Debug, Clone, Copy)]
pub(super) struct OpenTime {
    pub(super) share: f64,
    pub(super) lag_ns: f64,
}

pub(super) fn cycle_of(reservations: &[Reservation]) -> Nanos {
    reservations.iter().fold(Nanos(1), |cycle, reservation| cycle.lcm(reservation.period))
}

impl Timeline {
    /// `None` without reservations. They must not overlap.
    pub(super) fn new(reservations: &[Reservation], timing: PortTiming) -> Option<Self> {
        let cycle = cycle_of(reservations);
        let mut windows = Vec::new();
        for reservation in reservations {
            let period = reservation.period.0 as i64;
            let first = reservation.shifted(reservation.open.rem_euclid(period) - reservation.open);
            windows.extend((0..cycle.0 as i64 / period).map(|repeat| first.shifted(repeat * period)));
        }
        windows.sort_by_key(|window| window.open);
        let single_opening = timing.mode.single_cycle.is_some();
        if single_opening {
            // The other queues get one gap, so let it be the longest, and come last.
            let gap_before = |index: usize| {
                (windows[index].open - windows[(index + windows.len() - 1) % windows.len()].end)
                    .rem_euclid(cycle.0 as i64)
            };
            let first = (0..windows.len()).max_by_key(|&index| gap_before(index))?;
            windows[..first].iter_mut().for_each(|window| *window = window.shifted(cycle.0 as i64));
            windows.rotate_left(first);
        }
        // The list starts with a window, so that none wraps round its end and is split in two.
        let base_time = windows.first()?.open;
        let next_opens = windows.iter().skip(1).map(|window| window.open).chain([base_time + cycle.0 as i64]);
        let mut spans = Vec::new();
        for (window, next_open) in windows.iter().zip(next_opens) {
            let mut push = |gates, from: i64, to: i64| {
                spans.extend((to > from).then(|| (gates, Nanos((to - from) as u64))))
            };
            push(Gates::Window(window.queue), window.open, window.close);
            let guard = next_open - timing.guard_band().0 as i64;
            let is_last = next_open == base_time + cycle.0 as i64;
            if guard - window.end > timing.opening_loss().0 as i64 && (is_last || !single_opening) {
                push(Gates::Closed, window.close, window.end);
                push(Gates::Shared, window.end, guard);
                push(Gates::Closed, guard, next_open);
            } else {
                push(Gates::Closed, window.close, next_open);
            }
        }
        Some(Self { base_time: Nanos(base_time as u64 % cycle.0), cycle, spans, timing })
    }

    pub(super) fn entry_count(&self) -> usize {
        self.spans.len()
    }

    pub(super) fn open_time(&self) -> OpenTime {
        let usable = |&(gates, length): &(Gates, Nanos)| match gates {
            Gates::Shared => length.saturating_sub(self.timing.opening_loss()).0 as f64,
            _ => 0.0,
        };
        let share = self.spans.iter().map(usable).sum::<f64>() / self.cycle.0 as f64;
        // The lag is the swing of open time about its average. An opening's loss counts before its
        // usable part; the part of it that comes after only shifts every opening alike.
        let (mut ahead, mut most, mut least) = (0.0, 0.0_f64, 0.0_f64);
        for span in &self.spans {
            ahead -= share * (span.1.0 as f64 - usable(span));
            least = least.min(ahead);
            ahead += (1.0 - share) * usable(span);
            most = most.max(ahead);
        }
        OpenTime { share, lag_ns: most - least }
    }

    pub(super) fn gate_list(&self, load: &PortLoad) -> GateList {
        let bit = |queue: QueueKey| 1u8 << load.queue_number(queue);
        let shared = load.queues.iter().filter(|queue| !queue.is_windowed()).map(|&queue| bit(queue)).sum();
        let entry = |&(gates, duration): &(Gates, Nanos)| {
            let open_queues = match gates {
                Gates::Window(queue) => bit(queue),
                Gates::Closed => 0,
                Gates::Shared => shared,
            };
            GateEntry { open_queues, duration }
        };
        let mut entries: Vec<GateEntry> = self.spans.iter().map(entry).collect();
        // Frames with a launch time wait for it, so their gate may stay open from their first window to their last.
        let launching = |span: &(Gates, Nanos)| span.0 == Gates::Window(QueueKey::LaunchTime);
        if let Some((first, last)) =
            self.spans.iter().position(launching).zip(self.spans.iter().rposition(launching))
            && self.timing.mode.single_cycle.is_some()
        {
            entries[first..=last].iter_mut().for_each(|entry| entry.open_queues |= bit(QueueKey::LaunchTime));
        }
        GateList { base_time: self.base_time, cycle: self.cycle, entries }
    }
}
