//! gPTP and the clocks. They have a thread of their own, so no apply delays a Pdelay response.

mod clocks;
mod disciplined;
pub(crate) mod journal;
mod management;
mod port;
mod report;
mod synchronizer;
mod syntony;
mod utc;

use std::os::fd::AsFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tracing::warn;
use tsn_ptp::Span;

use crate::api::{Error, SyncState, TimeStatus};
use crate::kernel::clock::uptime;
use crate::kernel::events::{self, Changes};
use crate::kernel::link::{self, Link};
use crate::kernel::netlink::Netlink;
use crate::reconcile::EngineHandle;
use crate::settings::Settings;
use journal::Journal;
use management::ManagementSocket;
use synchronizer::{Surroundings, Synchronizer};

/// How often the clocks are compared and steered.
const TICK: Duration = Duration::from_millis(125);

/// The rest of the daemon, as far as it depends on the time.
struct Dependents {
    engine: EngineHandle,
    longest_gate_wait_ns: AtomicU64,
    /// For a large step: whether the engine has been asked to take the gates out, and has done so.
    gates_asked_out: AtomicBool,
    gates_out: Arc<AtomicBool>,
}

impl Dependents {
    /// `clock` is the N of `/dev/ptpN`, or `None` for the system clock.
    fn clock_stepped(&self, clock: Option<u32>, by: Span) {
        if clock.is_none() {
            self.gates_asked_out.store(false, Ordering::Relaxed);
            self.gates_out.store(false, Ordering::Relaxed);
        }
        self.engine.post(move |engine| engine.clock_stepped(clock, by));
    }

    /// Asks for it if it is not so. It does not wait: the engine may be busy with an apply.
    fn software_gates_are_out(&self) -> bool {
        if !self.gates_asked_out.swap(true, Ordering::Relaxed) {
            let out = Arc::clone(&self.gates_out);
            self.engine.post(move |engine| {
                engine.prepare_for_step();
                out.store(true, Ordering::Relaxed);
            });
        }
        self.gates_out.load(Ordering::Relaxed)
    }

    fn longest_gate_wait(&self) -> Duration {
        Duration::from_nanos(self.longest_gate_wait_ns.load(Ordering::Relaxed))
    }
}

struct Core {
    synchronizer: Synchronizer,
    journal: Journal,
    management: Option<ManagementSocket>,
    finished: bool,
}

/// The running gPTP node, as other threads see it.
#[derive(Clone)]
pub(crate) struct TimeService {
    core: Arc<Mutex<Core>>,
    dependents: Arc<Dependents>,
}

impl TimeService {
    /// A missing interface is a typing error, unless it is among the `expected` and so merely late.
    pub(crate) fn start(
        settings: Settings,
        state_dir: &Path,
        expected: &[String],
        engine: EngineHandle,
    ) -> Result<Self, Error> {
        let failure = |error| Error::kernel("cannot list the interfaces", &error);
        let changes = Changes::of_links().map_err(failure)?;
        let mut finder =
            LinkFinder { netlink: Netlink::open().map_err(failure)?, settings, known: Vec::new() };
        let links = finder.find().map_err(failure)?;
        for (name, _) in finder.settings.interfaces.iter().zip(&links).filter(|(_, link)| link.is_none()) {
            if !expected.contains(name) {
                return Err(Error::invalid(
                    format!("there is no interface {name:?}"),
                    "check the name with `ip link`",
                ));
            }
            warn!("there is no interface {name} yet");
        }
        let synchronizer = Synchronizer::new(&finder.settings, links)?;
        let management =
            Some(ManagementSocket::open(finder.settings.management_socket.as_deref(), state_dir)?);
        let journal = Journal::new(finder.settings.interfaces.len() * finder.settings.gptp.domains.len());
        let service = Self {
            core: Arc::new(Mutex::new(Core { synchronizer, journal, management, finished: false })),
            dependents: Arc::new(Dependents {
                engine,
                longest_gate_wait_ns: AtomicU64::new(0),
                gates_asked_out: AtomicBool::new(false),
                gates_out: Arc::default(),
            }),
        };
        let own = service.clone();
        std::thread::spawn(move || own.run(finder, &changes));
        Ok(service)
    }

