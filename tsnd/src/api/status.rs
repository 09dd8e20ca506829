//! What the daemon reports.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tsn_profiles::Nanos;
use tsn_profiles::chip::{Model, Offload};
use tsn_profiles::config::{NodeStream, PortConfig};

/// The state of a daemon.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Status {
    /// The daemon's release.
    pub daemon_version: String,
    /// `None` if it runs no gPTP.
    pub time: Option<TimeStatus>,
    /// `None` if nothing is applied.
    pub config: Option<ConfigStatus>,
    /// `None` without `--srp`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub srp: Option<super::SrpStatus>,
    /// `None` without `--synce`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub synce: Option<super::SynceStatus>,
}

/// Where a node's time stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum SyncState {
    /// Its clocks follow the grandmaster.
    Locked,
    /// It is the grandmaster, and has a neighbour.
    Grandmaster,
    /// It has looked for a gPTP neighbour and found none, so its time is its own.
    Alone,
    /// It has lost its master, and runs on at the last known rate.
    Holdover,
    /// It is not there yet.
    #[serde(other)]
    Unlocked,
}

impl std::fmt::Display for SyncState {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Locked => "locked",
            Self::Grandmaster => "grandmaster",
            Self::Alone => "alone",
            Self::Holdover => "holdover",
            Self::Unlocked => "unlocked",
        })
    }
}

/// gPTP and the clocks.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct TimeStatus {
    /// Whether the node shares the network's time: it is locked, or is the grandmaster.
    pub synchronized: bool,
    /// The same in more detail.
    pub state: SyncState,
    /// Why it is not synchronised.
    pub reason: Option<String>,
    /// Its clock identity.
    pub identity: String,
    /// How far its clock is ahead of the grandmaster's, by its own estimate.
    pub offset_ns: Option<i64>,
    /// TAI minus UTC.
    pub utc_offset_s: i16,
    /// The offset above which the first correction is a step; `None` is never.
    #[serde(rename = "first-step-threshold-ns")]
    pub first_step_threshold: Option<Nanos>,
    /// The same for later corrections.
    #[serde(rename = "step-threshold-ns")]
    pub step_threshold: Option<Nanos>,
    /// The first is the one that the clocks follow.
    pub domains: Vec<DomainStatus>,
    /// The NIC clocks, and the system clock.
    pub clocks: Vec<ClockStatus>,
    /// What deserves a look, though it may not stop synchronisation.
    pub warnings: Vec<String>,
}

/// One gPTP domain.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct DomainStatus {
    /// The domain number.
    pub number: u8,
    /// The grandmaster's identity; `None` under a master that sends no Announce.
    pub grandmaster: Option<String>,
    /// Hops from the grandmaster.
    pub steps_removed: u16,
    /// How far the node's clock is ahead of this domain's time.
    pub offset_ns: Option<i64>,
    /// The standard deviation of one Sync.
    pub noise_ns: Option<i64>,
    /// Its ports.
    pub ports: Vec<GptpPortStatus>,
}

/// One port in one domain.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct GptpPortStatus {
    /// The interface.
    pub name: String,
    /// `master`, `slave`, `passive` or `disabled`.
    pub role: String,
    /// Whether the link is fit for gPTP.
    pub as_capable: bool,
    /// Why it is not.
    pub reason: Option<String>,
    /// `hardware` or `software`.
    pub timestamps: String,
    /// The port at the other end.
    pub neighbor: Option<String>,
    /// The delay of the link.
    pub link_delay_ns: Option<i64>,
    /// Sync comes or goes every 2ⁿ seconds.
    pub log_sync_interval: i8,
    /// Messages and faults on the port, over all domains.
    pub counters: BTreeMap<String, u64>,
}

