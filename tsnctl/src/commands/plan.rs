use std::fs;
use std::path::{Path, PathBuf};

use serde_json::json;
use tsn_profiles::Plan;

use super::Context;
use crate::exit::{Exit, Failure, Result};
use crate::{input, render};

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum Emit {
    /// For each node, a shell script of tc, ip, bridge and ethtool commands
    Tc,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    /// TOML profiles and 802.1Qcc JSON files, which are merged
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Give the plan in another form
    #[arg(long, value_name = "KIND")]
    emit: Option<Emit>,
    /// Write that into this directory, and not to standard output
    #[arg(long, value_name = "DIR", requires = "emit")]
    out: Option<PathBuf>,
}

pub(crate) fn run(arguments: &Arguments, context: &Context) -> Result {
    let plan = input::read(&arguments.files)?.plan();
    let files = match arguments.emit {
        Some(Emit::Tc) => scripts(&plan)?,
        None => Vec::new(),
    };
    if arguments.emit.is_some() && arguments.out.is_none() {
        let by_name: serde_json::Map<_, _> =
            files.iter().map(|(name, content)| (name.clone(), json!(content))).collect();
        let text = || files.iter().map(|(_, content)| content.as_str()).collect::<Vec<_>>().join("\n");
        context.output.show(&json!({"files": by_name}), text)?;
    } else {
        arguments.out.iter().try_for_each(|directory| write(directory, &files))?;
        context.output.show(&plan, || render::plan::plan(&plan))?;
    }
    Ok(if render::plan::complain_of_refusals(&plan) { Exit::Refused } else { Exit::Done })
}

/// Each file's name and content.
fn scripts(plan: &Plan) -> Result<Vec<(String, String)>> {
    let configs = plan
        .nodes
        .iter()
        .filter_map(|node| plan.node_config(&node.name))
        .filter(|config| !config.ports.is_empty());
    configs.map(|config| Ok((file_name(&config.node, "sh"), tsnd::script(&config)?))).collect()
}

/// Escaped as in a URL, so that no node's name leads out of the directory or onto another's file.
fn file_name(node: &str, extension: &str) -> String {
    let escaped = |byte: u8| {
        if byte.is_ascii_alphanumeric() || b"._-".contains(&byte) {
            char::from(byte).to_string()
        } else {
            format!("%{byte:02X}")
        }
    };
    format!("{}.{extension}", node.bytes().map(escaped).collect::<String>())
}

fn write(directory: &Path, files: &[(String, String)]) -> Result<()> {
    let written = fs::create_dir_all(directory)
        .and_then(|()| files.iter().try_for_each(|(name, content)| fs::write(directory.join(name), content)));
    written.map_err(|error| {
        Failure::at_run_time(
            format!("cannot write into {}: {error}", directory.display()),
            "choose another --out",
        )
    })
}
