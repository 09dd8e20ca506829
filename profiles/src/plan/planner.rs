//! A plan that streams can join and leave.

use std::collections::{BTreeMap, HashMap};

use super::address::{self, Addresses};
use super::admit::Admission;
use super::refusal::{Failure, FailureCode, Proof};
use super::schedule::Context;
use super::state::State;
use super::{Plan, PlannedStream, Progress, assemble, keep};
use crate::{InputError, MacAddress, Nanos, Profile, ReadOptions, Shaper, Source};

/// What the planner knows of one stream, beside its place.
#[derive(Debug, Clone)]
pub(super) struct Record {
    pub(super) address: MacAddress,
    pub(super) refusal: Option<Failure>,
    /// The plan that was to be kept has it in another place.
    pub(super) has_moved: bool,
    /// That plan's bound, if the stream holds its bound and this one is larger all the same.
    pub(super) earlier_bound: Option<Nanos>,
    pub(super) has_left: bool,
}

/// A network and its admitted streams. None of them is moved or endangered by those that join later,
/// except that a stream of rank 0 may displace those of rank 1.
#[derive(Debug, Clone)]
pub struct Planner {
    pub(super) profile: Profile,
    /// For each of the profile's streams.
    pub(super) records: Vec<Record>,
    pub(super) state: State,
    named: HashMap<String, usize>,
    addresses: Addresses,
    cqf_cycle: Option<Nanos>,
    hyperperiod: Nanos,
}

impl Planner {
    /// Plans the profile. Streams that `keep` has admitted stay where it has them, if the profile asks
    /// for them unchanged. `report` hears of the progress, perhaps from another thread.
    pub fn new(profile: Profile, keep: Option<&Plan>, report: &(dyn Fn(Progress) + Sync)) -> Self {
        let is_usable = |cycle: &Nanos| (Nanos::micros(1)..=Nanos::micros(1_000_000)).contains(cycle);
        let mut planner = Self {
            records: Vec::with_capacity(profile.streams.len()),
            state: State::new(&profile.network),
            named: HashMap::with_capacity(profile.streams.len()),
            addresses: Addresses::default(),
            cqf_cycle: profile.network.cqf_cycle.or(keep.and_then(|plan| plan.cqf_cycle).filter(is_usable)),
            hyperperiod: Nanos(1),
            profile,
        };
        planner.admit(keep, report);
        planner
    }

    /// Admits the streams of further files, which may repeat the network and streams that are
    /// admitted. Returns those that are new, admitted or not, and any that they have displaced.
    pub fn join(
        &mut self,
        sources: &[Source],
        options: &ReadOptions,
    ) -> Result<Vec<PlannedStream>, InputError> {
        let mut streams = self.profile.read_more(sources, options, |index| self.state.is_admitted(index))?;
        let admitted =
            |name: &String| self.named.get(name).copied().filter(|&index| self.state.is_admitted(index));
        streams.retain(|stream| {
            admitted(&stream.request.name).is_none_or(|index| self.profile.streams[index] != *stream)
        });
        for stream in &streams {
            // A stream that was refused may ask again.
            if self.named.get(&stream.request.name).is_some_and(|&index| !self.state.is_admitted(index)) {
                self.leave(&stream.request.name);
            }
        }
        let first = self.records.len();
        self.profile.streams.extend(streams);
        let displaced = self.admit(None, &|_| {}).into_iter().filter(|&index| index < first);
        Ok(assemble::streams(self, (first..self.records.len()).chain(displaced)))
    }

    /// Frees what the stream has. Returns whether there is one of that name.
    pub fn leave(&mut self, name: &str) -> bool {
        let Some(index) = self.named.remove(name) else { return false };
        let Self { profile, cqf_cycle, hyperperiod, .. } = self;
        let context = Context {
            network: &profile.network,
            streams: &profile.streams,
            cqf_cycle: *cqf_cycle,
            hyperperiod: *hyperperiod,
        };
        self.state.leave(context, index);
        self.addresses.release(index, self.records[index].address);
        self.records[index].has_left = true;
        true
    }

    /// The configuration of the whole network as it stands.
    pub fn plan(&self) -> Plan {
        assemble::plan(self)
    }

    /// The network, and every stream that has asked for a place.
    pub fn profile(&self) -> &Profile {
        &self.profile
    }

