//! Tests against the real kernel, in the lab guest. They are one program, so that one boot serves all.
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
mod nic;
mod objects;
mod offload;
mod policing;
mod recovery;
mod redundancy;
mod refusals;
mod regulators;
mod repair;
mod srv6;
mod srp;
mod streams;
mod synce;
mod time;
mod transactions;
mod transformation;
