//! The attribute of MVRP (802.1Q, 11.2).

use super::mrp::{Attribute, Key, Kind};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Vlan(pub(super) u16);

impl Vlan {
    pub(super) fn is_valid(self) -> bool {
        (1..=4094).contains(&self.0)
    }
}

impl Attribute for Vlan {
    const KINDS: &[Kind] = &[Kind { number: 1, value_bytes: 2, has_subtype: false }];
    const HAS_LIST_LENGTH: bool = false;
    /// A New would have bridges forget the addresses that they have learnt.
    const IS_PROMPT: bool = false;
    const MOST_REGISTERED: usize = 4094;

    fn key(&self) -> Key {
        (1, self.0.into())
    }

    fn read(_: u8, first: &[u8], offset: u16, _: u8) -> Option<Self> {
        u16::from_be_bytes(*first.first_chunk()?).checked_add(offset).map(Self).filter(|it| it.is_valid())
    }

    fn write(&self, to: &mut Vec<u8>) {
        to.extend(self.0.to_be_bytes());
    }
}
