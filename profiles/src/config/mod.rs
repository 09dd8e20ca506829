//! One node's part of a plan: what tsnd is given, and stores.

mod frer;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::chip::{Capabilities, Model, OffloadPolicy};
use crate::plan::Regulator;
use crate::{BitRate, Bytes, FrameMatch, MacAddress, Nanos, Shaper, Traffic};
pub use frer::{Frer, Member, Output, Recovery, RecoveryAlgorithm, Tunnel};

/// Everything that one node must do.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct NodeConfig {
    /// The version of this format.
    pub version: u32,
    /// The node's name in the profile.
    pub node: String,
    /// The most by which the plan allows any two clocks to differ.
    #[serde(rename = "sync-error-ns")]
    pub sync_error: Nanos,
    /// The cycle of cyclic queuing, if a port has such queues.
    #[serde(rename = "cqf-cycle-ns", default, skip_serializing_if = "Option::is_none")]
    pub cqf_cycle: Option<Nanos>,
    /// The ports that streams enter or leave by.
    pub ports: Vec<PortConfig>,
    /// The streams that start here, end here or pass through.
    pub streams: Vec<NodeStream>,
    /// What the client needs to change this configuration later. tsnd stores it, and does not read it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin: Option<String>,
}

impl NodeConfig {
    /// The newest version, which the planner writes.
    pub const VERSION: u32 = 1;
}

/// A port's egress queues, and what the plan assumes of its link.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct PortConfig {
    /// The interface name.
    pub name: String,
    /// The address that the profile gives the port.
    pub mac: Option<MacAddress>,
    /// The bounds hold at this speed and above.
    #[serde(rename = "speed-bps")]
    pub speed: BitRate,
    /// The bounds hold at this MTU and below.
    pub mtu: Bytes,
    /// The NIC that the profile expects.
    pub model: Model,
    /// What the profile says that a generic NIC can do.
    #[serde(rename = "capabilities", default, skip_serializing_if = "Option::is_none")]
    pub described: Option<Capabilities>,
    /// Whether the NIC is to do the shaping.
    pub offload: OffloadPolicy,
    /// The gate list leaves no margins for software, so it must run in the NIC.
    pub hardware_timing: bool,
    /// Whether MAC Merge is on.
    pub preemption: bool,
    /// By queue number; 0 is the most urgent. Empty if no stream leaves by this port.
    pub queues: Vec<Queue>,
    /// Present if a scheduled stream leaves by this port.
    pub gates: Option<GateList>,
    /// On a port that is configured by hand, socket priorities choose the queue, and no filter does.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub queue_of_priority: Option<[u8; 16]>,
    /// Those that the profile states. The streams' VLANs get a device in any case.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub vlan_devices: Vec<VlanDevice>,
}

impl PortConfig {
    /// What the profile expects the NIC to be able to do.
    pub fn capabilities(&self) -> Capabilities {
        self.described.unwrap_or(self.model.capabilities())
    }
}

/// A VLAN device. What its maps leave out maps to 0.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct VlanDevice {
    /// Its VLAN id.
    pub id: u16,
    /// For frames that it sends.
    #[serde(with = "pairs")]
    pub priority_to_pcp: BTreeMap<u8, u8>,
    /// For frames that it receives.
    #[serde(with = "pairs")]
    pub pcp_to_priority: BTreeMap<u8, u8>,
}

/// A map as a list of pairs, since JSON has no numbers for keys.
mod pairs {
    use super::{BTreeMap, Deserialize};

    pub(super) fn serialize<S: serde::Serializer>(map: &BTreeMap<u8, u8>, to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(map)
    }

    pub(super) fn deserialize<'a, D: serde::Deserializer<'a>>(from: D) -> Result<BTreeMap<u8, u8>, D::Error> {
        Vec::<(u8, u8)>::deserialize(from).map(BTreeMap::from_iter)
    }
}

