//! The asynchronous shaper on Linux bridges.

use tsn_lab::capture::{Capture, Frame};
use tsn_lab::network::{Network, Nics};
use tsn_lab::traffic::RawPort;
use tsn_lab::{Lab, named, number, profile, sleep};

#[test]
#[ignore = "needs the lab guest"]
fn a_bursty_talker_leaves_a_regulated_port_within_its_rate_and_burst() {
    let mut lab = Lab::new(1);
    // Nothing but the regulators holds the streams back: there is no meter, and the slope is ample.
    let nodes = [
        "a; port.eth0.mac = '02:00:00:00:00:01'",
        "b; port.eth0.mac = '02:00:00:00:00:02'",
        "c",
        "s1; bridge = true; policing = false; port.out.classes = [{ pcp = 3, idle-slope = '600M' }]",
        "s2; bridge = true",
    ];
    let links = ["a:eth0-s1:p1", "c:eth0-s1:p2", "s1:out-s2:in", "s2:out-b:eth0"];
    let stream = |name, port| {
        profile::stream(name, port, "shaper = 'async'; max-frame-size = 1000; max-frames-per-interval = 2")
    };
    let streams =
        stream("bursty", 7421) + &stream("beside", 7422) + &stream("apart", 7423).replace("'a'", "'c'");
    let network = Network::start(
        &mut lab,
        &[profile::save("regulators", &(profile::network(&nodes, &links) + &streams))],
        Nics::Plain,
    );
    network.apply();
    let planned = named(&network.plan["streams"], "bursty");
    assert_eq!([&planned["hops"][1]["regulator"], &planned["hops"][2]["regulator"]], ["interleaved"; 2]);
    let flood = network.flood(&[("a", "b")]);
    network.assert_bounds_hold(0.5);
    drop(flood);

    for talker in ["a", "c"] {
        network[talker].tsnctl("clear").ok();
    }
    let [a, c] = ["a", "c"].map(|talker| RawPort::new(&network[talker], "eth0"));
    let frame = |stream: u8| {
        [&[0x91, 0xe0, 0xf0, 0, 0xfe, stream, 2, 0, 0, 0, 0, 1, 0x81, 0, 0x60, 2, 0x88, 0xb5][..], &[0; 1000]]
            .concat()
    };
    let capture = Capture::start_with(&network["s2"], "in", "-j adapter_unsynced -Q in -s 64 vlan");
    // The order below needs each round to be sent at once, with no daemon getting in between.
    tsn_lab::become_real_time();
    for _ in 0..50 {
        (0..8).for_each(|_| a.send(&frame(1)));
        a.send(&frame(2));
        c.send(&frame(3));
        sleep(0.005);
    }
    let overdue = || number(&named(&network["s1"].status()["config"]["streams"], "bursty")["overdue"]);
    assert_eq!(overdue(), 0);
    (0..100).for_each(|_| a.send(&frame(1)));
    let frames = capture.finish();

    let bursty: Vec<&Frame> = frames.iter().filter(|frame| frame.bytes[5] == 1).collect();
    assert!(overdue() > 50 && bursty.len() as i64 + overdue() == 500, "{} and {}", bursty.len(), overdue());
    // In any span: the frames of one interval, and of the span, the slack and a late timer, at two a millisecond.
    let allowance = number(&planned["hops"][1]["regulator-slack-ns"]) + 40_000;
    for (first, last) in
        (0..bursty.len()).flat_map(|first| (first..bursty.len()).map(move |last| (first, last)))
    {
        let span = bursty[last].time_ns - bursty[first].time_ns;
        assert!(
            (last - first + 1) as i64 <= 2 + (span + allowance) / 500_000,
            "frames {first} to {last} in {span} ns"
        );
    }
    // A stream of the same group keeps its place behind the burst, and one from another port does not wait.
    let order: Vec<u8> = frames[..500].iter().map(|frame| frame.bytes[5]).collect();
    assert!(order.chunks(10).all(|round| round == [1, 1, 3, 1, 1, 1, 1, 1, 1, 2]), "{order:?}");
}
