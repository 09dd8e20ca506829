//! Nodes, their ports and the cables between them.

use super::mac::MacAddress;
use super::units::{BitRate, Bytes, Nanos};
use crate::chip::{Capabilities, Model, OffloadPolicy};
use crate::config::PortConfig;

/// An index into [`Network::nodes`].
pub(crate) type NodeId = usize;
/// An index into [`Network::ports`].
pub(crate) type PortId = usize;

#[derive(Debug, Clone, Default)]
pub(crate) struct Network {
    pub(crate) nodes: Vec<Node>,
    pub(crate) ports: Vec<Port>,
    /// The most by which any two nodes' clocks differ.
    pub(crate) sync_error: Nanos,
}

#[derive(Debug, Clone)]
pub(crate) struct Node {
    pub(crate) name: String,
    pub(crate) bridge: bool,
    /// From a frame's last bit coming in to its standing in the egress queue, at most.
    pub(crate) processing_delay: Nanos,
    /// From a frame's being due to the kernel's handing it to the NIC, at most.
    pub(crate) software_delay: Nanos,
    /// Whether it polices the streams that come straight from their talkers.
    pub(crate) policing: bool,
    pub(crate) ports: Vec<PortId>,
}

#[derive(Debug, Clone)]
pub(crate) struct Port {
    pub(crate) node: NodeId,
    pub(crate) name: String,
    pub(crate) mac: Option<MacAddress>,
    pub(crate) queues: usize,
    pub(crate) mtu: Bytes,
    pub(crate) speed: BitRate,
    pub(crate) propagation_delay: Nanos,
    pub(crate) peer: Option<PortId>,
    pub(crate) model: Model,
    /// What the profile says that a generic NIC can do.
    pub(crate) described: Option<Capabilities>,
    pub(crate) offload: OffloadPolicy,
    pub(crate) preemption: bool,
    /// The whole configuration, where the profile states it.
    pub(crate) by_hand: Option<PortConfig>,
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

    /// `node:port`, as a profile writes it.
    pub(crate) fn label(&self, port: PortId) -> String {
        format!("{}:{}", self.node_of(port).name, self.ports[port].name)
    }
}
