//! All that is admitted, and changes to it that can be taken back.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::bound::{self, Analysis, Flow};
use super::effort::Effort;
use super::load::{Held, PortLoad, check_link};
use super::refusal::Failure;
use super::route::{Route, Router};
use super::schedule::{self, Bundle, Context, Member, Pin, Schedule, check_gates};
use crate::model::network::{Network, PortId};
use crate::{BitRate, Nanos};

#[derive(Debug, Clone)]
pub(super) struct State {
    pub(super) router: Router,
    pub(super) loads: Vec<PortLoad>,
    pub(super) schedule: Schedule,
    pub(super) analysis: Analysis,
    pub(super) effort: Effort,
}

/// A change that has been made to the state, and stands unless it is rolled back.
#[derive(Debug, Default)]
pub(super) struct Change {
    pub(super) bundles: schedule::Before,
    flows: bound::Before,
    held: BTreeMap<PortId, Held>,
    /// Those whose bounds are stale, beside the ports of `bundles`.
    ports: BTreeSet<PortId>,
}

/// What a stream that is not scheduled may try, if it would miss a deadline.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Terms {
    pub(super) reserved: Option<BitRate>,
    pub(super) shuns_linux_regulators: bool,
}

/// Where streams are, in full. It is enough to put them back there.
#[derive(Debug, Clone)]
pub(super) enum Position {
    Windows { id: usize, bundle: Bundle, offset: Nanos, pins: Vec<Pin> },
    Queues { stream: usize, flow: Flow },
}

impl Position {
    pub(super) fn streams(&self) -> Vec<usize> {
        match self {
            Self::Windows { bundle, .. } => bundle.members.iter().map(|member| member.stream).collect(),
            Self::Queues { stream, .. } => vec![*stream],
        }
    }
}

impl State {
    pub(super) fn new(network: &Network) -> Self {
        let (schedule, analysis) = Default::default();
        Self {
            router: Router::new(network),
            loads: Vec::new(),
            schedule,
            analysis,
            effort: Effort::of(network.search_time),
        }
    }

    /// Catches up with further streams and ports, and starts on a new allowance of effort.
    pub(super) fn prepare(&mut self, Context { network, streams, .. }: Context<'_>) {
        if !self.loads.is_empty() && self.loads.len() < network.ports.len() {
            self.router = Router::new(network);
        }
        self.loads.extend((self.loads.len()..network.ports.len()).map(|port| PortLoad::new(network, port)));
        self.schedule.make_room_for(streams.len());
        self.analysis.make_room_for(streams.len(), network.ports.len());
        self.effort = Effort::of(network.search_time);
    }

    /// Counts from now on with the larger MTU that R-TAGs bring, unless an admitted stream cannot bear that.
    pub(super) fn make_room_for_tags(&mut self, context: Context<'_>) -> Result<(), Failure> {
        let lacking: Vec<PortId> =
            (0..self.loads.len()).filter(|&port| !self.loads[port].has_tag_room).collect();
        let set =
            |state: &mut Self, room| lacking.iter().for_each(|&port| state.loads[port].has_tag_room = room);
        set(self, true);
        let outcome = self.attempt(context, |state, change| {
            change.ports.extend(lacking.iter().filter(|&&port| state.loads[port].is_used()));
            change.ports.iter().try_for_each(|&port| check_gates(context, &state.loads, port))
        });
        outcome.inspect_err(|_| set(self, false))
    }

    pub(super) fn route(&self, stream: usize) -> Option<&Arc<Route>> {
        let scheduled = self.schedule.seat(stream).map(|(_, member)| &member.route);
        scheduled.or_else(|| Some(&self.analysis.flow(stream)?.route))
    }

    pub(super) fn is_admitted(&self, stream: usize) -> bool {
        self.route(stream).is_some()
    }

    /// Takes what the stream needs of each port. The bounds of others wait for [`Self::settle`]. A failure changes nothing.
    pub(super) fn add(
        &mut self,
        context: Context<'_>,
        member: Member,
        terms: Terms,
        change: &mut Change,
    ) -> Result<(), Failure> {
        let stream = &context.streams[member.stream];
        member.route.ports().try_for_each(|port| check_link(context.network, port, stream))?;
        if stream.is_scheduled() {
            return self.schedule.add(context, &mut self.loads, member, &mut change.bundles);
        }
        let mut flow = Flow::new(context, stream, member.route, terms.reserved)?;
        flow.linux_regulates &= !terms.shuns_linux_regulators;
        self.add_flow(context, member.stream, flow, change)
    }

    fn add_flow(
        &mut self,
        context: Context<'_>,
        index: usize,
        flow: Flow,
        change: &mut Change,
    ) -> Result<(), Failure> {
        let (network, queues) = (context.network, flow.queues().collect::<Vec<_>>());
        let mut rates: BTreeMap<PortId, BitRate> = BTreeMap::new();
        for &(port, queue) in &queues {
            let (load, rate) = (&self.loads[port], rates.entry(port).or_default());
            *rate += context.streams[index].rate();
            if !load.has_room_for(*rate) {
                return Err(load.lack_of_room(network, port, *rate));
            }
            load.check_queue(network, port, queue)?;
        }
        // A further queue lengthens the guard bands, or alternates its gate.
        let widened: Vec<PortId> = queues
            .iter()
            .filter(|(port, queue)| !self.loads[*port].has_class(*queue))
            .map(|it| it.0)
            .collect();
        self.analysis.set(context, &mut self.loads, index, Some(flow), &mut change.flows);
        change.ports.extend(rates.into_keys());
        let checked = widened.into_iter().try_for_each(|port| check_gates(context, &self.loads, port));
        checked.inspect_err(|_| self.analysis.set(context, &mut self.loads, index, None, &mut change.flows))
    }

