//! What the distributed model reserves and refuses.

use std::time::Duration;

use tsn_profiles::{Bytes, MacAddress, Nanos};

use super::codec::talker;
use super::network::{Network, traffic};
use crate::api::SrpState::{Failed, NoListener, NoTalker, Pending, Ready, ReadyFailed};
use crate::api::hybrid::{Listener, Talker};
use crate::api::{SrClass, SrpTraffic, StreamId};
use crate::srp::protocol::mrp::Event;
use crate::srp::protocol::msrp::{Domain, Msrp};

/// 32 Mbit/s, so that two fit on a link.
const LARGE: u16 = 458;

#[test]
fn a_stream_is_reserved_on_its_way_and_nowhere_else() {
    let mut network = Network::of_two_bridges();
    network.declare(3, 1, None);
    network.declare(0, 2, Some(traffic(2, 58)));
    network.run(1.0);
    assert_eq!([network.state(3, 1).0, network.state(0, 2).0], [NoTalker, NoListener]);
    assert_eq!(network.applies(), [0; 6]);

    network.declare(0, 1, Some(traffic(1, 208)));
    network.run(0.5);
    assert!((0..4).all(|host| network.state(host, 1) == (Ready, 0)));
    assert_eq!(
        [(0, 0), (1, 1), (2, 1), (1, 2), (2, 2)].map(|end| network.slope(end)),
        [16_000, 16_000, 16_000, 0, 0]
    );
    // At 100 Mbit/s: the kernel's delay, 7 full frames, an interval, its own frame and a cable. A bridge adds its own.
    let hop = 40_000 + 7 * 1542 * 80 + 125_000 + 250 * 80 + 550;
    assert_eq!(network.stream(3, 1).accumulated_latency, Some(Nanos(3 * hop + 2 * 50_000)));
    assert_eq!(network.hosts[1].node.bridge_vlans(), [("p0".into(), 2), ("p1".into(), 2)].into());

    let (applies, frames) = (network.applies(), network.frames);
    network.run(100.0);
    assert_eq!(network.applies(), applies);
    assert!(network.frames - frames < 100 * 10 * 3, "{} frames", network.frames - frames);
    network.withdraw(3, 1);
    network.run(0.5);
    assert!(network.hosts.iter().all(|host| host.kernel.is_empty()));
    assert_eq!(network.state(0, 1).0, NoListener);
}

#[test]
fn the_talker_is_not_ready_before_the_slowest_kernel() {
    let mut network = Network::of_two_bridges();
    network.hosts[2].apply_time = Duration::from_secs(3);
    network.connect(1, 0, 3, traffic(1, 100));
    assert_eq!([0, 1, 2].map(|host| network.state(host, 1).0), [NoListener, NoListener, Pending]);
    network.run(6.0);
    assert_eq!(network.state(0, 1), (Ready, 0));
}

#[test]
fn a_talker_that_changes_its_stream_is_not_ready_on_the_strength_of_the_old_one() {
    let mut network = Network::of_two_bridges();
    network.connect(1, 0, 3, traffic(1, 100));
    network.hosts[2].apply_time = Duration::from_millis(400);
    network.declare(0, 1, Some(traffic(1, 208)));
    for _ in 0..200 {
        network.run(0.01);
        assert!(network.state(0, 1).0 != Ready || network.slope((2, 1)) == 16_000);
    }
    assert_eq!(network.state(0, 1).0, Ready);
}

#[test]
fn one_too_many_fails_where_it_does_not_fit_and_gets_in_when_there_is_room() {
    let mut network = Network::of_two_bridges();
    network.connect(5, 0, 3, traffic(5, LARGE));
    network.connect(6, 0, 3, traffic(6, LARGE));
    // Their lower ids give them no precedence.
    network.connect(1, 4, 5, traffic(1, LARGE));
    network.connect(2, 4, 5, traffic(2, 958));
    assert_eq!([1, 2].map(|id| network.state(5, id)), [(Failed, 3), (Failed, 1)]);
    assert_eq!(network.stream(5, 1).failed_at, Some(network.hosts[1].links[1].mac));
    assert_eq!((network.state(4, 1), network.slope((1, 1)), network.slope((4, 0))), ((Failed, 0), 64_000, 0));
    assert!(network.stream(1, 1).reason.unwrap().contains("32Mbit/s on p1, where 11Mbit/s"));

    network.withdraw(0, 5);
    network.run(1.0);
    assert_eq!(
        [network.state(4, 1), network.state(0, 6), network.state(5, 2)],
        [(Ready, 0), (Ready, 0), (Failed, 3)]
    );
}

#[test]
fn both_classes_share_exactly_three_quarters() {
    let mut network = Network::of_two_bridges();
    let in_b = |id, size| SrpTraffic { class: SrClass::B, ..traffic(id, size) };
    network.connect(1, 0, 3, traffic(1, 958));
    network.connect(2, 0, 3, in_b(2, 302));
    assert_eq!(network.state(3, 2), (Failed, 3));
    network.connect(2, 0, 3, in_b(2, 301));
    assert_eq!((network.state(0, 2), network.slope((2, 1))), ((Ready, 0), 74_976));
}

