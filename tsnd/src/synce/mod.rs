//! Synchronous Ethernet.

use crate::api::{Error, SynceStatus};
use crate::daemon::Surroundings;

#[derive(Debug, clap::Args)]
#[group(id = "synce-options")]
pub(crate) struct Options {}

#[derive(Clone)]
pub(crate) struct SynceService;

impl SynceService {
    /// `None` unless it is asked for.
    pub(crate) fn start(_: &Options, _: &Surroundings<'_>) -> Result<Option<Self>, Error> {
        Ok(None)
    }

    pub(crate) fn status(&self) -> SynceStatus {
        SynceStatus {}
    }

    pub(crate) fn finish(&self) {}
}
