//! Stream reservation: MSRP and MVRP.

use crate::api::{Error, SrpStatus};
use crate::daemon::Surroundings;

#[derive(Debug, clap::Args)]
#[group(id = "srp-options")]
pub(crate) struct Options {}

#[derive(Clone)]
pub(crate) struct SrpService;

impl SrpService {
    /// `None` unless it is asked for.
    pub(crate) fn start(_: &Options, _: &Surroundings<'_>) -> Result<Option<Self>, Error> {
        Ok(None)
    }

    pub(crate) fn status(&self) -> SrpStatus {
        SrpStatus {}
    }

    pub(crate) fn finish(&self) {}
}
