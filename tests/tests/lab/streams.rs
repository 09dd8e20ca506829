//! Planned streams under a flood, judged by `listen` and by captures.

use std::time::Duration;

use serde_json::Value;
use tsn_lab::capture::{Capture, Frame};
use tsn_lab::network::{Delivery, Network, Nics};
use tsn_lab::traffic::{Load, Sender};
use tsn_lab::truth::Errors;
use tsn_lab::{Lab, example, items, named, number, sleep, text};

pub(crate) const CELL_FLOODS: [(&str, &str); 3] = [("plc", "drive"), ("camera", "drive"), ("plc", "camera")];

/// Checks the frames that left `node:port` against the plan, and returns how many were of no stream.
pub(crate) fn check_windows(
    plan: &Value,
    node: &str,
    port: &str,
    frames: &[Frame],
    frames_each: &[(&str, usize)],
) -> usize {
    // The capture goes by the receiver's clock, and the gates by the sender's.
    let slack = number(&plan["sync-error-ns"]);
    let mut others = frames.len();
    for &(name, expected) in frames_each {
        let stream = named(&plan["streams"], name);
        let is_own = |frame: &&Frame| frame.destination() == text(&stream["destination-mac"]);
        let own: Vec<&Frame> = frames.iter().filter(is_own).collect();
        assert_eq!(own.len(), expected, "frames of {name} from {node}:{port}");
        others -= own.len();
        assert!(
            own.iter().all(|frame| frame.tag() == Some((number(&stream["vlan"]), number(&stream["pcp"])))),
            "the tags of {name}"
        );

        let hop =
            items(&stream["hops"]).iter().find(|hop| hop["node"] == node && hop["port"] == port).unwrap();
        let Some(start) = hop["window"]["start-ns"].as_i64() else { continue };
        let (length, interval) = (number(&hop["window"]["length-ns"]), number(&stream["interval-ns"]));
        for frame in frames {
            let wire = frame.on_the_wire();
            let begins = (wire.start - start + slack).rem_euclid(interval) - slack;
            let ends = begins + wire.end - wire.start;
            if is_own(&frame) {
                assert!(
                    ends <= length + slack,
                    "{name} at {begins}..{ends} ns of its window of {length} on {node}:{port}"
                );
            } else {
                assert!(
                    begins >= length - slack && ends <= interval + slack,
                    "{frame:?} at {begins}..{ends} ns of the window of {name}"
                );
            }
        }
    }
    others
}

#[test]
#[ignore = "needs the lab guest"]
fn the_cell_keeps_its_bounds_and_its_time_under_a_flood() {
    let mut lab = Lab::new(1);
    let network = Network::start(&mut lab, &[example("cell.toml")], Nics::Plain);
    network.apply();
    let hosts = network.hosts();
    let _flood = network.flood(&CELL_FLOODS);
    let clocks = std::thread::spawn(move || Errors::watch(3.0, |offsets| offsets.spread(&hosts)));
    for Delivery { stream, talk, sent, .. } in network.assert_bounds_hold(2.0) {
        // A talker that the lab starved would keep its bounds by leaving its intervals out.
        assert!(number(&talk["missed-intervals"]) < sent / 100, "{talk}");
        let lead = talk["least-lead-ns"].as_i64();
        assert!(
            if stream == "video" { lead.is_none() } else { (1..500_000).contains(&lead.unwrap()) },
            "{talk}"
        );
    }

    let apart = clocks.join().unwrap().worst();
    assert!(apart <= 100, "the clocks were {apart} ns apart");
    for host in network.hosts() {
        let status = host.status();
        assert!(
            status["time"]["synchronized"] == true && status["config"]["state"] == "applied",
            "{status:#}"
        );
        for port in items(&status["time"]["domains"][0]["ports"]) {
            let faults = ["sync-timeouts", "lost-tx-timestamps", "outliers"]
                .map(|fault| number(&port["counters"][fault]));
            assert_eq!(faults, [0; 3], "{}: {port}", host.name);
        }
    }
    assert_eq!(named(&network["drive"].status()["config"]["streams"], "video")["frames"], 4000);
}

