//! A planner in a form that can be stored, so that streams can join and leave in a later run.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Plan, Planner};
use crate::format::StoredSource;
use crate::{Profile, Source, ValueError};

/// The files that a planner's admitted streams came from, and its plan.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SavedPlanner {
    version: u32,
    /// The profile, and then each join of which a stream is left.
    parts: Vec<Part>,
    plan: Plan,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Part {
    files: Vec<StoredSource>,
    /// Those of their streams that are admitted.
    streams: BTreeSet<String>,
}

const VERSION: u32 = 1;

impl Planner {
    /// All that it takes to go on later.
    pub fn save(&self) -> SavedPlanner {
        let part = |files: &Vec<Source>| Part {
            files: files.iter().map(StoredSource::from).collect(),
            streams: BTreeSet::new(),
        };
        let mut parts: Vec<Part> = self.files.iter().map(part).collect();
        for (index, record) in
            self.records.iter().enumerate().filter(|(index, _)| self.state.is_admitted(*index))
        {
            parts[record.files].streams.insert(self.profile.streams[index].request.name.clone());
        }
        let joins = parts.split_off(1).into_iter().filter(|part| !part.streams.is_empty());
        parts.extend(joins);
        SavedPlanner { version: VERSION, parts, plan: self.plan() }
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
        let unreadable = |error: crate::InputError| {
            let cause = error
                .problems
                .first()
                .map_or(String::new(), |it| format!("{}:{}: {}", it.file, it.line, it.message));
            ValueError::new(format!("the stored profile cannot be read: {cause}"), HELP)
        };
        let sources = |part: &Part| part.files.iter().map(Source::from).collect::<Vec<_>>();
        let (first, joins) =
            self.parts.split_first().ok_or_else(|| ValueError::new("no profile is stored", HELP))?;
        let mut profile = Profile::read(&sources(first)).map_err(unreadable)?;
        let mut unseen = first.streams.clone();
        profile.streams.retain(|stream| unseen.remove(&stream.request.name));
        let mut files = vec![0; profile.streams.len()];
        for (part, number) in joins.iter().zip(1..) {
            let mut unseen = part.streams.clone();
            let mut streams = profile
                .read_more(&sources(part), |name| part.streams.contains(name), |_| true)
                .map_err(unreadable)?;
            streams.retain(|stream| unseen.remove(&stream.request.name));
            profile.streams.extend(streams);
            files.resize(profile.streams.len(), number);
        }
        let planner =
            Planner::of_files(profile, joins.iter().map(sources).collect(), files, Some(&self.plan), &|_| {});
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
