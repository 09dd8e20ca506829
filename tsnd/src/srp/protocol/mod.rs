//! MRP, MSRP and MVRP without I/O. Time is an argument, so whole networks run in virtual time.
//!
//! Learn [`Node`] first. It takes frames, links and the kernel's answers, and gives frames and the
//! reservations that the kernel should have.

mod admission;
mod class;
mod edge;
mod failure;
mod mrp;
mod msrp;
mod mvrp;
mod node;
mod outcome;
mod port;
mod propagation;
#[cfg(test)]
mod tests;

pub(super) use class::{CLASSES, bandwidth, longest_wait};
pub(super) use failure::is_stream_address;
pub(super) use node::{Node, Transmit};
pub(super) use port::{Link, Protocol};

/// Since any fixed moment.
pub(super) type Time = std::time::Duration;
