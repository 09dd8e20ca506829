//! What one host knows of its ports and cables, and which host a neighbour is.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};
use tsn_profiles::{MacAddress, Nanos};
use tsnd::api::{Client, Error, ErrorKind};
use tsnd::inventory::Port;

use super::lldp::{self, Neighbor};

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Inventory {
    pub(super) host_name: Option<String>,
    pub(super) ports: Vec<Port>,
    /// The ports that tsnd runs gPTP on, each with its link's delay if the NIC's timestamps have measured it.
    pub(super) gptp_delays_ns: BTreeMap<String, Option<Nanos>>,
    /// Or why lldpd could not be asked.
    pub(super) neighbors: Result<Vec<Neighbor>, String>,
}

impl Inventory {
    /// It needs no daemon.
    pub(crate) fn take(daemon: &Client) -> Result<Self, Error> {
        let domain = daemon.time().ok().flatten().and_then(|time| time.domains.into_iter().next());
        let delays = domain.into_iter().flat_map(|domain| domain.ports).map(|port| {
            let delay = port.link_delay_ns.filter(|_| port.timestamps == "hardware");
            (port.name, delay.map(|ns| Nanos(ns.max(0).unsigned_abs())))
        });
        Ok(Self {
            host_name: tsnd::inventory::host_name(),
            ports: tsnd::inventory::ports()?,
            gptp_delays_ns: delays.collect(),
            neighbors: lldp::neighbors(),
        })
    }

    /// Two names may lead to one host.
    pub(crate) fn unless_among(self, others: &[(String, Self)]) -> Result<Self, Error> {
        let addresses = |host: &Self| host.ports.iter().map(|port| port.mac).collect::<Vec<_>>();
        match others
            .iter()
            .find(|(_, other)| other.host_name == self.host_name && addresses(other) == addresses(&self))
        {
            Some((node, _)) => Err(Error::new(
                ErrorKind::Invalid,
                format!("it is the same host as {node}"),
                "name each host once",
            )),
            None => Ok(self),
        }
    }

    pub(super) fn has_address(&self, mac: MacAddress) -> bool {
        self.ports.iter().any(|port| port.mac == Some(mac))
    }

    pub(super) fn port(&self, name: &str) -> Option<&Port> {
        self.ports.iter().find(|port| port.name == name)
    }

    pub(super) fn delay(&self, port: &str) -> Option<Nanos> {
        *self.gptp_delays_ns.get(port)?
    }

    /// lldpd remembers a neighbour for a while after its cable is pulled.
    pub(super) fn heard_on(&self, port: &Port) -> Vec<&Neighbor> {
        let all = self.neighbors.iter().flatten();
        all.filter(|neighbor| port.has_carrier && neighbor.heard_on == port.name).collect()
    }
}

/// A node and one of its ports.
pub(super) type End = (String, String);

/// Finds the node and port that a neighbour is. What several nodes or ports share tells none of them.
#[derive(Default)]
pub(super) struct Directory {
    ends: HashMap<MacAddress, Vec<End>>,
    nodes: HashMap<String, Vec<String>>,
}

/// Without its domain, and in one case.
fn short_name(name: &str) -> String {
    name.split('.').next().unwrap_or(name).to_lowercase()
}

fn add_once<T: PartialEq>(list: &mut Vec<T>, item: T) {
    if !list.contains(&item) {
        list.push(item);
    }
}

impl Directory {
    pub(super) fn add_port(&mut self, node: &str, port: &str, mac: Option<MacAddress>) {
        mac.into_iter()
            .for_each(|mac| add_once(self.ends.entry(mac).or_default(), (node.into(), port.into())));
    }

    pub(super) fn add_name(&mut self, node: &str, name: &str) {
        add_once(self.nodes.entry(short_name(name)).or_default(), node.into());
    }

    /// All its addresses are known, so a neighbour that has none of them is another, whatever it is called.
    pub(super) fn add_host(&mut self, node: &str, inventory: &Inventory) {
        inventory.ports.iter().for_each(|port| self.add_port(node, &port.name, port.mac));
    }

    pub(super) fn is_shared(&self, mac: MacAddress) -> bool {
        self.ends.get(&mac).is_some_and(|ends| ends.len() > 1)
    }

    pub(super) fn find(&self, neighbor: &Neighbor) -> Option<End> {
        let ends =
            |mac: Option<MacAddress>| mac.and_then(|mac| self.ends.get(&mac)).map_or(&[][..], Vec::as_slice);
        if let [end] = ends(neighbor.port_mac) {
            return Some(end.clone());
        }
        let owner = |mac| {
            let ((node, _), others) = ends(mac).split_first()?;
            others.iter().all(|(other, _)| other == node).then_some(node)
        };
        let named = || match &self.nodes.get(&short_name(neighbor.name.as_ref()?))?[..] {
            [node] => Some(node),
            _ => None,
        };
        let node = owner(neighbor.port_mac).or(owner(neighbor.chassis.parse().ok())).or_else(named)?;
        Some((node.clone(), neighbor.port.clone()))
    }

    /// A host whose lldpd is set up to give no address at all can be told by its name alone.
    pub(super) fn find_host(&self, neighbor: &Neighbor, hosts: &[(&str, &Inventory)]) -> Option<End> {
        self.find(neighbor).or_else(|| {
            let has_address = neighbor.port_mac.is_some() || neighbor.chassis.parse::<MacAddress>().is_ok();
            let name = short_name(neighbor.name.as_ref().filter(|_| !has_address)?);
            let mut called = hosts
                .iter()
                .filter(|(_, host)| host.host_name.as_deref().map(short_name).as_ref() == Some(&name));
            let (node, _) = called.next().filter(|_| called.next().is_none())?;
            Some(((*node).into(), neighbor.port.clone()))
        })
    }
}