/// One egress queue.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Queue {
    /// What it carries.
    pub role: QueueRole,
    /// How many frames it must be able to hold.
    pub limit_frames: u32,
    /// Its credit-based shaper.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub credit: Option<Credit>,
    /// How long before its launch time a frame is released.
    #[serde(rename = "launch-delta-ns", default, skip_serializing_if = "Option::is_none")]
    pub launch_delta: Option<Nanos>,
    /// The rate to which it is held, so that its backlog waits before a software gate and not behind it.
    #[serde(rename = "pace-bps", default, skip_serializing_if = "Option::is_none")]
    pub pace: Option<BitRate>,
    /// Whether the frames of other queues may interrupt its own.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub preemptible: bool,
    /// The PCP of its streams, if it is for one alone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pcp: Option<u8>,
    /// The bound from a frame's entering it to its last bit's leaving, where all its frames have one.
    #[serde(rename = "delay-ns", default, skip_serializing_if = "Option::is_none")]
    pub delay: Option<Nanos>,
    /// The most that it ever holds of its streams.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub backlog: Option<Backlog>,
}

/// A bound on what waits in a queue and in the regulators before it, the frame being sent included.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Backlog {
    /// In frames.
    pub frames: u64,
    /// In bytes of the wire.
    pub bytes: Bytes,
}

impl Queue {
    pub(crate) fn plain(role: QueueRole, limit_frames: u32) -> Self {
        Self {
            role,
            limit_frames,
            credit: None,
            launch_delta: None,
            pace: None,
            preemptible: false,
            pcp: None,
            delay: None,
            backlog: None,
        }
    }
}

/// What a queue carries.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum QueueRole {
    /// Credit streams of one PCP.
    Credit,
    /// Scheduled streams whose frames carry a launch time.
    LaunchTime,
    /// Other scheduled streams.
    Scheduled,
    /// gPTP.
    Gptp,
    /// Priority streams of one PCP.
    Priority,
    /// All other traffic.
    BestEffort,
    /// Whatever the profile's own queue map sends there.
    ByHand,
    /// Cyclic streams, in every other cycle. The first of the two queues sends in the even ones.
    Cyclic,
    /// Streams of one PCP, each of which is served at a rate of its own.
    Guaranteed,
}

impl std::fmt::Display for QueueRole {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::LaunchTime => "launch-time",
            Self::Credit => "credit",
            Self::Scheduled => "scheduled",
            Self::Gptp => "gptp",
            Self::Priority => "priority",
            Self::BestEffort => "best-effort",
            Self::ByHand => "by-hand",
            Self::Cyclic => "cyclic",
            Self::Guaranteed => "guaranteed",
        })
    }
}

/// The settings of a credit-based shaper (802.1Q, Annex L).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Credit {
    /// The rate at which credit grows.
    pub idle_slope_kbps: i32,
    /// The rate at which credit changes while a frame is sent.
    pub send_slope_kbps: i32,
    /// The most credit.
    pub hi_credit_bytes: i32,
    /// The least credit.
    pub lo_credit_bytes: i32,
}

impl Credit {
    pub(crate) fn new(idle_slope_kbps: i32, hi_credit_bytes: i32, speed: BitRate, mtu: Bytes) -> Self {
        let speed_kbps = i32::try_from(speed.0 / 1000).unwrap_or(i32::MAX).max(1);
        let send_slope_kbps = idle_slope_kbps.saturating_sub(speed_kbps);
        // Room for the largest frame of the link, or a talker could send oversize frames for free.
        let frame = crate::model::stream::wire_size(mtu).0;
        let lo_credit = (i128::from(frame) * i128::from(send_slope_kbps)).div_euclid(speed_kbps.into());
        let lo_credit_bytes = i32::try_from(lo_credit).unwrap_or(i32::MIN);
        Self { idle_slope_kbps, send_slope_kbps, hi_credit_bytes, lo_credit_bytes }
    }

    /// The same reservation on a link of another speed.
    pub fn at_speed(self, speed: BitRate, mtu: Bytes) -> Self {
        Self::new(self.idle_slope_kbps, self.hi_credit_bytes, speed, mtu)
    }
}

/// A gate control list (802.1Qbv).
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct GateList {
    /// When the first entry starts, in gPTP time. It is less than a cycle, and so long past.
    #[serde(rename = "base-time-ns")]
    pub base_time: Nanos,
    /// The sum of the entries.
    #[serde(rename = "cycle-ns")]
    pub cycle: Nanos,
    /// The entries, in order.
    pub entries: Vec<GateEntry>,
}

