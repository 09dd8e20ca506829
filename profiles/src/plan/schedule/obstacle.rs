//! What keeps a bundle from its windows, and how to say so. The search meets thousands, so the words come last.

use super::Context;
use super::need::Need;
use super::timetable::gcd;
use crate::model::network::PortId;
use crate::plan::load::{PortLoad, QueueKey};
use crate::plan::refusal::{Failure, FailureCode, Proof};
use crate::{BitRate, Nanos};

#[derive(Debug, Clone, Copy)]
pub(super) enum Obstacle {
    Rate { port: PortId, rate: BitRate },
    Queue { port: PortId, queue: QueueKey },
    Openings { port: PortId, coming: Nanos },
    LaunchDelta { port: PortId, delta: Nanos },
    Stay { port: PortId, stay: Nanos, period: Nanos },
    Cycle { port: PortId, cycle: Nanos },
    Entries { port: PortId, entries: u64 },
    NoSharedTime { port: PortId, guard_band: Nanos },
    Deadline { port: PortId, stream: usize, bound: Nanos, limit: Nanos },
    Jitter { port: PortId, stream: usize, jitter: Nanos, limit: Nanos },
    NoWindow { need: Need, offsets: (Nanos, Nanos) },
}

const QUICKER_HOSTS: &str = "lower software-delay and processing-delay if the hosts allow it";

impl Obstacle {
    pub(super) fn port(&self) -> PortId {
        match *self {
            Self::Rate { port, .. }
            | Self::Queue { port, .. }
            | Self::Openings { port, .. }
            | Self::LaunchDelta { port, .. }
            | Self::Stay { port, .. }
            | Self::Cycle { port, .. }
            | Self::Entries { port, .. }
            | Self::NoSharedTime { port, .. }
            | Self::Deadline { port, .. }
            | Self::Jitter { port, .. }
            | Self::NoWindow { need: Need { port, .. }, .. } => port,
        }
    }

    /// `loads` must be as they were when it was met.
    pub(super) fn explain(
        self,
        Context { network, streams, .. }: Context<'_>,
        loads: &[PortLoad],
    ) -> Failure {
        let port = self.port();
        let (load, label) = (&loads[port], network.label(port));
        match self {
            Self::Rate { rate, .. } => load.lack_of_room(network, port, rate),
            Self::Queue { queue, .. } => load.check_queue(network, port, queue).err().unwrap_or_else(|| {
                FailureCode::BridgeResources
                    .because(format!("{label} has no queue for it"), "use fewer queues there")
            }),
            Self::Openings { coming, .. } => {
                let cycle = load.mode.single_cycle.unwrap_or(coming);
                let common = cycle.lcm(coming).0;
                let reason = format!(
                    "the chip of {label} ({}) opens each queue once a cycle, and intervals of {cycle} and {coming} need {} openings",
                    network.ports[port].model,
                    common / cycle.0 + common / coming.0
                );
                let help = r#"choose intervals that divide each other, set launch-time = true on all of this talker's, or set offload = "off""#;
                FailureCode::NotCapable.because(reason, help).proven_at(port)
            }
            Self::LaunchDelta { delta, .. } => {
                let present = load.mode.launch_delta;
                let reason = format!(
                    "its burst needs frames released {delta} early at {label}, and the streams there have {present}"
                );
                FailureCode::NotCapable
                    .because(reason, "send fewer frames at once, or plan all streams anew")
                    .proven_at(port)
            }
            Self::Stay { stay, period, .. } => {
                let reason = format!(
                    "its frames may stay {stay} at {label}, longer than its interval or the port's cycle of {period}"
                );
                let help = format!("lengthen the interval to {stay}, or {QUICKER_HOSTS}");
                FailureCode::ClassBandwidth.because(reason, help).at(port).proven(Proof::OnThisRoute)
            }
            Self::Cycle { cycle, .. } => {
                let reason = format!(
                    "the gate cycle of {label} would be {cycle}, and the limit is {}",
                    crate::model::limits::GATE_CYCLE
                );
                FailureCode::BridgeResources
                    .because(reason, "choose shorter intervals that divide each other")
                    .at(port)
            }
            Self::Entries { .. } if load.mode.most_entries == 0 => {
                let help = "set gate-entries in its capabilities, or use another shaper";
                FailureCode::NotCapable.because(format!("{label} has no gates"), help).proven_at(port)
            }
            Self::Entries { entries, .. } => {
                let reason = format!(
                    "{label} would need {entries} gate entries or more, and the limit is {}",
                    load.mode.most_entries
                );
                FailureCode::BridgeResources
                    .because(reason, "choose intervals that are closer together and divide each other")
                    .at(port)
            }
            Self::NoSharedTime { guard_band, .. } => {
                let reason = format!(
                    "windows and guard bands of {guard_band} would leave {label} no time for gPTP and best effort"
                );
                FailureCode::Bandwidth
                    .because(reason, "lengthen intervals, use a faster link, or lower software-delay")
                    .at(port)
            }
            Self::Deadline { stream, bound, limit, .. } => {
                let name = &streams[stream].request.name;
                let reason = format!(
                    "the bound of {name:?} after {label} would be {bound}, above its max-latency of {limit}"
                );
                let help = format!("raise max-latency to {bound}, or {QUICKER_HOSTS}");
                FailureCode::MaxLatency.because(reason, help).at(port).proven(Proof::OnThisRoute)
            }
            Self::Jitter { stream, jitter, limit, .. } => {
                let name = &streams[stream].request.name;
                let reason = format!(
                    "the frames of {name:?} would vary by {jitter} after {label}, above its max-jitter of {limit}"
                );
                let help = format!("raise max-jitter to {jitter}, or give the last port gates in hardware");
                FailureCode::MaxLatency.because(reason, help).at(port)
            }
            Self::NoWindow { need, offsets } => no_window(&label, load, &need, offsets),
        }
    }
}

fn no_window(label: &str, load: &PortLoad, need: &Need, (earliest, latest): (Nanos, Nanos)) -> Failure {
    let time = |time: i64| Nanos(time as u64);
    let own = need.window.on_the_wire();
    let others = || load.timetable.reservations.iter().map(|other| other.on_the_wire());
    let (length, period) = (time(own.length), time(own.period));
    if let Some(other) = others().find(|other| own.length + other.length > gcd(own.period, other.period)) {
        let reason = format!(
            "its window of {length} every {period} on {label} meets one of {} every {} at any offset, as the two come within {} of each other",
            time(other.length),
            time(other.period),
            time(gcd(own.period, other.period))
        );
        let help =
            format!("choose intervals with a common divisor of {} or more", time(own.length + other.length));
        return FailureCode::ClassBandwidth.because(reason, help).proven_at(need.port);
    }
    let share = |span: super::timetable::Span| span.length as f64 / span.period as f64 * 100.0;
    let taken = others().map(share).fold(0.0, |sum, share| sum + share);
    let reason = format!(
        "no offset from {earliest} to {latest} finds a window of {length} every {period} on {label} within its deadline; {} windows take {taken:.0}% of the time there",
        others().count()
    );
    let help =
        "lengthen intervals or make them divide each other, raise max-latency, or give the port more queues";
    let failure = FailureCode::ClassBandwidth.because(reason, help);
    if taken + share(own) > 100.001 { failure.proven_at(need.port) } else { failure.at(need.port) }
}
