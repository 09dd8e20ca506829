//! The messages of 802.1AS, to and from bytes.

mod announce;
mod signaling;
mod sync;
mod wire;

use crate::{LogInterval, PortIdentity, Span, Time};
pub(crate) use announce::Announce;
pub(crate) use signaling::{IntervalRequest, Signaling};
pub(crate) use sync::{Origin, TimeBase};
pub(crate) use wire::{Field, Reader, Writer};

/// The majorSdoId of a gPTP domain.
pub(crate) const SDO_GPTP: u8 = 1;
/// The majorSdoId of the common mean link delay service.
pub(crate) const SDO_COMMON_LINK_DELAY: u8 = 2;

const VERSION: u8 = 2;
const HEADER_BYTES: usize = 34;
const TWO_STEP: u8 = 0x02;
const ORGANIZATION_EXTENSION: u16 = 0x0003;
const IEEE_802_1: [u8; 3] = [0x00, 0x80, 0xc2];

const SYNC: u8 = 0x0;
const PDELAY_REQUEST: u8 = 0x2;
const PDELAY_RESPONSE: u8 = 0x3;
const FOLLOW_UP: u8 = 0x8;
const PDELAY_FOLLOW_UP: u8 = 0xa;
const ANNOUNCE: u8 = 0xb;
const SIGNALING: u8 = 0xc;
pub(crate) const MANAGEMENT: u8 = 0xd;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) sdo: u8,
    pub(crate) minor_version: u8,
    pub(crate) domain: u8,
    pub(crate) two_step: bool,
    /// The second octet of the flags, which Announce uses for the time properties.
    pub(crate) time_flags: u8,
    pub(crate) correction: Span,
    pub(crate) source: PortIdentity,
    pub(crate) sequence: u16,
    pub(crate) interval: LogInterval,
}

impl Header {
    pub(crate) const BLANK: Self = Self {
        sdo: SDO_GPTP,
        minor_version: 0,
        domain: 0,
        two_step: false,
        time_flags: 0,
        correction: Span::from_nanos(0),
        source: PortIdentity::ALL,
        sequence: 0,
        interval: LogInterval::STOP,
    };

    /// The message type, the header, and the body without any padding that follows it.
    pub(crate) fn decode(bytes: &[u8]) -> Option<(u8, Self, Reader<'_>)> {
        let mut from = Reader(bytes);
        let ([sdo_and_type, version], length): ([u8; 2], u16) = (from.take()?, from.take()?);
        let [domain, _minor_sdo, flags, time_flags] = from.take()?;
        let (correction, _type_specific): (Span, u32) = (from.take()?, from.take()?);
        let (source, sequence, _control, interval) =
            (from.take()?, from.take()?, from.take::<u8>()?, from.take()?);
        let body = from.bytes(usize::from(length).checked_sub(HEADER_BYTES)?)?;
        let (sdo, minor_version, two_step) = (sdo_and_type >> 4, version >> 4, flags & TWO_STEP != 0);
        let header =
            Self { sdo, minor_version, domain, two_step, time_flags, correction, source, sequence, interval };
        (version & 0x0f == VERSION).then_some((sdo_and_type & 0x0f, header, Reader(body)))
    }

    pub(crate) fn encode(&self, message_type: u8, body: impl FnOnce(&mut Writer)) -> Vec<u8> {
        // Obsolete, but old hardware finds the messages to timestamp by it.
        let control: u8 = match message_type {
            SYNC => 0,
            FOLLOW_UP => 2,
            MANAGEMENT => 4,
            _ => 5,
        };
        let mut to = Writer(Vec::with_capacity(96));
        to.put([self.sdo << 4 | message_type, self.minor_version << 4 | VERSION]).put(0u16);
        to.put([self.domain, 0, if self.two_step { TWO_STEP } else { 0 }, self.time_flags]);
        to.put(self.correction).put(0u32).put(self.source).put(self.sequence).put(control).put(self.interval);
        body(&mut to);
        let length = to.0.len() as u16;
        to.0[2..4].copy_from_slice(&length.to_be_bytes());
        to.0
    }
}

/// The body of a Pdelay response, and of its follow-up.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct PdelayAnswer {
    /// When the request came in; in the follow-up, when the response left.
    pub(crate) timestamp: Time,
    pub(crate) requester: PortIdentity,
}

wire::record!(PdelayAnswer { timestamp, requester });

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Body {
    /// A one-step Sync carries its own origin.
    Sync(Option<Origin>),
    FollowUp(Origin),
    PdelayRequest,
    PdelayResponse(PdelayAnswer),
    PdelayFollowUp(PdelayAnswer),
    Announce(Announce),
    Signaling(Signaling),
    /// A PTP message that gPTP has no use for.
    Other(u8),
}

impl Body {
    pub(crate) fn message_type(&self) -> u8 {
        match self {
            Self::Sync(_) => SYNC,
            Self::FollowUp(_) => FOLLOW_UP,
            Self::PdelayRequest => PDELAY_REQUEST,
            Self::PdelayResponse(_) => PDELAY_RESPONSE,
            Self::PdelayFollowUp(_) => PDELAY_FOLLOW_UP,
            Self::Announce(_) => ANNOUNCE,
            Self::Signaling(_) => SIGNALING,
            Self::Other(message_type) => *message_type,
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Message {
    pub(crate) header: Header,
    pub(crate) body: Body,
}

impl Message {
    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let (message_type, header, mut from) = Header::decode(bytes)?;
        let body = match message_type {
            SYNC if header.two_step => from.bytes(10).map(|_| Body::Sync(None))?,
            // Some two-step senders of the 2011 edition leave the flag clear, and the timestamp zero.
            SYNC => {
                Body::Sync(Some(Origin::decode(from)?).filter(|origin| origin.timestamp != Time::default()))
            }
            FOLLOW_UP => Body::FollowUp(Origin::decode(from)?),
            PDELAY_REQUEST => from.bytes(20).map(|_| Body::PdelayRequest)?,
            PDELAY_RESPONSE => Body::PdelayResponse(from.take()?),
            PDELAY_FOLLOW_UP => Body::PdelayFollowUp(from.take()?),
            ANNOUNCE => Body::Announce(Announce::decode(from)?),
            SIGNALING => Body::Signaling(Signaling::decode(from)?),
            other => Body::Other(other),
        };
        Some(Self { header, body })
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        self.header.encode(self.body.message_type(), |to| match &self.body {
            Body::Sync(None) => [0; 10].put(to),
            Body::Sync(Some(origin)) | Body::FollowUp(origin) => origin.encode(to),
            Body::PdelayRequest => [0; 20].put(to),
            Body::PdelayResponse(answer) | Body::PdelayFollowUp(answer) => answer.put(to),
            Body::Announce(announce) => announce.encode(to),
            Body::Signaling(signaling) => signaling.encode(to),
            Body::Other(_) => {}
        })
    }
}

/// The subtype and the rest of a TLV's value, if it is an extension by IEEE 802.1.
fn ieee_extension(mut value: Reader<'_>) -> Option<(u8, Reader<'_>)> {
    match (value.take()?, value.take::<[u8; 3]>()?) {
        (IEEE_802_1, [0, 0, subtype]) => Some((subtype, value)),
        _ => None,
    }
}

fn put_ieee_extension(to: &mut Writer, kind: u16, subtype: u8, value: impl FnOnce(&mut Writer)) {
    to.tlv(kind, |to| value(to.put(IEEE_802_1).put([0, 0, subtype])));
}

#[cfg(test)]
mod tests;
