//! One gPTP domain: who leads it, each port's role, and the messages that keep both current.

mod election;
mod transfer;

use std::time::Duration;

use crate::link::{Link, Service};
use crate::message::{Body, Header, IntervalRequest, Message, SDO_GPTP, Signaling};
use crate::node::{LocalTime, Port};
use crate::outbox::{Channel, Outbox};
use crate::time::Pacer;
use crate::{
    Config, DomainStatus, Event, Grandmaster, Line, LogInterval, NotCapable, PortStatus, Role, Span, Time,
    Tracker,
};
use election::{Offer, Outcome, Voter};
pub(crate) use transfer::SyncToken;
use transfer::{Halves, Received};

/// News is announced at once, but no faster than this.
const NEWS_SPACING: Duration = Duration::from_millis(10);
const CAPABLE_INTERVAL: LogInterval = LogInterval(3);
const CAPABLE_RECEIPT_TIMEOUT: u32 = 9;
/// How long a master has to follow an interval request before it is asked again.
const REQUEST_INTERVAL: LogInterval = LogInterval(2);

/// What a domain needs of its node.
pub(crate) struct Context<'a> {
    pub(crate) now: Duration,
    pub(crate) config: &'a Config,
    pub(crate) ports: &'a [Port],
    pub(crate) local: &'a LocalTime,
    pub(crate) out: &'a mut Outbox,
}

impl Context<'_> {
    fn link(&self, port: usize, service: Service) -> Option<&Link> {
        self.ports[port].link(service)
    }
}

#[derive(Debug)]
struct DomainPort {
    not_capable: Option<NotCapable>,
    /// The neighbour's offer, and when it expires.
    heard: Option<(Offer, Duration)>,
    announce: Pacer,
    has_news: bool,
    sync: Pacer,
    capable: Pacer,
    neighbor_capable_until: Option<Duration>,
}

#[derive(Debug)]
pub(crate) struct Domain {
    index: usize,
    pub(crate) number: u8,
    pub(crate) service: Service,
    ports: Vec<DomainPort>,
    outcome: Outcome,
    halves: Option<Halves>,
    received: Option<Received>,
    sync_deadline: Option<Duration>,
    tracker: Tracker,
    /// The Sync interval that the slave port has asked for, if not the usual one.
    asked_interval: Option<LogInterval>,
    requests: Pacer,
}

impl Domain {
    pub(crate) fn new(index: usize, config: &Config, largest_noise: Span) -> Self {
        let number = config.domains[index];
        let ports = config.ports.iter().map(|port| DomainPort {
            not_capable: Some(NotCapable::LinkDown),
            heard: None,
            announce: Pacer::new(port.announce_interval),
            has_news: false,
            sync: Pacer::new(port.sync_interval),
            capable: Pacer::new(if config.minor_version == 0 { LogInterval::STOP } else { CAPABLE_INTERVAL }),
            neighbor_capable_until: None,
        });
        Self {
            index,
            number,
            service: if number == 0 && !config.common_link_delay {
                Service::Instance
            } else {
                Service::Common
            },
            ports: ports.collect(),
            outcome: Outcome { offer: None, is_root: false, roles: vec![Role::Disabled; config.ports.len()] },
            halves: None,
            received: None,
            sync_deadline: None,
            tracker: Tracker::new(largest_noise),
            asked_interval: None,
            requests: Pacer::new(REQUEST_INTERVAL),
        }
    }

    fn channel(&self, port: usize) -> Channel {
        Channel { port, sdo: SDO_GPTP, domain: self.number }
    }

    fn grandmaster(&self) -> Option<Grandmaster> {
        self.outcome.offer.as_ref().map(|offer| offer.announce.grandmaster)
    }

    pub(crate) fn is_grandmaster(&self) -> bool {
        self.outcome.is_root && self.grandmaster().is_some_and(|own| own.is_capable())
    }

