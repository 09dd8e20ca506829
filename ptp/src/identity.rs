//! Who a clock is, and what it says of its time.

use std::fmt;

/// Names a time-aware system.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClockIdentity(pub [u8; 8]);

impl ClockIdentity {
    /// The identity of the system whose first port has this address.
    pub fn from_mac([a, b, c, d, e, f]: [u8; 6]) -> Self {
        Self([a, b, c, 0xff, 0xfe, d, e, f])
    }
}

/// As ptp4l writes it: `020000.fffe.000001`.
impl fmt::Display for ClockIdentity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bits = u64::from_be_bytes(self.0);
        write!(f, "{:06x}.{:04x}.{:06x}", bits >> 40, bits >> 24 & 0xffff, bits & 0xff_ffff)
    }
}

/// Names a port of a time-aware system.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct PortIdentity {
    /// The system.
    pub clock: ClockIdentity,
    /// Counted from 1.
    pub number: u16,
}

impl PortIdentity {
    pub(crate) const ALL: Self = Self { clock: ClockIdentity([0xff; 8]), number: 0xffff };

    /// Whether a message with this target is meant for `port`.
    pub(crate) fn covers(self, port: Self) -> bool {
        [port.clock, Self::ALL.clock].contains(&self.clock)
            && [port.number, Self::ALL.number].contains(&self.number)
    }
}

impl fmt::Display for PortIdentity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.clock, self.number)
    }
}

/// How good a clock claims to be. Lower is better.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClockQuality {
    /// clockClass.
    pub class: u8,
    /// clockAccuracy.
    pub accuracy: u8,
    /// offsetScaledLogVariance.
    pub variance: u16,
}

/// A candidate for grandmaster. The order is that of the election: the least wins.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Grandmaster {
    /// Decides first. 255 means that the system cannot be grandmaster.
    pub priority1: u8,
    /// Decides second.
    pub quality: ClockQuality,
    /// Decides third.
    pub priority2: u8,
    /// Breaks ties.
    pub identity: ClockIdentity,
}

impl Grandmaster {
    /// Whether it sends time.
    pub fn is_capable(&self) -> bool {
        self.priority1 != u8::MAX
    }
}

/// How the grandmaster's time relates to UTC.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct TimeProperties {
    /// TAI minus UTC, in seconds.
    pub utc_offset: i16,
    /// Whether the grandmaster vouches for `utc_offset`.
    pub utc_offset_valid: bool,
    /// The last minute of this UTC day has 61 seconds.
    pub leap61: bool,
    /// The last minute of this UTC day has 59 seconds.
    pub leap59: bool,
    /// The time is TAI. Otherwise it is arbitrary, which in practice means UTC.
    pub ptp_timescale: bool,
    /// The time comes from a primary reference.
    pub time_traceable: bool,
    /// The frequency comes from a primary reference.
    pub frequency_traceable: bool,
    /// The timeSource code.
    pub source: u8,
}

impl Default for TimeProperties {
    fn default() -> Self {
        const INTERNAL_OSCILLATOR: u8 = 0xa0;
        Self { utc_offset_valid: true, ptp_timescale: true, ..Self::from_wire(37, 0, INTERNAL_OSCILLATOR) }
    }
}

impl TimeProperties {
    pub(crate) fn from_wire(utc_offset: i16, flags: u8, source: u8) -> Self {
        let bit = |index: u8| flags >> index & 1 == 1;
        Self {
            utc_offset,
            leap61: bit(0),
            leap59: bit(1),
            utc_offset_valid: bit(2),
            ptp_timescale: bit(3),
            time_traceable: bit(4),
            frequency_traceable: bit(5),
            source,
        }
    }

    pub(crate) fn flags(&self) -> u8 {
        let bits = [
            self.leap61,
            self.leap59,
            self.utc_offset_valid,
            self.ptp_timescale,
            self.time_traceable,
            self.frequency_traceable,
        ];
        bits.iter().rev().fold(0, |flags, &bit| flags << 1 | u8::from(bit))
    }
}
