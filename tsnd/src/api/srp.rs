//! What the daemon reports of Srp.

use serde::{Deserialize, Serialize};

/// Stream reservation: MSRP and MVRP.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct SrpStatus {}
