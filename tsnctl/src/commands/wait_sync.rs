use std::time::{Duration, Instant};

use tsn_profiles::Nanos;
use tsnd::api::ErrorKind;

use super::Context;
use crate::exit::{Exit, Failure, Result};
use crate::render;

const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    /// Give up after this long
    #[arg(long, value_name = "TIME", default_value = "30s")]
    timeout: Nanos,
}

pub(crate) fn run(arguments: &Arguments, context: &Context) -> Result {
    let started = Instant::now();
    loop {
        let failure = match context.daemon.time() {
            Ok(Some(time)) if time.synchronized => {
                context.output.show(&time, || render::status::time_summary(&time) + "\n")?;
                return Ok(Exit::Done);
            }
            Ok(Some(time)) => {
                let message = format!(
                    "not synchronised after {}: {}",
                    arguments.timeout,
                    time.reason.unwrap_or_default()
                );
                Failure::at_run_time(message, "`tsnctl status` shows each port")
            }
            Ok(None) => {
                return Err(Failure::at_run_time(
                    "tsnd runs with --no-gptp",
                    "ask the program that keeps the time",
                ));
            }
            // A script may start the daemon and wait in the same breath.
            Err(error) if error.kind == ErrorKind::Unreachable => error.into(),
            Err(error) => return Err(error.into()),
        };
        if started.elapsed() >= arguments.timeout.into() {
            return Err(failure);
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}
