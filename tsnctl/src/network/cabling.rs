//! How the cables that the hosts see differ from the profile's.

use std::collections::HashMap;

use serde::Deserialize;
use tsn_profiles::{Nanos, Plan, Profile};

use super::inventory::{Directory, End, Inventory};
use crate::input::some_of;

/// Of a link for which the profile states none.
const USUAL_DELAY: Nanos = Nanos(550);
/// How far a measured delay may be above the stated one before it is more than noise.
const DELAY_NOISE: Nanos = Nanos(50);

/// What is needed of the profile's TOML, at any of its levels.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
struct Table {
    network: Option<Box<Table>>,
    node: HashMap<String, Table>,
    port: HashMap<String, Table>,
    link: Vec<Table>,
    ends: Vec<String>,
    propagation_delay: Option<String>,
}

/// For each port, the far end of its cable and the greater of the delays in the two directions.
fn cables(profile: &Profile) -> Option<HashMap<End, (End, Nanos)>> {
    let root: Table = toml::from_str(&profile.to_toml().ok()?).ok()?;
    let delay = |table: &Table| table.propagation_delay.as_ref()?.parse::<Nanos>().ok();
    let usual = root.network.as_deref().and_then(delay).unwrap_or(USUAL_DELAY);
    let mut cables = HashMap::new();
    for link in &root.link {
        let end = |index: usize| {
            link.ends.get(index)?.split_once(':').map(|(node, port)| (node.to_owned(), port.to_owned()))
        };
        let sent_by = |(node, port): &End| {
            let own = root.node.get(node).and_then(|node| node.port.get(port));
            own.and_then(delay).or(delay(link)).unwrap_or(usual)
        };
        let (near, far) = (end(0)?, end(1)?);
        let delay = sent_by(&near).max(sent_by(&far));
        cables.extend([(near.clone(), (far.clone(), delay)), (far, (near, delay))]);
    }
    Some(cables)
}

/// Warnings for the user.
pub(super) fn compare(profile: &Profile, plan: &Plan, hosts: &[(&str, &Inventory)]) -> Vec<String> {
    let Some(cables) = cables(profile) else {
        return vec!["the cabling is not compared, as `tsnctl convert` fails on the profile".into()];
    };
    let (mut directory, asked): (_, HashMap<&str, &Inventory>) =
        (Directory::default(), hosts.iter().copied().collect());
    hosts.iter().for_each(|(node, inventory)| directory.add_host(node, inventory));
    for node in plan.nodes.iter().filter(|node| !asked.contains_key(&*node.name)) {
        directory.add_name(&node.name, &node.name);
        node.ports.iter().for_each(|port| directory.add_port(&node.name, &port.name, port.mac));
    }

    let mut warnings = Vec::new();
    for (node, inventory) in hosts {
        for port in &inventory.ports {
            let here = format!("{node}:{}", port.name);
            let heard = inventory.heard_on(port).into_iter().map(|neighbor| {
                let stranger =
                    || (neighbor.name.clone().unwrap_or(neighbor.chassis.clone()), neighbor.port.clone());
                let (node, port) = directory.find_host(neighbor, hosts).unwrap_or_else(stranger);
                format!("{node}:{port}")
            });
            let heard: Vec<String> = heard.collect();
            let found = some_of(heard.iter().map(String::as_str));
            let Some(((far_node, far_port), delay)) = cables.get(&((*node).into(), port.name.clone())) else {
                // Other ports are for management, and no business of the profile's.
                if !heard.is_empty() && inventory.gptp_delays_ns.contains_key(&port.name) {
                    warnings.push(format!("{here} is cabled to {found}, but has no link in the profile"));
                }
                continue;
            };
            let planned = format!("{far_node}:{far_port}");
            // Other makers' devices need not speak LLDP.
            let should_hear = inventory.neighbors.is_ok()
                && asked.get(&**far_node).is_some_and(|far| far.neighbors.is_ok());
            if !port.has_carrier {
                warnings.push(format!("{here} has no link, but the profile cables it to {planned}"));
            } else if heard.is_empty() && should_hear {
                warnings.push(format!("{here} hears no LLDP from {planned}, which the profile cables it to"));
            } else if !heard.is_empty() && heard != [planned.clone()] {
                warnings.push(format!("{here} is cabled to {found}, but the profile has {planned}"));
            }
            if let Some(measured) = inventory.delay(&port.name).filter(|it| it.0 > delay.0 + DELAY_NOISE.0) {
                warnings.push(format!(
                    "the link of {here} has a delay of {measured}, and the bounds assume {delay}"
                ));
            }
        }
    }
    let deaf: Vec<_> =
        hosts.iter().filter_map(|(node, it)| Some((*node, it.neighbors.as_ref().err()?))).collect();
    warnings.extend(deaf.first().map(|(first, cause)| {
        format!("the cabling of {} is not compared; on {first}, {cause}", some_of(deaf.iter().map(|it| it.0)))
    }));
    warnings
}
