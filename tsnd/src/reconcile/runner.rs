//! The engine's thread. It takes one job at a time, so changes never interleave.

use std::os::fd::AsFd;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use super::Engine;
use crate::api::Error;
use crate::kernel::events::{self, Changes, ClockSteps};

/// Changes come in bunches, and one look after the bunch is enough.
const SETTLING: Duration = Duration::from_millis(10);

type Job = Box<dyn FnOnce(&mut Engine) + Send>;

pub(crate) struct Inbox(Receiver<Job>);

#[derive(Clone)]
pub(crate) struct EngineHandle(Sender<Job>);

impl EngineHandle {
    pub(crate) fn new() -> (Self, Inbox) {
        let (sender, receiver) = mpsc::channel();
        (Self(sender), Inbox(receiver))
    }

    /// Queues a job, and does not wait for it.
    pub(crate) fn post(&self, job: impl FnOnce(&mut Engine) + Send + 'static) {
        // The engine ends only with the process.
        let _ = self.0.send(Box::new(job));
    }

    pub(crate) fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Engine) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (reply, answer) = mpsc::channel();
        self.post(move |engine| drop(reply.send(job(engine))));
        answer.recv().unwrap_or_else(|_| Err(Error::failed("tsnd is stopping", "try again when it runs")))
    }

    /// Returns when the engine is between jobs, and keeps it there.
    pub(crate) fn finish(&self) {
        let (reply, idle) = mpsc::channel();
        self.post(move |_| {
            let _ = reply.send(());
            loop {
                std::thread::park();
            }
        });
        let _ = idle.recv();
    }
}

impl Engine {
    pub(crate) fn start(mut self, Inbox(jobs): Inbox, handle: EngineHandle) -> Result<(), Error> {
        let failure = |error| Error::kernel("cannot watch for changes", &error);
        let (changes, steps) =
            (Changes::of_links_and_traffic_control().map_err(failure)?, ClockSteps::open().map_err(failure)?);
        std::thread::spawn(move || {
            loop {
                events::wait([changes.as_fd(), steps.as_fd()], None);
                std::thread::sleep(SETTLING);
                changes.drain();
                steps.rearm();
                // Waiting for the engine keeps a storm of changes from piling up jobs.
                let _ = handle.run(|engine| {
                    engine.look_again();
                    Ok(())
                });
            }
        });
        let engine = std::thread::Builder::new().name("engine".into()).spawn(move || {
            loop {
                self.run_timers();
                let limit = self
                    .next_timer()
                    .map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now()));
                match jobs.recv_timeout(limit) {
                    Ok(job) => job(&mut self),
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return,
                }
            }
        });
        engine.map(drop).map_err(|error| Error::kernel("cannot start a thread", &error.into()))
    }
}
