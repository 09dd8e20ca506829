//! The settings of a node. The defaults are those of 802.1AS.

use crate::{ClockQuality, LogInterval, Span, TimeProperties};

/// The settings of a time-aware system.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Config {
    /// Lower wins the election. 255 never becomes grandmaster.
    pub priority1: u8,
    /// Decides between clocks of equal quality.
    pub priority2: u8,
    /// What this clock claims.
    pub quality: ClockQuality,
    /// What this node announces as grandmaster.
    pub time_properties: TimeProperties,
    /// The domain numbers. The first is the one that the node's clocks follow.
    pub domains: Vec<u8>,
    /// Domain 0 too takes its link delay from the common service, as all others do.
    pub common_link_delay: bool,
    /// 1 speaks the 2020 edition; 0 speaks that of 2011, for peers that accept no other.
    pub minor_version: u8,
    /// The ports, in order.
    pub ports: Vec<PortConfig>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            priority1: 248,
            priority2: 248,
            quality: ClockQuality { class: 248, accuracy: 0xfe, variance: 0xffff },
            time_properties: TimeProperties::default(),
            domains: vec![0],
            common_link_delay: false,
            minor_version: 1,
            ports: Vec::new(),
        }
    }
}

/// How a port gets its role.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum RolePolicy {
    /// From the best-master election.
    #[default]
    Elected,
    /// Always sends time.
    Master,
    /// Always takes time. A node has at most one such port.
    Slave,
    /// Neither sends nor takes time.
    Passive,
}

/// Corrections for what lies between a port's timestamp point and the cable.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Latency {
    /// The link speed that they are for; `None` for every speed without an entry of its own.
    pub speed_mbps: Option<u32>,
    /// Taken off receive timestamps.
    pub ingress: Span,
    /// Added to transmit timestamps.
    pub egress: Span,
    /// By how much the delay toward this port exceeds the mean of both directions.
    pub asymmetry: Span,
}

/// The settings of one port.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct PortConfig {
    /// How it gets its role.
    pub role: RolePolicy,
    /// Between Sync messages.
    pub sync_interval: LogInterval,
    /// Between Announce messages.
    pub announce_interval: LogInterval,
    /// Between Pdelay requests.
    pub pdelay_interval: LogInterval,
    /// Once locked, a slave asks its master for this Sync interval.
    pub locked_sync_interval: Option<LogInterval>,
    /// Once locked, a slave uses this Pdelay interval.
    pub locked_pdelay_interval: Option<LogInterval>,
    /// Intervals without a Sync before the master counts as lost; 0 is never.
    pub sync_receipt_timeout: u8,
    /// Intervals without an Announce before the master counts as lost.
    pub announce_receipt_timeout: u8,
    /// Pdelay requests in a row that may go unanswered.
    pub allowed_lost_responses: u8,
    /// The least link delay of an asCapable port.
    pub min_link_delay: Span,
    /// The most link delay of an asCapable port.
    pub max_link_delay: Span,
    /// The port is asCapable whenever its link is up.
    pub always_capable: bool,
    /// Timestamp corrections by speed.
    pub latencies: Vec<Latency>,
}

impl Default for PortConfig {
    fn default() -> Self {
        Self {
            role: RolePolicy::Elected,
            sync_interval: LogInterval(-3),
            announce_interval: LogInterval(0),
            pdelay_interval: LogInterval(0),
            locked_sync_interval: None,
            locked_pdelay_interval: None,
            sync_receipt_timeout: 3,
            announce_receipt_timeout: 3,
            allowed_lost_responses: 3,
            // PHYs that over-correct their latency give short cables a negative delay.
            min_link_delay: Span::from_nanos(-20_000_000),
            max_link_delay: Span::from_nanos(800),
            always_capable: false,
            latencies: Vec::new(),
        }
    }
}

impl PortConfig {
    /// A port of the automotive profile: a fixed role, no Announce, and asCapable from the start.
    pub fn automotive(role: RolePolicy) -> Self {
        let fixed =
            Self { role, announce_interval: LogInterval::STOP, always_capable: true, ..Self::default() };
        match role {
            RolePolicy::Slave => Self {
                locked_sync_interval: Some(LogInterval(0)),
                locked_pdelay_interval: Some(LogInterval(2)),
                ..fixed
            },
            _ => Self { pdelay_interval: LogInterval::STOP, ..fixed },
        }
    }

    pub(crate) fn latency_at(&self, speed_mbps: u32) -> Latency {
        let entry = |speed| self.latencies.iter().find(|latency| latency.speed_mbps == speed);
        entry(Some(speed_mbps)).or(entry(None)).copied().unwrap_or_default()
    }
}
