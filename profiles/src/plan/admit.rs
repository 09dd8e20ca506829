//! Decides which streams get in: rank 0 first, and none at the cost of one admitted before it.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use super::bound::queue_at;
use super::effort::Progress;
use super::load::QueueKey;
use super::refusal::{Failure, FailureCode, Proof};
use super::route::{Alternatives, Route};
use super::schedule::{Context, Member, Mode, foresee, search, usable};
use super::state::{Change, State, Terms};
use crate::model::network::PortId;
use crate::{BitRate, Shaper};

/// A stream that would miss a deadline is tried with so many times its rate set aside.
const RESERVATIONS: [u64; 6] = [2, 4, 8, 16, 64, 256];

pub(super) struct Admission<'a> {
    pub(super) context: Context<'a>,
    pub(super) state: &'a mut State,
    pub(super) report: &'a (dyn Fn(Progress) + Sync),
    pub(super) progress: Progress,
    pub(super) refused: BTreeMap<usize, Failure>,
}

impl Admission<'_> {
    pub(super) fn admit_all(&mut self, mut wanted: Vec<usize>) {
        let streams = self.context.streams;
        let group = |&index: &usize| (streams[index].request.rank, !streams[index].is_scheduled());
        // Short intervals are the hardest to fit in later.
        wanted.sort_by_cached_key(|index| {
            (group(index), streams[*index].is_scheduled().then_some(streams[*index].interval()))
        });
        let foreseen = self.foresee(&wanted);
        for group in wanted.chunk_by(|a, b| group(a) == group(b)) {
            self.admit_in_batches(group);
            if streams[group[0]].is_scheduled() {
                self.make_room(group);
            }
            if streams[group[0]].request.rank == 0 {
                group.iter().for_each(|&index| self.displace_for(index));
            }
        }
        for port in foreseen {
            let mode = &mut self.state.loads[port].mode;
            (mode.foreseen, mode.foreseen_queues) = (false, 0);
        }
        self.state.effort = super::effort::Effort::of(self.context.network.search_time);
        for (index, failure) in std::mem::take(&mut self.refused) {
            let proof = if self.is_impossible(index, &failure) { Proof::Anywhere } else { Proof::None };
            self.refused.insert(index, failure.proven(proof));
        }
    }

    /// Lets the ports know of the streams to come, where that changes how they treat the first. Returns those ports.
    fn foresee(&mut self, wanted: &[usize]) -> Vec<PortId> {
        let (Context { network, streams, .. }, State { router, loads, .. }) =
            (self.context, &mut *self.state);
        let any_scheduled = wanted.iter().any(|&index| streams[index].is_scheduled());
        let any_single_opening = network.ports.iter().any(|port| usable(port).single_opening);
        let matters = |stream: &_| {
            Mode::may_depend_on(stream, any_single_opening) || (any_scheduled && !stream.is_scheduled())
        };
        let flows = wanted.iter().map(|&index| &streams[index]).filter(|stream| matters(stream));
        let flows = flows.filter_map(|stream| Some((stream, router.first(network, loads, stream).ok()?)));
        let (scheduled, others): (Vec<_>, Vec<_>) = flows.partition(|(stream, _)| stream.is_scheduled());
        foresee(network, loads, &scheduled);
        let mut classes: BTreeMap<PortId, Vec<QueueKey>> = BTreeMap::new();
        for (stream, route) in &others {
            route
                .hops
                .iter()
                .for_each(|hop| classes.entry(hop.port).or_default().extend(queue_at(network, stream, hop)));
        }
        for (&port, queues) in &classes {
            loads[port].mode.foreseen_queues = loads[port].other_queue_count(queues);
        }
        scheduled.iter().flat_map(|(_, route)| route.ports()).chain(classes.into_keys()).collect()
    }

    /// Bounding may take in the whole network, so it is done for as many streams at once as will pass.
    fn admit_in_batches(&mut self, group: &[usize]) {
        let (mut rest, mut size) = (group, group.len());
        while !rest.is_empty() {
            let (batch, after) = rest.split_at(size.min(rest.len()));
            if let [index] = *batch {
                let outcome = self.admit_one(index);
                (rest, size) = (after, if outcome.is_ok() { 2 } else { 1 });
                self.note(index, outcome);
                continue;
            }
            let (mut change, progress) = (Change::default(), self.progress);
            for &index in batch {
                let outcome = self.on_some_route(index, |state, context, member| {
                    state.add(context, member, Terms::default(), &mut change)
                });
                self.note(index, outcome);
            }
            if self.state.settle(self.context, &mut change).is_ok() {
                (rest, size) = (after, batch.len() * 2);
            } else {
                self.state.roll_back(self.context, change);
                (self.progress, size) = (progress, batch.len() / 2);
            }
        }
    }

    pub(super) fn note(&mut self, index: usize, outcome: Result<(), Failure>) {
        match outcome {
            Ok(()) => {
                self.refused.remove(&index);
                self.progress.placed += 1;
            }
            Err(failure) => drop(self.refused.insert(index, failure)),
        }
        (self.report)(Progress { percent_searched: self.state.effort.percent_spent(), ..self.progress });
    }

    /// With its bounds. A failure changes nothing.
    pub(super) fn admit_one(&mut self, index: usize) -> Result<(), Failure> {
        self.on_some_route(index, |state, context, member| {
            let mut attempt = |terms, releases: bool| {
                state.attempt(context, |state, change| {
                    if releases && !state.release(member.route.ports(), change) {
                        return Err(FailureCode::BridgeResources.because("", ""));
                    }
                    state.add(context, member.clone(), terms, change)
                })
            };
            let Err(failure) = attempt(Terms::default(), false) else { return Ok(()) };
            let stream = &context.streams[index];
            let shapers = member
                .route
                .ports()
                .map(|port| context.network.node_of(port).shaper.unwrap_or(stream.request.shaper));
            let reserves = !stream.is_scheduled()
                && shapers
                    .into_iter()
                    .any(|it| matches!(it, Shaper::Credit | Shaper::Async | Shaper::Guaranteed));
            let may_be_regulated = reserves
                && member.route.ports().map(|port| context.network.node_of(port)).any(|node| {
                    let is_async = node.shaper.unwrap_or(stream.request.shaper) == Shaper::Async;
                    node.bridge && !node.hardware && is_async
                });
            let is_slow = failure.code == FailureCode::MaxLatency;
            for shuns_linux_regulators in [false, true].into_iter().take(1 + usize::from(may_be_regulated)) {
                let larger = RESERVATIONS.into_iter().filter(|_| reserves && is_slow);
                let own = shuns_linux_regulators.then_some(None);
                for reserved in own.into_iter().chain(larger.map(|times| Some(stream.rate() * times))) {
                    match attempt(Terms { reserved, shuns_linux_regulators }, false) {
                        Ok(()) => return Ok(()),
                        Err(next) if next.code == FailureCode::MaxLatency => {}
                        Err(_) => break,
                    }
                }
            }
            attempt(Terms::default(), true).map_err(|_| failure)
        })
    }

    /// Tries routes until `admit` takes one. The failure is that of the first.
    fn on_some_route(
        &mut self,
        index: usize,
        mut admit: impl FnMut(&mut State, Context<'_>, Member) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let (context, state) = (self.context, &mut *self.state);
        let (network, stream) = (context.network, &context.streams[index]);
        let first = Arc::new(state.router.first(network, &state.loads, stream)?);
        let Err(failure) = admit(state, context, Member { stream: index, route: Arc::clone(&first) }) else {
            return Ok(());
        };
        let (mut alternatives, mut last) = (Alternatives::to(Route::clone(&first)), failure.clone());
        while state.effort.left() > 0 {
            last.port
                .filter(|_| last.proof == Proof::AtThePort)
                .into_iter()
                .for_each(|port| alternatives.bar(port));
            let Some(route) =
                alternatives.next((&state.router, network, &state.loads), stream, &mut state.effort)
            else {
                break;
            };
            state
                .effort
                .spend(route.ports().map(|port| 10 + state.loads[port].timetable.reservations.len()).sum());
            match admit(state, context, Member { stream: index, route: Arc::new(route) }) {
                Ok(()) => return Ok(()),
                Err(next) => last = next,
            }
        }
        Err(failure)
    }

    /// Moves the windows of others for the streams of the group that found none.
    fn make_room(&mut self, group: &[usize]) {
        if !group.iter().any(|index| self.refused.contains_key(index)) {
            return;
        }
        self.blame_overload(group);
        let (context, mut unplaced) = (self.context, Vec::new());
        for &stream in group {
            let Some(failure) = self.refused.get(&stream).cloned() else { continue };
            let is_about_room = matches!(
                failure.code,
                FailureCode::Bandwidth | FailureCode::BridgeResources | FailureCode::ClassBandwidth
            );
            if is_about_room && !self.is_impossible(stream, &failure) {
                let route =
                    self.state.router.first(context.network, &self.state.loads, &context.streams[stream]);
                unplaced.extend(route.map(|route| Member { stream, route: Arc::new(route) }));
            }
        }
        if unplaced.is_empty() || self.state.effort.left() == 0 {
            return;
        }
        let rank = context.streams[group[0]].request.rank;
        let is_optional = |stream: usize| context.streams[stream].request.rank == rank;
        let (report, progress, at_the_start) = (self.report, self.progress, unplaced.len());
        let report = |left: usize, effort: super::effort::Effort| {
            report(Progress {
                placed: progress.placed + at_the_start - left,
                percent_searched: effort.percent_spent(),
                ..progress
            });
        };
        // If a bound of a stream that is not scheduled would suffer, all stays as it was.
        let _ = self.state.attempt(context, |State { router, loads, schedule, effort, .. }, change| {
            search(
                (context, router),
                (schedule, loads, &mut change.bundles),
                (unplaced, &is_optional),
                effort,
                &report,
            );
            Ok(())
        });
        for &index in group {
            let was_refused = self.refused.contains_key(&index);
            if self.state.is_admitted(index) == was_refused {
                self.progress.placed -= usize::from(!was_refused);
                let outcome = if was_refused { Ok(()) } else { self.admit_one(index) };
                self.note(index, outcome);
            }
        }
    }

    /// A stream finds no window long before its port is full. Says so where all that must cross the port could never fit.
    fn blame_overload(&mut self, group: &[usize]) {
        let (Context { network, streams, .. }, State { router, loads, .. }) =
            (self.context, &mut *self.state);
        let group: HashSet<&usize> = group.iter().collect();
        let mut waiting: HashMap<PortId, BitRate> = HashMap::new();
        let refused = self.refused.iter_mut().filter(|(index, it)| {
            it.code == FailureCode::ClassBandwidth && it.proof == Proof::None && group.contains(*index)
        });
        let routed: Vec<_> = refused
            .filter_map(|(&index, failure)| {
                Some((index, failure, router.first(network, loads, &streams[index]).ok()?))
            })
            .collect();
        for (index, _, route) in &routed {
            route.ports().for_each(|port| *waiting.entry(port).or_default() += streams[*index].rate());
        }
        for (_, failure, route) in routed {
            let demand = |port: PortId| loads[port].reserved + waiting[&port];
            if let Some(port) = route
                .ports()
                .find(|&port| demand(port) > loads[port].capacity() && router.is_cut(network, port))
            {
                let (label, demand, capacity) = (network.label(port), demand(port), loads[port].capacity());
                let reason = format!(
                    "the streams that must cross {label} need {demand} together, and it has {capacity} for them"
                );
                let help =
                    format!("send {} less on that link, or use a faster one", BitRate(demand.0 - capacity.0));
                *failure = FailureCode::Bandwidth.because(reason, help).proven_at(port);
            }
        }
    }

    fn is_impossible(&mut self, index: usize, failure: &Failure) -> bool {
        let (Context { network, streams, .. }, State { router, loads, effort, .. }) =
            (self.context, &mut *self.state);
        let stream = &streams[index];
        let is_fixed = crate::model::stream::Stream::has_one_route;
        let is_forced = match (failure.proof, failure.port) {
            (Proof::Anywhere, _) => true,
            (Proof::AtThePort, Some(port)) => router.is_cut(network, port) || streams.iter().all(is_fixed),
            (Proof::OnThisRoute, _) => {
                is_fixed(stream)
                    || router
                        .first(network, loads, stream)
                        .is_ok_and(|route| route.ports().all(|port| router.is_cut(network, port)))
            }
            _ => false,
        };
        if is_forced || effort.left() == 0 || stream.request.decision.is_some() {
            return is_forced;
        }
        effort.spend(2 * network.ports.len());
        let is_barred = |port| {
            super::load::check_link(network, port, stream).is_err() || stream.rate() > loads[port].capacity()
        };
        router.is_too_far(network, stream) || router.is_cut_off(network, stream, is_barred)
    }
}