    pub(super) fn context(&self) -> Context<'_> {
        let Self { profile, cqf_cycle, hyperperiod, .. } = self;
        Context {
            network: &profile.network,
            streams: &profile.streams,
            cqf_cycle: *cqf_cycle,
            hyperperiod: *hyperperiod,
        }
    }

    /// Decides on the streams that have no record yet. Returns all that have been refused meanwhile.
    fn admit(&mut self, keep: Option<&Plan>, report: &(dyn Fn(Progress) + Sync)) -> Vec<usize> {
        let new = self.records.len()..self.profile.streams.len();
        let record = Record {
            address: MacAddress([0; 6]),
            refusal: None,
            has_moved: false,
            earlier_bound: None,
            has_left: false,
        };
        self.records.resize(new.end, record);
        self.choose_cycles(new.clone());
        let earlier: HashMap<&str, &PlannedStream> =
            keep.iter().flat_map(|plan| &plan.streams).rev().map(|it| (&*it.spec.name, it)).collect();
        let Profile { network, streams, .. } = &self.profile;
        let same = |index: usize| {
            Some((index, *earlier.get(&*streams[index].request.name)?))
                .filter(|(_, old)| keep::is_same(network, &streams[index], old))
        };
        let mut kept: Vec<(usize, &PlannedStream)> = new.clone().filter_map(same).collect();
        self.name_and_address(new.clone(), &kept);
        kept.retain(|(index, _)| self.records[*index].refusal.is_none());

        let Self { profile, state, records, cqf_cycle, hyperperiod, .. } = self;
        let context = Context {
            network: &profile.network,
            streams: &profile.streams,
            cqf_cycle: *cqf_cycle,
            hyperperiod: *hyperperiod,
        };
        state.prepare(context);
        let redundant: Vec<usize> = new.clone().filter(|&index| context.streams[index].trees() > 1).collect();
        let had_tags = keep.is_some_and(|plan| plan.tag_room);
        if let Some(Err(failure)) =
            (had_tags || !redundant.is_empty()).then(|| state.make_room_for_tags(context))
        {
            redundant.into_iter().for_each(|index| records[index].refusal = Some(failure.clone()));
        }
        if let Some(plan) = keep {
            keep::restore(context, state, plan, &kept);
        }
        for &(index, old) in &kept {
            promise(context, state, index);
            let bound = state.analysis.flow(index).and_then(|flow| flow.held.iter().copied().max());
            records[index].has_moved = !state.is_admitted(index);
            records[index].earlier_bound = old.latency.filter(|old| bound.is_some_and(|new| new > *old));
        }
        let wanted: Vec<usize> = new
            .clone()
            .filter(|&index| records[index].refusal.is_none() && !state.is_admitted(index))
            .collect();
        let progress = Progress { placed: 0, wanted: wanted.len(), percent_searched: 0 };
        let mut admission = Admission { context, state, report, progress, refused: BTreeMap::new() };
        admission.admit_all(wanted);
        let refused = admission.refused;
        new.for_each(|index| promise(context, state, index));
        let indices = refused.keys().copied().collect();
        refused.into_iter().for_each(|(index, failure)| records[index].refusal = Some(failure));
        indices
    }

    fn choose_cycles(&mut self, new: std::ops::Range<usize>) {
        let Profile { network, streams, .. } = &self.profile;
        let scheduled = streams[new.clone()].iter().filter(|stream| stream.is_scheduled());
        self.hyperperiod = scheduled.fold(self.hyperperiod, |all, stream| all.lcm(stream.interval()));
        let by_node = network.nodes.iter().any(|node| node.shaper == Some(Shaper::Cyclic));
        let cyclic = streams[new]
            .iter()
            .filter(|it| it.request.shaper == Shaper::Cyclic || (by_node && !it.is_scheduled()));
        self.cqf_cycle =
            self.cqf_cycle.or(cyclic.map(|stream| stream.interval().min(Nanos::micros(1_000_000))).min());
    }

    /// A refused stream keeps its address, so that mending it does not renumber the others.
    fn name_and_address(&mut self, new: std::ops::Range<usize>, kept: &[(usize, &PlannedStream)]) {
        let streams = &self.profile.streams;
        for index in new.clone() {
            if *self.named.entry(streams[index].request.name.clone()).or_insert(index) != index {
                let failure = FailureCode::StreamIdInUse.because(
                    "an earlier stream has the same name or id",
                    "rename it, or let the other leave",
                );
                self.records[index].refusal = Some(failure.proven(Proof::Anywhere));
            }
        }
        for index in new
            .clone()
            .filter(|&index| streams[index].request.decision.as_ref().is_some_and(|it| it.failure_code != 0))
        {
            let help = "see that CNC for the cause, or pass --replan";
            self.records[index].refusal =
                Some(FailureCode::NotCapable.because("the CNC has refused it", help));
        }
        let kept: BTreeMap<usize, MacAddress> =
            kept.iter().map(|(index, old)| (*index, old.spec.destination_mac)).collect();
        let fixed = |index: usize| kept.get(&index).copied().or_else(|| address::chosen(&streams[index]));
        let mut order: Vec<usize> = new.collect();
        order.sort_by_key(|index| (!kept.contains_key(index), fixed(*index).is_none()));
        for index in order {
            let record = &mut self.records[index];
            record.address = fixed(index).unwrap_or_else(|| self.addresses.first_free());
            if record.refusal.is_none() {
                record.refusal = self.addresses.claim(streams, index, record.address).err();
            }
        }
    }
}

fn promise(context: Context<'_>, state: &mut State, stream: usize) {
    state.schedule.promise(stream);
    if context.streams[stream].request.holds_latency {
        state.analysis.hold(context.network, stream);
    }
}
