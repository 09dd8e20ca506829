//! Ctrl-C and its like, held back while nodes are half changed.

use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

/// From its making to the end of the process, in this thread and those that it starts.
pub(super) struct HeldSignals(Option<SignalFd>);

impl HeldSignals {
    pub(super) fn new() -> Self {
        let signals: SigSet = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP].into_iter().collect();
        let queue = SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC);
        Self(queue.ok().filter(|_| signals.thread_block().is_ok()))
    }

    pub(super) fn has_come(&self) -> bool {
        self.0.as_ref().is_some_and(|queue| matches!(queue.read_signal(), Ok(Some(_))))
    }
}
