//! A stream as the user asks for it.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::frame_match::FrameMatch;
use super::mac::MacAddress;
use super::network::{NodeId, PortId};
use super::units::{BitRate, Bytes, Nanos, ValueError};
use crate::config::{Frer, RecoveryAlgorithm};

/// How the network keeps other traffic out of a stream's way.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Shaper {
    /// Gate windows (802.1Qbv).
    Scheduled,
    /// The credit-based shaper (802.1Qav).
    Credit,
    /// Cyclic queuing and forwarding (802.1Qch).
    Cyclic,
    /// The asynchronous shaper (802.1Qcr).
    Async,
    /// Strict priority.
    Priority,
    /// A rate of the stream's own at every port (guaranteed service, RFC 2212).
    Guaranteed,
}

impl Shaper {
    const NAMES: [(&str, Self); 6] = [
        ("scheduled", Self::Scheduled),
        ("credit", Self::Credit),
        ("cyclic", Self::Cyclic),
        ("async", Self::Async),
        ("priority", Self::Priority),
        ("guaranteed", Self::Guaranteed),
    ];

    pub(crate) fn default_pcp(self) -> u8 {
        match self {
            Self::Scheduled | Self::Cyclic => 5,
            Self::Priority | Self::Guaranteed => 4,
            Self::Credit | Self::Async => 3,
        }
    }
}

impl FromStr for Shaper {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        super::choose(&Self::NAMES, text, "a shaper")
    }
}

impl fmt::Display for Shaper {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(super::name_of(&Self::NAMES, self))
    }
}

/// The most that a talker sends: so many frames in any one interval.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Traffic {
    /// The interval.
    #[serde(rename = "interval-ns")]
    pub interval: Nanos,
    /// Frames in one interval.
    pub max_frames_per_interval: u16,
    /// The Ethernet payload of one frame, which includes any IP and UDP headers.
    pub max_frame_size: Bytes,
}

/// How much of the wire a tagged frame with this payload takes: preamble, header, tag, FCS and gap
/// add 42 bytes, and short frames are padded.
pub(crate) fn wire_size(payload: Bytes) -> Bytes {
    (payload + Bytes(42)).max(Bytes(84))
}

impl Traffic {
    /// One frame on the wire, with all its overhead.
    pub fn wire_frame(&self) -> Bytes {
        wire_size(self.max_frame_size)
    }
}

/// A talker's promise to send at the offset that the plan gives it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct TimeAware {
    pub(crate) earliest_offset: Nanos,
    pub(crate) latest_offset: Nanos,
    /// How early or late the talker may send.
    pub(crate) jitter: Nanos,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Deadline {
    pub(crate) limit: Nanos,
    /// 802.1Qcc counts a time-aware stream's latency from the start of its interval.
    pub(crate) includes_offset: bool,
}

/// What the user has chosen of 802.1CB. The planner derives what is left open.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct FrerChoices {
    pub(crate) recovery: RecoveryAlgorithm,
    pub(crate) history_length: Option<u16>,
    pub(crate) reset_timeout: Option<Nanos>,
    pub(crate) individual_recovery: bool,
    pub(crate) reset_flag: bool,
    pub(crate) init_flag: bool,
    pub(crate) init_space: bool,
}

impl Default for FrerChoices {
    fn default() -> Self {
        Self {
            recovery: RecoveryAlgorithm::Vector,
            history_length: None,
            reset_timeout: None,
            individual_recovery: true,
            reset_flag: true,
            init_flag: true,
            init_space: true,
        }
    }
}

/// An end station, and the port that it must use if the user named one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Station {
    pub(crate) node: NodeId,
    pub(crate) port: Option<PortId>,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Listener<S = Station> {
    pub(crate) station: S,
    pub(crate) deadline: Option<Deadline>,
}

/// All of a stream but its ends, which readers know by name only.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Request {
    pub(crate) name: String,
    pub(crate) shaper: Shaper,
    pub(crate) traffic: Traffic,
    pub(crate) frame_match: Option<FrameMatch>,
    pub(crate) launch_time: bool,
    pub(crate) time_aware: Option<TimeAware>,
    pub(crate) rank: u8,
    pub(crate) seamless_trees: u8,
    pub(crate) frer: Option<Box<FrerChoices>>,
    pub(crate) pcp: Option<u8>,
    pub(crate) destination_mac: Option<MacAddress>,
    /// The least payload of a frame.
    pub(crate) min_frame_size: Bytes,
    /// What every frame takes of the wire, where the input gives that and not the payload.
    pub(crate) wire_size: Option<Bytes>,
    /// The most by which the latencies of its frames may differ.
    pub(crate) max_jitter: Option<Nanos>,
    /// The bound that it is first given becomes its deadline.
    pub(crate) holds_latency: bool,
    pub(crate) id: Option<StreamId>,
    pub(crate) dds: Option<Box<DdsTopic>>,
    pub(crate) decision: Option<Decision>,
}

/// What 802.1Qcc knows a stream by.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct StreamId {
    pub(crate) mac: MacAddress,
    pub(crate) number: u16,
}

