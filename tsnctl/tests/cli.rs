//! The commands that need no daemon, as a script sees them.
#![expect(clippy::unwrap_used, reason = "helpers fail their test as the test itself would")]

use std::process::Command;

use serde_json::{Value, json};

const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../profiles/examples");

const TSNKIT: [&str; 2] = ["tsnkit-streams.csv", "tsnkit-topology.csv"];

/// The exit status, the output and the complaints.
fn tsnctl(arguments: &[&str]) -> (i32, String, String) {
    let output =
        Command::new(env!("CARGO_BIN_EXE_tsnctl")).current_dir(EXAMPLES).args(arguments).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8(output.stdout).unwrap(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

fn changed_cell(from: &str, to: &str) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(
        &file,
        std::fs::read_to_string(format!("{EXAMPLES}/cell.toml")).unwrap().replace(from, to),
    )
    .unwrap();
    file
}

#[test]
fn every_example_plans() {
    let sets = [
        "by-hand.toml",
        "cell.toml",
        "redundant.toml",
        "srv6.toml",
        "this-host.toml",
        "shapes-topology.toml shapes-groups.json",
        "shapes-offloaded.toml shapes-groups.json",
        "shapes-topology.toml shapes-list.csv",
        "shapes-topology.toml dds-design.json",
        "shapes-topology.toml dds-system.xml dds-deployment.xml --scenario Udp",
        "shapes-topology.toml dds-system.xml dds-deployment.xml --scenario Ethernet",
        "tsnkit-streams.csv tsnkit-topology.csv",
    ];
    for entry in std::fs::read_dir(EXAMPLES).unwrap() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        assert!(sets.iter().any(|set| set.contains(&name)), "{name} is in no set");
    }
    for name in sets {
        let files: Vec<&str> = name.split(' ').collect();
        let (code, output, complaints) = tsnctl(&[&["plan"], &files[..]].concat());
        assert!(code == 0 && output.ends_with("admitted\n") && complaints.is_empty(), "{name}: {complaints}");
        assert!(tsnctl(&[&["check"], &files[..]].concat()).1.starts_with("valid"));
        assert!(tsnctl(&[&["verify"], &files[..]].concat()).1.ends_with("the plan holds\n"), "{name}");
    }
}

#[test]
fn the_json_plan_has_the_keys_that_scripts_rely_on() {
    let plan: Value = serde_json::from_str(&tsnctl(&["plan", "cell.toml", "--json"]).1).unwrap();
    let expected = json!({"name": "servo", "status": "ready", "failure-code": 0, "vlan": 100, "pcp": 5, "destination-mac": "91:e0:f0:00:fe:01"});
    assert!(
        expected.as_object().unwrap().iter().all(|(key, value)| plan["streams"][0][key] == *value),
        "{plan:#}"
    );
    assert!(
        plan["version"] == 1
            && plan["streams"][0]["offset-ns"].is_u64()
            && plan["streams"][0]["latency-ns"].is_u64()
    );
}

#[test]
fn a_refusal_exits_with_3_and_still_gives_the_plan() {
    let file = changed_cell("\"200us\"", "\"20us\"");
    let path = file.path().to_str().unwrap();
    let (code, output, complaints) = tsnctl(&["--json", "plan", path]);
    let codes: Vec<Value> = (0..3)
        .map(|index| {
            serde_json::from_str::<Value>(&output).unwrap()["streams"][index]["failure-code"].clone()
        })
        .collect();
    assert!(
        code == 3 && codes == [21, 0, 0] && complaints.contains("\"servo\" is refused with failure code 21"),
        "{complaints}"
    );
    // No daemon is asked, as nothing is to change.
    assert_eq!(tsnctl(&["--socket", "/nonexistent", "apply", path, "--node", "plc"]).0, 3);
}

#[test]
fn bad_input_exits_with_2_and_points_at_the_place() {
    let file = changed_cell("launch-time", "lunch-time");
    let (code, output, complaints) = tsnctl(&["--json", "check", file.path().to_str().unwrap()]);
    assert!(
        code == 2
            && complaints.contains(&format!("{}:46:1", file.path().display()))
            && complaints.contains("\"launch-time\"?")
    );
    assert_eq!(serde_json::from_str::<Value>(&output).unwrap()["error"]["problems"][0]["line"], 46);
    for arguments in [
        &["plan", "missing.toml"][..],
        &["plan", "."],
        &["plan"],
        &["apply", "cell.toml", "--node", "nobody"],
    ] {
        assert_eq!(tsnctl(arguments).0, 2, "{arguments:?}");
    }
}

fn file_with(content: &str) -> tempfile::TempPath {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, content).unwrap();
    file.into_temp_path()
}

