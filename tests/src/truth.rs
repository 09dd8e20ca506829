//! The true error of the NIC clocks, which only the lab can know.

use std::collections::HashMap;

use crate::lab::{CONTROL, control};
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

/// A NIC's DPLL, as the lab NIC itself knows it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Dpll {
    /// The port or socket that it is locked to; `-` for none.
    pub input: String,
    /// How fast its oscillator runs, before any steering of the clock.
    pub error_ppb: i64,
    /// How often it has been found to follow itself.
    pub loops: u64,
}

impl Dpll {
    /// Gives the host's NIC one, whose `mode` is `manual` or `automatic`, for the ports made from now on.
    pub fn fit(host: &Host, mode: &str) {
        control(&format!("dpll {} {mode}", host.clock_name()));
    }

    /// Feeds the socket `SMA1` or `SMA2` with a signal that is so far off, or with none.
    pub fn feed(host: &Host, socket: &str, error_ppb: Option<i64>) {
        let signal = error_ppb.map_or("off".into(), |error| error.to_string());
        control(&format!("signal {} {socket} {signal}", host.clock_name()));
    }

    /// Reads it.
    pub fn of(host: &Host) -> Self {
        let table = std::fs::read_to_string(format!("{CONTROL}_dplls")).expect("the lab NIC's DPLLs");
        let entry = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
            [name, input, error, loops] if name == host.clock_name() => {
                Some(Self { input: input.into(), error_ppb: error.parse().ok()?, loops: loops.parse().ok()? })
            }
            _ => None,
        };
        table.lines().find_map(entry).expect("a host with a DPLL")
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
