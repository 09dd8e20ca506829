//! A plan, as it is stored and as programs read it.

use serde::{Deserialize, Serialize};

use super::{Application, Refusal};
use crate::config::{
    Egress, Frer, NodeConfig, NodeStream, Policing, PortConfig, QueueRole, Regulation, StreamSpec,
};
use crate::{BitRate, Nanos};

/// The configuration of a whole network, and the fate of every stream.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Plan {
    /// The version of this format.
    pub version: u32,
    /// The most by which the plan allows any two clocks to differ.
    #[serde(rename = "sync-error-ns")]
    pub sync_error: Nanos,
    /// The cycle of cyclic queuing, once a stream has used it.
    #[serde(rename = "cqf-cycle-ns", default, skip_serializing_if = "Option::is_none")]
    pub cqf_cycle: Option<Nanos>,
    /// Whether its bounds count with the larger MTU that R-TAGs bring.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) tag_room: bool,
    /// In the order of the profile.
    pub streams: Vec<PlannedStream>,
    /// In the order of the profile.
    pub nodes: Vec<PlannedNode>,
}

/// A node and its ports.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PlannedNode {
    /// Its name in the profile.
    pub name: String,
    /// Whether it forwards.
    pub bridge: bool,
    /// Whether it shapes in hardware, and so runs no tsnd.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub hardware: bool,
    /// Whether it is a plain IPv6 router, which gets no configuration. It counts as hardware.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub router: bool,
    /// All its ports, used or not.
    pub ports: Vec<PortConfig>,
}

/// Whether a stream was admitted, in the words of 802.1Qcc.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum StreamStatus {
    /// Admitted.
    Ready,
    /// Refused.
    Failed,
}

/// One stream's route, timing and bound, or why it has none.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct PlannedStream {
    /// What it is.
    #[serde(flatten)]
    pub spec: StreamSpec,
    /// Whether it was admitted.
    pub status: StreamStatus,
    /// The 802.1Qcc failure code; 0 if admitted.
    pub failure_code: u8,
    /// Why it was refused.
    pub refusal: Option<Refusal>,
    /// When in its interval a scheduled stream starts to send; 0 for other shapers.
    #[serde(rename = "offset-ns")]
    pub offset: Option<Nanos>,
    /// How long before the offset the talker may hand over its frames.
    #[serde(rename = "send-ahead-ns")]
    pub send_ahead: Option<Nanos>,
    /// The bound from the start of sending to the last bit at the slowest listener.
    #[serde(rename = "latency-ns")]
    pub latency: Option<Nanos>,
    /// The talker's node.
    pub talker: String,
    /// Each listener's own bound.
    pub listeners: Vec<PlannedListener>,
    /// The ports that it leaves by. A hop comes after the one that feeds it.
    pub hops: Vec<PlannedHop>,
    /// What the first node after the talker lets in.
    pub policing: Option<Policing>,
    /// The rate that is set aside for it, where its deadline needs more than it sends.
    #[serde(rename = "reserved-bps", default, skip_serializing_if = "Option::is_none")]
    pub reserved: Option<BitRate>,
    /// Present if it is redundant, or crosses routers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub frer: Option<Box<Frer>>,
    /// Present if a Linux talker's application has more to do than to send.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub application: Option<Application>,
    /// What the user should know, though the stream is admitted.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

/// Where a stream ends.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PlannedListener {
    /// The node.
    pub node: String,
    /// The port that the stream comes in by.
    pub port: String,
    /// The bound at this listener.
    #[serde(rename = "latency-ns")]
    pub latency: Nanos,
    /// No frame comes sooner. The bound less this is the most jitter.
    #[serde(rename = "min-latency-ns", default)]
    pub min_latency: Nanos,
}

