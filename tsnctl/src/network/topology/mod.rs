//! From what the hosts see to the nodes and links of a profile.

#[cfg(test)]
mod tests;
pub(crate) mod write;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use tsn_profiles::{BitRate, MacAddress, Nanos};
use tsnd::inventory::Port;

use super::inventory::{Directory, End, Inventory};
use super::lldp::Neighbor;

/// Measured delays are rounded up to this, so that noise seldom changes the file.
const DELAY_STEP: u64 = 50;
const LONGEST_NAME: usize = 64;

#[derive(Debug, Default)]
struct Node {
    is_bridge: bool,
    /// Nobody has logged in to it, so all that is known of it is its own word.
    is_only_heard: bool,
    ports: BTreeMap<String, Port>,
}

#[derive(Debug)]
struct Link {
    ends: [End; 2],
    speed: Option<BitRate>,
    delay: Option<Nanos>,
}

#[derive(Debug, Default)]
pub(crate) struct Topology {
    nodes: BTreeMap<String, Node>,
    links: Vec<Link>,
    pub(crate) warnings: Vec<String>,
}

fn label((node, port): &End) -> String {
    format!("{node}:{port}")
}

/// A neighbour's word, made fit to name a node or a port.
fn plain(text: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-/ ".contains(c);
    let name: String =
        text.trim().chars().take(LONGEST_NAME).map(|c| if is_plain(c) { c } else { '-' }).collect();
    if name.is_empty() { "unnamed".into() } else { name.trim_end().into() }
}

/// The ports of the time-sensitive network: those that run gPTP, or all on a host where none does.
fn ports_in_use<'a>(node: &str, inventory: &'a Inventory, ignored: &[String]) -> Vec<&'a Port> {
    let gptp = &inventory.gptp_delays_ns;
    let is_in_use = |port: &&Port| {
        let is_ignored = ignored.contains(&port.name) || ignored.contains(&format!("{node}:{}", port.name));
        !is_ignored && (gptp.is_empty() || gptp.contains_key(&port.name))
    };
    inventory.ports.iter().filter(is_in_use).collect()
}

fn directory_of(hosts: &[(&str, &Inventory)]) -> Directory {
    let mut directory = Directory::default();
    hosts.iter().for_each(|(node, inventory)| directory.add_host(node, inventory));
    directory
}

/// The names of the neighbours that are none of `hosts`.
pub(crate) fn strangers(hosts: &[(&str, &Inventory)], ignored: &[String]) -> BTreeSet<String> {
    let directory = directory_of(hosts);
    let heard = hosts.iter().flat_map(|(node, inventory)| {
        ports_in_use(node, inventory, ignored).into_iter().flat_map(|port| inventory.heard_on(port))
    });
    let unknown = heard.filter(|neighbor| directory.find_host(neighbor, hosts).is_none());
    unknown.filter_map(|neighbor| neighbor.name.clone()).collect()
}

impl Topology {
    pub(crate) fn new(hosts: &[(&str, &Inventory)], ignored: &[String]) -> Self {
        let (mut topology, directory) = (Self::default(), directory_of(hosts));
        let inventories: HashMap<&str, &Inventory> = hosts.iter().copied().collect();
        let mut seen_from = BTreeMap::new();
        let mut heard_only = HashMap::new();
        for (node, inventory) in hosts {
            let ports = ports_in_use(node, inventory, ignored).into_iter().map(|port| {
                // A profile gives an address to one port only, and the ports of a switch chip share theirs.
                (
                    port.name.clone(),
                    Port { mac: port.mac.filter(|mac| !directory.is_shared(*mac)), ..port.clone() },
                )
            });
            topology.nodes.insert((*node).into(), Node { ports: ports.collect(), ..Node::default() });
        }
        for (node, inventory) in hosts {
            if let Err(cause) = &inventory.neighbors {
                topology.warnings.push(format!("{node} tells no neighbours: {cause}"));
            }
            for port in ports_in_use(node, inventory, ignored) {
                let near = ((*node).to_owned(), port.name.clone());
                match inventory.heard_on(port)[..] {
                    [] => {}
                    [neighbor] => {
                        let far = directory.find_host(neighbor, hosts);
                        seen_from.insert(near, far.unwrap_or_else(|| topology.add_heard(neighbor, &mut heard_only)));
                    }
                    ref several => topology.warnings.push(format!(
                        "{} hears {} neighbours, so a switch without LLDP is between them; its link is left out",
                        label(&near),
                        several.len()
                    )),
                }
            }
        }
        topology.add_links(&seen_from, &inventories);
        topology.drop_unlinked_ports();
        topology
    }

