//! Whether a node is fit to carry its streams.

use tsn_profiles::Nanos;

use super::{ConfigStatus, Status, TimeStatus};

impl Status {
    /// All that puts a stream or its bound in doubt right now, in words for people. A healthy node has none.
    pub fn problems(&self) -> Vec<String> {
        let mut problems = Vec::new();
        problems.extend(self.time.as_ref().and_then(|time| of_time(time, self.config.as_ref())));
        problems.extend(self.config.iter().flat_map(of_config));
        problems.extend(self.srp.iter().flat_map(|srp| &srp.problems).map(|it| format!("SRP: {it}")));
        problems.extend(self.synce.iter().flat_map(|synce| &synce.warnings).map(|it| format!("SyncE: {it}")));
        problems
    }
}

fn of_time(time: &TimeStatus, config: Option<&ConfigStatus>) -> Option<String> {
    if !time.synchronized {
        return Some(format!("not synchronised: {}", time.reason.as_deref().unwrap_or_default()));
    }
    let gated = config.filter(|config| config.ports.iter().any(|port| port.config.gates.is_some()))?;
    let (offset, allowed) = (Nanos(time.offset_ns?.unsigned_abs()), gated.sync_error);
    (offset > allowed).then(|| format!("the clock is {offset} off, and the plan's sync-error is {allowed}"))
}

fn of_config(config: &ConfigStatus) -> impl Iterator<Item = String> {
    let limping = config.streams.iter().filter(|it| it.recoveries.iter().any(|it| it.latent_error));
    (config.problems.iter().cloned())
        .chain(limping.map(|it| format!("a path of {:?} brings too few frames", it.config.spec.name)))
}
