//! Reservations as a configuration for the engine, and back.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tsn_profiles::config::NodeStream;
use tsn_profiles::{BitRate, Bytes, Nanos, NodeConfig};

use super::protocol::{CLASSES, bandwidth, longest_wait};
use crate::api::hybrid::Reservation;
use crate::api::{Error, SrClass};

/// A class without streams keeps its queue and its shaper, so that no stream is disturbed when one comes.
const IDLE_SLOPE: BitRate = BitRate(100_000);
const LEAST_QUEUE_FRAMES: u64 = 128;
/// A queue holds so many intervals' frames, so that a stall delays them and does not lose them.
const QUEUE_INTERVALS: u64 = 32;
const BEST_EFFORT_FRAMES: u32 = 1_000;
const SYNC_ERROR: Nanos = Nanos(1_000);
const VERSION: u32 = 1;

/// The `origin` of a configuration that SRP has made.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Origin {
    srp_version: u32,
    reservations: Vec<Reservation>,
}

/// A port as it is now.
#[derive(Debug, Clone)]
pub(super) struct Port {
    pub(super) name: String,
    pub(super) speed: BitRate,
    pub(super) mtu: Bytes,
    /// It keeps its queues although no stream may leave by it.
    pub(super) has_queues: bool,
}

/// `None` if SRP has not made the configuration.
pub(super) fn reservations(config: &NodeConfig) -> Option<Vec<Reservation>> {
    // A user's origin may be long, and is not worth parsing.
    let origin = config.origin.as_deref().filter(|origin| origin.starts_with(r#"{"srp-version""#))?;
    let origin: Origin = serde_json::from_str(origin).ok()?;
    (origin.srp_version == VERSION).then_some(origin.reservations)
}

/// Those of `reservations` that a configuration provides for, whoever has made it.
pub(super) fn carried(config: Option<&NodeConfig>, reservations: &[Reservation]) -> Vec<Reservation> {
    let is_carried = |Reservation { talker, class, ingress, egress }: &&Reservation| {
        let name = talker.stream_id.to_string();
        let does = |stream: &NodeStream| {
            let (spec, traffic) = (&stream.spec, stream.spec.traffic);
            (spec.vlan, spec.destination_mac, &stream.ingress)
                == (talker.vlan, talker.destination_mac, ingress)
                && (traffic.interval, traffic.max_frames_per_interval, traffic.max_frame_size.0)
                    == (class.interval(), talker.max_frames_per_interval, talker.max_frame_size.into())
                && egress.iter().all(|port| stream.egress.iter().any(|it| it.port == *port))
        };
        config
            .iter()
            .flat_map(|config| &config.streams)
            .any(|stream| stream.spec.name == name && does(stream))
    };
    reservations.iter().filter(is_carried).cloned().collect()
}

fn credit_queue(class: SrClass, port: &Port, reservations: &[Reservation]) -> Value {
    let own = || reservations.iter().filter(|it| it.class == class && it.egress.contains(&port.name));
    let slope = own().map(|it| bandwidth(&it.talker, class)).sum::<BitRate>().max(IDLE_SLOPE);
    let frames: u64 = own().map(|it| u64::from(it.talker.max_frames_per_interval)).sum();
    let gained_bits =
        u128::from(slope.0) * u128::from(longest_wait(class, port.speed, port.mtu).0) / 1_000_000_000;
    json!({
        "role": "credit",
        "limit-frames": (frames * QUEUE_INTERVALS).max(LEAST_QUEUE_FRAMES),
        "credit": {
            "idle-slope-kbps": slope.0.div_ceil(1_000),
            "hi-credit-bytes": (gained_bits as u64).div_ceil(8),
            // These two follow from the others.
            "send-slope-kbps": 0,
            "lo-credit-bytes": 0,
        },
    })
}

fn port_config(port: &Port, has_queues: bool, reservations: &[Reservation]) -> Value {
    let others = [("gptp", LEAST_QUEUE_FRAMES as u32), ("best-effort", BEST_EFFORT_FRAMES)];
    let others = others.map(|(role, frames)| json!({"role": role, "limit-frames": frames}));
    let queues = CLASSES.map(|class| credit_queue(class, port, reservations)).into_iter().chain(others);
    json!({
        "name": port.name,
        "speed-bps": port.speed,
        "mtu": port.mtu,
        // The engine goes by the chip that it finds.
        "model": "generic",
        "offload": "auto",
        "hardware-timing": false,
        "preemption": false,
        "queues": queues.filter(|_| has_queues).collect::<Vec<_>>(),
    })
}

fn stream(Reservation { talker, class, ingress, egress }: &Reservation) -> Value {
    let queue = CLASSES.iter().position(|it| it == class);
    json!({
        "name": talker.stream_id,
        "shaper": "credit",
        "interval-ns": class.interval(),
        "max-frames-per-interval": talker.max_frames_per_interval,
        "max-frame-size": talker.max_frame_size,
        "launch-time": false,
        "vlan": talker.vlan,
        "pcp": talker.priority,
        "destination-mac": talker.destination_mac,
        "offset-ns": 0,
        "send-ahead-ns": 0,
        "latency-ns": talker.accumulated_latency_ns,
        "ingress": ingress,
        "egress": egress.iter().map(|port| json!({"port": port, "queue": queue})).collect::<Vec<_>>(),
    })
}

/// Each port that sends has four queues: class A, class B, gPTP and best effort.
pub(super) fn build(ports: &[Port], reservations: &[Reservation]) -> Result<NodeConfig, Error> {
    let egress: BTreeSet<&String> = reservations.iter().flat_map(|it| &it.egress).collect();
    let ingress: BTreeSet<&String> = reservations.iter().flat_map(|it| &it.ingress).collect();
    let port = |port: &Port| {
        let has_queues = port.has_queues || egress.contains(&port.name);
        (has_queues || ingress.contains(&port.name)).then(|| port_config(port, has_queues, reservations))
    };
    let make = || -> serde_json::Result<NodeConfig> {
        serde_json::from_value(json!({
            "version": NodeConfig::VERSION,
            "node": "srp",
            "sync-error-ns": SYNC_ERROR,
            "ports": ports.iter().filter_map(port).collect::<Vec<_>>(),
            "streams": reservations.iter().map(stream).collect::<Vec<_>>(),
            "origin": serde_json::to_string(&Origin { srp_version: VERSION, reservations: reservations.to_vec() })?,
        }))
    };
    let mut config = make().map_err(|error| {
        Error::failed(format!("the reservations are out of range: {error}"), "reserve less")
    })?;
    for port in &mut config.ports {
        let credits = port.queues.iter_mut().filter_map(|queue| queue.credit.as_mut());
        credits.for_each(|credit| *credit = credit.at_speed(port.speed, port.mtu));
    }
    Ok(config)
}
