//! What stops a tc script for good, and must not stop tsnd for more than a second.

use tsn_lab::network::{Network, Nics};
use tsn_lab::{Host, Lab, example, profile, sleep, wait_until};
use tsnd::api::ConfigState;

use crate::offload::{hardware, pair};
use crate::refusals::SCHEDULED;

fn is_applied(host: &Host) -> bool {
    host.client().status().unwrap().config.is_some_and(|config| config.state == ConfigState::Applied)
}

/// Waits until every link is up and every clock synchronised. The measurement then starts its
/// talkers a second later.
fn assert_recovers(network: &Network, from: &str) {
    println!("after {from}");
    let hosts = network.hosts();
    let is_good = |host: &Host| {
        let time = host.client().time().unwrap().unwrap();
        time.synchronized && time.domains[0].ports.iter().all(|port| port.as_capable)
    };
    // Long enough for the daemons to notice, and for an adapter reset that the cure brings to begin.
    sleep(0.45);
    wait_until("link and time are good", 15.0, || hosts.iter().all(is_good));
    network.assert_bounds_hold(0.1);
    assert!(hosts.iter().all(is_applied));
}

fn recovers_from_everything(nics: Nics) {
    let mut lab = Lab::new(1);
    let mut network = Network::start(&mut lab, &[profile::slow_cell(5)], nics);
    network.apply();
    for (node, faults) in [
        ("switch", &["ip link set p1 down", "ip link set p1 up"][..]),
        ("camera", &["ethtool -s eth0 speed 2500 autoneg off"]),
        (
            "plc",
            &["ethtool -s eth0 speed 100 autoneg off", "sleep 1", "ethtool -s eth0 speed 1000 autoneg off"],
        ),
        ("camera", &["ethtool -r eth0"]),
        ("plc", &["ethtool -r eth0"]),
        ("plc", &["ethtool -L eth0 combined 2"]),
        ("plc", &["phc_ctl -q eth0 adj 0.5"]),
        ("plc", &["phc_ctl -q eth0 -- adj -0.5"]),
        ("switch", &["phc_ctl -q CLOCK_REALTIME adj 3.00013"]),
        ("switch", &["phc_ctl -q CLOCK_REALTIME -- adj -37.00021"]),
        ("plc", &["tc qdisc delete dev eth0 root"]),
        ("switch", &["tc qdisc delete dev p3 parent 7473:2", "tc qdisc delete dev p1 clsact"]),
        ("plc", &["tc filter delete dev eth0 egress pref 30501"]),
        ("drive", &["ip link delete eth0.100"]),
    ] {
        faults.iter().for_each(|fault| drop(network[node].run(fault)));
        assert_recovers(&network, &format!("{node}$ {}", faults.join("; ")));
    }
    network.daemons.remove("plc");
    network["plc"].run("tc qdisc delete dev eth0 root");
    network.restart("plc");
    assert_recovers(&network, "kill -9, with the qdisc deleted meanwhile");
}

#[test]
#[ignore = "needs the lab guest"]
fn software_streams_come_back_from_every_fault() {
    recovers_from_everything(Nics::Plain);
}

#[test]
#[ignore = "needs the lab guest"]
fn offloaded_streams_come_back_from_every_fault() {
    recovers_from_everything(Nics::AsNamed);
}

#[test]
#[ignore = "needs the lab guest"]
fn killing_and_restarting_the_daemons_loses_no_frame() {
    let mut lab = Lab::new(2);
    let mut network = Network::start(&mut lab, &[example("cell.toml")], Nics::AsNamed);
    network.apply();
    let streams = [("plc", "servo"), ("plc", "trigger"), ("camera", "video")];
    let listeners = streams.map(|(_, stream)| network["drive"].spawn_tsnctl(&format!("listen {stream}")));
    sleep(0.5);
    let talkers =
        streams.map(|(node, stream)| network[node].spawn_tsnctl(&format!("talk {stream} --duration 6s")));
    sleep(0.5);
    ["plc", "switch", "camera", "drive"].into_iter().for_each(|node| network.restart(node));
    talkers.into_iter().chain(listeners).for_each(|process| drop(process.finish().ok()));
    assert!(network.hosts().iter().all(|host| host.status()["config"]["repairs"] == 0));
}