    fn lock(&self) -> MutexGuard<'_, Core> {
        self.core.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn run(&self, mut finder: LinkFinder, changes: &Changes) {
        let mut core = self.lock();
        while let Some(management) = core.management.as_ref().map(|management| Arc::clone(&management.socket))
        {
            let sockets: Vec<_> =
                core.synchronizer.ports.iter().flatten().map(|port| Arc::clone(&port.socket)).collect();
            let limit = core.synchronizer.deadline().saturating_sub(uptime());
            drop(core);
            let ready = events::wait(
                [changes.as_fd(), management.as_fd()].into_iter().chain(sockets.iter().map(AsFd::as_fd)),
                Some(limit),
            );
            core = self.lock();
            let Core { synchronizer, journal, management, finished: false } = &mut *core else { return };

            if let Some(socket) = management.as_mut().filter(|_| ready[1].readable) {
                socket.serve(uptime(), synchronizer.management());
            }
            let was_primed = synchronizer.is_primed();
            synchronizer.work(
                &ready[2..],
                &mut Surroundings { dependents: &self.dependents, journal, management: management.as_mut() },
            );
            if ready[0].readable || ready[0].error || was_primed != synchronizer.is_primed() {
                changes.drain();
                finder.follow(synchronizer, journal);
                synchronizer.work(
                    &[],
                    &mut Surroundings {
                        dependents: &self.dependents,
                        journal,
                        management: management.as_mut(),
                    },
                );
            }
        }
    }

    pub(crate) fn status(&self) -> TimeStatus {
        self.lock().synchronizer.status()
    }

    /// Whether no step is to be expected, so that a schedule may go in.
    pub(crate) fn is_settled(&self) -> bool {
        self.lock().synchronizer.state(uptime()) != SyncState::Unlocked
    }

    /// Whether the clocks follow a master, and so run at its frequency.
    pub(crate) fn is_locked(&self) -> bool {
        self.lock().synchronizer.state(uptime()) == SyncState::Locked
    }

    /// Tells whether SyncE has locked the NIC's oscillator.
    pub(crate) fn set_synce_lock(&self, is_locked: bool) {
        self.lock().synchronizer.clocks.syntony.has_synce = is_locked;
    }

    /// Waits until the status is `good`. The error says why it is not.
    pub(crate) fn wait_for(&self, limit: Duration, good: impl Fn(&TimeStatus) -> bool) -> Result<(), String> {
        let started = Instant::now();
        loop {
            match self.status() {
                status if good(&status) => return Ok(()),
                status if started.elapsed() >= limit => return Err(status.reason.unwrap_or_default()),
                _ => std::thread::sleep(Duration::from_millis(50)),
            }
        }
    }

    /// gPTP's frames may wait this long at a gate, and so may their timestamps.
    pub(crate) fn set_longest_gate_wait(&self, wait: Duration) {
        self.dependents.longest_gate_wait_ns.store(wait.as_nanos() as u64, Ordering::Relaxed);
    }

    /// Stops steering, with the clocks at the best rate known.
    pub(crate) fn finish(&self) {
        let core = &mut *self.lock();
        core.synchronizer.clocks.coast(&core.synchronizer.node);
        (core.management, core.finished) = (None, true);
    }
}

/// Finds the settings' interfaces, and keeps hold of one that is renamed.
struct LinkFinder {
    netlink: Netlink,
    settings: Settings,
    known: Vec<Option<link::LinkIndex>>,
}

impl LinkFinder {
    fn find(&mut self) -> crate::kernel::Result<Vec<Option<Link>>> {
        let all = link::all(&mut self.netlink)?;
        let find = |(port, name): (usize, &String)| {
            link::by_name_or_index(&all, name, self.known.get(port).copied().flatten()).cloned()
        };
        let links: Vec<Option<Link>> = self.settings.interfaces.iter().enumerate().map(find).collect();
        self.known = links.iter().map(|link| link.as_ref().map(|link| link.index)).collect();
        Ok(links)
    }

    fn follow(&mut self, synchronizer: &mut Synchronizer, journal: &mut Journal) {
        let Ok(links) = self.find() else { return };
        if synchronizer.is_for(&links) {
            return synchronizer.update_links(uptime(), links);
        }
        // The node's clocks and even its identity may have come or gone with the interface.
        journal.event("an interface has come or gone; gPTP starts anew".into());
        synchronizer.clocks.coast(&synchronizer.node);
        match Synchronizer::new(&self.settings, links) {
            Ok(new) => *synchronizer = new,
            Err(error) => journal.event(error.message),
        }
    }
}
