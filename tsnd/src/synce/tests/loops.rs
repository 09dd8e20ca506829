//! No network may come to follow itself.

use super::Dice;
use super::network::{End, Network, config};
use crate::synce::config::Config;
use crate::synce::config::Source::{Input, Port};
use crate::synce::quality::NetworkOption::One;

/// Each station's port 0 leads to the one before, and its port 1 to the next.
fn ring(size: usize) -> Vec<(End, End)> {
    (0..size).map(|station| ((station, 1), ((station + 1) % size, 0))).collect()
}

fn roots(network: &Network) -> Vec<usize> {
    (0..network.stations.len()).map(|station| network.upstream(station).last().unwrap()).collect()
}

#[test]
fn equals_that_start_together_settle_on_one_of_them() {
    for size in [2, 3, 4, 5, 9] {
        let mut network = Network::new(vec![config(One, &[1, 1], &[]); size], &ring(size));
        network.run(30.0);
        let settled = roots(&network);
        assert!(!network.has_looped && settled.iter().all(|root| *root == settled[0]), "{size}: {settled:?}");
        network.sent.clear();
        network.run(30.0);
        assert!(network.sent.values().flatten().all(|(_, pdu)| !pdu.is_event), "{size}");
    }
}

#[test]
fn a_ring_that_loses_its_feed_loops_without_the_extended_tlv_and_not_with_it() {
    for extended_tlv in [false, true] {
        let with = |ports, inputs| Config { extended_tlv, ..config(One, ports, inputs) };
        let mut configs =
            vec![with(&[2, 255, 1], &[]), with(&[1, 2], &[]), with(&[1, 2], &[]), with(&[1, 2], &[])];
        configs.push(with(&[255], &[("PRC", 1)]));
        let mut network = Network::new(configs, &[ring(4), vec![((0, 2), (4, 0))]].concat());
        network.run(20.0);
        assert_eq!([0, 3, 4].map(|station| network.follows(station)), [Port(2), Port(0), Input(0)].map(Some));
        network.has_looped = false;
        network.set_cable((0, 2), false);
        network.run(20.0);
        assert_eq!(network.has_looped, !extended_tlv);
    }
}

#[test]
fn random_meshes_never_loop_and_end_on_the_best_input() {
    let seeds = std::env::var("TSN_TEST_SEEDS").map_or(20, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let mut dice = Dice(seed);
        let size = 3 + dice.below(5);
        let (mut ports, mut cables) = (vec![0; size], Vec::new());
        // A tree, and then some more cables, which may double one that is there.
        for index in 1..size + dice.below(4) {
            let near = if index < size { index } else { 1 + dice.below(size - 1) };
            let [near, far] = [near, dice.below(near)].map(|station| {
                ports[station] += 1;
                (station, ports[station] - 1)
            });
            cables.push((near, far));
        }
        let inputs = [&[("PRC", 1)][..], &[("SSU-A", 1)]];
        let station =
            |index: usize| config(One, &vec![1; ports[index]], inputs.get(index).unwrap_or(&&[][..]));
        let mut network = Network::new((0..size).map(station).collect(), &cables);
        network.stations.iter_mut().for_each(|station| station.is_automatic = dice.below(2) == 0);
        for _ in 0..12 {
            network.run(dice.below(12_000) as f64 / 1000.0);
            match (dice.below(4), dice.below(2)) {
                (0, station) => drop(network.stations[station].dead.insert(Input(0))),
                (1, station) => network.stations[station].dead.clear(),
                (kind, _) => network.set_cable(cables[dice.below(cables.len())].0, kind == 2),
            }
        }
        cables.iter().for_each(|(near, _)| network.set_cable(*near, true));
        network.stations[0].dead.clear();
        network.run(50.0);
        assert!(!network.has_looped, "seed {seed}");
        assert_eq!((roots(&network), network.follows(0)), (vec![0; size], Some(Input(0))), "seed {seed}");
    }
}
