//! A topology as a TOML profile. It leaves out what is the default.

use toml_writer::{ToTomlKey, ToTomlValue};
use tsn_profiles::chip::Model;
use tsnd::inventory::Port;

use super::{Topology, label};

const USUAL_MTU: u32 = 1500;
const USUAL_QUEUES: u32 = 4;

pub(crate) fn quoted(text: impl ToString) -> String {
    text.to_string().to_toml_value()
}

/// Those that have a value.
fn pairs<const N: usize>(keys: [(&str, Option<String>); N]) -> Vec<String> {
    keys.into_iter().filter_map(|(key, value)| Some(format!("{key} = {}", value?))).collect()
}

pub(crate) fn port(port: &Port) -> String {
    let keys = pairs([
        ("model", (port.model != Model::Generic).then(|| quoted(port.model))),
        ("mac", port.mac.map(quoted)),
        ("queues", port.queues.filter(|count| *count < USUAL_QUEUES).map(|count| count.to_string())),
        ("mtu", (![0, USUAL_MTU].contains(&port.mtu)).then(|| port.mtu.to_string())),
    ]);
    if keys.is_empty() { "{}".into() } else { format!("{{ {} }}", keys.join(", ")) }
}

impl Topology {
    pub(crate) fn to_toml(&self) -> String {
        let mut lines = vec!["version = 1".to_owned()];
        for (name, node) in &self.nodes {
            let flag = |is_set: bool| is_set.then(|| "true".into());
            lines.push(format!("\n[node.{}]", name.to_toml_key()));
            lines.extend(pairs([("bridge", flag(node.is_bridge)), ("hardware", flag(node.is_only_heard))]));
            // A bridge numbers `p2` before `p10`.
            let mut ports: Vec<_> = node.ports.iter().collect();
            ports.sort_by_key(|(name, _)| (name.len(), *name));
            lines.extend(
                ports
                    .into_iter()
                    .map(|(name, found)| format!("port.{} = {}", name.to_toml_key(), port(found))),
            );
        }
        for link in &self.links {
            let [near, far] = link.ends.each_ref().map(|end| quoted(label(end)));
            lines.push(format!("\n[[link]]\nends = [{near}, {far}]"));
            lines.extend(pairs([
                ("speed", link.speed.map(quoted)),
                ("propagation-delay", link.delay.map(quoted)),
            ]));
        }
        lines.join("\n") + "\n"
    }
}
