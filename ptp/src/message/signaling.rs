//! Signaling: message interval requests, and the gPTP-capable TLV of the 2020 edition.

use super::wire::record;
use super::{Field, ORGANIZATION_EXTENSION, Reader, Writer, ieee_extension, put_ieee_extension};
use crate::{LogInterval, PortIdentity};

const ORGANIZATION_EXTENSION_DO_NOT_PROPAGATE: u16 = 0x8000;
const INTERVAL_REQUEST: u8 = 2;
const GPTP_CAPABLE: u8 = 4;
const GPTP_CAPABLE_INTERVAL_REQUEST: u8 = 5;
/// Go on computing the neighbour's rate ratio and the link delay.
const KEEP_MEASURING: u8 = 0x03;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct IntervalRequest {
    pub(crate) pdelay: LogInterval,
    pub(crate) sync: LogInterval,
    pub(crate) announce: LogInterval,
}

record!(IntervalRequest { pdelay, sync, announce });

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Signaling {
    pub(crate) target: PortIdentity,
    pub(crate) intervals: Option<IntervalRequest>,
    /// The sender runs gPTP in this domain, and says so at this interval.
    pub(crate) capable: Option<LogInterval>,
    /// The sender wants to be told the same at this interval.
    pub(crate) capable_request: Option<LogInterval>,
}

impl Signaling {
    pub(crate) const EMPTY: Self =
        Self { target: PortIdentity::ALL, intervals: None, capable: None, capable_request: None };

    pub(super) fn decode(mut from: Reader<'_>) -> Option<Self> {
        let mut signaling = Self { target: from.take()?, ..Self::EMPTY };
        let extensions = [ORGANIZATION_EXTENSION, ORGANIZATION_EXTENSION_DO_NOT_PROPAGATE];
        for (_, value) in from.tlvs()?.into_iter().filter(|(kind, _)| extensions.contains(kind)) {
            match ieee_extension(value) {
                Some((INTERVAL_REQUEST, mut value)) => signaling.intervals = Some(value.take()?),
                Some((GPTP_CAPABLE, mut value)) => signaling.capable = Some(value.take()?),
                Some((GPTP_CAPABLE_INTERVAL_REQUEST, mut value)) => {
                    signaling.capable_request = Some(value.take()?)
                }
                _ => {}
            }
        }
        Some(signaling)
    }

    pub(super) fn encode(&self, to: &mut Writer) {
        to.put(self.target);
        if let Some(intervals) = self.intervals {
            put_ieee_extension(to, ORGANIZATION_EXTENSION, INTERVAL_REQUEST, |to| {
                [KEEP_MEASURING, 0, 0].put(to.put(intervals))
            });
        }
        let local = ORGANIZATION_EXTENSION_DO_NOT_PROPAGATE;
        if let Some(interval) = self.capable {
            put_ieee_extension(to, local, GPTP_CAPABLE, |to| [0; 5].put(to.put(interval)));
        }
        if let Some(interval) = self.capable_request {
            put_ieee_extension(to, local, GPTP_CAPABLE_INTERVAL_REQUEST, |to| [0; 3].put(to.put(interval)));
        }
    }
}
