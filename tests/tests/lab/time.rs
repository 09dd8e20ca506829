//! gPTP between daemons, judged by the clocks' true error.

use std::ops::Range;

use serde_json::Value;
use tsn_lab::truth::Errors;
use tsn_lab::{Host, Lab, Process, items, named, number, sleep, text};

/// A tsnd on each host of a chain, synchronised. The first is the grandmaster, and none keeps the system clock.
pub(crate) fn start_chain(hosts: &[Host]) -> Vec<Process> {
    let start = |(index, host): (usize, &Host)| {
        host.tsnd(&format!(
            "{} --no-system-clock --priority1 {}",
            Lab::chain_ports(index, hosts.len() - 1),
            100 + index
        ))
    };
    let daemons = hosts.iter().enumerate().map(start).collect();
    hosts.iter().for_each(Host::wait_sync);
    daemons
}

/// What the status says of a port in the first domain.
pub(crate) fn port(host: &Host, name: &str) -> Value {
    named(&host.status()["time"]["domains"][0]["ports"], name).clone()
}

/// The option for a configuration file with this content.
pub(crate) fn config(host: &Host, content: &str) -> String {
    format!("--config {}", host.write("tsnd.toml", &format!("version = 1\n{content}")))
}

#[track_caller]
pub(crate) fn assert_within(limit_ns: i64, seconds: f64, hosts: &[Host]) {
    let worst = Errors::watch(seconds, |offsets| offsets.spread(hosts)).worst();
    println!("at most {worst} ns apart");
    assert!(worst <= limit_ns, "the clocks were {worst} ns apart");
}

#[track_caller]
pub(crate) fn assert_mean(range: Range<f64>, host: &Host, reference: &Host) {
    let mean = Errors::between(5.0, host, reference).mean();
    assert!(range.contains(&mean), "a mean error of {mean} ns");
}

#[test]
#[ignore = "needs the lab guest"]
fn software_timestamps_work_and_the_status_says_so() {
    let mut lab = Lab::new(3);
    let (master, slave) = (lab.host("master"), lab.host_without_clock("slave"));
    lab.cable((&master, "eth0"), (&slave, "eth0"));
    // The slave's kernel adds to the delay that the master measures.
    let settings = config(&master, "port.eth0.max-link-delay = '100us'");
    let _daemons =
        [master.tsnd(&format!("{settings} --priority1 100 --no-system-clock")), slave.tsnd("-i eth0")];
    slave.wait_sync();
    sleep(10.0);
    let worst = Errors::between(10.0, &slave, &master).worst();
    assert!(worst <= 5_000, "{worst} ns");
    assert_eq!(slave.status()["time"]["domains"][0]["ports"][0]["timestamps"], "software");
    assert!(slave.tsnctl("status").stdout.contains("eth0 uses software timestamps"));
}

#[test]
#[ignore = "needs the lab guest"]
fn losing_the_grandmaster_of_a_ring_of_eight_keeps_the_rest_together() {
    let mut lab = Lab::new(4);
    let hosts = lab.chain(7);
    lab.cable((&hosts[7], "down0"), (&hosts[0], "up0"));
    // The heir is on the far side, and is the one that keeps the system clock.
    let options = |index| match index {
        0 => "--priority1 100 --no-system-clock",
        4 => "--priority1 200",
        _ => "--no-system-clock",
    };
    let mut daemons: Vec<Process> =
        (0..8).map(|index| hosts[index].tsnd(&format!("-i up0 -i down0 {}", options(index)))).collect();
    hosts.iter().for_each(Host::wait_sync);
    sleep(10.0);
    drop(daemons.remove(0));
    assert_within(1_000, 15.0, &hosts[1..]);
    let heir = hosts[4].status()["time"]["identity"].clone();
    for time in hosts[1..].iter().map(|host| host.status()["time"].clone()) {
        assert!(time["synchronized"] == true && time["domains"][0]["grandmaster"] == heir, "{time:#}");
    }
}

