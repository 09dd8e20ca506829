//! Bounds against published figures, and against formulas worked out by hand.

use tsn_profiles::Nanos;
use tsn_profiles::plan::Regulator;

use super::{bridges, codes, named, plan, port, profile, stream, with_keys};

/// The case study of Mohammadpour, Stai, Mohiuddin and Le Boudec (2018). It has no delays but those
/// of its queues, and its best-effort frames have 2,000 bits.
const CASE_STUDY: &str = "hardware = true; speed = '100M'; mtu = 208; sync-error = '0'; processing-delay = '0'; \
    propagation-delay = '0'; control-traffic = { rate = '20M', burst = 500 }; classes = [{ pcp = 3, idle-slope = '50M' }]";

/// Frames of exactly `bits` on the wire.
fn flow(name: &str, talker: &str, listener: &str, shaper: &str, bits: u32, interval: &str) -> String {
    stream(
        name,
        talker,
        &[listener],
        shaper,
        interval,
        bits / 8 - 42,
        &format!("min-frame-size = {}", bits / 8 - 42),
    )
}

/// The bound of the first stream, and the worst that many replays reach.
fn bound_and_replay(text: &str) -> (u64, u64) {
    let (profile, plan) = (profile(text), plan(text));
    assert!(codes(&plan).iter().all(|code| *code == 0), "{:#?}", plan.streams);
    let found = profile.verify(&plan, 2_000);
    assert_eq!(found.faults, [""; 0]);
    (found.streams[0].bound.0, found.streams[0].worst_latency.0)
}

#[test]
fn with_regulators_five_ports_take_700_us() {
    let mut text = bridges(4, false, CASE_STUDY) + &flow("f", "a0", "a3", "async", 1_000, "50us");
    for (index, (talker, listener)) in
        [("a0", "b0"), ("b0", "a1"), ("b1", "a2"), ("b2", "b3"), ("b3", "a3")].into_iter().enumerate()
    {
        text += &flow(&format!("cross{index}"), talker, listener, "async", 2_000, "100us");
    }
    let hops = plan(&text).streams.remove(0).hops;
    assert_eq!(
        hops.iter().map(|hop| hop.latency.0).collect::<Vec<_>>(),
        [140_000, 280_000, 420_000, 560_000, 700_000]
    );
    let (bound, replayed) = bound_and_replay(&text);
    println!("with ATS: bound {}, target 700us; a replay reaches {}", Nanos(bound), Nanos(replayed));
    assert_eq!(bound, 700_000);
}

#[test]
fn without_regulators_three_ports_take_no_more_than_plain_analysis_gives() {
    // f2 is to come to the last port fresh from its talker, so its own link is all but instant.
    let network =
        bridges(2, false, CASE_STUDY).replace("['b1:eth0', 's1:b']", "['b1:eth0', 's1:b']\nspeed = '400G'");
    let text = with_keys(&network, "b1", "shaper = 'priority'")
        + &flow("f0", "a0", "a1", "credit", 1_000, "50us")
        + &flow("f1", "a0", "b1", "credit", 2_000, "200us")
        + &flow("f2", "b1", "a1", "credit", 2_000, "200us");
    let (bound, replayed) = bound_and_replay(&text);
    println!(
        "without ATS: bound {}, target at most 794.375us; a replay reaches {}",
        Nanos(bound),
        Nanos(replayed)
    );
    // Adding up the delays of regulated ports would wrongly give 420 us.
    assert!((420_001..=794_375).contains(&bound) && replayed <= bound);
}

const IDEAL: &str = "hardware = true; sync-error = '0'; propagation-delay = '0'; control-traffic = { rate = '0bit/s', burst = 0 }";

#[test]
fn class_b_waits_for_class_a_and_its_credit() {
    let classes = "classes = [{ pcp = 3, idle-slope = '500M' }, { pcp = 2, idle-slope = '200M' }]";
    let text = bridges(1, false, &format!("{IDEAL}; {classes}"))
        + &stream("a", "a0", &["b0"], "async", "1ms", 458, "")
        + &stream("b", "a0", &["b0"], "async", "1ms", 208, "pcp = 2; min-frame-size = 208");
    let (best_effort, class_a, own) = (12_336, 4_000, 2_000);
    // T_B = (L_BE + L_A + L_nA I_A / (c - I_A)) / c, and the one frame then goes at the line rate.
    assert_eq!(named(&plan(&text), "b").hops[0].latency, Nanos(best_effort + class_a + best_effort + own));
}

#[test]
fn cyclic_queuing_takes_a_cycle_for_each_hop_and_one_more() {
    let network = bridges(3, false, &format!("{IDEAL}; cqf-cycle = '100us'"));
    let text = network.clone() + &stream("q", "a0", &["b2"], "cyclic", "1ms", 458, "min-frame-size = 458");
    let listener = plan(&text).streams.remove(0).listeners.remove(0);
    assert_eq!((listener.min_latency.0 / 1_000, listener.latency), (303, Nanos(500_000)));

    // 84 us of frames and one of best effort fit into a cycle, but not beside 5 us of dead time.
    let full = network + &stream("q", "a0", &["b2"], "cyclic", "1ms", 458, "max-frames-per-interval = 21");
    assert!(plan(&full).streams[0].refusal.as_ref().unwrap().reason.contains("dead time is 5us"));
    assert_eq!(codes(&plan(&full.replace("[network]", "[network]\nprocessing-delay = '1us'"))), [0]);
}

