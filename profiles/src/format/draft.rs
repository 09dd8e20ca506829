//! What the files say, before names are resolved and defaults filled in.

use std::ops::RangeInclusive;

use super::problem::Place;
use crate::chip::{Capabilities, Model, OffloadPolicy};
use crate::model::mac::MacAddress;
use crate::model::network::{ClassSettings, ControlTraffic};
use crate::model::stream::{Deadline, Listener, Request, Shaper};
use crate::model::units::{BitRate, Bytes, Nanos};
use crate::plan::Regulator;

/// The ranges keep all later arithmetic far from overflow.
pub(super) const INTERVALS: RangeInclusive<Nanos> = Nanos::micros(1)..=Nanos::micros(3_600_000_000);
pub(super) const DELAYS: RangeInclusive<Nanos> = Nanos(0)..=Nanos::micros(1_000_000);
pub(super) const SPEEDS: RangeInclusive<BitRate> = BitRate(10_000_000)..=BitRate(400_000_000_000);
pub(super) const VLANS: RangeInclusive<u16> = 1..=4094;

#[derive(Default)]
pub(super) struct Draft {
    pub(super) settings: Settings,
    /// Where the last of them were stated.
    pub(super) settings_place: Place,
    pub(super) nodes: Vec<NodeDraft>,
    pub(super) links: Vec<LinkDraft>,
    pub(super) streams: Vec<StreamDraft>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Settings {
    pub(super) speed: Option<BitRate>,
    pub(super) vlan: Option<u16>,
    pub(super) mtu: Option<Bytes>,
    pub(super) sync_error: Option<Nanos>,
    pub(super) software_delay: Option<Nanos>,
    pub(super) processing_delay: Option<Nanos>,
    pub(super) propagation_delay: Option<Nanos>,
    pub(super) hardware: Option<bool>,
    pub(super) best_effort: Option<bool>,
    pub(super) control: Option<ControlTraffic>,
    pub(super) cqf_cycle: Option<Nanos>,
    pub(super) classes: Option<Vec<ClassSettings>>,
    pub(super) search_time: Option<Nanos>,
    pub(super) slot: Option<Nanos>,
}

pub(super) struct NodeDraft {
    pub(super) place: Place,
    pub(super) name: String,
    pub(super) bridge: bool,
    pub(super) hardware: Option<bool>,
    pub(super) policing: Option<bool>,
    /// The inner `None` is a node that says that it has none.
    pub(super) regulator: Option<Option<Regulator>>,
    pub(super) shaper: Option<Shaper>,
    pub(super) processing_delay: Option<Nanos>,
    pub(super) software_delay: Option<Nanos>,
    pub(super) ports: Vec<PortDraft>,
}

impl NodeDraft {
    /// An end station of which nothing more is said.
    pub(super) fn new(place: Place, name: String) -> Self {
        Self {
            place,
            name,
            bridge: false,
            hardware: None,
            policing: None,
            regulator: None,
            shaper: None,
            processing_delay: None,
            software_delay: None,
            ports: Vec::new(),
        }
    }
}

#[derive(Default)]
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
    /// Where preemption is asked of a NIC that is not known to have it.
    pub(super) preemption_beyond_the_nic: Option<Place>,
    pub(super) by_hand: Option<super::by_hand::ByHand>,
    pub(super) classes: Vec<ClassSettings>,
    /// Where the two directions of a link differ, these three hold for what the port sends.
    pub(super) speed: Option<BitRate>,
    pub(super) propagation_delay: Option<Nanos>,
    pub(super) processing_delay: Option<Nanos>,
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
    /// Each names the nodes from the talker to one listener.
    pub(super) paths: Vec<Vec<Reference>>,
}
