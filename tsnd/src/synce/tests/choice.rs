//! Which source one node takes, and when.

use std::time::Duration;

use super::network::{Network, config, level};
use crate::synce::config::Source::{Gptp, Input, Port};
use crate::synce::config::{Config, Priority};
use crate::synce::quality::NetworkOption::{One, Two};
use crate::synce::selection::Unfit;

/// Station 0, settled, with a neighbour on each port that has an input of that level.
fn star(hub: Config, levels: &[&str]) -> Network {
    let neighbours = levels.iter().map(|name| config(hub.option, &[255], &[(name, 1)]));
    let cables: Vec<_> = (0..levels.len()).map(|port| ((0, port), (port + 1, 0))).collect();
    let mut network = Network::new([hub.clone()].into_iter().chain(neighbours).collect(), &cables);
    network.stations[0].node.gptp_is_locked = true;
    network.run(10.0);
    network
}

#[test]
fn quality_comes_first_then_priority_then_type_then_number() {
    let with_gptp = |hub| Config { gptp_quality: level(One, "PRC"), gptp_priority: Priority(5), ..hub };
    for (hub, levels, expected) in [
        (config(One, &[1, 9], &[("SSU-B", 0)]), ["SSU-A", "PRC"], Port(1)),
        (config(One, &[9, 8], &[("PRC", 10)]), ["PRC", "PRC"], Port(1)),
        (with_gptp(config(One, &[5, 5], &[("PRC", 5), ("PRC", 5)])), ["PRC", "PRC"], Input(0)),
        (with_gptp(config(One, &[5, 5], &[])), ["PRC", "PRC"], Port(0)),
        (with_gptp(config(One, &[6, 5], &[])), ["PRC", "SSU-A"], Gptp),
        (config(One, &[255, 9], &[("PRC", 255)]), ["PRC", "SSU-B"], Port(1)),
        (Config { use_quality: false, ..config(One, &[2, 1], &[]) }, ["PRC", "SSU-B"], Port(1)),
        (config(One, &[1, 2], &[]), ["PRC", "PRTC"], Port(1)),
        (Config { extended_tlv: false, ..config(One, &[1, 2], &[]) }, ["PRC", "PRTC"], Port(0)),
        // These two codes are in the other order in option 1.
        (config(Two, &[1, 2], &[]), ["TNC", "ST2"], Port(1)),
    ] {
        let network = star(hub.clone(), &levels);
        assert_eq!(network.stations[0].node.selected(), Some(expected), "{hub:?} {levels:?}");
        assert_eq!(network.follows(0), Some(expected).filter(|source| *source != Gptp));
    }
}

#[test]
fn do_not_use_goes_toward_the_source_and_its_level_elsewhere() {
    for (option, levels, expected) in
        [(One, ["PRC", "SSU-A"], ["DNU", "PRC"]), (Two, ["ST2", "PRS"], ["PRS", "DUS"])]
    {
        let network = star(config(option, &[1, 1], &[]), &levels);
        assert_eq!([0, 1].map(|port| network.announces((0, port))), expected);
    }
}

#[test]
fn a_silent_source_is_lost_after_five_seconds_and_taken_again_after_the_wait() {
    let mut network = star(config(One, &[1, 1], &[]), &["PRC", "SSU-A"]);
    network.mute.insert((1, 0));
    let age = (network.now - network.sent[&(1, 0)].last().unwrap().0).as_secs_f64();
    network.run(4.99 - age);
    assert_eq!(network.follows(0), Some(Port(0)));
    network.run(0.02);
    assert_eq!((network.follows(0), network.announces((0, 0))), (None, "EEC1"));
    network.run(2.0);
    assert_eq!((network.follows(0), network.announces((0, 0))), (Some(Port(1)), "SSU-A"));

    // A second fault starts the wait anew.
    network.mute.clear();
    network.run(15.0);
    [false, true].into_iter().for_each(|is_up| network.set_cable((0, 0), is_up));
    network.run(19.9);
    assert_eq!(network.stations[0].node.fitness(Port(0)), Err(Unfit::Restoring));
    network.run(0.7);
    assert_eq!(network.follows(0), Some(Port(0)));
}

