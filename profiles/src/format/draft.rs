//! What the files say, before names are resolved and defaults filled in.

use std::ops::RangeInclusive;

use super::problem::Place;
use crate::chip::{Capabilities, Model, OffloadPolicy};
use crate::model::mac::MacAddress;
use crate::model::stream::{Deadline, Listener, Request};
use crate::model::units::{BitRate, Bytes, Nanos};

/// The ranges keep all later arithmetic far from overflow.
pub(super) const INTERVALS: RangeInclusive<Nanos> = Nanos::micros(1)..=Nanos::micros(3_600_000_000);
pub(super) const DELAYS: RangeInclusive<Nanos> = Nanos(0)..=Nanos::micros(1_000_000);
pub(super) const SPEEDS: RangeInclusive<BitRate> = BitRate(10_000_000)..=BitRate(400_000_000_000);
pub(super) const VLANS: RangeInclusive<u16> = 1..=4094;

#[derive(Default)]
pub(super) struct Draft {
    pub(super) settings: Settings,
    pub(super) nodes: Vec<NodeDraft>,
    pub(super) links: Vec<LinkDraft>,
    pub(super) streams: Vec<StreamDraft>,
}

#[derive(Default)]
pub(super) struct Settings {
    pub(super) speed: Option<BitRate>,
    pub(super) vlan: Option<u16>,
    pub(super) sync_error: Option<Nanos>,
    pub(super) software_delay: Option<Nanos>,
}

pub(super) struct NodeDraft {
    pub(super) place: Place,
    pub(super) name: String,
    pub(super) bridge: bool,
    pub(super) policing: bool,
    pub(super) processing_delay: Option<Nanos>,
    pub(super) software_delay: Option<Nanos>,
    pub(super) ports: Vec<PortDraft>,
}

pub(super) struct PortDraft {
    pub(super) place: Place,
    pub(super) name: String,
    pub(super) mac: Option<MacAddress>,
    pub(super) queues: Option<usize>,
    pub(super) mtu: Option<Bytes>,
    pub(super) model: Model,
    pub(super) described: Option<Capabilities>,
    pub(super) offload: OffloadPolicy,
    pub(super) preemption: bool,
    pub(super) by_hand: Option<super::by_hand::ByHand>,
}

pub(super) struct LinkDraft {
    pub(super) ends: [Reference; 2],
    pub(super) speed: Option<BitRate>,
    pub(super) propagation_delay: Option<Nanos>,
}

#[derive(Clone)]
pub(super) struct Reference {
    pub(super) place: Place,
    pub(super) target: Target,
}

#[derive(Clone)]
pub(super) enum Target {
    /// `node` or `node:port`.
    Name(String),
    /// The port with this address.
    Mac(MacAddress),
    /// A port of the host that the profile is applied on.
    Interface(String),
}

pub(super) struct StreamDraft {
    pub(super) place: Place,
    pub(super) request: Request,
    /// The name is an 802.1Qcc stream id, for whose reuse there is a failure code.
    pub(super) named_by_id: bool,
    pub(super) vlan: Option<u16>,
    pub(super) talker: Reference,
    pub(super) listeners: Vec<Listener<Reference>>,
    pub(super) local_deadline: Option<Deadline>,
}
