//! Makes room for the bundles that found none, by moving others.
//!
//! A move takes out the bundles that are in the way of one that waits, puts that one in, and puts
//! the others back wherever they fit. It stands unless those that are left out weigh more than before.
//! A bundle gains weight while it waits, so the hardest ones come to choose first.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::bundle::{Bundle, Member};
use super::need::{Need, Periods, adapt_modes, folded_period, natural_period, needs, ns};
use super::place::whole_range;
use super::timetable::Span;
use super::{Before, Context, Schedule};
use crate::plan::effort::{Effort, side_by_side};
use crate::plan::load::PortLoad;
use crate::plan::route::{Alternatives, Route, Router};
use crate::random::Random;

const MOST_ROUTES: usize = 4;
/// So many offsets are compared for what is in their way.
const OFFSETS_TRIED: usize = 4;
/// A search ends when it has made this many moves for each pair of bundles without a gain.
const FRUITLESS_MOVES: u64 = 40;

#[derive(Clone)]
struct Searcher<'a> {
    context: Context<'a>,
    router: &'a Router,
    loads: Vec<PortLoad>,
    schedule: Schedule,
    random: Random,
    effort: Effort,
    waiting: Vec<usize>,
    weights: Vec<u64>,
    /// For each bundle that has been looked at, itself on each of its routes.
    shapes: HashMap<usize, Arc<[Arc<Bundle>]>>,
    /// Whether a stream may be left out in favour of others.
    is_optional: &'a (dyn Fn(usize) -> bool + Sync),
    /// The fewest streams that have been left out, and the way back to that.
    fewest_left: usize,
    since_best: Before,
}