#[test]
#[ignore = "needs the lab guest"]
fn the_configuration_waits_for_a_late_port_and_follows_a_renamed_one() {
    let mut lab = Lab::new(3);
    let (host, peer) = pair(&mut lab, "i226");
    let daemon = host.tsnd("-i eth0");
    host.tsnctl(&format!("apply {}", host.write("s.toml", SCHEDULED))).ok();
    daemon.stop().ok();

    // As after a boot: the daemon is there before the port, which udev names later still.
    host.run("ip link delete eth0");
    let _daemon = host.tsnd("-i eth0");
    assert!(host.tsnctl("diff").stdout.contains("there is no interface eth0"));
    lab.cable((&host, "enp1s0"), (&peer, "eth1"));
    let rename = |from, to| {
        ["down".to_owned(), format!("name {to} up")]
            .map(|change| host.run(&format!("ip link set {from} {change}")))
    };
    rename("enp1s0", "eth0");
    wait_until("the port is configured", 10.0, || is_applied(&host));
    assert_eq!(hardware(&host, "eth0"), [1, 0, 0]);

    rename("eth0", "lan0");
    host.run("tc qdisc delete dev lan0 root");
    sleep(1.0);
    assert!(is_applied(&host) && hardware(&host, "lan0") == [1, 0, 0]);
    host.tsnctl("clear").ok();
    assert_eq!(hardware(&host, "lan0"), [0; 3]);
}

#[test]
#[ignore = "needs the lab guest"]
fn a_step_of_the_nics_clock_is_noticed_without_gptp() {
    let mut lab = Lab::new(4);
    let (host, _peer) = pair(&mut lab, "i225");
    let _daemon = host.tsnd("--no-gptp");
    let file = host.write("s.toml", SCHEDULED);
    host.tsnctl(&format!("apply {file}")).ok();
    sleep(0.5);
    host.run("phc_ctl -q eth0 -- adj -2");
    sleep(1.0);
    let sent = || host.json("ip -j -s link show eth0")[0]["stats64"]["tx"]["packets"].as_u64().unwrap();
    let before = sent();
    host.tsnctl("talk s --count 100").ok();
    sleep(0.1);
    assert!(sent() >= before + 100);
}

#[test]
#[ignore = "needs the lab guest"]
fn a_step_of_years_does_not_hang_a_host_with_software_gates() {
    let mut lab = Lab::new(5);
    let (host, peer) = pair(&mut lab, "generic");
    let _daemon = host.tsnd("-i eth0");
    host.tsnctl(&format!("apply {}", host.write("s.toml", SCHEDULED))).ok();
    // A grandmaster turns up that is three years ahead.
    peer.run("phc_ctl -q eth0 adj 100000000");
    let _master = peer.ptp4l("gPTP.cfg", "-i eth0 --priority1 1");
    wait_until("the host follows", 20.0, || host.status()["time"]["state"] == "locked");
    wait_until("the gates are back", 1.0, || is_applied(&host));
    assert!(host.run("tc qdisc show dev eth0 root").stdout.contains("taprio"));
}

#[test]
#[ignore = "needs the lab guest"]
fn a_state_file_of_version_1_is_restored_at_boot() {
    let mut lab = Lab::new(6);
    let (host, _peer) = pair(&mut lab, "i226");
    std::fs::create_dir(host.path("state")).unwrap();
    host.write("state/state.json", include_str!("state-v1.json"));
    let _daemon = host.tsnd("--no-gptp");
    wait_until("the port is configured", 10.0, || is_applied(&host));
    assert!(
        host.status()["config"]["streams"][0]["name"] == "servo" && hardware(&host, "eth0") == [1, 0, 0b1]
    );
    host.tsnctl("rollback").ok();
    assert_eq!(hardware(&host, "eth0"), [1, 0b01, 0b10]);
}
