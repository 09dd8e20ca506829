//! Networks of Linux hosts: figures worked out by hand, and refusals.

use super::{bridges, plan, port, stream};
use tsn_profiles::Nanos;

const CELL: &str = include_str!("../../examples/cell.toml");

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
    let plan = plan(include_str!("../../examples/this-host.toml"));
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
        plan(&(bridges(5, true, "") + &stream("m", "a0", &["b1", "a1", "b4"], "priority", "1ms", 100, "")));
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
    let plan = plan(&(bridges(1, false, "") + &streams.concat()));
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
        let plan = plan(&format!("{}{first}{rest}", bridges(1, false, "")));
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
    let plan = plan(&(bridges(1, false, "") + &streams.concat()));
    assert_eq!([plan.streams[0].failure_code, plan.streams[1].failure_code], [1, 0]);
}
