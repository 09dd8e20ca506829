//! The stations' declarations, gathered by stream and put as the planner takes them.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::json;
use tsn_profiles::plan::PlannedStream;
use tsn_profiles::{Planner, ReadOptions, Source};
use tsnd::api::hybrid::{Heard, Listener, Talker};
use tsnd::api::{SrClass, StreamId};

use super::DISPLACED;
use crate::commands::srp::topology::{End, Topology};

const NO_RESOURCES: u8 = 2;
const ID_IN_USE: u8 = 4;
const NOT_CAPABLE: u8 = 8;

#[derive(Debug, Clone)]
pub(super) struct Refusal {
    pub(super) code: u8,
    pub(super) reason: String,
}

/// A bridge's port with a station that speaks SRP.
pub(super) struct Outlet<'a> {
    pub(super) port: &'a End,
    pub(super) station: &'a End,
    pub(super) listener: Option<Listener>,
    /// These two are by the answer that is in force.
    pub(super) holds: bool,
    pub(super) was_displaced: bool,
    /// If there is no need to ask the planner.
    pub(super) refusal: Option<Refusal>,
}

pub(super) struct Request<'a> {
    pub(super) talker: Talker,
    pub(super) class: Option<SrClass>,
    /// The bridge's port that hears the talker.
    pub(super) inlet: &'a End,
    station: &'a End,
    pub(super) outlets: Vec<Outlet<'a>>,
}

fn outlet<'a>(
    talker: &Talker,
    class: Option<SrClass>,
    (port, station): (&'a End, &'a End),
    heard: &Heard,
) -> Option<Outlet<'a>> {
    let (id, name) = (talker.stream_id, &port.1);
    let listener = heard.listeners.iter().find(|it| (&it.0, it.1) == (name, id)).map(|it| it.2);
    let classes: Vec<SrClass> = heard.domains.iter().filter(|it| it.0 == *name).map(|it| it.1).collect();
    if listener.is_none() && classes.is_empty() {
        return None;
    }
    let is_in_domain = talker.failure.is_none() && class.is_some_and(|class| classes.contains(&class));
    let reason = || format!("the station on {}:{name} does not declare its class", port.0);
    let mut reservations = heard.answer.iter().flat_map(|answer| &answer.reservations);
    let mut offers = heard.answer.iter().flat_map(|answer| &answer.talkers).filter(|it| it.0 == *name);
    Some(Outlet {
        port,
        station,
        listener,
        holds: reservations.any(|it| it.talker.sends_as(talker) && it.egress.contains(name)),
        was_displaced: offers
            .any(|(_, it, _)| it.stream_id == id && it.failure.is_some_and(|it| it.code == DISPLACED)),
        refusal: (!is_in_domain).then(|| Refusal { code: NOT_CAPABLE, reason: reason() }),
    })
}

/// The requests, the oldest first; and the ports with a second talker of a stream.
pub(super) fn collect<'a>(
    topology: &'a Topology,
    heard: &BTreeMap<String, Heard>,
) -> (Vec<Request<'a>>, Vec<(&'a End, StreamId)>) {
    let mut requests = Vec::new();
    for (inlet, station) in &topology.stations {
        let Some(own) = heard.get(&inlet.0) else { continue };
        for &(_, talker, class) in own.talkers.iter().filter(|it| it.0 == inlet.1) {
            let others = topology.stations.iter().filter(|(_, other)| other.0 != station.0);
            let outlets =
                others.filter_map(|ends| outlet(&talker, class, ends, heard.get(&ends.0.0)?)).collect();
            let age = own.answer.as_ref().and_then(|answer| {
                let mut reservations = answer.reservations.iter();
                reservations
                    .find(|it| it.talker.sends_as(&talker) && it.ingress.as_ref() == Some(&inlet.1))?;
                answer.seniority.iter().position(|id| *id == talker.stream_id)
            });
            requests.push((age.unwrap_or(usize::MAX), Request { talker, class, inlet, station, outlets }));
        }
    }
    requests.sort_by_key(|(age, request)| (*age, request.talker.stream_id));
    let mut ids = BTreeSet::new();
    let (requests, rivals): (Vec<_>, Vec<_>) = requests
        .into_iter()
        .map(|(_, request)| request)
        .partition(|request| ids.insert(request.talker.stream_id));
    (requests, rivals.into_iter().map(|rival| (rival.inlet, rival.talker.stream_id)).collect())
}

impl Request<'_> {
    pub(super) fn name(&self) -> String {
        self.talker.stream_id.to_string()
    }

    /// After a refusal the planner is of no further use. The rank is left out: it is the order that tells.
    pub(super) fn join(&self, planner: &mut Planner, listeners: &[&End]) -> Result<PlannedStream, Refusal> {
        let (talker, label) = (&self.talker, |(node, port): &End| format!("{node}:{port}"));
        let profile = json!({"version": 1, "stream": {self.name(): {
            "talker": label(self.station),
            "listeners": listeners.iter().map(|station| label(station)).collect::<Vec<_>>(),
            "shaper": "credit",
            "interval": self.class.unwrap_or_default().interval().to_string(),
            "max-frames-per-interval": talker.max_frames_per_interval,
            "max-frame-size": talker.max_frame_size,
            "vlan": talker.vlan,
            "pcp": talker.priority,
            "destination-mac": talker.destination_mac,
        }}});
        let unfit = |reason| Refusal { code: NO_RESOURCES, reason };
        let text = toml::to_string(&profile).map_err(|error| unfit(error.to_string()))?;
        let joined = planner.join(&[Source::new("declaration", text)], &ReadOptions::default());
        let first_problem =
            |error: tsn_profiles::InputError| error.problems.into_iter().next().map(|it| it.message);
        let mut joined = joined.map_err(|error| unfit(first_problem(error).unwrap_or_default()))?;
        match joined.pop() {
            None => Err(Refusal { code: ID_IN_USE, reason: "the profile has a stream with its id".into() }),
            Some(PlannedStream { refusal: Some(refusal), failure_code, .. }) => {
                Err(Refusal { code: failure_code, reason: refusal.reason })
            }
            Some(planned) => Ok(planned),
        }
    }
}