#[test]
fn a_kept_plan_holds_its_streams_against_one_that_would_go_first() {
    let stored = tsnctl(&["--json", "plan", "cell.toml"]).1;
    let early = "[stream.early]\ntalker = 'plc'\nlisteners = ['drive']\nshaper = 'scheduled'\nlaunch-time = true\ninterval = '1ms'\nmax-frame-size = 64\n";
    let (old, grown) =
        (file_with(&stored), changed_cell("[stream.servo]", &format!("{early}[stream.servo]")));
    let servo =
        |plan: &str, index: usize| serde_json::from_str::<Value>(plan).unwrap()["streams"][index].take();
    let plan = |more: &[&str]| tsnctl(&[&["--json", "plan", grown.path().to_str().unwrap()], more].concat());
    assert_eq!(servo(&plan(&["--keep", old.to_str().unwrap()]).1, 1), servo(&stored, 0));
    assert_ne!(servo(&plan(&[]).1, 1), servo(&stored, 0));

    for (content, complaint) in [("{}", "is not a plan"), (r#"{"version": 2}"#, "upgrade tsnctl")] {
        let (code, _, complaints) = plan(&["--keep", file_with(content).to_str().unwrap()]);
        assert!(code == 2 && complaints.contains(complaint), "{complaints}");
    }
}

#[test]
fn verify_fails_for_a_plan_that_the_network_no_longer_keeps() {
    let stored = file_with(&tsnctl(&["--json", "plan", "cell.toml"]).1);
    let verify = |profile: &str| tsnctl(&["verify", profile, "--plan", stored.to_str().unwrap()]);
    assert_eq!(verify("cell.toml").0, 0);
    let (code, _, complaints) = verify(changed_cell("\"50us\"", "\"150us\"").path().to_str().unwrap());
    assert!(code == 1 && complaints.contains("stream \"trigger\" is late"), "{complaints}");
}

#[test]
fn tsnkits_files_are_written_for_its_own_model_only() {
    let directory = tempfile::tempdir().unwrap();
    let emit = |files: &[&str]| {
        tsnctl(&[&["plan", "--emit", "tsnkit", "--out", directory.path().to_str().unwrap()], files].concat())
            .0
    };
    assert_eq!((emit(&["cell.toml"]), std::fs::read_dir(&directory).unwrap().count()), (2, 0));
    assert_eq!(emit(&TSNKIT), 0);
    assert!(
        ["GCL.csv", "OFFSET.csv", "ROUTE.csv", "QUEUE.csv"]
            .iter()
            .all(|name| directory.path().join(name).exists())
    );
}

#[test]
fn a_missing_daemon_exits_with_1() {
    for command in [
        &["status"][..],
        &["clear"],
        &["wait-sync", "--timeout", "0"],
        &["talk", "servo"],
        &["join", "this-host.toml"],
        &["leave", "servo"],
        &["apply", "this-host.toml"],
    ] {
        let (code, _, complaints) = tsnctl(&[&["--socket", "/nonexistent"], command].concat());
        assert!(
            code == 1 && complaints.contains("cannot reach tsnd at /nonexistent"),
            "{command:?}: {complaints}"
        );
    }
}

#[test]
fn names_stay_text_in_an_emitted_script() {
    let directory = tempfile::tempdir().unwrap();
    let file = changed_cell("[stream.servo]", r#"[stream."'; >made; $(>made) `>made` \""]"#);
    let profile = std::fs::read_to_string(&file).unwrap().replace("p3", "p$(>made)'");
    let profile = profile.replace(".trigger]", ".'<script>']").replace(".video]", r#".'"; rm']"#);
    std::fs::write(&file, profile).unwrap();
    let (code, script, complaints) = tsnctl(&["plan", file.path().to_str().unwrap(), "--emit", "tc"]);
    assert!(code == 0 && script.contains("`>made`"), "{complaints}");
    // The commands only print their arguments, and no real one is on the path.
    let harmless = ["tc", "ip", "bridge", "ethtool", "sleep", "seq", "grep"]
        .map(|name| format!("{name}() {{ echo \"$*\"; }}\n"))
        .concat()
        + "date() { echo 1; }\n";
    let mut shell = Command::new("/bin/sh");
    shell.current_dir(&directory).env("PATH", directory.path()).arg("-c").arg(harmless + &script);
    let ran = shell.output().unwrap();
    assert!(ran.status.success() && ran.stderr.is_empty(), "{ran:?}");
    assert!(String::from_utf8(ran.stdout).unwrap().contains("dev p$(>made)' "));
    assert_eq!(std::fs::read_dir(&directory).unwrap().count(), 0);
}
