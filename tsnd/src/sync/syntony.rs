//! Whether SyncE gives the oscillator the very frequency of the grandmaster's time.
//!
//! If it does, that frequency is the best to hold over at. gPTP's last estimate of it is noisy, and most
//! of all after a change of source.

use std::collections::VecDeque;

use tsn_ptp::{Line, Span};

const SPACING: Span = Span::from_nanos(1_000_000_000);
const LEAST_SAMPLES: usize = 4;
const MOST_SAMPLES: usize = 16;
/// Two oscillators that are not locked together drift further over the samples.
const LARGEST_DRIFT: Span = Span::from_nanos(100);

#[derive(Debug, Default)]
pub(super) struct Syntony {
    /// Whether the DPLL is locked.
    pub(super) has_synce: bool,
    /// The network's time against the free-running time, since it has been.
    samples: VecDeque<Line>,
}

impl Syntony {
    pub(super) fn observe(&mut self, network: Line) {
        if !self.has_synce {
            self.samples.clear();
        } else if self.samples.front().is_none_or(|last| network.at - last.at >= SPACING) {
            self.samples.truncate(MOST_SAMPLES - 1);
            self.samples.push_front(network);
        }
    }

    /// The line to go on with when the master is lost.
    pub(super) fn hold(&mut self, last: Line) -> Line {
        let samples = std::mem::take(&mut self.samples);
        let agrees = |line: &Line| ((last.value - line.value) - (last.at - line.at)).abs() <= LARGEST_DRIFT;
        let is_shared = self.has_synce && samples.len() >= LEAST_SAMPLES && samples.iter().all(agrees);
        if is_shared { Line { rate: 0.0, ..last } } else { last }
    }
}

#[cfg(test)]
mod tests {
    use tsn_ptp::Time;

    use super::*;

    const NOISY_RATE: f64 = 60e-9;

    fn held_rate(has_synce: bool, seconds: i128, true_ppb: i128) -> f64 {
        let line = |second: i128| Line {
            at: Time::from_nanos(second * 1_000_000_000),
            value: Time::from_nanos(second * (1_000_000_000 + true_ppb) + second % 3 * 10),
            rate: NOISY_RATE,
        };
        let mut syntony = Syntony { has_synce, ..Syntony::default() };
        (0..seconds).for_each(|second| syntony.observe(line(second)));
        syntony.hold(line(seconds)).rate
    }

    #[test]
    fn only_a_frequency_that_is_seen_to_be_shared_replaces_the_estimate() {
        assert_eq!(held_rate(true, 30, 0), 0.0);
        assert_eq!(
            [held_rate(false, 30, 0), held_rate(true, 2, 0), held_rate(true, 30, 50)],
            [NOISY_RATE; 3]
        );
    }
}