    pub(crate) fn slave_port(&self) -> Option<usize> {
        self.outcome.roles.iter().position(|role| *role == Role::Slave)
    }

    /// The grandmaster's time and the interval at which it comes, while it does.
    pub(crate) fn estimate(&self) -> Option<(Line, Duration)> {
        self.tracker.line().zip(self.received.map(|received| received.interval.duration()))
    }

    pub(crate) fn handle_message(
        &mut self,
        port: usize,
        message: Message,
        arrival: Option<Time>,
        cx: &mut Context<'_>,
    ) {
        let Message { header, body } = message;
        match body {
            Body::Signaling(signaling) => self.handle_signaling(port, signaling, cx),
            Body::Announce(announce) if self.ports[port].not_capable.is_none() => {
                self.handle_offer(
                    port,
                    Offer { announce, time_flags: header.time_flags, sender: header.source },
                    &header,
                    cx,
                );
            }
            Body::Sync(_) | Body::FollowUp(_) => self.handle_time(port, &header, &body, arrival, cx),
            _ => cx.out.counters[port].ignored += 1,
        }
    }

    fn handle_offer(&mut self, port: usize, offer: Offer, header: &Header, cx: &mut Context<'_>) {
        let state = &mut self.ports[port];
        let known = state.heard.as_ref().map(|(heard, _)| heard);
        if known.is_some_and(|known| known.sender != offer.sender && known.rank() < offer.rank()) {
            cx.out.counters[port].ignored += 1;
            return;
        }
        // An unusable offer still withdraws the sender's last one, which speeds up a ring's recovery.
        let expires = cx.now
            + header.interval.duration() * cx.config.ports[port].announce_receipt_timeout.max(1).into();
        let usable = offer.is_usable_by(cx.out.identity).then_some(offer);
        let changed = known != usable.as_ref();
        state.heard = usable.map(|offer| (offer, expires));
        if changed {
            // A neighbour with a worse offer has missed ours.
            state.has_news = true;
            self.elect(cx);
        }
    }

    fn handle_signaling(&mut self, port: usize, signaling: Signaling, cx: &Context<'_>) {
        let state = &mut self.ports[port];
        if let Some(request) = signaling.intervals {
            state.sync.request(request.sync);
            if cx.config.ports[port].announce_interval != LogInterval::STOP {
                state.announce.request(request.announce);
            }
        }
        if let Some(interval) = signaling.capable {
            let until = cx.now + interval.duration() * CAPABLE_RECEIPT_TIMEOUT;
            if state.neighbor_capable_until.replace(until).is_none() {
                // It may have started after our last message.
                state.capable.restart();
            }
        }
        if let Some(interval) = signaling.capable_request.filter(|_| cx.config.minor_version > 0) {
            state.capable.request(interval);
        }
    }

    /// Brings roles up to date with the links and the time, and sends what is due.
    pub(crate) fn advance(&mut self, cx: &mut Context<'_>) {
        let mut changed = false;
        for port in 0..self.ports.len() {
            changed |= self.update_capable(port, cx);
            if self.ports[port].heard.take_if(|(_, expires)| *expires <= cx.now).is_some() {
                cx.out.counters[port].announce_timeouts +=
                    u64::from(self.outcome.roles[port] != Role::Master);
                changed = true;
            }
        }
        if let Some(port) = self.slave_port()
            && self.sync_deadline.take_if(|deadline| *deadline <= cx.now).is_some()
        {
            cx.out.counters[port].sync_timeouts += 1;
            self.ports[port].heard = None;
            self.forget_time(cx.out);
            changed = true;
        }
        if changed {
            self.elect(cx);
        }
        for port in 0..self.ports.len() {
            self.send_due_announce(port, cx);
            self.send_due_sync(port, cx);
            if self.capable_due(port).is_some_and(|due| due <= cx.now) {
                let pacer = &mut self.ports[port].capable;
                let (sequence, capable) = (pacer.advance(cx.now), Some(pacer.interval));
                self.signal(port, sequence, Signaling { capable, ..Signaling::EMPTY }, cx.out);
            }
        }
    }