    /// `names` has the node of each chassis.
    fn add_heard(&mut self, neighbor: &Neighbor, names: &mut HashMap<String, String>) -> End {
        let name = names.entry(neighbor.chassis.clone()).or_insert_with(|| {
            let own = plain(neighbor.name.as_ref().unwrap_or(&neighbor.chassis));
            let is_free = |name: &String| !self.nodes.keys().any(|taken| taken.eq_ignore_ascii_case(name));
            let numbered = (2..).map(|number: u32| format!("{own}-{number}"));
            let name = [own.clone()].into_iter().chain(numbered).find(is_free).unwrap_or_default();
            self.warnings.push(format!("{name} is known by LLDP alone, and is written as hardware"));
            name
        });
        let (port, is_taken) = (plain(&neighbor.port), |mac: &MacAddress| {
            self.nodes.values().flat_map(|node| node.ports.values()).any(|port| port.mac == Some(*mac))
        });
        let mac = neighbor.port_mac.filter(|mac| !mac.is_group() && mac.0 != [0; 6] && !is_taken(mac));
        let node = self.nodes.entry(name.clone()).or_default();
        (node.is_only_heard, node.is_bridge) = (true, node.is_bridge || neighbor.is_bridge);
        node.ports.entry(port.clone()).or_insert(Port { mac, ..Port::default() });
        (name.clone(), port)
    }

    /// One end's word is enough, unless another's contradicts it.
    fn add_links(&mut self, seen_from: &BTreeMap<End, End>, inventories: &HashMap<&str, &Inventory>) {
        let cables: BTreeSet<[&End; 2]> = seen_from.iter().map(|(a, b)| [a.min(b), a.max(b)]).collect();
        let mut claims: HashMap<&End, usize> = HashMap::new();
        cables.iter().flatten().for_each(|end| *claims.entry(end).or_default() += 1);
        for ends in cables {
            let name = format!("the link from {} to {}", label(ends[0]), label(ends[1]));
            let ports = ends.map(|(node, port)| self.nodes.get(node).and_then(|node| node.ports.get(port)));
            let is_shared = |end: &&End| {
                let host = inventories.get(&*end.0);
                claims[end] > 1
                    || host
                        .and_then(|it| Some(it.heard_on(it.port(&end.1)?).len()))
                        .is_some_and(|count| count > 1)
            };
            if ports.contains(&None) {
                self.warnings.push(format!("{name} is left out, as one end is ignored or runs no gPTP"));
                continue;
            } else if ends.iter().any(is_shared) {
                self.warnings.push(format!("{name} is left out, as one end seems to have another cable too"));
                continue;
            }
            let speed = ports.iter().flatten().filter_map(|port| port.speed).min();
            let delay = ends.iter().filter_map(|(node, port)| inventories.get(&**node)?.delay(port)).max();
            let delay =
                delay.and_then(|delay| delay.0.max(1).checked_next_multiple_of(DELAY_STEP)).map(Nanos);
            for (is_unknown, what) in [(speed.is_none(), "speed"), (delay.is_none(), "measured delay")] {
                self.warnings
                    .extend(is_unknown.then(|| format!("{name} has no {what}, and gets the default")));
            }
            self.links.push(Link { ends: ends.map(End::clone), speed, delay });
        }
    }

    fn drop_unlinked_ports(&mut self) {
        let linked: BTreeSet<&End> = self.links.iter().flat_map(|link| &link.ends).collect();
        for (name, node) in &mut self.nodes {
            node.ports.retain(|port, found| {
                let is_linked = linked.contains(&(name.clone(), port.clone()));
                if !is_linked && found.has_carrier {
                    self.warnings.push(format!(
                        "{name}:{port} has a link, but no one known neighbour; it is left out"
                    ));
                }
                is_linked
            });
            let mut bridges = BTreeSet::new();
            node.is_bridge |=
                node.ports.values().filter_map(|port| port.bridge.as_ref()).any(|it| !bridges.insert(it));
        }
        if let Some((first, apart)) = self.first_and_unconnected() {
            self.warnings.push(format!(
                "no path joins {first} and {apart}; add any link that no Linux host sees, as between two switches"
            ));
        }
    }

    fn first_and_unconnected(&self) -> Option<(&str, &str)> {
        let mut next_to: HashMap<&str, Vec<&str>> = HashMap::new();
        for Link { ends: [(a, _), (b, _)], .. } in &self.links {
            next_to.entry(a).or_default().push(b);
            next_to.entry(b).or_default().push(a);
        }
        let first = self.nodes.keys().next()?.as_str();
        let (mut reached, mut waiting) = (BTreeSet::from([first]), vec![first]);
        while let Some(node) = waiting.pop() {
            waiting.extend(next_to.remove(node).into_iter().flatten().filter(|next| reached.insert(next)));
        }
        Some((first, self.nodes.keys().find(|node| !reached.contains(node.as_str()))?))
    }

    /// Of nodes, and of links.
    pub(crate) fn counts(&self) -> (usize, usize) {
        (self.nodes.len(), self.links.len())
    }
}
