//! Sends a stream's full allowance, on time.

use std::net::IpAddr;

use nix::errno::Errno;
use serde::Serialize;
use tsn_profiles::config::NodeStream;
use tsn_profiles::{MacAddress, Shaper};
use tsn_ptp::Time;

use super::frame::{Layout, Stamp};
use crate::api::Error;
use crate::kernel::clock::tai_now;
use crate::kernel::packet::PacketSocket;
use crate::kernel::{device, process};

/// How long before a handover the talker wakes. It spins for what is left, as waking takes time.
const WAKE_AHEAD_NS: u64 = 20_000;

/// What a talker did.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct TalkReport {
    /// The stream.
    pub stream: String,
    /// Frames handed to the kernel.
    pub sent: u32,
    /// Frames that the kernel dropped at once.
    pub dropped: u32,
    /// Intervals left out because this program woke too late to keep its offset.
    pub missed_intervals: u64,
    /// The least time by which an interval's first frame was with the kernel before its offset; negative
    /// if after. Only for a stream that is sent ahead of a window.
    pub least_lead_ns: Option<i64>,
    /// Whether it ran with real-time priority.
    pub real_time: bool,
}

fn now_ns() -> u64 {
    tai_now().nanos() as u64
}

fn addresses_of(port: &str) -> Vec<IpAddr> {
    let own = nix::ifaddrs::getifaddrs().into_iter().flatten().filter(|entry| entry.interface_name == port);
    let ip = |address: nix::sys::socket::SockaddrStorage| {
        address
            .as_sockaddr_in()
            .map(|v4| v4.ip().into())
            .or(address.as_sockaddr_in6().map(|v6| v6.ip().into()))
    };
    own.filter_map(|entry| ip(entry.address?)).collect()
}

/// Sends `total` frames. Unless the plan is `applied`, no gate holds a frame until its offset, so it
/// is handed over only then.
pub fn talk(stream: &NodeStream, total: u32, applied: bool) -> Result<TalkReport, Error> {
    let (spec, layout) = (&stream.spec, Layout::of(&stream.spec)?);
    let Some(egress) = stream.egress.first().filter(|_| stream.ingress.is_none()) else {
        return Err(Error::invalid(
            format!("this node is not the talker of {:?}", spec.name),
            "run talk on the stream's talker",
        ));
    };
    let (port, link) = super::find_links(stream, &egress.port, applied)?;
    let failure = |error| Error::kernel(format!("cannot send on {}", link.name), &error);
    let socket = PacketSocket::open(link.index, 0).map_err(failure)?;
    socket.enlarge_buffers().map_err(failure)?;
    let launches = spec.launch_time && applied;
    if launches {
        socket.enable_launch_times().map_err(failure)?;
    }
    let (source, own_ips) = (link.mac.unwrap_or(MacAddress([0; 6])), addresses_of(&link.name));
    let frame_ns = device::speed(&port.name).map_or(0, |speed| speed.time_of(spec.traffic.wire_frame()).0);
    let (interval, scheduled) = (spec.traffic.interval.0.max(1), spec.shaper == Shaper::Scheduled);
    let ahead = if scheduled && applied { stream.send_ahead.0 } else { 0 };
    let first_after = |time: u64| {
        (time + ahead + WAKE_AHEAD_NS).saturating_sub(stream.offset.0).next_multiple_of(interval)
            + stream.offset.0
    };

    let real_time = process::become_real_time();
    let mut report = TalkReport {
        stream: spec.name.clone(),
        sent: 0,
        dropped: 0,
        missed_intervals: 0,
        least_lead_ns: None,
        real_time,
    };
    // The first frame takes longest to build and send, so it gets a spare millisecond.
    let mut due = first_after(now_ns() + 1_000_000);
    while report.sent < total {
        let handover = due - ahead;
        let spin = if ahead < 5 * WAKE_AHEAD_NS && scheduled { WAKE_AHEAD_NS } else { 0 };
        process::sleep_until_tai(Time::from_nanos((handover - spin).into()));
        while (handover - spin..handover).contains(&now_ns()) {}
        // Sent now, the frames could miss their window or crowd the next interval's. A host that wakes
        // a talker so late is busy, and may well hold the send up too.
        let tolerance = if ahead > 0 { ahead - ahead / 4 } else { interval / 2 };
        if now_ns() > handover + tolerance {
            let next = first_after(now_ns()).max(due + interval);
            report.missed_intervals += (next - due) / interval;
            due = next;
            continue;
        }
        for index in 0..u32::from(spec.traffic.max_frames_per_interval).min(total - report.sent) {
            let stamp =
                Stamp { sequence: report.sent, total, sent_ns: if ahead > 0 { due } else { now_ns() } };
            let launch = launches.then(|| Time::from_nanos((due + u64::from(index) * frame_ns).into()));
            match socket.send(&layout.build(source, &own_ips, stamp), launch) {
                Err(error)
                    if [Errno::ENOBUFS, Errno::EAGAIN, Errno::ENETDOWN]
                        .into_iter()
                        .any(|errno| error.is(errno)) =>
                {
                    report.dropped += 1
                }
                result => result.map_err(failure)?,
            }
            report.sent += 1;
            if index == 0 && ahead > 0 {
                let lead = due as i64 - now_ns() as i64;
                report.least_lead_ns = Some(report.least_lead_ns.map_or(lead, |least| least.min(lead)));
            }
        }
        due += interval;
    }
    Ok(report)
}
