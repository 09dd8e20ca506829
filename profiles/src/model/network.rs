//! Nodes, their ports and the cables between them.

use std::collections::HashMap;
use std::net::Ipv6Addr;

use super::mac::MacAddress;
use super::stream::Shaper;
use super::units::{BitRate, Bytes, Nanos, ValueError};
use crate::chip::{Capabilities, Model, OffloadPolicy};
use crate::config::PortConfig;
use crate::plan::Regulator;

/// An index into [`Network::nodes`].
pub(crate) type NodeId = usize;
/// An index into [`Network::ports`].
pub(crate) type PortId = usize;

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Network {
    pub(crate) nodes: Vec<Node>,
    pub(crate) ports: Vec<Port>,
    /// The most by which any two nodes' clocks differ.
    pub(crate) sync_error: Nanos,
    /// Whether anything but streams and control traffic is sent.
    pub(crate) best_effort: bool,
    /// What every port sends of gPTP and its like.
    pub(crate) control: ControlTraffic,
    /// The cycle of cyclic queuing, if the profile sets one.
    pub(crate) cqf_cycle: Option<Nanos>,
    /// For ports that say nothing of a class.
    pub(crate) classes: Vec<ClassSettings>,
    /// Time goes in steps of this length, and nothing is ever early or late. It is tsnkit's model.
    pub(crate) slot: Option<Nanos>,
    /// How long the planner may look for room, on a typical processor.
    pub(crate) search_time: Nanos,
    pub(crate) node_named: HashMap<String, NodeId>,
    /// By the name in lower case; `None` if several nodes have that.
    pub(crate) node_in_any_case: HashMap<String, Option<NodeId>>,
    pub(crate) port_with_mac: HashMap<MacAddress, PortId>,
}

/// In any time t, a port sends at most `burst` + `rate` × t of it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct ControlTraffic {
    pub(crate) rate: BitRate,
    pub(crate) burst: Bytes,
}

/// What the profile fixes of the queue for one PCP.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct ClassSettings {
    pub(crate) pcp: u8,
    pub(crate) idle_slope: Option<BitRate>,
    /// Every bound counts this delay for the queue, so none changes as the queue fills.
    pub(crate) delay_budget: Option<Nanos>,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Node {
    pub(crate) name: String,
    pub(crate) bridge: bool,
    /// It queues and shapes in hardware as 802.1Q describes, and runs no tsnd.
    pub(crate) hardware: bool,
    pub(crate) regulator: Option<Regulator>,
    /// Every stream that is not scheduled leaves the node by this shaper, whatever its own.
    pub(crate) shaper: Option<Shaper>,
    /// From a frame's being due to the kernel's handing it to the NIC, at most.
    pub(crate) software_delay: Nanos,
    /// Whether it polices the streams that come straight from their talkers.
    pub(crate) policing: bool,
    /// Whether a station numbers and eliminates the frames of redundant streams itself.
    pub(crate) frer: bool,
    /// It is a plain IPv6 router, and these segments steer a packet through it.
    pub(crate) router: Option<Vec<Ipv6Addr>>,
    /// The first 64 bits of its DetNet SIDs.
    pub(crate) locator: Option<Locator>,
    pub(crate) ports: Vec<PortId>,
}

/// An IPv6 prefix of 64 bits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Locator(u64);

impl Locator {
    pub(crate) fn with(self, rest: u64) -> Ipv6Addr {
        Ipv6Addr::from_bits(u128::from(self.0) << 64 | u128::from(rest))
    }
}

impl std::str::FromStr for Locator {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        let address = text.trim().strip_suffix("/64").and_then(|address| address.parse::<Ipv6Addr>().ok());
        let prefix =
            address.filter(|it| it.to_bits() as u64 == 0 && !it.is_unspecified() && !it.is_multicast());
        prefix.map(|prefix| Self((prefix.to_bits() >> 64) as u64)).ok_or_else(|| {
            let help = r#"write a unicast IPv6 prefix of 64 bits, as in "fd00:0:0:1::/64""#;
            ValueError::new(format!("{text:?} is not a locator"), help)
        })
    }
}

