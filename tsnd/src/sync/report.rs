//! The state of gPTP and the clocks, for the status and the log.

use std::collections::BTreeMap;
use std::time::Duration;

use tsn_profiles::Nanos;
use tsn_ptp::{Counters, Node, NotCapable, Role, Span};

use super::clocks::Source;
use super::journal::Journal;
use super::synchronizer::Synchronizer;
use crate::api::{ClockStatus, DomainStatus, GptpPortStatus, SyncState, TimeStatus};
use crate::kernel::clock::{Method, uptime};

/// How long a node listens for a better grandmaster, or for any neighbour, before it relies on itself.
const LISTENING: Duration = Duration::from_secs(3);
const SEARCHING: Duration = Duration::from_secs(5);
/// How long a foreign change of a clock stays in the warnings.
const FOREIGN_MEMORY: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(super) struct History {
    started: Duration,
    /// When the node first had a neighbour, and since when it has had one without a break.
    first_neighbor: Option<Duration>,
    has_neighbor_since: Option<Duration>,
    logged: Option<(SyncState, bool, bool)>,
}

impl History {
    pub(super) fn new(started: Duration) -> Self {
        Self { started, first_neighbor: None, has_neighbor_since: None, logged: None }
    }

    pub(super) fn port_changed(&mut self, now: Duration, node: &Node) {
        let has_neighbor = node.status(0).ports.iter().any(|port| port.not_capable.is_none());
        self.has_neighbor_since = has_neighbor.then(|| self.has_neighbor_since.unwrap_or(now));
        self.first_neighbor = self.first_neighbor.or(self.has_neighbor_since);
    }
}

impl Synchronizer {
    pub(super) fn state(&self, now: Duration) -> SyncState {
        let History { started, first_neighbor, has_neighbor_since, .. } = self.history;
        let has_neighbor = has_neighbor_since.is_some();
        let leads = self.node.is_grandmaster(0) && has_neighbor;
        let has_listened = |since: Option<Duration>| since.is_some_and(|since| now >= since + LISTENING);
        match self.clocks.source {
            _ if self.clocks.fault.is_some() => SyncState::Unlocked,
            Source::Master if self.clocks.locked => SyncState::Locked,
            Source::Own if leads && has_listened(first_neighbor) => SyncState::Grandmaster,
            // When a follower's link comes back, its master may take an interval to announce itself.
            Source::Held if leads && has_listened(has_neighbor_since) => SyncState::Grandmaster,
            Source::Held => SyncState::Holdover,
            Source::Own if !has_neighbor && now >= started + SEARCHING => SyncState::Alone,
            _ => SyncState::Unlocked,
        }
    }

    fn reason(&self, state: SyncState) -> Option<String> {
        if matches!(state, SyncState::Locked | SyncState::Grandmaster) {
            return None;
        }
        let domain = self.node.status(0);
        let slave =
            domain.ports.iter().position(|port| port.role == Role::Slave).map(|port| &self.hosts[port].name);
        let worst = self.clocks.all.iter().enumerate().filter(|(index, clock)| *index == 0 || clock.steered);
        let worst = worst
            .filter_map(|(_, clock)| Some((clock.offset?.abs(), clock)))
            .max_by_key(|(offset, _)| *offset);
        Some(match (&self.clocks.fault, slave, worst) {
            (Some(fault), ..) => fault.clone(),
            _ if self.history.has_neighbor_since.is_none() => {
                let why = |(port, status): (usize, &tsn_ptp::PortStatus)| {
                    Some(format!("{}: {}", self.hosts[port].name, self.explain(port, status.not_capable?)))
                };
                format!(
                    "no port is asCapable ({})",
                    domain.ports.iter().enumerate().filter_map(why).collect::<Vec<_>>().join("; ")
                )
            }
            _ if domain.is_grandmaster => "listening for a better grandmaster".into(),
            _ if domain.grandmaster.is_some_and(|leader| !leader.is_capable()) => {
                "no node may be grandmaster: all have priority1 255".into()
            }
            (_, _, Some((offset, clock))) if self.clocks.source == Source::Master && !clock.steered => {
                format!(
                    "the {} clock is {} off, and is not tsnd's to steer",
                    clock.name(),
                    Nanos(offset.nanos() as u64)
                )
            }
            (_, _, Some((offset, clock))) if self.clocks.source == Source::Master => {
                format!(
                    "the {} clock is settling, and was last {} off",
                    clock.name(),
                    Nanos(offset.nanos() as u64)
                )
            }
            (_, Some(port), _) => format!("waiting for Sync messages on {port}"),
            _ => "the port that is to take the time is not asCapable".into(),
        })
    }

    fn explain(&self, port: usize, reason: NotCapable) -> String {
        if self.ports[port].is_some() { reason.to_string() } else { "there is no such interface".into() }
    }

    fn foreign_warnings(&self, now: Duration) -> impl Iterator<Item = String> {
        let disturbed = self
            .clocks
            .all
            .iter()
            .filter(move |clock| clock.last_foreign_change.is_some_and(|at| now < at + FOREIGN_MEMORY));
        disturbed.map(|clock| {
            let cure = match clock.index {
                Some(_) => "stop ptp4l, phc2sys and ts2phc, or pass --no-gptp",
                None => "stop the NTP client or phc2sys, or pass --no-system-clock",
            };
            format!("something else is steering the {} clock; {cure}", clock.name())
        })
    }

