//! What a node can tell of itself.

use crate::{Grandmaster, LogInterval, NotCapable, PortIdentity, Span, TimeProperties};

/// What a port does in one domain.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// It is not asCapable.
    #[default]
    Disabled,
    /// It sends time.
    Master,
    /// It takes time.
    Slave,
    /// It would close a loop, and stands by.
    Passive,
}

impl std::fmt::Display for Role {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Disabled => "disabled",
            Self::Master => "master",
            Self::Slave => "slave",
            Self::Passive => "passive",
        })
    }
}

/// One domain.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct DomainStatus {
    /// The domain number.
    pub number: u8,
    /// `None` under a master that sends no Announce.
    pub grandmaster: Option<Grandmaster>,
    /// Whether this node is the source of time.
    pub is_grandmaster: bool,
    /// The neighbour that time comes from.
    pub parent: Option<PortIdentity>,
    /// Hops from the grandmaster.
    pub steps_removed: u16,
    /// The grandmaster's.
    pub time_properties: TimeProperties,
    /// The grandmaster's rate over that of the free-running timebase, minus 1, as last relayed.
    pub rate_offset: f64,
    /// The standard deviation of one Sync.
    pub noise: Option<Span>,
    /// In the order of the configuration.
    pub ports: Vec<PortStatus>,
}

/// One port in one domain.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct PortStatus {
    /// Its role.
    pub role: Role,
    /// Why it is not asCapable; `None` if it is.
    pub not_capable: Option<NotCapable>,
    /// Who answers its Pdelay requests.
    pub neighbor: Option<PortIdentity>,
    /// The filtered delay of the link.
    pub link_delay: Option<Span>,
    /// The interval at which it sends Sync, or as a slave receives it.
    pub sync_interval: LogInterval,
    /// The interval at which it sends Announce.
    pub announce_interval: LogInterval,
    /// The interval at which it sends Pdelay requests.
    pub pdelay_interval: LogInterval,
}

/// What has happened on one port, over all domains.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Messages received, by messageType.
    pub received: [u64; 16],
    /// Messages sent, by messageType.
    pub sent: [u64; 16],
    /// Frames that could not be decoded.
    pub malformed: u64,
    /// Messages of another profile or domain, or for a port in another role.
    pub ignored: u64,
    /// Pdelay responses to an earlier request, or to another port's.
    pub stale_responses: u64,
    /// Pdelay requests that got no response.
    pub lost_responses: u64,
    /// Frames whose transmit timestamp never came.
    pub lost_tx_timestamps: u64,
    /// Frames that came without a receive timestamp.
    pub lost_rx_timestamps: u64,
    /// Times that a master's Sync stopped.
    pub sync_timeouts: u64,
    /// Times that a master's Announce stopped.
    pub announce_timeouts: u64,
    /// Syncs that were too far from the estimate to be believed.
    pub outliers: u64,
}
