//! Synchronous Ethernet, judged by what the lab NIC's DPLLs really follow.

use std::thread::JoinHandle;

use serde_json::Value;
use tsn_lab::capture::Capture;
use tsn_lab::truth::{Dpll, Errors, Offsets};
use tsn_lab::{Host, Lab, Process, items, named, number, sleep, text, wait_until};

use crate::time::config;

const TIMERS: &str = "[synce]\nwait-to-restore = '4s'\nlock-timeout = '2s'\n";
const PRIMARY_PPB: i64 = 200;
const BACKUP_PPB: i64 = -300;

fn hosts<const N: usize>(lab: &mut Lab, modes: [&str; N]) -> [Host; N] {
    let hosts: [Host; N] = std::array::from_fn(|index| lab.host(&format!("n{index}")));
    hosts.iter().zip(modes).for_each(|(host, mode)| Dpll::fit(host, mode));
    hosts.windows(2).for_each(|pair| lab.cable((&pair[0], "down0"), (&pair[1], "up0")));
    hosts
}

fn start(host: &Host, options: &str, settings: &str) -> Process {
    host.tsnd(&format!("--synce {options} {}", config(host, &format!("{TIMERS}{settings}"))))
}

fn synce(host: &Host) -> Value {
    serde_json::to_value(host.client().status().expect("the status").synce).expect("JSON")
}

/// Waits until the DPLLs are locked to these inputs, and checks that all truly run at that frequency.
#[track_caller]
fn settle<const N: usize>(hosts: &[Host; N], inputs: [&str; N], error_ppb: i64) -> f64 {
    let locked = || hosts.each_ref().map(|host| Dpll::of(host).input) == inputs;
    let seconds = wait_until(&format!("the inputs are {inputs:?}"), 15.0, locked).as_secs_f64();
    sleep(1.0);
    let truth = hosts.each_ref().map(Dpll::of);
    println!("{inputs:?} after {seconds:.2} s, at {:?} ppb", truth.each_ref().map(|dpll| dpll.error_ppb));
    assert!(truth.iter().all(|dpll| (dpll.error_ppb - error_ppb).abs() <= 1 && dpll.loops == 0), "{truth:?}");
    for (host, input) in hosts.iter().zip(inputs) {
        let status = synce(host);
        assert!(status["state"] == "locked" && status["source"] == input, "{status:#}");
    }
    seconds
}

/// How much faster than `reference` the host's clock truly runs.
fn clock_rate_ppb(host: &Host, reference: &Host) -> i64 {
    let before = Offsets::now().between(host, reference);
    sleep(4.0);
    (Offsets::now().between(host, reference) - before) / 4
}

/// Drops the frames of this EtherType that come in on `up0`, until the result is called.
fn deafen(host: &Host, ethertype: &str) -> impl FnOnce() {
    host.run("tc qdisc add dev up0 clsact");
    host.run(&format!("tc filter add dev up0 ingress protocol {ethertype} flower action drop"));
    || drop(host.run("tc qdisc del dev up0 clsact"))
}

fn watch_spread(hosts: &[Host], seconds: f64) -> JoinHandle<i64> {
    let hosts = hosts.to_vec();
    std::thread::spawn(move || Errors::watch(seconds, |offsets| offsets.spread(&hosts)).worst())
}

