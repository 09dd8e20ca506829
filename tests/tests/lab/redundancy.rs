//! Redundant streams between real applications, while paths fail.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use serde_json::Value;
use tsn_lab::capture::Capture;
use tsn_lab::network::{Network, Nics};
use tsn_lab::traffic::{FULL_FRAME, Load, Receiver, Sender};
use tsn_lab::{Host, Lab, example, items, named, number, profile, sleep, wait_until};

pub(crate) fn recovery(host: &Host, stream: &str) -> Value {
    named(&host.status()["config"]["streams"], stream)["recoveries"][0].clone()
}

/// Gives tsn0 the addresses 192.0.2.1 and 192.0.2.2.
pub(crate) fn add_addresses(hosts: [&Host; 2]) {
    for (host, last) in hosts.into_iter().zip(1..) {
        host.run(&format!("ip address add 192.0.2.{last}/24 dev tsn0"));
    }
}

#[track_caller]
pub(crate) fn assert_each_came_once(mut numbers: Vec<u64>, sent: u64) {
    numbers.sort_unstable();
    let flaw = numbers.iter().zip(0..).find(|(number, expected)| **number != *expected);
    assert!(
        sent > 0 && numbers.len() as u64 == sent && flaw.is_none(),
        "{} of {sent} came; first flaw: {flaw:?}",
        numbers.len()
    );
}

fn two_cables(lab: &mut Lab, streams: &str) -> Network {
    let text = profile::network(&["a", "b"], &["a:eth0-b:eth0", "a:eth1-b:eth1"]) + streams;
    Network::start_without_gptp(lab, &[profile::save("two-cables", &text)])
}

const REDUNDANT: &str = "shaper = 'priority'; max-frame-size = 1500; num-seamless-trees = 2";

#[test]
#[ignore = "needs the lab guest"]
fn frames_come_exactly_once_while_paths_are_cut_and_tsnd_is_killed() {
    const FRAMES: u64 = 100_000;
    let mut lab = Lab::new(1);
    let mut network = two_cables(
        &mut lab,
        &profile::stream("safety", 7421, &format!("{REDUNDANT}; max-frames-per-interval = 5")),
    );
    let (a, b) = (network["a"].clone(), network["b"].clone());
    network.apply();
    add_addresses([&a, &b]);
    let receiver = Receiver::bind(&b, "192.0.2.2:7421");
    let capture = Capture::start_with(&b, "eth1", "-c 40 -Q in");
    let talker = a.thread(|| {
        // If it waited behind the daemons as they start, the recovery would time out.
        tsn_lab::become_real_time();
        let (socket, mut payload) = (UdpSocket::bind("0.0.0.0:0").unwrap(), [0; FULL_FRAME]);
        socket.connect("192.0.2.2:7421").unwrap();
        for number in 0..FRAMES {
            payload[..8].copy_from_slice(&number.to_be_bytes());
            socket.send(&payload[..[FULL_FRAME, 8, 100, 9, 700][number as usize % 5]]).unwrap();
            if number % 5 == 4 {
                sleep(0.001);
            }
        }
    });
    let mut numbers = Vec::new();
    let has_latent_error = || recovery(&b, "safety")["latent-error"] == true;
    for (port, has_pins) in [("eth0", true), ("eth1", false)] {
        a.run(&format!("ip link set {port} down"));
        wait_until("the latent error is raised", 5.0, has_latent_error);
        assert!(b.tsnctl("status").stdout.contains("latent error: a path of safety"));
        network.daemons.clear();
        if !has_pins {
            std::fs::remove_dir_all("/sys/fs/bpf/tsnd").unwrap();
        }
        // Address resolution too must do without the path and the daemons.
        a.run("ip neighbour flush dev tsn0");
        sleep(0.5);
        a.run(&format!("ip link set {port} up"));
        sleep(0.5);
        network.start_daemons();
        sleep(2.5);
        assert!(!has_latent_error() && !talker.is_finished());
        numbers.extend(receiver.take());
    }
    talker.join().unwrap();
    sleep(0.1);
    numbers.extend(receiver.take());
    assert_each_came_once(numbers, FRAMES);

    // The restarts have neither reset the sequence nor changed anything.
    let (counters, status) = (recovery(&b, "safety"), b.status());
    assert_eq!(
        ["passed", "lost", "rogue", "resets"].map(|name| number(&counters[name])),
        [FRAMES as i64, 0, 0, 0]
    );
    assert!(
        (10_000..90_000).contains(&number(&counters["discarded"])) && status["config"]["repairs"] == 0,
        "{status:#}"
    );
    let tags = capture.dissect(
        &b,
        "udp",
        &["vlan.id", "ieee8021cb.seq", "udp.dstport", "frame.len", "_ws.malformed"],
    );
    assert_eq!(tags[0], ["2", "0x8000", "7421", "1524", ""]);
    assert_eq!(tags[6][..3], ["2", "0x8006", "7421"]);
}

