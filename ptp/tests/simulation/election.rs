use tsn_ptp::{Role, RolePolicy, Span};

use crate::network::{End, Network};

fn leaders(network: &Network, nodes: std::ops::Range<usize>) -> Vec<u8> {
    let mut leaders: Vec<u8> = nodes
        .map(|node| network.stations[node].node.status(0).grandmaster.unwrap().identity.0[7] - 1)
        .collect();
    leaders.dedup();
    leaders
}

#[test]
fn a_ring_has_one_grandmaster_and_one_passive_port() {
    for nodes in 2..=9 {
        let mut network = Network::ring(nodes as u64, nodes, |_, _| {});
        network.run(3.0);
        assert_eq!(leaders(&network, 0..nodes), [0]);
        assert_eq!(
            [Role::Slave, Role::Passive, Role::Master].map(|role| network.count_roles(role)),
            [nodes - 1, 1, nodes]
        );
    }
}

#[test]
fn losing_the_grandmaster_of_a_ring_keeps_the_rest_within_a_microsecond() {
    for seed in 0..20 {
        let heir = 1 + seed as usize % 7;
        let mut network = Network::ring(seed, 8, |index, config| config.priority2 = u8::from(index != heir));
        network.run(20.0 + 0.05 * seed as f64);
        let steps: Vec<u32> = network.stations.iter().map(|station| station.steps).collect();
        network.silence(0);
        let worst = network.worst_spread(15.0, 1..8);
        assert!(worst <= 1_000.0, "seed {seed}: {worst}");
        assert_eq!(leaders(&network, 1..8), [heir as u8]);
        assert!(network.stations.iter().zip(steps).all(|(station, before)| station.steps == before));
    }
}

#[test]
fn a_cut_ring_turns_its_passive_port_round() {
    let mut network = Network::ring(1, 6, |_, _| {});
    network.run(10.0);
    network.set_link(End { node: 0, port: 1 }, None);
    network.set_link(End { node: 1, port: 0 }, None);
    assert!(network.worst_spread(5.0, 0..6) <= 500.0);
    assert_eq!(
        (network.stations[1].node.status(0).steps_removed, network.count_roles(Role::Passive)),
        (5, 0)
    );
}

#[test]
fn fixed_roles_overrule_the_election() {
    // Node 0 would win, and is made the end of the line.
    let mut network = Network::line(1, 3, |index, config| {
        config.ports[0].role = RolePolicy::Master;
        config.ports[1].role = if index == 2 { RolePolicy::Passive } else { RolePolicy::Slave };
    });
    network.run(5.0);
    assert_eq!(leaders(&network, 0..3), [2]);
    assert!(network.worst_spread(5.0, 0..3) <= 100.0 && network.stations[2].steps == 0);
}

#[test]
fn nodes_that_may_not_lead_send_no_time() {
    let mut network = Network::line(1, 2, |_, config| config.priority1 = 255);
    network.run(10.0);
    assert!(
        network
            .stations
            .iter()
            .all(|station| station.node.counters(1).sent[0] == 0
                && station.node.counters(0).sync_timeouts == 0)
    );
    assert_eq!(network.count_roles(Role::Slave), 1);
}

#[test]
fn a_jump_of_the_grandmaster_is_followed_by_one_step() {
    let mut network = Network::line(1, 5, |_, _| {});
    network.run(10.0);
    let before = network.stations[4].steps;
    network.step(0, Span::from_nanos(-3_600_000_000_000));
    network.run(0.4);
    assert!(network.worst_spread(5.0, 0..5) <= 200.0);
    assert_eq!(network.stations[4].steps, before + 1);
}
