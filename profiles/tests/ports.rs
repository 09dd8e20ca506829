//! Chips' rules, and ports that are configured by hand.

use serde_json::Value;
use tsn_profiles::{Plan, Profile, Source};

const BY_HAND: &str = include_str!("../examples/by-hand.toml");
const CELL: &str = include_str!("../examples/cell.toml");

fn plan(text: &str) -> Result<Plan, String> {
    Profile::read(&[Source::new("test", text)])
        .map(|profile| profile.plan())
        .map_err(|error| error.to_string())
}

#[test]
fn a_port_stated_by_hand_gets_the_checks_of_a_planned_one() {
    assert!(plan(BY_HAND).is_ok());
    for (from, to, complaint) in [
        ("100us", "100ns", "shorter than any frame"),
        ("open = [1]", "open = [5]", "no priority leads to"),
        ("[0, 2, 3]", "[0, 3]", "gPTP has priority 7 and so queue 2, which never opens"),
        ("20Mbit/s", "800Mbit/s", "over 75%"),
        ("queue = 1, delta", "queue = 0, delta", "has a shaper already"),
        ("queue = 1, delta", "queue = 3, delta", "where etf would drop it"),
        ("queue = 0, idle", "queue = 2, idle", "the NIC cannot do it on queue 2"),
        ("3, 3, 3, 0,", "4, 3, 3, 0,", "needs 5 queues"),
        (
            "\"900us\" },",
            "'9us' }, { open = [1], duration = '9us' }, { open = [0, 2, 3], duration = '90us' }",
            "only once a cycle",
        ),
    ] {
        let error = plan(&BY_HAND.replace(from, to)).unwrap_err();
        assert!(error.contains(complaint) && error.contains("test:"), "{to}: {error}");
    }
}

#[test]
fn intervals_that_need_two_openings_are_refused_on_an_i225_alone() {
    let uneven = CELL.replace("launch-time = true\ninterval = \"2ms\"", "interval = '1.5ms'");
    let refusal = |text: &str| plan(text).unwrap().streams[1].refusal.clone().map(|refusal| refusal.reason);
    assert!(refusal(&uneven).unwrap().contains("opens each queue once a cycle"));
    assert_eq!(refusal(&uneven.replace("\"i225\"", "'i225', offload = 'off'")), None);
}

#[test]
fn only_required_offload_drops_the_margins_for_software() {
    let bound = |port: &str| plan(&CELL.replace("\"i225\"", port)).unwrap().streams[0].latency.unwrap().0;
    assert_eq!(bound("'i225'"), bound("'generic'"));
    assert!(bound("'i225', offload = 'required'") + 80_000 <= bound("'i225'"));
}

/// A later release may add keys, but lose none.
fn has_all(whole: &Value, part: &Value) -> bool {
    match part {
        Value::Object(keys) => keys.iter().all(|(key, value)| has_all(&whole[key], value)),
        Value::Array(items) => items.iter().enumerate().all(|(index, item)| has_all(&whole[index], item)),
        _ => whole == part,
    }
}

#[test]
fn a_plan_of_version_1_opens_whole() {
    let stored: Value = serde_json::from_str(include_str!("plan-v1.json")).unwrap();
    let plan: Plan = serde_json::from_value(stored.clone()).unwrap();
    assert!(has_all(&serde_json::to_value(&plan).unwrap(), &stored));
    assert_eq!(plan.node_config("switch").unwrap().streams.len(), 3);
}

#[test]
fn a_saved_planner_of_version_1_goes_on_with_every_stream_in_its_place() {
    let saved: tsn_profiles::plan::SavedPlanner =
        serde_json::from_str(include_str!("planner-v1.json")).unwrap();
    assert_eq!(saved.plan().streams.len(), 3);
    let places = |plan: &Plan| plan.streams.iter().map(|it| (it.spec.clone(), it.offset)).collect::<Vec<_>>();
    assert_eq!(places(&saved.resume().unwrap().plan()), places(saved.plan()));
}
