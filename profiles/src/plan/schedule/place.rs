//! Gives one bundle its windows, and checks what that does to its ports.

use std::sync::Arc;

use super::bundle::{Bundle, Placed};
use super::fit::{Range, fit};
use super::need::{Need, Periods, adapt_modes, folded_period, natural_period, needs, ns};
use super::obstacle::Obstacle;
use super::{Context, PortTiming, Schedule, Timeline};
use crate::Nanos;
use crate::model::network::PortId;
use crate::plan::load::PortLoad;
use crate::plan::refusal::Failure;
use crate::random::Random;

/// Clashes after which a bundle stops looking for a way through on which it never waits. Where
/// windows cost guard bands and gate entries, they are few, and it pays to look at them all.
const PATIENCE_WITHOUT_WAITING: usize = 4_000;
const PATIENCE_IN_SLOTS: usize = 16;
/// Periods with a tiny common divisor could otherwise make a search of billions of steps.
const PATIENCE: usize = 200_000;

impl Schedule {
    /// The earliest windows in which the frames never wait; failing that, any.
    pub(super) fn place(
        &mut self,
        context: Context<'_>,
        loads: &mut [PortLoad],
        id: usize,
        bundle: &Arc<Bundle>,
    ) -> Result<(), Obstacle> {
        adapt_modes(context, loads, bundle)?;
        if context.network.slot.is_some() {
            return self.place_with(context, loads, id, bundle, &natural_period);
        }
        let folds = |stage: &super::bundle::Stage| {
            folded_period(0, &loads[stage.port], bundle.interval)
                != natural_period(0, &loads[stage.port], bundle.interval)
        };
        let may_differ = bundle.stages.iter().any(folds);
        match self.place_with(context, loads, id, bundle, &folded_period) {
            Err(_) if may_differ => self.place_with(context, loads, id, bundle, &natural_period),
            placed => placed,
        }
    }

    fn place_with(
        &mut self,
        context: Context<'_>,
        loads: &mut [PortLoad],
        id: usize,
        bundle: &Arc<Bundle>,
        periods: Periods<'_>,
    ) -> Result<(), Obstacle> {
        let needs = needs(context, loads, id, bundle, periods)?;
        let whole = whole_range(context, bundle, &needs);
        let patience = if whole.seamless { PATIENCE_IN_SLOTS } else { PATIENCE_WITHOUT_WAITING };
        let unhindered = fit(loads, &needs, Range { waits: false, patience, ..whole }, &mut 0);
        if unhindered.is_ok_and(|found| self.take(context, loads, id, bundle, found).is_ok()) {
            return Ok(());
        }
        // Were all to start from the earliest offset, they would queue there while the rest of the cycle is free.
        let start =
            whole.earliest + Random::new(id as u64).below((whole.latest - whole.earliest + 1) as u64) as i64;
        self.place_from(context, loads, (id, bundle), &needs, start, &mut 0)
    }

    /// Looks from `start` to the latest offset, and then from the earliest.
    pub(super) fn place_from(
        &mut self,
        context: Context<'_>,
        loads: &mut [PortLoad],
        (id, bundle): (usize, &Arc<Bundle>),
        needs: &[Need],
        start: i64,
        steps: &mut usize,
    ) -> Result<(), Obstacle> {
        let whole = whole_range(context, bundle, needs);
        let start = (start - start % context.network.slot.map_or(1, ns)).clamp(whole.earliest, whole.latest);
        let found = fit(loads, needs, Range { earliest: start, ..whole }, steps).or_else(|port| {
            if start > whole.earliest {
                fit(loads, needs, Range { latest: start - 1, ..whole }, steps)
            } else {
                Err(port)
            }
        });
        let no_window = |port| {
            let need = *needs.iter().find(|need| need.port == port).unwrap_or(&needs[0]);
            Obstacle::NoWindow { need, offsets: (Nanos(whole.earliest as u64), Nanos(whole.latest as u64)) }
        };
        self.take(context, loads, id, bundle, found.map_err(no_window)?)
    }

