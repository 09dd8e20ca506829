//! The bytes of an MRPDU (802.1Q, 10.8): messages, each a list of vectors of consecutive values.

use super::{Attribute, Event, Kind};

const VERSION: u8 = 0;
const END_MARK: [u8; 2] = [0; 2];
const LEAVE_ALL: u16 = 1 << 13;
const LARGEST_PDU: usize = 1500;
/// So that any vector fits into a PDU.
const LONGEST_VECTOR: u16 = 1024;
const EVENTS: [Event; 6] =
    [Event::New, Event::JoinIn, Event::In, Event::JoinEmpty, Event::Empty, Event::Leave];

/// Nothing of such a PDU counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Malformed;

#[derive(Debug, PartialEq)]
pub(crate) struct Pdu<A> {
    /// The kinds for which it has a LeaveAll. That comes before all events.
    pub(crate) leave_all: Vec<u8>,
    pub(crate) events: Vec<(A, Event)>,
}

fn take<'a>(bytes: &mut &'a [u8], count: usize) -> Result<&'a [u8], Malformed> {
    bytes.split_off(..count).ok_or(Malformed)
}

fn take_pair(bytes: &mut &[u8]) -> Result<[u8; 2], Malformed> {
    take(bytes, 2)?.try_into().or(Err(Malformed))
}

/// The next two bytes, unless the list ends here. The end of the PDU does for an end mark.
fn take_header(bytes: &mut &[u8]) -> Option<[u8; 2]> {
    take_pair(bytes).ok().filter(|header| *header != END_MARK)
}

pub(crate) fn read<A: Attribute>(mut bytes: &[u8]) -> Result<Pdu<A>, Malformed> {
    let is_later_version = take(&mut bytes, 1)?[0] > VERSION;
    let mut pdu = Pdu { leave_all: Vec::new(), events: Vec::new() };
    while let Some([number, value_bytes]) = take_header(&mut bytes) {
        let known = A::KINDS.iter().find(|kind| kind.number == number);
        if known.map_or(!is_later_version, |kind| kind.value_bytes != usize::from(value_bytes)) {
            return Err(Malformed);
        }
        // What a later version has added is passed over.
        if A::HAS_LIST_LENGTH {
            let length = u16::from_be_bytes(take_pair(&mut bytes)?);
            let mut list = take(&mut bytes, length.into())?;
            known.map_or(Ok(()), |kind| pdu.read_vectors(&mut list, kind, is_later_version))?;
        } else if let Some(kind) = known {
            pdu.read_vectors(&mut bytes, kind, is_later_version)?;
        } else {
            while let Some(header) = take_header(&mut bytes) {
                let count = usize::from(u16::from_be_bytes(header) % LEAVE_ALL);
                take(&mut bytes, usize::from(value_bytes) + count.div_ceil(3))?;
            }
        }
    }
    Ok(pdu)
}

impl<A: Attribute> Pdu<A> {
    fn read_vectors(&mut self, bytes: &mut &[u8], kind: &Kind, is_later: bool) -> Result<(), Malformed> {
        while let Some(header) = take_header(bytes).map(u16::from_be_bytes) {
            match header / LEAVE_ALL {
                1 if !self.leave_all.contains(&kind.number) => self.leave_all.push(kind.number),
                2.. if !is_later => return Err(Malformed),
                _ => {}
            }
            let count = usize::from(header % LEAVE_ALL);
            let (first, events) = (take(bytes, kind.value_bytes)?, take(bytes, count.div_ceil(3))?);
            let subtypes = take(bytes, if kind.has_subtype { count.div_ceil(4) } else { 0 })?;
            for index in 0..count {
                let packed = events[index / 3];
                match packed {
                    216.. if is_later => continue,
                    216.. => return Err(Malformed),
                    _ => {}
                }
                let event = EVENTS[usize::from(packed / [36, 6, 1][index % 3] % 6)];
                let subtype = subtypes.get(index / 4).map_or(0, |byte| byte >> (6 - 2 * (index % 4)) & 3);
                let value = A::read(kind.number, first, index as u16, subtype);
                self.events.extend(value.map(|value| (value, event)));
            }
        }
        Ok(())
    }
}

/// Takes from `events` as many as follow on from the first, and writes them as one vector.
fn write_vector<A: Attribute>(kind: &Kind, events: &mut &[(A, Event)]) -> Vec<u8> {
    let mut first = Vec::new();
    events[0].0.write(&mut first);
    let follows = |&((value, _), offset): &(&(A, Event), u16)| {
        A::read(kind.number, &first, offset, value.subtype()) == Some(*value)
    };
    let count = 1 + events[1..].iter().zip(1..LONGEST_VECTOR).take_while(follows).count();
    let run;
    (run, *events) = events.split_at(count);
    let mut bytes = [&(count as u16).to_be_bytes()[..], &first].concat();
    let pack = |size: usize, base: u8, digit: fn(&(A, Event)) -> u8| {
        run.chunks(size)
            .map(move |some| (0..size).fold(0, |all, at| all * base + some.get(at).map_or(0, digit)))
    };
    bytes.extend(pack(3, 6, |(_, event)| *event as u8));
    bytes.extend(pack(4, 4, |(value, _)| value.subtype()).filter(|_| kind.has_subtype));
    bytes
}

/// As many PDUs as `events` need, which are in the order of their keys.
pub(crate) fn write<A: Attribute>(events: &[(A, Event)], leave_all: bool) -> Vec<Vec<u8>> {
    /// Of a message, with its own end mark and that of the PDU.
    const OVERHEAD: usize = 8;
    let mut pdus: Vec<Vec<u8>> = Vec::new();
    let mut add_message = |kind: &Kind, list: &[u8]| {
        if pdus.last().is_none_or(|pdu| pdu.len() + list.len() + OVERHEAD > LARGEST_PDU) {
            pdus.push(vec![VERSION]);
        }
        let length = ((list.len() + END_MARK.len()) as u16).to_be_bytes();
        let length = if A::HAS_LIST_LENGTH { &length[..] } else { &[] };
        let message = [&[kind.number, kind.value_bytes as u8], length, list, &END_MARK].concat();
        pdus.last_mut().into_iter().for_each(|pdu| pdu.extend(&message));
    };
    for kind in A::KINDS {
        let own: Vec<_> = events.iter().filter(|(value, _)| value.key().0 == kind.number).copied().collect();
        let (mut rest, mut list) = (own.as_slice(), Vec::new());
        if leave_all {
            // A vector of no values carries it, if there is no other.
            list = if own.is_empty() { vec![0; 2 + kind.value_bytes] } else { write_vector(kind, &mut rest) };
            list[0] |= LEAVE_ALL.to_be_bytes()[0];
        }
        while !rest.is_empty() {
            let vector = write_vector(kind, &mut rest);
            if 1 + list.len() + vector.len() + OVERHEAD > LARGEST_PDU {
                add_message(kind, &std::mem::take(&mut list));
            }
            list.extend(vector);
        }
        if !list.is_empty() {
            add_message(kind, &list);
        }
    }
    pdus.iter_mut().for_each(|pdu| pdu.extend(END_MARK));
    pdus
}
