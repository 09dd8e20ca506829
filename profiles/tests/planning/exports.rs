//! What is written for others: yanglint judges the YANG, and our readers what can be read back.

use std::process::Command;

use serde_json::Value;
use tsn_profiles::export::Format;
use tsn_profiles::{Plan, Profile, ReadOptions, Source};

use super::random::{RandomNetwork, seeds};
use super::{plan, profile};

const BRIDGE_MODULES: &str = "ietf-interfaces@2018-02-20 iana-if-type@2014-05-08 ieee802-dot1q-bridge \
    ieee802-dot1q-types ieee802-dot1q-sched ieee802-dot1q-sched-bridge ieee802-dot1q-cbsa-bridge \
    ieee802-dot1q-preemption-bridge ieee802-dot1q-psfp ieee802-dot1q-psfp-bridge ieee802-dot1cb-stream-identification";
const CNC_MODULES: &str = "ieee802-dot1q-cnc-config";

fn read(files: &[&str]) -> Profile {
    let mut options = ReadOptions::default();
    options.scenario = Some("Udp".into());
    let sources: Vec<_> = files.iter().map(|text| Source::new("test", *text)).collect();
    Profile::read_with(&sources, &options).unwrap_or_else(|error| panic!("{error}"))
}

fn example(name: &str) -> String {
    std::fs::read_to_string(format!("{}/examples/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// Every example, and random networks.
fn profiles(random: u64) -> impl Iterator<Item = Profile> {
    let examples = [
        "cell.toml",
        "by-hand.toml",
        "this-host.toml",
        "shapes-groups.json",
        "shapes-offloaded.toml shapes-groups.json",
        "shapes-topology.toml shapes-list.csv",
        "shapes-topology.toml dds-system.xml dds-deployment.xml",
        "dds-design.json",
        "tsnkit-streams.csv tsnkit-topology.csv",
    ];
    let examples = examples.into_iter().map(|names| {
        let texts: Vec<String> = names.split(' ').map(example).collect();
        read(&texts.iter().map(String::as_str).collect::<Vec<_>>())
    });
    examples.chain(seeds(random).map(|seed| profile(&RandomNetwork::new(seed).text())))
}

/// What yanglint makes of the file, as XML.
fn yanglint(kind: &str, modules: &str, (name, content): &(String, String)) -> Result<String, String> {
    let models = format!("{}/ieee-yang", std::env::var("TSN_TEST_DATA").unwrap());
    let file = tempfile::Builder::new().suffix(&name[name.rfind('.').unwrap()..]).tempfile().unwrap();
    std::fs::write(&file, content).unwrap();
    let output = Command::new("yanglint")
        .args(["-t", kind, "-f", "xml", "-p", &models])
        .args(modules.split_whitespace().map(|module| format!("{models}/{module}.yang")))
        .arg(file.path())
        .output()
        .expect("yanglint, of libyang2-tools");
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[test]
fn converting_to_toml_gives_the_same_plan() {
    for original in profiles(150) {
        let text = original.to_toml().unwrap();
        let converted = profile(&text);
        assert!(converted.plan() == original.plan(), "{text}");
        assert_eq!(converted.to_toml().unwrap(), text);
    }
}

#[test]
#[ignore = "needs TSN_TEST_DATA"]
fn yanglint_accepts_every_status_and_every_bridge() {
    let mut all = String::new();
    for profile in profiles(12) {
        let plan = profile.plan();
        let status = profile.export(&plan, Format::Status).unwrap().files.remove(0);
        yanglint("data", CNC_MODULES, &status).unwrap_or_else(|error| panic!("{error}{}", status.1));
        if plan.nodes.iter().all(|node| !node.bridge) {
            continue;
        }
        for forms in profile.export(&plan, Format::Yang).unwrap().files.chunks(2) {
            let [json, xml] = [&forms[0], &forms[1]].map(|file| {
                yanglint("config", BRIDGE_MODULES, file).unwrap_or_else(|error| panic!("{error}{}", file.1))
            });
            assert_eq!(json, xml);
            all += &xml;
        }
    }
    for part in [
        "gate-control-entry",
        "admin-idle-slope",
        "preemptable",
        "stream-identity",
        "flow-meter-ref",
        "<vids>",
    ] {
        assert!(all.contains(part), "no bridge has {part}");
    }
    let wrong = example("shapes-groups.json").replace("\"rank\": 1", "\"rank\": 256");
    assert!(yanglint("data", CNC_MODULES, &("wrong.json".into(), wrong)).is_err());
}

#[test]
#[ignore = "needs TSN_TEST_DATA"]
fn groups_that_yanglint_has_turned_into_xml_give_the_same_plan() {
    let (topology, json) = (example("shapes-topology.toml"), example("shapes-groups.json"));
    let xml = yanglint("config", CNC_MODULES, &("groups.json".into(), json.clone())).unwrap();
    assert_eq!(read(&[&topology, &xml]).plan(), read(&[&topology, &json]).plan());
}

#[test]
fn a_bridges_yang_has_the_plans_gates_and_slopes() {
    let text = example("cell.toml");
    let plan = plan(&text);
    let files = profile(&text).export(&plan, Format::Yang).unwrap().files;
    let data: Value = serde_json::from_str(&files[0].1).unwrap();
    let ports = data["ietf-interfaces:interfaces"]["interface"].as_array().unwrap();
    let port = &ports.iter().find(|port| port["name"] == "p3").unwrap()["ieee802-dot1q-bridge:bridge-port"];
    let planned = super::port(&plan, "switch", "p3");
    let entries =
        &port["ieee802-dot1q-sched-bridge:gate-parameter-table"]["admin-control-list"]["gate-control-entry"];
    assert_eq!(
        entries
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| entry["time-interval-value"].as_u64().unwrap())
            .collect::<Vec<_>>(),
        planned.gates.as_ref().unwrap().entries.iter().map(|entry| entry.duration.0).collect::<Vec<_>>()
    );
    let slope = planned.queues.iter().find_map(|queue| queue.credit).unwrap().idle_slope_kbps;
    assert!(port.to_string().contains(&format!("\"admin-idle-slope\":\"{slope}000\"")), "{port:#}");
}

#[test]
fn stations_that_apply_our_status_send_as_we_planned() {
    let sent = |plan: Plan| -> Vec<_> {
        let streams = plan.streams.into_iter();
        streams
            .map(|it| {
                (
                    it.spec.vlan,
                    it.spec.pcp,
                    it.spec.destination_mac,
                    it.spec.frame_match,
                    it.offset,
                    it.latency,
                )
            })
            .collect()
    };
    let original = read(&[&example("shapes-topology.toml"), &example("shapes-groups.json")]);
    let status = original.export(&original.plan(), Format::Status).unwrap().files.remove(0).1;
    assert_eq!(sent(read(&[&status]).plan()), sent(original.plan()));
}

#[test]
fn names_stay_text_in_every_form() {
    const NAME: &str = "a<b>&\"c'";
    let text = example("cell.toml")
        .replace("[stream.trigger]", "[stream.\"a<b>&\\\"c'\"]\ndds = { topic = \"<&>\" }");
    let original = profile(&text);
    assert_eq!(profile(&original.to_toml().unwrap()).plan().streams[1].spec.name, NAME);
    let files = original.export(&original.plan(), Format::CycloneDds).unwrap().files;
    assert!(files[0].1.contains("\"*.&lt;&amp;&gt;\""), "{}", files[0].1);
}
