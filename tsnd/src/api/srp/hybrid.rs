//! What passes between a bridge and `tsnctl srp serve`. It is for those two alone, and no promise to others.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tsn_profiles::{MacAddress, Nanos, NodeConfig};

use super::{SrClass, StreamId};

/// A Talker Advertise, or with a failure a Talker Failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Talker {
    pub stream_id: StreamId,
    pub destination_mac: MacAddress,
    pub vlan: u16,
    pub max_frame_size: u16,
    pub max_frames_per_interval: u16,
    pub priority: u8,
    /// 0 for an emergency, else 1.
    pub rank: u8,
    pub accumulated_latency_ns: u32,
    pub failure: Option<Failure>,
}

impl Talker {
    /// Whether a reservation for one would serve the other.
    pub fn sends_as(&self, other: &Self) -> bool {
        let Self { rank, accumulated_latency_ns, failure, .. } = *other;
        Self { rank, accumulated_latency_ns, failure, ..*self } == *other
    }
}

/// The failure information of a Talker Failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Failure {
    /// The bridge id, which ends in its address. In an [`Answer`], 0 stands for the bridge that gets it.
    pub system: u64,
    pub code: u8,
}

/// What the listeners behind a port declare.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Listener {
    AskingFailed = 1,
    Ready = 2,
    ReadyFailed = 3,
}

impl Listener {
    /// Whether some listener can take the stream.
    pub fn wants_frames(self) -> bool {
        self != Self::AskingFailed
    }

    /// What stands for all of them.
    pub fn merged(all: impl IntoIterator<Item = Self>) -> Option<Self> {
        all.into_iter().reduce(|one, other| if one == other { one } else { Self::ReadyFailed })
    }
}

impl SrClass {
    /// The time in which a talker's frames are counted.
    pub fn interval(self) -> Nanos {
        Nanos(if self == Self::A { 125_000 } else { 250_000 })
    }
}

/// A stream's way through one node.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Reservation {
    /// As it is declared to this node.
    pub talker: Talker,
    pub class: SrClass,
    /// None at the talker.
    pub ingress: Option<String>,
    /// None at a listener.
    pub egress: Vec<String>,
}

/// All that a bridge's neighbours declare.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Heard {
    /// It changes whenever the rest does.
    pub revision: u32,
    /// By port. One that the bridge itself has found fault with has a failure.
    pub talkers: Vec<(String, Talker, Option<SrClass>)>,
    pub listeners: Vec<(String, StreamId, Listener)>,
    /// The classes in which each port can reserve.
    pub domains: Vec<(String, SrClass)>,
    /// The one in force, so that a new planner keeps to it. `None` if no planner has made the configuration.
    pub answer: Option<Answer>,
}

/// The planner's decision for one bridge.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Answer {
    /// The bridge's configuration has each of them, under its stream id.
    pub reservations: Vec<Reservation>,
    /// All the network's reserved streams, the oldest first.
    pub seniority: Vec<StreamId>,
    /// What to declare on each port, with the planner's reason for a failure.
    pub talkers: Vec<(String, Talker, Option<String>)>,
    pub listeners: Vec<(String, StreamId, Listener)>,
}

/// The `origin` of the planner's configurations. So an answer comes into force with the shapers that it
/// speaks of, and on all bridges or none.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Answers {
    srp_answers_version: u32,
    by_node: BTreeMap<String, Answer>,
}

impl Answers {
    const VERSION: u32 = 1;

    pub fn origin(by_node: BTreeMap<String, Answer>) -> String {
        serde_json::to_string(&Self { srp_answers_version: Self::VERSION, by_node }).unwrap_or_default()
    }

    /// `None` if no planner of SRP has made the configuration.
    pub fn find(config: &NodeConfig) -> Option<Answer> {
        let origin =
            config.origin.as_deref().filter(|origin| origin.starts_with(r#"{"srp-answers-version""#))?;
        let mut all = serde_json::from_str(origin)
            .ok()
            .filter(|all: &Self| all.srp_answers_version == Self::VERSION)?;
        all.by_node.remove(&config.node)
    }
}
