//! Estimates one clock from noisy pairs of readings.
//!
//! The best Kalman gain depends only on how much the oscillators wander compared with how noisy a
//! reading is. Neither is known, and the noise grows with every relay upstream. So a bank of filters
//! runs side by side, one for each ratio, and each counts by how well it has predicted the readings.

use super::Line;
use crate::{Span, Time};

/// Wander over noise, in s⁻³: from a quiet oscillator under software timestamps, in steps of ×3, to
/// a plain crystal under exact cross-timestamps.
const LEAST_RATIO: f64 = 1e-8;
const FILTERS: usize = 26;
/// The number of readings by which a filter is judged.
const MEMORY: f64 = 512.0;
/// Once settled, the filters are weighed anew only at every so many readings.
const WEIGHING_INTERVAL: u64 = 8;
/// Readings before the measured noise is trusted over the caller's guess.
const WARM_UP: u64 = 8;
/// Two readings that are closer would give a wild first rate.
const LEAST_BASELINE_SECONDS: f64 = 0.06;
const OUTLIER_SIGMAS: f64 = 6.0;
const LEAST_OUTLIER_NS: f64 = 100.0;
/// No two working oscillators differ by more, even while one is being slewed.
const LARGEST_RATE: f64 = 1e-3;
/// After so many outliers in a row the estimate is wrong, even if they do not agree.
const MOST_OUTLIERS: u32 = 16;

/// What became of a reading.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Observation {
    /// It refined the estimate.
    Accepted,
    /// It was too far off, and was ignored.
    Outlier,
    /// It was the third far-off reading in line, so the estimate started anew from those.
    Jump,
}

#[derive(Debug, Clone, Copy)]
struct Reading {
    at: Time,
    value: Time,
}

impl Reading {
    /// The seconds since `earlier`, and the nanoseconds that the output has gained in them.
    fn since(self, earlier: Self) -> (f64, f64) {
        let elapsed = self.at - earlier.at;
        (elapsed.nanos_f64() / 1e9, (self.value - earlier.value - elapsed).nanos_f64())
    }
}

/// A filter of phase (ns, from the last reading) and rate (ns/s). Variances are in units of the noise's.
#[derive(Debug, Clone, Copy, Default)]
struct Filter {
    wander: f64,
    phase: f64,
    rate: f64,
    phase_variance: f64,
    covariance: f64,
    rate_variance: f64,
    squared_errors: f64,
    log_variances: f64,
    /// The product of the variances that are not in `log_variances` yet. Logarithms are dear.
    recent_variances: f64,
}

impl Filter {
    /// From the first two readings.
    fn start(wander: f64, seconds: f64, gained: f64) -> Self {
        let rate_variance = 2.0 / (seconds * seconds) + wander * seconds / 3.0;
        Self {
            wander,
            rate: gained / seconds,
            phase_variance: 1.0,
            covariance: 1.0 / seconds,
            rate_variance,
            recent_variances: 1.0,
            ..Self::default()
        }
    }

    /// The phase `seconds` on, with its variance.
    fn predict(&self, seconds: f64) -> (f64, f64) {
        let growth = 2.0 * self.covariance + seconds * (self.rate_variance + self.wander * seconds / 3.0);
        (self.phase + self.rate * seconds, self.phase_variance + seconds * growth)
    }

    fn update(&mut self, seconds: f64, gained: f64) {
        let (phase, variance) = self.predict(seconds);
        let covariance = self.covariance + seconds * (self.rate_variance + self.wander * seconds / 2.0);
        let (error, error_variance) = (gained - phase, variance + 1.0);
        self.phase = -error / error_variance;
        self.rate += error * covariance / error_variance;
        self.phase_variance = variance / error_variance;
        self.covariance = covariance / error_variance;
        self.rate_variance += self.wander * seconds - covariance * covariance / error_variance;
        self.squared_errors += error * error / error_variance - self.squared_errors / MEMORY;
        self.log_variances -= self.log_variances / MEMORY;
        self.recent_variances *= error_variance;
    }

    /// The log likelihood of the last `judged` readings, at the noise level that suits this filter best.
    fn score(&mut self, judged: f64) -> f64 {
        self.log_variances += std::mem::replace(&mut self.recent_variances, 1.0).ln();
        -0.5 * (judged * (self.squared_errors + 1e-6).ln() + self.log_variances)
    }
}

