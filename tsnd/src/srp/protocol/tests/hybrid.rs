//! A bridge that leaves the decisions to a planner.

use std::time::Duration;

use tsn_profiles::{Bytes, MacAddress};

use super::codec::talker;
use super::network::SPEED;
use crate::api::hybrid::{Answer, Listener, Reservation, Talker};
use crate::api::{SrClass, StreamId};
use crate::srp::protocol::class::default_domain;
use crate::srp::protocol::mrp::{Event, pdu};
use crate::srp::protocol::msrp::Msrp;
use crate::srp::protocol::{Link, Node, Protocol, Time};

struct Bridge(Node, Time);

impl Bridge {
    fn new() -> Self {
        let mut bridge =
            Self(Node::new(&["in".into(), "out".into()], Some(Answer::default()), 1), Time::ZERO);
        for port in 0..2 {
            let link =
                Link { mac: MacAddress([2, 0, 0, 0, 0, 1]), speed: SPEED, mtu: Bytes(1500), bridge: Some(1) };
            bridge.0.set_link(port, Some(link), Time::ZERO);
        }
        bridge.declared();
        (0..2).for_each(|port| bridge.hear(port, Msrp::Domain(default_domain(SrClass::A))));
        bridge
    }

    fn hear(&mut self, port: usize, value: Msrp) {
        self.0.receive(port, Protocol::Msrp, &pdu::write(&[(value, Event::New)], false)[0], self.1);
    }

    /// What it declares of streams a second later, by port.
    fn declared(&mut self) -> Vec<(usize, Msrp)> {
        self.1 += Duration::from_secs(1);
        let frames = self.0.advance(self.1).into_iter().filter(|frame| frame.protocol == Protocol::Msrp);
        let events = frames
            .flat_map(|it| pdu::read(&it.pdu).unwrap().events.into_iter().map(move |event| (it.port, event)));
        let is_stream = |value: &Msrp| !matches!(value, Msrp::Domain(_));
        let joins = events
            .filter(|(_, (value, event))| is_stream(value) && [Event::New, Event::JoinEmpty].contains(event));
        joins.map(|(port, (value, _))| (port, value)).collect()
    }
}

#[test]
fn it_passes_nothing_on_and_declares_ready_only_what_is_planned_and_in_the_kernel() {
    let (mut bridge, id) = (Bridge::new(), StreamId(1));
    bridge.hear(0, Msrp::Talker(talker(1)));
    bridge.hear(1, Msrp::Listener(id, Listener::Ready));
    assert_eq!(bridge.declared(), []);
    let heard = bridge.0.heard();
    assert_eq!(heard.talkers, [("in".into(), talker(1), Some(SrClass::A))]);
    assert_eq!(heard.listeners, [("out".into(), id, Listener::Ready)]);

    let offered = Talker { accumulated_latency_ns: 90_000, ..talker(1) };
    let reservation = Reservation {
        talker: talker(1),
        class: SrClass::A,
        ingress: Some("in".into()),
        egress: vec!["out".into()],
    };
    let answer = Answer {
        reservations: vec![reservation.clone()],
        seniority: vec![id],
        talkers: vec![("out".into(), offered, None)],
        listeners: vec![("in".into(), id, Listener::Ready)],
    };
    bridge.0.set_answer(answer, Vec::new());
    let declared = bridge.declared();
    assert_eq!(declared[0], (0, Msrp::Listener(id, Listener::AskingFailed)));
    assert!(matches!(declared[1], (1, Msrp::Talker(it)) if it.failure.unwrap().code == 2));
    bridge.0.set_installed(vec![reservation]);
    assert_eq!(bridge.declared(), [(0, Msrp::Listener(id, Listener::Ready)), (1, Msrp::Talker(offered))]);

    // The answer was for smaller frames.
    bridge.hear(0, Msrp::Talker(Talker { max_frame_size: 1000, ..talker(1) }));
    assert_eq!(bridge.declared(), [(1, Msrp::Talker(offered))]);
}
