//! Files in: what is accepted, and what the user is told about the rest.
#![expect(clippy::unwrap_used, reason = "helpers fail their test as the test itself would")]

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};
use tsn_profiles::{Nanos, Plan, Problem, Profile, Shaper, Source};

const CELL: &str = include_str!("../examples/cell.toml");
const TOPOLOGY: &str = include_str!("../examples/shapes-topology.toml");
const GROUPS: &str = include_str!("../examples/shapes-groups.json");

fn read(files: &[&[u8]]) -> Result<Profile, Vec<Problem>> {
    let sources: Vec<Source> =
        files.iter().enumerate().map(|(index, bytes)| Source::new(format!("file{index}"), *bytes)).collect();
    Profile::read(&sources).map_err(|error| error.problems)
}

/// The Shapes example, with its Square stream changed.
fn shapes(change: impl FnOnce(&mut Value)) -> Result<Plan, Vec<Problem>> {
    let mut groups: Value = serde_json::from_str(GROUPS).unwrap();
    change(&mut groups["ieee802-dot1q-cnc-config:cnc-config"]["domain"][0]["cuc"][0]["stream"][0]);
    read(&[TOPOLOGY.as_bytes(), format!("{groups:#}").as_bytes()]).map(|profile| profile.plan())
}

#[test]
fn a_mistake_is_told_with_its_line_its_cause_and_its_cure() {
    for (right, wrong, cause, cure) in [
        (
            "interval = \"2ms\"",
            "intervall = \"2ms\"",
            "unknown key \"intervall\"",
            "did you mean \"interval\"?",
        ),
        ("\"200us\"", "200", "\"200\" has no unit", "125us"),
        ("vlan = 100", "vlan = 4500", "4500 is out of range", "1 to 4094"),
        ("talker = \"camera\"", "talker = \"camra\"", "no node \"camra\"", "did you mean \"camera\"?"),
        ("talker = \"camera\"", "talker = \"switch\"", "is a bridge", "without bridge"),
        ("\"switch:p2\"", "\"switch:p1\"", "earlier link", "one cable"),
        ("\"i210\"", "\"i999\"", "not a model", "i225"),
        ("\"02:00:00:00:00:02\"", "\"02:00:00:00:00:01\"", "address of plc:eth0 too", "its own"),
        (
            "protocol = \"udp\", destination-ip = \"239",
            "destination-ip = \"239",
            "ports need a protocol",
            "udp",
        ),
        ("version = 1", "version = 2", "newer", "upgrade"),
        ("bridge = true", "bridge = ", "not valid TOML", "syntax"),
    ] {
        let line = CELL.lines().position(|line| line.contains(right)).unwrap() + 1;
        let problems = read(&[CELL.replacen(right, wrong, 1).as_bytes()]).unwrap_err();
        let told = |problem: &Problem| {
            problem.line == line && problem.message.contains(cause) && problem.help.contains(cure)
        };
        assert!(problems.iter().any(told), "{wrong}: {problems:#?}");
    }
}

#[test]
fn all_mistakes_are_told_at_once() {
    let text =
        CELL.replace("\"1Gbit/s\"", "\"fast\"").replace("\"credit\"", "\"credits\"").replace("= 64", "= -1");
    assert_eq!(
        read(&[text.as_bytes()]).unwrap_err().iter().map(|problem| problem.line).collect::<Vec<_>>(),
        [5, 48, 55]
    );
}

#[test]
fn matches_of_one_talker_must_not_overlap() {
    let wildcard =
        CELL.replace("destination-ip = \"239.255.0.2\", destination-port = 7422", "source-port = 1");
    assert!(read(&[wildcard.as_bytes()]).unwrap_err()[0].message.contains("both \"servo\" and \"trigger\""));
    // Another talker may send the very same.
    assert!(read(&[CELL.replace("5004", "7421").as_bytes()]).is_ok());
}

#[test]
fn files_as_editors_save_them_give_the_same_plan() {
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
    let clean = read(&[CELL.as_bytes()]).unwrap().plan();
    for bytes in [
        format!("\u{feff}{CELL}").into_bytes(),
        CELL.replace('\n', "\r\n").replace("us\"", " µs\"").into_bytes(),
        utf16(&format!("\u{feff}{CELL}"), u16::to_le_bytes),
        utf16(CELL, u16::to_be_bytes),
        // Windows-1252.
        CELL.replace("us\"", "µs\"").chars().map(|letter| letter as u8).collect(),
    ] {
        assert_eq!(read(&[&bytes]).unwrap().plan(), clean);
    }
    assert!(read(&[b"version = 1\n# caf\xe9\n"]).unwrap_err()[0].help.contains("UTF-8"));
}

