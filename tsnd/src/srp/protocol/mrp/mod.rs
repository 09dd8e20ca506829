//! The Multiple Registration Protocol (802.1Q, clause 10), for point-to-point links.

mod applicant;
mod participant;
pub(super) mod pdu;
mod registrar;

pub(super) use participant::Participant;

/// What a PDU says of one attribute.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Event {
    New,
    JoinIn,
    In,
    JoinEmpty,
    Empty,
    Leave,
}

/// One type of attribute.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Kind {
    pub(crate) number: u8,
    pub(crate) value_bytes: usize,
    /// Each value has two more bits, packed behind the events.
    pub(crate) has_subtype: bool,
}

/// The number of an attribute's kind, and what tells it from others of that kind.
pub(crate) type Key = (u8, u64);

/// What an application of MRP declares and registers.
pub(crate) trait Attribute: Copy + PartialEq {
    const KINDS: &[Kind];
    /// Whether each message states its length.
    const HAS_LIST_LENGTH: bool;
    /// Whether a first or changed declaration goes out as New, and a withdrawal takes effect at once.
    const IS_PROMPT: bool;
    /// So many may a neighbour register.
    const MOST_REGISTERED: usize;

    fn key(&self) -> Key;

    /// An attribute that cannot be registered beside this one.
    fn rival(&self) -> Option<Key> {
        None
    }

    /// The value at `offset` in a vector that starts with `first`, or `None` if it means nothing.
    fn read(kind: u8, first: &[u8], offset: u16, subtype: u8) -> Option<Self>;

    fn write(&self, to: &mut Vec<u8>);

    fn subtype(&self) -> u8 {
        0
    }
}
