//! Points and lengths of time, in the 2⁻¹⁶ ns units of the correction field.

use std::ops::{Add, Neg, Sub};
use std::time::Duration;

const FRACTION_BITS: u32 = 16;
const UNITS_PER_NANO: f64 = (1 << FRACTION_BITS) as f64;

/// A reading of some clock.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(i128);

/// The difference between two readings.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(i128);

impl Time {
    /// So many nanoseconds after the clock's epoch.
    pub const fn from_nanos(nanos: i128) -> Self {
        Self(nanos << FRACTION_BITS)
    }

    /// Whole nanoseconds since the epoch, rounded down.
    pub const fn nanos(self) -> i128 {
        self.0 >> FRACTION_BITS
    }

    /// The part that a timestamp field can carry.
    pub(crate) const fn whole(self) -> Self {
        Self::from_nanos(self.nanos())
    }
}

impl Span {
    /// So many nanoseconds.
    pub const fn from_nanos(nanos: i64) -> Self {
        Self((nanos as i128) << FRACTION_BITS)
    }

    /// The nearest span. Beyond about 39 hours it saturates.
    pub(crate) fn from_nanos_f64(nanos: f64) -> Self {
        Self(((nanos * UNITS_PER_NANO).round() as i64).into())
    }

    /// Whole nanoseconds, to the nearest. It saturates.
    pub fn nanos(self) -> i64 {
        saturate((self.0 + (1 << (FRACTION_BITS - 1))) >> FRACTION_BITS)
    }

    /// Nanoseconds with their fraction.
    pub fn nanos_f64(self) -> f64 {
        self.0 as f64 / UNITS_PER_NANO
    }

    /// The length without its sign.
    pub fn abs(self) -> Self {
        Self(self.0.abs())
    }

    pub(crate) fn from_scaled(scaled: i64) -> Self {
        Self(scaled.into())
    }

    pub(crate) fn scaled(self) -> i64 {
        saturate(self.0)
    }

    pub(crate) fn times(self, factor: f64) -> Self {
        Self::from_nanos_f64(self.nanos_f64() * factor)
    }
}

fn saturate(value: i128) -> i64 {
    value.clamp(i64::MIN.into(), i64::MAX.into()) as i64
}

macro_rules! operator {
    ($trait:ident $method:ident: $left:ident, $right:ident => $output:ident) => {
        impl $trait<$right> for $left {
            type Output = $output;
            fn $method(self, other: $right) -> $output {
                $output(self.0.$method(other.0))
            }
        }
    };
}

operator!(Add add: Time, Span => Time);
operator!(Sub sub: Time, Span => Time);
operator!(Sub sub: Time, Time => Span);
operator!(Add add: Span, Span => Span);
operator!(Sub sub: Span, Span => Span);

impl Neg for Span {
    type Output = Self;
    fn neg(self) -> Self {
        Self(-self.0)
    }
}

/// A message interval of 2ⁿ seconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct LogInterval(pub i8);

impl LogInterval {
    /// Send none.
    pub const STOP: Self = Self(127);
    /// In a request: go back to the configured interval.
    pub(crate) const INITIAL: Self = Self(126);
    /// In a request: keep the present interval.
    pub(crate) const UNCHANGED: Self = Self(-128);
    /// The exponents that are honoured. Others count as the nearest of these.
    pub const RANGE: std::ops::RangeInclusive<i8> = -7..=7;

    /// The interval as a time.
    pub fn duration(self) -> Duration {
        let exponent = self.0.clamp(*Self::RANGE.start(), *Self::RANGE.end());
        Duration::from_nanos(if exponent < 0 {
            1_000_000_000 >> -exponent
        } else {
            1_000_000_000 << exponent
        })
    }
}

/// When one kind of message is next due, at an interval that the neighbour may ask to change.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Pacer {
    initial: LogInterval,
    pub(crate) interval: LogInterval,
    last: Option<Duration>,
    sequence: u16,
}

impl Pacer {
    pub(crate) fn new(initial: LogInterval) -> Self {
        Self { initial, interval: initial, last: None, sequence: 0 }
    }

    /// `None` while stopped.
    pub(crate) fn due(&self) -> Option<Duration> {
        self.due_after(self.interval.duration())
    }

    /// When a message is due that need only keep `spacing` from the last.
    pub(crate) fn due_after(&self, spacing: Duration) -> Option<Duration> {
        (self.interval != LogInterval::STOP).then(|| self.last.map_or(Duration::ZERO, |last| last + spacing))
    }

    pub(crate) fn is_due(&self, now: Duration) -> bool {
        self.due().is_some_and(|due| due <= now)
    }

    /// Notes a message as sent, and returns its sequence number.
    pub(crate) fn advance(&mut self, now: Duration) -> u16 {
        // A timer that fires a little late must not slow the rate.
        let on_time = self.due().filter(|&due| due <= now && now - due < self.interval.duration() / 8);
        self.last = Some(self.last.and(on_time).unwrap_or(now));
        self.sequence = self.sequence.wrapping_add(1);
        self.sequence
    }

    pub(crate) fn request(&mut self, interval: LogInterval) {
        self.interval = match interval {
            LogInterval::UNCHANGED => self.interval,
            LogInterval::INITIAL => self.initial,
            LogInterval::STOP => interval,
            LogInterval(exponent) => {
                LogInterval(exponent.clamp(*LogInterval::RANGE.start(), *LogInterval::RANGE.end()))
            }
        };
    }

    /// Forgets any request, and makes a message due at once.
    pub(crate) fn restart(&mut self) {
        (self.interval, self.last) = (self.initial, None);
    }
}
