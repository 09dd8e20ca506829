//! Input past these limits is refused at once.

use super::units::Nanos;

pub(crate) const FILE_BYTES: usize = 64 << 20;
pub(crate) const NESTING: usize = 64;
/// In one file. No file that keeps to the other limits has a use for so many, and each takes memory.
pub(crate) const VALUES: usize = 4_000_000;
pub(crate) const NODES: usize = 10_000;
pub(crate) const STREAMS: usize = 100_000;

/// The hyperperiod divided by the shortest interval.
pub(crate) const HYPERPERIOD_RATIO: u64 = 100_000;

/// The kernel cannot dump a much longer software schedule, so it could not be read back.
pub(crate) const SOFTWARE_GATE_ENTRIES: usize = 800;

/// For a port whose gate list has no limit of its own.
pub(crate) const GATE_ENTRIES: usize = 1 << 20;

/// taprio keeps times within a cycle in 31 bits.
pub(crate) const GATE_CYCLE: Nanos = Nanos(i32::MAX as u64);
