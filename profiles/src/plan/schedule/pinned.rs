//! Puts a bundle back exactly where it was, if all that made that place right still holds.

use std::sync::Arc;

use super::bundle::{Bundle, Placed, Sending};
use super::fit::is_free;
use super::need::{adapt_modes, needs, ns};
use super::timetable::Reservation;
use super::{Before, Context, Schedule};
use crate::Nanos;
use crate::plan::load::{PortLoad, QueueKey};

/// One stage's window.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::plan) struct Pin {
    pub(in crate::plan) queue: QueueKey,
    /// Any one of its openings.
    pub(in crate::plan) start: Nanos,
    pub(in crate::plan) length: Nanos,
    pub(in crate::plan) period: Nanos,
}

impl Placed {
    pub(in crate::plan) fn pins(&self) -> Vec<Pin> {
        let pin = |window: &Reservation| Pin {
            queue: window.queue,
            start: Nanos(window.open.rem_euclid(window.period) as u64),
            length: Nanos((window.end - window.open) as u64),
            period: Nanos(window.period as u64),
        };
        self.windows.iter().map(pin).collect()
    }
}

impl Schedule {
    /// `None`, and no change, if it cannot be there.
    pub(in crate::plan) fn pin(
        &mut self,
        context: Context<'_>,
        loads: &mut [PortLoad],
        (id, mut bundle): (usize, Bundle),
        (offset, pins): (Nanos, &[Pin]),
        before: &mut Before,
    ) -> Option<()> {
        let is_sound =
            |pin: &Pin| pin.period.0 > 0 && pin.length <= pin.period && pin.period <= bundle.interval;
        (pins.iter().all(is_sound) && (bundle.offsets.0..=bundle.offsets.1).contains(&offset))
            .then_some(())?;
        adapt_modes(context, loads, &bundle).ok()?;
        let periods = |stage: usize, load: &PortLoad, _| load.mode.single_cycle.unwrap_or(pins[stage].period);
        // A window is longer than its frames need if a member has left.
        let least = needs(context, loads, id, &bundle, &periods).ok()?;
        for ((stage, need), pin) in bundle.stages.iter_mut().zip(least).zip(pins) {
            let spare = pin.length.0.checked_sub((need.window.end - need.window.open) as u64)?;
            let counts_twice = need.window.end > need.window.close && bundle.sending == Sending::Untimed;
            stage.busy += Nanos(if counts_twice { spare / 2 } else { spare });
        }

        let mut windows: Vec<Reservation> = Vec::with_capacity(pins.len());
        let mut all_hold = true;
        for (need, pin) in needs(context, loads, id, &bundle, &periods).ok()?.into_iter().zip(pins) {
            let earliest = need.window.shifted(need.parent.map_or(ns(offset), |parent| windows[parent].open));
            let wait = (ns(pin.start) - earliest.open).rem_euclid(earliest.period);
            let own = Reservation { arrive: earliest.arrive, queue: pin.queue, ..earliest.shifted(wait) };
            let (load, deadlines) = (
                &mut loads[need.port],
                bundle.stages[windows.len()].limits.as_deref().copied().unwrap_or_default(),
            );
            let is_new = !matches!(own.queue, QueueKey::Lane(lane) if usize::from(lane) < load.lanes());
            let arrival = own.end + ns(super::bundle::crossing(context.network, need.port));
            all_hold = (own.period, own.end - own.open) == (ns(pin.period), ns(pin.length))
                && own.queue.role() == need.window.queue.role()
                && (wait == 0 || need.parent.is_some())
                && deadlines.after_offset.is_none_or(|(limit, _)| arrival - ns(offset) <= ns(limit))
                && deadlines.in_interval.is_none_or(|(limit, _)| arrival <= ns(limit))
                && (!is_new || load.check_queue(context.network, need.port, own.queue).is_ok())
                && is_free(&load.timetable, &own);
            if !all_hold {
                break;
            }
            // For the sake of a later stage on the same port.
            load.timetable.insert(own);
            windows.push(own);
        }
        bundle
            .stages
            .iter()
            .zip(&windows)
            .for_each(|(stage, window)| loads[stage.port].timetable.remove(window));
        all_hold.then_some(())?;
        self.take(context, loads, id, &Arc::new(bundle), (ns(offset), windows)).ok()?;
        before.entry(id).or_insert(None);
        Some(())
    }
}