    fn update_capable(&mut self, port: usize, cx: &mut Context<'_>) -> bool {
        let of_link = cx.link(port, self.service).map_or(Some(NotCapable::LinkDown), |link| link.not_capable);
        let state = &mut self.ports[port];
        state
            .neighbor_capable_until
            .take_if(|until| *until <= cx.now || of_link == Some(NotCapable::LinkDown));
        let outsider = (self.number != 0 && state.neighbor_capable_until.is_none())
            .then_some(NotCapable::NeighborNotInDomain);
        let forced = cx.config.ports[port].always_capable;
        let reason = of_link.or(outsider).filter(|reason| !forced || *reason == NotCapable::LinkDown);
        let before = std::mem::replace(&mut state.not_capable, reason);
        if before.map(|reason| std::mem::discriminant(&reason))
            == reason.map(|reason| std::mem::discriminant(&reason))
        {
            return false;
        }
        cx.out.tell(Event::Port { domain: self.index, port });
        state.heard = None;
        for pacer in [&mut state.announce, &mut state.sync, &mut state.capable] {
            pacer.restart();
        }
        true
    }

    pub(crate) fn elect(&mut self, cx: &mut Context<'_>) {
        let Config { priority1, priority2, quality, time_properties, .. } = *cx.config;
        let own = Offer::own(
            Grandmaster { priority1, quality, priority2, identity: cx.out.identity },
            time_properties,
        );
        let voters: Vec<Voter<'_>> = (self.ports.iter().zip(&cx.config.ports))
            .map(|(state, config)| Voter {
                policy: config.role,
                capable: state.not_capable.is_none(),
                heard: state.heard.as_ref().map(|(offer, _)| offer),
            })
            .collect();
        let (old_leader, old_slave) = (self.grandmaster().map(|leader| leader.identity), self.slave_port());
        let old = std::mem::replace(&mut self.outcome, election::elect(own, &voters));
        for (port, state) in self.ports.iter_mut().enumerate() {
            let role_changed = old.roles[port] != self.outcome.roles[port];
            state.has_news |= role_changed || old.offer != self.outcome.offer;
            if role_changed {
                cx.out.tell(Event::Port { domain: self.index, port });
            }
        }
        if old.offer != self.outcome.offer {
            cx.out.tell(Event::Source { domain: self.index });
        }
        let leader_changed = old_leader != self.grandmaster().map(|leader| leader.identity);
        if leader_changed || old_slave != self.slave_port() {
            self.forget_time(cx.out);
            // The first Sync gets as long as an Announce would: its rate is not known yet.
            if let Some(port) =
                self.slave_port().filter(|_| self.grandmaster().is_some_and(|leader| leader.is_capable()))
            {
                self.expect_sync(port, cx.config.ports[port].sync_interval.max(LogInterval(0)), cx);
            }
        }
    }

    fn forget_time(&mut self, out: &mut Outbox) {
        (self.halves, self.received, self.sync_deadline) = (None, None, None);
        self.tracker.restart();
        out.tell(Event::Source { domain: self.index });
    }

    fn announce_due(&self, port: usize) -> Option<Duration> {
        let state = &self.ports[port];
        let due = if state.has_news { state.announce.due_after(NEWS_SPACING) } else { state.announce.due() };
        due.filter(|_| self.outcome.roles[port] == Role::Master && self.outcome.offer.is_some())
    }

    fn send_due_announce(&mut self, port: usize, cx: &mut Context<'_>) {
        let due = self.announce_due(port).is_some_and(|due| due <= cx.now);
        let Some(offer) = self.outcome.offer.as_ref().filter(|_| due) else { return };
        let channel = self.channel(port);
        let state = &mut self.ports[port];
        state.has_news = false;
        let header = cx.out.header(channel, state.announce.advance(cx.now), state.announce.interval);
        cx.out.send(
            port,
            Header { time_flags: offer.time_flags, ..header },
            Body::Announce(offer.announce.clone()),
            None,
        );
    }

