//! Finds the earliest windows for one bundle among all the others.
//!
//! Two rules make a schedule hold whatever other talkers do: windows on a port never overlap, and no
//! frame can be in a queue while that queue is open for another bundle.
//!
//! Each window is put as early as the one before it allows. If it breaks a rule or a deadline, that
//! shows how much later it, or one before it, must at least be. Times only grow, so the first
//! arrangement that holds is the earliest, and none is missed.

use super::need::Need;
use super::timetable::{Reservation, Span, Timetable};
use crate::model::network::PortId;
use crate::plan::load::{PortLoad, QueueKey};

/// Where and how to look.
#[derive(Debug, Clone, Copy)]
pub(super) struct Range {
    pub(super) earliest: i64,
    pub(super) latest: i64,
    /// Frames may wait in bridges, and take further queues.
    pub(super) waits: bool,
    /// No window may run over the end of its period.
    pub(super) seamless: bool,
    /// It gives up after so many clashes.
    pub(super) patience: usize,
}

/// The offset and each stage's window, or the port that was most in the way. `steps` counts the work.
pub(super) fn fit(
    loads: &[PortLoad],
    needs: &[Need],
    range: Range,
    steps: &mut usize,
) -> Result<(i64, Vec<Reservation>), PortId> {
    let mut offset = range.earliest;
    let mut windows: Vec<Reservation> = Vec::with_capacity(needs.len());
    // For each stage, what its opening is known not to be before, and how often it has clashed.
    let mut stages = vec![(i64::MIN, 0); needs.len()];
    let mut clashes = 0;
    while let Some(need) = needs.get(windows.len()) {
        *steps += 1;
        let (index, table) = (windows.len(), &loads[need.port].timetable);
        let earliest = need.window.shifted(need.parent.map_or(offset, |parent| windows[parent].open));
        let wait = stages[index].0.saturating_sub(earliest.open).max(0);
        let own = Reservation { arrive: earliest.arrive, ..earliest.shifted(wait) };
        let twins = || {
            let earlier = if need.has_twin { &windows[..] } else { &[] };
            earlier.iter().zip(needs).filter(|(_, other)| other.port == need.port).map(|(twin, _)| twin)
        };
        if offset > range.latest || own.open > need.latest || clashes > range.patience {
            let most = (0..needs.len()).max_by_key(|&stage| (stages[stage].1, std::cmp::Reverse(stage)));
            return Err(needs[most.unwrap_or(0)].port);
        }
        // How much later the window before this one must be.
        let delay = if own.open - offset > need.latest_after_offset {
            offset = own.open - need.latest_after_offset;
            windows.clear();
            continue;
        } else if wait > 0 && !(range.waits && need.parent.is_some()) {
            wait
        } else if own.in_the_queue().length > own.period {
            own.in_the_queue().length - own.period
        } else if let Some(delay) = wire_clash(table, twins(), own.on_the_wire(), range.seamless) {
            stages[index] = (own.open + delay, stages[index].1 + 1);
            clashes += 1;
            continue;
        } else {
            let lanes = if range.waits { need.lanes.1 } else { need.lanes.0 };
            match free_queue(table, twins(), &own, lanes) {
                Ok(queue) => {
                    windows.push(Reservation { queue, ..own });
                    continue;
                }
                Err(None) => return Err(need.port),
                Err(Some(delay)) => {
                    stages[index].1 += 1;
                    clashes += 1;
                    delay
                }
            }
        };
        match need.parent {
            Some(parent) => {
                stages[parent].0 = windows[parent].open + delay;
                windows.truncate(parent);
            }
            None => {
                offset += delay;
                windows.clear();
            }
        }
    }
    Ok((offset, windows))
}

fn wire_clash<'a>(
    table: &Timetable,
    mut twins: impl Iterator<Item = &'a Reservation>,
    own: Span,
    seamless: bool,
) -> Option<i64> {
    let to_the_seam =
        || Some(own.period - own.start.rem_euclid(own.period)).filter(|&left| seamless && left < own.length);
    table
        .wire_clash(&own)
        .or_else(|| twins.find_map(|twin| own.clash_with(&twin.on_the_wire())))
        .or_else(to_the_seam)
}

/// The first queue that is free for the window, or how much later its frames must come for one to be.
fn free_queue<'a>(
    table: &Timetable,
    twins: impl Iterator<Item = &'a Reservation> + Clone,
    own: &Reservation,
    lanes: u8,
) -> Result<QueueKey, Option<i64>> {
    let stay = own.in_the_queue();
    let clashes = table.queue_clashes(&stay);
    if own.queue == QueueKey::LaunchTime {
        return clashes.of(own.queue).map_or(Ok(own.queue), |delay| Err(Some(delay)));
    }
    let mut least = None;
    for queue in (0..lanes).map(QueueKey::Lane) {
        let mut twins = twins.clone().filter(|twin| twin.queue == queue).peekable();
        if !may_use(table, own, queue) || (own.exclusive && twins.peek().is_some()) {
            continue;
        }
        match clashes.of(queue).or_else(|| twins.find_map(|twin| stay.clash_with(&twin.in_the_queue()))) {
            None => return Ok(queue),
            Some(delay) => least = Some(least.map_or(delay, |least: i64| least.min(delay))),
        }
    }
    Err(least)
}

pub(super) fn may_use(table: &Timetable, own: &Reservation, queue: QueueKey) -> bool {
    let usage = table.usage(queue);
    usage.windows == 0 || !(own.exclusive || usage.exclusive)
}

/// Whether the window, in the queue that it names, keeps both rules.
pub(super) fn is_free(table: &Timetable, own: &Reservation) -> bool {
    let stay = own.in_the_queue();
    stay.length <= own.period
        && may_use(table, own, own.queue)
        && table.wire_clash(&own.on_the_wire()).is_none()
        && table.queue_clashes(&stay).of(own.queue).is_none()
}
