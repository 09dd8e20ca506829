//! A plan's nodes, each with the way to it and its part; and the deploy of them all.

use std::collections::{HashMap, HashSet};
use std::sync::OnceLock;

use tsn_profiles::export::Format;
use tsn_profiles::{NodeConfig, Plan, Profile};

use super::bridge::Bridge;
use super::host::Host;
use super::interrupt::HeldSignals;
use super::transaction::{Fate, Member, Timing, Transaction};
use super::{Inventory, Reach, cabling};
use crate::exit::{Failure, Result};
use crate::input::some_of;
use crate::netconf::xml::Element;
use crate::remote::{Route, Session, Ssh, Target};

/// Which of a profile's nodes to work on, and where they are.
#[derive(Debug, clap::Args)]
pub(crate) struct Selection {
    #[command(flatten)]
    pub(crate) reach: Reach,
    /// Leave this node alone, as it is configured in another way
    #[arg(long, value_name = "NODE")]
    skip: Vec<String>,
}

pub(crate) enum Part {
    Host(Route, NodeConfig),
    Bridge(Target, Element),
}

pub(crate) struct Deployment<'a> {
    profile: &'a Profile,
    plan: &'a Plan,
    /// In the order of the profile.
    pub(crate) parts: Vec<(&'a str, Part)>,
    pub(crate) left_alone: Vec<&'a str>,
    /// What the bridges' YANG leaves out.
    pub(crate) warnings: Vec<String>,
}

pub(crate) struct Terms<'a> {
    pub(crate) origin: Option<&'a str>,
    pub(crate) force: bool,
    pub(crate) dry_run: bool,
    pub(crate) timing: Timing,
}

impl Selection {
    pub(crate) fn is_given(&self) -> bool {
        self.reach.named().next().is_some() || !self.skip.is_empty()
    }
}

impl<'a> Deployment<'a> {
    pub(crate) fn new(profile: &'a Profile, plan: &'a Plan, selection: &Selection) -> Result<Self> {
        let names = || plan.nodes.iter().map(|node| &*node.name);
        let mut named = selection.reach.named().chain(selection.skip.iter().map(String::as_str));
        if let Some(stranger) = named.find(|name| !names().any(|known| known == *name)) {
            let message = format!("the profile has no node {stranger:?}");
            return Err(Failure::usage(message, format!("name one of {}", some_of(names()))));
        }
        let mut deployment =
            Self { profile, plan, parts: Vec::new(), left_alone: Vec::new(), warnings: Vec::new() };
        let mut files = deployment.bridge_files(selection)?;
        for node in &plan.nodes {
            let (name, file) = (&*node.name, files.remove(&format!("{}.xml", node.name)));
            let route = || selection.reach.route(name);
            let part = match (node.hardware, file) {
                _ if selection.skip.contains(&node.name) => None,
                (false, _) => Some(route()?)
                    .zip(plan.node_config(name))
                    .map(|(route, config)| Part::Host(route, config)),
                (true, None) => None,
                (true, Some(xml)) => {
                    let Route::Ssh(target) = route()? else {
                        return Err(Failure::usage(
                            format!("{name:?} is hardware, and not this host"),
                            "use --target",
                        ));
                    };
                    let unfit = |cause| {
                        Failure::usage(format!("{name:?} cannot be put in XML: {cause}"), "rename its ports")
                    };
                    Some(Part::Bridge(target, Element::parse(&xml).map_err(unfit)?))
                }
            };
            match part {
                Some(part) => deployment.parts.push((name, part)),
                None => deployment.left_alone.push(name),
            }
        }
        if deployment.parts.is_empty() {
            return Err(Failure::usage(
                "the profile has no node to work on",
                "give it a Linux host or a bridge",
            ));
        }
        Ok(deployment)
    }

    fn bridge_files(&mut self, selection: &Selection) -> Result<HashMap<String, String>> {
        let (wanted, others): (Vec<_>, Vec<_>) = self
            .plan
            .nodes
            .iter()
            .partition(|node| node.hardware && node.bridge && !selection.skip.contains(&node.name));
        if wanted.is_empty() {
            return Ok(HashMap::new());
        }
        let export = match self.profile.export(self.plan, Format::Yang) {
            // It has a file for none of them.
            Err(error) if error.cause().contains("has no bridge") => return Ok(HashMap::new()),
            export => export?,
        };
        // It writes files for Linux bridges too, and warns of their ports as `node:port`.
        let others: HashSet<&str> = others.iter().map(|node| &*node.name).collect();
        self.warnings = export.warnings;
        self.warnings
            .retain(|warning| warning.split_once(':').is_none_or(|(node, _)| !others.contains(node)));
        Ok(export.files.into_iter().collect())
    }

    /// Returns whether it succeeded, and how each node has ended. `warn` hears of the cabling before anything
    /// is changed.
    pub(crate) fn run(
        &self,
        ssh: &Ssh,
        terms: &Terms<'_>,
        mut warn: impl FnMut(String),
    ) -> (bool, Vec<Fate>) {
        let inventories: Vec<OnceLock<Inventory>> = self.parts.iter().map(|_| OnceLock::new()).collect();
        let mut members: Vec<Box<dyn Member + '_>> = Vec::new();
        for ((_, part), inventory) in self.parts.iter().zip(&inventories) {
            members.push(match part {
                Part::Host(route, config) => {
                    let session = Session::new(ssh, route.clone());
                    Box::new(Host::new(
                        session,
                        (self.plan, config.clone(), terms.origin),
                        terms.force,
                        inventory,
                    ))
                }
                Part::Bridge(target, planned) => Box::new(Bridge::new(ssh, target.clone(), planned)),
            });
        }
        let names = || self.parts.iter().map(|(name, _)| *name);
        let members = names().zip(&mut members).map(|(name, member)| (name.to_owned(), &mut **member as _));
        let mut transaction = Transaction::new(members, terms.timing);
        let is_sound = transaction.check();
        let hosts: Vec<_> =
            names().zip(&inventories).filter_map(|(name, it)| Some((name, it.get()?))).collect();
        cabling::compare(self.profile, self.plan, &hosts).into_iter().for_each(&mut warn);
        let is_done = is_sound
            && (terms.dry_run || {
                let signals = HeldSignals::new();
                transaction.commit(|| signals.has_come())
            });
        (is_done, transaction.finish())
    }
}