impl std::fmt::Display for Locator {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/64", self.with(0))
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Port {
    pub(crate) node: NodeId,
    pub(crate) name: String,
    pub(crate) mac: Option<MacAddress>,
    pub(crate) queues: usize,
    pub(crate) mtu: Bytes,
    pub(crate) speed: BitRate,
    pub(crate) propagation_delay: Nanos,
    /// The most from a frame's last bit at the far end to its standing in the next queue, if that is a bridge.
    pub(crate) processing_delay: Nanos,
    pub(crate) peer: Option<PortId>,
    pub(crate) classes: Vec<ClassSettings>,
    pub(crate) model: Model,
    /// What the profile says that a generic NIC can do.
    pub(crate) described: Option<Capabilities>,
    pub(crate) offload: OffloadPolicy,
    pub(crate) preemption: bool,
    /// The whole configuration, where the profile states it.
    pub(crate) by_hand: Option<Box<PortConfig>>,
}

impl Port {
    pub(crate) fn capabilities(&self) -> Capabilities {
        self.described.unwrap_or(self.model.capabilities())
    }

    /// The port's configuration before it has any queues.
    pub(crate) fn bare_config(&self) -> PortConfig {
        PortConfig {
            name: self.name.clone(),
            mac: self.mac,
            speed: self.speed,
            mtu: self.mtu,
            model: self.model,
            described: self.described,
            offload: self.offload,
            preemption: self.preemption,
            hardware_timing: false,
            queues: Vec::new(),
            gates: None,
            queue_of_priority: None,
            vlan_devices: Vec::new(),
        }
    }
}

impl Network {
    pub(crate) fn node_of(&self, port: PortId) -> &Node {
        &self.nodes[self.ports[port].node]
    }

    /// The node at the far end of the port's cable.
    pub(crate) fn far_node(&self, port: PortId) -> Option<NodeId> {
        self.ports[port].peer.map(|peer| self.ports[peer].node)
    }

    pub(crate) fn leads_to_router(&self, port: PortId) -> bool {
        self.far_node(port).is_some_and(|node| self.nodes[node].router.is_some())
    }

    /// Whether the port's cable carries streams only in SRv6.
    pub(crate) fn is_routed(&self, port: PortId) -> bool {
        self.node_of(port).router.is_some() || self.leads_to_router(port)
    }

    /// The node that a user means by the name, whatever its letter case.
    pub(crate) fn node_called(&self, name: &str) -> Option<NodeId> {
        self.node_named.get(name).copied().or_else(|| *self.node_in_any_case.get(&name.to_lowercase())?)
    }

    pub(crate) fn port_named(&self, node: NodeId, name: &str) -> Option<PortId> {
        self.nodes[node].ports.iter().copied().find(|&port| self.ports[port].name == name)
    }

    /// How long `size` holds the port's wire.
    pub(crate) fn time_on(&self, port: PortId, size: Bytes) -> Nanos {
        let time = self.ports[port].speed.time_of(size);
        self.slot.map_or(time, |slot| time.rounded_up_to(slot))
    }

    pub(crate) fn class(&self, port: PortId, pcp: u8) -> ClassSettings {
        let of = |classes: &[ClassSettings]| classes.iter().copied().find(|class| class.pcp == pcp);
        let (own, general) = (of(&self.ports[port].classes), of(&self.classes));
        let (own, general) = (own.unwrap_or_default(), general.unwrap_or_default());
        ClassSettings {
            pcp,
            idle_slope: own.idle_slope.or(general.idle_slope),
            delay_budget: own.delay_budget.or(general.delay_budget),
        }
    }

    /// `node:port`, as a profile writes it.
    pub(crate) fn label(&self, port: PortId) -> String {
        format!("{}:{}", self.node_of(port).name, self.ports[port].name)
    }
}
