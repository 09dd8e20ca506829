//! 802.1Qcc groups: in their YANG module, bare, and as OpenCNC has them.

use serde_json::{Value, json};
use tsn_profiles::{Nanos, Plan, Problem, Shaper};

use super::{GROUPS, TOPOLOGY, outside, read};

/// The Shapes example, with its Square stream changed.
fn shapes(change: impl FnOnce(&mut Value)) -> Result<Plan, Vec<Problem>> {
    let mut groups: Value = serde_json::from_str(GROUPS).unwrap();
    change(&mut groups["ieee802-dot1q-cnc-config:cnc-config"]["domain"][0]["cuc"][0]["stream"][0]);
    read(&[TOPOLOGY.as_bytes(), format!("{groups:#}").as_bytes()]).map(|profile| profile.plan())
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

/// Groups one after another, with the slips of print that Annex B of DDS-TSN has.
const BARE: &str = r#"
    { "stream-id": "02-00-00-00-00-01-00-07",
      "end-station-interfaces": [{ "mac-address": "02-00-00-00-00-01" }],
      "data-frame-specification": [{ "ipv6-tuple": { "source-ip-address": "::", "destination-ip-address": "ff05::7", "protocol": 17, "destination-Port": 9 } }],
      "traffic-specification": {
        "interval": { "numerator": 1, "denominator": 1000 }, "max-frame-size": 300,
        "time-aware": { "earliest-transmit-offset": 0, "latest-transmit-offset": 900000, "jitter": 0 } } }
    { "stream-id": "02-00-00-00-00-01-00-07",
      "end-station-interfaces": [{ "mac-address": "02-00-00-00-00-04" }],
      "interface-capabilities": { "cb-stream-iden-type-list": []
                                  "cb-sequence-type-list": [] } }"#;

const STATUS: &str = r#"
    { "stream-id": "02-00-00-00-00-01-00-07",
      "status-info": { "talker-status": "ready", "listener-status": "ready", "failure-code": 0 },
      "accumulated-latency": 330000,
      "interface-configuration": { "interface-list": [{
        "ieee802-mac-addresses": { "destination-mac-address": "03-00-00-00-07-00" },
        "ieee802-vlan-tag": { "priority-code-point": 3, "vlan-id": 45 },
        "time-aware-offset": 130000 }] } }"#;

#[test]
fn bare_groups_are_joined_by_their_stream_id() {
    let stream = read(&[TOPOLOGY.as_bytes(), BARE.as_bytes()]).unwrap().plan().streams.remove(0);
    let fields =
        json!({"ethertype": 0x86dd, "destination-ip": "ff05::7", "protocol": 17, "destination-port": 9});
    assert_eq!(json!(stream.spec.frame_match), fields);
    assert_eq!((stream.failure_code, &*stream.listeners[0].node), (0, "host4"));
}

#[test]
fn another_cncs_status_configures_the_stations_as_it_says() {
    let plan = read(&[BARE.as_bytes(), STATUS.as_bytes()]).unwrap().plan();
    let stream = &plan.streams[0];
    assert_eq!(
        (stream.spec.vlan, stream.spec.pcp, &*stream.spec.destination_mac.to_string()),
        (45, 3, "03:00:00:00:07:00")
    );
    assert_eq!((stream.offset, stream.latency), (Some(Nanos(130_000)), Some(Nanos(200_000))));
    assert_eq!(plan.nodes.len(), 2, "no bridge is made up");

    let failed = STATUS
        .replace(r#""talker-status": "ready""#, r#""talker-status": "failed""#)
        .replace(": 0 }", ": 1 }");
    assert_eq!(read(&[BARE.as_bytes(), failed.as_bytes()]).unwrap().plan().streams[0].failure_code, 1);
    super::assert_told(&[BARE, STATUS], &[("45 }", "4500 }", "4500 is out of range", "4094")]);
    let problems = |from, to| read(&[BARE.as_bytes(), STATUS.replace(from, to).as_bytes()]).unwrap_err();
    assert_eq!(problems("45 }", "4500 }").len(), 1);
    assert!(problems("03-00", "02-00")[0].message.contains("needs a multicast one"));
}

#[test]
#[ignore = "needs TSN_TEST_DATA"]
fn every_request_of_opencnc_is_read() {
    for (name, streams) in [("add_stream_req", 5), ("add_stream_req1", 1), ("add_stream_req_min", 1)] {
        let bytes = outside(&format!("opencnc/{name}.json"));
        let (asked, plan) =
            (serde_json::from_slice::<Value>(&bytes).unwrap(), read(&[&bytes]).unwrap().plan());
        assert_eq!(plan.streams.len(), streams);
        for (request, stream) in asked["requests"].as_array().unwrap().iter().zip(&plan.streams) {
            assert_eq!(
                request["talker"]["traffic-specification"]["max-frame-size"],
                stream.spec.traffic.max_frame_size.0
            );
        }
    }
}
