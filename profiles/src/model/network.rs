//! Nodes, their ports and the cables between them.

use super::mac::MacAddress;
use super::units::{BitRate, Bytes, Nanos};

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
