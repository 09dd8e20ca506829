//! Streams that join and leave, and plans that are kept.

use tsn_profiles::plan::{PlannedStream, SavedPlanner};
use tsn_profiles::{Plan, Planner, Shaper, Source};

use super::random::{Dice, RandomNetwork, seeds};
use super::{bridges, codes, named, plan, profile, stream};

fn planner(text: &str, keep: Option<&Plan>) -> Planner {
    Planner::new(profile(text), keep, &|_| {})
}

fn join(planner: &mut Planner, text: &str) -> Vec<PlannedStream> {
    planner
        .join(&[Source::new("join", format!("version = 1\n{text}"))], &Default::default())
        .unwrap_or_else(|error| panic!("{error}"))
}

/// All that must not change of an admitted stream. A queue's number may, when the port gains another.
fn place(stream: &PlannedStream) -> String {
    let hops: Vec<_> =
        stream.hops.iter().map(|hop| (&hop.node, &hop.port, hop.window, hop.regulator)).collect();
    let bound = stream.latency.filter(|_| stream.spec.shaper == Shaper::Scheduled);
    format!("{:?} {:?} {hops:?} {bound:?}", stream.spec, stream.offset)
}

fn resumed(planner: &Planner) -> Planner {
    let stored = serde_json::to_string(&planner.save()).unwrap();
    serde_json::from_str::<SavedPlanner>(&stored).unwrap().resume().unwrap()
}

#[test]
fn keeping_a_plan_changes_nothing_of_it() {
    for seed in seeds(200) {
        let network = RandomNetwork::new(seed);
        let first = profile(&network.text()).plan();
        let admitted =
            network.streams.iter().zip(&first.streams).filter(|(_, stream)| stream.refusal.is_none());
        let again = planner(
            &(network.topology.clone() + &admitted.map(|(text, _)| text.as_str()).collect::<String>()),
            Some(&first),
        )
        .plan();
        assert_eq!(
            again.streams.iter().collect::<Vec<_>>(),
            first.streams.iter().filter(|it| it.refusal.is_none()).collect::<Vec<_>>(),
            "seed {seed}"
        );
        assert_eq!(again.nodes, first.nodes, "seed {seed}");
    }
}

#[test]
fn no_join_or_leave_moves_or_endangers_another_stream() {
    let (mut joined, mut displaced) = (0, 0);
    for seed in seeds(200) {
        let (network, dice) = (RandomNetwork::new(seed), &mut Dice::new(seed));
        let mut planner = planner(
            &(network.topology.clone() + &network.streams[..network.streams.len() / 2].concat()),
            None,
        );
        for _ in 0..network.streams.len() {
            let (before, index) = (planner.plan(), dice.below(network.streams.len()));
            let (name, is_urgent) = (format!("x{index}"), network.streams[index].contains("rank = 0"));
            if before.streams.iter().any(|it| it.spec.name == name && it.refusal.is_none()) {
                assert!(planner.leave(&name));
            } else {
                joined += usize::from(join(&mut planner, &network.streams[index])[0].refusal.is_none());
            }
            let after = planner.plan();
            for old in before.streams.iter().filter(|it| it.refusal.is_none() && it.spec.name != name) {
                let (new, text) = (
                    named(&after, &old.spec.name),
                    &network.streams[old.spec.name[1..].parse::<usize>().unwrap()],
                );
                if new.failure_code == 6 && is_urgent && !text.contains("rank = 0") {
                    displaced += 1;
                    continue;
                }
                assert_eq!(place(new), place(old), "seed {seed}");
            }
            if dice.below(3) == 0 {
                planner = resumed(&planner);
            }
            let present: Vec<_> = planner
                .plan()
                .streams
                .iter()
                .map(|it| network.streams[it.spec.name[1..].parse::<usize>().unwrap()].clone())
                .collect();
            assert_eq!(
                profile(&(network.topology.clone() + &present.concat())).verify(&planner.plan(), 2).faults,
                [""; 0],
                "seed {seed}"
            );
        }
    }
    assert!(joined > 500 && displaced > 0, "{joined} joined, {displaced} displaced");
}

