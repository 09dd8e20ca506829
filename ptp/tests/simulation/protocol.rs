use std::cell::RefCell;
use std::rc::Rc;

use tsn_ptp::{Latency, LogInterval, NotCapable, PortConfig, Role, RolePolicy, Span};

use crate::network::{End, Network, config};

const SYNC: u8 = 0x0;
const PDELAY_REQUEST: u8 = 0x2;
const PDELAY_RESPONSE: u8 = 0x3;
const FOLLOW_UP: u8 = 0x8;
const ANNOUNCE: u8 = 0xb;

fn kind(frame: &[u8]) -> u8 {
    frame[0] & 0x0f
}

fn pair(delays: [i64; 2], slave: PortConfig) -> Network {
    let mut configs = vec![config(100, 1), config(248, 1)];
    configs[1].ports[0] = slave;
    let mut network = Network::new(1, configs);
    network.cable(End { node: 0, port: 0 }, End { node: 1, port: 0 }, delays);
    network
}

/// Records every frame that `node` sends.
fn tap(network: &mut Network, node: usize) -> Rc<RefCell<Vec<Vec<u8>>>> {
    let frames = Rc::new(RefCell::new(Vec::new()));
    let recorded = Rc::clone(&frames);
    network.tamper = Some(Box::new(move |from, frame| {
        recorded.borrow_mut().extend((from.node == node).then(|| frame.clone()));
        vec![(0, frame)]
    }));
    frames
}

#[test]
fn a_one_step_sync_is_taken_and_relayed() {
    let mut network = Network::line(1, 3, |_, _| {});
    // A Follow_Up has the body of a one-step Sync, and here it is sent as one. It leaves about 60 us
    // after the time that it carries, so clocks that follow it are behind by that much.
    network.tamper = Some(Box::new(|from, mut frame| match (from.node, kind(&frame)) {
        (0, SYNC) => Vec::new(),
        (0, FOLLOW_UP) => {
            frame[0] &= 0xf0;
            vec![(0, frame)]
        }
        _ => vec![(0, frame)],
    }));
    network.run(30.0);
    assert_eq!(network.stations[1].node.counters(0).received[usize::from(FOLLOW_UP)], 0);
    let error = network.error(2, 0);
    assert!((-80_000.0..-40_000.0).contains(&error), "{error}");
}

#[test]
fn the_path_trace_grows_and_an_announce_that_has_been_here_is_refused() {
    let mut network = Network::line(1, 4, |_, _| {});
    let frames = tap(&mut network, 2);
    network.run(5.0);
    let announce = frames.borrow().iter().rfind(|frame| kind(frame) == ANNOUNCE).unwrap().clone();
    assert_eq!(announce[68..], [1u64, 2, 3].map(u64::to_be_bytes).concat());

    network.tamper = Some(Box::new(|from, mut frame| {
        if from.node == 2 && kind(&frame) == ANNOUNCE && frame.len() > 83 {
            frame[83] = 4;
        }
        vec![(0, frame)]
    }));
    network.run(2.0);
    assert!(network.stations[3].node.is_grandmaster(0));
}

#[test]
fn a_master_is_given_up_when_either_its_sync_or_its_announce_stops() {
    for (missing, seconds) in [(SYNC, 0.4), (ANNOUNCE, 3.1)] {
        let mut network = pair([300; 2], PortConfig::default());
        network.run(5.0);
        network.tamper = Some(Box::new(
            move |_, frame| if kind(&frame) == missing { Vec::new() } else { vec![(0, frame)] },
        ));
        network.run(seconds);
        let counters = network.stations[1].node.counters(0);
        assert_eq!(
            [counters.sync_timeouts, counters.announce_timeouts],
            [missing == SYNC, missing == ANNOUNCE].map(u64::from)
        );
    }
}

#[test]
fn an_automotive_slave_locks_without_announce_and_asks_for_less() {
    let mut network = Network::line(1, 3, |index, config| {
        config.ports[0] =
            PortConfig::automotive(if index == 0 { RolePolicy::Passive } else { RolePolicy::Slave });
        config.ports[1] = PortConfig::automotive(RolePolicy::Master);
        // The last node wants Sync faster than the relay gets it.
        config.ports[0].locked_sync_interval.take_if(|_| index == 2);
    });
    network.run(20.0);
    let sent = |network: &Network| [0, 1].map(|node| network.stations[node].node.counters(1).sent);
    let before = sent(&network);
    assert!(network.worst_spread(20.0, 0..3) <= 300.0);
    let after = sent(&network);
    let syncs = [0, 1].map(|node| after[node][0] - before[node][0]);
    assert!((19..=21).contains(&syncs[0]) && (150..=180).contains(&syncs[1]), "{syncs:?}");
    assert_eq!([ANNOUNCE, PDELAY_REQUEST].map(|kind| after[0][usize::from(kind)]), [0; 2]);
    assert_eq!(
        (network.port(1, 0, 0).pdelay_interval, network.stations[1].node.counters(0).sync_timeouts),
        (LogInterval(2), 0)
    );
}

