use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;
use crate::{ClockIdentity, ClockQuality, Grandmaster};

fn port() -> impl Strategy<Value = PortIdentity> {
    any::<([u8; 8], u16)>().prop_map(|(clock, number)| PortIdentity { clock: ClockIdentity(clock), number })
}

fn time() -> impl Strategy<Value = Time> {
    (1..(1_000_000_000i128 << 48)).prop_map(Time::from_nanos)
}

fn interval() -> impl Strategy<Value = LogInterval> {
    any::<i8>().prop_map(LogInterval)
}

fn origin() -> impl Strategy<Value = Origin> {
    (time(), any::<(i32, u16, [u8; 12], i32)>()).prop_map(
        |(timestamp, (rate, indicator, phase, frequency))| Origin {
            timestamp,
            rate_offset: f64::from(rate) / 2f64.powi(41),
            time_base: TimeBase { indicator, last_phase_change: phase, last_frequency_change: frequency },
        },
    )
}

fn announce() -> impl Strategy<Value = Announce> {
    let path = prop::collection::vec(any::<[u8; 8]>().prop_map(ClockIdentity), 0..=179);
    (any::<([u8; 5], u16, u16, i16)>(), port(), path).prop_map(|(numbers, port, path)| {
        let ([priority1, class, accuracy, priority2, time_source], variance, steps_removed, utc_offset) =
            numbers;
        let quality = ClockQuality { class, accuracy, variance };
        let grandmaster = Grandmaster { priority1, quality, priority2, identity: port.clock };
        Announce { utc_offset, grandmaster, steps_removed, time_source, path }
    })
}

fn body() -> impl Strategy<Value = Body> {
    let answer = || (time(), port()).prop_map(|(timestamp, requester)| PdelayAnswer { timestamp, requester });
    let request = [interval(), interval(), interval()].prop_map(|[pdelay, sync, announce]| IntervalRequest {
        pdelay,
        sync,
        announce,
    });
    let signaling =
        (port(), prop::option::of(request), prop::option::of(interval()), prop::option::of(interval()));
    prop_oneof![
        prop::option::of(origin()).prop_map(Body::Sync),
        origin().prop_map(Body::FollowUp),
        Just(Body::PdelayRequest),
        answer().prop_map(Body::PdelayResponse),
        answer().prop_map(Body::PdelayFollowUp),
        announce().prop_map(Body::Announce),
        signaling.prop_map(|(target, intervals, capable, capable_request)| {
            Body::Signaling(Signaling { target, intervals, capable, capable_request })
        }),
    ]
}

fn message() -> impl Strategy<Value = Message> {
    (body(), port(), interval(), 0..16u8, 0..16u8, any::<(u8, u8, i64, u16)>()).prop_map(
        |(body, source, interval, sdo, minor_version, (domain, time_flags, correction, sequence))| {
            let (two_step, correction) = (body == Body::Sync(None), Span::from_scaled(correction));
            let header = Header {
                sdo,
                minor_version,
                domain,
                two_step,
                time_flags,
                correction,
                source,
                sequence,
                interval,
            };
            Message { header, body }
        },
    )
}

proptest! {
    #![proptest_config(Config { cases: 1000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_message_survives_the_wire_and_any_padding(message in message(), padding: Vec<u8>) {
        let bytes = message.encode();
        prop_assert!(bytes.len() <= 1500);
        prop_assert_eq!(Message::decode(&[bytes, padding].concat()), Some(message));
    }

    #[test]
    fn a_cut_message_is_refused(message in message(), cut: prop::sample::Index) {
        let bytes = message.encode();
        prop_assert_eq!(Message::decode(&bytes[..cut.index(bytes.len())]), None);
    }

    #[test]
    fn a_damaged_message_is_refused_or_stays_as_decoded(message in message(), damage: [(prop::sample::Index, u8); 3]) {
        let mut bytes = message.encode();
        for (index, byte) in damage {
            *index.get_mut(&mut bytes) = byte;
        }
        if let Some(decoded) = Message::decode(&bytes) {
            prop_assert_eq!(Message::decode(&decoded.encode()), Some(decoded));
        }
    }
}

#[test]
fn a_sync_without_flag_or_time_is_two_step() {
    let message = Message { header: Header::BLANK, body: Body::Sync(None) };
    assert_eq!(Message::decode(&message.encode()), Some(message));
}