/// Follows one clock as a function of another. It adapts to the noise and ignores outliers.
#[derive(Debug, Clone)]
pub struct Tracker {
    largest_noise_ns: f64,
    last: Option<Reading>,
    readings: u64,
    /// `readings`, with the same forgetting as the filters' sums.
    judged: f64,
    filters: [Filter; FILTERS],
    weights: [f64; FILTERS],
    line: Option<Line>,
    outliers: [Option<Reading>; 2],
    outlier_run: u32,
}

impl Tracker {
    /// `largest_noise` is a generous guess of one reading's error, used until that has been measured.
    pub fn new(largest_noise: Span) -> Self {
        Self {
            largest_noise_ns: largest_noise.nanos_f64(),
            last: None,
            readings: 0,
            judged: 0.0,
            filters: [Filter::default(); FILTERS],
            weights: [1.0 / FILTERS as f64; FILTERS],
            line: None,
            outliers: [None; 2],
            outlier_run: 0,
        }
    }

    /// Forgets all readings.
    pub fn restart(&mut self) {
        *self = Self::new(Span::from_nanos_f64(self.largest_noise_ns));
    }

    /// The estimate. It takes two readings, some way apart.
    pub fn line(&self) -> Option<Line> {
        self.line
    }

    fn blended_line(&self) -> Option<Line> {
        let last = self.last.filter(|_| self.readings >= 2)?;
        let value = last.value + Span::from_nanos_f64(self.blend(|filter| filter.phase));
        Some(Line {
            at: last.at,
            value,
            rate: (self.blend(|filter| filter.rate) / 1e9).clamp(-LARGEST_RATE, LARGEST_RATE),
        })
    }

    /// The standard deviation of one reading, once it is known.
    pub fn noise(&self) -> Option<Span> {
        let variance = self.blend(|filter| filter.squared_errors) / self.judged;
        (self.readings >= WARM_UP).then(|| Span::from_nanos_f64(variance.sqrt()))
    }

    /// Takes in that the output read `value` when the input read `at`.
    pub fn observe(&mut self, at: Time, value: Time) -> Observation {
        let reading = Reading { at, value };
        let Some(last) = self.last else {
            self.accept(reading);
            return Observation::Accepted;
        };
        let (seconds, gained) = reading.since(last);
        let (expected, tolerance) = self.expect(seconds);
        if seconds > 0.0 && (gained - expected).abs() <= tolerance {
            self.accept(reading);
            return Observation::Accepted;
        }
        self.outlier_run += 1;
        let [first, second] = self.outliers;
        self.outliers = [second, Some(reading)];
        let in_line =
            first.zip(second).filter(|&(first, second)| are_in_line([first, second, reading], tolerance));
        if in_line.is_none() && self.readings >= 2 && self.outlier_run < MOST_OUTLIERS {
            // Each outlier widens the gate a little, in case the noise has grown for good.
            let variance = (tolerance / OUTLIER_SIGMAS)
                .powi(2)
                .min(self.noise().map_or(0.0, |noise| noise.nanos_f64().powi(2)));
            self.filters.iter_mut().for_each(|filter| filter.squared_errors += OUTLIER_SIGMAS * variance);
            return Observation::Outlier;
        }
        self.restart();
        in_line
            .into_iter()
            .flat_map(|(first, second)| [first, second])
            .chain([reading])
            .for_each(|r| self.accept(r));
        Observation::Jump
    }

    fn blend(&self, of: impl Fn(&Filter) -> f64) -> f64 {
        self.filters
            .iter()
            .zip(&self.weights)
            .filter(|(_, weight)| **weight > 0.0)
            .map(|(filter, weight)| weight * of(filter))
            .sum()
    }

    /// The gain expected `seconds` after the last reading, and how far off a reading may be.
    fn expect(&self, seconds: f64) -> (f64, f64) {
        if self.readings < 2 {
            return (0.0, OUTLIER_SIGMAS * self.largest_noise_ns + LARGEST_RATE * 1e9 * seconds);
        }
        let variance = match self.noise() {
            Some(_) => {
                self.blend(|filter| filter.squared_errors * (filter.predict(seconds).1 + 1.0)) / self.judged
            }
            None => self.largest_noise_ns.powi(2) * (self.filters[0].predict(seconds).1 + 1.0),
        };
        (
            self.blend(|filter| filter.predict(seconds).0),
            (OUTLIER_SIGMAS * variance.sqrt()).max(LEAST_OUTLIER_NS),
        )
    }

