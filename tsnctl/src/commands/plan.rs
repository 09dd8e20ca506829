use std::fs;
use std::path::{Path, PathBuf};

use serde_json::json;
use tsn_profiles::export::Format;
use tsn_profiles::{NodeConfig, Plan};

use super::Context;
use crate::exit::{Exit, Failure, Result};
use crate::input::{PlanningArguments, some_of};
use crate::render;

/// Nobody reads the JSON of more.
const MOST_STREAMS_TO_READ: usize = 100;

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum Emit {
    /// For each node, a shell script of tc, ip, bridge and ethtool commands
    Tc,
    /// 802.1Qcc Status groups, as status.json
    Status,
    /// For each bridge, its configuration in the IEEE's YANG modules, as JSON and XML
    Yang,
    /// For each node with a DDS stream, its Cyclone DDS configuration; and the Ethernet streams' locators
    Cyclonedds,
    /// GCL.csv, OFFSET.csv, ROUTE.csv and QUEUE.csv, for a profile from tsnkit's files
    Tsnkit,
    /// One page with the topology, each stream's latency, the links' load and the gates, as plan.html
    Html,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    planning: PlanningArguments,
    /// Show one stream's queue, window and bound at each hop
    #[arg(long, value_name = "STREAM", conflicts_with = "emit")]
    explain: Option<String>,
    /// Give the plan in another form
    #[arg(long, value_name = "KIND")]
    emit: Option<Emit>,
    /// Write that into this directory, and not to standard output
    #[arg(long, value_name = "DIR", requires = "emit")]
    out: Option<PathBuf>,
}

pub(crate) fn run(arguments: &Arguments, context: &Context) -> Result {
    let planner = arguments.planning.planner()?;
    let plan = planner.plan();
    let export = |format| -> Result<_> {
        let export = planner.profile().export(&plan, format)?;
        export.warnings.iter().for_each(|warning| render::complain(&format!("warning: {warning}")));
        Ok(export.files)
    };
    let files = match arguments.emit {
        Some(Emit::Tc) => scripts(&plan)?,
        Some(Emit::Status) => export(Format::Status)?,
        Some(Emit::Yang) => export(Format::Yang)?,
        Some(Emit::Cyclonedds) => export(Format::CycloneDds)?,
        Some(Emit::Tsnkit) => export(Format::Tsnkit)?,
        Some(Emit::Html) => export(Format::Html)?,
        None => Vec::new(),
    };
    let files: Vec<(String, String)> =
        files.into_iter().map(|(name, content)| (file_name(&name), content)).collect();
    if let Some(name) = &arguments.explain {
        let names = || plan.streams.iter().map(|stream| &*stream.spec.name);
        let missing = || {
            Failure::usage(
                format!("there is no stream {name:?}"),
                format!("name one of {}", some_of(names())),
            )
        };
        let stream = plan.streams.iter().find(|stream| stream.spec.name == *name).ok_or_else(missing)?;
        context.output.show(stream, || render::plan::hops(&plan, stream))?;
    } else if arguments.emit.is_some() && arguments.out.is_none() {
        let by_name: serde_json::Map<_, _> =
            files.iter().map(|(name, content)| (name.clone(), json!(content))).collect();
        let text = || files.iter().map(|(_, content)| content.as_str()).collect::<Vec<_>>().join("\n");
        context.output.show(&json!({"files": by_name}), text)?;
    } else {
        arguments.out.iter().try_for_each(|directory| write(directory, &files))?;
        context.output.show_as(
            &plan,
            || render::plan::plan(&plan),
            plan.streams.len() <= MOST_STREAMS_TO_READ,
        )?;
    }
    let any_refused = render::plan::complain_of(&plan.streams);
    // The process is about to end, and freeing a large plan piece by piece takes a tenth of its time.
    std::mem::forget((plan, planner));
    Ok(if any_refused { Exit::Refused } else { Exit::Done })
}

/// Each file's name and content.
fn scripts(plan: &Plan) -> Result<Vec<(String, String)>> {
    let configs = plan
        .nodes
        .iter()
        .filter(|node| !node.hardware)
        .filter_map(|node| plan.node_config(&node.name))
        .filter(|config| !config.ports.is_empty());
    let script = |config: NodeConfig| {
        if config.streams.iter().flat_map(|stream| &stream.egress).any(|egress| egress.regulation.is_some()) {
            let (node, cure) =
                (&config.node, r#"for bounds that hold without them, set regulator = "none" on it"#);
            render::complain(&format!("warning: the script for {node:?} has no regulators; {cure}"));
        }
        Ok((format!("{}.sh", config.node), tsnd::script(&config)?))
    };
    configs.map(script).collect()
}

/// Escaped as in a URL, so that no node's name leads out of the directory or onto another's file.
fn file_name(name: &str) -> String {
    let escaped = |byte: u8| {
        if byte.is_ascii_alphanumeric() || b"._-".contains(&byte) {
            char::from(byte).to_string()
        } else {
            format!("%{byte:02X}")
        }
    };
    name.bytes().map(escaped).collect()
}

fn write(directory: &Path, files: &[(String, String)]) -> Result<()> {
    fs::create_dir_all(directory).map_err(|error| {
        Failure::at_run_time(format!("cannot make {}: {error}", directory.display()), "choose another --out")
    })?;
    files.iter().try_for_each(|(name, content)| render::write_file(&directory.join(name), content))
}
