//! Plans: figures worked out by hand, refusals, and what must hold of any plan.
#![expect(clippy::unwrap_used, reason = "helpers fail their test as the test itself would")]

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use tsn_profiles::config::{PortConfig, QueueRole};
use tsn_profiles::plan::{PlannedHop, PlannedStream};
use tsn_profiles::{Nanos, Plan, Profile, Source};

const CELL: &str = include_str!("../examples/cell.toml");

fn plan(text: &str) -> Plan {
    Profile::read(&[Source::new("test", text)]).unwrap_or_else(|error| panic!("{error}")).plan()
}

fn port<'a>(plan: &'a Plan, node: &str, port: &str) -> &'a PortConfig {
    plan.nodes.iter().find(|it| it.name == node).unwrap().ports.iter().find(|it| it.name == port).unwrap()
}

/// Bridges `s0` and on in a line or ring, each with hosts `aN` and `bN`.
fn bridges(count: usize, ring: bool) -> String {
    let mut text = "version = 1\nnetwork.search-time = '2ms'\n".to_owned();
    for n in 0..count {
        text += &format!("[node.s{n}]\nbridge = true\n[node.a{n}]\n[node.b{n}]\n");
        text +=
            &format!("[[link]]\nends = ['a{n}:eth0', 's{n}:a']\n[[link]]\nends = ['b{n}:eth0', 's{n}:b']\n");
        if n + 1 < count || ring {
            text += &format!("[[link]]\nends = ['s{n}:next', 's{}:back']\n", (n + 1) % count);
        }
    }
    text
}

/// `more` has further keys, with semicolons between them.
fn stream(
    name: &str,
    talker: &str,
    listeners: &[&str],
    shaper: &str,
    interval: &str,
    size: u32,
    more: &str,
) -> String {
    let head =
        format!("[stream.{name}]\ntalker = '{talker}'\nlisteners = {listeners:?}\nshaper = '{shaper}'\n");
    format!("{head}interval = '{interval}'\nmax-frame-size = {size}\n{}\n", more.replace(';', "\n"))
}

#[test]
fn a_scheduled_bound_is_the_sum_of_its_parts() {
    let plan = plan(CELL);
    // 128 bytes take 1360 ns with their framing. The talker may release them as its gate closes.
    let (frame, software, sync) = (1_360, 40_000, 1_000);
    // The bridge has room for as many frames as its meter lets in at once.
    let (talker, transit, bridge) = (2 * (software + frame), 550 + 50_000 + sync, software + 4 * frame);
    assert_eq!(plan.streams[0].latency, Some(Nanos(talker + transit + bridge + 300 + sync)));
    let listeners: Vec<_> = plan.streams[1]
        .listeners
        .iter()
        .map(|listener| (listener.node.as_str(), listener.latency.0))
        .collect();
    assert_eq!(
        listeners,
        [
            ("drive", 848 + transit + software + 4 * 848 + 300 + sync),
            ("camera", 848 + transit + software + 4 * 848 + 550 + sync)
        ]
    );
}

#[test]
fn credit_counts_the_framing() {
    let plan = plan(include_str!("../examples/this-host.toml"));
    let credit = port(&plan, "this-host", "eth0").queues[0].credit.unwrap();
    // 266 bytes 8000 times a second; the least credit is that of a frame of 1542.
    assert_eq!(
        (credit.idle_slope_kbps, credit.send_slope_kbps, credit.lo_credit_bytes),
        (17_024, -982_976, -1_516)
    );
    // Held up by the software and five long frames, then served at its own rate.
    assert_eq!(plan.streams[0].latency, Some(Nanos(40_000 + 5 * 12_336 + 125_000 + 550 + 1_000)));
    assert_eq!(plan.streams[0].spec.destination_mac.to_string(), "91:e0:f0:00:fe:00");
}

#[test]
fn a_multicast_stream_crosses_each_link_once_and_by_the_short_way() {
    let plan =
        plan(&(bridges(5, true) + &stream("m", "a0", &["b1", "a1", "b4"], "priority", "1ms", 100, "")));
    let hops: Vec<String> =
        plan.streams[0].hops.iter().map(|hop| format!("{}:{}", hop.node, hop.port)).collect();
    assert_eq!(hops, ["a0:eth0", "s0:next", "s1:b", "s1:a", "s0:back", "s4:b"]);
    let bridge = plan.node_config("s1").unwrap();
    assert_eq!(
        (bridge.streams[0].ingress.as_deref(), bridge.streams[0].egress.len(), bridge.ports.len()),
        (Some("back"), 2, 3)
    );
}

