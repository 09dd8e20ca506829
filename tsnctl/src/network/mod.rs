//! Many nodes at once: finding them, and changing all or none.

mod bridge;
mod cabling;
pub(crate) mod deployment;
mod host;
mod interrupt;
mod inventory;
mod lldp;
pub(crate) mod overview;
mod reach;
pub(crate) mod topology;
pub(crate) mod transaction;

pub(crate) use inventory::Inventory;
pub(crate) use reach::{LOGINS_AT_ONCE, Reach, in_parallel};