#[test]
#[ignore = "needs the lab guest"]
fn a_chain_of_three_follows_the_best_source_and_gptp_stays_locked() {
    let mut lab = Lab::new(81);
    let chain = hosts(&mut lab, ["automatic", "automatic", "manual"]);
    let [first, middle, last] = &chain;
    Dpll::feed(first, "SMA1", Some(PRIMARY_PPB));
    // Nobody names this one, and the DPLL as it comes prefers it.
    Dpll::feed(first, "SMA2", Some(900));
    Dpll::feed(last, "SMA2", Some(BACKUP_PPB));
    let settings = ["input.SMA1.quality = 'PRC'", "", "input.SMA2.quality = 'SSU-A'"];
    let daemons = [0, 1, 2].map(|index| {
        let options = format!("{} --no-system-clock --priority1 {}", Lab::chain_ports(index, 2), 100 + index);
        start(&chain[index], &options, settings[index])
    });
    let from_first = || settle(&chain, ["SMA1", "up0", "up0"], PRIMARY_PPB);
    from_first();
    let announced = |host: &Host, port| named(&synce(host)["ports"], port)["announces"].clone();
    assert_eq!(
        [announced(middle, "up0"), announced(middle, "down0"), announced(last, "up0")],
        ["DNU", "PRC", "DNU"]
    );
    chain.iter().for_each(Host::wait_sync);
    sleep(3.0);
    let logged = daemons.each_ref().map(|daemon| daemon.log().len());
    let spread = watch_spread(&chain, 38.0);

    Dpll::feed(first, "SMA1", None);
    assert!(settle(&chain, ["down0", "down0", "SMA2"], BACKUP_PPB) < 5.0);
    assert_eq!([announced(middle, "up0"), announced(middle, "down0")], ["SSU-A", "DNU"]);
    Dpll::feed(first, "SMA1", Some(PRIMARY_PPB));
    from_first();

    // With no backup, and no ESMC from upstream, the middle has only gPTP left.
    Dpll::feed(last, "SMA2", None);
    let hear_again = deafen(middle, "0x8809");
    let timeout = wait_until("the source is lost", 6.0, || Dpll::of(middle).input == "-").as_secs_f64();
    println!("lost {timeout:.2} s after the last ESMC could come");
    assert!((3.9..5.2).contains(&timeout));
    Dpll::feed(first, "SMA1", Some(PRIMARY_PPB + 2_000));
    sleep(4.0);
    assert_eq!(synce(middle)["state"], "gptp");
    let (oscillator, clock) =
        (Dpll::of(middle).error_ppb - Dpll::of(first).error_ppb, clock_rate_ppb(middle, first));
    println!("on gPTP, the oscillator is {oscillator} ppb off and the clock {clock} ppb");
    assert!(oscillator < -1_800 && clock.abs() <= 20);
    Dpll::feed(first, "SMA1", Some(PRIMARY_PPB));
    hear_again();
    assert!(from_first() > 4.0);

    assert!(!spread.is_finished(), "the watch must cover every switch");
    let worst = spread.join().expect("the watcher");
    println!("the clocks were at most {worst} ns apart");
    // Half a microsecond for each ppm of the largest jump, as docs/synce.md says.
    assert!(worst < 1_000);
    for (daemon, logged) in daemons.iter().zip(logged) {
        let log = daemon.log().split_off(logged);
        assert!(log.lines().all(|line| line.contains("SyncE")), "gPTP was disturbed:\n{log}");
    }
    let (log, status) = (daemons[1].log(), middle.tsnctl("status").ok().stdout);
    println!("{log}{status}");
    assert_eq!(log.matches("SyncE: locked to up0, passing on PRC").count(), 3);
    assert!(
        log.contains("SyncE source up0: its ESMC has stopped") && log.contains("SyncE: frequency from gPTP")
    );
    assert!(status.contains("synce: locked to up0, passing on PRC") && status.contains("timeouts 1"));

    // The other way round: without gPTP, SyncE keeps the time from drifting.
    let _ = deafen(last, "0x88f7");
    let drift = Errors::between(10.0, last, first).worst();
    println!("{drift} ns in 10 s without gPTP");
    assert!(drift < 200 && last.status()["time"]["state"] != "locked");
}

