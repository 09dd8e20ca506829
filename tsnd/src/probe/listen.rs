//! Measures a talker's test frames against the stream's bound.

use std::collections::HashMap;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use serde::Serialize;
use tsn_profiles::config::NodeStream;
use tsn_profiles::{Bytes, Nanos};
use tsn_ptp::Span;

use super::frame::{Layout, Stamp};
use super::histogram::{self, Bin};
use crate::api::Error;
use crate::kernel::packet::PacketSocket;
use crate::kernel::{clock, device, events};

/// Preamble and gap, which are over or yet to come when a timestamp is taken.
const UNSTAMPED_BYTES: u64 = 20;
/// Frames are read in batches, as their timestamps do not depend on when.
const BATCH_PAUSE: Duration = Duration::from_millis(5);

/// When to stop, and whose timestamps to trust.
#[derive(Debug, Clone, Copy)]
pub struct ListenOptions {
    /// Stop after so many frames; otherwise with the talker's last.
    pub count: Option<u32>,
    /// Give up after so long without a frame.
    pub timeout: Duration,
    /// The NIC's clock shows the same time as the talker's system clock.
    pub nic_clock_is_good: bool,
    /// tsnd has the stream.
    pub applied: bool,
}

/// What a listener saw.
#[derive(Debug, Clone, Default, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct ListenReport {
    /// The stream.
    pub stream: String,
    /// Frames that came, each counted once.
    pub received: u64,
    /// Frames that the talker sent meanwhile, and that did not come.
    pub lost: u64,
    /// Frames above the bound.
    pub late: u64,
    /// Frames that came again.
    pub duplicates: u64,
    /// The plan's bound at this listener.
    #[serde(rename = "bound-ns")]
    pub bound: Nanos,
    /// The least latency. A launch-time frame may leave early, so it can be negative.
    pub min_latency_ns: Option<i64>,
    /// The mean latency.
    pub mean_latency_ns: Option<i64>,
    /// The worst latency.
    pub max_latency_ns: Option<i64>,
    /// `hardware`; or `software`, which adds this host's time to take a frame in.
    pub timestamps: &'static str,
    /// The latencies.
    pub histogram: Vec<Bin>,
}

struct Tally {
    report: ListenReport,
    /// The sequence numbers that are waited for, once the first frame has told.
    expected: Option<std::ops::Range<u32>>,
    /// A bit for each that has come.
    seen: HashMap<u32, u64>,
    latency_sum: i128,
}

impl Tally {
    fn add(&mut self, sequence: u32, latency_ns: i64) {
        let (word, bit) = (self.seen.entry(sequence / 64).or_default(), 1 << (sequence % 64));
        let report = &mut self.report;
        if std::mem::replace(word, *word | bit) & bit != 0 {
            report.duplicates += 1;
            return;
        }
        report.received += 1;
        report.late += u64::from(latency_ns > report.bound.0 as i64);
        report.min_latency_ns = Some(report.min_latency_ns.map_or(latency_ns, |least| least.min(latency_ns)));
        report.max_latency_ns = report.max_latency_ns.max(Some(latency_ns));
        histogram::add(&mut report.histogram, Nanos(latency_ns.max(0).unsigned_abs()));
        self.latency_sum += i128::from(latency_ns);
        report.mean_latency_ns = Some((self.latency_sum / i128::from(report.received)) as i64);
    }

    fn missing(&self) -> Option<u64> {
        self.expected.as_ref().map(|expected| expected.len() as u64 - self.report.received)
    }
}

/// The first frame that this listener should have seen: those sent before it started are not lost.
fn first_expected(stream: &NodeStream, first: Stamp, listening: Duration) -> u32 {
    let traffic = stream.spec.traffic;
    let intervals =
        (listening.as_nanos() as u64).saturating_sub(stream.latency.0) / traffic.interval.0.max(1);
    let frames = intervals.saturating_mul(traffic.max_frames_per_interval.into());
    first.sequence.saturating_sub(u32::try_from(frames).unwrap_or(u32::MAX))
}