#[test]
fn untimed_streams_share_a_window_or_have_a_queue_each() {
    let streams = [("x", "1ms"), ("y", "1ms"), ("z", "2ms")]
        .map(|(name, interval)| stream(name, "a0", &["b0"], "scheduled", interval, 100, ""));
    let plan = plan(&(bridges(1, false) + &streams.concat()));
    let [x, y, z] = [0, 1, 2].map(|index| &plan.streams[index].hops[0]);
    assert_eq!((x.queue, x.window), (y.queue, y.window));
    assert_ne!(x.queue, z.queue);
}

#[test]
fn each_refusal_has_its_code_and_spares_the_streams_before_it() {
    let simple =
        |name, shaper, interval, size, more| stream(name, "a0", &["b0"], shaper, interval, size, more);
    let first =
        simple("first", "credit", "1ms", 100, "max-latency = '4ms'; destination-mac = '91:e0:f0:00:00:01'");
    for (code, words, rest) in [
        (1, "is left", simple("x", "priority", "10us", 1500, "")),
        (
            2,
            "has 4 queues",
            simple("w", "priority", "1ms", 100, "") + &simple("x", "priority", "1ms", 100, "pcp = 6"),
        ),
        (3, "credit slopes", simple("x", "credit", "15us", 1500, "")),
        (3, "longer than its interval", simple("x", "scheduled", "100us", 100, "")),
        (5, "\"first\" uses", simple("x", "credit", "1ms", 100, "destination-mac = '91:e0:f0:00:00:01'")),
        (
            8,
            "no path",
            "[node.island]\n".to_owned() + &stream("x", "a0", &["island"], "credit", "1ms", 100, ""),
        ),
        (8, "only one path", simple("x", "priority", "1ms", 100, "num-seamless-trees = 2")),
        (14, "MTU", simple("x", "credit", "1ms", 1501, "")),
        (21, "bound of \"x\"", simple("x", "scheduled", "1ms", 100, "max-latency = '100us'")),
        (21, "bound of \"first\"", simple("x", "credit", "100ms", 1500, "max-frames-per-interval = 1000")),
    ] {
        let plan = plan(&format!("{}{first}{rest}", bridges(1, false)));
        let (last, before) = plan.streams.split_last().unwrap();
        assert!(
            last.failure_code == code && last.refusal.as_ref().unwrap().reason.contains(words),
            "{last:#?}"
        );
        assert!(
            before.iter().all(|stream| stream.failure_code == 0)
                && last.hops.is_empty()
                && last.latency.is_none()
        );
    }
}

#[test]
fn rank_0_goes_first() {
    let streams = ["rank = 1", "rank = 0"]
        .map(|rank| stream(&rank[7..], "a0", &["b0"], "priority", "20us", 1500, rank));
    let plan = plan(&(bridges(1, false) + &streams.concat()));
    assert_eq!([plan.streams[0].failure_code, plan.streams[1].failure_code], [1, 0]);
}

fn random_profile() -> impl Strategy<Value = String> {
    let kinds = [
        ("scheduled", ""),
        ("scheduled", "launch-time = true"),
        ("scheduled", "jitter = '5us'"),
        ("credit", ""),
        ("priority", ""),
    ];
    let intervals = ["500us", "1ms", "2ms", "3ms", "10ms"];
    let one = (
        prop::sample::select(kinds.to_vec()),
        prop::sample::select(intervals.to_vec()),
        40..=1500u32,
        1..4u32,
        0..100usize,
        1..4usize,
    );
    (1..5usize, any::<bool>(), prop::collection::vec(one, 1..25)).prop_map(|(count, ring, streams)| {
        let hosts: Vec<String> = (0..count).flat_map(|n| [format!("a{n}"), format!("b{n}")]).collect();
        let each = streams.into_iter().enumerate().map(
            |(index, ((shaper, more), interval, size, frames, talker, listeners))| {
                let others: Vec<&str> = (1..hosts.len())
                    .rev()
                    .take(listeners)
                    .map(|step| hosts[(talker + step) % hosts.len()].as_str())
                    .collect();
                let more = format!("{more}; max-frames-per-interval = {frames}; max-latency = '20ms'");
                stream(
                    &format!("s{index}"),
                    &hosts[talker % hosts.len()],
                    &others,
                    shaper,
                    interval,
                    size,
                    &more,
                )
            },
        );
        bridges(count, ring && count > 2) + &each.collect::<String>()
    })
}

