//! What a frame costs the processor from one UDP socket to another: plain, with the kernel's HSR, and with 802.1CB.

use std::net::UdpSocket;
use std::time::Instant;

use tsn_lab::traffic::{FULL_FRAME, Receiver};
use tsn_lab::{Host, Lab, profile, sleep};

use crate::{Cases, compare};

pub(crate) const CASES: Cases = &[("small", || costs(100)), ("full", || costs(FULL_FRAME))];

const FRAMES: usize = 2_000;
const RUNS: usize = 5;
/// Longer than a frame takes, so that none ever waits in a queue.
const SPACING_NS: u128 = 50_000;

/// Guest time counts instructions. A sender that spins between frames loses as many turns as all the
/// hosts' kernels take for them, in system calls and in interrupts.
fn nanos_a_frame([a, b]: &[Host; 2], device: &str, bytes: usize) -> f64 {
    for (host, last) in [(a, 1), (b, 2)] {
        host.run(&format!("ip address add 192.0.2.{last}/24 dev {device}"));
    }
    sleep(3.0);
    let receiver = Receiver::bind(b, "192.0.2.2:7421");
    let socket = a.inside(|| UdpSocket::bind("0.0.0.0:0").expect("a socket"));
    let payload = vec![0; bytes];
    let spare_turns = |sends: bool| {
        let (started, mut turns) = (Instant::now(), 0u64);
        for frame in 1..=FRAMES as u128 {
            sends.then(|| socket.send_to(&payload, "192.0.2.2:7421").expect("sending"));
            while started.elapsed().as_nanos() < frame * SPACING_NS {
                turns += 1;
            }
        }
        assert_eq!(receiver.take().len(), if sends { FRAMES } else { 0 });
        turns as f64
    };
    let [idle, busy] = [false, true].map(|sends| (0..RUNS).map(|_| spare_turns(sends)).fold(0.0, f64::max));
    (1.0 - busy / idle) * SPACING_NS as f64
}

fn hosts(lab: &mut Lab) -> [Host; 2] {
    let [a, b] = ["a", "b"].map(|name| lab.host_without_clock(name));
    ["eth0", "eth1"].into_iter().for_each(|port| lab.cable((&a, port), (&b, port)));
    [a, b]
}

fn with_hsr(bytes: usize) -> f64 {
    let mut lab = Lab::new(1);
    let hosts = hosts(&mut lab);
    for host in &hosts {
        for port in ["eth0", "eth1"] {
            host.run(&format!("ip link set {port} mtu 1506"));
        }
        host.run("ip link add hsr0 up type hsr slave1 eth0 slave2 eth1 version 1");
    }
    nanos_a_frame(&hosts, "hsr0", bytes)
}

fn with_tsnd(bytes: usize, trees: u8, policing: bool) -> f64 {
    let mut lab = Lab::new(1);
    let hosts = hosts(&mut lab);
    let network =
        profile::network(&["a", &format!("b; policing = {policing}")], &["a:eth0-b:eth0", "a:eth1-b:eth1"]);
    let keys = format!(
        "shaper = 'priority'; max-frame-size = 1500; max-frames-per-interval = 25; num-seamless-trees = {trees}"
    );
    let file = profile::save("bench", &(network + &profile::stream("x", 7421, &keys)));
    for host in &hosts {
        // The kernel carries the traffic without it.
        let daemon = host.tsnd("--no-gptp");
        host.tsnctl(&format!("apply {file} --node {}", host.name)).ok();
        daemon.stop();
    }
    nanos_a_frame(&hosts, if trees > 1 { "tsn0" } else { "eth0" }, bytes)
}

fn costs(bytes: usize) -> bool {
    let show = |what: &str, nanos: f64| println!("{:58} {nanos:7.0} ns", format!("{bytes} bytes, {what}"));
    show("plain, by one cable", {
        let mut lab = Lab::new(1);
        nanos_a_frame(&hosts(&mut lab), "eth0", bytes)
    });
    show("a stream with one tree", with_tsnd(bytes, 1, false));
    show("a stream with two trees, each copy policed", with_tsnd(bytes, 2, true));
    compare(
        &format!("{bytes} bytes, two trees"),
        "ns",
        with_tsnd(bytes, 2, false),
        ("HSR", with_hsr(bytes)),
        1.0,
    )
}