#[test]
fn guaranteed_service_pays_for_a_burst_once() {
    let text = bridges(2, false, &format!("{IDEAL}; processing-delay = '0'"))
        + &stream("g", "a0", &["b1"], "guaranteed", "1ms", 83, "max-frames-per-interval = 10");
    // Each port may lag by a frame of best effort, and each bridge by one of the stream's at its rate.
    let (lag, frame, burst) = (12_336, 100_000, 1_000_000);
    assert_eq!(plan(&text).streams[0].latency, Some(Nanos(3 * lag + 2 * frame + burst)));

    let sooner = plan(&(text + "max-latency = '400us'")).streams.remove(0);
    assert_eq!(
        (sooner.reserved.unwrap().0, sooner.latency),
        (40_000_000, Some(Nanos(3 * lag + (2 * frame + burst) / 4)))
    );
}

#[test]
fn preemption_shortens_the_wait_to_a_fragment() {
    let text = bridges(1, false, IDEAL) + &stream("p", "a0", &["b0"], "priority", "1ms", 83, "");
    let first_hop = |text: &str| plan(text).streams[0].hops[0].latency.0;
    assert_eq!(first_hop(&text), 12_336 + 1_000);
    assert_eq!(first_hop(&with_keys(&text, "a0", "port.eth0.preemption = true")), 143 * 8 + 1_000);
}

/// Section 7 of draft-ietf-detnet-bounded-latency-03.
#[test]
fn a_path_may_mix_guaranteed_service_regulated_credit_and_cyclic_queuing() {
    let mut text = bridges(
        5,
        false,
        &format!(
            "{IDEAL}; processing-delay = '0'; cqf-cycle = '100us'; classes = [{{ pcp = 3, idle-slope = '100M' }}]"
        ),
    );
    for (node, keys) in [
        ("a0", "shaper = 'guaranteed'"),
        ("s0", "regulator = 'per-stream'"),
        ("s3", "shaper = 'cyclic'"),
        ("s4", "shaper = 'cyclic'"),
    ] {
        text = with_keys(&text, node, keys);
    }
    let mixed = plan(&(text + &stream("m", "a0", &["b4"], "async", "1ms", 83, "min-frame-size = 83")))
        .streams
        .remove(0);
    let regulators: Vec<_> = mixed.hops.iter().map(|hop| hop.regulator).collect();
    assert_eq!(
        regulators,
        [
            None,
            Some(Regulator::PerStream),
            Some(Regulator::Interleaved),
            Some(Regulator::Interleaved),
            None,
            None
        ]
    );
    assert_eq!(mixed.latency, Some(Nanos((12_336 + 1_000_000) + 3 * (12_336 + 1_000) + 3 * 100_000)));
}

#[test]
fn linux_regulates_an_async_stream_unless_that_costs_it_its_deadline_or_its_place() {
    let text = |shaper, more: &str| {
        let beside = stream("y", "b0", &["b2"], shaper, "1ms", 1500, "");
        bridges(3, false, "") + &stream("x", "a0", &["b2"], shaper, "1ms", 500, more) + &beside
    };
    let regulated = plan(&text("async", "")).streams.remove(0);
    // Each bucket allows for the timers before it, and for the clocks.
    let slacks: Vec<u64> = regulated.hops.iter().map(|hop| hop.regulator_slack.0).collect();
    assert_eq!((slacks, regulated.warnings), (vec![0, 42_000, 84_000, 126_000], vec![]));

    // A plan from before Linux had regulators is the same as one without them.
    let without = text("async", "").replace("bridge = true", "bridge = true\nregulator = 'none'");
    let old = plan(&without);
    assert_eq!(old.streams[0].latency, plan(&text("credit", "")).streams[0].latency);
    assert!(old.streams[0].warnings[0].contains("does not regulate"));
    assert_eq!(
        tsn_profiles::Planner::new(super::profile(&text("async", "")), Some(&old), &|_| {}).plan(),
        old
    );

    let tight = |shaper, limit: u64| {
        let alone = stream("x", "a0", &["b0"], shaper, "1ms", 100, &format!("max-latency = '{limit}ns'"));
        plan(&(bridges(1, false, "") + &alone)).streams.remove(0)
    };
    let limit = (200..400)
        .map(|micros| micros * 1_000)
        .find(|&limit| tight("credit", limit).refusal.is_none())
        .unwrap();
    assert_eq!(tight("async", limit).hops[1].regulator, None);
    assert_eq!(plan(&text("guaranteed", "")).streams[0].failure_code, 8);
}

#[test]
fn a_ring_has_a_bound_until_its_bursts_feed_each_other() {
    let ring = |size| {
        let path =
            |from: usize| (from..from + 7).map(|n| format!("'s{}'", n % 8)).collect::<Vec<_>>().join(", ");
        let round = |n: usize| {
            let listener = format!("b{}", (n + 6) % 8);
            stream(
                &format!("r{n}"),
                &format!("a{n}"),
                &[&listener],
                "priority",
                "100us",
                size,
                &format!("path = ['a{n}', {}, '{listener}']", path(n)),
            )
        };
        plan(&(bridges(8, true, "") + &(0..8).map(round).collect::<String>()))
    };
    assert_eq!(codes(&ring(200)), [0; 8]);
    let heavy = ring(1_400);
    assert!(
        heavy
            .streams
            .iter()
            .filter_map(|it| it.refusal.as_ref())
            .any(|it| it.reason.contains("no bound is known") && !it.impossible)
    );
}

#[test]
fn the_kernels_queues_hold_the_backlog() {
    let plan = plan(
        &(bridges(1, false, "")
            + &stream("x", "a0", &["b0"], "credit", "10ms", 100, "max-frames-per-interval = 500")),
    );
    let queue = &port(&plan, "s0", "b").queues[0];
    assert!(
        queue.backlog.unwrap().frames >= 1_000
            && u64::from(queue.limit_frames) >= queue.backlog.unwrap().frames
    );
}