/// One state of the gates.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct GateEntry {
    /// Bit n is set if queue n is open.
    pub open_queues: u8,
    /// How long the state lasts.
    #[serde(rename = "duration-ns")]
    pub duration: Nanos,
}

/// What every node of a stream knows about it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct StreamSpec {
    /// Its name in the profile, or its 802.1Qcc stream id.
    pub name: String,
    /// Its shaper.
    pub shaper: Shaper,
    /// The most that its talker sends.
    #[serde(flatten)]
    pub traffic: Traffic,
    /// The application's frames that the talker turns into this stream, and listeners turn back.
    /// Without a match, the application itself sends to `destination_mac` in `vlan`.
    #[serde(rename = "match")]
    pub frame_match: Option<FrameMatch>,
    /// Whether the application gives each frame a launch time.
    pub launch_time: bool,
    /// The VLAN id on the wire.
    pub vlan: u16,
    /// The priority code point on the wire.
    pub pcp: u8,
    /// The group address on the wire.
    pub destination_mac: MacAddress,
    /// How many disjoint trees carry a copy of each frame.
    #[serde(default = "one", skip_serializing_if = "is_one")]
    pub num_seamless_trees: u8,
}

fn one() -> u8 {
    1
}

fn is_one(count: &u8) -> bool {
    *count == 1
}

/// A stream at one node.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct NodeStream {
    /// What all its nodes know.
    #[serde(flatten)]
    pub spec: StreamSpec,
    /// When in its interval a scheduled stream starts to send.
    #[serde(rename = "offset-ns")]
    pub offset: Nanos,
    /// How long before the offset the talker may hand over its frames.
    #[serde(rename = "send-ahead-ns")]
    pub send_ahead: Nanos,
    /// The latency bound: at a listener its own, elsewhere that of the slowest.
    #[serde(rename = "latency-ns")]
    pub latency: Nanos,
    /// The port that it comes in by, or the first of several; none at the talker.
    pub ingress: Option<String>,
    /// Where it leaves; nowhere at a listener.
    pub egress: Vec<Egress>,
    /// Present at the first node after the talker.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub policing: Option<Policing>,
    /// Present if the stream is redundant, or enters or leaves SRv6 here. It has this node's members only.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub frer: Option<Frer>,
}

impl NodeStream {
    /// Empty unless the node numbers, copies, eliminates or tunnels the stream's frames.
    #[doc(hidden)]
    pub fn members(&self) -> &[Member] {
        self.frer.as_ref().map_or(&[], |frer| &frer.members)
    }

    /// The ports that it comes in by. One may be named more than once.
    #[doc(hidden)]
    pub fn ingress_ports(&self) -> impl Iterator<Item = &String> {
        self.ingress.iter().chain(self.members().iter().flat_map(|member| &member.ingress))
    }
}

/// What a node lets in of a stream (802.1Qci). Frames above the stream's size are dropped too.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Policing {
    /// The node.
    pub node: String,
    /// The meter's rate.
    pub frames_per_second: u64,
    /// The meter saves up the frames of this much time.
    #[serde(rename = "burst-ns")]
    pub burst: Nanos,
    /// When a scheduled stream's frames may come into a bridge.
    pub gate: Option<StreamGate>,
}

/// A gate that drops while it is closed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StreamGate {
    /// Its period.
    #[serde(rename = "cycle-ns")]
    pub cycle: Nanos,
    /// When in the cycle it opens.
    #[serde(rename = "start-ns")]
    pub start: Nanos,
    /// How long it stays open.
    #[serde(rename = "length-ns")]
    pub length: Nanos,
}

/// A port and queue that a stream leaves by.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Egress {
    /// The interface name.
    pub port: String,
    /// An index into the port's queues.
    pub queue: u8,
    /// Present if the stream passes a regulator before that queue.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub regulation: Option<Regulation>,
}

/// A token bucket with the stream's rate, before a queue (802.1Qcr).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Regulation {
    /// Which other streams it keeps its order with.
    pub regulator: Regulator,
    /// The bucket holds the frames of one interval and of this much more time.
    #[serde(rename = "slack-ns")]
    pub slack: Nanos,
    /// A frame that would have to wait longer is dropped.
    #[serde(rename = "max-residence-ns")]
    pub max_residence: Nanos,
}
