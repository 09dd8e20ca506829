//! What the files say, before names are resolved and defaults filled in.

use std::net::Ipv6Addr;
use std::ops::RangeInclusive;

use super::problem::Place;
use crate::chip::{Capabilities, Model, OffloadPolicy};
use crate::model::mac::MacAddress;
use crate::model::network::{ClassSettings, ControlTraffic, Locator};
use crate::model::stream::{Deadline, Listener, Request, Shaper};
use crate::model::units::{BitRate, Bytes, Nanos};
use crate::plan::Regulator;

/// The ranges keep all later arithmetic far from overflow.
pub(super) const INTERVALS: RangeInclusive<Nanos> = Nanos::micros(1)..=Nanos::micros(3_600_000_000);
pub(super) const DELAYS: RangeInclusive<Nanos> = Nanos(0)..=Nanos::micros(1_000_000);
pub(super) const SPEEDS: RangeInclusive<BitRate> = BitRate(1_000_000)..=BitRate(400_000_000_000);
pub(super) const VLANS: RangeInclusive<u16> = 1..=4094;

#[derive(Default)]
pub(super) struct Draft {
    pub(super) settings: Settings,
    /// Where the last of them were stated.
    pub(super) settings_place: Place,
    pub(super) nodes: Vec<NodeDraft>,
    pub(super) links: Vec<LinkDraft>,
    pub(super) streams: Vec<StreamDraft>,
    /// The stations of streams that have a mistake. They may have one too.
    pub(super) loose_ends: Vec<Reference>,
}

impl Draft {
    /// It will be refused, so there is no use in reading more.
    pub(super) fn has_too_many_streams(&self) -> bool {
        self.streams.len() > crate::model::limits::STREAMS
    }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Settings {
    pub(crate) speed: Option<BitRate>,
    pub(crate) vlan: Option<u16>,
    pub(crate) mtu: Option<Bytes>,
    pub(crate) sync_error: Option<Nanos>,
    pub(crate) software_delay: Option<Nanos>,
    pub(crate) processing_delay: Option<Nanos>,
    pub(crate) propagation_delay: Option<Nanos>,
    pub(crate) hardware: Option<bool>,
    pub(crate) best_effort: Option<bool>,
    pub(crate) control: Option<ControlTraffic>,
    pub(crate) cqf_cycle: Option<Nanos>,
    pub(crate) classes: Option<Vec<ClassSettings>>,
    pub(crate) search_time: Option<Nanos>,
    pub(crate) slot: Option<Nanos>,
}

pub(super) struct NodeDraft {
    pub(super) place: Place,
    pub(super) name: String,
    pub(super) bridge: bool,
    pub(super) hardware: Option<bool>,
    pub(super) policing: Option<bool>,
    pub(super) frer: bool,
    /// With its segments.
    pub(super) router: Option<Vec<Ipv6Addr>>,
    pub(super) locator: Option<Locator>,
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
            frer: true,
            router: None,
            locator: None,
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
    Address(StationAddress),
    DdsNode(DdsNode),
    /// A port of the host that the profile is applied on.
    Interface(String),
}

#[derive(Clone)]
pub(super) struct StationAddress {
    pub(super) mac: MacAddress,
    /// For a station that no topology has.
    pub(super) port_name: Option<String>,
    /// The station's other ports may be used too.
    pub(super) any_port: bool,
}

/// The network's node with this address, or else with one of these names.
#[derive(Clone)]
pub(super) struct DdsNode {
    pub(super) name: String,
    pub(super) hostname: Option<String>,
    pub(super) mac: Option<MacAddress>,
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
    /// Its format has no topology, so one is assumed unless another file gives it.
    pub(super) assumes_a_bridge: bool,
}

impl StreamDraft {
    /// Without listeners.
    pub(super) fn new(place: Place, request: Request, talker: Reference) -> Self {
        let (listeners, paths) = Default::default();
        Self {
            place,
            request,
            named_by_id: false,
            vlan: None,
            talker,
            listeners,
            local_deadline: None,
            paths,
            assumes_a_bridge: false,
        }
    }
}