#[test]
#[ignore = "needs the lab guest"]
fn tsn0_carries_ordinary_traffic_and_goes_without_a_trace() {
    let mut lab = Lab::new(2);
    let single = profile::stream("single", 7422, "shaper = 'priority'; max-frame-size = 200");
    let network = two_cables(&mut lab, &(profile::stream("safety", 7421, REDUNDANT) + &single));
    let (a, b, file) = (&network["a"], &network["b"], "/run/lab/two-cables.toml");
    let before = a.kernel_state();
    a.run("ip link add tsn0 type veth");
    a.tsnctl(&format!("apply {file} --node a")).fails(1, "there is one that tsnd did not make");
    a.run("ip link delete tsn0");
    a.tsnctl(&format!("plan {file} --emit tc")).fails(2, "no script can load");
    network.apply();
    add_addresses([a, b]);
    assert_eq!(
        [("tsn0", 1500), ("eth0", 1506)]
            .map(|(name, mtu)| a.json(&format!("ip -j link show {name}"))[0]["mtu"] == mtu),
        [true; 2]
    );

    // Large packets for segmentation offload, one in a stream and one not; and a stream with one tree.
    let single_frames = Load { bytes: 100, burst: 1, segments: 1, period: Duration::from_millis(2) };
    let cut_up = Load { bytes: FULL_FRAME, segments: 2, period: Duration::from_millis(4), ..single_frames };
    for (port, load) in [(7421, cut_up), (7422, single_frames), (9000, cut_up)] {
        let address = format!("192.0.2.2:{port}");
        let (receiver, sender) = (Receiver::bind(b, &address), Sender::start(a, &address, load));
        sleep(0.2);
        let sent = sender.finish();
        sleep(0.05);
        assert_eq!(receiver.take().len() as u64, sent * load.segments as u64, "port {port}");
    }
    let streams = &b.status()["config"]["streams"];
    assert!(items(streams).iter().all(|stream| number(&stream["frames"]) >= 100), "{streams:#}");

    // A path may also fail with its link up.
    a.run("tc filter add dev eth0 egress pref 1 matchall action drop");
    let listener = b.inside(|| TcpListener::bind("192.0.2.2:80").unwrap());
    let data: Vec<u8> = (0..300_000u32).map(|index| (index % 251) as u8).collect();
    let (mut received, sent) = (Vec::new(), data.clone());
    let client = a.thread(move || TcpStream::connect("192.0.2.2:80").unwrap().write_all(&sent).unwrap());
    listener.accept().unwrap().0.read_to_end(&mut received).unwrap();
    client.join().unwrap();
    assert!(received == data);
    a.run("tc filter delete dev eth0 egress pref 1");

    a.run("tc filter delete dev tsn0 egress");
    wait_until("the filters are back", 3.0, || a.status()["config"]["state"] == "applied");
    network.assert_bounds_hold(0.1);
    let pins = || std::fs::read_dir("/sys/fs/bpf/tsnd").unwrap().count();
    let pinned = pins();
    a.tsnctl("clear").ok();
    assert_eq!((a.kernel_state(), pins()), (before, pinned - 1));
}

