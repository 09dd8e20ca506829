//! Silence, restarts, lost links, lost frames and kernels that refuse.

use super::Random;
use super::network::{Network, SPEED, traffic};
use crate::api::SrpState::{Failed, NoListener, NoTalker, Pending, Ready};
use crate::api::{SrClass, SrpTraffic, StreamId};

fn with_a_stream() -> Network {
    let mut network = Network::of_two_bridges();
    network.connect(1, 0, 3, traffic(1, 100));
    assert_eq!(network.state(0, 1), (Ready, 0));
    network
}

#[test]
fn a_silent_station_ages_out_within_a_leave_all_and_a_leave_time() {
    for (silent, other, state) in [(0, 3, NoTalker), (3, 0, NoListener)] {
        let mut network = with_a_stream();
        network.hosts[silent].is_running = false;
        network.run(16.5);
        assert_eq!(network.state(other, 1).0, state);
        assert!([1, 2, other].iter().all(|&host| network.hosts[host].kernel.is_empty()));
    }
}

#[test]
fn a_restart_at_any_moment_changes_no_kernel() {
    let mut network = with_a_stream();
    let applies = network.applies();
    for round in 0..24 {
        let host = round % 4;
        if round < 12 {
            network.stop(host);
            network.run(9.0);
        } else {
            network.hosts[host].is_running = false;
            network.run(0.5);
        }
        network.start(host);
        network.run(1.0 + round as f64 * 0.7);
    }
    (0..4).for_each(|host| network.start(host));
    network.run(20.0);
    assert_eq!((network.applies(), network.state(0, 1).0), (applies, Ready));
}

#[test]
fn what_was_withdrawn_during_a_restart_goes_soon_after_it() {
    let mut network = with_a_stream();
    network.stop(1);
    network.withdraw(0, 1);
    network.run(2.0);
    network.start(1);
    network.run(3.5);
    assert!(network.hosts.iter().all(|host| host.kernel.is_empty()));
}

#[test]
fn a_reservation_outlasts_an_adapter_reset_and_not_a_pulled_cable() {
    let mut network = with_a_stream();
    let applies = network.applies();
    for _ in 0..5 {
        network.set_cable(1, false);
        network.run(4.0);
        assert_eq!(network.state(1, 1).0, Pending);
        network.set_cable(1, true);
        network.run(3.3);
    }
    assert_eq!((network.applies(), network.state(1, 1).0), (applies, Ready));
    network.set_cable(1, false);
    network.run(5.5);
    assert!(network.hosts.iter().all(|host| host.kernel.is_empty()));
    network.set_cable(1, true);
    network.run(1.0);
    assert_eq!(network.state(0, 1).0, Ready);
}

#[test]
fn a_stream_that_the_kernel_refuses_fails_alone_and_is_tried_again() {
    let mut network = with_a_stream();
    network.hosts[2].refuses = Some(StreamId(2));
    network.declare(0, 3, Some(traffic(3, 100)));
    network.declare(3, 3, None);
    network.connect(2, 0, 3, traffic(2, 100));
    assert_eq!([1, 2].map(|id| network.state(3, id)), [(Ready, 0), (Failed, 2)]);
    assert_eq!(network.stream(2, 2).reason.as_deref(), Some("the kernel says no"));
    network.run(12.0);
    assert_eq!([1, 2, 3].map(|id| network.state(0, id).0), [Ready, Failed, Ready]);
    network.hosts[2].refuses = None;
    network.run(11.0);
    assert_eq!(network.state(0, 2).0, Ready);
}

#[test]
fn an_obstacle_fails_every_stream_until_it_is_gone() {
    let mut network = with_a_stream();
    network.hosts[1].node.set_obstacle(Some("taken".into()));
    network.run(1.0);
    assert_eq!((network.state(3, 1), network.state(0, 1).0), ((Failed, 2), Failed));
    network.hosts[1].node.set_obstacle(None);
    network.run(1.0);
    assert_eq!(network.state(0, 1).0, Ready);
}