#[test]
#[ignore = "needs the lab guest"]
fn a_relay_with_a_clock_for_each_port_passes_time_on_and_keeps_both() {
    let mut lab = Lab::new(5);
    let (master, relay, slave) = (lab.host("master"), lab.host("relay"), lab.host("slave"));
    let second = lab.second_nic(&relay, "b");
    // Like two i210 cards, which have no precise cross-timestamps.
    [&relay, &second].into_iter().for_each(|nic| nic.quirk("precise_reads_fail", 1));
    lab.cable((&master, "down0"), (&relay, "up0"));
    lab.cable((&second, "down0"), (&slave, "up0"));
    let _daemons = start_chain(&[master.clone(), relay.clone(), slave.clone()]);
    sleep(10.0);
    assert_within(100, 10.0, &[master, relay, second, slave]);
}

#[test]
#[ignore = "needs the lab guest"]
fn a_second_domain_runs_beside_the_first() {
    let mut lab = Lab::new(6);
    let hosts = lab.chain(2);
    let settings = "gptp = { domains = [0, 20], common-link-delay = true }";
    let start = |index: usize| {
        hosts[index].tsnd(&format!(
            "{} {} --no-system-clock",
            Lab::chain_ports(index, 2),
            config(&hosts[index], settings)
        ))
    };
    let _daemons = [0, 1, 2].map(start);
    sleep(10.0);
    assert_within(100, 2.0, &hosts);
    let domains = hosts[2].status()["time"]["domains"].clone();
    assert_eq!(items(&domains).iter().map(|domain| number(&domain["number"])).collect::<Vec<_>>(), [0, 20]);
    assert!(
        items(&domains)
            .iter()
            .all(|domain| domain["steps-removed"] == 2 && number(&domain["offset-ns"]).abs() < 100),
        "{domains:#}"
    );
}

#[test]
#[ignore = "needs the lab guest"]
fn a_node_without_time_says_why() {
    let mut lab = Lab::new(7);
    let hosts = lab.chain(1);
    hosts[1].spawn_tsnd("-i nonesuch").finish().fails(2, "there is no interface \"nonesuch\"");
    let _slave = hosts[1].tsnd("-i up0 --no-system-clock");
    hosts[1].tsnctl("wait-sync --timeout 6s").fails(1, "up0: nobody answers Pdelay requests");
    assert_eq!(hosts[1].status()["time"]["state"], "alone");

    let master = hosts[0].tsnd("-i down0 --no-system-clock --priority1 1");
    hosts[1].wait_sync();
    sleep(20.0);
    master.stop().ok();
    // Both oscillators wander, but nothing like the tens of ppm that they differ by.
    assert_within(2_000, 8.0, &hosts);
    assert_eq!(hosts[1].status()["time"]["state"], "holdover");
    hosts[0].run("ip link set down0 down");
    sleep(1.5);
    assert_eq!(text(&port(&hosts[1], "up0")["reason"]), "the link is down");
}

#[test]
#[ignore = "needs the lab guest"]
fn a_flood_of_garbage_grows_neither_memory_nor_the_log() {
    let mut lab = Lab::new(8);
    let hosts = lab.chain(1);
    let daemons = start_chain(&hosts);
    let mut garbage = tsn_lab::traffic::Garbage::new(&hosts[0], "down0");
    let mut flood = |frames| {
        garbage.send(frames);
        (daemons[1].memory_kb("VmRSS"), daemons[1].log().lines().count())
    };
    let ((memory, lines), (later_memory, later_lines)) = (flood(40_000), flood(40_000));
    println!("{memory} kB and {lines} lines, then {later_memory} kB and {later_lines} lines");
    assert!(later_memory <= memory + 64 && later_lines <= lines + 10 && later_lines < 70);
    let counters = port(&hosts[1], "up0")["counters"].clone();
    assert!(number(&counters["malformed"]) > 20_000 && number(&counters["rx-announce"]) > 500, "{counters}");
    // Some of the garbage is well formed, and may ask for a slower rate or claim a better master.
    hosts[0].run("ip link set down0 down");
    hosts[0].run("ip link set down0 up");
    sleep(5.0);
    assert_within(200, 2.0, &hosts);
}
