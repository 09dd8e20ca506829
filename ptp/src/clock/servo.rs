//! Steers one clock to a line, and remembers the steering so that it can be undone.

use std::time::Duration;

use super::Line;
use crate::{Span, Time};

/// The fastest that an offset is slewed away.
const LARGEST_SLEW: f64 = 200e-6;

/// When a clock is stepped and not slewed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct StepPolicy {
    /// The offset above which the first correction steps; `None` is never.
    pub first: Option<Span>,
    /// The same for all later ones.
    pub later: Option<Span>,
}

/// What to do to the clock, at once.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Correction {
    /// Add this to its time.
    pub step: Option<Span>,
    /// Run it this much faster than its oscillator: 1e-6 is one part per million.
    pub frequency: f64,
}

/// The steering of one clock.
#[derive(Debug, Clone)]
pub struct Servo {
    policy: StepPolicy,
    largest_frequency: f64,
    has_steered: bool,
    /// The clock's reading as a function of its free-running time.
    steering: Line,
    /// The same before the last step, for timestamps that were taken before it.
    before_step: Option<Line>,
}

impl Servo {
    /// For a clock that reads `now`, is steered by `frequency`, and can be by `largest_frequency`.
    /// Its free-running time starts at `now`.
    pub fn new(policy: StepPolicy, now: Time, frequency: f64, largest_frequency: f64) -> Self {
        let steering = Line { at: now, value: now, rate: frequency };
        Self { policy, largest_frequency, has_steered: false, steering, before_step: None }
    }

    /// The clock's reading as a function of its free-running time.
    pub fn line(&self) -> Line {
        self.steering
    }

    /// The free-running time at which the clock read `reading`, a moment before about `now`.
    pub fn free_time(&self, reading: Time, now: Time) -> Time {
        let present = self.steering.inverse().value_at(reading);
        let earlier = self
            .before_step
            .filter(|line| line.at == self.steering.at)
            .map(|line| line.inverse().value_at(reading));
        match earlier {
            Some(earlier) if earlier <= self.steering.at && (earlier - now).abs() < (present - now).abs() => {
                earlier
            }
            _ => present,
        }
    }

    /// How far the clock is ahead of `target` at the free-running time `now`.
    pub fn offset(&self, now: Time, target: &Line) -> Span {
        self.steering.value_at(now) - target.value_at(now)
    }

    /// The correction that puts the clock on `target` by `horizon` from `now`. The caller applies it,
    /// and calls again by then: left alone, the clock would overshoot.
    pub fn steer(&mut self, now: Time, target: &Line, horizon: Duration) -> Correction {
        let offset = self.offset(now, target);
        let threshold = if std::mem::replace(&mut self.has_steered, true) {
            self.policy.later
        } else {
            self.policy.first
        };
        // Clocks step by whole nanoseconds.
        let step = threshold
            .is_some_and(|threshold| offset.abs() > threshold)
            .then(|| Span::from_nanos((-offset).nanos()));
        let slew = if step.is_some() { 0.0 } else { -offset.nanos_f64() / horizon.as_nanos().max(1) as f64 };
        let frequency = target.rate + slew.clamp(-LARGEST_SLEW, LARGEST_SLEW);
        let correction =
            Correction { step, frequency: frequency.clamp(-self.largest_frequency, self.largest_frequency) };
        self.note(now, correction.step, correction.frequency);
        correction
    }

    /// Takes in a step or a frequency that did not come from [`steer`](Self::steer), so that the
    /// free-running time goes on unbroken.
    pub fn note(&mut self, now: Time, step: Option<Span>, frequency: f64) {
        let present = Line { at: now, value: self.steering.value_at(now), ..self.steering };
        self.before_step = step.map(|_| present);
        self.steering = Line { rate: frequency, ..present.shifted(step.unwrap_or_default()) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HORIZON: Duration = Duration::from_millis(125);
    const START: Time = Time::from_nanos(1_000_000_000_000);

    fn servo(later: Option<i64>) -> Servo {
        let policy = StepPolicy { first: Some(Span::from_nanos(20_000)), later: later.map(Span::from_nanos) };
        Servo::new(policy, START, 0.0, 500e-6)
    }

    fn ahead_by(nanos: i64) -> Line {
        Line { at: START, value: START + Span::from_nanos(nanos), rate: 10e-6 }
    }

    #[test]
    fn a_small_offset_is_gone_at_the_horizon() {
        let mut servo = servo(None);
        assert_eq!(servo.steer(START, &ahead_by(5_000), HORIZON).step, None);
        assert_eq!(servo.offset(START + Span::from_nanos(125_000_000), &ahead_by(5_000)).nanos(), 0);
    }

    #[test]
    fn later_steps_follow_their_own_threshold() {
        for (later, expected) in [(None, None), (Some(20_000), Some(Span::from_nanos(1_000_000)))] {
            let mut servo = servo(later);
            assert_eq!(servo.steer(START, &ahead_by(30_000), HORIZON).step, Some(Span::from_nanos(30_000)));
            assert_eq!(servo.steer(START, &ahead_by(1_030_000), HORIZON).step, expected);
        }
    }

    #[test]
    fn timestamps_from_both_sides_of_a_step_are_undone() {
        let mut servo = servo(None);
        let (jump, moment) = (Span::from_nanos(37_000_000_000), Span::from_nanos(1_000));
        servo.steer(START, &ahead_by(jump.nanos()), HORIZON);
        let now = START + moment + moment;
        assert_eq!(servo.free_time(START - moment, now), START - moment);
        assert_eq!((servo.free_time(START + jump + moment, now) - START).nanos(), moment.nanos());
    }
}
