//! From a bridge's configuration and its part of a plan to an `edit-config`, and back.
//!
//! Merging the plan in would leave an earlier plan's gate entries and streams behind. Replacing whole
//! modules would wipe what the bridge is managed through. So the parts that a plan owns are replaced
//! or deleted one by one, and the rest is never named.

#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};

use super::xml::Element;

const COMPONENT: &str = "bridges/bridge/component";
const BRIDGE_PORT: &str = "interfaces/interface/bridge-port";

/// Their children are partly the plan's and partly the user's.
const SHARED: [&str; 8] = [
    "bridges",
    "bridge",
    "component",
    "filtering-database",
    "bridge-vlan",
    "interfaces",
    "interface",
    "bridge-port",
];
/// These are the plan's alone: what it does not have of them goes.
const OWNED: [&str; 8] = [
    "stream-identity",
    "stream-filters",
    "stream-gates",
    "flow-meters",
    "transmission-selection-algorithm-table",
    "gate-parameter-table",
    "cbsa",
    "frame-preemption-parameters",
];
/// The plan sets these, and leaves alone those that it does not have.
const SET: [&str; 6] =
    ["traffic-class", "filtering-entry", "vlan-registration-entry", "vlan", "bridge-name", "component-name"];
/// What the plan can only guess at. A bridge that has them keeps its own.
const GUESSED: [&str; 3] = ["address", "bridge-type", "type"];

fn keys_of(list: &str) -> &'static [&'static str] {
    match list {
        "bridge" | "component" | "interface" => &["name"],
        "filtering-entry" => &["database-id", "vids", "address"],
        "vlan-registration-entry" => &["database-id", "vids"],
        "vlan" => &["vid"],
        "port-map" => &["port-ref"],
        "stream-identity" | "gate-control-entry" => &["index"],
        "stream-filter-instance-table" => &["stream-filter-instance-id"],
        "stream-gate-instance-table" => &["stream-gate-instance-id"],
        "flow-meter-instance-table" => &["flow-meter-instance-id"],
        "transmission-selection-algorithm-map" | "cbsa-parameter-table" => &["traffic-class"],
        _ => &[],
    }
}

/// A maker's own module may use the same names.
fn is_among(element: &Element, names: &[&str]) -> bool {
    let modules = ["urn:ieee:std:802.1Q:yang:", "urn:ietf:params:xml:ns:yang:ietf-interfaces"];
    names.contains(&&*element.name) && modules.iter().any(|module| element.namespace.starts_with(module))
}

/// What tells an element from its siblings.
type Identity<'a> = (&'a str, &'a str, Vec<String>);

fn identity(element: &Element) -> Identity<'_> {
    let keys = keys_of(&element.name).iter().flat_map(|key| element.all(key)).map(comparable);
    (&element.namespace, &element.name, keys.collect())
}

/// A server may give a MAC address back in the other case.
fn comparable(leaf: &Element) -> String {
    if leaf.name.ends_with("address") || leaf.name.ends_with("-mac") {
        leaf.value().to_lowercase()
    } else {
        leaf.value().into()
    }
}

fn children_by_identity(element: &Element) -> HashMap<Identity<'_>, &Element> {
    element.children.iter().map(|child| (identity(child), child)).collect()
}

fn keys(element: &Element) -> Vec<Element> {
    keys_of(&element.name).iter().flat_map(|key| element.all(key)).cloned().collect()
}

/// A container with nothing in it is the same as none. `wildcard` is the one leaf that has no value.
fn is_void(element: &Element) -> bool {
    element.text.is_empty() && element.name != "wildcard" && element.children.iter().all(is_void)
}

fn is_same(a: &Element, b: &Element) -> bool {
    let others = children_by_identity(b);
    let count = |element: &Element| element.children.iter().filter(|child| !is_void(child)).count();
    // Entries of a list that is unknown here cannot be paired, and then only equality helps.
    let has_twin = |child: &Element| others.get(&identity(child)).is_some_and(|other| is_same(child, other));
    a == b
        || comparable(a) == comparable(b)
            && count(a) == count(b)
            && a.children.iter().all(|child| is_void(child) || has_twin(child))
}

/// Gives the plan's bridge the names and port numbers that the real one has. Returns whether it told
/// the number of every port.
pub(crate) fn adapt(
    planned: &mut Element,
    running: &Element,
    numbered_ports: &Element,
) -> Result<bool, String> {
    for (path, reference) in [("bridges/bridge", "bridge-name"), (COMPONENT, "component-name")] {
        let name = match running.all(&format!("{path}/name"))[..] {
            [] => continue,
            [only] => only.text.clone(),
            _ => return Err("it has several bridges or components, and the plan is for one".into()),
        };
        for path in [format!("{path}/name"), format!("{BRIDGE_PORT}/{reference}")] {
            planned.all_mut(&path).into_iter().for_each(|leaf| leaf.text.clone_from(&name));
        }
    }
    let told = numbered_ports.all("interfaces/interface").into_iter();
    let told: HashMap<&str, &str> =
        told.filter_map(|port| port.text_at("name").zip(port.text_at("bridge-port/port-number"))).collect();
    // The plan numbers the ports from 1, in its own order.
    let numbers = planned.all("interfaces/interface/name").into_iter().zip(1u32..);
    let numbers = numbers.map(|(name, place)| Some((place.to_string(), *told.get(&*name.text)?)));
    let Some(numbers) = numbers.collect::<Option<HashMap<_, _>>>() else { return Ok(false) };
    for list in ["filtering-entry", "vlan-registration-entry"] {
        for reference in planned.all_mut(&format!("{COMPONENT}/filtering-database/{list}/port-map/port-ref"))
        {
            reference.text = numbers.get(&reference.text).map_or(reference.text.clone(), |&own| own.into());
        }
    }
    Ok(true)
}

