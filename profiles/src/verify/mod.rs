//! Checks a plan against its profile, by replaying it frame by frame.
//!
//! It knows the network, the streams and the plan as written, and uses none of the planner's code.

mod gate;
mod layout;
mod port;
mod replay;
mod rules;
mod weather;

use std::collections::BTreeMap;

use serde::Serialize;

use crate::{Nanos, Plan, Profile};
use layout::Layout;

/// More would bury the first.
const MOST_FAULTS: usize = 100;

/// Picoseconds, so that no frame's time is rounded by much at any speed.
type Time = i64;

/// It stays far from overflow, whatever a plan says.
fn time(nanos: Nanos) -> Time {
    nanos.0.min(1 << 48) as Time * 1_000
}

fn nanos(time: Time) -> Nanos {
    Nanos(time.max(0) as u64 / 1_000)
}

/// What a replay has found.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Verification {
    /// What does not hold, in words for people; at most a hundred. Empty if all does.
    pub faults: Vec<String>,
    /// How many frames have reached a listener.
    pub frames: u64,
    /// The admitted streams, in the order of the plan. Empty if the plan is too faulty to replay.
    pub streams: Vec<ReplayedStream>,
}

/// How one stream fared.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ReplayedStream {
    /// Its name.
    pub name: String,
    /// The longest that any of its frames took.
    #[serde(rename = "worst-latency-ns")]
    pub worst_latency: Nanos,
    /// The plan's bound.
    #[serde(rename = "bound-ns")]
    pub bound: Nanos,
}

/// The first fault of each kind for each stream or port.
#[derive(Default)]
struct Faults(BTreeMap<(String, &'static str), String>);

impl Faults {
    fn add(&mut self, subject: &str, kind: &'static str, detail: impl FnOnce() -> String) {
        if self.0.len() < MOST_FAULTS {
            self.0.entry((subject.to_owned(), kind)).or_insert_with(detail);
        }
    }

    fn require(&mut self, holds: bool, subject: &str, otherwise: &'static str) {
        if !holds {
            self.add(subject, otherwise, String::new);
        }
    }
}

impl Profile {
    /// Replays `plan` so many times, each time with other phases, clock errors, delays and cross
    /// traffic. The same arguments give the same result.
    pub fn verify(&self, plan: &Plan, runs: u32) -> Verification {
        let mut faults = Faults::default();
        let layout = Layout::new(self, plan, &mut faults);
        let (mut frames, mut streams) = (0, Vec::new());
        if faults.0.is_empty() {
            rules::check(&layout, &mut faults);
            let mut worst = vec![0; layout.streams.len()];
            for run in 0..runs {
                frames += replay::run(&layout, run, &mut worst, &mut faults);
            }
            streams.extend(layout.streams.iter().zip(worst).map(|(stream, worst)| ReplayedStream {
                name: stream.planned.spec.name.clone(),
                worst_latency: nanos(worst),
                bound: stream.planned.latency.unwrap_or_default(),
            }));
        }
        let words = |((subject, kind), detail): ((String, &str), String)| format!("{subject} {kind}{detail}");
        Verification { faults: faults.0.into_iter().map(words).collect(), frames, streams }
    }
}
