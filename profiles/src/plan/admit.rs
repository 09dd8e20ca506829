//! Decides which streams get in: rank 0 first, and none at the cost of one admitted before it.

use super::address;
use super::bound::{Bounds, Flow};
use super::load::{PortLoad, QueueKey};
use super::mode::modes;
use super::refusal::{Failure, FailureCode};
use super::route::{Route, route_all};
use super::schedule::Schedule;
use crate::model::network::Network;
use crate::model::stream::Stream;
use crate::{MacAddress, Nanos, Profile, Shaper};

pub(super) struct Admitted {
    pub(super) route: Route,
    /// For a scheduled stream, its bundle and that bundle's offset.
    pub(super) bundle: Option<(usize, Nanos)>,
}

pub(super) struct Admission {
    /// For each stream of the profile.
    pub(super) outcomes: Vec<Result<Admitted, Failure>>,
    pub(super) addresses: Vec<MacAddress>,
    pub(super) loads: Vec<PortLoad>,
    pub(super) bounds: Bounds,
}

#[derive(Clone)]
struct State<'a> {
    loads: Vec<PortLoad>,
    schedule: Schedule<'a>,
    unscheduled: Vec<Flow<'a>>,
}

pub(super) fn admit(profile: &Profile) -> Admission {
    let Profile { network, streams } = profile;
    let addresses = address::assign(streams);
    let routes: Vec<Result<Route, Failure>> =
        (address::check_unique(streams, &addresses).into_iter().zip(streams))
            .zip(route_all(network, streams))
            .map(|((unique, stream), route)| unique.and(check_supported(stream)).and(route))
            .collect();
    let mut candidates: Vec<(usize, Flow<'_>)> = (0..streams.len())
        .filter_map(|index| Some((index, (&streams[index], routes[index].as_ref().ok()?))))
        .collect();
    // Short intervals are the hardest to fit in later.
    candidates.sort_by_key(|(_, (stream, _))| {
        let scheduled = stream.request.shaper == Shaper::Scheduled;
        (stream.request.rank, !scheduled, scheduled.then_some(stream.request.traffic.interval))
    });
    let flows: Vec<Flow<'_>> = candidates.iter().map(|(_, flow)| *flow).collect();

    let loads =
        modes(network, &flows).into_iter().map(|mode| PortLoad { mode, ..PortLoad::default() }).collect();
    let mut state = State { loads, schedule: Schedule::default(), unscheduled: Vec::new() };
    let mut bounds = Bounds::default();
    let mut verdicts: Vec<Result<Option<usize>, Failure>> = vec![Ok(None); streams.len()];
    // Bounding takes the whole network, so it is done for as many streams at once as will pass.
    let (mut rest, mut batch_size) = (&candidates[..], candidates.len());
    while !rest.is_empty() {
        let (batch, after) = rest.split_at(batch_size.min(rest.len()));
        let mut trial = state.clone();
        for &(index, flow) in batch {
            verdicts[index] = trial.add(network, flow);
        }
        match (Bounds::compute(network, &trial.loads, &trial.unscheduled), batch) {
            (Ok(new_bounds), _) => {
                (state, bounds, rest, batch_size) = (trial, new_bounds, after, batch.len() * 2)
            }
            (Err(failure), [(index, _)]) => (verdicts[*index], rest) = (Err(failure), after),
            (Err(_), _) => batch_size = batch.len() / 2,
        }
    }

    let offsets: Vec<Nanos> = state.schedule.bundles.iter().map(|bundle| bundle.offset).collect();
    let loads = state.loads;
    let outcome = |(route, verdict): (Result<Route, Failure>, Result<Option<usize>, Failure>)| {
        Ok(Admitted { route: route?, bundle: verdict?.map(|id| (id, offsets[id])) })
    };
    Admission { outcomes: routes.into_iter().zip(verdicts).map(outcome).collect(), addresses, loads, bounds }
}

fn check_supported(stream: &Stream) -> Result<(), Failure> {
    let request = &stream.request;
    if matches!(request.shaper, Shaper::Cyclic | Shaper::Async) {
        let reason = format!("Linux has no {} shaper, and tsnd does not supply one", request.shaper);
        return Err(FailureCode::NotCapable.because(reason, "use the scheduled, credit or priority shaper"));
    }
    if request.seamless_trees > 1 {
        let reason = "redundant trees need 802.1CB, which tsnd does not supply";
        return Err(FailureCode::NotCapable.because(reason, "set num-seamless-trees = 1"));
    }
    Ok(())
}

impl<'a> State<'a> {
    /// Takes what the stream needs of each port, and returns its bundle. A failure changes nothing.
    fn add(&mut self, network: &Network, flow: Flow<'a>) -> Result<Option<usize>, Failure> {
        let (stream, route) = flow;
        let ports = || route.hops.iter().map(|hop| hop.port);
        ports().try_for_each(|port| self.loads[port].check_link(network, port, stream))?;
        let bundle = if stream.request.shaper == Shaper::Scheduled {
            Some(self.schedule.add(network, &mut self.loads, flow)?)
        } else {
            let queue = QueueKey::of_unscheduled(stream);
            ports().try_for_each(|port| self.loads[port].check_queue(network, port, queue))?;
            ports().for_each(|port| self.loads[port].take_queue(queue));
            self.unscheduled.push(flow);
            None
        };
        ports().for_each(|port| self.loads[port].reserved += stream.request.traffic.wire_rate());
        Ok(bundle)
    }
}
