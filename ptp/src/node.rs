//! A time-aware system: its ports, their links, and its domains.

use std::collections::VecDeque;
use std::time::Duration;

use crate::domain::{Context, Domain};
use crate::link::{self, Link, Service};
use crate::message::{Body, Message, SDO_GPTP, TimeBase};
use crate::outbox::{Outbox, Purpose};
use crate::{
    ClockIdentity, Config, Counters, DomainStatus, Latency, Line, LogInterval, Span, Time, TimeProperties,
    Token, Transmit,
};

/// Something that the caller may want to act on, or log. A domain is named by its index in the
/// configuration.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the fields are indices")]
pub enum Event {
    /// A Sync has changed [`Node::estimate`].
    Measured { domain: usize },
    /// The grandmaster, the way to it or its time properties have changed, or its time has stopped coming.
    Source { domain: usize },
    /// A port's role has changed, or the reason why it is not asCapable.
    Port { domain: usize, port: usize },
}

#[derive(Debug, Default)]
pub(crate) struct Port {
    /// One for each service in use; none while the link is down.
    links: Vec<Link>,
    pub(crate) latency: Latency,
}

impl Port {
    pub(crate) fn link(&self, service: Service) -> Option<&Link> {
        self.links.iter().find(|link| link.service == service)
    }

    fn link_mut(&mut self, service: Service) -> Option<&mut Link> {
        self.links.iter_mut().find(|link| link.service == service)
    }
}

/// The time that the node sends as grandmaster.
#[derive(Debug, Default)]
pub(crate) struct LocalTime {
    pub(crate) line: Line,
    pub(crate) time_base: TimeBase,
}

/// A time-aware end station or relay.
///
/// After any `handle_` call, drain [`poll_transmit`](Self::poll_transmit) and
/// [`poll_event`](Self::poll_event), and call [`handle_timeout`](Self::handle_timeout) by
/// [`poll_timeout`](Self::poll_timeout). `now` is any steady clock; it only runs the timers. Ports
/// and domains are named by their index in the configuration, and a wrong index panics.
#[derive(Debug)]
pub struct Node {
    pub(crate) config: Config,
    ports: Vec<Port>,
    pub(crate) domains: Vec<Domain>,
    local: LocalTime,
    locked: bool,
    pub(crate) out: Outbox,
}

impl Node {
    /// A node whose links are all down. `largest_noise` is a generous guess of one Sync's error.
    pub fn new(config: Config, identity: ClockIdentity, largest_noise: Span) -> Self {
        let mut node = Self {
            ports: config.ports.iter().map(|_| Port::default()).collect(),
            domains: (0..config.domains.len())
                .map(|index| Domain::new(index, &config, largest_noise))
                .collect(),
            local: LocalTime::default(),
            locked: false,
            out: Outbox {
                identity,
                minor_version: config.minor_version,
                frames: VecDeque::new(),
                events: VecDeque::new(),
                counters: vec![Counters::default(); config.ports.len()],
            },
            config,
        };
        node.elect(Duration::ZERO);
        node
    }

    fn split(&mut self, now: Duration) -> (&mut [Domain], Context<'_>) {
        (
            &mut self.domains,
            Context { now, config: &self.config, ports: &self.ports, local: &self.local, out: &mut self.out },
        )
    }

    pub(crate) fn elect(&mut self, now: Duration) {
        let (domains, mut cx) = self.split(now);
        domains.iter_mut().for_each(|domain| domain.elect(&mut cx));
    }

    /// The link has come up at this speed, or with `None` has gone down.
    pub fn handle_link(&mut self, now: Duration, port: usize, speed_mbps: Option<u32>) {
        let config = &self.config.ports[port];
        let in_use = |service: &Service| self.domains.iter().any(|domain| domain.service == *service);
        let services = [Service::Instance, Service::Common].into_iter().filter(in_use);
        self.ports[port] = speed_mbps.map_or_else(Port::default, |speed| Port {
            links: services.map(|service| Link::new(port, service, config)).collect(),
            latency: config.latency_at(speed),
        });
        self.handle_timeout(now);
    }

    /// A frame has come in. `payload` follows the Ethernet header, and `arrival` is its timestamp on
    /// the free-running timebase.
    pub fn handle_frame(&mut self, now: Duration, port: usize, payload: &[u8], arrival: Option<Time>) {
        let counters = &mut self.out.counters[port];
        let Some(message) = Message::decode(payload) else {
            counters.malformed += 1;
            return;
        };
        counters.received[usize::from(message.body.message_type())] += 1;
        let needs_timestamp =
            matches!(message.body, Body::Sync(_) | Body::PdelayRequest | Body::PdelayResponse(_));
        counters.lost_rx_timestamps += u64::from(needs_timestamp && arrival.is_none());
        let arrival = arrival.map(|time| time - self.ports[port].latency.ingress);
        if self.dispatch(now, port, message, arrival).is_none() {
            self.out.counters[port].ignored += 1;
        }
        self.handle_timeout(now);
    }