    /// Keeps the windows, if every port's gate list can have them.
    pub(super) fn take(
        &mut self,
        context: Context<'_>,
        loads: &mut [PortLoad],
        id: usize,
        bundle: &Arc<Bundle>,
        (offset, windows): (i64, Vec<super::timetable::Reservation>),
    ) -> Result<(), Obstacle> {
        let placed = Placed { bundle: Arc::clone(bundle), offset: Nanos(offset as u64), windows };
        check_jitter(context, &placed)?;
        self.put(loads, id, placed);
        let checked =
            bundle.stages.iter().try_for_each(|stage| gate_obstacle(context, &loads[stage.port], stage.port));
        checked.inspect_err(|_| drop(self.lift(loads, id)))
    }
}

/// Every offset that could differ from the others.
pub(super) fn whole_range(context: Context<'_>, bundle: &Bundle, needs: &[Need]) -> Range {
    let slot = context.network.slot;
    let earliest = ns(slot.map_or(bundle.offsets.0, |slot| bundle.offsets.0.rounded_up_to(slot)));
    let repeats_after = needs.iter().fold(Nanos(1), |all, need| all.lcm(Nanos(need.window.period as u64)));
    let latest = ns(bundle.offsets.1).min(earliest + ns(repeats_after) - 1).max(earliest);
    Range { earliest, latest, waits: true, seamless: slot.is_some(), patience: PATIENCE }
}

fn check_jitter(Context { network, streams, .. }: Context<'_>, placed: &Placed) -> Result<(), Obstacle> {
    for member in placed.bundle.members.iter().filter(|_| placed.bundle.minds_jitter) {
        let Some(limit) = streams[member.stream].request.max_jitter else { continue };
        let stages = placed.bundle.stages_of(&member.route);
        for (hop, (least, most)) in
            member.route.listener_latencies(|hop| placed.latency(network, stages[hop]))
        {
            let jitter = most.saturating_sub(least);
            if jitter > limit {
                return Err(Obstacle::Jitter {
                    port: member.route.hops[hop].port,
                    stream: member.stream,
                    jitter,
                    limit,
                });
            }
        }
    }
    Ok(())
}

/// Whether the port's gate list is short enough, and lets gPTP and best effort through.
pub(in crate::plan) fn check_gates(
    context: Context<'_>,
    loads: &[PortLoad],
    port: PortId,
) -> Result<(), Failure> {
    gate_obstacle(context, &loads[port], port).map_err(|obstacle| obstacle.explain(context, loads))
}

fn gate_obstacle(
    Context { network, cqf_cycle, .. }: Context<'_>,
    load: &PortLoad,
    port: PortId,
) -> Result<(), Obstacle> {
    if is_sure_to_fit(network, load, port) {
        return Ok(());
    }
    let timeline = Timeline::of(network, port, load, cqf_cycle)
        .map_err(|entries| Obstacle::Entries { port, entries })?;
    let left = timeline
        .and_then(|timeline| timeline.open_time())
        .map(|open| open.share * network.ports[port].speed.0 as f64);
    if load.has_shared_queues() && left.is_some_and(|rate| rate <= network.control.rate.0 as f64) {
        return Err(Obstacle::NoSharedTime {
            port,
            guard_band: PortTiming::of(network, port, load).guard_band,
        });
    }
    Ok(())
}

/// A look at the sums, which mostly spares laying the whole cycle out.
fn is_sure_to_fit(network: &crate::model::network::Network, load: &PortLoad, port: PortId) -> bool {
    let (table, mode) = (&load.timetable, &load.mode);
    let cycle = table.cycle();
    let windows = table.windows_in(cycle);
    let is_plain = mode.longest_entry.is_none()
        && mode.single_cycle.is_none()
        && !load.has_class(crate::plan::load::QueueKey::CYCLIC);
    let leaves_time = || {
        let timing = PortTiming::of(network, port, load);
        let lost = table.busy_in(cycle) + (timing.guard_band + timing.opening_loss()) * windows;
        (1.0 - lost.0 as f64 / cycle.0 as f64) * network.ports[port].speed.0 as f64
            > network.control.rate.0 as f64
    };
    is_plain && windows <= mode.most_entries as u64 / 4 && (!load.has_shared_queues() || leaves_time())
}