/// A stream's passage through one egress port.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[serde(rename_all = "kebab-case")]
pub struct PlannedHop {
    /// The node.
    pub node: String,
    /// The port that the stream comes in by; none at the talker.
    pub ingress: Option<String>,
    /// The port that it leaves by.
    pub port: String,
    /// An index into that port's queues.
    pub queue: u8,
    /// When a scheduled stream has the wire to itself.
    pub window: Option<Window>,
    /// The bound from the start of sending to the last bit at the far end of this port.
    #[serde(rename = "latency-ns", default)]
    pub latency: Nanos,
    /// What gives the stream its talker's spacing back before it enters the queue.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub regulator: Option<Regulator>,
    /// That regulator's bucket holds the frames of one interval and of this much more time.
    #[serde(rename = "regulator-slack-ns", default, skip_serializing_if = "is_zero")]
    pub regulator_slack: Nanos,
    /// The index of the hop before it. Only a stream with `frer` needs to say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fed_by: Option<usize>,
    /// Whether it is fed with the first copy that reaches its node by any hop, and not by that one alone.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub merges: bool,
}

fn is_zero(time: &Nanos) -> bool {
    time.0 == 0
}

/// What holds a stream's frames back in a bridge until they keep to its traffic specification again.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Regulator {
    /// One queue for all streams of an ingress port and a class, as in the asynchronous shaper.
    Interleaved,
    /// A queue for each stream. It can condition what comes from any other shaper.
    PerStream,
}

/// A span that repeats every interval of its stream. It may run on into the next interval.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Window {
    /// When in the interval it starts.
    #[serde(rename = "start-ns")]
    pub start: Nanos,
    /// How long it lasts.
    #[serde(rename = "length-ns")]
    pub length: Nanos,
    /// How often it comes, where the port's gate list needs that to be more than once an interval.
    #[serde(rename = "period-ns", default, skip_serializing_if = "Option::is_none")]
    pub period: Option<Nanos>,
}

impl Plan {
    /// The newest version, which the planner writes.
    pub const VERSION: u32 = 1;

    /// The part of the plan that `node` carries out, or `None` if there is no such node.
    pub fn node_config(&self, node: &str) -> Option<NodeConfig> {
        let ports = &self.nodes.iter().find(|planned| planned.name == node)?.ports;
        let streams: Vec<NodeStream> = self.streams.iter().filter_map(|stream| stream.at(node)).collect();
        let receives = |port: &PortConfig| {
            streams.iter().any(|stream| stream.ingress_ports().any(|name| *name == port.name))
        };
        let has_cycles =
            ports.iter().flat_map(|port| &port.queues).any(|queue| queue.role == QueueRole::Cyclic);
        Some(NodeConfig {
            version: NodeConfig::VERSION,
            node: node.to_owned(),
            sync_error: self.sync_error,
            cqf_cycle: self.cqf_cycle.filter(|_| has_cycles),
            ports: ports
                .iter()
                .filter(|port| {
                    !port.queues.is_empty()
                        || !port.vlan_devices.is_empty()
                        || port.preemption
                        || receives(port)
                })
                .cloned()
                .collect(),
            streams,
            origin: None,
        })
    }
}

impl PlannedStream {
    fn at(&self, node: &str) -> Option<NodeStream> {
        let hops: Vec<&PlannedHop> = self.hops.iter().filter(|hop| hop.node == node).collect();
        let (ingress, latency) = match self.listeners.iter().find(|listener| listener.node == node) {
            Some(listener) => (Some(listener.port.clone()), listener.latency),
            None => (hops.first()?.ingress.clone(), self.latency?),
        };
        // A frame that has waited for twice its bound is of no use, and would keep all later ones as late.
        let regulation = |hop: &PlannedHop| {
            Some(Regulation {
                regulator: hop.regulator?,
                slack: hop.regulator_slack,
                max_residence: latency * 2,
            })
        };
        let egress = |hop: &&PlannedHop| Egress {
            port: hop.port.clone(),
            queue: hop.queue,
            regulation: regulation(hop),
        };
        let frer = self.frer.as_deref().map(|frer| {
            let members = frer.members.iter().filter(|member| member.node == node).cloned().collect();
            Frer { members, ..*frer }
        });
        Some(NodeStream {
            spec: self.spec.clone(),
            offset: self.offset?,
            send_ahead: self.send_ahead?,
            latency,
            policing: self.policing.clone().filter(|policing| policing.node == node),
            ingress,
            egress: hops.iter().map(egress).collect(),
            frer: frer.filter(|frer| !frer.members.is_empty() || self.spec.num_seamless_trees > 1),
        })
    }
}
