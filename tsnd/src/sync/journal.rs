//! One log line for each change of state, at a rate that no neighbour can drive up.

use std::collections::HashMap;
use std::time::Duration;

use tracing::{info, warn};

use crate::kernel::clock::uptime;

const SPACING: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(crate) struct Journal {
    /// How many lines may come at once.
    burst: u32,
    /// The last line about each subject.
    said: HashMap<String, String>,
    /// The last state of each that found no room, so that it counts as one change however often it is told.
    unsaid: HashMap<String, String>,
    /// When the lines so far will have been paid for, at one every `SPACING`.
    paid_until: Duration,
    dropped: u64,
}

impl Journal {
    /// It has room for all that so many ports and domains say as they start.
    pub(crate) fn new(subjects: usize) -> Self {
        Self {
            burst: 32 + 8 * subjects as u32,
            said: HashMap::new(),
            unsaid: HashMap::new(),
            paid_until: Duration::ZERO,
            dropped: 0,
        }
    }

    /// Logs the state of `subject` if it is new.
    pub(crate) fn state(&mut self, subject: String, state: String) {
        let was_dropped = self.unsaid.remove(&subject).as_ref() == Some(&state);
        if self.said.get(&subject) == Some(&state) {
            return;
        }
        self.dropped = self.dropped.saturating_sub(was_dropped.into());
        if self.admits() {
            info!("{subject}: {state}");
            self.said.insert(subject, state);
        } else {
            self.unsaid.insert(subject, state);
        }
    }

    pub(crate) fn event(&mut self, text: String) {
        if self.admits() {
            warn!("{text}");
        }
    }

    fn admits(&mut self) -> bool {
        let now = uptime();
        if self.paid_until > now + SPACING * self.burst {
            self.dropped += 1;
            return false;
        }
        self.paid_until = self.paid_until.max(now) + SPACING;
        if self.dropped > 0 {
            warn!("{} changes came too fast to be logged", std::mem::take(&mut self.dropped));
        }
        true
    }
}
