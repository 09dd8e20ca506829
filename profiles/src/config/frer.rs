//! What nodes do for a stream that is replicated (802.1CB), or that crosses an IPv6 network in SRv6.

use std::net::Ipv6Addr;

use serde::{Deserialize, Serialize};

use super::Policing;
use crate::{Bytes, Nanos};

/// How a stream's frames are numbered, copied and told from their copies.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Frer {
    /// How copies are recognised.
    pub recovery: RecoveryAlgorithm,
    /// The most by which two copies of a frame may be apart, if a host stalls meanwhile.
    #[serde(rename = "skew-ns")]
    pub skew: Nanos,
    /// A recovery remembers so many numbers. A generator sets the reset flag on as many frames.
    pub history_length: u16,
    /// A recovery that has passed nothing for so long takes any number.
    #[serde(rename = "reset-timeout-ns")]
    pub reset_timeout: Nanos,
    /// Whether SeqResetFlag is sent and heeded.
    pub reset_flag: bool,
    /// Whether InitSeqFlag is sent and heeded.
    pub init_flag: bool,
    /// Whether a generator starts at 0x8000, and not at 0.
    pub init_space: bool,
    /// Those of Linux nodes. A station that leaves all this to its bridge has none.
    pub members: Vec<Member>,
}

impl Frer {
    /// The interface of a redundant stream's applications.
    #[doc(hidden)]
    pub const INTERFACE: &str = "tsn0";
    /// What an R-TAG adds to a frame.
    #[doc(hidden)]
    pub const TAG: Bytes = Bytes(6);
    /// The longest history that tsnd keeps.
    #[doc(hidden)]
    pub const MOST_HISTORY: u16 = 1_024;
}

/// How a recovery recognises copies.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum RecoveryAlgorithm {
    /// By a history of the latest numbers.
    #[default]
    Vector,
    /// By the last number alone.
    Match,
}

/// One way by which a stream comes into a node, and where its frames go from there.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Member {
    /// The node.
    pub node: String,
    /// The port that it comes in by; none at the talker.
    pub ingress: Option<String>,
    /// Tells it from other members on the same cable, in the low byte of the R-TAG's reserved field.
    pub copy: u8,
    /// The DetNet SID that it comes with, if it comes in SRv6.
    pub sid: Option<Ipv6Addr>,
    /// Whether frames without a sequence number get one here.
    pub generates: bool,
    /// Whether a frame that repeats the member's last one is dropped.
    pub individual_recovery: bool,
    /// Present at the first node after the talker.
    pub policing: Option<Policing>,
    /// Those that share a recovery are adjacent.
    pub outputs: Vec<Output>,
}

/// Where a copy goes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Output {
    /// None for the node's own applications.
    pub port: Option<String>,
    /// An index into the port's queues.
    pub queue: u8,
    /// Tells it from other outputs on the same port.
    pub copy: u8,
    /// Whether it leaves with an R-TAG.
    pub r_tag: bool,
    /// Present if it leaves in SRv6.
    pub tunnel: Option<Tunnel>,
    /// What lets only the first copy of each frame through.
    pub recovery: Option<Recovery>,
}

/// One of a node's recoveries for a stream. Several members' outputs share it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Recovery {
    /// From 1.
    pub number: u8,
    /// It should see each frame at least so many times.
    pub paths: u8,
}

/// A way across an IPv6 network.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Tunnel {
    /// The packets' source address.
    pub source: Ipv6Addr,
    /// In order. The last is the far node's DetNet SID, with 0 for its flags and sequence number.
    pub segments: Vec<Ipv6Addr>,
}

impl Tunnel {
    /// With the DetNet SID.
    #[doc(hidden)]
    pub const MOST_SEGMENTS: usize = 8;

    /// What the outer packet has beside the inner frame's payload: IPv6, a routing header unless the
    /// DetNet SID is the only segment, and the inner frame's header and VLAN tag.
    pub(crate) fn overhead(segments: usize) -> Bytes {
        Bytes(40 + if segments > 1 { 8 + 16 * segments as u64 } else { 0 } + 18)
    }
}