#[test]
fn input_past_a_limit_is_refused_by_name() {
    let stream = |name, interval| {
        format!(
            "stream.{name} = {{ interface = 'e', shaper = 'scheduled', interval = '{interval}', max-frame-size = 1 }}\n"
        )
    };
    for (text, limit) in [
        (format!("{{\"a\":{}", "[".repeat(100_000)), "limit of 64"),
        (format!("{{\"a\":{}{}}}", "[".repeat(70), "]".repeat(70)), "limit of 64"),
        (format!("a = {}", "[".repeat(100_000)), "limit of 64"),
        (" ".repeat(Source::MAX_BYTES + 1), "limit of 64 MiB"),
        (
            format!("version = 1\n{}", (0..=10_000).map(|n| format!("[node.n{n}]\n")).collect::<String>()),
            "limit of 10000",
        ),
        (
            format!("version = 1\n{}{}", stream("a", "1000003ns"), stream("b", "1000033ns")),
            "limit of 100000 times",
        ),
    ] {
        let problems = read(&[text.as_bytes()]).unwrap_err();
        assert!(problems[0].message.contains(limit), "{limit}: {problems:?}");
    }
}

#[test]
fn qcc_wildcards_match_anything() {
    let fields = |change: fn(&mut Value)| {
        let plan =
            shapes(|stream| change(&mut stream["talker"]["data-frame-specification"][0]["ipv4-tuple"]));
        serde_json::to_value(&plan.unwrap().streams[0].spec.frame_match).unwrap()
    };
    let all = json!({"ethertype": 0x800, "destination-ip": "239.255.255.1", "dscp": 0, "protocol": 17, "destination-port": 7421});
    assert_eq!(fields(|_| {}), all);
    let wildcards = |tuple: &mut Value| (tuple["dscp"], tuple["protocol"]) = (json!(64), json!(0xffff));
    assert_eq!(fields(wildcards), json!({"ethertype": 0x800, "destination-ip": "239.255.255.1"}));
}

#[test]
fn a_time_aware_talkers_max_latency_includes_its_offset() {
    let square = |earliest: u64, limit: u64| {
        let change = |stream: &mut Value| {
            stream["talker"]["traffic-specification"]["time-aware"]["earliest-transmit-offset"] =
                json!(earliest);
            stream["listener"][1]["user-to-network-requirements"]["max-latency"] = json!(limit);
        };
        shapes(change).unwrap().streams.remove(0)
    };
    let bound = square(0, 0).latency.unwrap().0;
    assert_eq!(square(500_000, 500_000 + bound).offset, Some(Nanos(500_000)));
    assert_eq!(square(500_000, 500_000 + bound - 1).failure_code, 21);
}

#[test]
fn transmission_selection_picks_the_shaper_of_other_talkers() {
    for (selection, shaper) in [(0, Shaper::Priority), (1, Shaper::Credit)] {
        let traffic = json!({"interval": {"numerator": 1, "denominator": 3000}, "max-frame-size": 100, "transmission-selection": selection});
        let stream =
            shapes(|stream| stream["talker"]["traffic-specification"] = traffic).unwrap().streams.remove(0);
        assert_eq!(
            (stream.spec.shaper, stream.spec.traffic.interval, stream.failure_code),
            (shaper, Nanos(333_333), 0)
        );
    }
}

#[test]
fn a_reused_stream_id_is_refused_and_an_unknown_station_is_named() {
    let plan = shapes(|stream| stream["stream-id"] = json!("02:00:00:00:00:02:00:01")).unwrap();
    assert_eq!([plan.streams[0].failure_code, plan.streams[1].failure_code], [0, 4]);
    let problems = shapes(|stream| {
        stream["talker"]["end-station-interfaces"][0]["mac-address"] = json!("02-00-00-00-00-09")
    })
    .unwrap_err();
    assert!(problems[0].file == "file1" && problems[0].message.contains("02:00:00:00:00:09"), "{problems:?}");
}

proptest! {
    #![proptest_config(Config { cases: 500, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_damaged_file_gives_a_plan_or_a_problem_in_that_file(
        is_json: bool,
        damage in prop::collection::vec((any::<prop::sample::Index>(), prop::sample::select(&b"0129\"[]{}=,.-\n e\xff"[..])), 1..4),
    ) {
        let mut bytes = if is_json { GROUPS } else { CELL }.as_bytes().to_vec();
        for (index, byte) in damage {
            *index.get_mut(&mut bytes) = byte;
        }
        match read(&[&bytes, if is_json { TOPOLOGY.as_bytes() } else { b"version = 1" }]) {
            Ok(profile) => prop_assert_eq!(profile.plan().streams.len(), profile.stream_count()),
            Err(problems) => prop_assert!(problems.iter().all(|problem| problem.file == "file0" && !problem.help.is_empty())),
        }
    }
}
