//! A line on standard error that shows how a long planning run gets on.

use std::io::{IsTerminal, Write};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use tsn_profiles::plan::Progress;

const QUIET_AT_FIRST: Duration = Duration::from_secs(1);

pub(crate) struct ProgressLine {
    is_terminal: bool,
    /// When the next is due, and whether there has been one.
    state: Mutex<(Instant, bool)>,
}

impl ProgressLine {
    pub(crate) fn new() -> Self {
        Self {
            is_terminal: std::io::stderr().is_terminal(),
            state: Mutex::new((Instant::now() + QUIET_AT_FIRST, false)),
        }
    }

    pub(crate) fn show(&self, Progress { placed, wanted, percent_searched, .. }: Progress) {
        let Some(mut state) = self.state.lock().ok().filter(|state| state.0 <= Instant::now()) else {
            return;
        };
        // A terminal gets one line that changes, and a log a few that stay.
        let (pause, end) = if self.is_terminal { (200, "\x1b[K\r") } else { (2_000, "\n") };
        *state = (Instant::now() + Duration::from_millis(pause), true);
        let _ = write!(
            std::io::stderr(),
            "planning: {placed} of {wanted} streams placed, {percent_searched}% of search-time used{end}"
        );
    }
}

impl Drop for ProgressLine {
    fn drop(&mut self) {
        if self.is_terminal && self.state.get_mut().is_ok_and(|state| state.1) {
            let _ = write!(std::io::stderr(), "\x1b[K");
        }
    }
}
