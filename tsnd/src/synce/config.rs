//! What the user says of the sources, and of how to choose among them.

use std::time::Duration;

use super::quality::{NetworkOption, Quality};

/// Lower wins. It counts on this node alone.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Priority(pub(crate) u8);

impl Priority {
    /// The source takes no part in automatic selection.
    pub(crate) const NEVER: Self = Self(255);
    /// For all, where the user has given none.
    pub(crate) const ALIKE: Self = Self(128);
    const LAST: Self = Self(254);
}

/// Where frequency can come from. The order is that in which ties are broken.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Source {
    Input(usize),
    Port(usize),
    Gptp,
}

/// A pin of the DPLL that an outside clock feeds, such as a building's timing supply.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Input {
    pub(crate) label: String,
    pub(crate) quality: Quality,
    pub(crate) priority: Priority,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Port {
    pub(crate) name: String,
    pub(crate) priority: Priority,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Config {
    pub(crate) option: NetworkOption,
    /// The only source to follow. `None` is automatic selection.
    pub(crate) manual: Option<Source>,
    pub(crate) use_quality: bool,
    pub(crate) wait_to_restore: Duration,
    pub(crate) lock_timeout: Duration,
    pub(crate) local_quality: Quality,
    pub(crate) extended_tlv: bool,
    pub(crate) inputs: Vec<Input>,
    pub(crate) ports: Vec<Port>,
    pub(crate) gptp_quality: Quality,
    pub(crate) gptp_priority: Priority,
}

impl Default for Config {
    fn default() -> Self {
        Self::of(NetworkOption::One)
    }
}

impl Config {
    pub(crate) fn of(option: NetworkOption) -> Self {
        Self {
            option,
            manual: None,
            use_quality: true,
            wait_to_restore: Duration::from_secs(60),
            lock_timeout: Duration::from_secs(10),
            local_quality: option.equipment(),
            extended_tlv: true,
            inputs: Vec::new(),
            ports: Vec::new(),
            // With the last priority, gPTP yields to a real source, but not to a neighbour that has none.
            gptp_quality: option.above_equipment(),
            gptp_priority: Priority::LAST,
        }
    }

    pub(crate) fn sources(&self) -> impl Iterator<Item = Source> + use<> {
        let inputs = (0..self.inputs.len()).map(Source::Input);
        inputs.chain((0..self.ports.len()).map(Source::Port)).chain([Source::Gptp])
    }

    pub(crate) fn name(&self, source: Source) -> &str {
        match source {
            Source::Input(index) => &self.inputs[index].label,
            Source::Port(index) => &self.ports[index].name,
            Source::Gptp => "gptp",
        }
    }

    pub(super) fn priority(&self, source: Source) -> Priority {
        match source {
            Source::Input(index) => self.inputs[index].priority,
            Source::Port(index) => self.ports[index].priority,
            Source::Gptp => self.gptp_priority,
        }
    }
}
