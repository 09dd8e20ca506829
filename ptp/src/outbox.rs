//! Frames and events on their way out of a node.

use std::collections::VecDeque;

use crate::domain::SyncToken;
use crate::link::{ResponseToken, Service};
use crate::message::{Body, Header, Message};
use crate::{ClockIdentity, Counters, Event, LogInterval, PortIdentity};

/// A frame to send to [`DESTINATION`](crate::DESTINATION).
#[derive(Debug)]
#[non_exhaustive]
pub struct Transmit {
    /// An index into the configured ports.
    pub port: usize,
    /// All that follows the Ethernet header.
    pub payload: Vec<u8>,
    /// Present if the frame needs a transmit timestamp. Return it to [`Node::handle_sent`](crate::Node::handle_sent).
    pub token: Option<Token>,
}

/// Ties a transmit timestamp to its frame.
#[derive(Debug)]
pub struct Token {
    pub(crate) port: usize,
    pub(crate) purpose: Purpose,
}

#[derive(Debug)]
pub(crate) enum Purpose {
    Sync(SyncToken),
    Request { service: Service, sequence: u16 },
    Response(ResponseToken),
}

/// Whose message it is: a domain's, or the common link delay service's.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Channel {
    pub(crate) port: usize,
    pub(crate) sdo: u8,
    pub(crate) domain: u8,
}

#[derive(Debug)]
pub(crate) struct Outbox {
    pub(crate) identity: ClockIdentity,
    pub(crate) minor_version: u8,
    pub(crate) frames: VecDeque<Transmit>,
    pub(crate) events: VecDeque<Event>,
    pub(crate) counters: Vec<Counters>,
}

impl Outbox {
    pub(crate) fn port_identity(&self, port: usize) -> PortIdentity {
        PortIdentity { clock: self.identity, number: (port + 1) as u16 }
    }

    pub(crate) fn header(&self, channel: Channel, sequence: u16, interval: LogInterval) -> Header {
        Header {
            sdo: channel.sdo,
            minor_version: self.minor_version,
            domain: channel.domain,
            source: self.port_identity(channel.port),
            sequence,
            interval,
            ..Header::BLANK
        }
    }

    pub(crate) fn send(&mut self, port: usize, header: Header, body: Body, purpose: Option<Purpose>) {
        self.counters[port].sent[usize::from(body.message_type())] += 1;
        let token = purpose.map(|purpose| Token { port, purpose });
        self.frames.push_back(Transmit { port, payload: Message { header, body }.encode(), token });
    }

    pub(crate) fn tell(&mut self, event: Event) {
        if !self.events.contains(&event) {
            self.events.push_back(event);
        }
    }
}
