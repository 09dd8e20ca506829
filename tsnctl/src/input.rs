//! Profiles from files, and this host's part of them.

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use tsn_profiles::plan::PlannedNode;
use tsn_profiles::{NodeConfig, Plan, Planner, Profile, ReadOptions, Source};

use crate::exit::{Failure, Result};
use crate::render::complain;
use crate::render::progress::ProgressLine;

/// A plan is many times the size of its profile.
pub(crate) const LARGEST_PLAN: u64 = 2 << 30;

/// The files that have come with a command through `--host`. It then reads no others.
pub(crate) static FORWARDED: OnceLock<HashMap<PathBuf, Vec<u8>>> = OnceLock::new();

/// What files leave to the user's choice.
#[derive(Debug, clap::Args)]
pub(crate) struct Choices {
    /// The deployment library or scenario, of a DDS-TSN design that has several
    #[arg(long, value_name = "NAME")]
    scenario: Option<String>,
    /// Pass over the 802.1Qcc Status groups in the files, and plan their streams anew
    #[arg(long)]
    replan: bool,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Files {
    /// TOML profiles, 802.1Qcc groups, DDS-TSN designs and CSV stream lists, which are merged
    #[arg(required = true, value_name = "FILE")]
    pub(crate) files: Vec<PathBuf>,
    #[command(flatten)]
    pub(crate) choices: Choices,
}

/// What to plan.
#[derive(Debug, clap::Args)]
pub(crate) struct PlanningArguments {
    #[command(flatten)]
    files: Files,
    /// Leave the streams of this earlier `tsnctl plan --json` where they are
    #[arg(long, value_name = "PLAN.json")]
    keep: Option<PathBuf>,
}

impl Choices {
    pub(crate) fn options(&self) -> ReadOptions {
        let mut options = ReadOptions::default();
        (options.scenario, options.replan) = (self.scenario.clone(), self.replan);
        options
    }

    /// Tells of any warnings.
    pub(crate) fn read(&self, files: &[PathBuf]) -> Result<Profile> {
        Profile::read_with(&sources(files)?, &self.options()).map_err(Failure::Input).inspect(warn_of_files)
    }
}

pub(crate) fn warn_of_files(profile: &Profile) {
    profile.warnings().iter().for_each(|warning| complain(&format!("{warning}\n")));
}

impl Files {
    pub(crate) fn read(&self) -> Result<Profile> {
        self.choices.read(&self.files)
    }
}

impl PlanningArguments {
    pub(crate) fn planner(&self) -> Result<Planner> {
        Ok(planner(self.files.read()?, self.keep.as_deref().map(read_plan).transpose()?.as_ref()))
    }
}

pub(crate) fn planner(profile: Profile, keep: Option<&Plan>) -> Planner {
    let line = ProgressLine::new();
    Planner::new(profile, keep, &|progress| line.show(progress))
}

/// One byte past the limit is enough to refuse the file.
pub(crate) fn bytes_of(path: &Path, limit: u64) -> Result<Vec<u8>> {
    if let Some(files) = FORWARDED.get() {
        return files.get(path).cloned().ok_or_else(|| {
            let message = format!("{} has not come with the command", path.display());
            Failure::usage(message, "use the same release of tsnctl on both hosts")
        });
    }
    let mut bytes = Vec::new();
    File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes)).map_err(|error| {
        Failure::usage(
            format!("cannot read {}: {error}", path.display()),
            "check the file's name and permissions",
        )
    })?;
    Ok(bytes)
}

pub(crate) fn sources(files: &[PathBuf]) -> Result<Vec<Source>> {
    files
        .iter()
        .map(|path| Ok(Source::new(path.display().to_string(), bytes_of(path, Source::MAX_BYTES as u64)?)))
        .collect()
}

pub(crate) fn read_plan(path: &Path) -> Result<Plan> {
    #[derive(serde::Deserialize)]
    struct Versioned {
        version: u32,
    }
    let (name, bytes) = (path.display(), bytes_of(path, LARGEST_PLAN)?);
    if bytes.len() as u64 > LARGEST_PLAN {
        return Err(Failure::usage(
            format!("{name} is larger than the limit of {} GiB", LARGEST_PLAN >> 30),
            "split the network",
        ));
    }
    // PowerShell saves what a command prints as UTF-16.
    let source = Source::new("", bytes);
    let text = source.text();
    let plan: serde_json::Result<Plan> = serde_json::from_str(&text);
    // A later version may be unreadable for that reason alone.
    let version = plan
        .as_ref()
        .map(|plan| plan.version)
        .or_else(|_| serde_json::from_str(&text).map(|Versioned { version }| version));
    if let Some(version) = version.ok().filter(|version| *version > Plan::VERSION) {
        return Err(Failure::usage(
            format!("{name} is a plan of version {version}, which is newer than {}", Plan::VERSION),
            "upgrade tsnctl",
        ));
    }
    plan.map_err(|error| {
        Failure::usage(
            format!("{name} is not a plan: {error}"),
            "give it what `tsnctl plan --json` has printed",
        )
    })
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
        let own = tsnd::inventory::addresses();
        only(&|node| node.ports.iter().any(|port| port.mac.is_some_and(|mac| own.contains(&mac))))
    };
    let by_name = || tsnd::inventory::host_name().and_then(|host| only(&|node| node.name == host));
    let chosen = name.or_else(|| only(&|_| true)).or_else(by_address).or_else(by_name);
    if let Some(node) = plan.nodes.iter().find(|node| node.hardware && Some(&*node.name) == chosen) {
        let help = "configure it with its own tools, from `tsnctl plan --emit yang`";
        return Err(Failure::usage(format!("{:?} is hardware, and runs no tsnd", node.name), help));
    }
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
