//! Latent error detection (802.1CB): a member path has failed, and the others hide it.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use tracing::{info, warn};
use tsn_profiles::NodeConfig;

use super::counters::recoveries;
use crate::kernel::bpf::Program;

const TEST_PERIOD: Duration = Duration::from_secs(2);
/// Frames that are lost now and then would add up to an error, so the count starts anew this often.
const RESET_PERIOD: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Copy)]
pub(super) struct Watch {
    pub(super) is_raised: bool,
    pub(super) errors: u64,
    pub(super) resets: u64,
    /// When the count last started, with the frames passed and the copies missing by then.
    base: (Instant, u64, i128),
}

impl Watch {
    /// `tolerance` is how many copies may just be on their way.
    fn test(&mut self, now: Instant, passed: u64, missing: i128, tolerance: u64) {
        let (since, passed_before, missing_before) = self.base;
        let has_failed = missing - missing_before > tolerance.into();
        // Until then a dead path could not have shown, however slow the stream.
        let is_sound = !has_failed && passed.abs_diff(passed_before) > 2 * tolerance;
        let is_due = is_sound && (self.is_raised || now - since >= RESET_PERIOD);
        self.errors += u64::from(has_failed && !self.is_raised);
        self.resets += u64::from(is_due);
        if has_failed || is_due || passed < passed_before {
            (self.is_raised, self.base) = (has_failed, (now, passed, missing));
        }
    }
}

/// By stream and the recovery's number.
#[derive(Default)]
pub(super) struct LatentErrors {
    pub(super) watches: HashMap<(String, u8), Watch>,
    tested: Option<Instant>,
}

impl LatentErrors {
    pub(super) fn test_if_due(&mut self, config: Option<&NodeConfig>, program: Option<&Program>) {
        let now = Instant::now();
        if self.tested.is_some_and(|tested| now - tested < TEST_PERIOD) {
            return;
        }
        self.tested = Some(now);
        let mut earlier = std::mem::take(&mut self.watches);
        for stream in config.iter().flat_map(|config| &config.streams) {
            let history = stream.frer.as_ref().map_or(0, |frer| u64::from(frer.history_length));
            for (recovery, counters) in recoveries(stream, program) {
                let (name, spare) = (&stream.spec.name, u64::from(recovery.paths.saturating_sub(1)));
                let missing =
                    i128::from(counters.passed) * i128::from(spare) - i128::from(counters.discarded);
                let fresh =
                    Watch { is_raised: false, errors: 0, resets: 0, base: (now, counters.passed, missing) };
                let key = (name.clone(), recovery.number);
                let mut watch = earlier.remove(&key).unwrap_or(fresh);
                let was_raised = watch.is_raised;
                watch.test(now, counters.passed, missing, history * spare.max(1));
                match (was_raised, watch.is_raised) {
                    (false, true) => {
                        warn!("stream {name:?} has a latent error: one of its paths brings too few frames")
                    }
                    (true, false) => info!("stream {name:?} comes by all its paths again"),
                    _ => {}
                }
                self.watches.insert(key, watch);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds at which the state changes, for a stream of one frame a test that misses these copies.
    fn changes(is_missing: impl Fn(u64) -> bool) -> Vec<u64> {
        let start = Instant::now();
        let (mut watch, mut missing) =
            (Watch { is_raised: false, errors: 0, resets: 0, base: (start, 0, 0) }, 0);
        let has_changed = |&frame: &u64| {
            let before = watch.is_raised;
            missing += i128::from(is_missing(frame));
            watch.test(start + TEST_PERIOD * frame as u32, frame, missing, 20);
            watch.is_raised != before
        };
        (1..1000).filter(has_changed).map(|frame| frame * TEST_PERIOD.as_secs()).collect()
    }

    #[test]
    fn a_slow_stream_raises_the_error_once_and_clears_it_when_the_path_is_back() {
        assert_eq!(changes(|frame| frame <= 210), [42, 502]);
    }

    #[test]
    fn rare_losses_do_not_add_up() {
        assert_eq!(changes(|frame| frame % 10 == 0), [0; 0]);
    }
}
