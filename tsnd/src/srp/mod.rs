//! Stream reservation: MSRP and MVRP.
//!
//! [`protocol`] decides, and does no I/O. One thread gives it the frames and links of the [`wire`].
//! Another has the [`installer`] put its reservations into the kernel, so that no apply delays a frame.

mod config;
mod installer;
mod protocol;
mod requests;
mod store;
mod vlans;
mod wire;

use std::hash::{BuildHasher, RandomState};
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use self::protocol::{Node, Time, Transmit};
use self::store::Store;
use self::wire::Wire;
use crate::api::hybrid::Answers;
use crate::api::{Error, SrpStatus};
use crate::daemon::Surroundings;
use crate::reconcile::EngineHandle;

#[derive(Debug, clap::Args)]
#[group(id = "srp-options")]
pub(crate) struct Options {
    /// Reserve streams with MSRP and MVRP on the ports of -i
    #[arg(long)]
    srp: bool,
    /// As a bridge, leave the decisions to `tsnctl srp serve`
    #[arg(long, requires = "srp")]
    srp_hybrid: bool,
}

/// What the threads share. Whoever holds it waits for nothing else.
struct Core {
    node: Node,
    outbox: Vec<Transmit>,
    /// Each port's name, and whether it is in a bridge.
    ports: Vec<(String, bool)>,
    wire_problems: Vec<String>,
    kernel_problems: Vec<String>,
    /// Whether a planner has made the engine's configuration.
    has_answer: bool,
    /// The installer is to look, although the node wants nothing new.
    is_poked: bool,
    phase: Phase,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    Running,
    Stopping,
    Stopped,
}

struct Shared {
    core: Mutex<Core>,
    changed: Condvar,
    /// Wakes the wire's thread.
    bell: UnixStream,
    store: Mutex<Store>,
    engine: EngineHandle,
    started: Instant,
    is_hybrid: bool,
}

#[derive(Clone)]
pub(crate) struct SrpService(Arc<Shared>);

impl SrpService {
    /// `None` unless it is asked for.
    pub(crate) fn start(options: &Options, surroundings: &Surroundings<'_>) -> Result<Option<Self>, Error> {
        if !options.srp {
            return Ok(None);
        }
        let (names, is_hybrid) = (&surroundings.settings.interfaces, options.srp_hybrid);
        if names.is_empty() {
            return Err(Error::invalid("no port is named for SRP", "pass -i eth0"));
        }
        let store = Store::open(surroundings.state_dir)?;
        let saved = store.saved().clone();
        let no_thread = |error: std::io::Error| Error::kernel("cannot start SRP", &error.into());
        let (bell, ear) = UnixStream::pair().map_err(no_thread)?;
        [&bell, &ear].into_iter().try_for_each(|end| end.set_nonblocking(true)).map_err(no_thread)?;
        let mut wire = Wire::open(names, ear)?;

        // The engine has put its stored configuration back before it takes a job.
        let config = surroundings.engine.run(|engine| Ok(engine.config().cloned()))?;
        let answer = config.as_ref().and_then(Answers::find);
        let running = match is_hybrid {
            true => answer.as_ref().map(|answer| config::carried(config.as_ref(), &answer.reservations)),
            false => config.as_ref().and_then(config::reservations),
        };
        let has_answer = answer.is_some();
        let mut node =
            Node::new(names, is_hybrid.then(|| answer.unwrap_or_default()), RandomState::new().hash_one(0));
        node.set_declarations(&saved.declarations);
        let links = wire.find_links().map_err(|error| Error::kernel("cannot read the ports", &error))?;
        wire.check_sockets()?;
        let (outbox, ports, wire_problems, kernel_problems) = Default::default();
        let (is_poked, phase) = (true, Phase::Running);
        let mut core =
            Core { node, outbox, ports, wire_problems, kernel_problems, has_answer, is_poked, phase };
        wire.report_links(&links, &mut core, Time::ZERO);
        core.node.restore(running.unwrap_or_default(), &Vec::from_iter(saved.vlans), Time::ZERO);
        core.outbox = core.node.advance(Time::ZERO);

        let service = Self(Arc::new(Shared {
            core: Mutex::new(core),
            changed: Condvar::new(),
            bell,
            store: Mutex::new(store),
            engine: surroundings.engine.clone(),
            started: Instant::now(),
            is_hybrid,
        }));
        let thread = |name: &str| std::thread::Builder::new().name(name.into());
        let (for_wire, for_installer) = (service.clone(), service.clone());
        thread("srp").spawn(move || wire.run(&for_wire)).map_err(no_thread)?;
        thread("srp-installer").spawn(move || installer::run(&for_installer)).map_err(no_thread)?;
        Ok(Some(service))
    }

    fn lock(&self) -> MutexGuard<'_, Core> {
        self.0.core.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn store(&self) -> MutexGuard<'_, Store> {
        self.0.store.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes a change, and lets the node act on it.
    fn advance<T>(&self, change: impl FnOnce(&mut Core, Time) -> T) -> T {
        let mut core = self.lock();
        let (now, revision) = (self.0.started.elapsed(), core.node.revision());
        let result = change(&mut core, now);
        let frames = core.node.advance(now);
        core.outbox.extend(frames);
        if core.node.revision() != revision {
            self.0.changed.notify_all();
        }
        result
    }

    /// The same from any thread but the wire's, which has frames to send and timers to set then.
    fn change<T>(&self, change: impl FnOnce(&mut Core, Time) -> T) -> T {
        let result = self.advance(change);
        self.0.changed.notify_all();
        // If the socket is full, the bell is ringing already.
        let _ = (&self.0.bell).write(&[0]);
        result
    }

    fn wait_until(&self, limit: Duration, mut is_done: impl FnMut(&Core) -> bool) -> MutexGuard<'_, Core> {
        let waited = self.0.changed.wait_timeout_while(self.lock(), limit, |core| !is_done(core));
        waited.unwrap_or_else(PoisonError::into_inner).0
    }

    pub(crate) fn status(&self) -> SrpStatus {
        let core = self.lock();
        let mut status = core.node.status();
        status.problems.extend(core.wire_problems.iter().chain(&core.kernel_problems).cloned());
        status
    }

    /// The reservations stay, in the kernel and at the neighbours.
    pub(crate) fn finish(&self) {
        self.change(|core, now| {
            let frames = core.node.take_leave(now);
            core.outbox.extend(frames);
            core.phase = Phase::Stopping;
        });
        drop(self.wait_until(Duration::from_secs(1), |core| core.phase == Phase::Stopped));
        let service = self.clone();
        self.0.engine.post(move |_| vlans::let_mvrp_pass(&service));
    }
}