#[test]
#[ignore = "needs the lab guest"]
fn without_bpf_a_redundant_stream_is_refused_and_the_others_work() {
    let mut lab = Lab::new(3);
    let single = profile::stream("single", 7422, "shaper = 'priority'; max-frame-size = 200");
    let mut network = two_cables(&mut lab, &(profile::stream("safety", 7421, REDUNDANT) + &single));
    let a = network["a"].clone();
    network.apply();
    // As after a boot into a kernel that has none.
    network.daemons.remove("a");
    for line in ["ip link delete tsn0", "tc qdisc delete dev eth0 clsact", "tc qdisc delete dev eth1 clsact"]
    {
        a.run(line);
    }
    std::fs::remove_dir_all("/sys/fs/bpf/tsnd").unwrap();
    let [socket, state] = ["tsnd.sock", "state"].map(|name| a.path(name));
    let _daemon = a.spawn(&format!(
        "setpriv --bounding-set -bpf,-sys_admin,-perfmon tsnd --no-gptp --socket {socket} --state-dir {state}"
    ));
    wait_until("the others are back", 5.0, || {
        a.run("tc filter show dev eth0 egress").stdout.contains("dst_port 7422")
    });
    let config = &a.status()["config"];
    assert!(
        config["state"] == "degraded" && config["problems"].to_string().contains("needs tsnd's BPF program"),
        "{config:#}"
    );
    let listener = network["b"].spawn_tsnctl("listen single");
    sleep(0.3);
    a.tsnctl("talk single --count 100").ok();
    listener.finish().ok();
    a.tsnctl("apply /run/lab/two-cables.toml --node a").fails(1, "CAP_BPF");
}

#[test]
#[ignore = "needs the lab guest"]
fn windows_launch_times_and_credit_hold_on_both_paths() {
    let mut lab = Lab::new(4);
    let network = Network::start(&mut lab, &[example("redundant.toml")], Nics::Plain);
    network.apply();
    let captures = ["eth0", "eth1"].map(|port| Capture::start(&network["drive"], port));
    network.assert_bounds_hold(0.5);
    for (capture, bridge) in captures.into_iter().zip(["red", "blue"]) {
        super::streams::check_windows(&network.plan, bridge, "p2", &capture.finish(), &[("stop", 250)]);
    }
    assert_eq!(recovery(&network["controller"], "feedback")["discarded"], 500);
}

#[test]
#[ignore = "needs the lab guest"]
fn bridges_do_it_all_for_plain_stations_and_survive_a_fault_in_each_ring() {
    let mut lab = Lab::new(5);
    let nodes = [
        "a; frer = false",
        "b; frer = false",
        "s1; bridge = true",
        "s2; bridge = true",
        "s3; bridge = true",
        "s4; bridge = true",
    ];
    let nodes = nodes.map(|node| node.replace("true", "true; port.x.queues = 4"));
    let links =
        ["a:eth0-s1:x", "s1:p-s2:p", "s1:q-s2:q", "s2:x-s3:x", "s3:p-s4:p", "s3:q-s4:q", "s4:x-b:eth0"];
    let keys = "max-frame-size = 200; num-seamless-trees = 2";
    let head = profile::network(&nodes.each_ref().map(String::as_str), &links);
    let scheduled = profile::stream("x", 7421, &format!("{keys}; shaper = 'scheduled'; jitter = '20us'"));
    let mut network =
        Network::start_without_gptp(&mut lab, &[profile::save("rings", &(head.clone() + &scheduled))]);
    let cut = |network: &Network, node: &str, port: &str, verb: &str| {
        let action = if verb == "add" { "matchall action drop" } else { "" };
        network[node].run(&format!("tc filter {verb} dev {port} egress pref 1 {action}"));
    };

    // Each scheduled copy keeps to its own windows, also on the cable that both must take.
    network.apply();
    for (node, port) in [("s1", "p"), ("s3", "p")] {
        cut(&network, node, port, "add");
        network.assert_bounds_hold(0.1);
        cut(&network, node, port, "delete");
    }
    assert_eq!(recovery(&network["s4"], "x")["passed"], 200);

    network.change_profile(
        &(head + &profile::stream("y", 7421, &format!("{keys}; shaper = 'priority'; vlan = 3"))),
    );
    network.apply();
    cut(&network, "s1", "p", "add");
    for port in ["p", "q"] {
        cut(&network, "s3", port, "add");
        network.assert_bounds_hold(0.1);
        cut(&network, "s3", port, "delete");
    }
    cut(&network, "s1", "p", "delete");
    network.assert_bounds_hold(0.1);
    let shared_cable = named(&network["s3"].status()["config"]["streams"], "y")["frames"].clone();
    assert_eq!([&shared_cable, &recovery(&network["s2"], "y")["discarded"]], [300, 100]);
    assert!(!network["b"].run("ip link").stdout.contains("tsn0"));
}
