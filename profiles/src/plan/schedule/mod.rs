//! Offsets and gate windows for scheduled streams.

mod bundle;
mod fit;
mod gates;
mod mode;
mod need;
mod obstacle;
mod pinned;
mod place;
mod search;
mod talker;
mod timetable;
mod timing;

use std::collections::BTreeMap;
use std::sync::Arc;

pub(super) use bundle::{Bundle, Member, Placed, Sending};
pub(super) use gates::{OpenTime, Timeline};
pub(super) use mode::{Mode, foresee, usable};
pub(super) use pinned::Pin;
pub(super) use place::check_gates;
pub(super) use search::search;
pub(super) use talker::{meter_allowance, send_ahead, stream_gate};
pub(super) use timetable::Timetable;
pub(super) use timing::{PortTiming, cycle_pause, least_transit};

use super::load::PortLoad;
use super::refusal::{Failure, FailureCode, Proof};
use crate::Nanos;
use crate::model::network::Network;
use crate::model::stream::Stream;

/// What planning reads and never changes.
#[derive(Debug, Clone, Copy)]
pub(super) struct Context<'a> {
    pub(super) network: &'a Network,
    pub(super) streams: &'a [Stream],
    pub(super) cqf_cycle: Option<Nanos>,
    pub(super) hyperperiod: Nanos,
}

/// What bundles were before they were changed, by their numbers.
pub(super) type Before = BTreeMap<usize, Option<Placed>>;

#[derive(Debug, Clone, Default)]
pub(super) struct Schedule {
    /// A bundle has the number of the stream that founded it.
    bundles: Vec<Option<Placed>>,
    /// For each stream, its bundle and its place among the members.
    seats: Vec<Option<(usize, usize)>>,
    /// For each bundle, whether it has been promised, and so neither moves nor grows.
    promised: Vec<bool>,
}

impl Schedule {
    pub(super) fn make_room_for(&mut self, streams: usize) {
        self.bundles.resize(streams, None);
        self.seats.resize(streams, None);
        self.promised.resize(streams, false);
    }

    pub(super) fn bundle(&self, id: usize) -> Option<&Placed> {
        self.bundles[id].as_ref()
    }

    pub(super) fn bundle_of(&self, stream: usize) -> Option<usize> {
        Some(self.seats[stream]?.0)
    }

    pub(super) fn seat(&self, stream: usize) -> Option<(&Placed, &Member)> {
        let (id, index) = self.seats[stream]?;
        let placed = self.bundles[id].as_ref()?;
        Some((placed, &placed.bundle.members[index]))
    }

    /// From now on, the stream's windows stay as they are.
    pub(super) fn promise(&mut self, stream: usize) {
        if let Some(id) = self.bundle_of(stream) {
            self.promised[id] = true;
        }
    }

    /// Takes a bundle's windows off their ports.
    fn lift(&mut self, loads: &mut [PortLoad], id: usize) -> Option<Placed> {
        let placed = self.bundles[id].take()?;
        for (stage, window) in placed.bundle.stages.iter().zip(&placed.windows) {
            loads[stage.port].timetable.remove(window);
            loads[stage.port].reserved.0 -= stage.rate.0;
        }
        placed.bundle.members.iter().for_each(|member| self.seats[member.stream] = None);
        Some(placed)
    }

    /// The windows must be free.
    fn put(&mut self, loads: &mut [PortLoad], id: usize, placed: Placed) {
        for (stage, window) in placed.bundle.stages.iter().zip(&placed.windows) {
            loads[stage.port].timetable.insert(*window);
            loads[stage.port].reserved += stage.rate;
        }
        for (index, member) in placed.bundle.members.iter().enumerate() {
            self.seats[member.stream] = Some((id, index));
        }
        self.bundles[id] = Some(placed);
    }

    pub(super) fn remove(&mut self, loads: &mut [PortLoad], id: usize, before: &mut Before) {
        let placed = self.lift(loads, id);
        before.entry(id).or_insert(placed);
    }

    pub(super) fn roll_back(&mut self, loads: &mut [PortLoad], before: Before) {
        for &id in before.keys() {
            self.lift(loads, id);
        }
        for (id, placed) in before {
            if let Some(placed) = placed {
                self.put(loads, id, placed);
            }
        }
    }

