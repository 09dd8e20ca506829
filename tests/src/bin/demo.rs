//! The Shapes example of DDS-TSN Annex B under a flood, without the plan and with it. `scripts/demo` runs it.

use std::process::ExitCode;

use tsn_lab::network::{Delivery, Network, Nics};
use tsn_lab::truth::Offsets;
use tsn_lab::{Lab, example, number, sleep};

const SECONDS: f64 = 2.0;
/// Both talkers' links and all three listeners' carry a flood.
const FLOODS: [(&str, &str); 4] =
    [("host1", "host5"), ("host2", "host5"), ("host1", "host3"), ("host2", "host4")];
const SHAPES: [(&str, &str); 2] =
    [("02-00-00-00-00-01:00-01", "Square"), ("02-00-00-00-00-02:00-01", "Triangle")];

fn main() -> ExitCode {
    let topology = match std::env::args().nth(1).as_deref() {
        None => "shapes-topology.toml",
        Some("--offload") => "shapes-offloaded.toml",
        Some(_) => {
            eprintln!("usage: scripts/demo [--offload]");
            return ExitCode::from(2);
        }
    };
    let files = [example(topology), example("shapes-groups.json")];
    println!("[1/5] Building five hosts and a bridge, with a tsnd in each");
    let mut lab = Lab::new(1);
    let mut network = Network::build(&mut lab, &files, Nics::AsNamed);
    let apart_before = Offsets::now().spread(&network.hosts());
    network.start_daemons();

    println!("[2/5] Waiting for gPTP");
    network.wait_sync();
    let apart = Offsets::now().spread(&network.hosts());
    println!(
        "      The NIC clocks were {} ms apart, and are now {apart} ns apart.",
        apart_before / 1_000_000
    );

    println!("[3/5] Sending Square and Triangle under a best-effort flood, without the plan");
    let without = measure(&network, false);

    println!("[4/5] Applying the plan\n");
    println!("{}", network["switch"].tsnctl(&format!("plan {}", files.join(" "))).ok().stdout);
    network.apply();

    println!("[5/5] Sending them again under the same flood\n");
    let with = measure(&network, true);

    println!("{:31}{:32}with the plan", "", "without the plan");
    println!("stream    listener      bound      worst   lost   late         worst   lost   late");
    for (without, with) in without.iter().zip(&with) {
        let shape =
            SHAPES.iter().find(|(id, _)| *id == with.stream).map_or(with.stream.as_str(), |(_, shape)| shape);
        println!(
            "{shape:10}{:9}{:>10}{}   {}",
            with.listener,
            micros(&with.report["bound-ns"]),
            columns(without),
            columns(with)
        );
    }
    println!("\nThese figures are from a simulated NIC in a virtual machine, and not from TSN hardware.");
    if with.is_empty() || !with.iter().all(Delivery::is_perfect) {
        println!("FAILED: with the plan, a frame was lost or late.");
        return ExitCode::FAILURE;
    }
    let frames: i64 = with.iter().map(|delivery| delivery.sent).sum();
    println!("With the plan, all {frames} deliveries were made, and within their bounds.");
    ExitCode::SUCCESS
}

fn measure(network: &Network, applied: bool) -> Vec<Delivery> {
    let _flood = network.flood(&FLOODS);
    sleep(0.1);
    network.measure(SECONDS, applied)
}

fn micros(nanos: &serde_json::Value) -> String {
    nanos.as_f64().map_or("-".into(), |nanos| format!("{:.1} us", nanos / 1000.0))
}

fn columns(delivery: &Delivery) -> String {
    let report = &delivery.report;
    format!(
        "{:>11}{:>7}{:>7}",
        micros(&report["max-latency-ns"]),
        delivery.sent - number(&report["received"]),
        number(&report["late"])
    )
}
