//! How the user says where nodes are, and how many are worked on at once.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tsn_profiles::Nanos;

use crate::exit::{Failure, Result};
use crate::remote::{Route, Target};

/// More would have a jump host's sshd turn some away.
pub(crate) const LOGINS_AT_ONCE: usize = 10;
const LONGEST_TIMEOUT: Duration = Duration::from_secs(86_400);

#[derive(Debug, clap::Args)]
pub(crate) struct Reach {
    /// Log in there for that node [default: the node's name is its SSH target]
    #[arg(long = "target", value_name = "NODE=SSH-TARGET", value_parser = mapping)]
    targets: Vec<(String, Target)>,
    /// The node that is this host, and needs no SSH
    #[arg(long, value_name = "NODE")]
    local: Option<String>,
    /// How long a node may take over each step
    #[arg(long, value_name = "TIME", default_value = "30s")]
    timeout: Nanos,
}

fn mapping(text: &str) -> std::result::Result<(String, Target), String> {
    let (node, target) = text.rsplit_once('=').ok_or("write it as plc=root@192.0.2.1")?;
    Ok((node.to_owned(), target.parse()?))
}

impl Reach {
    /// The nodes that the flags name.
    pub(crate) fn named(&self) -> impl Iterator<Item = &str> {
        self.targets.iter().map(|(node, _)| node).chain(&self.local).map(String::as_str)
    }

    pub(crate) fn route(&self, node: &str) -> Result<Route> {
        let mapped =
            self.targets.iter().filter(|(name, _)| name == node).map(|(_, it)| Route::Ssh(it.clone()));
        let mut routes = mapped.chain((self.local.as_deref() == Some(node)).then_some(Route::Local));
        match (routes.next(), routes.next()) {
            (Some(route), None) => Ok(route),
            (Some(_), Some(_)) => {
                Err(Failure::usage(format!("{node:?} is given two targets"), "give it one"))
            }
            (None, _) => node.parse().map(Route::Ssh).map_err(|cause: String| {
                Failure::usage(cause, "say where that node is, with --target NODE=SSH-TARGET")
            }),
        }
    }

    pub(crate) fn timeout(&self) -> Duration {
        Duration::from(self.timeout).min(LONGEST_TIMEOUT)
    }

    /// Of a step that starts now.
    pub(crate) fn deadline(&self) -> Instant {
        Instant::now() + self.timeout()
    }
}

/// The results come in the order of the items.
pub(crate) fn in_parallel<T: Send, R: Send>(
    items: Vec<T>,
    most: usize,
    work: impl Fn(T) -> R + Sync,
) -> Vec<R> {
    // Each connection takes three descriptors, and the usual soft limit is 1024.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
    let helpers = items.len().min(most).saturating_sub(1);
    let (queue, results) = (Mutex::new(items.into_iter().enumerate()), Mutex::new(Vec::new()));
    let next = || queue.lock().unwrap_or_else(PoisonError::into_inner).next();
    let worker = || {
        while let Some((index, item)) = next() {
            let result = work(item);
            results.lock().unwrap_or_else(PoisonError::into_inner).push((index, result));
        }
    };
    std::thread::scope(|scope| {
        // With fewer threads than were asked for, it only takes longer.
        (0..helpers).for_each(|_| drop(std::thread::Builder::new().spawn_scoped(scope, worker)));
        worker();
    });
    let mut results = results.into_inner().unwrap_or_else(PoisonError::into_inner);
    results.sort_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}
