//! Feeds a node and its servo whatever the fuzzer makes up, as frames and as management requests.
//!
//! The input is a series of records: a byte of choices, a length, and that many bytes.
#![no_main]

use std::time::Duration;

use tsn_ptp::{
    ClockIdentity, Config, HostPort, LogInterval, Management, Node, PortConfig, Request, RolePolicy, Servo, Span,
    StepPolicy, Time,
};

fn node(with_fixed_roles: bool) -> Node {
    // A port that never asks for its delay believes a Sync at once, which takes the fuzzer further.
    let mut trusting = PortConfig::default();
    (trusting.always_capable, trusting.pdelay_interval) = (true, LogInterval::STOP);
    trusting.role = if with_fixed_roles { RolePolicy::Slave } else { RolePolicy::Elected };
    let mut config = Config::default();
    config.domains = vec![0, 1];
    config.ports = vec![trusting, PortConfig::default(), PortConfig::automotive(RolePolicy::Master)];
    let mut node = Node::new(config, ClockIdentity([1; 8]), Span::from_nanos(1_000));
    (0..3).for_each(|port| node.handle_link(Duration::ZERO, port, Some(1000)));
    node
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut node = node(input.len() % 2 == 0);
    let hosts = vec![HostPort { name: "eth0".into(), clock_index: Some(0) }; 3];
    let policy = StepPolicy { first: Some(Span::from_nanos(20_000)), later: None };
    let mut servo = Servo::new(policy, Time::default(), 0.0, 500e-6);
    let (mut now, mut rest) = (Duration::ZERO, input);
    while let [choices, length, after @ ..] = rest {
        let (bytes, after) = after.split_at(after.len().min((*length).into()));
        rest = after;
        now += Duration::from_micros([0, 50, 125_000, 1_000_000][usize::from(choices >> 6)]);
        let time = Time::from_nanos(now.as_nanos() as i128);
        node.handle_frame(now, usize::from(choices & 1), bytes, (choices & 2 == 0).then_some(time));
        if let Some(request) = Request::decode(bytes) {
            let mut management = Management { node: &mut node, ports: &hosts, offset: Span::default(), locked: true };
            management.answer(now, &request, request.subscription().unwrap_or_default());
            management.notification(&request, 0);
        }
        node.set_locked(now, choices & 8 == 0);
        node.handle_timeout(now);
        while let Some(transmit) = node.poll_transmit() {
            assert!(transmit.payload.len() <= 1500);
            if let Some(token) = transmit.token {
                node.handle_sent(now, token, (choices & 4 == 0).then_some(time));
            }
        }
        while node.poll_event().is_some() {}
        if let Some((line, horizon)) = node.estimate(0) {
            assert!(servo.steer(time, &line, horizon).frequency.is_finite());
        }
        // A timer that is already due would make the daemon spin.
        assert!(node.poll_timeout().is_none_or(|due| due > now));
        node.status(0);
    }
});
