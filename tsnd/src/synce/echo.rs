//! Tells when an offer may be our own frequency come back round a ring, which do-not-use cannot.

use std::collections::VecDeque;
use std::time::Duration;

use super::esmc::{Chain, Identity};

/// No real chain is longer, and a loop's count rises until it is.
const LONGEST_CHAIN: u16 = 64;
/// The time for a change to go round a ring, with one frame lost on the way.
const FADING: Duration = Duration::from_secs(2);
const MOST_REMEMBERED: usize = 32;

#[derive(Debug, Clone, Default)]
pub(super) struct Echoes {
    present: Option<Chain>,
    /// Chains that we have announced, until they will have faded.
    past: VecDeque<(Chain, Duration)>,
}

fn may_continue(heard: Chain, ours: Chain) -> bool {
    heard.originator == ours.originator && heard.length() > ours.length()
}

pub(super) fn is_loop(heard: Chain, own: Identity) -> bool {
    heard.originator == own || heard.length() > LONGEST_CHAIN
}

impl Echoes {
    pub(super) fn announce(&mut self, now: Duration, chain: Chain) {
        self.past.retain(|(_, until)| now < *until);
        if let Some(old) = self.present.replace(chain).filter(|old| *old != chain) {
            self.past.truncate(MOST_REMEMBERED - 1);
            self.past.push_front((old, now + FADING));
        }
    }

    pub(super) fn may_echo_present(&self, heard: Chain) -> bool {
        self.present.is_some_and(|ours| may_continue(heard, ours))
    }

    pub(super) fn may_echo_past(&self, now: Duration, heard: Chain) -> bool {
        self.past.iter().any(|&(ours, until)| now < until && may_continue(heard, ours))
    }

    pub(super) fn timers(&self) -> impl Iterator<Item = Duration> {
        self.past.iter().map(|(_, until)| *until)
    }
}
