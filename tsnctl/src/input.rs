//! Profiles from files, and this host's part of them.

use std::fs::File;
use std::io::Read;
use std::path::PathBuf;

use tsn_profiles::plan::PlannedNode;
use tsn_profiles::{NodeConfig, Plan, Profile, Source};

use crate::exit::{Failure, Result};

pub(crate) fn read(files: &[PathBuf]) -> Result<Profile> {
    let source = |path: &PathBuf| {
        let mut bytes = Vec::new();
        // One byte past the limit is enough for the reader to refuse the file.
        let read =
            File::open(path).and_then(|file| file.take(Source::MAX_BYTES as u64 + 1).read_to_end(&mut bytes));
        read.map_err(|error| {
            Failure::usage(
                format!("cannot read {}: {error}", path.display()),
                "check the file's name and permissions",
            )
        })?;
        Ok(Source::new(path.display().to_string(), bytes))
    };
    Profile::read(&files.iter().map(source).collect::<Result<Vec<_>>>()?).map_err(Failure::Input)
}

/// The part of the node called `name`; without a name, of the only node, or the one with a MAC
/// address or the name of this host.
pub(crate) fn node_config(plan: &Plan, name: Option<&str>) -> Result<NodeConfig> {
    let only = |test: &dyn Fn(&PlannedNode) -> bool| match plan
        .nodes
        .iter()
        .filter(|node| test(node))
        .collect::<Vec<_>>()[..]
    {
        [node] => Some(node.name.as_str()),
        _ => None,
    };
    let by_address = || {
        let own: Vec<_> = tsnd::probe::interfaces().into_iter().filter_map(|(_, mac)| mac).collect();
        only(&|node| node.ports.iter().any(|port| port.mac.is_some_and(|mac| own.contains(&mac))))
    };
    let by_name = || tsnd::probe::host_name().and_then(|host| only(&|node| node.name == host));
    let chosen = name.or_else(|| only(&|_| true)).or_else(by_address).or_else(by_name);
    chosen.and_then(|name| plan.node_config(name)).ok_or_else(|| {
        let message = name.map_or("cannot tell which node this host is".into(), |name| {
            format!("the profile has no node {name:?}")
        });
        match &plan.nodes[..] {
            [] => Failure::usage(
                "the profile has no nodes and no streams",
                "add a stream, or use `tsnctl clear`",
            ),
            nodes => Failure::usage(
                message,
                format!("pass --node with one of {}", some_of(nodes.iter().map(|node| node.name.as_str()))),
            ),
        }
    })
}

/// The first few of a list that may be long.
pub(crate) fn some_of<'a>(names: impl Iterator<Item = &'a str>) -> String {
    const MOST: usize = 12;
    names
        .take(MOST + 1)
        .enumerate()
        .map(|(index, name)| if index < MOST { name } else { "..." })
        .collect::<Vec<_>>()
        .join(", ")
}
