//! Applies that cannot succeed: the user learns why, and nothing is left half done.

use tsn_lab::{Cable, Host, Lab, example};

pub(crate) const SCHEDULED: &str = "version = 1\n[stream.s]\ninterface = 'eth0'\nshaper = 'scheduled'\ninterval = '1ms'\nmax-frame-size = 100\n";

/// Checks that applying `profile` fails with `words`, and changes nothing.
#[track_caller]
pub(crate) fn assert_refused(host: &Host, profile: &str, code: i32, words: &str) {
    let before = (host.kernel_state(), host.status()["config"]["streams"].clone());
    host.tsnctl(&format!("apply {}", host.write("refused.toml", profile))).fails(code, words);
    assert_eq!((host.kernel_state(), host.status()["config"]["streams"].clone()), before);
}

#[test]
#[ignore = "needs the lab guest"]
fn the_kernels_own_words_reach_the_user() {
    let mut lab = Lab::new(1);
    let host = lab.host_without_clock("a");
    let _daemon = host.tsnd("--no-gptp");
    for (queues, words) in [
        (1, "Multi-queue device is required"),
        (2, "Number of traffic classes is greater than number of HW queues"),
    ] {
        host.run(&format!(
            "ip link add eth0 up numtxqueues {queues} numrxqueues {queues} type veth peer name far"
        ));
        host.run("ip link set far up");
        tsn_lab::sleep(3.0);
        assert_refused(&host, SCHEDULED, 1, words);
        host.run("ip link delete eth0");
    }
}

#[test]
#[ignore = "needs the lab guest"]
fn a_host_that_is_not_what_the_bounds_assume_is_refused() {
    let mut lab = Lab::new(2);
    let (a, b) = (lab.host("a"), lab.host("b"));
    let _daemon = a.tsnd("--no-gptp");
    assert_refused(&a, SCHEDULED, 1, "there is no interface eth0");
    lab.cable_with((&a, "eth0"), (&b, "eth0"), Cable { speed_mbps: 100, delay_ns: 300 });
    tsn_lab::sleep(3.0);
    assert_refused(&a, SCHEDULED, 1, "eth0 runs at 100Mbit/s, and the bounds assume 1Gbit/s");

    let slow = SCHEDULED.replace("[stream", "network.speed = '100M'\n[stream");
    a.run("ip link set eth0 mtu 9000");
    assert_refused(&a, &slow, 1, "has an MTU of 9000");
    a.run("ip link set eth0 mtu 1500");
    a.run("tc qdisc add dev eth0 root handle 1: pfifo");
    assert_refused(&a, &slow, 1, "a qdisc that tsnd did not make: pfifo 1:");
    a.run("tc qdisc delete dev eth0 root");
    a.tsnctl(&format!("apply {}", a.write("slow.toml", &slow))).ok();

    lab.cable((&a, "p1"), (&b, "p1"));
    a.tsnctl(&format!("apply {} --node switch", example("cell.toml")))
        .fails(1, "p1 is to forward streams, but is in no bridge");
}

#[test]
#[ignore = "needs the lab guest"]
fn a_refused_stream_stops_the_apply_unless_it_is_partial() {
    let mut lab = Lab::new(3);
    let (a, b) = (lab.host("a"), lab.host("b"));
    lab.cable((&a, "eth0"), (&b, "eth0"));
    let _daemon = a.tsnd("--no-gptp");
    tsn_lab::sleep(3.0);
    let profile = format!(
        "{SCHEDULED}[stream.big]\ninterface = 'eth0'\nshaper = 'credit'\ninterval = '1ms'\nmax-frame-size = 2000\n"
    );
    assert_refused(&a, &profile, 3, "failure code 14");
    a.tsnctl(&format!("apply {} --partial", a.path("refused.toml"))).fails(3, "failure code 14");
    assert_eq!(tsn_lab::items(&a.status()["config"]["streams"]).len(), 1);
}
