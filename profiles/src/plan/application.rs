//! What a stream asks of the program that sends it.

use serde::{Deserialize, Serialize};

use super::PlannedStream;
use crate::config::Frer;
use crate::model::stream::Stream;

/// What the talker's application must do, besides keeping to the stream's size and rate.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Application {
    /// The interface that its frames must leave by, where that is not the port.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub interface: Option<String>,
    /// Present if the stream has no match. It then sends to the stream's address, with this `SO_PRIORITY`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub socket_priority: Option<u8>,
    /// When it sends.
    pub timing: Timing,
}

/// When an application sends.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Timing {
    /// Whenever it likes. A scheduled frame waits for its window, and the bound counts from there.
    Any,
    /// At the stream's offset, as the profile has promised.
    Offset,
    /// Before the offset, which it gives each frame with `SO_TXTIME`.
    LaunchTime,
}

/// `None` if there is nothing to do.
pub(super) fn of(stream: &Stream, planned: &PlannedStream) -> Option<Application> {
    let (spec, port) = (&planned.spec, &planned.hops.first()?.port);
    let mut members = planned.frer.iter().flat_map(|frer| &frer.members);
    let numbers_itself = members.any(|member| member.ingress.is_none());
    let below = if numbers_itself { Frer::INTERFACE } else { port };
    let tags_itself = spec.frame_match.is_none();
    let timing = match (spec.launch_time, stream.request.time_aware) {
        (true, _) => Timing::LaunchTime,
        (_, Some(_)) => Timing::Offset,
        _ => Timing::Any,
    };
    let interface = if tags_itself {
        Some(format!("{below}.{}", spec.vlan))
    } else {
        numbers_itself.then(|| below.into())
    };
    (interface.is_some() || timing != Timing::Any).then(|| Application {
        interface,
        socket_priority: tags_itself.then_some(spec.pcp),
        timing,
    })
}