impl FromStr for StreamId {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        let groups: Vec<&str> = text.trim().split([':', '-', '.']).collect();
        let is_sound = groups
            .iter()
            .all(|group| group.len() % 2 == 0 && group.bytes().all(|byte| byte.is_ascii_hexdigit()));
        match Some(groups.concat())
            .filter(|digits| is_sound && digits.len() == 16)
            .map(|digits| u64::from_str_radix(&digits, 16))
        {
            Some(Ok(bits)) => {
                let [mac @ .., high, low] = bits.to_be_bytes();
                Ok(Self { mac: MacAddress(mac), number: u16::from_be_bytes([high, low]) })
            }
            _ => {
                let help = r#"write a MAC address and two more octets, as in "02-00-00-00-00-01:00-01""#;
                Err(ValueError::new(format!("{text:?} is not a stream id"), help))
            }
        }
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [high, low] = self.number.to_be_bytes();
        write!(f, "{}:{high:02X}-{low:02X}", self.mac.in_yang())
    }
}

/// What a stream of DDS carries.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct DdsTopic {
    /// `None` if no file has said.
    pub(crate) name: Option<String>,
    pub(crate) domain: u8,
}

impl DdsTopic {
    /// RTPS has no ports for any later one.
    pub(crate) const LAST_DOMAIN: u8 = 232;
}

impl fmt::Display for DdsTopic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "topic {:?} in domain {}", self.name.as_deref().unwrap_or_default(), self.domain)
    }
}

/// Another CNC has planned the stream. Only its talker's port is left to set up.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Decision {
    /// Unless it is 0, the rest means nothing.
    pub(crate) failure_code: u8,
    pub(crate) offset: Nanos,
    /// From the offset: one for each listener, or one if there are none.
    pub(crate) latencies: Vec<Nanos>,
}

impl Request {
    /// With the default for all else.
    pub(crate) fn new(name: String, shaper: Shaper, traffic: Traffic) -> Self {
        Self {
            name,
            shaper,
            traffic,
            frame_match: None,
            launch_time: false,
            time_aware: None,
            rank: 1,
            seamless_trees: 1,
            frer: None,
            pcp: None,
            destination_mac: None,
            min_frame_size: Bytes(0),
            wire_size: None,
            max_jitter: None,
            holds_latency: false,
            id: None,
            dds: None,
            decision: None,
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Stream {
    pub(crate) request: Request,
    pub(crate) vlan: u16,
    pub(crate) talker: Station,
    /// Empty for a stream that is planned as far as the end of the talker's cable only.
    pub(crate) listeners: Vec<Listener>,
    /// The deadline at the end of that cable.
    pub(crate) local_deadline: Option<Deadline>,
    /// Empty unless the user has fixed the route. Then, for each listener, its path in each tree, as egress ports.
    pub(crate) paths: Vec<Vec<Vec<PortId>>>,
    /// The most that SRv6 may add to a frame; 0 for a stream that must keep off routers. It is set
    /// aside on every hop.
    pub(crate) tunnel_room: Bytes,
    /// One of its stations leaves 802.1CB to its bridge, and so has no R-TAG on its cable.
    pub(crate) has_plain_end: bool,
}

impl Stream {
    pub(crate) fn pcp(&self) -> u8 {
        self.request.pcp.unwrap_or(self.request.shaper.default_pcp())
    }

    pub(crate) fn is_scheduled(&self) -> bool {
        self.request.shaper == Shaper::Scheduled
    }

    /// Whether the planner has no choice of route for it.
    pub(crate) fn has_one_route(&self) -> bool {
        !self.paths.is_empty() || self.listeners.is_empty() || self.request.decision.is_some()
    }

    pub(crate) fn interval(&self) -> Nanos {
        self.request.traffic.interval
    }

    pub(crate) fn frames(&self) -> u64 {
        self.request.traffic.max_frames_per_interval.into()
    }

    pub(crate) fn trees(&self) -> usize {
        self.request.seamless_trees.max(1).into()
    }

    pub(crate) fn may_cross_routers(&self) -> bool {
        self.tunnel_room.0 > 0
    }

    /// What its longest frame takes of the wire.
    pub(crate) fn frame(&self) -> Bytes {
        let (request, tag) = (&self.request, if self.trees() > 1 { Frer::TAG } else { Bytes(0) });
        request.wire_size.unwrap_or(wire_size(request.traffic.max_frame_size + tag)) + self.tunnel_room
    }

    pub(crate) fn shortest_frame(&self) -> Bytes {
        let tag = if self.trees() > 1 && !self.has_plain_end { Frer::TAG } else { Bytes(0) };
        self.request.wire_size.unwrap_or(wire_size(self.request.min_frame_size + tag))
    }

    /// One interval's frames on the wire.
    pub(crate) fn burst(&self) -> Bytes {
        self.frame() * self.frames()
    }

    pub(crate) fn rate(&self) -> BitRate {
        BitRate::of(self.burst(), self.interval())
    }

    /// The deadline of the listener with this index.
    pub(crate) fn deadline(&self, listener: usize) -> Option<Deadline> {
        self.listeners.get(listener).map_or(self.local_deadline, |listener| listener.deadline)
    }
}