/// Listens until the talker is done.
pub fn listen(stream: &NodeStream, options: ListenOptions) -> Result<ListenReport, Error> {
    let (spec, layout) = (&stream.spec, Layout::of(&stream.spec)?);
    // A profile of one host knows no listeners, so the far host uses the talker's own entry.
    let port = stream.ingress.as_ref().or(stream.egress.first().map(|egress| &egress.port));
    let Some(port) = port.filter(|_| stream.ingress.is_none() || stream.egress.is_empty()) else {
        return Err(Error::invalid(
            format!("this node only forwards {:?}", spec.name),
            "run listen on one of its listeners",
        ));
    };
    let (port, link) = super::find_links(stream, port, options.applied)?;
    let failure = |error| Error::kernel(format!("cannot listen on {}", link.name), &error);
    let socket = PacketSocket::open(link.index, layout.ethertype).map_err(failure)?;
    socket.keep_only(layout.stamp_offset(), layout.mark).map_err(failure)?;
    [true, false].into_iter().try_for_each(|hardware| socket.enable_timestamps(hardware)).map_err(failure)?;
    if layout.destination().is_group() {
        socket.join(layout.destination()).map_err(failure)?;
    }
    let rest_of_frame = device::speed(&port.name)
        .map(|speed| speed.time_of(Bytes(spec.traffic.wire_frame().0 - UNSTAMPED_BYTES)));
    let rest_of_frame =
        rest_of_frame.filter(|_| options.nic_clock_is_good).map(|time| Span::from_nanos(time.0 as i64));

    let report = ListenReport {
        stream: spec.name.clone(),
        bound: stream.latency,
        timestamps: "hardware",
        histogram: histogram::empty(stream.latency),
        ..ListenReport::default()
    };
    let mut tally = Tally { report, expected: None, seen: HashMap::new(), latency_sum: 0 };
    let patience = options.timeout.max(Duration::from(spec.traffic.interval * 2 + stream.latency));
    let (started, mut buffer) = (clock::tai_now(), [0; 128]);
    let mut deadline = Instant::now() + patience;
    while tally.missing() != Some(0) && Instant::now() < deadline {
        events::wait([socket.as_fd()], Some(deadline.saturating_duration_since(Instant::now())));
        std::thread::sleep(BATCH_PAUSE);
        let tai_offset = Span::from_nanos(
            ((clock::tai_now() - clock::utc_now()).nanos_f64() / 1e9).round() as i64 * 1_000_000_000,
        );
        while let Some(frame) = socket.receive(&mut buffer) {
            let Some(stamp) = layout.read(&buffer[..frame.length]) else { continue };
            let by_hardware =
                frame.hardware_time.zip(rest_of_frame).map(|(first_bit, rest)| first_bit + rest);
            let arrival = by_hardware.unwrap_or_else(|| {
                tally.report.timestamps = "software";
                frame.software_time.map_or_else(clock::tai_now, |utc| utc + tai_offset)
            });
            let expected = tally.expected.get_or_insert_with(|| {
                let first = first_expected(
                    stream,
                    stamp,
                    Duration::from_nanos((arrival - started).nanos().max(0) as u64),
                );
                first..options.count.map_or(stamp.total, |count| stamp.total.min(first.saturating_add(count)))
            });
            // After the last frame, only stragglers are left to wait for.
            let is_last = stamp.sequence + 1 >= expected.end;
            let straggling = Instant::now() + Duration::from(stream.latency) + Duration::from_millis(200);
            deadline = if is_last { deadline.min(straggling) } else { Instant::now() + patience };
            if expected.contains(&stamp.sequence) {
                tally
                    .add(stamp.sequence, (arrival - tsn_ptp::Time::from_nanos(stamp.sent_ns.into())).nanos());
            }
        }
    }
    tally.report.lost = tally.missing().unwrap_or(0);
    Ok(tally.report)
}
