//! The size of each window of a bundle, and how it must lie to the one before it.

use super::bundle::{Bundle, Sending, Stage, arrivals, crossing, launch_spread};
use super::fit::may_use;
use super::obstacle::Obstacle;
use super::timetable::Reservation;
use super::timing::{lateness, margin};
use super::{Context, Mode};
use crate::Nanos;
use crate::model::limits;
use crate::model::network::PortId;
use crate::plan::load::{PortLoad, QueueKey};

/// Far enough from overflow to be added to.
pub(super) const NEVER: i64 = i64::MAX / 4;

pub(super) fn ns(time: Nanos) -> i64 {
    time.0.min(NEVER as u64) as i64
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Need {
    pub(super) port: PortId,
    pub(super) parent: Option<usize>,
    /// The earliest window, counted from the opening of the parent's, or from the offset. Its queue is
    /// the first that it may use.
    pub(super) window: Reservation,
    /// It may use the lanes below this, and those below the second if it must wait.
    pub(super) lanes: (u8, u8),
    /// An earlier stage is on the same port.
    pub(super) has_twin: bool,
    /// The deadlines leave it until then to open, counted from the offset and from the interval's start.
    pub(super) latest_after_offset: i64,
    pub(super) latest: i64,
}

/// Chooses how often a stage's window comes, given how often its frames do.
pub(super) type Periods<'a> = &'a dyn Fn(usize, &PortLoad, Nanos) -> Nanos;

/// As often as the frames come, unless the chip has one cycle.
pub(super) fn natural_period(_: usize, load: &PortLoad, period: Nanos) -> Nanos {
    load.mode.single_cycle.unwrap_or(period)
}

/// More often, where that spares a gate list that is filling up. The spare windows stay empty.
pub(super) fn folded_period(_: usize, load: &PortLoad, period: Nanos) -> Nanos {
    /// How many divisors are tried.
    const TRIES: u64 = 1_000;
    let (mode, table, cycle) = (&load.mode, &load.timetable, load.timetable.cycle());
    let entries = |own: Nanos| {
        let cycle = cycle.lcm(own);
        let windows = table.windows_in(cycle).saturating_add(cycle.0 / own.0);
        let splits = mode.longest_entry.map_or(0, |longest| cycle.0 / longest.0);
        if cycle > mode.longest_cycle { u64::MAX } else { windows.saturating_mul(2).saturating_add(splits) }
    };
    let is_roomy = |own: &Nanos| entries(*own) <= mode.most_entries as u64 / 2;
    if mode.single_cycle.is_some() || is_roomy(&period) {
        return mode.single_cycle.unwrap_or(period);
    }
    if !table.is_empty() {
        return std::cmp::min_by_key(period, cycle.gcd(period), |own| entries(*own));
    }
    let longest =
        mode.longest_entry.map_or(mode.longest_cycle, |entry| entry * (mode.most_entries as u64 / 2).max(1));
    let fewest = period.0.div_ceil(longest.min(mode.longest_cycle).0);
    let divisors = (fewest..fewest + TRIES).filter(|parts| period.0.is_multiple_of(*parts));
    divisors.map(|parts| Nanos(period.0 / parts)).find(is_roomy).unwrap_or(period)
}

/// Sets up for the bundle those of its ports that have not been set up for any other.
pub(super) fn adapt_modes(
    context: Context<'_>,
    loads: &mut [PortLoad],
    bundle: &Bundle,
) -> Result<(), Obstacle> {
    let (network, mut period) = (context.network, bundle.interval);
    for stage in &bundle.stages {
        let (port, load) = (stage.port, &mut loads[stage.port]);
        if load.timetable.is_empty() && !load.mode.foreseen {
            load.mode =
                Mode { foreseen_queues: load.mode.foreseen_queues, ..Mode::new(network, port, Some(period)) };
        }
        if stage.parent.is_none() && bundle.sending == Sending::Launched {
            let spread = launch_spread(network, port, &context.streams[bundle.members[0].stream]);
            let delta = network.node_of(port).software_delay + spread;
            if delta > load.mode.launch_delta && load.timetable.has_launches() {
                return Err(Obstacle::LaunchDelta { port, delta });
            }
            load.mode.launch_delta = load.mode.launch_delta.max(delta);
        } else if stage.parent.is_none() {
            period = load.mode.single_cycle.unwrap_or(period);
        }
    }
    Ok(())
}

/// One for each stage, or what rules the bundle out at any offset.
pub(super) fn needs(
    context: Context<'_>,
    loads: &[PortLoad],
    id: usize,
    bundle: &Bundle,
    periods: Periods<'_>,
) -> Result<Vec<Need>, Obstacle> {
    let mut needs: Vec<Need> = Vec::with_capacity(bundle.stages.len());
    // For each stage: how often its frames may leave, and its opening if nothing waits.
    let mut leaving: Vec<(Nanos, i64)> = Vec::with_capacity(bundle.stages.len());
    let has_twins = bundle.members.len() > 1 || context.streams[bundle.members[0].stream].trees() > 1;
    let mut rates = std::collections::BTreeMap::new();
    for (index, stage) in bundle.stages.iter().enumerate() {
        let (port, load) = (stage.port, &loads[stage.port]);
        let (coming, parent_opens) = stage.parent.map_or((bundle.interval, 0), |parent| leaving[parent]);
        let period = periods(index, load, coming);
        if !coming.0.is_multiple_of(period.0) {
            return Err(Obstacle::Openings { port, coming });
        }
        let before = stage.parent.map(|parent| (&bundle.stages[parent], needs[parent].window));
        let window = Reservation {
            bundle: id as u32,
            stage: index as u32,
            ..window(context, load, bundle.sending, stage, before, period)
        };
        // A talker's gate that opens more often than the stream sends may let a frame out at any of the openings.
        let is_any_opening = stage.parent.is_none() && bundle.sending != Sending::Launched;
        leaving.push((if is_any_opening { period } else { coming }, parent_opens + window.open));

        let twins_rate = if has_twins { rates.get(&port).copied() } else { None };
        let rate = stage.rate + twins_rate.unwrap_or_default();
        rates.extend(has_twins.then_some((port, rate)));
        if !load.has_room_for(rate) {
            return Err(Obstacle::Rate { port, rate });
        }
        check_cycle(load, port, &window)?;
        let (lanes, has_twin) = (lanes(context, load, port, &window)?, twins_rate.is_some());
        let (latest_after_offset, latest) =
            latest_openings(context, bundle, stage, &window, leaving[index].1)?;
        needs.push(Need { port, parent: stage.parent, window, lanes, has_twin, latest_after_offset, latest });
    }
    for index in (0..needs.len()).rev() {
        let Need { parent: Some(parent), window, latest_after_offset, latest, .. } = needs[index] else {
            continue;
        };
        let parent = &mut needs[parent];
        parent.latest_after_offset = parent.latest_after_offset.min(latest_after_offset - window.open);
        parent.latest = parent.latest.min(latest - window.open);
    }
    Ok(needs)
}

fn window(
    context: Context<'_>,
    load: &PortLoad,
    sending: Sending,
    stage: &Stage,
    before: Option<(&Stage, Reservation)>,
    period: Nanos,
) -> Reservation {
    let (network, mode) = (context.network, &load.mode);
    let (late, handover) =
        (ns(lateness(network, stage.port, mode)), ns(network.node_of(stage.port).software_delay));
    let busy = ns(stage.busy);
    // When the last frame may start, and for how long after its gate has closed it may still be leaving.
    let (arrive, open, last_start, tail) = match (before, sending) {
        (Some((parent, window)), _) => {
            let (arrive, open) = arrivals(network, parent, window.end - window.open);
            (arrive, open, open + late, 0)
        }
        (None, Sending::Untimed) => (0, 0, late, if mode.hardware_timing { 0 } else { late + busy }),
        (None, Sending::Timed { jitter }) => (-ns(jitter) - handover, 0, ns(jitter) + handover.max(late), 0),
        // Software etf drops a frame whose time has passed, so the gate opens before it. A gate
        // that stays open between windows leaves it to etf when the frames go.
        (None, Sending::Launched) => {
            let delta = ns(mode.launch_delta);
            let early = if mode.single_cycle.is_some() && !mode.hardware_timing { delta } else { late };
            (-delta.max(early), -early, if mode.hardware_timing { late } else { 0 }, 0)
        }
    };
    let at_talker = before.is_none();
    let is_launched = at_talker && sending == Sending::Launched;
    Reservation {
        bundle: 0,
        stage: 0,
        queue: if is_launched { QueueKey::LaunchTime } else { QueueKey::Lane(0) },
        exclusive: !is_launched
            && (mode.single_cycle.is_some() || (at_talker && sending == Sending::Untimed)),
        at_talker,
        margin: margin(network, stage.port).0 as i32,
        period: ns(period),
        arrive,
        open,
        close: last_start + busy,
        end: last_start + busy + tail,
    }
}

/// It also bounds the search for an offset.
fn check_cycle(load: &PortLoad, port: PortId, window: &Reservation) -> Result<(), Obstacle> {
    let period = Nanos(window.period as u64);
    let stay = Nanos(window.in_the_queue().length as u64);
    if stay > period {
        return Err(Obstacle::Stay { port, stay, period });
    }
    let cycle = load.timetable.cycle().lcm(period);
    if cycle > load.mode.longest_cycle || period > limits::GATE_CYCLE {
        return Err(Obstacle::Cycle { port, cycle });
    }
    let windows = load.timetable.windows_in(cycle).saturating_add(cycle.0 / period.0);
    if windows > load.mode.most_entries as u64 {
        return Err(Obstacle::Entries { port, entries: windows });
    }
    Ok(())
}

fn lanes(
    context: Context<'_>,
    load: &PortLoad,
    port: PortId,
    window: &Reservation,
) -> Result<(u8, u8), Obstacle> {
    let (network, lanes) = (context.network, load.timetable.lanes_in_use());
    let first = (0..lanes)
        .find(|&lane| may_use(&load.timetable, window, QueueKey::Lane(lane as u8)))
        .unwrap_or(lanes);
    let queue = if window.queue == QueueKey::LaunchTime { window.queue } else { QueueKey::Lane(first as u8) };
    let is_new = if queue == QueueKey::LaunchTime { !load.timetable.has_launches() } else { first >= lanes };
    if is_new && load.check_queue(network, port, queue).is_err() {
        return Err(Obstacle::Queue { port, queue });
    }
    // Further lanes are a luxury, which must leave queues for the streams to come.
    let others = load.other_queue_count(&[]).max(load.mode.foreseen_queues);
    let needed = load.lanes().max(first + 1);
    Ok((needed as u8, network.ports[port].queues.saturating_sub(others).max(needed) as u8))
}

/// `opens` is the stage's opening, counted from the offset, if nothing waits.
fn latest_openings(
    context: Context<'_>,
    bundle: &Bundle,
    stage: &Stage,
    window: &Reservation,
    opens: i64,
) -> Result<(i64, i64), Obstacle> {
    let Some(limits) = &stage.limits else { return Ok((NEVER, NEVER)) };
    let rest = window.end - window.open + ns(crossing(context.network, stage.port));
    let latest = |limit: super::bundle::Limit, earliest_offset: Nanos| match limit {
        Some((limit, stream)) if opens + rest > ns(limit) - ns(earliest_offset) => Err(Obstacle::Deadline {
            port: stage.port,
            stream,
            limit,
            bound: Nanos((opens + rest) as u64) + earliest_offset,
        }),
        _ => Ok(limit.map_or(NEVER, |(limit, _)| ns(limit) - rest)),
    };
    let (after_offset, mut in_interval) =
        (latest(limits.after_offset, Nanos(0))?, latest(limits.in_interval, bundle.offsets.0)?);
    // tsnkit's simulator stops at the end of the hyperperiod, and counts as lost what is then on its way.
    if let Some(slot) = context.network.slot
        && bundle.interval == context.hyperperiod
        && limits.after_offset.is_some_and(|(limit, _)| limit <= bundle.interval)
    {
        let logging = ns(context.network.ports[stage.port].processing_delay + slot);
        in_interval =
            in_interval.min((ns(bundle.interval) - logging - rest).max(opens + ns(bundle.offsets.0)));
    }
    Ok((after_offset, in_interval))
}
