//! The peer delay mechanism of one port, and whether its link is fit for gPTP (asCapable).

mod estimate;

use std::fmt;
use std::time::Duration;

use crate::message::{Body, Header, PdelayAnswer, SDO_COMMON_LINK_DELAY, SDO_GPTP};
use crate::outbox::{Channel, Outbox, Purpose};
use crate::time::Pacer;
use crate::{LogInterval, PortConfig, PortIdentity, Span, Time};
use estimate::{Estimate, Exchange};

/// Requests with a single responder before a link that had several is trusted again.
const CLEAN_REQUESTS: u8 = 3;
/// A delay at the limit must not switch asCapable on and off with its noise.
const DELAY_HYSTERESIS: Span = Span::from_nanos(20);
/// The least time between two requests, when a neighbour appears.
const EAGER_SPACING: Duration = Duration::from_millis(100);

/// Why a port is not asCapable.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum NotCapable {
    /// There is no carrier.
    LinkDown,
    /// It takes two exchanges to know the neighbour's rate.
    Measuring,
    /// Pdelay requests go unanswered.
    NoResponse,
    /// Responses come, but a timestamp of each exchange is missing.
    NoTimestamps,
    /// The port hears its own node.
    Loop,
    /// More than one system answers.
    SeveralResponders(PortIdentity, PortIdentity),
    /// The delay is outside the configured limits.
    Delay {
        /// The filtered delay.
        measured: Span,
        /// The limit that it passes.
        limit: Span,
    },
    /// In a domain other than 0, the neighbour must say that it takes part.
    NeighborNotInDomain,
}

impl fmt::Display for NotCapable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SWITCH: &str = "a switch without gPTP is probably in between";
        match *self {
            Self::LinkDown => write!(f, "the link is down"),
            Self::Measuring => write!(f, "the link delay is still being measured"),
            Self::NoResponse => write!(
                f,
                "nobody answers Pdelay requests; the neighbour runs no gPTP, or is a switch that drops it"
            ),
            Self::NoTimestamps => {
                write!(f, "the neighbour answers, but its timestamps or this port's are missing")
            }
            Self::Loop => write!(f, "the port hears this node's own requests; the cable is a loop"),
            Self::SeveralResponders(first, second) => write!(f, "both {first} and {second} answer; {SWITCH}"),
            Self::Delay { measured, limit } if measured > limit => write!(
                f,
                "the link delay of {} ns is above the limit of {} ns; {SWITCH}, or else raise the limit for a long cable or a neighbour with software timestamps",
                measured.nanos(),
                limit.nanos()
            ),
            Self::Delay { measured, limit } => write!(
                f,
                "the link delay of {} ns is below the limit of {} ns; check the latency corrections",
                measured.nanos(),
                limit.nanos()
            ),
            Self::NeighborNotInDomain => {
                write!(f, "the neighbour does not say that it is gPTP-capable in this domain")
            }
        }
    }
}

/// Whom a measurement serves.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Service {
    /// Domain 0 alone, as in the 2011 edition.
    Instance,
    /// Any domain.
    Common,
}

impl Service {
    pub(crate) fn of(header: &Header) -> Option<Self> {
        [Self::Instance, Self::Common]
            .into_iter()
            .find(|service| service.sdo() == header.sdo && header.domain == 0)
    }

    fn sdo(self) -> u8 {
        match self {
            Self::Instance => SDO_GPTP,
            Self::Common => SDO_COMMON_LINK_DELAY,
        }
    }

    fn channel(self, port: usize) -> Channel {
        Channel { port, sdo: self.sdo(), domain: 0 }
    }
}

/// What the follow-up to a Pdelay response needs.
#[derive(Debug)]
pub(crate) struct ResponseToken {
    header: Header,
    requester: PortIdentity,
}

/// Answers a request. Every port does, whatever it makes of the link itself.
pub(crate) fn respond(port: usize, service: Service, request: &Header, received: Time, out: &mut Outbox) {
    let header = out.header(service.channel(port), request.sequence, LogInterval::STOP);
    // The two standards give this message's correction opposite signs, so the fraction of its
    // timestamp goes into the follow-up's, where they agree.
    let correction = request.correction - (received - received.whole());
    let token = ResponseToken { header: Header { correction, ..header }, requester: request.source };
    let body = Body::PdelayResponse(PdelayAnswer { timestamp: received, requester: request.source });
    out.send(port, Header { two_step: true, ..header }, body, Some(Purpose::Response(token)));
}

pub(crate) fn follow_up(
    port: usize,
    ResponseToken { header, requester }: ResponseToken,
    sent: Time,
    out: &mut Outbox,
) {
    let header = Header { correction: header.correction + (sent - sent.whole()), ..header };
    out.send(port, header, Body::PdelayFollowUp(PdelayAnswer { timestamp: sent, requester }), None);
}

/// The parts of an exchange, which may come in any order.
#[derive(Debug, Clone, Copy, Default)]
struct Pending {
    sequence: u16,
    responder: Option<PortIdentity>,
    request_sent: Option<Time>,
    request_received: Option<Time>,
    response_sent: Option<Time>,
    response_received: Option<Time>,
    complete: bool,
}

#[derive(Debug, Clone)]
pub(crate) struct Link {
    port: usize,
    pub(crate) service: Service,
    pub(crate) pacer: Pacer,
    pending: Option<Pending>,
    pub(crate) neighbor: Option<PortIdentity>,
    estimate: Estimate,
    /// Requests in a row that got no response, and that did not complete.
    unanswered: u8,
    incomplete: u8,
    /// Two responders, and how many more requests must have only one.
    rivals: Option<(PortIdentity, PortIdentity, u8)>,
    pub(crate) not_capable: Option<NotCapable>,
}

