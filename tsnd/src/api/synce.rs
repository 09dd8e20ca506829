//! What the daemon reports of SyncE.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

/// Where a node's frequency comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum SynceState {
    /// The DPLL is locked to the selected port or input.
    Locked,
    /// It has just started, or has selected a source that the DPLL is not locked to yet.
    Acquiring,
    /// gPTP alone keeps the clocks' frequency.
    Gptp,
    /// The DPLL runs on at the frequency of a source that it has lost.
    Holdover,
    /// The oscillator is on its own.
    #[serde(other)]
    FreeRunning,
}

/// Synchronous Ethernet. As text, it is a summary in one line.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct SynceStatus {
    /// Where the frequency comes from.
    pub state: SynceState,
    /// The name of the selected source.
    pub source: Option<String>,
    /// The quality level that the node passes on.
    pub quality: String,
    /// 1 or 2.
    pub network_option: u8,
    /// The only source that may be selected; `None` with automatic selection.
    pub manual_source: Option<String>,
    /// Its SyncE clock identity.
    pub identity: String,
    /// `None` if no port has one.
    pub dpll: Option<DpllStatus>,
    /// All sources, in the order that breaks a tie.
    pub sources: Vec<FrequencySource>,
    /// The ports that run ESMC.
    pub ports: Vec<EsmcPortStatus>,
    /// What the kernel has refused.
    pub warnings: Vec<String>,
}

impl fmt::Display for SynceStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.state, &self.source) {
            (SynceState::Locked, Some(source)) => write!(f, "locked to {source}"),
            (SynceState::Acquiring, Some(source)) => write!(f, "acquiring {source}"),
            (SynceState::Locked | SynceState::Acquiring, None) => write!(f, "listening"),
            (SynceState::Gptp, _) => write!(f, "frequency from gPTP"),
            (SynceState::Holdover, _) => write!(f, "holdover"),
            (SynceState::FreeRunning, _) => write!(f, "free-running"),
        }?;
        write!(f, ", passing on {}", self.quality)
    }
}

/// The DPLL that tsnd drives.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct DpllStatus {
    /// The kernel's number for it.
    pub id: u32,
    /// The module that it belongs to.
    pub driver: String,
    /// The hardware's: `manual` or `automatic`.
    pub mode: String,
}

/// One place that frequency can come from.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct FrequencySource {
    /// The input's label, the interface, or `gptp`.
    pub name: String,
    /// `input`, `port` or `gptp`.
    pub kind: String,
    /// Lower wins, and 255 takes no part in automatic selection.
    pub priority: u8,
    /// Its quality level, if that is known.
    pub quality: Option<String>,
    /// Why it cannot be followed; `None` if it can.
    pub reason: Option<String>,
}

/// The messages on one port.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct EsmcPortStatus {
    /// The interface.
    pub name: String,
    /// The neighbour's quality level, or its code if the network option has no such level.
    pub hears: Option<String>,
    /// The level that was last sent.
    pub announces: Option<String>,
    /// The first clock of the neighbour's chain, if it sends the extended TLV.
    pub originator: Option<String>,
    /// The clocks in that chain.
    pub hops: Option<u16>,
    /// Messages and faults.
    pub counters: BTreeMap<String, u64>,
}
