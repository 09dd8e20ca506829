//! The life of the BPF program: it is loaded when a configuration first needs it, and outlives the daemon.

use tracing::info;

use super::store::State;
use crate::kernel::bpf::Program;
use crate::kernel::{Result, process};

/// A failure is kept too, as loading takes too long to try again at every look.
#[derive(Default)]
pub(super) struct Loaded(Option<Result<Program>>);

impl Loaded {
    pub(super) fn get(&self) -> Option<&Program> {
        self.0.as_ref()?.as_ref().ok()
    }

    pub(super) fn need(&mut self, state: &State) -> &Result<Program> {
        self.0.get_or_insert_with(|| {
            let program = state.program.as_ref().and_then(Program::adopt).map_or_else(Program::load, Ok);
            // The loader reads all of the kernel's type information, which is several times the daemon's size.
            process::return_spare_memory();
            program
        })
    }

    pub(super) fn forget_failure(&mut self) {
        self.0.take_if(|outcome| outcome.is_err());
    }

    /// Puts the program into the record, and returns whether it is new there.
    pub(super) fn record(&self, state: &mut State) -> bool {
        let Some(new) =
            self.get().map(|program| &program.identity).filter(|it| state.program.as_ref() != Some(it))
        else {
            return false;
        };
        state.program.replace(new.clone()).inspect(|old| old.unpin());
        true
    }

    pub(super) fn pin(&self) {
        if let Some(Err(error)) = self.get().map(Program::pin) {
            info!(
                "cannot pin the BPF program in /sys/fs/bpf: {error}; without CAP_SYS_ADMIN, a restart resets its sequences"
            );
        }
    }

    pub(super) fn release(&mut self, state: &mut State) {
        self.0 = None;
        state.program.take().inspect(|old| old.unpin());
    }
}
