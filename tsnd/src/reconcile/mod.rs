//! Desired state against actual state: apply, undo and repair.
//!
//! All three are one operation. [`desired`] turns a configuration into kernel objects, [`diff`]
//! compares them with a [`snapshot`] of the kernel, and the [`step`]s that come out are run. An undo
//! does that for the configuration before; a repair does it for the present one.

mod attachments;
mod converge;
mod counters;
mod desired;
mod diff;
mod engine;
mod entries;
mod filters;
mod latent;
mod members;
mod node_work;
mod obstacles;
mod program;
mod repair;
mod report;
mod runner;
mod script;
mod snapshot;
mod step;
mod step_watch;
mod store;
mod survey;
mod validate;

pub(crate) use desired::ROOT;
pub(crate) use engine::Engine;
pub(crate) use members::HOST;
pub(crate) use runner::EngineHandle;
pub use script::script;
pub(crate) use store::Store;