#[test]
fn rank_0_displaces_no_more_than_it_must_and_rank_1_nothing() {
    let quarter = |name: &str, more| stream(name, "a0", &["b0"], "priority", "50us", 1500, more);
    let mut planner = planner(
        &(bridges(1, false, "hardware = true") + &["x", "y", "z"].map(|name| quarter(name, "")).concat()),
        None,
    );
    assert_eq!(
        join(&mut planner, &quarter("plain", "")).iter().map(|it| it.failure_code).collect::<Vec<_>>(),
        [1]
    );
    let fates: Vec<_> = join(&mut planner, &quarter("urgent", "rank = 0"))
        .into_iter()
        .map(|it| (it.spec.name, it.failure_code))
        .collect();
    assert_eq!(fates, [("urgent".into(), 0), ("z".into(), 6)]);
    // Nothing is given up for a stream that would not fit even then.
    join(&mut planner, &quarter("huge", "rank = 0; max-frames-per-interval = 3"));
    assert_eq!(codes(&planner.plan()), [0, 0, 6, 1, 0, 1]);
}

#[test]
fn a_held_bound_never_grows_and_a_budget_makes_room_under_it() {
    let credit = |name, more| stream(name, "a0", &["b0"], "credit", "1ms", 500, more);
    let fate = |network: &str, more| {
        let mut planner = planner(&(bridges(1, false, network) + &credit("first", more)), None);
        let bound = planner.plan().streams[0].latency;
        (
            join(&mut planner, &credit("second", ""))[0].failure_code,
            planner.plan().streams[0].latency == bound,
        )
    };
    let slope = "classes = [{ pcp = 3, idle-slope = '100M'";
    assert_eq!(fate(&format!("{slope} }}]"), ""), (0, false));
    assert_eq!(fate(&format!("{slope} }}]"), "max-latency = '0'"), (21, true));
    assert_eq!(fate(&format!("{slope}, delay-budget = '300us' }}]"), "max-latency = '0'"), (0, true));
}

#[test]
fn a_join_may_repeat_the_profile_but_not_change_it() {
    let text = bridges(2, false, "") + &stream("x", "a0", &["b1"], "credit", "1ms", 500, "");
    let mut planner = planner(&text, None);
    let mut join = |text: String| {
        planner.join(&[Source::new("join", text)], &Default::default()).map_err(|error| error.to_string())
    };
    let more = text.clone() + &stream("y", "a0", &["b1"], "credit", "1ms", 500, "");
    assert_eq!(join(more).unwrap().iter().map(|it| &*it.spec.name).collect::<Vec<_>>(), ["y"]);
    assert_eq!(join(text.replace("= 500", "= 600")).unwrap()[0].failure_code, 4);
    assert!(join(bridges(3, false, "")).unwrap_err().contains("not the network that was planned"));
    assert!(join("version = 1\nnetwork.sync-error = '2us'".into()).unwrap_err().contains("other settings"));
    assert_eq!(codes(&resumed(&planner).plan()), [0, 0]);
}

#[test]
fn a_stream_that_cannot_stay_is_planned_anew_and_says_so() {
    let streams = stream("x", "a0", &["b1"], "scheduled", "1ms", 100, "")
        + &stream("y", "a1", &["b1"], "scheduled", "1ms", 100, "");
    let old = plan(&(bridges(2, false, "") + &streams));
    let slower = super::with_keys(&bridges(2, false, ""), "s0", "processing-delay = '70us'");
    let new = planner(&(slower + &streams), Some(&old)).plan();
    assert!(
        new.streams[0].warnings[0].contains("planned anew")
            && new.streams[0].latency > old.streams[0].latency
    );
    assert_eq!(place(&new.streams[1]), place(&old.streams[1]));
}
