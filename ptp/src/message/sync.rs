//! The time in a Follow_Up or a one-step Sync, with the Follow_Up information TLV.

use super::wire::record;
use super::{Field, ORGANIZATION_EXTENSION, Reader, Writer, ieee_extension, put_ieee_extension};
use crate::Time;

const FOLLOW_UP_INFORMATION: u8 = 1;
const RATE_SCALE: f64 = (1u64 << 41) as f64;

/// The grandmaster's account of its last jump, which relays pass on unchanged.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct TimeBase {
    /// Changes with every jump.
    pub(crate) indicator: u16,
    pub(crate) last_phase_change: [u8; 12],
    pub(crate) last_frequency_change: i32,
}

record!(TimeBase { indicator, last_phase_change, last_frequency_change });

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Origin {
    pub(crate) timestamp: Time,
    /// The grandmaster's rate over the sender's, minus 1.
    pub(crate) rate_offset: f64,
    pub(crate) time_base: TimeBase,
}

impl Origin {
    /// A missing TLV is forgiven: without it, the sender is taken to run at the grandmaster's rate.
    pub(super) fn decode(mut from: Reader<'_>) -> Option<Self> {
        let mut origin = Self { timestamp: from.take()?, rate_offset: 0.0, time_base: TimeBase::default() };
        for (kind, value) in from.tlvs()? {
            if let (ORGANIZATION_EXTENSION, Some((FOLLOW_UP_INFORMATION, mut value))) =
                (kind, ieee_extension(value))
            {
                origin.rate_offset = f64::from(value.take::<i32>()?) / RATE_SCALE;
                origin.time_base = value.take()?;
            }
        }
        Some(origin)
    }

    pub(super) fn encode(&self, to: &mut Writer) {
        put_ieee_extension(to.put(self.timestamp), ORGANIZATION_EXTENSION, FOLLOW_UP_INFORMATION, |to| {
            self.time_base.put(to.put(Self::scaled_rate(self.rate_offset)));
        });
    }

    pub(crate) fn scaled_rate(rate_offset: f64) -> i32 {
        (rate_offset * RATE_SCALE).round() as i32
    }
}
