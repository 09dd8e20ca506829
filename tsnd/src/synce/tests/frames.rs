//! The codec, and a node under garbage.

use tsn_profiles::MacAddress;

use super::Dice;
use super::network::{Network, config};
use crate::synce::config::Source;
use crate::synce::esmc::{Chain, Identity, Offer, Pdu, Unread};
use crate::synce::quality::NetworkOption::{One, Two};

const FRAME: [u8; 60] = [
    0x01, 0x80, 0xc2, 0, 0, 2, 2, 2, 2, 2, 2, 2, 0x88, 0x09, // Ethernet
    0x0a, 0x00, 0x19, 0xa7, 0, 1, 0x18, 0, 0, 0, // an event of version 1
    1, 0, 4, 0x02, // quality
    2, 0, 20, 0x20, 1, 2, 3, 4, 5, 6, 7, 8, 1, 3, 4, 0, 0, 0, 0, 0, // extended
    0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0,
];
const CHAIN: Chain = Chain {
    originator: Identity([1, 2, 3, 4, 5, 6, 7, 8]),
    mixed: true,
    partial: false,
    enhanced_clocks: 3,
    plain_clocks: 4,
};
const PDU: Pdu = Pdu { is_event: true, offer: Offer { code: 2, extended: Some((0x20, CHAIN)) } };

fn altered(at: usize, byte: u8) -> Result<Pdu, Unread> {
    let mut frame = FRAME;
    frame[at] = byte;
    Pdu::decode(&frame)
}

#[test]
fn a_frame_has_the_standard_layout() {
    assert_eq!(PDU.encode(MacAddress([2; 6])), FRAME);
    assert_eq!(Pdu::decode(&FRAME), Ok(PDU));
}

#[test]
fn reserved_bits_and_unknown_tlvs_are_passed_over() {
    assert_eq!([altered(20, 0x1f), altered(22, 9), altered(27, 0xf2), altered(55, 2)], [Ok(PDU); 4]);
    assert_eq!(Pdu::decode(&[&FRAME[..28], &[9, 0, 5, 2, 2], &FRAME[28..]].concat()), Ok(PDU));
    assert_eq!(Pdu::decode(&FRAME[..28]).unwrap().offer, Offer { code: 2, extended: None });
}

#[test]
fn other_slow_protocols_are_told_from_broken_frames() {
    assert_eq!([altered(5, 0x0e), altered(14, 1), altered(19, 2)], [Err(Unread::OtherProtocol); 3]);
    let cut = [27, 40].map(|length| Pdu::decode(&FRAME[..length]));
    assert_eq!(
        [altered(20, 0x28), altered(24, 2), altered(26, 5), cut[0], cut[1]],
        [Err(Unread::Malformed); 5]
    );
}

#[test]
fn the_plain_codes_rank_as_the_options_say() {
    for (option, codes) in [(One, &[2, 4, 8, 0xb, 0xf][..]), (Two, &[1, 0, 7, 4, 0xd, 0xa, 0xe, 0xf])] {
        let mut known: Vec<_> = (0..16).filter_map(|code| option.decode(code, 0x55)).collect();
        known.sort();
        assert_eq!(known.iter().map(|level| level.code).collect::<Vec<_>>(), codes);
    }
}

#[test]
fn garbage_breaks_neither_the_node_nor_its_rate_limit() {
    let (source, end) = (config(One, &[255], &[("PRC", 1)]), config(One, &[255], &[]));
    let configs = vec![config(One, &[1, 1], &[]), source, end];
    let mut network = Network::new(configs, &[((0, 0), (1, 0)), ((0, 1), (2, 0))]);
    let mut dice = Dice(1);
    for _ in 0..10_000 {
        let mut frame = FRAME.to_vec();
        for _ in 0..dice.below(5) {
            frame[14 + dice.below(46)] = dice.below(256) as u8;
        }
        frame.truncate(dice.below(200));
        network.stations[0].node.handle_frame(network.now, 0, &frame);
        network.run(0.003);
    }
    let [noisy, other] = [0, 1].map(|port| network.stations[0].node.channels[port].counters);
    assert!(
        noisy.malformed > 500 && noisy.received > 5_000 && other.sent_events > 100,
        "{noisy:?} {other:?}"
    );
    network.run(10.0);
    assert_eq!((network.follows(0), network.announces((0, 1))), (Some(Source::Port(0)), "PRC"));
}
