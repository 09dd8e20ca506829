//! A topology as a TOML profile. It leaves out what is the default.

use tsn_profiles::chip::Model;
use tsnd::inventory::Port;

use super::{Topology, label};

const USUAL_MTU: u32 = 1500;
const USUAL_QUEUES: u32 = 4;

pub(crate) fn quoted(text: impl ToString) -> String {
    toml::Value::String(text.to_string()).to_string()
}

pub(crate) fn key(name: &str) -> String {
    let is_bare =
        !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    if is_bare { name.into() } else { format!("\"{}\"", name.replace('\\', "\\\\").replace('"', "\\\"")) }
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
            lines.push(format!("\n[node.{}]", key(name)));
            lines.extend(pairs([("bridge", flag(node.is_bridge)), ("hardware", flag(node.is_only_heard))]));
            // A bridge numbers `p2` before `p10`.
            let mut ports: Vec<_> = node.ports.iter().collect();
            ports.sort_by_key(|(name, _)| (name.len(), *name));
            lines.extend(
                ports.into_iter().map(|(name, found)| format!("port.{} = {}", key(name), port(found))),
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