    /// Takes the stream out, and with it any others in its windows.
    pub(super) fn remove(
        &mut self,
        context: Context<'_>,
        stream: usize,
        change: &mut Change,
    ) -> Option<Position> {
        if let Some(id) = self.schedule.bundle_of(stream) {
            let placed = self.schedule.bundle(id)?;
            let position = Position::Windows {
                id,
                bundle: Bundle::clone(&placed.bundle),
                offset: placed.offset,
                pins: placed.pins(),
            };
            self.schedule.remove(&mut self.loads, id, &mut change.bundles);
            return Some(position);
        }
        let flow = self.analysis.flow(stream)?.clone();
        change.ports.extend(flow.route.ports());
        self.analysis.set(context, &mut self.loads, stream, None, &mut change.flows);
        Some(Position::Queues { stream, flow })
    }

    /// `None`, and no change, if the position is no longer free or right.
    pub(super) fn restore(
        &mut self,
        context: Context<'_>,
        position: Position,
        change: &mut Change,
    ) -> Option<()> {
        match position {
            Position::Windows { id, bundle, offset, pins } => self.schedule.pin(
                context,
                &mut self.loads,
                (id, bundle),
                (offset, &pins),
                &mut change.bundles,
            ),
            Position::Queues { stream, flow } => self.add_flow(context, stream, flow, change).ok(),
        }
    }

    /// Gives up the spare queues and slopes that streams have left behind. Returns whether there were any.
    pub(super) fn release(&mut self, ports: impl Iterator<Item = PortId>, change: &mut Change) -> bool {
        let holding: Vec<PortId> = ports.filter(|&port| self.loads[port].held != Held::default()).collect();
        for &port in &holding {
            let held = std::mem::take(&mut self.loads[port].held);
            change.held.entry(port).or_insert(held);
            change.ports.insert(port);
        }
        !holding.is_empty()
    }

    /// Bounds anew all that the change has touched. After a failure it must be rolled back.
    pub(super) fn settle(&mut self, context: Context<'_>, change: &mut Change) -> Result<(), Failure> {
        let mut ports = change.ports.clone();
        if self.analysis.has_flows() {
            let bundles =
                change.bundles.iter().flat_map(|(&id, old)| old.iter().chain(self.schedule.bundle(id)));
            ports.extend(bundles.flat_map(|placed| &placed.bundle.stages).map(|stage| stage.port));
        }
        self.analysis.settle(context, &self.loads, ports, (&mut change.flows, &mut self.effort))
    }

    pub(super) fn roll_back(&mut self, context: Context<'_>, change: Change) {
        self.schedule.roll_back(&mut self.loads, change.bundles);
        self.analysis.roll_back(context, &mut self.loads, change.flows);
        change.held.into_iter().for_each(|(port, held)| self.loads[port].held = held);
    }

    /// Makes a change whole, with its bounds, or not at all.
    pub(super) fn attempt(
        &mut self,
        context: Context<'_>,
        make: impl FnOnce(&mut Self, &mut Change) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let mut change = Change::default();
        make(self, &mut change)
            .and_then(|()| self.settle(context, &mut change))
            .inspect_err(|_| self.roll_back(context, change))
    }

    /// Takes one stream out. Its ports keep their queues and slopes, so the bounds of the others stay as they are.
    pub(super) fn leave(&mut self, context: Context<'_>, stream: usize) {
        let ports: Vec<PortId> = self.route(stream).iter().flat_map(|route| route.ports()).collect();
        for &port in &ports {
            let load = &self.loads[port];
            let slope = |queue| {
                self.analysis
                    .queue(port, queue)
                    .and_then(|bound| bound.credit)
                    .map_or(0, |credit| credit.idle_slope_kbps)
            };
            let queues =
                load.queues(context.network, port, None).into_iter().filter(|&queue| load.has_class(queue));
            let queues = queues
                .map(|queue| (queue, slope(queue).max(load.held.queues.get(&queue).copied().unwrap_or(0))));
            self.loads[port].held = Held { lanes: load.lanes(), queues: queues.collect() };
        }
        self.schedule.leave(context, &mut self.loads, stream);
        self.analysis.set(context, &mut self.loads, stream, None, &mut Default::default());
        self.forget_unused(ports.into_iter());
    }

    /// A port without streams keeps nothing, and one without gates no lanes, whose gates would never close.
    pub(super) fn forget_unused(&mut self, ports: impl Iterator<Item = PortId>) {
        for port in ports {
            let load = &mut self.loads[port];
            if !load.is_used() {
                load.held = Held::default();
            } else if load.timetable.is_empty() {
                load.held.lanes = 0;
            }
            load.forget_idle_slopes();
        }
    }
}
