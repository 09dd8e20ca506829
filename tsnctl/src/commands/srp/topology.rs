//! Which station is behind each port of the bridges that run tsnd.

use std::collections::BTreeMap;

use serde::Deserialize;
use tsn_profiles::{Plan, Profile};

use crate::exit::{Failure, Result};

/// A node and one of its ports.
pub(super) type End = (String, String);

pub(super) struct Topology {
    pub(super) bridges: Vec<String>,
    /// By the bridge's port.
    pub(super) stations: BTreeMap<End, End>,
}

impl Topology {
    pub(super) fn new(profile: &Profile, plan: &Plan) -> Result<Self> {
        #[derive(Deserialize)]
        struct Links {
            #[serde(default)]
            link: Vec<Link>,
        }
        #[derive(Deserialize)]
        struct Link {
            ends: [String; 2],
        }
        let links: Links = toml::from_str(&profile.to_toml()?).map_err(|error| {
            Failure::usage(format!("the profile's links cannot be read: {error}"), "see `tsnctl convert`")
        })?;
        let bridges = plan.nodes.iter().filter(|node| node.bridge && !node.hardware);
        let bridges: Vec<String> = bridges.map(|node| node.name.clone()).collect();
        let is_station = |name: &String| plan.nodes.iter().any(|node| node.name == *name && !node.bridge);
        let end = |text: &String| text.split_once(':').map(|(node, port)| (node.to_owned(), port.to_owned()));
        let both_ways =
            links.link.iter().flat_map(|Link { ends: [one, other] }| [(one, other), (other, one)]);
        let stations: BTreeMap<End, End> = both_ways
            .filter_map(|(near, far)| end(near).zip(end(far)))
            .filter(|((near, _), (far, _))| bridges.contains(near) && is_station(far))
            .collect();
        if stations.is_empty() {
            let help =
                "give the whole network, with bridge = true on its bridges; `tsnctl discover` writes one";
            return Err(Failure::usage("the profile has no station on a Linux bridge", help));
        }
        Ok(Self { bridges, stations })
    }
}
