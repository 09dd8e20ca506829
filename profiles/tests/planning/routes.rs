//! Alternative, fixed and disjoint routes.

use std::collections::BTreeSet;

use tsn_profiles::plan::PlannedStream;
use tsn_profiles::{Profile, Source};

use super::random::{Dice, seeds};
use super::{bridges, codes, link, plan, stream};

fn ports(stream: &PlannedStream) -> String {
    stream.hops.iter().map(|hop| format!("{}:{}", hop.node, hop.port)).collect::<Vec<_>>().join(" ")
}

fn heavy(name: &str, talker: &str, listener: &str) -> String {
    stream(name, talker, &[listener], "priority", "20us", 1400, "")
}

#[test]
fn a_full_link_is_gone_round_and_only_a_full_cut_is_impossible() {
    let streams = heavy("x", "a0", "a1") + &heavy("y", "b0", "b1");
    assert_eq!(
        ports(&plan(&(bridges(3, true, "hardware = true") + &streams)).streams[1]),
        "b0:eth0 s0:back s2:back s1:b"
    );
    let refused = plan(&(bridges(3, false, "hardware = true") + &streams)).streams.remove(1);
    let refusal = refused.refusal.unwrap();
    assert_eq!(
        (refused.failure_code, refusal.port.as_deref(), refusal.impossible),
        (1, Some("s0:next"), true)
    );
    assert!(refusal.help.contains("send 253.6Mbit/s less"), "{refusal:?}");
}

#[test]
fn of_two_equal_routes_the_emptier_is_taken() {
    let light = |name| stream(name, "a0", &["a2"], "priority", "1ms", 100, "");
    let plan = plan(&(bridges(4, true, "") + &light("x") + &light("y")));
    assert_ne!(plan.streams[0].hops[1].port, plan.streams[1].hops[1].port);
}

#[test]
fn a_slow_short_cut_is_avoided_for_a_deadline() {
    let network = bridges(3, true, "hardware = true")
        .replace("['s0:next', 's1:back']", "['s0:next', 's1:back']\nspeed = '10M'");
    let with_deadline = |limit| {
        plan(
            &(network.clone()
                + &stream(
                    "x",
                    "a0",
                    &["a1"],
                    "scheduled",
                    "10ms",
                    1000,
                    &format!("jitter = '0'; max-latency = '{limit}'"),
                )),
        )
    };
    assert_eq!(ports(&with_deadline("100us").streams[0]), "a0:eth0 s0:back s2:back s1:a");
    assert!(with_deadline("40us").streams[0].refusal.as_ref().unwrap().impossible);
}

#[test]
fn a_fixed_path_is_kept_and_a_wrong_one_is_named() {
    let text = |path: &str| {
        bridges(3, true, "")
            + &stream("x", "a0", &["a1", "b2"], "priority", "1ms", 100, &format!("path = {path}"))
    };
    let long_way = "[['a0', 's0', 's2', 's1', 'a1'], ['a0', 's0', 's2', 'b2']]";
    assert_eq!(ports(&plan(&text(long_way)).streams[0]), "a0:eth0 s0:back s2:back s1:a s2:b");
    for (path, complaint) in [
        ("['a0', 's0', 's1', 'a1']", "paths to \"b2\" is 0"),
        ("['a0', 's1', 'a1']", "joins \"a0\" to \"s1\""),
        ("['b0', 's0', 's1', 'a1']", "start at the talker"),
        ("['a0', 's0', 's1', 'b1']", "end at a listener"),
        ("['a0', 's0', 's1', 's0', 'a1']", "passes \"s0\" twice"),
        ("['a0', 's0', 'b0', 'a1']", "not a bridge"),
        ("[['a0', 's0', 's2', 's1', 'a1'], ['a0', 's0', 's1', 's2', 'b2']]", "by different links"),
        ("[]", "at least two nodes"),
    ] {
        let error = Profile::read(&[Source::new("test", text(path))]).unwrap_err().to_string();
        assert!(error.contains(complaint), "{path}: {error}");
    }
}

/// The verifier checks that the trees are disjoint.
#[test]
fn two_trees_go_both_ways_round_a_ring_for_every_listener() {
    for shaper in ["scheduled", "priority", "credit"] {
        let text = bridges(6, true, "hardware = true")
            + &stream("x", "a0", &["a3", "b1", "a5", "b4"], shaper, "1ms", 100, "num-seamless-trees = 2");
        let plan = plan(&text);
        assert_eq!(codes(&plan), [0], "{:?}", plan.streams[0].refusal);
        assert_eq!(plan.streams[0].hops.iter().filter(|hop| hop.node == "a0").count(), 1);
        assert_eq!(codes(&super::plan(&text.replace("trees = 2", "trees = 3"))), [8]);
    }
}

/// Whether `count` paths without a common cable lead from node 0 to the last, by augmenting paths.
fn has_disjoint_paths(nodes: usize, cables: &[(usize, usize)], count: usize) -> bool {
    fn augment(node: usize, spare: &mut [Vec<i32>], seen: &mut BTreeSet<usize>) -> bool {
        node == spare.len() - 1
            || (0..spare.len()).any(|next| {
                let goes_on = spare[node][next] > 0 && seen.insert(next) && augment(next, spare, seen);
                spare[node][next] -= i32::from(goes_on);
                spare[next][node] += i32::from(goes_on);
                goes_on
            })
    }
    let mut spare = vec![vec![0; nodes]; nodes];
    for &(near, far) in cables {
        spare[near][far] += 1;
        spare[far][near] += 1;
    }
    (0..count).all(|_| augment(0, &mut spare, &mut BTreeSet::from([0])))
}

#[test]
fn disjoint_paths_are_found_wherever_they_exist() {
    let mut possible = 0;
    for seed in seeds(600) {
        let dice = &mut Dice::new(seed);
        let (nodes, trees) = (6 + dice.below(14), 2 + dice.below(2));
        let cables: Vec<_> = (0..nodes * trees).map(|_| dice.below(nodes)).collect::<Vec<_>>();
        let cables: Vec<_> = cables
            .into_iter()
            .map(|near| (near, (near + 1 + dice.below(4)).min(nodes - 1)))
            .filter(|(near, far)| near != far)
            .collect();
        let mut text = "version = 1\nnetwork.hardware = true\n".to_owned();
        text.extend((0..nodes).map(|n| format!("[node.n{n}]\nbridge = {}\n", n != 0 && n != nodes - 1)));
        text.extend(
            cables
                .iter()
                .enumerate()
                .map(|(port, (near, far))| link(&format!("n{near}:p{port}"), &format!("n{far}:p{port}"))),
        );
        text += &stream(
            "x",
            "n0",
            &[&format!("n{}", nodes - 1)],
            "priority",
            "1ms",
            100,
            &format!("num-seamless-trees = {trees}"),
        );
        let planned = plan(&text).streams.remove(0);
        if has_disjoint_paths(nodes, &cables, trees) {
            possible += 1;
            let used: BTreeSet<&str> = planned.hops.iter().map(|hop| &*hop.port).collect();
            assert!(
                planned.refusal.is_none() && used.len() == planned.hops.len(),
                "seed {seed}: {planned:?}"
            );
        }
    }
    assert!(possible > 100);
}
