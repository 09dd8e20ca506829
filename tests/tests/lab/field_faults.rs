//! Faults that users of other gPTP stacks report. docs/time.md lists them with their tests; those
//! that need frames tampered with are in the simulation of `tsn-ptp`.

use tsn_lab::truth::{Errors, Offsets};
use tsn_lab::{Cable, Host, Lab, number, sleep, text, wait_until};

use crate::clocks::{announce, kernel_tai_offset};
use crate::interop::pmc;
use crate::time::{assert_mean, assert_within, config, port, start_chain};

fn counter(host: &Host, name: &str, counter: &str) -> i64 {
    number(&port(host, name)["counters"][counter])
}

#[test]
#[ignore = "needs the lab guest"]
fn lost_transmit_timestamps_cost_a_sample_each() {
    let mut lab = Lab::new(1);
    let hosts = lab.chain(7);
    hosts.iter().for_each(|host| host.quirk("lose_tx_stamp_every", 7));
    let _daemons = start_chain(&hosts);
    sleep(5.0);
    assert_within(200, 20.0, &hosts);
    assert!(counter(&hosts[3], "down0", "lost-tx-timestamps") > 30);
    assert!(hosts[1..].iter().all(|host| counter(host, "up0", "sync-timeouts") == 0));
    // The NIC has one register, and was never asked for two at once.
    assert_eq!(hosts[3].nic_statistic("down0", "tx_hwtstamp_skipped"), 0);
}

#[test]
#[ignore = "needs the lab guest"]
fn timestamping_that_is_switched_off_is_switched_on_again() {
    let mut lab = Lab::new(2);
    let hosts = lab.chain(1);
    let daemons = start_chain(&hosts);
    for (index, name) in [(0, "down0"), (1, "up0")] {
        hosts[index].run(&format!("hwstamp_ctl -i {name} -t 0 -r 0"));
        assert_within(200, 2.0, &hosts);
        assert_eq!(counter(&hosts[index], name, "timestamping-rearms"), 1);
        assert!(daemons[index].log().contains("switched timestamping off"));
    }
    assert_eq!(hosts[1].status()["time"]["state"], "locked");
}

#[test]
#[ignore = "needs the lab guest"]
fn timestamps_come_back_after_a_link_flap() {
    let mut lab = Lab::new(3);
    let hosts = lab.chain(1);
    hosts.iter().for_each(|host| host.quirk("link_loss_ends_stamping", 1));
    let _daemons = start_chain(&hosts);
    hosts[0].run("ip link set down0 down");
    wait_until("lock is lost", 2.0, || hosts[1].status()["time"]["synchronized"] == false);
    hosts[0].run("ip link set down0 up");
    wait_until("lock is back", 4.0, || hosts[1].status()["time"]["state"] == "locked");
    assert_within(200, 2.0, &hosts);
}

#[test]
#[ignore = "needs the lab guest"]
fn a_follower_whose_link_is_back_listens_before_it_claims_to_lead() {
    let mut lab = Lab::new(3);
    let hosts = lab.chain(1);
    let mut daemons = start_chain(&hosts);
    let state = || hosts[1].status()["time"]["state"].clone();
    hosts[0].run("ip link set down0 down");
    wait_until("lock is lost", 2.0, || state() == "holdover");
    // No better Announce will come, so the wait for one can be seen in full.
    daemons.remove(0);
    let _worse = hosts[0].tsnd("-i down0 --priority1 254 --no-system-clock");
    sleep(3.0);
    hosts[0].run("ip link set down0 up");
    wait_until("the neighbour is back", 4.0, || port(&hosts[1], "up0")["role"] == "master");
    let waited = wait_until("it leads", 4.0, || state() == "grandmaster");
    assert!(waited.as_secs_f64() > 2.5, "it took the lead after {waited:?}");
}