#[test]
#[ignore = "needs the lab guest"]
fn frames_carry_their_tag_and_have_their_windows_to_themselves() {
    let mut lab = Lab::new(2);
    let network = Network::start(&mut lab, &[example("cell.toml")], Nics::Plain);
    network.apply();
    for (node, port, (receiver, far_port), floods, streams) in [
        ("plc", "eth0", ("switch", "p1"), &CELL_FLOODS[..1], &[("servo", 1000), ("trigger", 500)][..]),
        (
            "switch",
            "p3",
            ("drive", "eth0"),
            &CELL_FLOODS[..2],
            &[("servo", 1000), ("trigger", 500), ("video", 2000)],
        ),
    ] {
        let capture = Capture::start(&network[receiver], far_port);
        let flood = network.flood(floods);
        network.assert_bounds_hold(1.0);
        drop(flood);
        let others = check_windows(&network.plan, node, port, &capture.finish(), streams);
        assert!(others > 50_000, "only {others} frames of the flood left {node}");
    }
}

/// Sends three times the video stream's allowance, and returns the rate on the wire over the idle slope.
pub(crate) fn greedy_rate_over_slope(network: &Network) -> f64 {
    let capture = Capture::start(&network["switch"], "p2");
    let load = Load { bytes: 1172, burst: 6, segments: 1, period: Duration::from_millis(1) };
    let greedy = Sender::start(&network["camera"], "192.0.2.3:5004", load);
    sleep(2.0);
    greedy.finish();
    let video = named(&network.plan["streams"], "video");
    let frames: Vec<Frame> = capture
        .finish()
        .into_iter()
        .filter(|frame| frame.destination() == text(&video["destination-mac"]))
        .collect();
    let bits: i64 = frames[1..].iter().map(Frame::wire_bits).sum();
    let kbps = bits as f64 * 1e6 / (frames[frames.len() - 1].time_ns - frames[0].time_ns) as f64;
    let queue = &named(&named(&network.plan["nodes"], "camera")["ports"], "eth0")["queues"]
        [number(&video["hops"][0]["queue"]) as usize];
    kbps / number(&queue["credit"]["idle-slope-kbps"]) as f64
}

#[test]
#[ignore = "needs the lab guest"]
fn a_credit_stream_that_sends_too_much_is_held_to_its_slope() {
    let mut lab = Lab::new(3);
    let network = Network::start(&mut lab, &[example("cell.toml")], Nics::Plain);
    network.apply();
    let _flood = network.flood(&[("camera", "plc")]);
    let ratio = greedy_rate_over_slope(&network);
    println!("rate over slope: {ratio:.4}");
    assert!((0.98..=1.02).contains(&ratio), "{ratio}");
}

#[test]
#[ignore = "needs the lab guest"]
fn listen_reports_what_is_lost_and_late() {
    let mut lab = Lab::new(4);
    let network = Network::start(&mut lab, &[example("cell.toml")], Nics::Plain);
    network.apply();
    let (plc, drive) = (&network["plc"], &network["drive"]);
    let silence = drive.tsnctl("listen servo --timeout 1s");
    assert!(silence.code == Some(1) && silence.stdout.contains("no test frame came"), "{silence:?}");

    // Of a talker that stops halfway, the rest is lost.
    let listener = drive.spawn_tsnctl("--json listen servo --timeout 1s");
    sleep(0.3);
    let talker = plc.spawn_tsnctl("talk servo --count 1000");
    sleep(0.5);
    talker.stop();
    let ended = listener.finish();
    let (received, lost) = (number(&ended.json()["received"]), number(&ended.json()["lost"]));
    assert!(ended.code == Some(1) && received + lost == 1000 && (400..600).contains(&lost), "{ended:?}");

    // Against a profile that promises a quicker bridge than the one planned for, every frame is late.
    let hopeful = std::fs::read_to_string(example("cell.toml"))
        .unwrap()
        .replace(r#""50us""#, "\"0ns\"\nsoftware-delay = \"0ns\"");
    let listener = drive
        .spawn_tsnctl(&format!("--json listen servo --profile {}", drive.write("hopeful.toml", &hopeful)));
    sleep(0.3);
    plc.tsnctl("talk servo --count 100").ok();
    let ended = listener.finish();
    assert!(ended.code == Some(1) && ended.json()["late"] == 100 && ended.json()["lost"] == 0, "{ended:?}");
}