#[test]
fn listeners_merge_into_ready_failed_and_asking_failed() {
    let mut network = Network::of_two_bridges();
    network.connect(9, 4, 5, traffic(9, 958));
    network.connect(1, 0, 4, traffic(1, LARGE));
    assert_eq!(network.state(0, 1).0, Ready);
    network.declare(3, 1, None);
    network.run(1.0);
    assert_eq!([0, 3, 4].map(|host| network.state(host, 1).0), [ReadyFailed, Failed, Ready]);
    assert_eq!([(0, 0), (1, 2), (2, 1)].map(|end| network.slope(end)), [32_000, 32_000, 0]);
    network.withdraw(4, 1);
    network.run(1.0);
    assert_eq!((network.state(0, 1).0, network.slope((0, 0))), (Failed, 0));
}

#[test]
fn an_emergency_displaces_no_more_than_it_must_and_only_once_it_has_a_listener() {
    let mut network = Network::of_two_bridges();
    network.connect(1, 0, 3, traffic(1, LARGE));
    network.connect(2, 0, 3, traffic(2, LARGE));
    network.declare(4, 3, Some(SrpTraffic { emergency: true, ..traffic(3, LARGE) }));
    network.run(1.0);
    assert_eq!([1, 2].map(|id| network.state(3, id)), [(Ready, 0); 2]);
    network.declare(5, 3, None);
    network.run(30.0);
    assert_eq!(
        [network.state(3, 1), network.state(3, 2), network.state(4, 3)],
        [(Ready, 0), (Failed, 6), (Ready, 0)]
    );
    network.withdraw(4, 3);
    network.run(1.0);
    assert_eq!(network.state(0, 2), (Ready, 0));
}

#[test]
fn a_port_is_a_boundary_unless_its_neighbor_agrees() {
    let mut network = Network::of_two_bridges();
    network.hosts[5].is_running = false;
    network.run(17.0);
    network.connect(1, 0, 3, traffic(1, 100));
    let at_boundary = |network: &mut Network| {
        network.inject((2, 2), &[Msrp::Listener(StreamId(1), Listener::Ready)], Event::New);
        network.run(0.3);
        let status = network.hosts[2].node.status();
        (status.streams[1].failure_code, status.ports[2].domains.clone(), network.state(0, 1).0)
    };
    assert_eq!(at_boundary(&mut network), (8, vec![], ReadyFailed));
    let domain = |priority| [Msrp::Domain(Domain { class_id: 6, priority, vlan: 2 })];
    network.inject((2, 2), &domain(4), Event::New);
    assert_eq!(at_boundary(&mut network), (19, vec![], ReadyFailed));
    network.inject((2, 2), &domain(3), Event::New);
    assert_eq!(at_boundary(&mut network), (0, vec![SrClass::A], Ready));
}

#[test]
fn a_station_takes_its_neighbors_priority_and_vlan() {
    let mut network = Network::new(&[(0, 1)]);
    network.hosts[1].is_running = false;
    network.declare(0, 1, Some(traffic(1, 100)));
    let domain = Msrp::Domain(Domain { class_id: 6, priority: 5, vlan: 40 });
    for value in [domain, Msrp::Listener(StreamId(1), Listener::Ready)] {
        network.inject((0, 0), &[value], Event::New);
        network.run(0.2);
    }
    let reserved = network.hosts[0].kernel[0].talker;
    assert_eq!((reserved.priority, reserved.vlan), (5, 40));
}

#[test]
fn each_fault_of_a_declaration_has_its_code() {
    let mut network = Network::of_two_bridges();
    network.connect(1, 0, 3, traffic(1, 100));
    network.hosts[2].links[2].mtu = Bytes(500);
    network.set_cable(4, true);
    for (code, talker) in [
        (5, Talker { destination_mac: talker(1).destination_mac, ..talker(10) }),
        (9, Talker { destination_mac: MacAddress([2, 0, 0, 0, 0, 1]), ..talker(11) }),
        (9, Talker { destination_mac: MacAddress([1, 0x80, 0xc2, 0, 0, 0x0e]), ..talker(12) }),
        (13, Talker { priority: 7, ..talker(13) }),
        (14, Talker { max_frame_size: 501, ..talker(14) }),
        (17, Talker { vlan: 4095, ..talker(15) }),
        (2, Talker { max_frames_per_interval: 0, ..talker(16) }),
        (1, Talker { max_frames_per_interval: u16::MAX, accumulated_latency_ns: u32::MAX, ..talker(17) }),
    ] {
        network.declare(5, talker.stream_id.0, None);
        network.inject((1, 2), &[Msrp::Talker(talker)], Event::New);
        network.run(0.3);
        assert_eq!(network.state(5, talker.stream_id.0), (Failed, code), "{talker:?}");
    }
    // A second talker of a stream that is reserved.
    network.declare(5, 1, Some(traffic(99, 100)));
    network.run(1.0);
    assert!(network.hosts[2].node.status().streams.iter().any(|it| it.failure_code == 4));
    assert_eq!([network.state(5, 1).0, network.state(0, 1).0, network.state(3, 1).0], [Failed, Ready, Ready]);
}