    pub(super) fn status(&self) -> TimeStatus {
        let now = uptime();
        let state = self.state(now);
        let software = self.ports.iter().flatten().filter(|port| port.clock_index.is_none());
        let software = software.map(|port| {
            format!("{} uses software timestamps, which are good to microseconds at best", port.link.name)
        });
        let threshold = |span: Option<Span>| span.map(|span| Nanos(span.nanos() as u64));
        let clock = |clock: &super::disciplined::Disciplined| ClockStatus {
            name: clock.name(),
            steered: clock.steered,
            offset_ns: clock.offset.map(Span::nanos),
            frequency_ppb: (clock.reading_from_free().rate * 1e10).round() / 10.0,
            cross_timestamps: match clock.clock.method {
                Method::Precise => "precise",
                Method::Extended => "extended",
                Method::Plain => "plain",
            }
            .into(),
            steps: clock.steps,
            foreign_changes: clock.foreign_changes,
        };
        TimeStatus {
            synchronized: matches!(state, SyncState::Locked | SyncState::Grandmaster),
            state,
            reason: self.reason(state),
            identity: self.node.identity().to_string(),
            offset_ns: self
                .clocks
                .primary()
                .offset
                .filter(|_| self.clocks.source == Source::Master)
                .map(Span::nanos),
            utc_offset_s: self.node.config().time_properties.utc_offset,
            first_step_threshold: threshold(self.clocks.policy.first),
            step_threshold: threshold(self.clocks.policy.later),
            domains: (0..self.node.config().domains.len()).map(|domain| self.domain_status(domain)).collect(),
            clocks: self.clocks.all.iter().map(clock).collect(),
            warnings: software.chain(self.foreign_warnings(now)).collect(),
        }
    }

    fn domain_status(&self, domain: usize) -> DomainStatus {
        let status = self.node.status(domain);
        let port = |(index, port): (usize, &tsn_ptp::PortStatus)| GptpPortStatus {
            name: self.hosts[index].name.clone(),
            role: port.role.to_string(),
            as_capable: port.not_capable.is_none(),
            reason: port.not_capable.map(|reason| self.explain(index, reason)),
            timestamps: if self.hosts[index].clock_index.is_some() { "hardware" } else { "software" }.into(),
            neighbor: port.neighbor.map(|neighbor| neighbor.to_string()),
            link_delay_ns: port.link_delay.map(Span::nanos),
            log_sync_interval: port.sync_interval.0,
            counters: counters(
                self.node.counters(index),
                self.ports[index].as_ref().map_or(0, |port| port.rearms),
            ),
        };
        let (primary, now) = (self.clocks.primary(), self.clocks.primary().free_now());
        let offset = self
            .node
            .estimate(domain)
            .map(|(line, _)| primary.reading_from_free().value_at(now) - line.value_at(now));
        DomainStatus {
            number: status.number,
            grandmaster: status.grandmaster.map(|leader| leader.identity.to_string()),
            steps_removed: status.steps_removed,
            offset_ns: offset.map(Span::nanos),
            noise_ns: status.noise.map(Span::nanos),
            ports: status.ports.iter().enumerate().map(port).collect(),
        }
    }

    pub(super) fn log_state(&mut self, now: Duration, journal: &mut Journal) {
        let state = self.state(now);
        let current = (state, self.clocks.fault.is_some(), self.foreign_warnings(now).next().is_some());
        let before = self.history.logged.replace(current);
        if before == Some(current) {
            return;
        }
        journal.state(
            "time".into(),
            self.reason(state).map_or(state.to_string(), |reason| format!("{state}: {reason}")),
        );
        if before.is_none_or(|(.., disturbed)| !disturbed) {
            self.foreign_warnings(now).for_each(|warning| journal.event(warning));
        }
    }

    pub(super) fn log_source(&self, domain: usize, journal: &mut Journal) {
        let status = self.node.status(domain);
        let state = match status.grandmaster {
            _ if status.is_grandmaster => "this node is the grandmaster".into(),
            Some(leader) if leader.is_capable() => {
                format!("the grandmaster is {}, at hop count {}", leader.identity, status.steps_removed)
            }
            _ => "no grandmaster is known".into(),
        };
        journal.state(format!("domain {}", status.number), state);
    }

    pub(super) fn log_port(&self, domain: usize, port: usize, journal: &mut Journal) {
        let status = self.node.status(domain);
        let own = &status.ports[port];
        let state = own
            .not_capable
            .map_or(own.role.to_string(), |reason| format!("not asCapable: {}", self.explain(port, reason)));
        journal.state(format!("{} in domain {}", self.hosts[port].name, status.number), state);
    }
}

fn counters(counters: &Counters, rearms: u64) -> BTreeMap<String, u64> {
    const MESSAGES: [(&str, usize); 7] = [
        ("sync", 0x0),
        ("pdelay-request", 0x2),
        ("pdelay-response", 0x3),
        ("follow-up", 0x8),
        ("pdelay-follow-up", 0xa),
        ("announce", 0xb),
        ("signaling", 0xc),
    ];
    let messages = MESSAGES.into_iter().flat_map(|(name, message_type)| {
        [
            (format!("rx-{name}"), counters.received[message_type]),
            (format!("tx-{name}"), counters.sent[message_type]),
        ]
    });
    let faults = [
        ("malformed", counters.malformed),
        ("ignored", counters.ignored),
        ("stale-responses", counters.stale_responses),
        ("lost-responses", counters.lost_responses),
        ("lost-tx-timestamps", counters.lost_tx_timestamps),
        ("lost-rx-timestamps", counters.lost_rx_timestamps),
        ("sync-timeouts", counters.sync_timeouts),
        ("announce-timeouts", counters.announce_timeouts),
        ("outliers", counters.outliers),
        ("timestamping-rearms", rearms),
    ];
    messages.chain(faults.map(|(name, count)| (name.to_owned(), count))).collect()
}