#[test]
fn domains_have_their_own_grandmasters_and_share_one_link_delay() {
    let mut network = Network::line(1, 4, |index, config| {
        config.common_link_delay = true;
        config.domains = [vec![0], vec![0, 7], vec![0, 7], vec![0, 7]][index].clone();
    });
    let frames = tap(&mut network, 3);
    network.run(20.0);
    let leaders =
        [0, 1].map(|domain| network.stations[3].node.status(domain).grandmaster.unwrap().identity.0[7]);
    assert_eq!(leaders, [1, 2]);
    assert!(network.stations[3].node.estimate(1).is_some() && network.worst_spread(1.0, 0..4) < 100.0);
    assert_eq!(network.port(1, 1, 0).not_capable, Some(NotCapable::NeighborNotInDomain));
    let services: Vec<u8> = frames
        .borrow()
        .iter()
        .filter(|frame| kind(frame) == PDELAY_REQUEST)
        .map(|frame| frame[0] >> 4)
        .collect();
    assert_eq!(services, [2; 20]);
}

#[test]
fn asymmetry_is_corrected_by_the_entry_for_the_links_speed() {
    for (speed_mbps, expected) in [(Some(1000), 0.0), (None, 0.0), (Some(100), -200.0)] {
        let (mut slave, mut latency) = (PortConfig::default(), Latency::default());
        (latency.speed_mbps, latency.asymmetry) = (speed_mbps, Span::from_nanos(200));
        slave.latencies.push(latency);
        let mut network = pair([600, 200], slave);
        network.run(20.0);
        assert!((network.error(1, 0) - expected).abs() < 30.0, "{speed_mbps:?}: {}", network.error(1, 0));
    }
}

#[test]
fn a_delay_at_the_limit_does_not_flap_even_when_the_neighbour_steps() {
    let mut network = pair([799; 2], PortConfig::default());
    network.run(20.0);
    let changes = network.stations[1].changes;
    network.step(0, Span::from_nanos(5_000_000_000));
    network.run(300.0);
    assert_eq!((network.port(1, 0, 0).role, network.stations[1].changes), (Role::Slave, changes));

    let mut network = pair([900; 2], PortConfig::default());
    network.run(5.0);
    assert!(
        matches!(network.port(1, 0, 0).not_capable, Some(NotCapable::Delay { measured, .. }) if (measured.nanos() - 900).abs() < 20)
    );
}

#[test]
fn padding_and_stale_responses_are_harmless() {
    let mut network = pair([300; 2], PortConfig::default());
    network.tamper = Some(Box::new(|_, frame| {
        let again = (kind(&frame) == PDELAY_RESPONSE).then(|| (1_500_000_000, frame.clone()));
        [(0, [frame, vec![0xa5; 37]].concat())].into_iter().chain(again).collect()
    }));
    network.run(10.0);
    let changes = network.stations[1].changes;
    assert!(network.worst_spread(20.0, 0..2) < 50.0 && network.stations[1].changes == changes);
    let counters = network.stations[1].node.counters(0);
    assert!(counters.stale_responses >= 28 && counters.malformed == 0, "{counters:?}");
}

#[test]
fn minor_version_0_speaks_the_2011_edition_only() {
    for minor_version in [0, 1] {
        let mut network = Network::line(1, 2, |index, config| {
            config.minor_version = if index == 1 { minor_version } else { 1 }
        });
        let frames = tap(&mut network, 1);
        network.run(5.0);
        assert!(
            frames.borrow().iter().all(|frame| frame[1] == minor_version << 4 | 2)
                && network.error(1, 0).abs() < 100.0
        );
        assert_eq!(network.stations[1].node.counters(0).sent[0xc] > 0, minor_version == 1);
    }
}

#[test]
fn one_sync_that_is_2_ms_wrong_moves_no_clock() {
    let mut network = Network::line(1, 3, |_, _| {});
    network.run(10.0);
    let mut once = true;
    network.tamper = Some(Box::new(move |_, frame| {
        vec![(if kind(&frame) == SYNC && std::mem::take(&mut once) { 2_000_000 } else { 0 }, frame)]
    }));
    assert!(network.worst_spread(5.0, 0..3) < 50.0);
    assert_eq!([1, 2].map(|node| network.stations[node].node.counters(0).outliers), [1; 2]);
}

#[test]
fn a_cable_between_two_own_ports_is_a_loop() {
    let mut network = Network::ring(1, 1, |_, _| {});
    network.run(5.0);
    assert_eq!(network.port(0, 0, 0).not_capable, Some(NotCapable::Loop));
}
