//! Cyclone DDS's own `ddsperf`, over streams that are planned from a DDS-TSN design.

use tsn_lab::capture::Capture;
use tsn_lab::network::{Network, Nics};
use tsn_lab::{Lab, example, number, profile, sleep, text, wait_until};

use crate::streams::check_windows;

/// The number after the first `word` of the last line that has one. ddsperf prints its totals first.
fn last_count(log: &str, word: &str) -> Option<usize> {
    log.lines().rev().find_map(|line| line.split_once(word)?.1.split_whitespace().next()?.parse().ok())
}

fn carries_every_sample(scenario: &str, ethertype: [u8; 2]) {
    let mut lab = Lab::new(1);
    let design = ["shapes-topology.toml", "dds-system.xml", "dds-deployment.xml"].map(example).join(" ");
    let converted =
        lab.host_without_clock("files").run(&format!("tsnctl convert {design} --scenario {scenario}"));
    // The design promises a talker that sends at its offset. ddsperf sends at any time, which takes a longer window.
    let is_promise = |line: &str| line.contains("transmit-offset") || line.starts_with("jitter");
    let lines: Vec<&str> = converted.stdout.lines().filter(|line| !is_promise(line)).collect();
    let files = [profile::save("dds", &lines.join("\n"))];
    let network = Network::start(&mut lab, &files, Nics::Plain);
    network.apply();
    let ddsperf = |node: &str, mode: &str| {
        let (host, directory) = (&network[node], network[node].path("cyclone"));
        host.tsnctl(&format!("plan {} --emit cyclonedds --out {directory}", files.join(" "))).ok();
        // A writer that is kept waiting catches up in a burst, which is beyond its stream.
        host.spawn(&format!(
            "chrt --fifo 10 env CYCLONEDDS_URI={directory}/{node}.xml ddsperf -u -Qminmatch:1 {mode}"
        ))
    };

    network["host3"].read_ahead("ddsperf chrt env");
    let capture = Capture::start(&network["host3"], "eth0");
    let reader = ddsperf("host3", "-1 sub");
    let writer = ddsperf("host1", "-Qinitwait:10 pub 500Hz size 400");
    // Discovery is best effort.
    wait_until("samples arrive", 10.0, || last_count(&reader.log(), " total ") > Some(0));
    let flood = network.flood(&[("host1", "host3"), ("host2", "host3")]);
    sleep(1.0);
    drop((flood, writer));
    sleep(1.2);
    let (log, status) = (reader.log(), network["host1"].status());
    // On a failure, the counters tell where frames went.
    for name in ["host1", "switch"] {
        println!("{name}: {}", network[name].status()["config"]["streams"]);
    }
    let sent = number(&status["config"]["streams"][0]["frames"]) as usize;
    // The reader passes over any samples that come before it has discovered their writer.
    assert!(last_count(&log, " total ") > Some(500) && last_count(&log, " lost ") == Some(0), "{log}");

    let frames = capture.finish();
    let address = text(&network.plan["streams"][0]["destination-mac"]);
    assert!(frames.iter().all(|frame| frame.destination() != address || frame.bytes[16..18] == ethertype));
    let others = check_windows(&network.plan, "switch", "p3", &frames, &[("samples", sent)]);
    assert!(others > 20_000, "the flood had only {others} frames");
}

#[test]
#[ignore = "needs the lab guest"]
fn a_topic_travels_as_its_stream_over_udp() {
    carries_every_sample("Udp", [0x08, 0x00]);
}

#[test]
#[ignore = "needs the lab guest"]
fn a_topic_travels_as_its_stream_over_raw_ethernet() {
    carries_every_sample("Ethernet", [0x1c, 0xe8]);
}