#[test]
#[ignore = "needs the lab guest"]
fn an_adapter_reset_to_utc_is_undone_and_never_spread() {
    let mut lab = Lab::new(4);
    let hosts = lab.chain(2);
    let start = |index: usize, more| {
        hosts[index].tsnd(&format!("{} --priority1 {index} {more}", Lab::chain_ports(index, 2)))
    };
    let daemons = [start(0, ""), start(1, "--no-system-clock"), start(2, "--no-system-clock")];
    hosts.iter().for_each(Host::wait_sync);
    sleep(5.0);
    for (index, name) in [(1, "up0"), (0, "down0")] {
        hosts[index].run(&format!("phc_ctl -q {name} set"));
        let worst = Errors::watch(3.0, |offsets| offsets.of(&hosts[2])).worst();
        assert!(worst <= 200, "the last node was {worst} ns off");
        assert_within(200, 1.0, &hosts);
        assert!(daemons[index].log().contains("jumped to UTC"));
    }
}

#[test]
#[ignore = "needs the lab guest"]
fn an_ordinary_switch_and_a_third_host_on_it_are_explained() {
    let mut lab = Lab::new(5);
    let (switch, hosts) = (lab.host("switch"), ["a", "b", "c"].map(|name| lab.host(name)));
    // This bit makes the bridge pass gPTP on, as a switch does that knows nothing of it.
    switch.run("ip link add br0 up type bridge group_fwd_mask 0x4000");
    for host in &hosts {
        lab.cable((host, "eth0"), (&switch, &format!("to-{}", host.name)));
        switch.run(&format!("ip link set to-{} master br0", host.name));
    }
    let reason = || port(&hosts[0], "eth0")["reason"].as_str().unwrap_or("").to_owned();
    let start = |index: usize, settings| {
        hosts[index].tsnd(&format!("-i eth0 --no-system-clock {}", config(&hosts[index], settings)))
    };
    let strict = [start(0, ""), start(1, "")];
    sleep(6.0);
    assert!(reason().contains("above the limit of 800 ns; a switch without gPTP"), "{}", reason());
    assert!(strict[0].log().contains("above the limit"));

    drop(strict);
    let lenient = "gptp.max-link-delay = '1ms'";
    let _lenient = [start(0, lenient), start(1, lenient)];
    wait_until("the two get along", 5.0, || reason().is_empty());
    let third = start(2, lenient);
    wait_until("the third is noticed", 3.0, || reason().contains("both"));
    assert!(
        hosts[1..].iter().all(|host| reason().contains(text(&host.status()["time"]["identity"]))),
        "{}",
        reason()
    );
    drop(third);
    wait_until("the two recover", 8.0, || reason().is_empty());
}

#[test]
#[ignore = "needs the lab guest"]
fn latency_corrections_go_by_the_links_speed() {
    let settings = "port.eth0.speed.100M.ingress-latency = '1000ns'";
    for (speed_mbps, latency_ns, settings, expected) in
        [(100, 1_000, "", -500.0), (100, 1_000, settings, 0.0), (1000, 0, settings, 0.0)]
    {
        let mut lab = Lab::new(6);
        let (master, slave) = (lab.host("master"), lab.host("slave"));
        slave.quirk("rx_latency_ns", latency_ns);
        lab.cable_with((&master, "eth0"), (&slave, "eth0"), Cable { speed_mbps, delay_ns: 100 });
        let _daemons = [
            master.tsnd("-i eth0 --no-system-clock --priority1 1"),
            slave.tsnd(&format!("-i eth0 --no-system-clock {}", config(&slave, settings))),
        ];
        slave.wait_sync();
        sleep(3.0);
        assert_mean(expected - 20.0..expected + 20.0, &slave, &master);
    }
}

#[test]
#[ignore = "needs the lab guest"]
fn the_system_clock_stays_locked_when_precise_reads_begin_to_fail() {
    let mut lab = Lab::new(7);
    let hosts = lab.chain(1);
    let _daemons = [hosts[0].tsnd("-i down0 --no-system-clock --priority1 1"), hosts[1].tsnd("-i up0")];
    hosts[1].wait_sync();
    for (failing, method) in [(0, "precise"), (1, "extended")] {
        hosts[1].quirk("precise_reads_fail", failing);
        sleep(3.0);
        let worst = Errors::watch(5.0, |offsets| offsets.of(&hosts[0])).worst();
        println!("{method}: the system clock was at most {worst} ns off");
        assert!(worst <= 200, "{worst} ns with {method} reads");
        assert_eq!(hosts[1].status()["time"]["clocks"][0]["cross-timestamps"], method);
    }
}

