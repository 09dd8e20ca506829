//! IEEE 802.1AS (gPTP) without I/O: time is an argument, and frames go in and out as bytes.
//!
//! Learn two types first. A [`Node`] is one time-aware system. Give it frames, timestamps and
//! timeouts; take from it frames to send and an estimate of the grandmaster's time. A [`Servo`]
//! turns that estimate into steps and frequencies for one clock.
//!
//! A node's timestamps are on a *free-running* timebase: the clock as it would read had nobody
//! steered it, which [`Servo::free_time`] works out. So a relay passes the grandmaster's time on
//! untouched by its own servo, and errors do not build up from servo to servo along a chain.
#![forbid(unsafe_code)]

mod clock;
mod config;
mod domain;
mod identity;
mod link;
mod management;
mod message;
mod node;
mod outbox;
mod status;
mod time;

pub use clock::{Correction, Line, Observation, Servo, StepPolicy, Tracker};
pub use config::{Config, Latency, PortConfig, RolePolicy};
pub use identity::{ClockIdentity, ClockQuality, Grandmaster, PortIdentity, TimeProperties};
pub use link::NotCapable;
pub use management::{HostPort, Management, Request};
pub use node::{Event, Node};
pub use outbox::{Token, Transmit};
pub use status::{Counters, DomainStatus, PortStatus, Role};
pub use time::{LogInterval, Span, Time};

/// The EtherType of PTP.
pub const ETHERTYPE: u16 = 0x88f7;
/// Where every gPTP frame goes. Bridges do not forward it.
pub const DESTINATION: [u8; 6] = [0x01, 0x80, 0xc2, 0x00, 0x00, 0x0e];
