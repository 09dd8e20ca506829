//! The lab NIC as an i210, an i225 and an i226, and as another maker's TSN NIC.

use serde_json::json;
use tsn_lab::capture::Capture;
use tsn_lab::network::{Network, Nics};
use tsn_lab::truth::Offsets;
use tsn_lab::{Host, Lab, Random, example, named, sleep};
use tsn_profiles::{Profile, Source};

use crate::refusals::{SCHEDULED, assert_refused};
use crate::streams::{CELL_FLOODS, check_windows, greedy_rate_over_slope};

/// Two hosts, of which the first has a NIC of this model.
pub(crate) fn pair(lab: &mut Lab, model: &str) -> (Host, Host) {
    let (host, peer) = (lab.host("host"), lab.host("peer"));
    host.set_model(model);
    lab.cable((&host, "eth0"), (&peer, "eth0"));
    (host, peer)
}

/// The NIC's own view: whether it runs gates, and which queues it shapes and launches.
pub(crate) fn hardware(host: &Host, port: &str) -> [u64; 3] {
    ["gated", "shaped_queues", "launch_queues"].map(|name| host.nic_statistic(port, name))
}

#[test]
#[ignore = "needs the lab guest"]
fn the_models_refuse_what_their_drivers_refuse() {
    let gates = "root handle 1: taprio num_tc 2 map 0 1 queues 1@0 1@1 flags 2";
    let once = "sched-entry S 1 500000 sched-entry S 2 500000";
    let (past, future) =
        (format!("{gates} base-time 0 {once}"), format!("{gates} base-time 9000000000000000000 {once}"));
    let twice = format!("{past} sched-entry S 1 100000");
    let cbs = |queue: u8| {
        format!(
            "parent 2:{} cbs idleslope 1000 sendslope -999000 hicredit 2 locredit -1500 offload 1",
            queue + 1
        )
    };
    let etf = "parent 2:3 etf clockid CLOCK_TAI delta 100000 offload".to_owned();
    for (model, expected) in [("i210", "NNNNYYNN"), ("i225", "NNYNNYNY"), ("i226", "NYYYNYNY")] {
        let mut lab = Lab::new(1);
        let (host, _peer) = pair(&mut lab, model);
        let accepts = |qdisc: &String| {
            sleep(0.5);
            if host.spawn(&format!("tc qdisc replace dev eth0 {qdisc}")).finish().code == Some(0) {
                'Y'
            } else {
                'N'
            }
        };
        host.run("ethtool -L eth0 combined 4");
        let mut seen: String = [&twice, &future, &past, &past].into_iter().map(accepts).collect();
        host.spawn("tc qdisc delete dev eth0 root").finish();
        host.run(
            "tc qdisc add dev eth0 root handle 2: mqprio num_tc 4 map 0 1 2 3 queues 1@0 1@1 1@2 1@3 hw 0",
        );
        seen.extend([&cbs(1), &cbs(0), &cbs(2), &etf].into_iter().map(accepts));
        assert_eq!(seen, expected, "{model}");
        assert!(host.nic_statistic("eth0", "resets") >= 2);
    }
}

#[test]
#[ignore = "needs the lab guest"]
fn the_cell_runs_offloaded_and_keeps_its_bounds() {
    let mut lab = Lab::new(1);
    let mut network = Network::build(&mut lab, &[example("cell.toml")], Nics::AsNamed);
    network["plc"].run("phc_ctl -q eth0 adj 5");
    assert!(Offsets::now().spread(&network.hosts()) > 3_000_000_000);
    network.start_daemons();
    network.wait_sync();
    network.apply();
    assert_eq!(
        [hardware(&network["plc"], "eth0"), hardware(&network["camera"], "eth0")],
        [[1, 0, 0b1], [0, 0b1, 0]]
    );
    let port = |node: &str| network[node].status()["config"]["ports"][0].clone();
    assert_eq!(
        port("plc")["offloaded"],
        json!({"gates": true, "credit": false, "launch-time": true, "in-software": []})
    );
    assert_eq!(["plc", "camera", "drive"].map(|node| port(node)["chip"].clone()), ["i225", "i210", "i226"]);

    let capture = Capture::start(&network["switch"], "p1");
    let flood = network.flood(&CELL_FLOODS);
    network.assert_bounds_hold(1.0);
    drop(flood);
    let frames = capture.finish();
    assert!(
        check_windows(&network.plan, "plc", "eth0", &frames, &[("servo", 1000), ("trigger", 500)]) > 30_000
    );
    // The NIC starts them at their offset to within the clocks' error, which no software does.
    for stream in ["servo", "trigger"].map(|name| named(&network.plan["streams"], name)) {
        let (offset, interval) =
            (stream["offset-ns"].as_i64().unwrap(), stream["interval-ns"].as_i64().unwrap());
        let own = frames.iter().filter(|frame| stream["destination-mac"] == frame.destination());
        assert!(
            own.map(|frame| (frame.on_the_wire().start - offset + 200).rem_euclid(interval))
                .all(|late| late <= 400)
        );
    }
    let steered = [0, 1].map(|queue| network["drive"].nic_statistic("eth0", &format!("rx_queue_{queue}")));
    assert!(steered[0] >= 1500 && steered[1] == 2000, "{steered:?}");
    assert!((0.98..=1.02).contains(&greedy_rate_over_slope(&network)));
}