    fn accept(&mut self, reading: Reading) {
        self.update_filters(reading);
        self.line = self.blended_line();
    }

    fn update_filters(&mut self, reading: Reading) {
        (self.outliers, self.outlier_run) = ([None; 2], 0);
        if self.readings == 1
            && self.last.is_some_and(|first| reading.since(first).0 < LEAST_BASELINE_SECONDS)
        {
            return;
        }
        self.readings += 1;
        let Some(last) = self.last.replace(reading) else { return };
        let (seconds, gained) = reading.since(last);
        if self.readings == 2 {
            self.filters =
                std::array::from_fn(|i| Filter::start(LEAST_RATIO * 3f64.powi(i as i32), seconds, gained));
            return;
        }
        self.filters.iter_mut().for_each(|filter| filter.update(seconds, gained));
        self.judged += 1.0 - self.judged / MEMORY;
        if self.readings > 8 * WEIGHING_INTERVAL && !self.readings.is_multiple_of(WEIGHING_INTERVAL) {
            return;
        }
        let scores = self.filters.each_mut().map(|filter| filter.score(self.judged));
        let best = scores.into_iter().fold(f64::MIN, f64::max);
        self.weights = scores.map(|score| if best - score < 10.0 { (score - best).exp() } else { 0.0 });
        let total: f64 = self.weights.iter().sum();
        self.weights.iter_mut().for_each(|weight| *weight /= total);
    }
}

fn are_in_line([first, second, third]: [Reading; 3], tolerance_ns: f64) -> bool {
    let ((early, early_gain), (whole, whole_gain)) = (second.since(first), third.since(first));
    0.0 < early
        && early < whole
        && whole_gain.abs() <= LARGEST_RATE * 1e9 * whole
        && (early_gain - whole_gain * early / whole).abs() <= tolerance_ns
}

#[cfg(test)]
mod tests {
    use super::*;

    const INTERVAL: i128 = 125_000_000;

    /// Reading `index` of a clock that is 40 ppm fast, plus `error`.
    fn observe(tracker: &mut Tracker, index: i128, error: i128) -> Observation {
        tracker
            .observe(Time::from_nanos(index * INTERVAL), Time::from_nanos(index * (INTERVAL + 5_000) + error))
    }

    fn settled() -> Tracker {
        let mut tracker = Tracker::new(Span::from_nanos(1_000));
        for index in 0..100 {
            assert_eq!(observe(&mut tracker, index, index * 7 % 11 - 5), Observation::Accepted);
        }
        tracker
    }

    fn error_at(tracker: &Tracker, index: i128) -> i128 {
        tracker.line().unwrap().value_at(Time::from_nanos(index * INTERVAL)).nanos()
            - index * (INTERVAL + 5_000)
    }

    #[test]
    fn wild_readings_leave_the_estimate_alone() {
        let mut tracker = settled();
        for (index, error) in (100..).zip([2_000_000, 900_000, 3_000_000, -50_000]) {
            assert_eq!(observe(&mut tracker, index, error), Observation::Outlier);
        }
        assert_eq!(observe(&mut tracker, 104, 0), Observation::Accepted);
        assert!(error_at(&tracker, 105).abs() < 5);
    }

    #[test]
    fn three_readings_in_line_are_a_jump() {
        let mut tracker = settled();
        let seen = [100, 101, 102].map(|index| observe(&mut tracker, index, -37_000_000_000));
        assert_eq!(seen, [Observation::Outlier, Observation::Outlier, Observation::Jump]);
        assert!((error_at(&tracker, 103) + 37_000_000_000).abs() < 5);
    }

    #[test]
    fn a_wrong_first_reading_gives_no_estimate() {
        let mut tracker = Tracker::new(Span::from_nanos(1_000));
        observe(&mut tracker, 0, 2_000_000);
        observe(&mut tracker, 1, 0);
        assert_eq!(tracker.line(), None);
        observe(&mut tracker, 2, 0);
        assert!(error_at(&tracker, 3).abs() < 5);
    }
}