/// One clock.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct ClockStatus {
    /// `/dev/ptpN`, or `system`.
    pub name: String,
    /// Whether tsnd is steering it.
    pub steered: bool,
    /// How far it is ahead of the network's time.
    pub offset_ns: Option<i64>,
    /// How much faster than its oscillator it runs.
    pub frequency_ppb: f64,
    /// How it is compared with the others: `precise`, `extended` or `plain`.
    pub cross_timestamps: String,
    /// Steps that tsnd has made.
    pub steps: u64,
    /// Steps and changes of frequency that something else has made while tsnd was steering.
    pub foreign_changes: u64,
}

/// How the kernel compares with what was applied.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum ConfigState {
    /// It was read back just now, and all is there.
    Applied,
    /// Something is missing or different.
    #[serde(other)]
    Degraded,
}

/// The applied configuration.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct ConfigStatus {
    /// The node's name in the profile.
    pub node: String,
    /// Whether the kernel has it.
    pub state: ConfigState,
    /// What is wrong, if it is degraded.
    pub problems: Vec<String>,
    /// Times that tsnd has put something right by itself since it started.
    pub repairs: u64,
    /// The time left to confirm the last apply, if it waits for that.
    #[serde(rename = "confirm-within-ns")]
    pub confirm_within: Option<Nanos>,
    /// The most by which the plan allows any two clocks to differ.
    #[serde(rename = "sync-error-ns")]
    pub sync_error: Nanos,
    /// Its ports.
    pub ports: Vec<PortStatus>,
    /// Its streams.
    pub streams: Vec<StreamStatus>,
}

/// A configured port.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct PortStatus {
    /// What was asked of it.
    #[serde(flatten)]
    pub config: PortConfig,
    /// The NIC that is there; `None` if the interface is not.
    pub chip: Option<Model>,
    /// Whether the interface is there, but has no link.
    #[serde(default)]
    pub link_down: bool,
    /// What that NIC does of it.
    pub offloaded: Offload,
    /// One for each of its queues.
    pub counters: Vec<QueueStatus>,
}

/// The traffic of one queue. The kernel's counts wrap at 2³².
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct QueueStatus {
    /// Frames sent.
    pub sent: u64,
    /// Frames dropped.
    pub dropped: u64,
}

/// A configured stream.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct StreamStatus {
    /// What was asked for it.
    #[serde(flatten)]
    pub config: NodeStream,
    /// Its frames that this node has seen, each copy counted.
    pub frames: u64,
    /// Those of them that were dropped as too many, too large, mistimed or overdue.
    pub dropped: u64,
    /// Those of the dropped that came while the stream's gate was closed.
    pub mistimed: u64,
    /// Those of the dropped that a regulator would have held for too long.
    #[serde(default)]
    pub overdue: u64,
    /// One for each member in its `frer`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub members: Vec<MemberStatus>,
    /// Its recoveries at this node.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub recoveries: Vec<RecoveryStatus>,
}

/// One way by which a stream's copies come in.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct MemberStatus {
    /// The port; none at the talker.
    pub ingress: Option<String>,
    /// Frames that have come, and that policing has let in.
    pub frames: u64,
    /// Those of them that individual recovery has dropped.
    pub repeats: u64,
}

/// The counters of a sequence recovery (802.1CB).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct RecoveryStatus {
    /// Its number in the stream's `frer`.
    pub number: u8,
    /// Frames that were the first of their number.
    pub passed: u64,
    /// Their copies.
    pub discarded: u64,
    /// Those of the passed whose number was not the next.
    pub out_of_order: u64,
    /// Frames that were dropped as too far from the history.
    pub rogue: u64,
    /// Numbers that came by no path.
    pub lost: u64,
    /// Frames that were dropped for having no sequence number.
    pub tagless: u64,
    /// Times that it has started anew, after its timeout or a generator's reset.
    pub resets: u64,
    /// Whether a path brings too few frames, so that the stream has less redundancy than planned.
    pub latent_error: bool,
    /// Times that this has begun since tsnd started.
    pub latent_errors: u64,
    /// Times that the test for it has started anew since then.
    pub latent_error_resets: u64,
}
