//! Profiles and plans in the forms that other tools and equipment take.

mod bridge;
mod cyclone;
mod html;
mod priorities;
mod status;
#[doc(hidden)]
pub mod timeline;
pub(crate) mod toml;
mod tsnkit;
mod yang;

use std::collections::{HashMap, HashSet};

use crate::model::network::{Network, PortId};
use crate::model::stream::Stream;
use crate::plan::PlannedStream;
use crate::{MacAddress, Plan, Profile, ValueError};

/// A form of a plan.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// `status.json`: 802.1Qcc Talker, Listener and Status groups, in `ieee802-dot1q-cnc-config`.
    Status,
    /// For each bridge, `NODE.json` and `NODE.xml`, in the IEEE's YANG modules.
    Yang,
    /// For each node with a DDS stream, `NODE.xml` for Cyclone DDS; and `locators.json`.
    CycloneDds,
    /// `GCL.csv`, `OFFSET.csv`, `ROUTE.csv` and `QUEUE.csv`, for a network in tsnkit's model.
    Tsnkit,
    /// `plan.html`: one page with the topology, each stream's latency, the links' load and the gates.
    Html,
}

/// Files, and what the user should know of them.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Export {
    /// Each one's name and content. A name may hold any character of a node's.
    pub files: Vec<(String, String)>,
    /// What the files leave out, or have had to make up.
    pub warnings: Vec<String>,
}

impl Profile {
    /// `plan` must be this profile's.
    pub fn export(&self, plan: &Plan, format: Format) -> Result<Export, ValueError> {
        let pairs = || {
            let mut asked: HashMap<&str, Vec<&Stream>> = HashMap::new();
            self.streams
                .iter()
                .rev()
                .for_each(|stream| asked.entry(&stream.request.name).or_default().push(stream));
            plan.streams
                .iter()
                .filter_map(|planned| Some((asked.get_mut(&*planned.spec.name)?.pop()?, planned)))
                .collect::<Vec<Pair<'_>>>()
        };
        match format {
            Format::Status => status::write(&self.network, &pairs()),
            Format::Yang => bridge::write(&self.network, plan, &pairs()),
            Format::CycloneDds => cyclone::write(&pairs()),
            Format::Html => Ok(html::write(&self.network, plan, &pairs())),
            Format::Tsnkit => {
                tsnkit::write(&self.network, plan).map(|files| Export { files, warnings: Vec::new() })
            }
        }
    }

    /// The whole profile as one TOML file, which gives the same plan.
    pub fn to_toml(&self) -> Result<String, ValueError> {
        let mut names = HashSet::new();
        match self.streams.iter().find(|stream| !names.insert(&stream.request.name)) {
            Some(second) => Err(ValueError::new(
                format!("two streams have the id {}", second.request.name),
                "change the last two octets of one",
            )),
            None => Ok(toml::write(self, self.streams.iter())),
        }
    }
}

/// A stream as it was asked for, and as it is planned.
type Pair<'a> = (&'a Stream, &'a PlannedStream);

/// YANG knows ports and bridges by their addresses, so one without gets a locally administered one.
fn address_of(network: &Network, port: PortId, warnings: &mut Vec<String>) -> MacAddress {
    network.ports[port].mac.unwrap_or_else(|| {
        let [.., a, b, c] = port.to_be_bytes();
        let address = MacAddress([0x06, 0x74, 0x73, a, b, c]);
        warnings
            .push(format!("{} has no mac in the profile, so {address} stands for it", network.label(port)));
        address
    })
}
