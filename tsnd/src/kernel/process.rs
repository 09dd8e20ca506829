//! This process and its callers: signals, scheduling, memory and credentials.
#![expect(unsafe_code, reason = "nix has no sched_setscheduler or malloc_trim")]

use std::os::unix::net::UnixStream;

use nix::sys::signal::{SigSet, Signal};
use nix::sys::socket::{getsockopt, sockopt};
use nix::sys::time::TimeSpec;
use nix::time::{ClockId, ClockNanosleepFlags, clock_nanosleep};
use nix::unistd::{Gid, Uid, User};
use tsn_ptp::Time;

use super::Result;

/// The signals that ask a program to end.
pub(crate) struct Termination(SigSet);

impl Termination {
    /// Holds them back for [`wait`](Self::wait). Call it before any thread is started.
    pub(crate) fn catch() -> Result<Self> {
        let signals = Signal::SIGTERM | Signal::SIGINT | Signal::SIGHUP;
        signals.thread_block()?;
        Ok(Self(signals))
    }

    pub(crate) fn wait(&self) {
        while self.0.wait().is_err() {}
    }
}

/// Lets this thread run ahead of ordinary ones. Returns whether it may.
pub(crate) fn become_real_time() -> bool {
    // SAFETY: sched_param is made of integers, for which zero is valid.
    let mut parameters: libc::sched_param = unsafe { std::mem::zeroed() };
    // Below the threads that serve interrupts, which run at 50.
    parameters.sched_priority = 40;
    // SAFETY: the pointer is to a whole sched_param.
    unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &parameters) == 0 }
}

/// glibc keeps what each thread has freed unless it is asked, so the daemon would creep up to the sum of their peaks.
pub(crate) fn return_spare_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer, and touches only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
}

pub(crate) fn sleep_until_tai(time: Time) {
    let time = TimeSpec::from(std::time::Duration::from_nanos(time.nanos() as u64));
    while clock_nanosleep(ClockId::CLOCK_TAI, ClockNanosleepFlags::TIMER_ABSTIME, &time)
        == Err(nix::errno::Errno::EINTR)
    {}
}

/// Who is at the other end of a socket, as the kernel vouches.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Peer {
    pub(crate) user: Uid,
    group: Gid,
}

impl Peer {
    pub(crate) fn of(stream: &UnixStream) -> Result<Self> {
        let credentials = getsockopt(stream, sockopt::PeerCredentials)?;
        Ok(Self { user: credentials.uid().into(), group: credentials.gid().into() })
    }

    /// Whether it is root or the daemon's own user, or belongs to `group`.
    pub(crate) fn is_trusted(&self, group: Option<Gid>) -> bool {
        let listed_groups = || {
            let user = User::from_uid(self.user).ok()??;
            nix::unistd::getgrouplist(&std::ffi::CString::new(user.name).ok()?, user.gid).ok()
        };
        let is_member =
            |group| self.group == group || listed_groups().is_some_and(|groups| groups.contains(&group));
        self.user.is_root() || self.user == Uid::effective() || group.is_some_and(is_member)
    }
}