/// The configuration that the bridge should have.
pub(crate) fn overlay(running: &Element, planned: &Element) -> Element {
    let mut wanted = running.clone();
    // An address's entry is an earlier plan's if one of the bridge's streams has that address.
    let address = |element: &Element, mac, vlan| {
        Some((element.text_at(mac)?.to_lowercase(), element.text_at(vlan)?.to_owned()))
    };
    let streams = running.all("stream-identity/null-stream-identification").into_iter();
    let streams: HashSet<_> =
        streams.filter_map(|stream| address(stream, "destination-mac", "vlan")).collect();
    for database in wanted.all_mut(&format!("{COMPONENT}/filtering-database")) {
        database
            .children
            .retain(|entry| address(entry, "address", "vids").is_none_or(|it| !streams.contains(&it)));
    }
    merge(&wanted, planned)
}

fn merge(present: &Element, planned: &Element) -> Element {
    let (old, new) = (children_by_identity(present), children_by_identity(planned));
    let own = planned.children.iter().map(|child| match (old.get(&identity(child)), &*child.name) {
        (Some(&old), name) if GUESSED.contains(&name) || name == "vlan" => old.clone(),
        // Ports that the plan does not use stay in their VLANs.
        (Some(old), name) if SHARED.contains(&name) || name == "vlan-registration-entry" => merge(old, child),
        _ => child.clone(),
    });
    let stays = |child: &&Element| !is_among(child, &OWNED) && !new.contains_key(&identity(child));
    planned.with(own.chain(present.children.iter().filter(stays).cloned()).collect())
}

/// The edit that makes `to` of `from`, in the parts that a plan can touch; `None` if they are alike there.
pub(crate) fn difference(from: &Element, to: &Element) -> Option<Element> {
    let (old, new) = (children_by_identity(from), children_by_identity(to));
    let is_ours = |child: &&Element| {
        [&SHARED[..], &OWNED, &SET, &GUESSED].iter().any(|names| is_among(child, names)) && !is_void(child)
    };
    let is_container = |child: &Element| SHARED.contains(&&*child.name) && keys_of(&child.name).is_empty();
    let gone = from
        .children
        .iter()
        .filter(is_ours)
        .filter(|old| new.get(&identity(old)).is_none_or(|it| is_void(it)));
    let deleted = gone.filter_map(|child| {
        // It may hold what is not ours.
        if is_container(child) {
            return difference(child, &child.with(Vec::new()));
        }
        let mut deleted = if child.children.is_empty() { child.clone() } else { child.with(keys(child)) };
        deleted.operation = Some("delete");
        Some(deleted)
    });
    let changed = to.children.iter().filter(is_ours).filter_map(|child| match old.get(&identity(child)) {
        None => Some(child.clone()),
        Some(old) if SHARED.contains(&&*child.name) => difference(old, child),
        Some(old) if is_same(old, child) => None,
        Some(_) => {
            let mut replacement = child.clone();
            replacement.operation = Some("replace");
            Some(replacement)
        }
    });
    let edits: Vec<Element> = deleted.chain(changed).collect();
    (!edits.is_empty()).then(|| to.with([keys(to), edits].concat()))
}

fn label(element: &Element) -> String {
    [vec![element.name.clone()], identity(element).2].concat().join(" ")
}

/// What an edit does to which part, for people.
pub(crate) fn describe(edit: &Element) -> Vec<String> {
    let mut lines = Vec::new();
    for child in edit.children.iter().filter(|child| !keys_of(&edit.name).contains(&&*child.name)) {
        let label = label(child);
        if child.operation.is_some() || !SHARED.contains(&&*child.name) {
            lines.push(format!("{} {label}", child.operation.unwrap_or("add")));
        } else {
            let port = if child.name == "interface" { format!(" of {label}") } else { String::new() };
            lines.extend(describe(child).into_iter().map(|line| line + &port));
        }
    }
    lines
}

/// The first thing in `running` that is not as `wanted` has it, though a server may add defaults and state.
pub(crate) fn shortfall(running: &Element, wanted: &Element) -> Option<String> {
    let (present, planned) = (children_by_identity(running), children_by_identity(wanted));
    let is_entry = |child: &Element| !keys_of(&child.name).is_empty() && !child.children.is_empty();
    let is_spare = |child: &&Element| is_entry(child) && !planned.contains_key(&identity(child));
    if let Some(spare) = running.children.iter().find(is_spare) {
        return Some(format!("{} is not in the plan", label(spare)));
    }
    let is_known = |child: &&Element| {
        // `config-change` is an order, and the limits are the bridge's to state.
        let is_its_own = child.name == "config-change"
            || child.name.starts_with("supported-")
            || child.name.starts_with("max-flow");
        !is_its_own && planned.get(&identity(child)).is_some_and(|it| std::ptr::eq(*it, *child))
    };
    wanted.children.iter().filter(is_known).find_map(|child| match present.get(&identity(child)) {
        Some(found) if comparable(found) != comparable(child) => {
            Some(format!("{} is {:?}, and not {:?}", child.name, found.value(), child.value()))
        }
        Some(found) => shortfall(found, child).map(|inner| format!("{}/{inner}", label(child))),
        None if is_entry(child) => Some(format!("{} is missing", label(child))),
        None if child.name.strip_prefix("priority") == Some(&child.text) => None,
        // A server may leave out a leaf that has its default, and no other default is `true` or above 0.
        None if child.text == "true" || child.text.parse::<u64>().is_ok_and(|number| number > 0) => {
            Some(format!("{} is missing", child.name))
        }
        None => shortfall(&child.with(Vec::new()), child).map(|inner| format!("{}/{inner}", label(child))),
    })
}