/// The ports from one station to another, in a tree in which each node's port 0 leads to its parent.
fn way(cables: &[(usize, usize)], from: usize, to: usize) -> Vec<(usize, usize)> {
    let ancestors = |node: usize| -> Vec<usize> {
        std::iter::successors(Some(node), |&it| Some(cables.get(it.checked_sub(1)?)?.0)).collect()
    };
    let port_to = |node: usize, other: usize| {
        let own = cables.iter().filter(|cable| cable.0 == node || cable.1 == node);
        (node, own.into_iter().position(|cable| cable.0 == other || cable.1 == other).unwrap())
    };
    let (up, down) = (ancestors(from), ancestors(to));
    let mut nodes: Vec<usize> = up.iter().copied().take_while(|it| !down.contains(it)).collect();
    nodes.extend(down.iter().rev().skip_while(|it| **it != up[nodes.len()]).copied().collect::<Vec<_>>());
    nodes.windows(2).map(|pair| port_to(pair[0], pair[1])).collect()
}

#[test]
fn after_any_history_just_the_ways_of_ready_listeners_are_reserved() {
    let (mut ready, mut failed) = (0, 0);
    for seed in 0..12 {
        let mut random = Random(seed);
        let bridges = 1 + random.below(4);
        let mut cables: Vec<_> = (1..bridges).map(|node| (random.below(node), node)).collect();
        let stations = bridges..bridges * 2 + 3;
        cables.extend(stations.clone().map(|node| (node % bridges, node)));
        let mut network = Network::new(&cables);
        network.loss_percent = 15;
        let talker_of = |id: u64| stations.start + id as usize % stations.len();
        for _ in 0..80 {
            let (id, station) = (random.below(10) as u64, stations.start + random.below(stations.len()));
            let (class, emergency) = ([SrClass::A, SrClass::B][random.below(2)], random.below(5) == 0);
            let sent = SrpTraffic { class, emergency, ..traffic(id, 50 + random.below(900) as u16) };
            match random.below(12) {
                0..3 => network.declare(talker_of(id), id, Some(sent)),
                3..8 if station != talker_of(id) => network.declare(station, id, None),
                8 => network.start(random.below(stations.end)),
                9 => network.withdraw(station, id),
                _ => {}
            }
            network.run(random.below(200) as f64 / 1000.0);
        }
        network.loss_percent = 0;
        network.run(20.0);
        let applies = network.applies();
        network.run(16.0);
        assert_eq!(network.applies(), applies, "seed {seed} never settles");

        let (mut expected, mut actual) =
            (std::collections::BTreeSet::new(), std::collections::BTreeSet::new());
        for (index, host) in network.hosts.iter().enumerate() {
            for id in host.declarations.iter().filter(|it| it.talker.is_none()).map(|it| it.stream_id.0) {
                let state = network.state(index, id).0;
                let has_talker =
                    network.hosts[talker_of(id)].declarations.iter().any(|it| it.stream_id.0 == id);
                assert!(
                    if has_talker { [Ready, Failed].contains(&state) } else { state == NoTalker },
                    "seed {seed}"
                );
                (ready, failed) =
                    (ready + usize::from(state == Ready), failed + usize::from(state == Failed));
                let ports = way(&cables, talker_of(id), index).into_iter().filter(|_| state == Ready);
                expected.extend(ports.map(|(node, port)| (id, node, format!("p{port}"))));
            }
            for it in &host.kernel {
                actual.extend(it.egress.iter().map(|port| (it.talker.stream_id.0, index, port.clone())));
            }
            assert!((0..host.links.len()).all(|port| network.slope((index, port)) * 1000 <= SPEED.0 / 4 * 3));
        }
        assert_eq!(actual, expected, "seed {seed}");
    }
    assert!(ready > 50 && failed > 15, "{ready} ready and {failed} failed");
}