/// Returns whether more streams have a place now. `report` gets the number that still have none.
pub(in crate::plan) fn search(
    (context, router): (Context<'_>, &Router),
    (schedule, loads, before): (&mut Schedule, &mut Vec<PortLoad>, &mut Before),
    (unplaced, is_optional): (Vec<Member>, &(dyn Fn(usize) -> bool + Sync)),
    effort: &mut Effort,
    report: &(dyn Fn(usize, Effort) + Sync),
) -> bool {
    let mut first = Searcher {
        context,
        router,
        loads: loads.clone(),
        schedule: schedule.clone(),
        random: Random::new(0),
        effort: *effort,
        waiting: unplaced.iter().map(|member| member.stream).collect(),
        weights: vec![1; context.streams.len()],
        shapes: HashMap::new(),
        is_optional,
        fewest_left: unplaced.len(),
        since_best: Before::new(),
    };
    for member in unplaced {
        first.shapes_of(member.stream, &Arc::new(Bundle::new(context.network, context.streams, member)));
    }
    // The fewest steps in which any searcher has placed all. Who gets there first by the clock does not matter.
    let done_after = &AtomicU64::new(u64::MAX);
    let at_the_start = first.fewest_left;
    let run = |seed, report: &dyn Fn(usize, Effort)| {
        Searcher { random: Random::new(seed), ..first.clone() }.run(done_after, report)
    };
    // Two, however many processors there are, so that every host comes to the same plan.
    let (one, other) = side_by_side(|| run(0, report), || run(1, &|_, _| {}));
    let best = std::cmp::min_by_key(one, other, |searcher| (searcher.fewest_left, searcher.effort.spent));
    *effort = best.effort;
    if best.fewest_left < at_the_start {
        let old = std::mem::replace(schedule, best.schedule);
        for (id, placed) in old.bundles.into_iter().enumerate().filter(|(id, _)| best.shapes.contains_key(id))
        {
            before.entry(id).or_insert(placed);
        }
        *loads = best.loads;
    }
    best.fewest_left < at_the_start
}

impl Searcher<'_> {
    fn run(mut self, done_after: &AtomicU64, report: &dyn Fn(usize, Effort)) -> Self {
        let movable = (0..self.weights.len())
            .filter(|&id| self.schedule.bundles[id].is_some() && !self.schedule.promised[id]);
        let patience = FRUITLESS_MOVES * (movable.count() + self.waiting.len()).pow(2) as u64;
        let mut fruitless = 0;
        while !self.waiting.is_empty()
            && self.effort.left() > 0
            && fruitless < patience
            && self.effort.spent <= done_after.load(Ordering::Relaxed)
        {
            self.make_move();
            fruitless += 1;
            if self.waiting.len() < self.fewest_left
                && let Some(left) = self.streams_left_out().filter(|&left| left < self.fewest_left)
            {
                (self.fewest_left, self.since_best, fruitless) = (left, Before::new(), 0);
            }
            if fruitless % 256 == 0 {
                report(self.fewest_left, self.effort);
            }
        }
        if self.waiting.is_empty() {
            done_after.fetch_min(self.effort.spent, Ordering::Relaxed);
        }
        self.schedule.roll_back(&mut self.loads, std::mem::take(&mut self.since_best));
        self
    }

    /// `None` if one is among them that must not be.
    fn streams_left_out(&self) -> Option<usize> {
        let members = self.waiting.iter().flat_map(|id| &self.shapes[id][0].members);
        members.map(|member| (self.is_optional)(member.stream).then_some(1)).sum()
    }

    fn shapes_of(&mut self, id: usize, present: &Arc<Bundle>) {
        let Context { network, streams, .. } = self.context;
        self.shapes.entry(id).or_insert_with(|| {
            let [Member { stream, route }] = &present.members[..] else {
                return [Arc::clone(present)].into();
            };
            let mut alternatives = Alternatives::to(Route::clone(route));
            let others = std::iter::from_fn(|| {
                alternatives.next((self.router, network, &self.loads), &streams[*stream], &mut self.effort)
            });
            let carries = |route: &Route| {
                route
                    .ports()
                    .all(|port| crate::plan::load::check_link(network, port, &streams[*stream]).is_ok())
            };
            let shape = |route| {
                Arc::new(Bundle::new(network, streams, Member { stream: *stream, route: Arc::new(route) }))
            };
            let mut shapes: Vec<_> = [Arc::clone(present)]
                .into_iter()
                .chain(others.filter(carries).map(shape))
                .take(MOST_ROUTES)
                .collect();
            shapes.sort_by_key(|shape| shape.stages.len());
            shapes.into()
        });
    }

    fn needs(&mut self, id: usize, bundle: &Bundle) -> Result<Vec<Need>, super::obstacle::Obstacle> {
        self.effort.spend(4 * bundle.stages.len());
        adapt_modes(self.context, &mut self.loads, bundle)?;
        let periods: Periods<'_> = if self.context.network.slot.is_some() || self.random.one_in(4) {
            &natural_period
        } else {
            &folded_period
        };
        needs(self.context, &self.loads, id, bundle, periods)
    }

    fn make_move(&mut self) {
        let at = self.random.index(self.waiting.len());
        let id = self.waiting[at];
        let shapes = Arc::clone(&self.shapes[&id]);
        // Short routes are tried more often.
        let shape = &shapes[self.random.index(shapes.len()).min(self.random.index(shapes.len()))];
        let mut modes: Vec<_> =
            shape.stages.iter().map(|stage| (stage.port, self.loads[stage.port].mode)).collect();
        let (start, mut moved) = self.choose_place(id, shape);
        let mut before = Before::from([(id, None)]);
        for &other in &moved {
            let Some(bundle) = self.schedule.bundle(other).map(|placed| Arc::clone(&placed.bundle)) else {
                continue;
            };
            self.shapes_of(other, &bundle);
            self.effort.spend(4 * bundle.stages.len());
            modes.extend(bundle.stages.iter().map(|stage| (stage.port, self.loads[stage.port].mode)));
            self.schedule.remove(&mut self.loads, other, &mut before);
        }
        let mut spare_weight = self.try_shape(id, shape, start).then_some(self.weights[id]);
        let mut order: Vec<_> = moved
            .drain(..)
            .map(|other| (self.shapes[&other][0].interval, self.random.below(u64::MAX), other))
            .collect();
        order.sort_unstable();
        for (.., other) in order {
            if let Some(spare) = spare_weight
                && !self.try_all_shapes(other)
            {
                spare_weight = spare.checked_sub(self.weights[other]);
                moved.push(other);
            }
        }
        if spare_weight.is_some() {
            self.waiting.swap_remove(at);
            self.waiting.extend(moved);
            for (id, placed) in before {
                self.since_best.entry(id).or_insert(placed);
            }
        } else {
            self.weights[id] += 1;
            self.schedule.roll_back(&mut self.loads, before);
            modes.into_iter().for_each(|(port, mode)| self.loads[port].mode = mode);
        }
    }

    /// An offset for the bundle, and those that should make way.
    fn choose_place(&mut self, id: usize, bundle: &Bundle) -> (Option<i64>, Vec<usize>) {
        let needs = match self.needs(id, bundle) {
            Ok(needs) => needs,
            Err(obstacle) => {
                let there = &self.loads[obstacle.port()].timetable.reservations;
                let some =
                    (0..1 + self.random.index(3)).filter_map(|_| there.get(self.random.index(there.len())));
                let some = some.map(|window| window.bundle as usize).collect();
                return (None, self.movable(some));
            }
        };
        let mut best: Option<(u64, i64, Vec<usize>)> = None;
        for _ in 0..1 + self.random.index(OFFSETS_TRIED) {
            let offset = self.tidy_offset(bundle, &needs);
            let in_the_way = self.in_the_way(&needs, offset);
            let weight = in_the_way.iter().map(|&other| self.weights[other]).sum();
            if best.as_ref().is_none_or(|(least, ..)| weight < *least) {
                best = Some((weight, offset, in_the_way));
            }
        }
        best.map_or((None, Vec::new()), |(_, offset, in_the_way)| (Some(offset), in_the_way))
    }

    /// Those whose windows are at or near the bundle's own, if it starts at `offset` and never waits.
    fn in_the_way(&mut self, needs: &[Need], offset: i64) -> Vec<usize> {
        let (mut found, mut opens) = (Vec::new(), Vec::with_capacity(needs.len()));
        let reach = self.random.below(3) as i64;
        for need in needs {
            let own = need.window.shifted(need.parent.map_or(offset, |parent| opens[parent])).on_the_wire();
            opens.push(own.start);
            let near =
                Span { start: own.start - reach * own.length / 2, length: own.length * (1 + reach), ..own };
            let there = &self.loads[need.port].timetable.reservations;
            self.effort.spend(there.len() / 4);
            found.extend(
                there
                    .iter()
                    .filter(|other| near.clash_with(&other.on_the_wire()).is_some())
                    .map(|other| other.bundle as usize),
            );
        }
        self.movable(found)
    }

    fn movable(&self, mut ids: Vec<usize>) -> Vec<usize> {
        ids.retain(|&id| !self.schedule.promised[id]);
        ids.sort_unstable();
        ids.dedup();
        ids
    }

    /// An offset at which one window follows another bundle's with no gap, most likely on a busy port.
    fn tidy_offset(&mut self, bundle: &Bundle, needs: &[Need]) -> i64 {
        let whole = whole_range(self.context, bundle, needs);
        let candidates = [0; 3].map(|_| self.random.index(needs.len()));
        let stage = candidates
            .into_iter()
            .max_by_key(|&stage| self.loads[needs[stage].port].millionths_reserved())
            .unwrap_or(0);
        let lead: i64 = std::iter::successors(Some(stage), |&stage| needs[stage].parent)
            .map(|stage| needs[stage].window.open)
            .sum();
        let there = &self.loads[needs[stage].port].timetable.reservations;
        let Some(other) = there.get(self.random.index(there.len() + 1)).map(|other| other.on_the_wire())
        else {
            return whole.earliest + self.random.below((whole.latest - whole.earliest + 1) as u64) as i64;
        };
        let repeat = self.random.below((ns(bundle.interval) / other.period + 1) as u64) as i64;
        let offset = other.start + other.length + repeat * other.period - lead;
        whole.earliest + (offset - whole.earliest).rem_euclid(whole.latest - whole.earliest + 1)
    }

    fn try_shape(&mut self, id: usize, bundle: &Arc<Bundle>, start: Option<i64>) -> bool {
        let Ok(needs) = self.needs(id, bundle) else { return false };
        let (start, mut steps) = (start.unwrap_or_else(|| self.tidy_offset(bundle, &needs)), 0);
        let placed =
            self.schedule.place_from(self.context, &mut self.loads, (id, bundle), &needs, start, &mut steps);
        // Where a gate list has limits, it may have had to be laid out.
        let laid_out = bundle.stages.iter().map(|stage| self.loads[stage.port].timetable.reservations.len());
        self.effort
            .spend(steps + if self.context.network.slot.is_some() { 0 } else { 8 * laid_out.sum::<usize>() });
        placed.is_ok()
    }

    fn try_all_shapes(&mut self, id: usize) -> bool {
        Arc::clone(&self.shapes[&id]).iter().any(|shape| self.try_shape(id, shape, None))
    }
}
