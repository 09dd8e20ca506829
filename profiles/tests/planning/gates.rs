//! Gate lists under each port's limits, and the search for windows.

use super::{bridges, codes, named, plan, port, profile, stream, with_keys};

const TIMED: &str = "jitter = '0'";

#[test]
fn a_switch_with_16_entries_of_at_most_256_us_carries_mixed_intervals() {
    let limits = "capabilities = { gate-entries = 16, longest-gate-entry = '256us' }";
    let network = with_keys(&bridges(2, false, "hardware = true"), "s1", &format!("port.b = {{ {limits} }}"));
    let intervals = ["500us", "500us", "1ms", "1ms", "2ms", "4ms", "10ms", "10ms", "100ms", "1s"];
    let streams = intervals.iter().enumerate().map(|(n, interval)| {
        stream(&format!("x{n}"), ["a0", "b0", "a1"][n % 3], &["b1"], "scheduled", interval, 300, TIMED)
    });
    let plan = plan(&(network.clone() + &streams.collect::<String>()));
    assert_eq!(
        codes(&plan),
        [0; 10],
        "{:#?}",
        plan.streams.iter().filter_map(|it| it.refusal.as_ref()).collect::<Vec<_>>()
    );
    let entries = &port(&plan, "s1", "b").gates.as_ref().unwrap().entries;
    assert!(entries.len() <= 16 && entries.iter().all(|entry| entry.duration.0 <= 256_000));

    // Alone, a long interval needs its window repeated: 16 entries last 4 ms.
    let alone = super::plan(&(network + &stream("x", "a0", &["b1"], "scheduled", "50ms", 300, TIMED)));
    assert!(alone.streams[0].hops[2].window.unwrap().period.unwrap().0 <= 4_096_000);
}

/// Two talkers that must send at once, to one listener.
fn rivals(network: &str) -> String {
    let fixed = "earliest-transmit-offset = '0'; latest-transmit-offset = '0'";
    network.to_owned()
        + &stream("x", "a0", &["a1"], "scheduled", "1ms", 1000, fixed)
        + &stream("y", "b0", &["a1"], "scheduled", "1ms", 1000, fixed)
}

#[test]
fn a_frame_waits_in_a_queue_of_its_own_where_the_wire_is_taken() {
    let network = bridges(2, false, "hardware = true");
    let plan = plan(&rivals(&network));
    let [x, y] = ["x", "y"].map(|name| named(&plan, name));
    assert!(x.hops[1].queue != y.hops[1].queue && x.latency < y.latency && y.offset == x.offset);

    let refused = super::plan(&rivals(&with_keys(&network, "s0", "port.next.queues = 3")))
        .streams
        .remove(1)
        .refusal
        .unwrap();
    assert_eq!((refused.port.as_deref(), refused.impossible), (Some("s0:next"), false));
}

#[test]
fn the_search_moves_a_stream_that_has_taken_the_only_place_of_another() {
    let text = bridges(1, false, "hardware = true")
        + &stream("free", "a0", &["b0"], "scheduled", "1ms", 1000, TIMED)
        + &stream("fixed", "a0", &["b0"], "scheduled", "1ms", 1000, "latest-transmit-offset = '0'");
    assert_eq!(codes(&plan(&text)), [0, 0]);
    let hasty = plan(&text.replace("'20ms'", "'0'"));
    assert_eq!((codes(&hasty), hasty.streams[1].refusal.as_ref().unwrap().impossible), (vec![0, 3], false));
}

#[test]
fn intervals_that_do_not_divide_fit_while_their_common_divisor_holds_both() {
    let pair = |second| {
        let streams = [("x", "300us"), ("y", second)]
            .map(|(name, interval)| stream(name, "a0", &["b0"], "scheduled", interval, 1000, TIMED));
        plan(&(bridges(1, false, "hardware = true") + &streams.concat()))
    };
    assert_eq!(codes(&pair("500us")), [0, 0]);
    let refusal = pair("310us").streams.remove(1).refusal.unwrap();
    assert!(refusal.impossible && refusal.reason.contains("within 10us of each other"), "{refusal:?}");
}

#[test]
fn jitter_is_bounded_and_checked() {
    let text = |network, limit: &str| {
        bridges(1, false, network)
            + &stream(
                "x",
                "a0",
                &["b0"],
                "scheduled",
                "1ms",
                100,
                &format!("{TIMED}; max-jitter = '{limit}'"),
            )
    };
    assert_eq!(codes(&plan(&text("hardware = true", "5us"))), [0]);
    assert!(plan(&text("", "5us")).streams[0].refusal.as_ref().unwrap().reason.contains("max-jitter of 5us"));
}

#[test]
fn windows_never_take_all_the_time_from_gptp_and_best_effort() {
    let streams = (0..12).map(|n| stream(&format!("x{n}"), "a0", &["b0"], "scheduled", "100us", 1000, TIMED));
    let plan = plan(&(bridges(1, false, "hardware = true") + &streams.collect::<String>()));
    // The verifier has seen both get through. Ten windows leave 14 us, and one more would leave no room for a frame.
    assert_eq!(codes(&plan).iter().filter(|code| **code == 0).count(), 10);
}

#[test]
fn two_searchers_always_come_to_the_same_plan() {
    let intervals = ["100us", "200us", "400us"];
    let streams = (0..22).map(|n| {
        stream(
            &format!("x{n}"),
            ["a0", "b0", "a1"][n % 3],
            &["b1"],
            "scheduled",
            intervals[n / 3 % 3],
            400 + 50 * n as u32,
            "jitter = '0'; max-latency = '70us'",
        )
    });
    let text = bridges(2, false, "hardware = true; best-effort = false") + &streams.collect::<String>();
    let (hasty, searched) = (plan(&text.replace("'20ms'", "'0'")), plan(&text));
    let admitted = |plan| codes(plan).iter().filter(|code| **code == 0).count();
    assert!(admitted(&hasty) < admitted(&searched));
    assert!((0..5).all(|_| profile(&text).plan() == searched));
}
