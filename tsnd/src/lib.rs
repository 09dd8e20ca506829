//! The Time-Sensitive Networking daemon.
//!
//! Programs that talk to a running tsnd need only [`api::Client`]. The hidden modules are shared
//! with the `tsnd` and `tsnctl` programs, and are not an interface.

pub mod api;
#[doc(hidden)]
pub mod daemon;
#[doc(hidden)]
pub mod doctor;
mod hash;
#[doc(hidden)]
pub mod inventory;
mod kernel;
mod metrics;
#[doc(hidden)]
pub mod probe;
mod reconcile;
mod settings;
mod srp;
mod sync;
mod synce;

#[doc(hidden)]
pub use reconcile::script;
