//! Why a stream does not fit.

use serde::{Deserialize, Serialize};

use crate::model::network::PortId;

/// The failure codes of 802.1Qcc that the planner gives.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum FailureCode {
    Bandwidth = 1,
    BridgeResources = 2,
    ClassBandwidth = 3,
    StreamIdInUse = 4,
    AddressInUse = 5,
    Displaced = 6,
    NotCapable = 8,
    FrameTooLarge = 14,
    MaxLatency = 21,
}

impl FailureCode {
    pub(super) fn because(self, reason: impl Into<String>, help: impl Into<String>) -> Failure {
        Failure { code: self, reason: reason.into(), help: help.into(), port: None, proof: Proof::None }
    }
}

/// How far a failure is sure to hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Proof {
    /// Other offsets, queues or slopes might have done.
    None,
    /// No choice helps on the route that was tried.
    OnThisRoute,
    /// No choice helps while the stream, and those admitted there, cross the failure's port.
    AtThePort,
    /// No choice helps at all.
    Anywhere,
}

#[derive(Debug, Clone)]
pub(super) struct Failure {
    pub(super) code: FailureCode,
    pub(super) reason: String,
    pub(super) help: String,
    /// The bottleneck.
    pub(super) port: Option<PortId>,
    pub(super) proof: Proof,
}

impl Failure {
    pub(super) fn at(self, port: PortId) -> Self {
        Self { port: Some(port), ..self }
    }

    pub(super) fn proven(self, proof: Proof) -> Self {
        Self { proof, ..self }
    }

    pub(super) fn proven_at(self, port: PortId) -> Self {
        self.at(port).proven(Proof::AtThePort)
    }
}

/// Why a stream was refused, for people. Programs go by the failure code.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Refusal {
    /// The bottleneck, with its numbers.
    pub reason: String,
    /// What would make the stream fit.
    pub help: String,
    /// The bottleneck's `node:port`, if it is one port.
    #[serde(default)]
    pub port: Option<String>,
    /// Whether the stream is proven not to fit. If not, the search only found no place for it.
    #[serde(default)]
    pub impossible: bool,
}
