//! MRP by itself.

use std::time::Duration;

use super::codec::talker;
use crate::api::StreamId;
use crate::api::hybrid::{Failure, Listener, Talker};
use crate::srp::protocol::Time;
use crate::srp::protocol::mrp::{Attribute, Event, Participant, pdu};
use crate::srp::protocol::msrp::Msrp;
use crate::srp::protocol::mvrp::Vlan;

fn ms(time: u64) -> Time {
    Duration::from_millis(time)
}

/// What it sends from one millisecond to another: when, whether with a LeaveAll, and the events.
fn sent<A: Attribute>(participant: &mut Participant<A>, from: u64, to: u64) -> Vec<(u64, bool, Vec<Event>)> {
    let (mut all, mut now) = (Vec::new(), ms(from));
    while now < ms(to) {
        participant.run_timers(now);
        for pdu in participant.transmit(now).iter().map(|bytes| pdu::read::<A>(bytes).unwrap()) {
            all.push((
                now.as_millis() as u64,
                !pdu.leave_all.is_empty(),
                pdu.events.iter().map(|it| it.1).collect(),
            ));
        }
        now = participant.next_timer();
    }
    all
}

fn tell<A: Attribute>(participant: &mut Participant<A>, events: &[(A, Event)], leave_all: bool, at: u64) {
    pdu::write(events, leave_all).iter().for_each(|bytes| participant.receive(bytes, ms(at)).unwrap());
}

fn started<A: Attribute>() -> Participant<A> {
    let mut participant = Participant::new(1);
    assert_eq!(sent(&mut participant, 0, 100), [(0, true, vec![])]);
    participant
}

#[test]
fn a_declaration_goes_twice_then_each_second_and_a_withdrawal_once() {
    let mut own = started();
    own.declare([Vlan(2)]);
    assert_eq!(
        sent(&mut own, 100, 2500),
        [100, 150, 1000, 2000].map(|at| (at, false, vec![Event::JoinEmpty]))
    );
    own.declare([]);
    assert_eq!(sent(&mut own, 2500, 9000), [(2500, false, vec![Event::Leave])]);
}

#[test]
fn the_neighbors_word_spares_a_join_or_calls_for_one() {
    let mut own = started();
    own.declare([Vlan(2)]);
    sent(&mut own, 100, 110);
    tell(&mut own, &[(Vlan(2), Event::JoinIn)], false, 110);
    assert_eq!(sent(&mut own, 110, 300), []);
    tell(&mut own, &[(Vlan(2), Event::Empty)], false, 300);
    assert_eq!(sent(&mut own, 300, 500), [(300, false, vec![Event::JoinIn])]);
    tell::<Vlan>(&mut own, &[], true, 500);
    assert_eq!(sent(&mut own, 500, 900), [500, 550].map(|at| (at, false, vec![Event::JoinEmpty])));
}

#[test]
fn a_registration_lasts_one_leave_time_after_a_leave_unless_it_is_renewed() {
    let mut own = started();
    tell(&mut own, &[(Vlan(2), Event::New), (Vlan(3), Event::JoinEmpty), (Vlan(4), Event::In)], false, 100);
    tell(&mut own, &[(Vlan(2), Event::Leave), (Vlan(3), Event::Leave)], false, 200);
    tell(&mut own, &[(Vlan(2), Event::Leave), (Vlan(3), Event::JoinIn)], false, 900);
    sent(&mut own, 900, 1200);
    assert_eq!(own.registered().collect::<Vec<_>>(), [Vlan(2), Vlan(3)]);
    sent(&mut own, 1200, 1201);
    assert_eq!(own.registered().collect::<Vec<_>>(), [Vlan(3)]);
}

#[test]
fn leave_all_comes_every_ten_to_fifteen_seconds_unless_the_neighbor_is_first() {
    let times: Vec<u64> = sent(&mut started::<Vlan>(), 100, 600_000).iter().map(|it| it.0).collect();
    let gaps: Vec<u64> = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
    assert!(gaps.iter().all(|gap| (10_000..=15_000).contains(gap)), "{gaps:?}");
    assert!(gaps.iter().any(|&gap| gap < 11_000) && gaps.iter().any(|&gap| gap > 14_000), "{gaps:?}");
    let mut own = started::<Vlan>();
    for at in (9_000..90_000).step_by(9_000) {
        tell::<Vlan>(&mut own, &[], true, at);
        assert_eq!(sent(&mut own, at, at + 9_000), []);
    }
}

#[test]
fn a_leave_all_for_one_kind_keeps_no_other_from_aging() {
    let mut own = started();
    tell(&mut own, &[(Msrp::Talker(talker(1)), Event::New)], false, 100);
    for at in (1_000..17_000).step_by(4_000) {
        assert_eq!(own.registered().count(), 1, "at {at}");
        own.receive(&[0, 4, 4, 0, 8, 0x20, 0, 0, 0, 0, 0, 0, 0, 0, 0], ms(at)).unwrap();
        sent(&mut own, at, at + 4_000);
        if at > 8_000 && own.registered().count() == 0 {
            return;
        }
    }
    panic!("the talker stays");
}

#[test]
fn advertise_and_failed_take_each_others_place() {
    let failed = Talker { failure: Some(Failure { system: 1, code: 1 }), ..talker(1) };
    let mut own = started();
    for value in [talker(1), failed, talker(1)].map(Msrp::Talker) {
        tell(&mut own, &[(value, Event::New)], false, 100);
        assert_eq!(own.registered().collect::<Vec<_>>(), [value]);
    }
    tell(&mut own, &[(Msrp::Talker(failed), Event::Leave)], false, 100);
    assert_eq!(own.registered().count(), 1);
}

#[test]
fn a_neighbor_can_register_only_so_much() {
    let mut own = started();
    let listener = |id| (Msrp::Listener(StreamId(id), Listener::Ready), Event::New);
    tell(&mut own, &(0..10_000).map(listener).collect::<Vec<_>>(), false, 100);
    assert_eq!((own.registered().count(), own.ignored), (2048, 10_000 - 2048));
    tell(&mut own, &[(listener(0).0, Event::Leave), listener(20_000)], false, 200);
    assert_eq!(own.registered().last(), Some(listener(20_000).0));
}