    fn capable_due(&self, port: usize) -> Option<Duration> {
        let state = &self.ports[port];
        state
            .capable
            .due()
            .filter(|_| matches!(state.not_capable, None | Some(NotCapable::NeighborNotInDomain)))
    }

    fn signal(&self, port: usize, sequence: u16, signaling: Signaling, out: &mut Outbox) {
        out.send(
            port,
            out.header(self.channel(port), sequence, LogInterval::STOP),
            Body::Signaling(signaling),
            None,
        );
    }

    /// Asks the master for `wanted`, or for its usual interval, and again until it follows.
    pub(crate) fn ask_for_interval(&mut self, wanted: Option<LogInterval>, cx: &mut Context<'_>) {
        let Some(port) = self.slave_port() else { return };
        let unheeded =
            wanted.zip(self.received).is_some_and(|(wanted, received)| received.interval != wanted);
        if wanted != self.asked_interval || (unheeded && self.requests.is_due(cx.now)) {
            self.asked_interval = wanted;
            let (unchanged, sync) = (LogInterval::UNCHANGED, wanted.unwrap_or(LogInterval::INITIAL));
            let intervals = Some(IntervalRequest { pdelay: unchanged, sync, announce: unchanged });
            let sequence = self.requests.advance(cx.now);
            self.signal(port, sequence, Signaling { intervals, ..Signaling::EMPTY }, cx.out);
            if let Some(received) = self.received {
                self.expect_sync(port, received.interval, cx);
            }
        }
    }

    pub(crate) fn next_timeout(&self) -> Option<Duration> {
        let of_port = |(port, state): (usize, &DomainPort)| {
            let expiries = [state.heard.as_ref().map(|(_, expires)| *expires), state.neighbor_capable_until];
            [self.announce_due(port), self.sync_due(port), self.capable_due(port)]
                .into_iter()
                .chain(expiries)
                .flatten()
        };
        self.ports.iter().enumerate().flat_map(of_port).chain(self.sync_deadline).min()
    }

    pub(crate) fn status(&self, config: &Config, ports: &[Port]) -> DomainStatus {
        let offer = self.outcome.offer.as_ref();
        let port = |(port, state): (usize, &DomainPort)| {
            let (role, link) = (self.outcome.roles[port], ports[port].link(self.service));
            PortStatus {
                role,
                not_capable: state.not_capable,
                neighbor: link.and_then(|link| link.neighbor),
                link_delay: link.and_then(Link::delay),
                sync_interval: self
                    .received
                    .filter(|_| role == Role::Slave)
                    .map_or(state.sync.interval, |r| r.interval),
                announce_interval: state.announce.interval,
                pdelay_interval: link.map_or(config.ports[port].pdelay_interval, |link| link.pacer.interval),
            }
        };
        DomainStatus {
            number: self.number,
            grandmaster: self.grandmaster(),
            is_grandmaster: self.is_grandmaster(),
            parent: offer
                .map(|offer| offer.sender)
                .or(self.received.map(|r| r.sender))
                .filter(|_| !self.outcome.is_root),
            steps_removed: offer.map_or(1, |offer| offer.announce.steps_removed),
            time_properties: self.time_properties(config),
            rate_offset: self.received.map_or(0.0, |received| received.line.rate),
            noise: self.tracker.noise(),
            ports: self.ports.iter().enumerate().map(port).collect(),
        }
    }

    pub(crate) fn time_properties(&self, config: &Config) -> crate::TimeProperties {
        self.outcome.offer.as_ref().map_or(config.time_properties, Offer::time_properties)
    }

    /// The grandmaster's time when the last Sync came in, and its account of its last jump.
    pub(crate) fn last_sync(&self) -> Option<(Time, crate::message::TimeBase)> {
        self.received.map(|received| (received.line.value, received.time_base))
    }
}
