//! Time in and out of a domain: pairing Sync with Follow_Up, and relaying the result.

use std::time::Duration;

use super::{Context, Domain};
use crate::clock::chain_rates;
use crate::message::{Body, Header, Origin, TimeBase};
use crate::outbox::Purpose;
use crate::{Event, Line, LogInterval, Observation, PortIdentity, Role, Span, Time};

/// Times that a Sync is sent again for want of its timestamp. Without that, a chain of relays would
/// multiply each one's losses until its far end timed out.
const RETRIES: u8 = 2;

/// The grandmaster's time, as one Sync brought it.
#[derive(Debug, Clone, Copy)]
pub(super) struct Received {
    /// From the free-running timebase to the grandmaster's time, anchored at the Sync's arrival.
    pub(super) line: Line,
    origin: Time,
    pub(super) time_base: TimeBase,
    pub(super) interval: LogInterval,
    pub(super) sender: PortIdentity,
}

/// The two halves of a Sync, which a busy receiver may see in either order.
#[derive(Debug, Clone, Copy)]
pub(super) struct Halves {
    key: (PortIdentity, u16),
    since: Duration,
    arrival: Option<(Time, Span, LogInterval)>,
    origin: Option<(Origin, Span)>,
}

#[derive(Debug)]
pub(crate) struct SyncToken {
    pub(crate) domain: usize,
    header: Header,
    retries_left: u8,
}

impl Domain {
    /// A Sync with its time of arrival, or a Follow_Up.
    pub(super) fn handle_time(
        &mut self,
        port: usize,
        header: &Header,
        body: &Body,
        arrival: Option<Time>,
        cx: &mut Context<'_>,
    ) {
        let from_parent =
            self.ports[port].heard.as_ref().is_none_or(|(offer, _)| offer.sender == header.source);
        if self.outcome.roles[port] != Role::Slave || !from_parent {
            cx.out.counters[port].ignored += 1;
            return;
        }
        let key = (header.source, header.sequence);
        // A half that has waited for a whole interval belongs to another round of sequence numbers.
        let waiting = self
            .halves
            .filter(|halves| halves.key == key && cx.now < halves.since + header.interval.duration());
        let mut halves = waiting.unwrap_or(Halves { key, since: cx.now, arrival: None, origin: None });
        match *body {
            Body::Sync(origin) => {
                self.expect_sync(port, header.interval, cx);
                halves.arrival =
                    halves.arrival.or(arrival.map(|time| (time, header.correction, header.interval)));
                halves.origin = halves.origin.or(origin.map(|origin| (origin, Span::default())));
            }
            Body::FollowUp(origin) => halves.origin = Some((origin, header.correction)),
            _ => {}
        }
        self.halves = Some(halves);
        let (Some((at, early, interval)), Some((origin, late))) = (halves.arrival, halves.origin) else {
            return;
        };
        self.halves = None;
        let Some((delay, neighbor_rate)) = cx.link(port, self.service).and_then(|link| link.measurement())
        else {
            return;
        };
        let delay = delay + delay.times(origin.rate_offset) + cx.ports[port].latency.asymmetry;
        let line = Line {
            at,
            value: origin.timestamp + early + late + delay,
            rate: chain_rates(origin.rate_offset, neighbor_rate),
        };
        self.take_time(
            port,
            Received {
                line,
                origin: origin.timestamp,
                time_base: origin.time_base,
                interval,
                sender: header.source,
            },
            cx,
        );
    }

    pub(super) fn expect_sync(&mut self, port: usize, interval: LogInterval, cx: &Context<'_>) {
        let timeout = cx.config.ports[port].sync_receipt_timeout;
        // The master's next message may already follow a slower interval that we have asked for.
        let interval = interval.max(self.asked_interval.unwrap_or(interval));
        self.sync_deadline = (timeout > 0).then(|| cx.now + interval.duration() * timeout.into());
    }

    fn take_time(&mut self, port: usize, received: Received, cx: &mut Context<'_>) {
        if self.received.is_some_and(|last| last.time_base.indicator != received.time_base.indicator) {
            self.tracker.restart();
        }
        self.received = Some(received);
        // Relay first: the time that a Sync spends here is time that its receivers must extrapolate.
        for master in 0..self.ports.len() {
            let pacer = self.ports[master].sync;
            let slack = received.interval.duration() / 2;
            let wanted =
                pacer.due().is_some_and(|due| pacer.interval <= received.interval || due <= cx.now + slack);
            if self.outcome.roles[master] == Role::Master && wanted {
                self.send_sync(master, RETRIES, cx);
            }
        }
        match self.tracker.observe(received.line.at, received.line.value) {
            Observation::Outlier => cx.out.counters[port].outliers += 1,
            _ => cx.out.tell(Event::Measured { domain: self.index }),
        }
    }

    /// When a master port must send a Sync of its own accord, and not because one came in.
    pub(super) fn sync_due(&self, port: usize) -> Option<Duration> {
        let pacer = &self.ports[port].sync;
        let own_pace =
            self.is_grandmaster() || self.received.is_some_and(|received| pacer.interval < received.interval);
        pacer.due().filter(|_| own_pace && self.outcome.roles[port] == Role::Master)
    }

    pub(super) fn send_due_sync(&mut self, port: usize, cx: &mut Context<'_>) {
        if self.sync_due(port).is_some_and(|due| due <= cx.now) {
            self.send_sync(port, RETRIES, cx);
        }
    }

    fn send_sync(&mut self, port: usize, retries_left: u8, cx: &mut Context<'_>) {
        let channel = self.channel(port);
        let pacer = &mut self.ports[port].sync;
        let header = cx.out.header(channel, pacer.advance(cx.now), pacer.interval);
        let token = SyncToken { domain: self.index, header, retries_left };
        cx.out.send(port, Header { two_step: true, ..header }, Body::Sync(None), Some(Purpose::Sync(token)));
    }

    pub(crate) fn sync_sent(
        &mut self,
        port: usize,
        token: SyncToken,
        sent: Option<Time>,
        cx: &mut Context<'_>,
    ) {
        if self.outcome.roles[port] != Role::Master || (self.received.is_none() && !self.is_grandmaster()) {
            return;
        }
        let Some(sent) = sent else {
            if let Some(retries_left) = token.retries_left.checked_sub(1) {
                self.send_sync(port, retries_left, cx);
            }
            return;
        };
        let (line, time_base) =
            self.received.map_or((cx.local.line, cx.local.time_base), |r| (r.line, r.time_base));
        let time = line.value_at(sent);
        let timestamp = self.received.map_or(time.whole(), |received| received.origin);
        let body = Body::FollowUp(Origin { timestamp, rate_offset: line.rate, time_base });
        cx.out.send(port, Header { correction: time - timestamp, ..token.header }, body, None);
    }
}
