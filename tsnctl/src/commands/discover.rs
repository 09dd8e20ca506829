use std::collections::BTreeSet;

use serde_json::json;
use tsn_profiles::{Profile, Source};
use tsnd::api::Error;

use super::Context;
use crate::exit::{Exit, Failure, Result};
use crate::network::topology::{Topology, strangers};
use crate::network::{Inventory, LOGINS_AT_ONCE, Reach, in_parallel};
use crate::remote::{Request, Route, Session};
use crate::render::{complain, counted, printable};

/// As many as a profile may have.
const MOST_NODES: usize = 10_000;

#[derive(Debug, clap::Args)]
#[command(after_help = "It prints the nodes and links of a TOML profile. Each host needs lldpd.")]
pub(crate) struct Arguments {
    /// The Linux hosts to ask, besides those that --target and --local name
    #[arg(value_name = "NODE", required_unless_present_any = ["targets", "local"])]
    nodes: Vec<String>,
    /// Also log in to their neighbours, and so on, by the names that these give
    #[arg(long)]
    follow: bool,
    /// Leave out this port of every host, or of one
    #[arg(long = "ignore-port", value_name = "[NODE:]PORT")]
    ignored: Vec<String>,
    #[command(flatten)]
    reach: Reach,
}

/// The hosts that have answered, by their nodes' names.
#[derive(Default)]
struct Found(Vec<(String, Inventory)>);

impl Found {
    fn hosts(&self) -> Vec<(&str, &Inventory)> {
        self.0.iter().map(|(node, inventory)| (&**node, inventory)).collect()
    }

    /// Returns those that did not answer, or that have answered under another name.
    fn ask(
        &mut self,
        routes: Vec<(String, Route)>,
        reach: &Reach,
        context: &Context,
    ) -> Vec<(String, Error)> {
        let mut failures = Vec::new();
        for (node, answer) in in_parallel(routes, LOGINS_AT_ONCE, |(node, route)| {
            (node, Session::new(&context.ssh, route).ask::<Inventory>(&Request::Inventory, reach.deadline()))
        }) {
            match answer.and_then(|inventory| inventory.unless_among(&self.0)) {
                Ok(inventory) => self.0.push((node, inventory)),
                Err(error) => failures.push((node, error)),
            }
        }
        failures
    }
}

pub(crate) fn run(Arguments { nodes, follow, ignored, reach }: &Arguments, context: &Context) -> Result {
    let mut tried: BTreeSet<String> =
        nodes.iter().map(String::as_str).chain(reach.named()).map(Into::into).collect();
    if let Some(name) =
        tried.iter().find(|name| name.is_empty() || name.contains(|c: char| c == ':' || c.is_control()))
    {
        return Err(Failure::usage(
            format!("{name:?} cannot name a node"),
            "name it with --target NODE=SSH-TARGET",
        ));
    }
    let routes = tried.iter().map(|node| Ok((node.clone(), reach.route(node)?))).collect::<Result<_>>()?;
    let mut found = Found::default();
    let failures = found.ask(routes, reach, context);
    if let Some((_, first)) = failures.first() {
        let causes: Vec<String> =
            failures.iter().map(|(node, error)| printable(&format!("{node}: {error}"))).collect();
        return Err(Error::new(first.kind, causes.join("\n  "), printable(&first.help)).into());
    }

    let mut warnings = Vec::new();
    while *follow && tried.len() < MOST_NODES {
        // A neighbour may name a host, but no user, port or path.
        let is_host_name =
            |name: &String| name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
        let next = strangers(&found.hosts(), ignored).into_iter().filter(is_host_name);
        let next = next.filter(|name| tried.insert(name.clone()));
        let routes: Vec<_> = next.filter_map(|name| Some((name.clone(), reach.route(&name).ok()?))).collect();
        if routes.is_empty() {
            break;
        }
        warnings.extend(
            found.ask(routes, reach, context).into_iter().map(|(node, error)| format!("{node}: {error}")),
        );
    }

    let topology = Topology::new(&found.hosts(), ignored);
    warnings.extend(topology.warnings.iter().cloned());
    warnings.iter().for_each(|warning| complain(&format!("warning: {}", printable(warning))));
    let (text, (nodes, links)) = (topology.to_toml(), topology.counts());
    if links == 0 {
        let help = "run lldpd on every host, and give it 30 s to hear its neighbours";
        return Err(Failure::at_run_time("no link was found", help));
    }
    Profile::read(&[Source::new("the topology", text.as_str())]).map_err(|error| {
        let cause = error.problems.first().map(|problem| printable(&problem.message)).unwrap_or_default();
        Failure::at_run_time(
            format!("what was found makes no profile: {cause}"),
            "pass --ignore-port for that port",
        )
    })?;
    context
        .output
        .show(&json!({"profile": text, "nodes": nodes, "links": links, "warnings": warnings}), || {
            text.clone()
        })?;
    complain(&format!("found {} and {}", counted(nodes, "node"), counted(links, "link")));
    Ok(Exit::Done)
}
