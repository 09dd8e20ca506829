//! Why a stream does not fit.

use serde::{Deserialize, Serialize};

/// The failure codes of 802.1Qcc that the planner gives.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum FailureCode {
    Bandwidth = 1,
    BridgeResources = 2,
    ClassBandwidth = 3,
    StreamIdInUse = 4,
    AddressInUse = 5,
    NotCapable = 8,
    FrameTooLarge = 14,
    MaxLatency = 21,
}

impl FailureCode {
    pub(super) fn because(self, reason: impl Into<String>, help: impl Into<String>) -> Failure {
        Failure { code: self, refusal: Refusal { reason: reason.into(), help: help.into() } }
    }
}

#[derive(Debug, Clone)]
pub(super) struct Failure {
    pub(super) code: FailureCode,
    pub(super) refusal: Refusal,
}

/// Why a stream was refused, for people. Programs go by the failure code.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Refusal {
    /// The bottleneck, with its numbers.
    pub reason: String,
    /// What would make the stream fit.
    pub help: String,
}
