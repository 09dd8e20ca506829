//! The control socket: its messages, and a client. docs/cli.md describes it for other languages.

mod client;
mod error;
mod health;
pub(crate) mod server;
pub(crate) mod socket_file;
mod srp;
mod status;
mod synce;

use serde::{Deserialize, Serialize};
use tsn_profiles::{Nanos, NodeConfig};

pub use client::Client;
pub use error::{Error, ErrorKind};
pub use srp::*;
pub use status::{
    ClockStatus, ConfigState, ConfigStatus, DomainStatus, GptpPortStatus, MemberStatus, PortStatus,
    QueueStatus, RecoveryStatus, Status, StreamStatus, SyncState, TimeStatus,
};
pub use synce::*;

/// Where tsnd listens unless told otherwise.
pub const DEFAULT_SOCKET: &str = "/run/tsnd/tsnd.sock";

const VERSION: u32 = 1;
/// For a configuration that needs the BPF program. A tsnd without one would pass over those keys and report
/// success, but it refuses this version.
const VERSION_WITH_BPF: u32 = 2;
const LARGEST_MESSAGE: u64 = 64 << 20;

/// One line of JSON from the client.
#[derive(Debug, Serialize, Deserialize)]
struct Request {
    version: u32,
    command: Command,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    config: Option<NodeConfig>,
    #[serde(default)]
    options: ApplyOptions,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    srp: Option<srp::Request>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Command {
    Status,
    /// The time alone, which is cheap and never waits for an apply.
    Time,
    Config,
    Apply,
    Clear,
    Confirm,
    Rollback,
    Srp,
}

/// One line of JSON from the daemon.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Response<T> {
    Ok(T),
    Error(Error),
}

/// How to apply a configuration.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", default)]
#[non_exhaustive]
pub struct ApplyOptions {
    /// Only say what would change.
    pub dry_run: bool,
    /// Replace qdiscs that tsnd did not make.
    pub force: bool,
    /// Take the apply back unless [`Client::confirm`] is called within this time.
    #[serde(rename = "confirm-within-ns")]
    pub confirm_within: Option<Nanos>,
    /// How long a configuration with gates may wait for gPTP to settle.
    #[serde(rename = "sync-timeout-ns")]
    pub sync_timeout: Nanos,
    /// The hash of the `origin` that the present configuration must have.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) replaces: Option<u32>,
}

impl ApplyOptions {
    /// For a change to `present`. The apply fails if another has come between.
    pub fn replacing(present: &NodeConfig) -> Self {
        Self { replaces: Some(origin_hash(present)), ..Self::default() }
    }
}

pub(crate) fn origin_hash(config: &NodeConfig) -> u32 {
    crate::hash::fnv1a(config.origin.as_deref().unwrap_or_default().as_bytes())
}

impl Default for ApplyOptions {
    fn default() -> Self {
        Self {
            dry_run: false,
            force: false,
            confirm_within: None,
            sync_timeout: Nanos(30_000_000_000),
            replaces: None,
        }
    }
}

/// What was done in the kernel, or on a dry run would be.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Outcome {
    /// In order. Empty if all was right already.
    pub changes: Vec<Change>,
    /// What the user should know, though it stopped nothing.
    pub warnings: Vec<String>,
}

/// One change in the kernel.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Change {
    /// The interface.
    pub port: String,
    /// The change, in words for people.
    pub action: String,
    /// Whether frames on this port may be lost or late while it is made.
    pub interrupts: bool,
    /// If so, what it disturbs.
    #[serde(default)]
    pub disturbs: Option<Disturbance>,
}

/// What a change disturbs, from the least to the most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Disturbance {
    /// The gates are out of step until the new list starts, which takes up to two cycles.
    Gates,
    /// The egress queues are emptied and set up anew.
    Queues,
    /// The adapter may be reset, so that the link drops for some seconds.
    Link,
}
