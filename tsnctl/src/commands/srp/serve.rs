//! The planner of the hybrid model: it hears what the bridges hear, and deploys the plan with its answers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use nix::sys::signal::{SigSet, Signal};
use serde_json::json;
use tsn_profiles::Planner;
use tsnd::api::Error;
use tsnd::api::hybrid::{Answers, Heard};

use super::decision::{Decision, decide};
use super::hearing::hear;
use super::topology::Topology;
use crate::commands::Context;
use crate::exit::{Exit, Failure, Result};
use crate::input::PlanningArguments;
use crate::network::deployment::{Deployment, Selection, Terms};
use crate::network::transaction::Timing;
use crate::render::{self, complain, counted, printable};

const RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// A deploy takes a login on each bridge, so what comes within this time goes into the same one.
const GATHERING: Duration = Duration::from_millis(100);

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    planning: PlanningArguments,
    #[command(flatten)]
    selection: Selection,
}

enum News {
    From(String, std::result::Result<Heard, Error>),
    Stop,
}

struct Server<'a> {
    arguments: &'a Arguments,
    context: &'a Context,
    /// With the profile's own streams alone.
    base: Planner,
    topology: Topology,
    heard: BTreeMap<String, Heard>,
    /// The origin of the last deploy, if that has succeeded.
    deployed: Option<String>,
    /// Each is given once.
    warnings: BTreeSet<String>,
}

pub(super) fn run(arguments: &Arguments, context: &Context) -> Result {
    let base = arguments.planning.planner()?;
    let plan = base.plan();
    if render::plan::complain_of(&plan.streams) {
        complain("nothing was changed; all of the profile's own streams must fit");
        return Ok(Exit::Refused);
    }
    let topology = Topology::new(base.profile(), &plan)?;
    let left_alone = Deployment::new(base.profile(), &plan, &arguments.selection)?.left_alone;
    if let Some(bridge) = topology.bridges.iter().find(|bridge| left_alone.contains(&bridge.as_str())) {
        return Err(Failure::usage(
            format!("{bridge:?} cannot be skipped"),
            "streams may need every Linux bridge",
        ));
    }

    // A signal ends it between two deploys.
    let signals: SigSet = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP].into_iter().collect();
    let _ = signals.thread_block();
    let (sender, news) = mpsc::channel();
    for bridge in topology.bridges.clone() {
        let reach = &arguments.selection.reach;
        let (ssh, route, timeout, sender) =
            (context.ssh.clone(), reach.route(&bridge)?, reach.timeout(), sender.clone());
        let take = move |heard| sender.send(News::From(bridge.clone(), heard)).is_ok();
        std::thread::spawn(move || hear(&ssh, route, timeout, take));
    }
    std::thread::spawn(move || signals.wait().is_ok() && sender.send(News::Stop).is_ok());
    let (heard, deployed, warnings) = Default::default();
    Server { arguments, context, base, topology, heard, deployed, warnings }.serve(&news)
}