impl Link {
    pub(crate) fn new(port: usize, service: Service, config: &PortConfig) -> Self {
        Self {
            port,
            service,
            pacer: Pacer::new(config.pdelay_interval),
            pending: None,
            neighbor: None,
            estimate: Estimate::default(),
            unanswered: 0,
            incomplete: 0,
            rivals: None,
            not_capable: Some(NotCapable::Measuring),
        }
    }

    pub(crate) fn delay(&self) -> Option<Span> {
        self.estimate.delay
    }

    /// The delay, and the neighbour's rate over ours minus 1. A port that never asks assumes zeros.
    pub(crate) fn measurement(&self) -> Option<(Span, f64)> {
        let silent = self.pacer.interval == LogInterval::STOP;
        self.estimate.delay.zip(self.estimate.rate).or(silent.then(Default::default))
    }

    pub(crate) fn handle_timeout(&mut self, now: Duration, config: &PortConfig, out: &mut Outbox) {
        if self.pacer.is_due(now) {
            self.request(now, config, out);
        }
    }

    /// A request from a neighbour that has not answered ours means that it has just started.
    pub(crate) fn heard_request(&mut self, now: Duration, config: &PortConfig, out: &mut Outbox) {
        let waiting =
            self.neighbor.is_none() && self.pending.is_some_and(|pending| pending.responder.is_none());
        if waiting && self.pacer.due_after(EAGER_SPACING).is_some_and(|due| due <= now) {
            self.request(now, config, out);
        }
    }

    fn request(&mut self, now: Duration, config: &PortConfig, out: &mut Outbox) {
        if let Some(last) = self.pending {
            let answered = last.responder.is_some();
            out.counters[self.port].lost_responses += u64::from(!answered);
            self.unanswered = if answered { 0 } else { self.unanswered.saturating_add(1) };
            self.incomplete = if last.complete { 0 } else { self.incomplete.saturating_add(1) };
        }
        if self.unanswered > config.allowed_lost_responses {
            (self.neighbor, self.estimate) = (None, Estimate::default());
        }
        self.rivals =
            self.rivals.and_then(|(first, second, left)| Some((first, second, left.checked_sub(1)?)));
        let sequence = self.pacer.advance(now);
        self.pending = Some(Pending { sequence, ..Pending::default() });
        let header = out.header(self.service.channel(self.port), sequence, self.pacer.interval);
        out.send(
            self.port,
            header,
            Body::PdelayRequest,
            Some(Purpose::Request { service: self.service, sequence }),
        );
        self.update(config, out);
    }

    pub(crate) fn request_sent(&mut self, sequence: u16, sent: Time, config: &PortConfig, out: &Outbox) {
        if let Some(pending) = self.pending.as_mut().filter(|pending| pending.sequence == sequence) {
            pending.request_sent = Some(sent);
            self.update(config, out);
        }
    }

    /// A response, with its time of arrival, or the follow-up to one.
    pub(crate) fn handle_answer(
        &mut self,
        header: &Header,
        body: &Body,
        received: Option<Time>,
        config: &PortConfig,
        out: &mut Outbox,
    ) {
        let (Body::PdelayResponse(answer) | Body::PdelayFollowUp(answer)) = body else { return };
        let ours = answer.requester == out.port_identity(self.port);
        let Some(pending) =
            self.pending.as_mut().filter(|pending| ours && pending.sequence == header.sequence)
        else {
            out.counters[self.port].stale_responses += 1;
            return;
        };
        let responder = *pending.responder.get_or_insert(header.source);
        if responder != header.source {
            self.rivals = Some((responder.min(header.source), responder.max(header.source), CLEAN_REQUESTS));
        } else if matches!(body, Body::PdelayResponse(_)) {
            pending.request_received = Some(answer.timestamp - header.correction);
            pending.response_received = pending.response_received.or(received);
        } else {
            pending.response_sent = Some(answer.timestamp + header.correction);
        }
        self.update(config, out);
    }

    fn update(&mut self, config: &PortConfig, out: &Outbox) {
        if let Some(pending) = self.pending.as_mut().filter(|pending| !pending.complete)
            && let (Some(request_sent), Some(request_received)) =
                (pending.request_sent, pending.request_received)
            && let (Some(response_sent), Some(response_received)) =
                (pending.response_sent, pending.response_received)
        {
            (pending.complete, self.unanswered, self.incomplete) = (true, 0, 0);
            if self.neighbor != pending.responder {
                (self.neighbor, self.estimate) = (pending.responder, Estimate::default());
            }
            self.estimate.add(Exchange { request_sent, request_received, response_sent, response_received });
        }
        self.not_capable = self.judge(config, out);
    }

    fn judge(&self, config: &PortConfig, out: &Outbox) -> Option<NotCapable> {
        if let Some((first, second, _)) = self.rivals {
            return Some(NotCapable::SeveralResponders(first, second));
        }
        if self.neighbor.is_some_and(|neighbor| neighbor.clock == out.identity) {
            return Some(NotCapable::Loop);
        }
        // A lost timestamp costs a sample and no more: the last delay stays good.
        let Some(measured) = self.estimate.delay else {
            return Some(match (self.unanswered, self.incomplete) {
                (2.., _) => NotCapable::NoResponse,
                (0, 3..) if self.neighbor.is_none() => NotCapable::NoTimestamps,
                _ => NotCapable::Measuring,
            });
        };
        let margin = if self.not_capable.is_none() { DELAY_HYSTERESIS } else { Span::default() };
        let too_long = (measured > config.max_link_delay + margin).then_some(config.max_link_delay);
        let too_short = (measured < config.min_link_delay - margin).then_some(config.min_link_delay);
        too_long.or(too_short).map(|limit| NotCapable::Delay { measured, limit })
    }
}
