use std::time::Duration;

use tsn_profiles::MacAddress;

use super::Random;
use super::network::{Network, traffic};
use crate::api::hybrid::{Failure, Listener, Talker};
use crate::api::{SrpState, StreamId};
use crate::srp::protocol::Protocol;
use crate::srp::protocol::mrp::pdu::{self, Malformed};
use crate::srp::protocol::mrp::{Attribute, Event};
use crate::srp::protocol::msrp::{Domain, Msrp};
use crate::srp::protocol::mvrp::Vlan;

const EVENTS: [Event; 6] =
    [Event::New, Event::JoinIn, Event::In, Event::JoinEmpty, Event::Empty, Event::Leave];

fn bytes(hex: &str) -> Vec<u8> {
    let digits: Vec<u8> = hex.chars().filter_map(|it| it.to_digit(16)).map(|it| it as u8).collect();
    digits.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect()
}

pub(super) fn talker(id: u64) -> Talker {
    Talker {
        stream_id: StreamId(id),
        destination_mac: MacAddress([0x91, 0xe0, 0xf0, 0, (id >> 8) as u8, id as u8]),
        vlan: 2,
        max_frame_size: 224,
        max_frames_per_interval: 1,
        priority: 3,
        rank: 1,
        accumulated_latency_ns: 500,
        failure: None,
    }
}

/// Worked out by hand from the tables of the standard.
fn sample() -> (Vec<u8>, Vec<(Msrp, Event)>) {
    let failed = Talker { failure: Some(Failure { system: 0x8000_0200_0000_0009, code: 3 }), ..talker(7) };
    let pdu = "00
        04 04 0009  0002 05 02 0002 2a  0000
        02 22 0027  0001 0000000000000007 91e0f0000007 0002 00e0 0001 70 000001f4 8000020000000009 03 00  0000
        01 19 001e  0002 00000000000000ff 91e0f00000ff 0002 00e0 0001 70 000001f4 8a  0000
        03 08 000e  0003 0000000000000001 2f 9c  0000
        0000";
    let events = vec![
        (Msrp::Domain(Domain { class_id: 5, priority: 2, vlan: 2 }), Event::JoinIn),
        (Msrp::Domain(Domain { class_id: 6, priority: 3, vlan: 2 }), Event::JoinIn),
        (Msrp::Talker(failed), Event::New),
        (Msrp::Talker(talker(0xff)), Event::JoinEmpty),
        (Msrp::Talker(talker(0x100)), Event::Leave),
        (Msrp::Listener(StreamId(1), Listener::Ready), Event::JoinIn),
        (Msrp::Listener(StreamId(2), Listener::AskingFailed), Event::JoinIn),
        (Msrp::Listener(StreamId(3), Listener::ReadyFailed), Event::Leave),
    ];
    (bytes(pdu), events)
}

#[test]
fn every_attribute_has_the_bytes_of_the_standard() {
    let (pdu, events) = sample();
    assert_eq!(pdu::read::<Msrp>(&pdu).unwrap().events, events);
    assert_eq!(pdu::write(&events, false), [pdu]);
    let vlans = [(Vlan(2), Event::JoinEmpty), (Vlan(100), Event::Leave)];
    assert_eq!(pdu::write(&vlans, true), [bytes("00 01 02 2001 0002 6c 0001 0064 b4 0000 0000")]);
}

#[test]
fn padding_missing_end_marks_and_later_versions_are_taken() {
    let vlans = |hex| pdu::read::<Vlan>(&bytes(hex)).map(|pdu| pdu.events);
    let joined = Ok(vec![(Vlan(2), Event::JoinIn)]);
    assert_eq!(vlans("00 01 02 0001 0002 24"), joined);
    assert_eq!(vlans("00 01 02 0001 0002 24 0000 0000 ffffffff"), joined);
    assert_eq!(vlans("01 09 03 0004 aabbcc 0000 0000  01 02 0001 0002 24 0001 0003 ff 0000"), joined);
    // Values that mean nothing are passed over, and not those beside them.
    assert_eq!(vlans("00 01 02 0003 0ffe 2b 0002 ffff 2a").unwrap(), [(Vlan(4094), Event::JoinIn)]);
    let later =
        pdu::read::<Msrp>(&bytes("01 06 01 0003 aabbcc  03 08 000e 0002 0000000000000001 2a 20 0000"));
    assert_eq!(later.unwrap().events, [(Msrp::Listener(StreamId(2), Listener::Ready), Event::JoinIn)]);
}

