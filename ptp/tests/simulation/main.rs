//! Whole networks in virtual time, judged by the clocks' true error.
#![expect(clippy::unwrap_used, reason = "helpers fail their test as the test itself would")]

mod accuracy;
mod election;
mod network;
mod protocol;
