//! Tests against the real kernel, in the lab guest. They are one program, so that they are linked once.
//!
//! Each is marked as ignored, since it cannot run on a host. `scripts/test` runs them.
#![expect(clippy::unwrap_used, reason = "helpers fail their test as the test itself would")]

mod access;
mod by_hand;
mod clocks;
mod cycles;
mod dds;
mod deploy;
mod field_faults;
mod interop;
mod joining;
mod monitoring;
mod nic;
mod objects;
mod offload;
mod package;
mod policing;
mod recovery;
mod redundancy;
mod refusals;
mod regulators;
mod repair;
mod srp;
mod srv6;
mod streams;
mod synce;
mod time;
mod transactions;
mod transformation;