#[test]
#[ignore = "needs the lab guest"]
fn the_tai_offset_follows_the_grandmaster_and_is_announced_as_valid() {
    let mut lab = Lab::new(8);
    let hosts = lab.chain(2);
    let master = hosts[0].tsnd("-i down0 --no-system-clock --priority1 1");
    let _others = [hosts[1].tsnd("-i up0 -i down0 --priority1 2"), hosts[2].ptp4l("gPTP.cfg", "-i up0")];
    hosts[1].wait_sync();
    pmc(&hosts[0], 1, &[&announce(40, 0)]);
    wait_until("the kernel has the new offset", 3.0, || kernel_tai_offset() == 40);
    // The relay goes on announcing it when it has to take over.
    drop(master);
    sleep(8.0);
    assert!(Offsets::now().of(&hosts[1]).abs() < 1_000);
    let heard = pmc(&hosts[2], 1, &["GET TIME_PROPERTIES_DATA_SET", "GET CURRENT_DATA_SET"]);
    assert!(
        heard.contains("currentUtcOffset 40 leap61 0 leap59 0 currentUtcOffsetValid 1")
            && heard.contains("stepsRemoved 1"),
        "{heard}"
    );
    pmc(&hosts[1], 1, &[&announce(37, 0)]);
    wait_until("the offset is back for the next test", 3.0, || kernel_tai_offset() == 37);
}

#[test]
#[ignore = "needs the lab guest"]
fn a_jump_of_the_grandmaster_is_stepped_or_slewed_as_the_policy_says() {
    let mut lab = Lab::new(9);
    let hosts = lab.chain(2);
    let _daemons = [
        hosts[0].ptp4l("gPTP.cfg", "-i down0 --priority1 1"),
        hosts[1].tsnd(&format!(
            "-i up0 -i down0 --no-system-clock {}",
            config(&hosts[1], "gptp.step-threshold = 'never'")
        )),
        hosts[2].tsnd("-i up0 --no-system-clock --priority1 255"),
    ];
    sleep(15.0);
    hosts[0].run("phc_ctl -q down0 adj 0.002");
    sleep(1.0);
    assert_within(300, 1.0, &[hosts[0].clone(), hosts[2].clone()]);
    assert!(Offsets::now().between(&hosts[0], &hosts[1]) > 1_000_000);
    assert!(
        hosts[1].tsnctl("status").stdout.contains("later never")
            && hosts[2].tsnctl("status").stdout.contains("later above 20us")
    );
    sleep(10.0);
    assert_within(200, 1.0, &hosts);
}

#[test]
#[ignore = "needs the lab guest"]
fn sync_holds_behind_a_gate_that_is_closed_for_longer_than_the_timestamp_timeout() {
    let mut lab = Lab::new(10);
    let hosts = lab.chain(1);
    let _daemons = [hosts[0].tsnd("-i down0 --priority1 1"), hosts[1].tsnd("-i up0 --no-system-clock")];
    let profile = "version = 1\n[stream.bulk]\ninterface = 'down0'\nshaper = 'scheduled'\nlaunch-time = true\n\
        interval = '110ms'\nmax-frame-size = 1500\nmax-frames-per-interval = 4000";
    hosts[0].tsnctl(&format!("apply {}", hosts[0].write("bulk.toml", profile))).ok();
    // A new qdisc drops what the old one held, which may cost a timestamp.
    sleep(0.5);
    let lost = counter(&hosts[0], "down0", "lost-tx-timestamps");
    assert_within(100, 10.0, &hosts);
    assert_eq!(
        [counter(&hosts[0], "down0", "lost-tx-timestamps"), counter(&hosts[1], "up0", "sync-timeouts")],
        [lost, 0]
    );
}
