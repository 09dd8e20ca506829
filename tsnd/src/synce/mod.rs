//! Synchronous Ethernet: ESMC, the choice of a frequency source, and the DPLL. See docs/synce.md.
//!
//! [`node::Node`] decides, with time as an argument. [`runner::Runner`] has the sockets and the kernel.

mod channel;
mod config;
mod echo;
mod equipment;
mod esmc;
mod node;
mod quality;
mod report;
mod runner;
mod selection;

use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub(crate) use config::{Config, Input, Port, Priority};
pub(crate) use quality::{NetworkOption, Quality};
use runner::Runner;

use crate::api::{Error, SynceStatus};
use crate::daemon::Surroundings;
use crate::kernel::clock::uptime;
use crate::kernel::events::{self, Changes};

#[derive(Debug, clap::Args)]
#[group(id = "synce-options")]
pub(crate) struct Options {
    /// Run Synchronous Ethernet on the ports: send and receive ESMC, and drive the NIC's DPLL
    #[arg(long)]
    synce: bool,
}

/// It has a thread of its own, as a NIC's firmware may keep a request to the DPLL waiting.
#[derive(Clone)]
pub(crate) struct SynceService {
    runner: Arc<Mutex<Runner>>,
    finished: Arc<AtomicBool>,
}

impl SynceService {
    /// `None` unless it is asked for.
    pub(crate) fn start(options: &Options, around: &Surroundings<'_>) -> Result<Option<Self>, Error> {
        let settings = around.settings;
        if !options.synce {
            if settings.has_synce_section {
                tracing::warn!("the settings under [synce] are not honoured without --synce");
            }
            return Ok(None);
        }
        if settings.synce.ports.is_empty() {
            return Err(Error::invalid("no port is named for SyncE", "pass -i eth0"));
        }
        let changes =
            Changes::of_links().map_err(|error| Error::kernel("cannot list the interfaces", &error))?;
        // gPTP has judged its own missing ports.
        let expected = around.time.map_or(&[][..], |_| &settings.interfaces);
        let runner = Runner::new(uptime(), settings.synce.clone(), around.time.cloned(), expected)?;
        let service = Self { runner: Arc::new(Mutex::new(runner)), finished: Arc::default() };
        let own = service.clone();
        std::thread::spawn(move || own.run(&changes));
        Ok(Some(service))
    }

    fn lock(&self) -> MutexGuard<'_, Runner> {
        self.runner.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn run(&self, changes: &Changes) {
        let (mut runner, mut links_changed) = (self.lock(), false);
        while !self.finished.load(Ordering::Relaxed) {
            runner.work(uptime(), links_changed);
            let sockets: Vec<_> =
                runner.ports.iter().flatten().map(|port| Arc::clone(&port.socket)).collect();
            let limit = runner.deadline().saturating_sub(uptime());
            drop(runner);
            let sources = [changes.as_fd()].into_iter().chain(sockets.iter().map(AsFd::as_fd));
            let ready = events::wait(sources, Some(limit));
            links_changed = ready[0].readable || ready[0].error;
            if links_changed {
                changes.drain();
            }
            runner = self.lock();
        }
    }

    pub(crate) fn status(&self) -> SynceStatus {
        self.lock().status()
    }

    /// Leaves the DPLL as it is, so that a restart within the neighbours' timeout disturbs nobody.
    pub(crate) fn finish(&self) {
        let _between_rounds = self.lock();
        self.finished.store(true, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests;
