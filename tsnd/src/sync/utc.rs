//! Keeps the kernel's TAI offset and leap second in step with what gPTP announces.

use std::time::Duration;

use tsn_ptp::{Node, TimeProperties};

use super::disciplined::Disciplined;
use crate::kernel::Result;
use crate::kernel::clock::Leap;

/// The kernel marks the clock as unsynchronised if nobody has said otherwise for some hours.
const STATUS_INTERVAL: Duration = Duration::from_secs(10);

/// A step makes the kernel forget when its leap is due. It works that out again only if the leap is
/// withdrawn over the turn of a second, and then set anew.
const LEAP_WITHDRAWAL: Duration = Duration::from_millis(1_500);

#[derive(Debug, Default)]
pub(super) struct Utc {
    /// The kernel's offset and leap as we last saw or left them.
    kernel: Option<(i32, Leap)>,
    next_status: Duration,
    /// How often the system clock has been stepped or meddled with, and until when that keeps a leap withdrawn.
    upsets: u64,
    no_leap_until: Duration,
}

impl Utc {
    /// `follows_master` says that the time comes from the network; `owns_system` that we may set the kernel's.
    pub(super) fn update(
        &mut self,
        now: Duration,
        node: &mut Node,
        system: &mut Disciplined,
        follows_master: bool,
        owns_system: bool,
    ) -> Result<()> {
        let mut own = node.config().time_properties;
        let seen = (system.steering.tai_offset, system.steering.leap);
        if follows_master {
            // Taken over, so that it still holds if this node becomes the grandmaster.
            adopt(&mut own, node.time_properties(0), owns_system);
        } else if self.kernel != Some(seen) {
            // An NTP daemon or a leap second has changed it. 0 means that nobody has set it.
            own.utc_offset =
                i16::try_from(seen.0).ok().filter(|offset| *offset > 0).unwrap_or(own.utc_offset);
            (own.leap61, own.leap59) = (seen.1 == Leap::Insert, seen.1 == Leap::Delete);
        }
        node.set_time_properties(now, own);
        let was_announced = self.kernel.replace(seen).is_some();
        if !owns_system {
            return Ok(());
        }

        let leap = match (own.leap61, own.leap59) {
            (true, _) => Leap::Insert,
            (_, true) => Leap::Delete,
            _ => Leap::None,
        };
        // The kernel has made the leap, and the Announce that says so is still on its way.
        if seen.1 == Leap::Done && leap != Leap::None {
            return Ok(());
        }
        if seen.0 != i32::from(own.utc_offset) {
            system.set_tai_offset(own.utc_offset.into())?;
        }
        let upsets = system.steps + system.foreign_changes;
        if std::mem::replace(&mut self.upsets, upsets) != upsets && follows_master {
            self.no_leap_until = now + LEAP_WITHDRAWAL;
        }
        let leap = if now < self.no_leap_until { Leap::None } else { leap };
        // As grandmaster we leave the status to whatever keeps the system clock, but for a leap set through pmc.
        let refresh = follows_master && (now >= self.next_status || system.steering.kernel_loop);
        if refresh || (leap != seen.1 && (follows_master || (was_announced && seen.1 != Leap::Done))) {
            system.clock.set_status(leap)?;
            self.next_status = now + STATUS_INTERVAL;
            system.steering.leap = leap;
        }
        self.kernel = Some((system.steering.tai_offset, system.steering.leap));
        Ok(())
    }
}

fn adopt(own: &mut TimeProperties, announced: TimeProperties, with_leap: bool) {
    own.ptp_timescale = announced.ptp_timescale;
    // ptp4l announces a good offset without vouching for it; some devices announce 0.
    let believable = announced.utc_offset_valid || announced.utc_offset >= own.utc_offset;
    if announced.ptp_timescale && believable && announced.utc_offset >= 0 {
        own.utc_offset = announced.utc_offset;
    }
    // Only the kernel would tell us that the leap is over, so it is kept only if the kernel gets it.
    let with_leap = with_leap && announced.ptp_timescale;
    (own.leap61, own.leap59) = (with_leap && announced.leap61, with_leap && announced.leap59);
}
