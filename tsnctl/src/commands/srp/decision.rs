//! From what the bridges hear to a plan and an answer for each. It keeps no state: all that must outlast
//! the planner comes back in what the bridges hear.

mod request;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use tsn_profiles::plan::PlannedStream;
use tsn_profiles::{Nanos, Plan, Planner};
use tsnd::api::StreamId;
use tsnd::api::hybrid::{Answer, Failure, Heard, Listener, Reservation, Talker};

use self::request::{Outlet, Refusal, Request};
use super::topology::{End, Topology};

/// The failure codes of a shortage, and that of a stream which has made way for an emergency.
const SHORTAGES: [u8; 4] = [1, 2, 3, 21];
const DISPLACED: u8 = 6;

pub(super) struct Decision {
    pub(super) planner: Planner,
    pub(super) plan: Plan,
    /// By bridge.
    pub(super) answers: BTreeMap<String, Answer>,
}

/// A request, and what has been decided of it so far.
struct Case<'a> {
    request: Request<'a>,
    served: Vec<&'a End>,
    /// For each station that is not served: the bound that it would get, or why it cannot.
    others: BTreeMap<&'a End, Result<Nanos, Refusal>>,
}

impl<'a> Case<'a> {
    /// The planner as it would be if the stream went to these stations too, and its bound at the first.
    fn trial(&self, planner: &Planner, more: &[&'a End]) -> Result<(Planner, Nanos), Refusal> {
        let mut planner = planner.clone();
        if !self.served.is_empty() {
            planner.leave(&self.request.name());
        }
        let planned = self.request.join(&mut planner, &[more, &self.served].concat())?;
        Ok((planner, more.first().map(|station| bound_at(&planned, station)).unwrap_or_default()))
    }

    fn undecided(&self, test: impl Fn(&Outlet<'_>) -> bool) -> Vec<&'a End> {
        let is_open = |station: &&End| !self.served.contains(station) && !self.others.contains_key(station);
        self.request.outlets.iter().filter(|it| test(it)).map(|it| it.station).filter(is_open).collect()
    }

    /// All at once if that works, and otherwise as many as fit.
    fn serve(&mut self, planner: &mut Planner, stations: &[&'a End]) {
        if stations.is_empty() {
            return;
        }
        match (self.trial(planner, stations), stations) {
            (Ok((changed, _)), _) => {
                *planner = changed;
                self.served.extend(stations);
            }
            (Err(refusal), [only]) => drop(self.others.insert(only, Err(refusal))),
            (Err(_), _) => stations.iter().for_each(|station| self.serve(planner, &[station])),
        }
    }
}

fn bound_at(stream: &PlannedStream, (node, port): &End) -> Nanos {
    let own = stream.listeners.iter().find(|listener| (&listener.node, &listener.port) == (node, port));
    own.map(|listener| listener.latency).or(stream.latency).unwrap_or_default()
}

/// `base` has the profile's own streams, which SRP's never displace.
pub(super) fn decide(base: &Planner, topology: &Topology, heard: &BTreeMap<String, Heard>) -> Decision {
    let (requests, rivals) = request::collect(topology, heard);
    let mut cases: Vec<Case<'_>> = Vec::new();
    for request in requests {
        let others =
            request.outlets.iter().filter_map(|it| Some((it.station, Err(it.refusal.clone()?)))).collect();
        cases.push(Case { request, served: Vec::new(), others });
    }
    let mut planner = base.clone();
    for is_emergency in [true, false] {
        let of_rank = |case: &&mut Case<'_>| (case.request.talker.rank == 0) == is_emergency;
        for holds in [true, false] {
            for case in cases.iter_mut().filter(of_rank) {
                let stations =
                    case.undecided(|it| it.listener.is_some_and(Listener::wants_frames) && it.holds == holds);
                case.serve(&mut planner, &stations);
            }
        }
        for case in cases.iter_mut().filter(of_rank) {
            for station in case.undecided(|_| true) {
                let offer = case.trial(&planner, &[station]).map(|(_, bound)| bound);
                case.others.insert(station, offer);
            }
        }
    }

    // Planned anew from the oldest on, so that the plan does not depend on which came in this round.
    cases.iter_mut().for_each(|case| case.served.sort());
    let reserved = || cases.iter().filter(|case| !case.served.is_empty());
    let mut in_order = base.clone();
    if reserved().all(|case| case.request.join(&mut in_order, &case.served).is_ok()) {
        planner = in_order;
    }
    let plan = planner.plan();
    let seniority: Vec<StreamId> = reserved().map(|case| case.request.talker.stream_id).collect();
    let blank = Answer { seniority, ..Answer::default() };
    let mut answers = topology.bridges.iter().map(|bridge| (bridge.clone(), blank.clone())).collect();
    let has_emergency = reserved().any(|case| case.request.talker.rank == 0);
    cases.iter().for_each(|case| answer(case, &plan, has_emergency, &mut answers));
    for ((bridge, port), id) in rivals {
        let answer: &mut Answer = answers.entry(bridge.clone()).or_default();
        answer.listeners.push((port.clone(), id, Listener::AskingFailed));
    }
    // The order of the requests changes with their seniority, and that alone must not call for a deploy.
    for answer in answers.values_mut() {
        answer.talkers.sort_by_key(|(port, talker, _)| (port.clone(), talker.stream_id));
        answer.listeners.sort_by_key(|(port, id, _)| (port.clone(), *id));
    }
    Decision { planner, plan, answers }
}

fn answer(case: &Case<'_>, plan: &Plan, has_emergency: bool, answers: &mut BTreeMap<String, Answer>) {
    let Request { talker, class, inlet: (bridge, port), outlets, .. } = &case.request;
    let name = case.request.name();
    let planned =
        plan.streams.iter().find(|stream| stream.spec.name == name).filter(|_| !case.served.is_empty());
    for (hop, class) in
        planned.iter().flat_map(|stream| &stream.hops).filter_map(|hop| Some((hop, (*class)?)))
    {
        let Some(answer) = answers.get_mut(&hop.node) else { continue };
        match answer.reservations.last_mut().filter(|it| it.talker.stream_id == talker.stream_id) {
            Some(reservation) => reservation.egress.push(hop.port.clone()),
            None => answer.reservations.push(Reservation {
                talker: *talker,
                class,
                ingress: hop.ingress.clone(),
                egress: vec![hop.port.clone()],
            }),
        }
    }
    let mut listeners = Vec::new();
    for Outlet { port: (bridge, port), station, listener, holds, was_displaced, .. } in outlets {
        let served =
            planned.filter(|_| case.served.contains(station)).map(|stream| Ok(bound_at(stream, station)));
        listeners.extend(listener.map(|state| if served.is_some() { state } else { Listener::AskingFailed }));
        let Some(verdict) = served.or(case.others.get(station).cloned()) else { continue };
        let (offer, reason) = match verdict {
            _ if talker.failure.is_some() => (*talker, None),
            Ok(bound) => {
                (Talker { accumulated_latency_ns: bound.0.try_into().unwrap_or(u32::MAX), ..*talker }, None)
            }
            Err(Refusal { code, reason }) => {
                let made_way = has_emergency
                    && talker.rank > 0
                    && (*holds || *was_displaced)
                    && SHORTAGES.contains(&code);
                let failure = Failure { system: 0, code: if made_way { DISPLACED } else { code } };
                (Talker { failure: Some(failure), ..*talker }, Some(reason))
            }
        };
        answers.entry(bridge.clone()).or_default().talkers.push((port.clone(), offer, reason));
    }
    let merged = Listener::merged(listeners).map(|state| (port.clone(), talker.stream_id, state));
    answers.entry(bridge.clone()).or_default().listeners.extend(merged);
}