#[test]
#[ignore = "needs the lab guest"]
fn a_ring_that_loses_its_source_loops_only_without_the_extended_tlv() {
    for extended in [true, false] {
        let mut lab = Lab::new(82);
        let ring = hosts(&mut lab, ["manual", "automatic", "manual"]);
        lab.cable((&ring[2], "down0"), (&ring[0], "up0"));
        Dpll::feed(&ring[0], "SMA1", Some(PRIMARY_PPB));
        let common = format!("extended-tlv = {extended}\nport.up0.priority = 2\n");
        let input = format!("{common}input.SMA1 = {{ quality = 'PRC', priority = 1 }}");
        let _daemons = [0, 1, 2].map(|index| {
            start(&ring[index], "--no-gptp -i up0 -i down0", if index == 0 { &input } else { &common })
        });
        settle(&ring, ["SMA1", "up0", "up0"], PRIMARY_PPB);
        // Unsteered, the clocks' readings show the same as the DPLLs do.
        assert_eq!(clock_rate_ppb(&ring[2], &ring[0]), 0);
        Dpll::feed(&ring[0], "SMA1", None);
        sleep(5.0);
        let loops: u64 = ring.iter().map(|host| Dpll::of(host).loops).sum();
        println!("extended-tlv = {extended}: {loops} sightings of a loop");
        assert_eq!(loops == 0, extended);
        if extended {
            assert_eq!(named(&synce(&ring[0])["sources"], "up0")["reason"], "it would close a timing loop");
            Dpll::feed(&ring[0], "SMA1", Some(PRIMARY_PPB));
            settle(&ring, ["SMA1", "up0", "up0"], PRIMARY_PPB);
        }
    }
}

