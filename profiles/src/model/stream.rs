//! A stream as the user asks for it.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::frame_match::FrameMatch;
use super::mac::MacAddress;
use super::network::{NodeId, PortId};
use super::units::{BitRate, Bytes, Nanos, ValueError};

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
}

impl Shaper {
    const NAMES: [(&str, Self); 5] = [
        ("scheduled", Self::Scheduled),
        ("credit", Self::Credit),
        ("cyclic", Self::Cyclic),
        ("async", Self::Async),
        ("priority", Self::Priority),
    ];

    pub(crate) fn default_pcp(self) -> u8 {
        match self {
            Self::Scheduled | Self::Cyclic => 5,
            Self::Priority => 4,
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

    /// One interval's frames on the wire.
    pub(crate) fn wire_burst(&self) -> Bytes {
        self.wire_frame() * self.max_frames_per_interval.into()
    }

    pub(crate) fn wire_rate(&self) -> BitRate {
        BitRate::of(self.wire_burst(), self.interval)
    }
}

/// A talker's promise to send at the offset that the plan gives it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct TimeAware {
    pub(crate) earliest_offset: Nanos,
    pub(crate) latest_offset: Nanos,
    /// How early or late the talker may send.
    pub(crate) jitter: Nanos,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Deadline {
    pub(crate) limit: Nanos,
    /// 802.1Qcc counts a time-aware stream's latency from the start of its interval.
    pub(crate) includes_offset: bool,
}

/// An end station, and the port that it must use if the user named one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Station {
    pub(crate) node: NodeId,
    pub(crate) port: Option<PortId>,
}

#[derive(Debug, Clone)]
pub(crate) struct Listener<S = Station> {
    pub(crate) station: S,
    pub(crate) deadline: Option<Deadline>,
}

/// All of a stream but its ends, which readers know by name only.
#[derive(Debug, Clone)]
pub(crate) struct Request {
    pub(crate) name: String,
    pub(crate) shaper: Shaper,
    pub(crate) traffic: Traffic,
    pub(crate) frame_match: Option<FrameMatch>,
    pub(crate) launch_time: bool,
    pub(crate) time_aware: Option<TimeAware>,
    pub(crate) rank: u8,
    pub(crate) seamless_trees: u8,
    pub(crate) pcp: Option<u8>,
    pub(crate) destination_mac: Option<MacAddress>,
}

#[derive(Debug, Clone)]
pub(crate) struct Stream {
    pub(crate) request: Request,
    pub(crate) vlan: u16,
    pub(crate) talker: Station,
    /// Empty for a stream that is planned as far as the end of the talker's cable only.
    pub(crate) listeners: Vec<Listener>,
    /// The deadline at the end of that cable.
    pub(crate) local_deadline: Option<Deadline>,
}

impl Stream {
    pub(crate) fn pcp(&self) -> u8 {
        self.request.pcp.unwrap_or(self.request.shaper.default_pcp())
    }
}
