//! Estimating one clock from another, and steering a clock to an estimate.

mod servo;
mod tracker;

use crate::{Span, Time};
pub use servo::{Correction, Servo, StepPolicy};
pub use tracker::{Observation, Tracker};

/// One clock's reading as a straight-line function of another's.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Line {
    /// A reading of the input clock.
    pub at: Time,
    /// The output clock's reading at that moment.
    pub value: Time,
    /// The output's rate over the input's, minus 1.
    pub rate: f64,
}

impl Line {
    /// The output's reading when the input reads `time`.
    pub fn value_at(&self, time: Time) -> Time {
        let elapsed = time - self.at;
        self.value + elapsed + elapsed.times(self.rate)
    }

    /// The input as a function of the output.
    pub fn inverse(&self) -> Self {
        Self { at: self.value, value: self.at, rate: -self.rate / (1.0 + self.rate) }
    }

    /// This line, with its output fed into `next`.
    pub fn then(&self, next: &Self) -> Self {
        Self { at: self.at, value: next.value_at(self.value), rate: chain_rates(self.rate, next.rate) }
    }

    /// The same line, later by `span`.
    pub fn shifted(&self, span: Span) -> Self {
        Self { value: self.value + span, ..*self }
    }
}

/// The product of two ratios, each given as its distance from 1.
pub(crate) fn chain_rates(first: f64, second: f64) -> f64 {
    first + second + first * second
}
