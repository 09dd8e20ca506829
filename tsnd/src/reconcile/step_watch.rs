//! Finds steps of NIC clocks that another program keeps. The kernel tells nobody of them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use tsn_ptp::Span;

use crate::kernel::clock::{Clock, Sample};

const INTERVAL: Duration = Duration::from_millis(200);
/// How far an oscillator may run from the system's, steering aside.
const DRIFT: f64 = 200e-6;

struct Watched {
    clock: Clock,
    /// The last sample, and the steering then.
    last: Option<(Sample, f64)>,
}

#[derive(Default)]
pub(super) struct StepWatch {
    clocks: BTreeMap<u32, Watched>,
    next: Option<Instant>,
}

impl StepWatch {
    pub(super) fn next(&self) -> Option<Instant> {
        self.next
    }

    /// Watches these clocks from now on, and returns those that have been stepped since the last look.
    pub(super) fn steps_of(&mut self, indices: BTreeSet<u32>) -> Vec<(u32, Span)> {
        self.clocks.retain(|index, _| indices.contains(index));
        self.next = (!indices.is_empty()).then(|| Instant::now() + INTERVAL);
        let step_of = |index: u32| {
            let watched = match self.clocks.entry(index) {
                std::collections::btree_map::Entry::Occupied(entry) => entry.into_mut(),
                std::collections::btree_map::Entry::Vacant(entry) => {
                    entry.insert(Watched { clock: Clock::open(index).ok()?, last: None })
                }
            };
            let (now, steering) =
                (watched.clock.sample().ok()?, watched.clock.steering().ok()?.frequency.abs());
            let (before, earlier_steering) = watched.last.replace((now, steering))?;
            let elapsed = now.reference - before.reference;
            let gained = now.reading - before.reading - elapsed;
            (gained.abs().nanos_f64() > (DRIFT + steering.max(earlier_steering)) * elapsed.nanos_f64())
                .then_some((index, gained))
        };
        indices.into_iter().filter_map(step_of).collect()
    }
}
