//! The verifier against the planner, and against plans that are wrong.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use tsn_profiles::{Plan, Shaper};

use super::random::{Dice, RandomNetwork, seeds};
use super::{bridges, profile, stream};

#[test]
fn no_frame_passes_its_bound_and_no_queue_its_backlog() {
    // For each shaper: admitted streams, and the closest that a replay has come to a bound.
    let (mut seen, mut frames) = (BTreeMap::<String, (usize, f64)>::new(), 0);
    for seed in seeds(400) {
        let text = RandomNetwork::new(seed).text();
        let (profile, plan) = (profile(&text), profile(&text).plan());
        let found = profile.verify(&plan, 8);
        assert_eq!(found.faults, [""; 0], "seed {seed}:\n{text}");
        frames += found.frames;
        for (planned, replayed) in plan.streams.iter().filter(|it| it.refusal.is_none()).zip(&found.streams) {
            let (count, closest) = seen.entry(planned.spec.shaper.to_string()).or_default();
            (*count, *closest) =
                (*count + 1, closest.max(replayed.worst_latency.0 as f64 / replayed.bound.0 as f64));
        }
        assert_eq!(
            serde_json::from_str::<Plan>(&serde_json::to_string(&plan).unwrap()).unwrap(),
            profile.plan(),
            "seed {seed}"
        );
    }
    println!("{} networks and {frames} frames, none late and no queue over its bound", seeds(400).end);
    for shaper in [
        Shaper::Scheduled,
        Shaper::Credit,
        Shaper::Async,
        Shaper::Priority,
        Shaper::Cyclic,
        Shaper::Guaranteed,
    ] {
        let (count, closest) = seen[&shaper.to_string()];
        println!(
            "{shaper:10} {count:6} streams; the closest replay reaches {:.1}% of its bound",
            closest * 100.0
        );
        // A replay that stays far below every bound would prove little.
        assert!(count > 100 && closest > 0.7, "{shaper}");
    }
}

fn mixed() -> String {
    bridges(2, false, "hardware = true")
        + &stream("t", "a0", &["b1"], "scheduled", "1ms", 500, "jitter = '0'; max-latency = '100us'")
        + &stream("u", "b0", &["b1"], "scheduled", "1ms", 500, "jitter = '0'")
        + &stream("c", "a0", &["b1"], "credit", "250us", 1000, "max-frames-per-interval = 2")
}

#[test]
fn each_kind_of_fault_in_a_plan_is_found() {
    let profile = profile(&mixed());
    let sound = serde_json::to_value(profile.plan()).unwrap();
    let faults = |plan: Value| profile.verify(&serde_json::from_value(plan).unwrap(), 4).faults.join("\n");
    assert_eq!(faults(sound.clone()), "");
    let bridge = "/nodes/0/ports/2";
    let later = sound.pointer(&format!("{bridge}/gates/base-time-ns")).unwrap().as_u64().unwrap() + 2_000;
    for (path, value, complaint) in [
        ("/streams/0/listeners/0/latency-ns".to_owned(), json!(20_000), "\"t\" is late"),
        ("/streams/0/listeners/0/latency-ns".to_owned(), json!(200_000), "above its max-latency"),
        ("/streams/0/offset-ns".to_owned(), json!(300_000), "\"t\" is late"),
        ("/streams/2/listeners/0/min-latency-ns".to_owned(), json!(200_000), "\"c\" is early"),
        ("/streams/0/hops/1/port".to_owned(), json!("b"), "do not lead"),
        ("/streams/0/max-frame-size".to_owned(), json!(400), "not in the profile"),
        (format!("{bridge}/gates/base-time-ns"), json!(later), "outside its window"),
        (format!("{bridge}/gates/entries/0/open-queues"), json!(0), "\"t\" is sent outside"),
        (format!("{bridge}/gates/cycle-ns"), json!(0), "cannot work"),
        (format!("{bridge}/queues/2/credit/idle-slope-kbps"), json!(10_000), "\"c\" is late"),
        ("/nodes/1/ports/0/queues/2/backlog/frames".to_owned(), json!(1), "holds 2 frames"),
        (format!("{bridge}/queues/3/role"), json!("priority"), "no best effort"),
    ] {
        let mut plan = sound.clone();
        *plan.pointer_mut(&path).unwrap() = value;
        let found = faults(plan);
        assert!(found.contains(complaint), "{path}: {found}");
    }
}

fn numbers<'a>(value: &'a mut Value, found: &mut Vec<&'a mut Value>) {
    match value {
        Value::Number(_) => found.push(value),
        Value::Array(items) => items.iter_mut().for_each(|item| numbers(item, found)),
        Value::Object(keys) => keys.values_mut().for_each(|item| numbers(item, found)),
        _ => {}
    }
}

#[test]
fn a_damaged_plan_is_judged_or_kept_without_harm() {
    for seed in seeds(150) {
        let (profile, dice) = (profile(&RandomNetwork::new(seed).text()), &mut Dice::new(seed));
        let mut stored = serde_json::to_value(profile.plan()).unwrap();
        let mut all = Vec::new();
        numbers(&mut stored, &mut all);
        for _ in 0..1 + all.len() / 100 {
            let at = dice.below(all.len());
            let old = all[at].as_u64().unwrap_or(0);
            *all[at] = json!(dice.pick(&[
                0,
                1,
                200,
                old / 2,
                old.saturating_add(1),
                old.saturating_mul(3),
                u64::MAX
            ]));
        }
        let Ok(damaged) = serde_json::from_value::<Plan>(stored) else { continue };
        profile.verify(&damaged, 2);
        let kept = tsn_profiles::Planner::new(profile.clone(), Some(&damaged), &|_| {}).plan();
        assert_eq!(profile.verify(&kept, 2).faults, [""; 0], "seed {seed}");
    }
}