#[test]
#[ignore = "needs the lab guest"]
fn a_manual_source_survives_a_restart_and_a_failing_dpll_is_not_offered() {
    let mut lab = Lab::new(83);
    let pair = hosts(&mut lab, ["automatic", "manual"]);
    let [near, far] = &pair;
    Dpll::feed(near, "SMA1", Some(BACKUP_PPB));
    Dpll::feed(far, "SMA1", Some(PRIMARY_PPB));
    let wrong = config(far, "synce.input.SMA9.quality = 'PRC'");
    far.spawn_tsnd(&format!("--synce --no-gptp -i up0 {wrong}"))
        .finish()
        .fails(2, r#"one of ["SMA1", "SMA2"]"#);
    far.spawn_tsnd("--synce --no-gptp -i up9").finish().fails(2, "there is no interface \"up9\"");
    let _near = start(near, "--no-gptp -i down0", "network-option = 2\ninput.SMA1.quality = 'ST2'");
    let start_far = || {
        start(
            far,
            "--no-gptp -i up0",
            "network-option = 2\nmanual-source = 'up0'\ninput.SMA1.quality = 'PRS'",
        )
    };
    let daemon = start_far();
    settle(&pair, ["SMA1", "up0"], BACKUP_PPB);
    assert_eq!(synce(far)["quality"], "ST2");

    daemon.stop().ok();
    let daemon = start_far();
    wait_until("it has taken over", 2.0, || {
        assert_eq!(Dpll::of(far).input, "up0");
        daemon.log().contains("SyncE: locked to up0")
    });
    assert!(!daemon.log().contains("acquiring"), "{}", daemon.log());

    near.run("ip link set down0 down");
    sleep(3.0);
    assert_eq!((text(&synce(far)["state"]), Dpll::of(far).input.as_str()), ("holdover", "-"));
    assert!((Dpll::of(far).error_ppb - BACKUP_PPB).abs() < 100);
    near.run("ip link set down0 up");
    settle(&pair, ["SMA1", "up0"], BACKUP_PPB);

    near.quirk("dpll_refuses", 1);
    Dpll::feed(near, "SMA1", None);
    sleep(2.0);
    assert!(near.tsnctl("status").ok().stdout.contains("warning: cannot control the DPLL"));
    assert_eq!((text(&synce(far)["ports"][0]["hears"]), Dpll::of(far).input.as_str()), ("DUS", "-"));
    near.quirk("dpll_refuses", 0);
    Dpll::feed(near, "SMA1", Some(BACKUP_PPB));
    settle(&pair, ["SMA1", "up0"], BACKUP_PPB);

    // A new cable has new interfaces and pins, as after a reload of the driver.
    near.run("ip link delete down0");
    far.run("ip link delete up0");
    sleep(1.0);
    lab.cable((near, "down0"), (far, "up0"));
    settle(&pair, ["SMA1", "up0"], BACKUP_PPB);
}

#[test]
#[ignore = "needs the lab guest"]
fn ports_without_a_dpll_listen_and_refuse_and_tshark_reads_it_all() {
    let mut lab = Lab::new(84);
    let ([source], plain) = (hosts(&mut lab, ["manual"]), lab.host("plain"));
    let models = ["i210", "i225", "i226"];
    for model in models {
        let nic = lab.second_nic(&plain, model);
        nic.set_model(model);
        lab.cable((&source, model), (&nic, model));
    }
    let findings = |host: &Host| -> Vec<String> {
        let report = host.tsnctl("--json doctor").json();
        let of_synce = items(&report["findings"]).iter().filter(|finding| finding["check"] == "synce");
        of_synce.map(|finding| text(&finding["found"]).to_owned()).collect()
    };
    let cure = "has no DPLL, so --synce only reports what it hears, and announces do-not-use";
    assert_eq!(findings(&plain), models.map(|model| format!("the {model} {cure}")));
    assert!(findings(&source)[0].starts_with("it has a DPLL"));

    let second = lab.second_nic(&source, "b");
    Dpll::fit(&second, "automatic");
    lab.cable((&second, "other"), (&plain, "other"));
    Dpll::feed(&source, "SMA1", Some(0));
    let capture = Capture::start_with(&plain, "i210", "");
    let ports = "--no-gptp -i i210 -i i225 -i i226 -i other";
    let _daemons =
        [start(&source, ports, "input.SMA1.quality = 'PRTC'"), start(&plain, ports, "extended-tlv = false")];
    sleep(5.0);
    let status = plain.status()["synce"].clone();
    assert!(status["state"] == "free-running" && status["dpll"].is_null(), "{status:#}");
    for model in models {
        let port = named(&status["ports"], model);
        assert!(
            port["hears"] == "PRC"
                && port["announces"] == "DNU"
                && number(&port["counters"]["rx-events"]) == 1
        );
        assert_eq!(named(&status["sources"], model)["reason"], "it has no DPLL");
    }
    assert_eq!(synce(&source)["ports"][0]["hears"], "DNU");

    // A second DPLL is not on the first one's frequency.
    assert_eq!(named(&status["ports"], "other")["hears"], "DNU");
    assert_eq!(
        named(&synce(&source)["sources"], "other")["reason"],
        "it is on another DPLL than the first port"
    );

    let path = capture.path.clone();
    let sent = capture.finish().iter().filter(|frame| frame.bytes[12..14] == [0x88, 0x09]).count();
    let fields = "event_flag tlv_ql_ssm tlv_ext_ql_essm tlv_ext_ql_eec tlv_ext_ql_clockid".split(' ');
    let fields: String = fields.map(|field| format!(" -e ossp.esmc.{field}")).collect();
    let decoded =
        plain.run(&format!("tshark -n -r {path} -Y ossp -T fields{fields} -e _ws.expert -e _ws.malformed"));
    let mut kinds: Vec<String> =
        decoded.stdout.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    assert!(sent >= 10 && kinds.len() == sent, "{sent} frames:\n{}", decoded.stdout);
    kinds.sort();
    kinds.dedup();
    let identity = text(&synce(&source)["identity"]).replace('.', "");
    let extended =
        ["0 0x02 0x20", "0 0x0b 0xff", "1 0x02 0x20"].map(|start| format!("{start} 1 0x{identity}"));
    assert_eq!(kinds, [&extended[..2], &["0 0x0f".into()], &extended[2..]].concat());
}
