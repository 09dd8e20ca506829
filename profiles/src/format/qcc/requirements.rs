//! What a Talker or Listener group asks of the network.

use crate::format::document::{Cursor, Table};
use crate::format::draft::{DELAYS, INTERVALS};
use crate::model::stream::{Shaper, TimeAware, Traffic};
use crate::model::units::{Bytes, Nanos};

/// The latency limit, where 0 is none, and the number of trees.
pub(in crate::format) fn read_requirements(cursor: Option<Cursor<'_>>) -> (Option<Nanos>, u8) {
    let Some(wanted) = cursor.and_then(|cursor| cursor.table(&["num-seamless-trees", "max-latency"])) else {
        return (None, 1);
    };
    let limit = nanos(wanted, "max-latency").filter(|limit| limit.0 > 0);
    (limit, wanted.integer("num-seamless-trees", 0..=u8::MAX).unwrap_or(1).max(1))
}

fn nanos(table: Table<'_>, key: &str) -> Option<Nanos> {
    table.integer(key, 0..=u32::MAX.into()).map(Nanos)
}

pub(in crate::format) fn read_time_aware(traffic: Table<'_>) -> Option<TimeAware> {
    let offsets =
        traffic.table("time-aware", &["earliest-transmit-offset", "latest-transmit-offset", "jitter"])?;
    Some(TimeAware {
        earliest_offset: nanos(offsets, "earliest-transmit-offset").unwrap_or_default(),
        latest_offset: nanos(offsets, "latest-transmit-offset").unwrap_or(Nanos(u64::MAX)),
        jitter: Nanos(offsets.integer("jitter", 0..=DELAYS.end().0).unwrap_or(0)),
    })
}

/// A talker that sends at its offset gets windows, whatever algorithm it names.
pub(in crate::format) fn read_shaper(traffic: Table<'_>, time_aware: Option<TimeAware>) -> Option<Shaper> {
    const ALGORITHMS: [(&str, u8); 4] = [
        ("strict_priority", 0),
        ("credit_based_shaper", 1),
        ("enhanced_transmission_selection", 2),
        ("ats_transmission_selection", 3),
    ];
    let cursor = traffic.get("transmission-selection");
    match cursor.map_or(Some(0), |cursor| cursor.choice(&ALGORITHMS))? {
        _ if time_aware.is_some() => Some(Shaper::Scheduled),
        0 => Some(Shaper::Priority),
        1 => Some(Shaper::Credit),
        3 => Some(Shaper::Async),
        _ => cursor?.fail(
            "enhanced transmission selection gives no latency bound",
            "use 0 (strict priority) or 1 (credit-based)",
        ),
    }
}

pub(super) fn read_traffic(cursor: Cursor<'_>) -> Option<(Shaper, Traffic, Option<TimeAware>)> {
    let traffic = cursor.table(&[
        "interval",
        "max-frames-per-interval",
        "max-frame-size",
        "transmission-selection",
        "time-aware",
    ])?;
    let time_aware = read_time_aware(traffic);
    let interval = traffic.need("interval", r#"{"numerator": 1, "denominator": 1000}"#);
    let interval = interval.and_then(|interval| read_interval(interval, time_aware.is_some()));
    let max_frames_per_interval = traffic.integer("max-frames-per-interval", 1..=u16::MAX).unwrap_or(1);
    let frame_size = traffic.need("max-frame-size", "128").and_then(|size| size.integer(1..=u16::MAX));
    let shaper = read_shaper(traffic, time_aware)?;
    Some((
        shaper,
        Traffic { interval: interval?, max_frames_per_interval, max_frame_size: Bytes(frame_size?.into()) },
        time_aware,
    ))
}

/// Rounding down only reserves a little more, but a schedule would drift against the talker.
fn read_interval(cursor: Cursor<'_>, must_be_exact: bool) -> Option<Nanos> {
    let fraction = cursor.table(&["numerator", "denominator"])?;
    let [numerator, denominator] = [("numerator", "1"), ("denominator", "1000")]
        .map(|(key, example)| fraction.need(key, example)?.integer(1..=u64::from(u32::MAX)));
    let (numerator, denominator) = (numerator?, denominator?);
    let interval = Nanos(numerator * 1_000_000_000 / denominator);
    let described = format!("an interval of {numerator}/{denominator} s");
    if !INTERVALS.contains(&interval) {
        let help = format!("choose one from {} to {}", INTERVALS.start(), INTERVALS.end());
        return cursor.fail(format!("{described} is out of range"), help);
    }
    if must_be_exact && interval.0 * denominator != numerator * 1_000_000_000 {
        let help = "state a multiple of it that is, with as many times the frames";
        return cursor.fail(format!("{described} is not whole nanoseconds, which gates need"), help);
    }
    Some(interval)
}
