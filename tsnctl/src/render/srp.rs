//! Stream reservation as text.

use tsnd::api::{SrpPortStatus, SrpStatus, SrpStreamStatus};

use super::counted;
use super::table::{or_dash, sections, table};

/// A neighbour may register thousands.
const MOST_VLANS: usize = 8;

fn list(items: &[impl ToString]) -> String {
    let mut words: Vec<String> = items.iter().take(MOST_VLANS).map(ToString::to_string).collect();
    words.extend((items.len() > MOST_VLANS).then(|| format!("and {} more", items.len() - MOST_VLANS)));
    or_dash((!words.is_empty()).then(|| words.join(", ")))
}

fn port(port: &SrpPortStatus) -> [String; 5] {
    let faults =
        [(port.malformed_frames, "malformed frame"), (port.ignored_declarations, "ignored declaration")];
    let faults =
        faults.into_iter().filter(|(count, _)| *count > 0).map(|(count, what)| counted(count as usize, what));
    let domain = match (port.up, port.domains.is_empty()) {
        (false, _) => "down or blocked".into(),
        (true, true) => "boundary".into(),
        (true, false) => list(&port.domains),
    };
    let reserved = or_dash(Some(port.reserved).filter(|rate| rate.0 > 0));
    [port.name.clone(), domain, list(&port.vlans), reserved, faults.collect::<Vec<_>>().join(", ")]
}

fn why(stream: &SrpStreamStatus) -> Option<String> {
    let place = stream.failed_at.map(|place| format!("code {} at {place}: ", stream.failure_code));
    Some(place.unwrap_or_default() + stream.reason.as_ref()?)
}

fn stream(stream: &SrpStreamStatus) -> [String; 7] {
    [
        stream.stream_id.to_string(),
        format!("{} -> {}", or_dash(stream.ingress.as_ref()), or_dash(stream.egress.as_ref())),
        stream.state.to_string(),
        or_dash(stream.class),
        or_dash(stream.bandwidth),
        or_dash(stream.accumulated_latency),
        why(stream).unwrap_or_default(),
    ]
}

pub(super) fn status(status: &SrpStatus) -> String {
    let mut head = match status.hybrid {
        true => "srp: hybrid; `tsnctl srp serve` decides\n".to_owned(),
        false => {
            "srp: distributed; its latencies are added up hop by hop, and are no proven bounds\n".to_owned()
        }
    };
    head.extend(status.problems.iter().map(|problem| format!("  {problem}\n")));
    sections([
        head,
        table(["PORT", "CLASSES", "VLANS", "RESERVED", "FAULTS"], status.ports.iter().map(port)),
        table(
            ["STREAM", "IN -> OUT", "STATE", "CLASS", "RATE", "LATENCY", "WHY"],
            status.streams.iter().map(stream),
        ),
    ])
}
