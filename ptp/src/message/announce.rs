//! Announce, with the path trace TLV.

use super::{Field, Reader, Writer};
use crate::{ClockIdentity, Grandmaster};

const PATH_TRACE: u16 = 0x0008;
/// As many identities as fit a 1500-byte frame. A longer trace is left out.
const LONGEST_PATH: usize = 179;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Announce {
    pub(crate) utc_offset: i16,
    pub(crate) grandmaster: Grandmaster,
    pub(crate) steps_removed: u16,
    pub(crate) time_source: u8,
    /// The systems that the message has passed, the grandmaster first.
    pub(crate) path: Vec<ClockIdentity>,
}

impl Announce {
    pub(super) fn decode(mut from: Reader<'_>) -> Option<Self> {
        from.bytes(10)?;
        let (utc_offset, _reserved): (i16, u8) = (from.take()?, from.take()?);
        let (grandmaster, steps_removed, time_source) = (from.take()?, from.take()?, from.take()?);
        let trace = from.tlvs()?.into_iter().find(|(kind, _)| *kind == PATH_TRACE);
        let path =
            trace.map(|(_, mut value)| std::iter::from_fn(|| value.take()).collect()).unwrap_or_default();
        Some(Self { utc_offset, grandmaster, steps_removed, time_source, path })
    }

    pub(super) fn encode(&self, to: &mut Writer) {
        to.put([0; 10])
            .put(self.utc_offset)
            .put(0u8)
            .put(self.grandmaster)
            .put(self.steps_removed)
            .put(self.time_source);
        if (1..=LONGEST_PATH).contains(&self.path.len()) {
            to.tlv(PATH_TRACE, |to| self.path.iter().for_each(|identity| identity.put(to)));
        }
    }
}