/// The gates' state at `time`, and how much longer it lasts.
fn gates_at(port: &PortConfig, time: u64) -> (u8, u64) {
    let gates = port.gates.as_ref().unwrap();
    let mut rest = (time + gates.cycle.0 - gates.base_time.0) % gates.cycle.0;
    for entry in &gates.entries {
        match rest.checked_sub(entry.duration.0) {
            Some(after) => rest = after,
            None => return (entry.open_queues, entry.duration.0 - rest),
        }
    }
    unreachable!("the entries add up to the cycle")
}

/// Follows one burst through the gate lists alone. It leaves each port at the first opening of its
/// queue, which must be the planned window however early or late the burst comes.
fn follow(plan: &Plan, stream: &PlannedStream, hop: &PlannedHop, start: u64, (earliest, latest): (u64, u64)) {
    let (port, window) = (port(plan, &hop.node, &hop.port), hop.window.unwrap());
    let mut opens = earliest;
    while gates_at(port, opens).0 >> hop.queue & 1 == 0 {
        opens += gates_at(port, opens).1;
    }
    let (open_queues, length) = gates_at(port, opens);
    let burst = port.speed.time_of(stream.spec.traffic.wire_frame()).0
        * u64::from(stream.spec.traffic.max_frames_per_interval);
    assert_eq!(
        (open_queues, opens % stream.spec.traffic.interval.0),
        (1 << hop.queue, window.start.0),
        "{} at {hop:?}",
        stream.spec.name
    );
    assert!(latest.max(opens) + 40_000 + burst <= opens + length);

    let arrival = opens + window.length.0 + 550 + plan.sync_error.0;
    let peer = match hop.port.as_str() {
        "eth0" => format!("s{}", &hop.node[1..]),
        "a" | "b" => format!("{}{}", hop.port, &hop.node[1..]),
        side => {
            let (n, count): (usize, usize) = (hop.node[1..].parse().unwrap(), plan.nodes.len() / 3);
            format!("s{}", (n + if side == "next" { 1 } else { count - 1 }) % count)
        }
    };
    for next in stream.hops.iter().filter(|next| next.node == peer) {
        follow(plan, stream, next, start, (opens - plan.sync_error.0, arrival + 50_000));
    }
    assert!(
        stream
            .listeners
            .iter()
            .filter(|listener| listener.node == peer)
            .all(|listener| arrival <= start + listener.latency.0)
    );
}

proptest! {
    #![proptest_config(Config { cases: 200, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn the_gate_lists_deliver_every_scheduled_stream_within_its_bound(text in random_profile()) {
        let plan = plan(&text);
        prop_assert_eq!(text.contains("scheduled"), plan.streams.iter().any(|stream| stream.hops.iter().any(|hop| hop.window.is_some())));
        for stream in plan.streams.iter().filter(|stream| stream.hops.first().is_some_and(|hop| hop.window.is_some())) {
            let interval = stream.spec.traffic.interval.0;
            for repeat in 1..=30_000_000 / interval {
                let start = repeat * interval + stream.offset.unwrap().0;
                let (earliest, latest) = match stream.spec.launch_time {
                    true => (start - port(&plan, &stream.talker, "eth0").queues[usize::from(stream.hops[0].queue)].launch_delta.unwrap().0, start - 40_000),
                    false => (start - stream.send_ahead.unwrap().0, start),
                };
                follow(&plan, stream, &stream.hops[0], start, (earliest, latest));
            }
        }
    }

    #[test]
    fn every_port_stays_within_its_means(text in random_profile()) {
        let plan = plan(&text);
        prop_assert!(plan.streams.iter().filter_map(|stream| stream.latency).all(|latency| latency <= Nanos(20_000_000)));
        for port in plan.nodes.iter().flat_map(|node| &node.ports) {
            prop_assert!(port.queues.len() <= 4);
            prop_assert!(port.queues.iter().filter_map(|queue| queue.credit).map(|credit| credit.idle_slope_kbps).sum::<i32>() <= 750_000);
            let Some(gates) = &port.gates else { continue };
            prop_assert!(gates.entries.len() <= 800 && gates.entries.iter().all(|entry| entry.duration >= Nanos(672)));
            for role in [QueueRole::Gptp, QueueRole::BestEffort] {
                let queue = port.queues.iter().position(|queue| queue.role == role).unwrap();
                prop_assert!(gates.entries.iter().any(|entry| entry.open_queues >> queue & 1 == 1 && entry.duration > Nanos(12_336)));
            }
        }
        prop_assert_eq!(&serde_json::from_str::<Plan>(&serde_json::to_string(&plan).unwrap()).unwrap(), &self::plan(&text));
    }
}
