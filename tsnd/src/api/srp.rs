//! Stream reservation on the socket: what a station declares, and what the daemon reports.

#[doc(hidden)]
pub mod hybrid;
mod stream_id;

use std::fmt;

use serde::{Deserialize, Serialize};
use tsn_profiles::{BitRate, MacAddress, Nanos};

pub use self::stream_id::StreamId;
use super::{Client, Error};

/// The `srp` of a request whose command is `srp`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Request {
    Declare(SrpDeclaration),
    Withdraw(StreamId),
    /// With the revision that the planner knows.
    Hear(Option<u32>),
}

impl Client {
    /// Has this station talk or listen, until that is withdrawn. The status tells what comes of it.
    pub fn srp_declare(&self, declaration: SrpDeclaration) -> Result<(), Error> {
        self.call_srp(Request::Declare(declaration))
    }

    /// Takes back this station's declaration of a stream.
    pub fn srp_withdraw(&self, stream_id: StreamId) -> Result<(), Error> {
        self.call_srp(Request::Withdraw(stream_id))
    }

    /// Waits some seconds for another revision than the `known` one.
    #[doc(hidden)]
    pub fn srp_hear(&self, known: Option<u32>) -> Result<hybrid::Heard, Error> {
        self.call_srp(Request::Hear(known))
    }
}

/// A stream reservation class.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum SrClass {
    /// Frames are counted in intervals of 125 µs.
    #[default]
    A,
    /// In intervals of 250 µs.
    B,
}

impl fmt::Display for SrClass {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::A { "A" } else { "B" })
    }
}

/// A station's wish to talk or to listen.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct SrpDeclaration {
    /// The stream.
    pub stream_id: StreamId,
    /// The interface. It may be left out if only one of tsnd's is in no bridge.
    #[serde(default)]
    pub port: Option<String>,
    /// What the station sends; `None` to listen.
    #[serde(default)]
    pub talker: Option<SrpTraffic>,
}

impl SrpDeclaration {
    /// To talk, or with `None` to listen.
    pub fn new(stream_id: StreamId, talker: Option<SrpTraffic>) -> Self {
        Self { stream_id, port: None, talker }
    }
}

/// What a talker sends.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct SrpTraffic {
    /// The group address on the wire.
    pub destination_mac: MacAddress,
    /// The Ethernet payload of one frame.
    pub max_frame_size: u16,
    /// Frames in one interval of the class.
    pub max_frames_per_interval: u16,
    /// The class.
    #[serde(default)]
    pub class: SrClass,
    /// The VLAN id; `None` for that of the domain.
    #[serde(default)]
    pub vlan: Option<u16>,
    /// Rank 0, which may displace other streams.
    #[serde(default)]
    pub emergency: bool,
}

impl SrpTraffic {
    /// One frame an interval, in class A.
    pub fn new(destination_mac: MacAddress, max_frame_size: u16) -> Self {
        let (class, vlan, emergency) = Default::default();
        Self { destination_mac, max_frame_size, max_frames_per_interval: 1, class, vlan, emergency }
    }
}

/// Stream reservation: MSRP and MVRP.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct SrpStatus {
    /// Whether a central planner decides, and not each bridge.
    pub hybrid: bool,
    /// What keeps reservations or VLANs out of the kernel.
    pub problems: Vec<String>,
    /// The ports that it runs on.
    pub ports: Vec<SrpPortStatus>,
    /// One for each stream and each port by which it leaves, or at a listener comes in.
    pub streams: Vec<SrpStreamStatus>,
}

/// A port that SRP runs on.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct SrpPortStatus {
    /// The interface.
    pub name: String,
    /// Whether it has a link, and no spanning tree blocks it.
    pub up: bool,
    /// The classes on whose priority the neighbour agrees. For any other, the port is a boundary.
    pub domains: Vec<SrClass>,
    /// The VLANs that the neighbour has registered.
    pub vlans: Vec<u16>,
    /// What the kernel has reserved for the streams that leave by it.
    #[serde(rename = "reserved-bps")]
    pub reserved: BitRate,
    /// Frames that could not be read.
    pub malformed_frames: u64,
    /// Declarations that were passed over because the port had too many.
    pub ignored_declarations: u64,
}

/// How far a reservation has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum SrpState {
    /// No talker advertises the stream.
    NoTalker,
    /// No listener asks for it.
    NoListener,
    /// The kernel has it, and so have all nodes from here to every listener.
    Ready,
    /// The same for some listeners, and others cannot have it.
    ReadyFailed,
    /// It is refused.
    Failed,
    /// It waits for the kernel, the link or the planner.
    #[serde(other)]
    Pending,
}

impl fmt::Display for SrpState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::NoTalker => "no-talker",
            Self::NoListener => "no-listener",
            Self::Ready => "ready",
            Self::ReadyFailed => "ready-failed",
            Self::Failed => "failed",
            Self::Pending => "pending",
        })
    }
}

/// One stream at one port.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct SrpStreamStatus {
    /// The stream.
    pub stream_id: StreamId,
    /// The port that it comes in by; none at the talker.
    pub ingress: Option<String>,
    /// The port that it leaves by; none at a listener.
    pub egress: Option<String>,
    /// How far its reservation has come.
    pub state: SrpState,
    /// Its class.
    pub class: Option<SrClass>,
    /// What it takes of a link.
    #[serde(rename = "bandwidth-bps")]
    pub bandwidth: Option<BitRate>,
    /// From the talker to the far end of `egress`, or to this listener.
    #[serde(rename = "accumulated-latency-ns")]
    pub accumulated_latency: Option<Nanos>,
    /// The failure code of 802.1Q; 0 if there is none, or it arose nearer to the listeners.
    pub failure_code: u8,
    /// The address of the bridge or station that has refused it.
    pub failed_at: Option<MacAddress>,
    /// Why it is refused, for people.
    pub reason: Option<String>,
}
