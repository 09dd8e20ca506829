//! Waiting for things to happen: input, changes of links and tc, and steps of the system clock.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::time::TimeSpec;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

use super::Result;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Readiness {
    pub(crate) readable: bool,
    /// An error, or a transmit timestamp.
    pub(crate) error: bool,
}

/// Waits until one of `sources` is ready, or the time is up.
pub(crate) fn wait<'a>(
    sources: impl IntoIterator<Item = BorrowedFd<'a>>,
    limit: Option<Duration>,
) -> Vec<Readiness> {
    let mut polled: Vec<PollFd<'_>> =
        sources.into_iter().map(|source| PollFd::new(source, PollFlags::POLLIN)).collect();
    // After a signal, nothing is ready and the caller comes round again.
    let _ = ppoll(&mut polled, limit.map(TimeSpec::from), None);
    let readiness = |flags: PollFlags| Readiness {
        readable: flags.contains(PollFlags::POLLIN),
        error: flags.contains(PollFlags::POLLERR),
    };
    polled.iter().map(|source| source.revents().map(readiness).unwrap_or_default()).collect()
}

/// Becomes ready when something has changed. What it was does not matter, as the reader looks at
/// everything again; so notifications that the kernel drops do no harm either.
pub(crate) struct Changes(Socket);

impl Changes {
    pub(crate) fn of_links() -> Result<Self> {
        Self::open(&[libc::RTNLGRP_LINK])
    }

    pub(crate) fn of_links_and_traffic_control() -> Result<Self> {
        Self::open(&[libc::RTNLGRP_LINK, libc::RTNLGRP_TC, libc::RTNLGRP_MDB])
    }

    fn open(groups: &[u32]) -> Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind(&SocketAddr::new(0, 0))?;
        groups.iter().try_for_each(|&group| socket.add_membership(group))?;
        socket.set_non_blocking(true)?;
        Ok(Self(socket))
    }

    pub(crate) fn drain(&self) {
        let overflowed = |error: std::io::Error| error.raw_os_error() == Some(libc::ENOBUFS);
        while self.0.recv(&mut &mut [0; 16][..], 0).map_or_else(overflowed, |_| true) {}
    }
}

impl AsFd for Changes {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Becomes ready when anybody steps the system clock.
pub(crate) struct ClockSteps(TimerFd);

impl ClockSteps {
    pub(crate) fn open() -> Result<Self> {
        let steps =
            Self(TimerFd::new(ClockId::CLOCK_REALTIME, TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC)?);
        steps.rearm();
        Ok(steps)
    }

    pub(crate) fn rearm(&self) {
        let never = Expiration::OneShot(TimeSpec::new(libc::time_t::MAX, 0));
        // After a step this reports that there was one, and arms the timer all the same.
        let _ = self
            .0
            .set(never, TimerSetTimeFlags::TFD_TIMER_ABSTIME | TimerSetTimeFlags::TFD_TIMER_CANCEL_ON_SET);
    }
}

impl AsFd for ClockSteps {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
