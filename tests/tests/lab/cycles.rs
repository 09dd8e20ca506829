//! Cyclic queuing on Linux bridges.

use tsn_lab::capture::Capture;
use tsn_lab::network::{Delivery, Network, Nics};
use tsn_lab::{Lab, named, number, profile, text};

#[test]
#[ignore = "needs the lab guest"]
fn over_three_cyclic_bridges_latency_lies_between_the_planned_least_and_most() {
    const CYCLE: i64 = 700_000;
    let mut lab = Lab::new(1);
    let stations = ["a; port.eth0.mac = '02:00:00:00:00:01'", "b; port.eth0.mac = '02:00:00:00:00:02'"];
    let nodes = [&stations[..], &["s1; bridge = true", "s2; bridge = true", "s3; bridge = true"]].concat();
    let links = ["a:eth0-s1:in", "s1:out-s2:in", "s2:out-s3:in", "s3:out-b:eth0"];
    // The interval drifts through every phase of the cycle.
    let stream =
        profile::stream("q", 7421, "shaper = 'cyclic'; max-frame-size = 1000; max-frames-per-interval = 2");
    let content = format!(
        "{}{}[network]\ncqf-cycle = '{CYCLE}ns'\n",
        profile::network(&nodes, &links),
        stream.replace("1ms", "1013us")
    );
    let network = Network::start(&mut lab, &[profile::save("cycles", &content)], Nics::Plain);
    network.apply();
    let captures = ["s2", "s3"]
        .map(|bridge| Capture::start_with(&network[bridge], "in", "-j adapter_unsynced -Q in -s 64 vlan"));
    let flood = network.flood(&[("a", "b")]);
    let deliveries = network.measure(0.5, true);
    drop(flood);
    Delivery::assert_perfect(&deliveries);

    let (planned, report) = (named(&network.plan["streams"], "q"), &deliveries[0].report);
    let [least, most] = ["min-latency-ns", "latency-ns"].map(|key| number(&planned["listeners"][0][key]));
    let [quickest, slowest] = ["min-latency-ns", "max-latency-ns"].map(|key| number(&report[key]));
    println!("planned {least} to {most} ns, measured {quickest} to {slowest} ns");
    assert!(
        least > 2 * CYCLE - 10_000 && least <= quickest && slowest <= most && slowest - quickest > CYCLE / 2
    );
    // Each frame crosses the second cable in the cycle after that in which it crossed the first.
    let [first, second] = captures.map(|capture| {
        let own = capture
            .finish()
            .into_iter()
            .filter(|frame| frame.destination() == text(&planned["destination-mac"]));
        own.map(|frame| frame.time_ns / CYCLE).collect::<Vec<_>>()
    });
    assert!(first.len() as i64 == deliveries[0].sent && first.iter().map(|cycle| cycle + 1).eq(second));
}
