//! Hosts, cables, capture and traffic for tests in the lab guest. docs/lab.md is the introduction.
//!
//! Everything here panics when it fails, as a test wants.

pub mod capture;
mod host;
mod lab;
pub mod network;
mod process;
pub mod profile;
mod random;
pub mod traffic;
pub mod truth;

use std::time::{Duration, Instant};

pub use host::Host;
pub use lab::{Cable, Lab, become_real_time, once_a_boot};
pub use process::{Finished, Process};
pub use random::Random;

/// Sleeps, which in the guest costs next to no real time.
pub fn sleep(seconds: f64) {
    std::thread::sleep(Duration::from_secs_f64(seconds));
}

/// Waits until `condition` holds, and returns how long that took.
#[track_caller]
pub fn wait_until(what: &str, limit_seconds: f64, mut condition: impl FnMut() -> bool) -> Duration {
    let started = Instant::now();
    while !condition() {
        assert!(
            started.elapsed().as_secs_f64() < limit_seconds,
            "waited {limit_seconds} s in vain until {what}"
        );
        sleep(0.05);
    }
    started.elapsed()
}

/// The path of a file in `profiles/examples`.
pub fn example(name: &str) -> String {
    format!("{}/../profiles/examples/{name}", env!("CARGO_MANIFEST_DIR"))
}

/// The items of a JSON array.
#[track_caller]
pub fn items(value: &serde_json::Value) -> &[serde_json::Value] {
    value.as_array().unwrap_or_else(|| panic!("not an array: {value}"))
}

/// A JSON whole number.
#[track_caller]
pub fn number(value: &serde_json::Value) -> i64 {
    value.as_i64().unwrap_or_else(|| panic!("not a whole number: {value}"))
}

/// A JSON string.
#[track_caller]
pub fn text(value: &serde_json::Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("not a string: {value}"))
}

/// The item of a JSON array that has this `name`.
#[track_caller]
pub fn named<'a>(list: &'a serde_json::Value, name: &str) -> &'a serde_json::Value {
    items(list).iter().find(|item| item["name"] == name).unwrap_or_else(|| panic!("no {name} in {list}"))
}
