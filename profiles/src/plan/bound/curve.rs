//! Arrival and service curves. Sizes are bits, times nanoseconds, and rates bits a nanosecond.

use crate::{BitRate, Bytes, Nanos};

pub(super) fn bits(size: Bytes) -> f64 {
    size.0 as f64 * 8.0
}

pub(super) fn per_ns(rate: BitRate) -> f64 {
    rate.0 as f64 / 1e9
}

pub(super) fn bit_rate(per_ns: f64) -> BitRate {
    BitRate((per_ns * 1e6).round() as u64) * 1000
}

/// Rounds up, but not for the last digits of floating point.
pub(super) fn nanos(time: f64) -> Nanos {
    Nanos((time - 1e-3).ceil() as u64)
}

/// In any time t, at most `burst` + `rate` × t.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Bucket {
    pub(super) burst: f64,
    pub(super) rate: f64,
}

impl Bucket {
    pub(super) fn at(self, time: f64) -> f64 {
        self.burst + self.rate * time
    }

    /// After some of it has been delayed by up to `jitter` more than the rest.
    pub(super) fn jittered(self, jitter: f64) -> Self {
        Self { burst: self.at(jitter), ..self }
    }
}

impl std::ops::AddAssign for Bucket {
    fn add_assign(&mut self, other: Self) {
        *self = Self { burst: self.burst + other.burst, rate: self.rate + other.rate };
    }
}

/// Traffic that keeps to each of several buckets: its streams', its link's and its last shaper's.
pub(super) type Arrivals = Vec<Bucket>;

/// A queue that has had frames for a time t has sent at least `rate` × (t − `wait`).
#[derive(Debug, Clone, Copy)]
pub(super) struct Service {
    pub(super) rate: f64,
    pub(super) wait: f64,
}

impl Service {
    /// The longest delay of first-come, first-served `inputs`, whose rates add up to no more than the service's.
    pub(super) fn delay(self, inputs: &[Arrivals]) -> f64 {
        let least = |arrivals: &Arrivals, time| {
            arrivals.iter().map(|bucket| bucket.at(time)).fold(f64::INFINITY, f64::min)
        };
        let backlog =
            |time: f64| inputs.iter().map(|arrivals| least(arrivals, time)).sum::<f64>() - self.rate * time;
        // The sum is concave, so it is farthest ahead at its start or where one input changes its bucket.
        let corners = inputs.iter().flat_map(|arrivals| {
            arrivals
                .iter()
                .flat_map(|a| arrivals.iter().map(move |b| (b.burst - a.burst) / (a.rate - b.rate)))
        });
        let most =
            corners.filter(|time| time.is_finite() && *time > 0.0).map(backlog).fold(backlog(0.0), f64::max);
        self.wait + most / self.rate
    }
}
