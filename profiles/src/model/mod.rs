//! What the user asked for, independent of the file format.

pub(crate) mod frame_match;
pub(crate) mod limits;
pub(crate) mod mac;
pub(crate) mod network;
pub(crate) mod stream;
pub(crate) mod units;

/// The value that `text` names, in any letter case. `what` describes one, for the error.
pub(crate) fn choose<T: Copy>(names: &[(&str, T)], text: &str, what: &str) -> Result<T, units::ValueError> {
    names.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim())).map(|(_, value)| *value).ok_or_else(
        || {
            let names: Vec<&str> = names.iter().map(|(name, _)| *name).collect();
            units::ValueError::new(
                format!("{text:?} is not {what}"),
                format!("use one of {}", names.join(", ")),
            )
        },
    )
}

pub(crate) fn name_of<T: PartialEq>(names: &[(&'static str, T)], value: &T) -> &'static str {
    names.iter().find(|(_, known)| known == value).map_or("", |(name, _)| name)
}

/// A network and the streams wanted across it, checked and with every name resolved.
#[derive(Debug, Clone)]
pub struct Profile {
    pub(crate) network: network::Network,
    pub(crate) streams: Vec<stream::Stream>,
    /// What the files state in `[network]`, which holds for streams that join later too.
    pub(crate) settings: crate::format::Settings,
    pub(crate) warnings: Vec<crate::Problem>,
}

impl Profile {
    /// The number of nodes.
    pub fn node_count(&self) -> usize {
        self.network.nodes.len()
    }

    /// What the user should know of the files that were last read, though it stops nothing.
    pub fn warnings(&self) -> &[crate::Problem] {
        &self.warnings
    }

    /// The number of streams.
    pub fn stream_count(&self) -> usize {
        self.streams.len()
    }
}
