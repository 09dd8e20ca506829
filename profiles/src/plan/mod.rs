//! How the network delivers a profile's streams.
//!
//! docs/planning.md has the method, and docs/bounds.md the bounds and what they assume.

mod address;
mod admit;
mod application;
mod assemble;
mod bound;
mod displace;
mod effort;
mod frer;
mod keep;
mod load;
mod output;
mod planner;
mod refusal;
mod route;
mod saved;
mod schedule;
mod state;

pub use application::{Application, Timing};
pub use effort::Progress;
pub use output::{
    Plan, PlannedHop, PlannedListener, PlannedNode, PlannedStream, Regulator, StreamStatus, Window,
};
pub use planner::Planner;
pub use refusal::Refusal;
pub use saved::SavedPlanner;

impl crate::Profile {
    /// Routes, schedules and bounds the streams, and refuses those that do not fit.
    pub fn plan(&self) -> Plan {
        Planner::new(self.clone(), None, &|_| {}).plan()
    }
}