    /// `None` if the message is not for this node.
    fn dispatch(
        &mut self,
        now: Duration,
        port: usize,
        message: Message,
        arrival: Option<Time>,
    ) -> Option<()> {
        let (config, header) = (&self.config.ports[port], &message.header);
        match &message.body {
            Body::PdelayRequest => {
                let service = Service::of(header)?;
                link::respond(port, service, header, arrival?, &mut self.out);
                if let Some(link) = self.ports[port].link_mut(service) {
                    link.heard_request(now, config, &mut self.out);
                }
            }
            Body::PdelayResponse(_) | Body::PdelayFollowUp(_) => {
                let link = self.ports[port].link_mut(Service::of(header)?)?;
                link.handle_answer(header, &message.body, arrival, config, &mut self.out);
            }
            body => {
                let index = self
                    .domains
                    .iter()
                    .position(|domain| header.sdo == SDO_GPTP && domain.number == header.domain)?;
                if let Body::Signaling(signaling) = body {
                    signaling.target.covers(self.out.port_identity(port)).then_some(())?;
                    let link = self.ports[port].link_mut(self.domains[index].service);
                    if let Some((link, request)) = link.zip(signaling.intervals) {
                        link.pacer.request(request.pdelay);
                    }
                }
                let (domains, mut cx) = self.split(now);
                domains[index].handle_message(port, message, arrival, &mut cx);
            }
        }
        Some(())
    }

    /// The frame of `token` has left at `sent` on the free-running timebase, or its timestamp is lost.
    pub fn handle_sent(&mut self, now: Duration, Token { port, purpose }: Token, sent: Option<Time>) {
        self.out.counters[port].lost_tx_timestamps += u64::from(sent.is_none());
        match (purpose, sent.map(|time| time + self.ports[port].latency.egress)) {
            (Purpose::Sync(token), sent) => {
                let (domains, mut cx) = self.split(now);
                domains[token.domain].sync_sent(port, token, sent, &mut cx);
            }
            (Purpose::Response(token), Some(sent)) => link::follow_up(port, token, sent, &mut self.out),
            (Purpose::Request { service, sequence }, Some(sent)) => {
                if let Some(link) = self.ports[port].link_mut(service) {
                    link.request_sent(sequence, sent, &self.config.ports[port], &self.out);
                }
                self.handle_timeout(now);
            }
            (_, None) => {}
        }
    }

    /// Does whatever is due.
    pub fn handle_timeout(&mut self, now: Duration) {
        for (port, config) in self.ports.iter_mut().zip(&self.config.ports) {
            port.links.iter_mut().for_each(|link| link.handle_timeout(now, config, &mut self.out));
        }
        let (domains, mut cx) = self.split(now);
        domains.iter_mut().for_each(|domain| domain.advance(&mut cx));
    }

    /// When [`handle_timeout`](Self::handle_timeout) must be called next.
    pub fn poll_timeout(&self) -> Option<Duration> {
        let requests = self.ports.iter().flat_map(|port| &port.links).filter_map(|link| link.pacer.due());
        requests.chain(self.domains.iter().filter_map(Domain::next_timeout)).min()
    }

    /// The next frame to send.
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.out.frames.pop_front()
    }

    /// The next event.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.out.events.pop_front()
    }

    /// Sets the time that the node sends as grandmaster, as a function of the free-running timebase.
    /// `stepped` says that it does not continue the last line, which the network is told.
    pub fn set_local_time(&mut self, line: Line, stepped: bool) {
        let time_base = &mut self.local.time_base;
        if stepped {
            time_base.indicator = time_base.indicator.wrapping_add(1);
            let change = i128::from((line.value - self.local.line.value_at(line.at)).nanos()) << 16;
            time_base.last_phase_change.copy_from_slice(&change.to_be_bytes()[4..]);
        }
        self.local.line = line;
    }

    /// Sets what the node announces about UTC as grandmaster.
    pub fn set_time_properties(&mut self, now: Duration, properties: TimeProperties) {
        if std::mem::replace(&mut self.config.time_properties, properties) != properties {
            self.elect(now);
        }
    }

    /// Says whether the clock is locked, so that a slave port can move to its slower intervals.
    pub fn set_locked(&mut self, now: Duration, locked: bool) {
        let changed = std::mem::replace(&mut self.locked, locked) != locked;
        let Some((port, service)) =
            self.domains.first().and_then(|first| Some((first.slave_port()?, first.service)))
        else {
            return;
        };
        let config = &self.config.ports[port];
        let sync = config.locked_sync_interval.filter(|_| locked);
        if let Some(pdelay) = config.locked_pdelay_interval.filter(|_| changed)
            && let Some(link) = self.ports[port].link_mut(service)
        {
            link.pacer.request(if locked { pdelay } else { LogInterval::INITIAL });
        }
        let (domains, mut cx) = self.split(now);
        domains[0].ask_for_interval(sync, &mut cx);
    }

    /// The grandmaster's time as a function of the free-running timebase, and the interval at which
    /// it is renewed. `None` as grandmaster, and while no time is coming in.
    pub fn estimate(&self, domain: usize) -> Option<(Line, Duration)> {
        self.domains[domain].estimate()
    }

    /// Whether this node is the source of the domain's time.
    pub fn is_grandmaster(&self, domain: usize) -> bool {
        self.domains[domain].is_grandmaster()
    }

    /// How the domain's time relates to UTC.
    pub fn time_properties(&self, domain: usize) -> TimeProperties {
        self.domains[domain].time_properties(&self.config)
    }

    /// The state of a domain and of its ports.
    pub fn status(&self, domain: usize) -> DomainStatus {
        self.domains[domain].status(&self.config, &self.ports)
    }

    /// What has happened on a port.
    pub fn counters(&self, port: usize) -> &Counters {
        &self.out.counters[port]
    }

    /// The node's settings, with any changes made through management.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The node's name.
    pub fn identity(&self) -> ClockIdentity {
        self.out.identity
    }
}