    /// Reserves windows for a stream, in a bundle of its talker if it can. A failure changes nothing.
    pub(super) fn add(
        &mut self,
        context: Context<'_>,
        loads: &mut [PortLoad],
        member: Member,
        before: &mut Before,
    ) -> Result<(), Failure> {
        let Context { network, streams, .. } = context;
        let alone = Arc::new(Bundle::new(network, streams, member.clone()));
        let mut joining_failure = None;
        for id in self.companions(context, loads, &alone) {
            let Some(old) = self.lift(loads, id) else { continue };
            let modes: Vec<Mode> = old.bundle.stages.iter().map(|stage| loads[stage.port].mode).collect();
            let mut grown = Bundle::clone(&old.bundle);
            grown.add(network, streams, member.clone());
            match self.place(context, loads, id, &Arc::new(grown)) {
                Ok(()) => {
                    before.entry(id).or_insert(Some(old));
                    return Ok(());
                }
                Err(obstacle) => joining_failure = Some(obstacle.explain(context, loads).proven(Proof::None)),
            }
            old.bundle.stages.iter().zip(modes).for_each(|(stage, mode)| loads[stage.port].mode = mode);
            self.put(loads, id, old);
        }
        if let Err(obstacle) = self.place(context, loads, member.stream, &alone) {
            let failure = obstacle.explain(context, loads);
            // That it needs a queue of its own is only a consequence of the first failure.
            return Err(joining_failure
                .filter(|_| failure.code == FailureCode::BridgeResources)
                .unwrap_or(failure));
        }
        before.entry(member.stream).or_insert(None);
        Ok(())
    }

    /// The bundles that an untimed stream could join: those of its talker port whose windows come as its own would.
    fn companions(&self, context: Context<'_>, loads: &[PortLoad], alone: &Bundle) -> Vec<usize> {
        let is_sociable = |bundle: &Bundle| {
            bundle.sending == Sending::Untimed && context.streams[bundle.members[0].stream].trees() == 1
        };
        if !is_sociable(alone) {
            return Vec::new();
        }
        // An offset that has been given is shared only with those that have been given the same.
        let given = |bundle: &Bundle| Some(bundle.offsets).filter(|(earliest, latest)| earliest == latest);
        let is_as_free = |bundle: &Bundle| given(bundle) == given(alone);
        let load = &loads[alone.stages[0].port];
        let period = need::ns(need::folded_period(0, load, alone.interval));
        let fits = |window: &&timetable::Reservation| {
            let bundle = self.bundle(window.bundle as usize).map(|placed| &*placed.bundle);
            !self.promised[window.bundle as usize]
                && bundle.is_some_and(|bundle| {
                    is_sociable(bundle)
                        && is_as_free(bundle)
                        && (bundle.interval == alone.interval || window.period == period)
                })
        };
        let mut ids: Vec<usize> =
            load.timetable.reservations.iter().filter(fits).map(|window| window.bundle as usize).collect();
        ids.sort_unstable();
        ids
    }

    /// Takes a stream out of its bundle. The windows of those that stay are as they were.
    pub(super) fn leave(
        &mut self,
        Context { network, streams, .. }: Context<'_>,
        loads: &mut [PortLoad],
        stream: usize,
    ) {
        let Some((id, old)) = self.bundle_of(stream).and_then(|id| Some((id, self.lift(loads, id)?))) else {
            return;
        };
        let mut staying = old.bundle.members.iter().filter(|member| member.stream != stream).cloned();
        let Some(first) = staying.next() else { return };
        let mut bundle = Bundle::new(network, streams, first);
        staying.for_each(|member| bundle.add(network, streams, member));
        let mut windows = BTreeMap::new();
        for Member { route, .. } in &bundle.members {
            let pairs = bundle.stages_of(route).into_iter().zip(old.bundle.stages_of(route));
            windows.extend(
                pairs.map(|(new, was)| {
                    (new, timetable::Reservation { stage: new as u32, ..old.windows[was] })
                }),
            );
        }
        self.put(
            loads,
            id,
            Placed { bundle: Arc::new(bundle), offset: old.offset, windows: windows.into_values().collect() },
        );
    }
}