#[test]
fn a_change_goes_out_at_once_as_an_event_between_heartbeats() {
    let mut network = star(config(One, &[1, 255], &[]), &["PRC", "SSU-A"]);
    network.sent.clear();
    network.run(3.7);
    let cut = network.now;
    network.set_cable((0, 0), false);
    network.run(3.5);
    let sent = &network.sent[&(0, 1)];
    let events: Vec<_> =
        sent.iter().filter(|(_, pdu)| pdu.is_event).map(|(at, pdu)| (*at, pdu.offer.code)).collect();
    assert_eq!(events, [(cut, 0xb)]);
    assert!(sent.len() >= 7);
    assert!(
        sent.windows(2).all(|pair| pair[1].1.is_event || pair[1].0 - pair[0].0 == Duration::from_secs(1))
    );
}

#[test]
fn without_a_source_it_falls_back_to_gptp_then_to_a_neighbour_then_to_its_own_clock() {
    let mut network = star(config(One, &[1, 1], &[]), &["PRC", "EEC1"]);
    network.set_cable((0, 0), false);
    network.run(0.2);
    assert_eq!((network.stations[0].node.selected(), network.announces((0, 1))), (Some(Gptp), "EEC1"));
    network.stations[0].node.gptp_is_locked = false;
    network.run(0.5);
    assert_eq!(network.follows(0), Some(Port(1)));
    network.set_cable((0, 1), false);
    network.run(0.2);
    assert_eq!((network.stations[0].node.selected(), network.follows(0)), (None, None));
}

#[test]
fn a_manual_source_is_the_only_one_even_when_it_is_lost() {
    let mut network =
        star(Config { manual: Some(Port(1)), ..config(One, &[1, 255], &[]) }, &["PRC", "SSU-B"]);
    assert_eq!((network.follows(0), network.announces((0, 0))), (Some(Port(1)), "SSU-B"));
    network.set_cable((0, 1), false);
    network.run(60.0);
    assert_eq!((network.stations[0].node.selected(), network.announces((0, 0))), (None, "EEC1"));
    network.set_cable((0, 1), true);
    network.run(0.5);
    assert_eq!(network.follows(0), Some(Port(1)));
}

#[test]
fn a_dead_input_is_tried_again_and_an_automatic_dpll_does_that_without_a_break() {
    for is_automatic in [false, true] {
        let mut network = star(config(One, &[1], &[("PRC", 1)]), &["SSU-A"]);
        network.stations[0].is_automatic = is_automatic;
        network.stations[0].dead.insert(Input(0));
        network.run(2.0);
        let on_backup = (0..100).filter(|_| {
            network.run(1.0);
            assert_ne!(network.announces((0, 0)), "PRC");
            network.follows(0) == Some(Port(0))
        });
        let expected = if is_automatic { 100..101 } else { 85..95 };
        assert!(expected.contains(&on_backup.count()));
        network.stations[0].dead.clear();
        network.run(if is_automatic { 1.5 } else { 24.0 });
        assert_eq!((network.follows(0), network.announces((0, 0))), (Some(Input(0)), "PRC"));
        assert_eq!(network.stations[0].node.fitness(Port(0)), Ok(()));
    }
}

#[test]
fn a_port_whose_signal_is_unfit_gives_way_to_the_next() {
    let mut network = star(config(One, &[1, 1], &[]), &["PRC", "SSU-A"]);
    network.stations[0].dead.insert(Port(0));
    network.run(2.0);
    assert_eq!(network.follows(0), Some(Port(1)));
    assert_eq!(network.stations[0].node.fitness(Port(0)), Err(Unfit::NoLock));
}

#[test]
fn a_restart_keeps_the_lock_and_tells_the_neighbours_nothing_new() {
    let mut network = star(config(One, &[1, 1], &[("PRTC", 1)]), &["PRC", "SSU-A"]);
    network.stations[0].is_automatic = true;
    network.stations[0].dead.insert(Input(0));
    network.run(30.0);
    network.sent.clear();
    network.restart(0);
    for _ in 0..50 {
        network.run(0.1);
        assert_eq!(network.follows(0), Some(Port(0)));
    }
    assert!(network.sent[&(0, 1)].iter().all(|(_, pdu)| pdu.offer.code == 0x2));
}

#[test]
fn without_a_dpll_it_hears_and_announces_do_not_use() {
    let mut network = star(config(One, &[1, 1], &[]), &["PRC", "SSU-A"]);
    network.stations[0].has_dpll = false;
    network.run(1.0);
    let node = &network.stations[0].node;
    assert_eq!((node.selected(), node.quality_of(Port(1))), (Some(Gptp), Some(level(One, "SSU-A"))));
    assert_eq!([0, 1].map(|port| network.announces((0, port))), ["DNU"; 2]);
}