#[test]
#[ignore = "needs the lab guest"]
fn every_model_can_be_the_talker_of_every_kind_of_stream() {
    let cell = std::fs::read_to_string(example("cell.toml")).unwrap();
    for (plc, camera, expected) in
        [("i210", "i226", [[0, 0, 0b1], [0, 0b1, 0]]), ("i226", "i225", [[1, 0, 0b1], [0, 0b1, 0]])]
    {
        let mut lab = Lab::new(2);
        let profile =
            cell.replace("\"i210\"", &format!("'{camera}'")).replace("\"i225\"", &format!("'{plc}'"));
        let file = lab.host_without_clock("files").write("cell.toml", &profile);
        let network = Network::start(&mut lab, &[file], Nics::AsNamed);
        network.apply();
        assert_eq!([hardware(&network["plc"], "eth0"), hardware(&network["camera"], "eth0")], expected);
        let status = network["plc"].tsnctl("status").stdout;
        assert_eq!(
            status.contains("the NIC does launch time") && status.contains("gates run in software"),
            plc == "i210",
            "{status}"
        );
        let _flood = network.flood(&CELL_FLOODS);
        network.assert_bounds_hold(0.5);
    }
}

#[test]
#[ignore = "needs the lab guest"]
fn clear_puts_the_nics_settings_back() {
    let mut lab = Lab::new(3);
    let network = Network::start(&mut lab, &[example("cell.toml")], Nics::AsNamed);
    let camera = &network["camera"];
    let settings = || {
        ["-l", "--show-eee", "-a", "-k", "-n"]
            .map(|option| camera.run(&format!("ethtool {option} eth0")).stdout)
    };
    let before = settings();
    network.apply();
    let after = settings();
    let wanted = [
        "Combined:\t4\nCurrent hardware settings:\nRX:\t\tn/a\nTX:\t\tn/a\nOther:\t\tn/a\nCombined:\t4",
        "disabled",
        "RX:\t\toff",
        "ntuple-filters: on",
        "Total 1 rules",
    ];
    for ((before, after), wanted) in before.iter().zip(&after).zip(wanted) {
        assert!(before != after && after.contains(wanted), "{after}");
    }
    camera.tsnctl("clear").ok();
    assert_eq!((settings(), hardware(camera, "eth0")), (before, [0; 3]));
}

#[test]
#[ignore = "needs the lab guest"]
fn a_fall_back_to_software_is_told_or_refused() {
    let mut lab = Lab::new(4);
    let (host, _peer) = pair(&mut lab, "generic");
    let _daemon = host.tsnd("--no-gptp");
    sleep(3.0);
    let profile = |port: &str| format!("{SCHEDULED}[node.this-host.port.eth0]\n{port}");
    assert_refused(
        &host,
        &profile("model = 'i225'\noffload = 'required'"),
        1,
        "must offload as the model i225 does",
    );
    assert_refused(
        &host,
        &profile("model = 'i225'\npreemption = true"),
        2,
        "no frame preemption in Linux 6.12",
    );
    assert_refused(
        &host,
        &profile("capabilities.preemption = true\npreemption = true"),
        1,
        "has no MAC Merge",
    );
    assert_refused(
        &host,
        &profile("capabilities.gate-entries = 64"),
        1,
        "Device failed to setup taprio offload",
    );
    let told =
        host.tsnctl(&format!("apply {}", host.write("auto.toml", &profile("model = 'i225'")))).ok().stderr;
    assert!(told.contains("eth0 is not an i225") && told.contains("gates run in software"), "{told}");
}

#[test]
#[ignore = "needs the lab guest"]
fn a_nic_with_mac_merge_gets_a_preemptible_class() {
    let mut lab = Lab::new(5);
    let (host, _peer) = pair(&mut lab, "other");
    let _daemon = host.tsnd("--no-gptp");
    let port = "[node.this-host.port.eth0]\npreemption = true\ncapabilities = { gate-entries = 64, preemption = true }";
    for (shaper, gated) in [("scheduled", 1), ("priority", 0)] {
        let file = host.write("preempt.toml", &format!("{}{port}", SCHEDULED.replace("scheduled", shaper)));
        assert_eq!(
            host.tsnctl(&format!("apply {file}")).ok().stdout.contains("switch MAC Merge on"),
            gated == 1
        );
        // Best effort is the last queue, and so class 0.
        assert_eq!(
            [host.nic_statistic("eth0", "gated"), host.nic_statistic("eth0", "preemptible_classes")],
            [gated, 0b1]
        );
        assert!(host.tsnctl("diff").code == Some(0));
    }
    assert!(host.tsnctl("clear").ok().stdout.contains("switch MAC Merge off"));
    assert_eq!(host.nic_statistic("eth0", "preemptible_classes"), 0);
}

