//! The true error of the NIC clocks, which only the lab can know.

use std::collections::HashMap;

use crate::lab::CONTROL;
use crate::{Host, sleep};

/// Every NIC clock's offset from the system's CLOCK_TAI at one instant.
#[derive(Debug, Clone)]
pub struct Offsets(HashMap<String, i64>);

impl Offsets {
    /// Reads them.
    pub fn now() -> Self {
        let table = std::fs::read_to_string(CONTROL).expect("the lab NIC's clocks");
        let entry = |line: &str| {
            line.split_once(' ').and_then(|(name, offset)| Some((name.to_owned(), offset.parse().ok()?)))
        };
        Self(table.lines().filter_map(entry).collect())
    }

    /// Nanoseconds by which the host's clock is ahead of the system clock. A host without one uses that.
    pub fn of(&self, host: &Host) -> i64 {
        host.clock.as_ref().map_or(0, |clock| self.0[clock])
    }

    /// Nanoseconds by which `host` is ahead of `reference`.
    pub fn between(&self, host: &Host, reference: &Host) -> i64 {
        self.of(host) - self.of(reference)
    }

    /// The largest difference between two of the hosts.
    pub fn spread(&self, hosts: &[Host]) -> i64 {
        let offsets = || hosts.iter().map(|host| self.of(host));
        offsets().max().unwrap_or(0) - offsets().min().unwrap_or(0)
    }
}

/// Some measure of error, sampled over time.
#[derive(Debug, Clone)]
pub struct Errors(pub Vec<i64>);

impl Errors {
    /// The time between samples, which is no multiple of any message interval.
    pub const STEP_SECONDS: f64 = 0.037;

    /// Samples `measure` for so many seconds.
    pub fn watch(seconds: f64, mut measure: impl FnMut(&Offsets) -> i64) -> Self {
        let sample = |_| {
            sleep(Self::STEP_SECONDS);
            measure(&Offsets::now())
        };
        Self((0..(seconds / Self::STEP_SECONDS) as usize).map(sample).collect())
    }

    /// Samples how far `host` is from `reference`.
    pub fn between(seconds: f64, host: &Host, reference: &Host) -> Self {
        Self::watch(seconds, |offsets| offsets.between(host, reference))
    }

    /// The largest error, without its sign.
    pub fn worst(&self) -> i64 {
        self.0.iter().map(|error| error.abs()).max().expect("at least one sample")
    }

    /// The mean, with its sign.
    pub fn mean(&self) -> f64 {
        self.0.iter().map(|&error| error as f64).sum::<f64>() / self.0.len() as f64
    }

    /// The root mean square.
    pub fn rms(&self) -> f64 {
        (self.0.iter().map(|&error| (error as f64).powi(2)).sum::<f64>() / self.0.len() as f64).sqrt()
    }
}
