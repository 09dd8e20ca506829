//! A planner in a form that can be stored, so that streams can join and leave in a later run.

use serde::{Deserialize, Serialize};

use super::{Plan, Planner};
use crate::{Profile, Source, ValueError};

/// A planner's network and admitted streams, and its plan.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SavedPlanner {
    version: u32,
    /// In TOML.
    profile: String,
    plan: Plan,
}

const VERSION: u32 = 1;

impl Planner {
    /// All that it takes to go on later.
    pub fn save(&self) -> SavedPlanner {
        let admitted =
            self.profile.streams.iter().enumerate().filter(|(index, _)| self.state.is_admitted(*index));
        let profile = crate::export::toml::write(&self.profile, admitted.map(|(_, stream)| stream));
        SavedPlanner { version: VERSION, profile, plan: self.plan() }
    }
}

impl SavedPlanner {
    /// The plan as it was saved, with the streams that were refused.
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// A planner that has every admitted stream where it was, and has forgotten the others.
    pub fn resume(&self) -> Result<Planner, ValueError> {
        const HELP: &str = "apply a whole profile";
        if self.version > VERSION || self.plan.version > Plan::VERSION {
            return Err(ValueError::new("the stored plan is from a later release", "upgrade tsnctl"));
        }
        let profile = Profile::read(&[Source::new("stored", self.profile.as_bytes())]).map_err(|error| {
            let cause = error
                .problems
                .first()
                .map_or(String::new(), |it| format!("line {}: {}", it.line, it.message));
            ValueError::new(format!("the stored profile cannot be read: {cause}"), HELP)
        })?;
        let planner = Planner::new(profile, Some(&self.plan), &|_| {});
        let is_disturbed =
            |index: &usize| planner.records[*index].has_moved || !planner.state.is_admitted(*index);
        match (0..planner.records.len()).find(is_disturbed) {
            Some(index) => Err(ValueError::new(
                format!("stream {:?} cannot stay where it is", planner.profile.streams[index].request.name),
                HELP,
            )),
            None => Ok(planner),
        }
    }
}
