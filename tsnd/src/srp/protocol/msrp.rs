//! The attributes of MSRP (802.1Q, 35.2.2).

use tsn_profiles::MacAddress;

use super::mrp::{Attribute, Key, Kind};
use crate::api::StreamId;
use crate::api::hybrid::{Failure, Listener, Talker};

pub(super) const TALKER_ADVERTISE: u8 = 1;
pub(super) const TALKER_FAILED: u8 = 2;
pub(super) const LISTENER: u8 = 3;
const DOMAIN: u8 = 4;

/// The priority and the usual VLAN that a port gives a class.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Domain {
    pub(super) class_id: u8,
    pub(super) priority: u8,
    pub(super) vlan: u16,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Msrp {
    Talker(Talker),
    Listener(StreamId, Listener),
    Domain(Domain),
}

impl Attribute for Msrp {
    const KINDS: &[Kind] = &[
        // First, so that no talker is judged before its domain is known.
        Kind { number: DOMAIN, value_bytes: 4, has_subtype: false },
        Kind { number: TALKER_FAILED, value_bytes: 34, has_subtype: false },
        Kind { number: TALKER_ADVERTISE, value_bytes: 25, has_subtype: false },
        Kind { number: LISTENER, value_bytes: 8, has_subtype: true },
    ];
    const HAS_LIST_LENGTH: bool = true;
    const IS_PROMPT: bool = true;
    const MOST_REGISTERED: usize = 2048;

    fn key(&self) -> Key {
        match *self {
            Self::Talker(Talker { stream_id, failure: None, .. }) => (TALKER_ADVERTISE, stream_id.0),
            Self::Talker(Talker { stream_id, .. }) => (TALKER_FAILED, stream_id.0),
            Self::Listener(stream_id, _) => (LISTENER, stream_id.0),
            // A neighbour has one priority for a class, so a new one takes the place of the old.
            Self::Domain(domain) => (DOMAIN, domain.class_id.into()),
        }
    }

    fn rival(&self) -> Option<Key> {
        match self.key() {
            (TALKER_ADVERTISE, id) => Some((TALKER_FAILED, id)),
            (TALKER_FAILED, id) => Some((TALKER_ADVERTISE, id)),
            _ => None,
        }
    }

    fn read(kind: u8, mut first: &[u8], offset: u16, subtype: u8) -> Option<Self> {
        let mut number = |bytes: usize| {
            Some(first.split_off(..bytes)?.iter().fold(0, |all, &byte| all << 8 | u64::from(byte)))
        };
        let offset = u64::from(offset);
        if kind == DOMAIN {
            let (class_id, priority) = (number(1)? + offset, number(1)? + offset);
            let domain =
                Domain { class_id: class_id as u8, priority: priority as u8, vlan: number(2)? as u16 };
            return (class_id.max(priority) <= 7).then_some(Self::Domain(domain));
        }
        let stream_id = StreamId(number(8)?.checked_add(offset)?);
        if kind == LISTENER {
            let states =
                [None, Some(Listener::AskingFailed), Some(Listener::Ready), Some(Listener::ReadyFailed)];
            return Some(Self::Listener(stream_id, (*states.get(usize::from(subtype))?)?));
        }
        let [_, _, address @ ..] = (number(6)? + offset).to_be_bytes();
        let [vlan, max_frame_size, max_frames_per_interval] =
            [number(2)?, number(2)?, number(2)?].map(|it| it as u16);
        let (priority_and_rank, accumulated_latency_ns) = (number(1)? as u8, number(4)? as u32);
        Some(Self::Talker(Talker {
            stream_id,
            destination_mac: MacAddress(address),
            vlan,
            max_frame_size,
            max_frames_per_interval,
            priority: priority_and_rank >> 5,
            rank: priority_and_rank >> 4 & 1,
            accumulated_latency_ns,
            failure: match kind {
                TALKER_FAILED => Some(Failure { system: number(8)?, code: number(1)? as u8 }),
                _ => None,
            },
        }))
    }

    fn write(&self, to: &mut Vec<u8>) {
        match *self {
            Self::Talker(talker) => {
                to.extend(talker.stream_id.0.to_be_bytes());
                to.extend(talker.destination_mac.0);
                let words = [talker.vlan, talker.max_frame_size, talker.max_frames_per_interval];
                to.extend(words.into_iter().flat_map(u16::to_be_bytes));
                to.push(talker.priority << 5 | (talker.rank & 1) << 4);
                to.extend(talker.accumulated_latency_ns.to_be_bytes());
                if let Some(Failure { system, code }) = talker.failure {
                    to.extend(system.to_be_bytes().into_iter().chain([code]));
                }
            }
            Self::Listener(stream_id, _) => to.extend(stream_id.0.to_be_bytes()),
            Self::Domain(Domain { class_id, priority, vlan }) => {
                to.extend([class_id, priority].into_iter().chain(vlan.to_be_bytes()))
            }
        }
    }

    fn subtype(&self) -> u8 {
        if let Self::Listener(_, state) = self { *state as u8 } else { 0 }
    }
}
