//! How much work is left to spend on streams that do not fit at once.
//!
//! Work is counted in steps and never by a clock, so that every host comes to the same plan.

use crate::Nanos;

/// About what one look into a port's timetable takes on a desktop processor, with its share of all else.
const STEP: Nanos = Nanos(50);

#[derive(Debug, Clone, Copy)]
pub(super) struct Effort {
    allowed: u64,
    pub(super) spent: u64,
}

impl Effort {
    pub(super) fn of(time: Nanos) -> Self {
        Self::of_steps(time.0 / STEP.0)
    }

    pub(super) fn of_steps(allowed: u64) -> Self {
        Self { allowed, spent: 0 }
    }

    pub(super) fn spend(&mut self, steps: usize) {
        self.spent += steps as u64;
    }

    pub(super) fn left(&self) -> u64 {
        self.allowed.saturating_sub(self.spent)
    }

    pub(super) fn percent_spent(&self) -> u8 {
        (self.spent.min(self.allowed) * 100 / self.allowed.max(1)) as u8
    }
}

/// How far a planner has come. It is reported many times a second.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The streams that have a place so far.
    pub placed: usize,
    /// The streams that want one.
    pub wanted: usize,
    /// The share of `search-time` that is used up.
    pub percent_searched: u8,
}

/// Runs `second` on another thread, if there is one to be had.
pub(super) fn side_by_side<A, B: Send>(first: impl FnOnce() -> A, second: impl Fn() -> B + Sync) -> (A, B) {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, &second);
        let result = first();
        match thread {
            Ok(thread) => (result, thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))),
            Err(_) => (result, second()),
        }
    })
}
