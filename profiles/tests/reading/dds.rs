//! DDS-TSN designs.

use serde_json::json;
use tsn_profiles::export::Format;
use tsn_profiles::{Nanos, Profile, Shaper};

use super::{DEPLOYMENT, DESIGN, SYSTEM, TOPOLOGY, assert_told, outside, read, read_scenario};

fn design(system: &str, deployment: &str) -> Profile {
    read(&[TOPOLOGY, system, deployment].map(str::as_bytes)).unwrap()
}

fn warnings(profile: &Profile) -> String {
    profile.warnings().iter().map(|warning| format!("{}\n", warning.message)).collect()
}

#[test]
fn a_talker_maps_to_its_stream_with_the_headers_counted() {
    let profile = design(SYSTEM, DEPLOYMENT);
    let stream = profile.plan().streams.remove(0);
    let traffic = stream.spec.traffic;
    assert_eq!(
        (stream.spec.shaper, traffic.interval, traffic.max_frames_per_interval, traffic.max_frame_size.0),
        (Shaper::Scheduled, Nanos(2_000_000), 2, 500 + 20 + 8)
    );
    assert_eq!(
        (&*stream.hops[0].node, &*stream.listeners[0].node, &*warnings(&profile)),
        ("host1", "host3", "")
    );
}

#[test]
fn json_one_file_and_the_later_schema_give_the_same_plan() {
    let plan = design(SYSTEM, DEPLOYMENT).plan();
    assert_eq!(read(&[TOPOLOGY, DESIGN].map(str::as_bytes)).unwrap().plan(), plan);
    let one = SYSTEM.replace("</dds>", "") + &DEPLOYMENT[DEPLOYMENT.find("  <node_library").unwrap()..];
    assert_eq!(read(&[TOPOLOGY, &one].map(str::as_bytes)).unwrap().plan(), plan);
    let later = DEPLOYMENT
        .replace("application_list", "applications")
        .replace(
            r#"<deployment name="Source">"#,
            r#"<deployment_scenario name="S"><deployment name="Source">"#,
        )
        .replace("</deployment_library>", "</deployment_scenario></deployment_library>")
        .replace("xmlns=", "xmlns:x=")
        .replace("<dds", "<x:dds")
        .replace("</dds", "</x:dds");
    assert_eq!(design(SYSTEM, &later).plan(), plan);
}

#[test]
fn the_user_picks_the_scenario() {
    let files = [TOPOLOGY, SYSTEM, DEPLOYMENT].map(str::as_bytes);
    for scenario in ["", "Tcp"] {
        assert!(read_scenario(&files, scenario).unwrap_err()[0].help.ends_with("one of Udp, Ethernet"));
    }
    let profile = read_scenario(&files, "ethernet").unwrap();
    let export = profile.export(&profile.plan(), Format::CycloneDds).unwrap();
    let (name, locators) = export.files.last().unwrap();
    let locator = serde_json::from_str::<serde_json::Value>(locators).unwrap()["locators"][0].take();
    // VLAN 100, PCP 5 and port 7401, as Table A.1 packs them.
    assert_eq!((&**name, &locator["port"]), ("locators.json", &json!(0x0645_1ce9)));
    assert_eq!(locator["address"], json!([0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0x5e, 0x7f, 7, 1]));
}

#[test]
fn a_broken_reference_is_named() {
    assert_told(
        &[TOPOLOGY, SYSTEM, DEPLOYMENT],
        &[
            ("Nodes::host3", "Nodes::host33", "Nodes::host33", "Nodes::host3"),
            ("Applications::Sink", "Applications::Sunk", "Applications::Sunk", "Applications::Sink"),
            ("Publisher::Writer", "Publisher::Write", "Publisher::Write", "Writer"),
            (
                r#""Listener" stream_name="samples""#,
                r#""L" stream_name="sample""#,
                "has no talker",
                "samples",
            ),
            (
                "<samples_per_period>2</samples_per_period>",
                "<sample_per_period/>",
                "unknown",
                "samples_per_period",
            ),
        ],
    );
    assert_told(
        &[TOPOLOGY, DEPLOYMENT, SYSTEM],
        &[
            ("Domains::Plant", "Domains::Plan", "Domains::Plan", "Domains::Plant"),
            ("Qos::Cyclic", "Qos::Cycle", "Qos::Cycle", "Qos::Cyclic"),
            (r#"type_ref="KeyedSeq""#, r#"type_ref="Keyed""#, "names no type", "file"),
            (
                r#""Reader" topic_ref="DDSPerfUDataKS""#,
                r#""Reader" topic_ref="DDSPerfUData""#,
                "DDSPerfUData",
                "KS",
            ),
        ],
    );
}

#[test]
fn what_defeats_determinism_is_warned_of() {
    for (safe, risky, warning) in [
        ("BEST_EFFORT_", "RELIABLE_", "is reliable"),
        (
            "<reliability>",
            "<durability><kind>TRANSIENT_DURABILITY_QOS</kind></durability><reliability>",
            "is durable",
        ),
        ("<reliability>", "<history><depth>4</depth></history><reliability>", "more than its last sample"),
        (r#"Length="400""#, r#"Length="-1""#, "baggage is unbounded"),
        (r#"Length="400""#, r#"Length="480""#, "max_bytes_per_sample is 500"),
        ("<max_instances>1<", "<max_instances>3<", "has a key"),
    ] {
        let warnings = warnings(&design(&SYSTEM.replace(safe, risky), DEPLOYMENT));
        assert!(warnings.contains(warning) && warnings.lines().count() == 1, "{risky}: {warnings}");
    }
}

#[test]
fn without_a_topology_one_bridge_is_assumed_and_said() {
    let profile = read(&[DESIGN.as_bytes()]).unwrap();
    assert!(warnings(&profile).contains("assumed to be on one Linux bridge"));
    let stream = profile.plan().streams.remove(0);
    assert_eq!(stream.hops.iter().map(|hop| &*hop.node).collect::<Vec<_>>(), ["host1", "bridge"]);
}

#[test]
#[ignore = "needs TSN_TEST_DATA"]
fn omgs_udp_scenario_plans_and_its_ethernet_one_has_two_talkers() {
    let example = outside("omg-dds-xml/dds-xml_configuration_tsn_system_example.xml");
    let plan = read_scenario(&[&example], "MyDeployment1").unwrap().plan();
    let streams: Vec<_> =
        plan.streams.iter().map(|it| (&*it.spec.name, it.failure_code, it.listeners.len())).collect();
    assert_eq!(streams, [("SquareStream", 0, 2), ("TriangleStream", 0, 2)]);
    let problems = read_scenario(&[&example], "MyDeployment2").unwrap_err();
    assert!(
        problems.len() == 1 && problems[0].message.contains("\"SquareStream\" has two talkers"),
        "{problems:?}"
    );
}