#[test]
fn a_pdu_with_a_fault_counts_for_nothing() {
    for hex in [
        "",
        "00 01 03 0001 000200 24",
        "00 02 02 0001 0002 24",
        "00 01 02 0001 0002 d8",
        "00 01 02 4001 0002 24",
        "00 01 02 0001 0002 24 1fff 0003 24",
    ] {
        assert_eq!(pdu::read::<Vlan>(&bytes(hex)), Err(Malformed), "{hex}");
    }
    assert_eq!(pdu::read::<Msrp>(&bytes("00 04 04 ffff 0001 06030002 24 0000 0000")), Err(Malformed));
}

fn assert_round_trip<A: Attribute + std::fmt::Debug>(events: &[(A, Event)], leave_all: bool) {
    let pdus = pdu::write(events, leave_all);
    assert!(pdus.iter().all(|pdu| pdu.len() <= 1500));
    let read: Vec<_> = pdus.iter().map(|pdu| pdu::read::<A>(pdu).unwrap()).collect();
    assert_eq!(read.iter().flat_map(|pdu| pdu.events.clone()).collect::<Vec<_>>(), events);
    let leave_alls: usize = read.iter().map(|pdu| pdu.leave_all.len()).sum();
    assert_eq!(leave_alls, if leave_all { A::KINDS.len() } else { 0 });
}

#[test]
fn any_number_of_values_comes_back_from_frames_that_fit() {
    let mut random = Random(1);
    for round in 0..12 {
        let gaps = 1 + round % 4 * 2;
        let mut some = |count: u64| -> Vec<(u64, Event, usize)> {
            let all = (1..count).map(|id| (id, EVENTS[random.below(6)], random.below(gaps * 3)));
            all.filter(|(.., pick)| *pick < 3).collect()
        };
        let states = [Listener::Ready, Listener::ReadyFailed, Listener::AskingFailed];
        let mut events: Vec<_> =
            some(round as u64 * 100).iter().map(|it| (Msrp::Talker(talker(it.0)), it.1)).collect();
        events.extend(some(3000).iter().map(|it| (Msrp::Listener(StreamId(it.0), states[it.2]), it.1)));
        assert_round_trip(&events, round % 3 == 0);
        let vlans: Vec<_> = some(4095).iter().map(|it| (Vlan(it.0 as u16), it.1)).collect();
        assert_round_trip(&vlans, round % 3 == 0);
    }
}

#[test]
fn garbage_from_one_neighbor_leaves_the_streams_of_others_alone() {
    let mut network = Network::of_two_bridges();
    network.connect(0x7000, 0, 3, traffic(0x7000, 100));
    network.hosts[4].is_running = false;
    let samples =
        [(Protocol::Msrp, sample().0), (Protocol::Mvrp, bytes("00 01 02 2004 0002 6c 24 0000 0000"))];
    let mut random = Random(2);
    for round in 0..12_000 {
        let (protocol, mut pdu) = samples[round % 2].clone();
        for _ in 0..random.below(5) {
            let at = random.below(pdu.len());
            pdu[at] = [0, 0xff, random.below(256) as u8][random.below(3)];
        }
        match random.below(20) {
            0 => pdu.truncate(random.below(pdu.len())),
            1 => pdu.extend((0..random.below(100)).map(|_| random.below(256) as u8)),
            _ => {}
        }
        network.hosts[1].node.receive(2, protocol, &pdu, network.now);
        if round % 2_000 == 0 {
            network.run(0.06);
            assert_eq!(network.state(0, 0x7000), (SrpState::Ready, 0));
        }
    }
    assert!(network.hosts[1].node.status().ports[2].malformed_frames > 1_200);
    let end = network.now + Duration::from_secs(17);
    while network.now < end {
        network.run(1.0);
        assert_eq!(network.state(3, 0x7000), (SrpState::Ready, 0));
    }
    assert_eq!(network.hosts[2].node.status().streams.len(), 1);
}
