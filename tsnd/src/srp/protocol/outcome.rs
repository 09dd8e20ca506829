//! What a node makes of all that it knows: its declarations, its reservations and its report.

use std::collections::BTreeMap;

use tsn_profiles::{MacAddress, Nanos};

use super::class::bandwidth;
use super::failure::{Refusal, meaning};
use super::msrp::Msrp;
use super::port::Port;
use crate::api::hybrid::{Listener, Reservation, Talker};
use crate::api::{SrClass, SrpState, SrpStreamStatus, StreamId};

#[derive(Debug, Default)]
pub(super) struct Outcome {
    /// With the index of each one's port.
    pub(super) declarations: Vec<(usize, Msrp)>,
    pub(super) vlans: Vec<(usize, u16)>,
    pub(super) reservations: BTreeMap<StreamId, Reservation>,
    pub(super) report: Vec<SrpStreamStatus>,
}

/// A talker's declaration as it is passed on, with the reason if it has failed at this node.
#[derive(Debug, Clone)]
pub(super) struct Offer {
    pub(super) talker: Talker,
    pub(super) class: Option<SrClass>,
    pub(super) reason: Option<String>,
}

impl Offer {
    pub(super) fn new(talker: Talker, class: Option<SrClass>) -> Self {
        Self { talker, class, reason: None }
    }

    /// The class, unless it has failed.
    pub(super) fn sound_class(&self) -> Option<SrClass> {
        self.class.filter(|_| self.talker.failure.is_none())
    }

    /// The first failure on its way is the one that is reported.
    pub(super) fn refuse(&mut self, port: &Port, refusal: Refusal) {
        if self.talker.failure.is_none() {
            (self.talker.failure, self.reason) =
                (Some(port.failure(refusal.code as u8)), Some(refusal.reason));
        }
    }

    pub(super) fn check(&mut self, port: &Port) {
        if let Err(refusal) = port.check(&self.talker, self.class) {
            self.refuse(port, refusal);
        }
    }

    /// `state` holds unless it has failed.
    pub(super) fn report(
        &self,
        ingress: Option<&Port>,
        egress: Option<&Port>,
        state: SrpState,
    ) -> SrpStreamStatus {
        let Self { talker, class, reason } = self;
        let is_cut = ingress.into_iter().chain(egress).any(|port| !port.is_up());
        let state = match state {
            _ if talker.failure.is_some() => SrpState::Failed,
            SrpState::Ready | SrpState::ReadyFailed if is_cut => SrpState::Pending,
            state => state,
        };
        let further_on = matches!(state, SrpState::Failed | SrpState::ReadyFailed)
            .then_some("a listener cannot have it, and its status says why");
        let meant = talker.failure.map(|failure| meaning(failure.code)).or(further_on);
        SrpStreamStatus {
            class: *class,
            bandwidth: class.map(|class| bandwidth(talker, class)),
            accumulated_latency: talker
                .failure
                .is_none()
                .then_some(Nanos(talker.accumulated_latency_ns.into())),
            failure_code: talker.failure.map_or(0, |failure| failure.code),
            failed_at: talker.failure.map(|failure| {
                let [_, _, address @ ..] = failure.system.to_be_bytes();
                MacAddress(address)
            }),
            reason: reason.clone().or(meant.map(str::to_owned)),
            ..bare_report(
                talker.stream_id,
                ingress.map(|port| &*port.name),
                egress.map(|port| &*port.name),
                state,
            )
        }
    }
}

/// Of a stream of which only the id is known.
pub(super) fn bare_report(
    stream_id: StreamId,
    ingress: Option<&str>,
    egress: Option<&str>,
    state: SrpState,
) -> SrpStreamStatus {
    let (ingress, egress) = (ingress.map(str::to_owned), egress.map(str::to_owned));
    let (class, bandwidth, accumulated_latency, failure_code, failed_at, reason) = Default::default();
    SrpStreamStatus {
        stream_id,
        ingress,
        egress,
        state,
        class,
        bandwidth,
        accumulated_latency,
        failure_code,
        failed_at,
        reason,
    }
}

/// The state that goes with what a port adds to the declaration toward the talker.
pub(super) fn state_of(listener: Option<Listener>) -> SrpState {
    match listener {
        Some(Listener::Ready) => SrpState::Ready,
        Some(Listener::ReadyFailed) => SrpState::ReadyFailed,
        Some(Listener::AskingFailed) => SrpState::Failed,
        None => SrpState::Pending,
    }
}

impl Reservation {
    /// Whether it takes this stream from that port to the other.
    pub(super) fn carries(&self, talker: &Talker, ingress: Option<&Port>, egress: Option<&Port>) -> bool {
        self.talker.sends_as(talker)
            && self.ingress.as_ref() == ingress.map(|port| &port.name)
            && egress.map_or(self.egress.is_empty(), |port| self.egress.contains(&port.name))
    }
}
