//! What the user asked for, independent of the file format.

pub(crate) mod frame_match;
pub(crate) mod limits;
pub(crate) mod mac;
pub(crate) mod network;
pub(crate) mod stream;
pub(crate) mod units;

/// A network and the streams wanted across it, checked and with every name resolved.
#[derive(Debug, Clone)]
pub struct Profile {
    pub(crate) network: network::Network,
    pub(crate) streams: Vec<stream::Stream>,
}

impl Profile {
    /// The number of nodes.
    pub fn node_count(&self) -> usize {
        self.network.nodes.len()
    }

    /// The number of streams.
    pub fn stream_count(&self) -> usize {
        self.streams.len()
    }
}
