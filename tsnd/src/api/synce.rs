//! What the daemon reports of Synce.

use serde::{Deserialize, Serialize};

/// Synchronous Ethernet.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct SynceStatus {}