impl Server<'_> {
    fn serve(&mut self, news: &Receiver<News>) -> Result {
        let mut is_behind = false;
        loop {
            let first = news.recv_timeout(if is_behind { RETRY_INTERVAL } else { Duration::MAX });
            std::thread::sleep(GATHERING);
            for item in first.into_iter().chain(news.try_iter()) {
                let News::From(bridge, heard) = item else { return Ok(Exit::Done) };
                is_behind |= self.take_in(bridge, heard)?;
            }
            if is_behind && self.heard.len() == self.topology.bridges.len() {
                is_behind = !self.deploy(&decide(&self.base, &self.topology, &self.heard), None)?;
            }
        }
    }

    /// Returns whether it is news. What a lost bridge has heard still stands.
    fn take_in(&mut self, bridge: String, heard: std::result::Result<Heard, Error>) -> Result<bool> {
        let before = self.heard.get(&bridge);
        let heard =
            match heard.map_err(|error| (format!("cannot hear {bridge:?}: {}", error.message), error.help)) {
                Ok(heard) => heard,
                Err((message, help)) if before.is_none() => {
                    return Err(Failure::at_run_time(printable(&message), help));
                }
                Err((message, _)) => {
                    self.warn(message);
                    return Ok(false);
                }
            };
        if before.is_some_and(|before| before.answer.is_some()) && heard.answer.is_none() {
            // The others must not go on promising a way through it.
            self.deploy(&decide(&self.base, &self.topology, &BTreeMap::new()), Some(&bridge))?;
            let message =
                format!("someone else has changed the configuration of {bridge:?}, so SRP's streams end");
            return Err(Failure::at_run_time(
                message,
                "put that change into the profile, and serve it again",
            ));
        }
        Ok(self.heard.insert(bridge, heard.clone()) != Some(heard))
    }

    fn warn(&mut self, warning: String) {
        if !self.warnings.contains(&warning) {
            complain(&format!("warning: {}", printable(&warning)));
            self.warnings.insert(warning);
        }
    }

    /// Configures the bridges but `spared`, and returns whether they have the decision. Stations configure themselves.
    fn deploy(&mut self, decision: &Decision, spared: Option<&str>) -> Result<bool> {
        let Decision { planner, plan, answers } = decision;
        let origin = Answers::origin(answers.clone());
        if spared.is_none() && self.deployed.as_ref() == Some(&origin) {
            return Ok(true);
        }
        let mut deployment = Deployment::new(planner.profile(), plan, &self.arguments.selection)?;
        let is_bridge = |name: &str| plan.nodes.iter().any(|node| node.name == name && node.bridge);
        deployment.parts.retain(|(name, _)| is_bridge(name) && Some(*name) != spared);
        let timeout = self.arguments.selection.reach.timeout();
        let timing = Timing { timeout, confirm_within: (timeout * 3).max(Duration::from_secs(1)) };
        let terms = Terms { origin: Some(&origin), force: false, dry_run: false, timing };
        let mut warnings = deployment.warnings.clone();
        let (is_done, fates) = deployment.run(&self.context.ssh, &terms, |warning| warnings.push(warning));
        warnings.extend(fates.iter().filter_map(|fate| {
            Some(format!("{:?} keeps the stations waiting: {}", fate.name, fate.error.as_ref()?.message))
        }));
        if is_done {
            self.warnings.retain(|old| warnings.contains(old));
            self.report(decision)?;
        } else if fates.iter().all(|fate| fate.error.is_none()) {
            return Err(Failure::at_run_time("a deploy was interrupted", "serve the profile again"));
        }
        warnings.into_iter().for_each(|warning| self.warn(warning));
        self.deployed = is_done.then_some(origin);
        Ok(is_done)
    }

    fn report(&self, Decision { answers, .. }: &Decision) -> Result<()> {
        let reserved = answers.values().next().map(|answer| &answer.seniority[..]).unwrap_or_default();
        let asked = |bridge: &String, port: &String, id| {
            self.heard
                .get(bridge)
                .is_some_and(|heard| heard.listeners.iter().any(|it| (&it.0, it.1) == (port, id)))
        };
        let offers =
            answers.iter().flat_map(|(bridge, answer)| answer.talkers.iter().map(move |it| (bridge, it)));
        let refused: Vec<_> = offers
            .filter(|(bridge, (port, talker, _))| asked(bridge, port, talker.stream_id))
            .filter_map(|(bridge, (port, talker, reason))| {
                Some((talker.stream_id, format!("{bridge}:{port}"), talker.failure?.code, reason.as_deref()))
            })
            .collect();
        let items = refused.iter().map(|(id, port, code, reason)| json!({"stream-id": id, "port": port, "failure-code": code, "reason": reason}));
        let text = || {
            let lines = refused.iter().map(|(id, port, code, reason)| {
                printable(&format!(
                    "  {id} fails at {port} with code {code}: {}",
                    reason.unwrap_or("its talker's side has refused it")
                )) + "\n"
            });
            format!("deployed {} of SRP\n{}", counted(reserved.len(), "stream"), lines.collect::<String>())
        };
        self.context.output.show_as(
            &json!({"reserved": reserved, "refused": items.collect::<Vec<_>>()}),
            text,
            false,
        )
    }
}
