//! Files in: what is accepted, and what the user is told about the rest.
#![expect(clippy::unwrap_used, reason = "helpers fail their test as the test itself would")]

mod dds;
mod limits;
mod lists;
mod qcc;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use tsn_profiles::{Problem, Profile, ReadOptions, Source};

const CELL: &str = include_str!("../../examples/cell.toml");
const TOPOLOGY: &str = include_str!("../../examples/shapes-topology.toml");
const GROUPS: &str = include_str!("../../examples/shapes-groups.json");
const LIST: &str = include_str!("../../examples/shapes-list.csv");
const SYSTEM: &str = include_str!("../../examples/dds-system.xml");
const DEPLOYMENT: &str = include_str!("../../examples/dds-deployment.xml");
const DESIGN: &str = include_str!("../../examples/dds-design.json");

const NOTHING: &str = "version = 1";
/// One file of each format, and the others that go with it.
const SAMPLES: [(&str, [&str; 2]); 6] = [
    (CELL, [NOTHING, NOTHING]),
    (GROUPS, [TOPOLOGY, NOTHING]),
    (LIST, [TOPOLOGY, NOTHING]),
    (SYSTEM, [TOPOLOGY, DEPLOYMENT]),
    (DEPLOYMENT, [TOPOLOGY, SYSTEM]),
    (DESIGN, [TOPOLOGY, NOTHING]),
];

fn read(files: &[&[u8]]) -> Result<Profile, Vec<Problem>> {
    read_scenario(files, "Udp")
}

fn read_scenario(files: &[&[u8]], scenario: &str) -> Result<Profile, Vec<Problem>> {
    let mut options = ReadOptions::default();
    options.scenario = Some(scenario.to_owned()).filter(|name| !name.is_empty());
    let sources: Vec<Source> =
        files.iter().enumerate().map(|(index, bytes)| Source::new(format!("file{index}"), *bytes)).collect();
    Profile::read_with(&sources, &options).map_err(|error| error.problems)
}

/// A file of the outside data.
fn outside(path: &str) -> Vec<u8> {
    std::fs::read(format!("{}/{path}", std::env::var("TSN_TEST_DATA").unwrap())).unwrap()
}

/// Makes each mistake in the last file, and expects to be told of it on its line.
#[track_caller]
fn assert_told(files: &[&str], mistakes: &[(&str, &str, &str, &str)]) {
    let (text, others) = files.split_last().unwrap();
    for (right, wrong, cause, cure) in mistakes {
        let line = text.lines().position(|line| line.contains(right)).unwrap() + 1;
        let damaged = text.replacen(right, wrong, 1);
        let files: Vec<&[u8]> =
            others.iter().map(|text| text.as_bytes()).chain([damaged.as_bytes()]).collect();
        let problems = read(&files).err().unwrap_or_else(|| panic!("{wrong} is accepted"));
        let told = |problem: &Problem| {
            problem.line == line && problem.message.contains(cause) && problem.help.contains(cure)
        };
        assert!(problems.iter().any(told), "{wrong}: {problems:#?}");
    }
}

#[test]
fn a_mistake_is_told_with_its_line_its_cause_and_its_cure() {
    assert_told(
        &[CELL],
        &[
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
        ],
    );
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
    for (text, others) in SAMPLES {
        let plan = |bytes: &[u8]| read(&[bytes, others[0].as_bytes(), others[1].as_bytes()]).unwrap().plan();
        let (clean, micro) = (plan(text.as_bytes()), text.replace("us\"", " µs\"").replace("us,", "µs,"));
        for bytes in [
            format!("\u{feff}{text}").into_bytes(),
            micro.replace('\n', "\r\n").into_bytes(),
            utf16(&format!("\u{feff}{micro}"), u16::to_le_bytes),
            utf16(text, u16::to_be_bytes),
            // Windows-1252.
            micro.chars().map(|letter| letter as u8).collect(),
        ] {
            assert_eq!(plan(&bytes), clean);
        }
    }
    assert!(read(&[b"version = 1\n# caf\xe9\n"]).unwrap_err()[0].help.contains("UTF-8"));
}

proptest! {
    #![proptest_config(Config { cases: 1500, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_damaged_file_gives_a_plan_or_a_problem_with_its_cure(
        (text, others) in prop::sample::select(&SAMPLES[..]),
        damage in prop::collection::vec((any::<prop::sample::Index>(), prop::sample::select(&b"0129\"[]{}<>&;=,.-\n e\xff"[..])), 1..4),
    ) {
        let mut bytes = text.as_bytes().to_vec();
        for (index, byte) in damage {
            *index.get_mut(&mut bytes) = byte;
        }
        match read(&[&bytes, others[0].as_bytes(), others[1].as_bytes()]) {
            Ok(profile) => prop_assert_eq!(profile.plan().streams.len(), profile.stream_count()),
            Err(problems) => prop_assert!(!problems.is_empty() && problems.iter().all(|problem| !problem.help.is_empty())),
        }
    }
}