const MODELS: [&str; 4] = ["i210", "i225", "i226", "other"];

/// A talker's or a bridge's port of some model, with some streams through it.
fn random_profile(random: &mut Random, is_bridge: bool) -> String {
    let port = random.pick(&MODELS);
    let nic = if port == "other" {
        "capabilities = { gate-entries = 64, credit-queues = 4, launch-queues = 4 }".into()
    } else {
        format!("model = '{port}'")
    };
    let offload = random.pick(&["auto", "auto", "required"]);
    let mut text = format!(
        "version = 1\n[node.far]\n[node.dut]\nbridge = {is_bridge}\nport.{port} = {{ {nic}, offload = '{offload}' }}\n"
    );
    text += &format!("[[link]]\nends = ['dut:{port}', 'far:eth0']\n");
    text += if is_bridge { "[node.near]\n[[link]]\nends = ['near:eth0', 'dut:in']\n" } else { "" };
    let talker = if is_bridge { "near" } else { "dut" };
    let kinds = [
        "'scheduled'",
        "'scheduled'\nlaunch-time = true",
        "'scheduled'\njitter = '2us'",
        "'credit'",
        "'credit'\npcp = 2",
        "'priority'",
    ];
    let intervals = [&["250us", "500us", "1ms", "4ms"][..], &["400us", "1ms", "1500us", "125us"]];
    let intervals = random.pick(&intervals);
    for index in 0..random.pick(&[1, 2, 2, 3, 5]) {
        text += &format!(
            "[stream.s{index}]\ntalker = '{talker}'\nlisteners = ['far']\nshaper = {}\ninterval = '{}'\nmax-frame-size = {}\nmax-frames-per-interval = {}\n",
            random.pick(&kinds),
            random.pick(intervals),
            random.pick(&[40, 200, 1500]),
            random.pick(&[1, 1, 3])
        );
    }
    text
}

/// Each profile is applied over the one before, so the changes between them are tried too.
fn no_nic_refuses_what_the_planner_admits(seed: u64, is_bridge: bool) {
    let mut lab = Lab::new(seed);
    let (host, peer) = (lab.host("dut"), lab.host("far"));
    host.run("ip link add br0 up type bridge");
    for port in ["in"].into_iter().chain(MODELS) {
        host.set_model(port);
        lab.cable((&host, port), (&peer, port));
        is_bridge.then(|| host.run(&format!("ip link set {port} master br0")));
    }
    let _daemon = host.tsnd("--no-gptp");
    let (mut random, mut refused, mut offloaded) = (Random(seed), 0, [0; 3]);
    let count: u32 = std::env::var("TSN_TEST_SEEDS").map_or(100, |count| count.parse().unwrap());
    for _ in 0..count {
        let text = random_profile(&mut random, is_bridge);
        let plan = Profile::read(&[Source::new("random", text.as_str())]).unwrap().plan();
        assert!(plan.streams.iter().all(|stream| {
            stream.refusal.as_ref().map_or(stream.latency.is_some(), |why| !why.reason.is_empty())
        }));
        refused += plan.streams.iter().filter(|stream| stream.refusal.is_some()).count();
        let config = plan.node_config("dut").unwrap();
        let planned: Vec<_> = config.ports.iter().map(|port| port.capabilities().offload(port)).collect();
        host.client().apply(config, Default::default()).unwrap_or_else(|error| panic!("{error}\n{text}"));
        let status = host.client().status().unwrap().config.unwrap();
        assert!(
            status.problems.is_empty() && status.ports.iter().map(|port| &port.offloaded).eq(&planned),
            "{:?}\n{text}",
            status.problems
        );
        for offload in planned {
            offloaded
                .iter_mut()
                .zip([offload.gates, offload.credit, offload.launch_time])
                .for_each(|(count, is)| *count += u32::from(is));
        }
    }
    println!(
        "{refused} streams refused by the planner; gates, credit and launch time offloaded {offloaded:?} times"
    );
    let [gates, credit, launch_time] = offloaded;
    assert!(refused as u32 > count / 10 && gates > count * 3 / 10 && credit > count / 5);
    assert!(is_bridge || launch_time > count / 10);
    host.client().clear().unwrap();
    assert!(
        MODELS
            .iter()
            .all(|port| host.nic_statistic(port, "refusals") == 0 && hardware(&host, port) == [0; 3])
    );
}

#[test]
#[ignore = "needs the lab guest"]
fn random_talkers_are_never_refused_by_the_nic() {
    no_nic_refuses_what_the_planner_admits(1, false);
}

#[test]
#[ignore = "needs the lab guest"]
fn random_bridges_are_never_refused_by_the_nic() {
    no_nic_refuses_what_the_planner_admits(2, true);
}
