use tsn_profiles::Nanos;
use tsnd::probe::ListenOptions;

use super::Context;
use super::stream_choice::StreamChoice;
use crate::exit::{Exit, Result};
use crate::render;

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Without --count or --duration, it ends with the talker's last frame. It fails if a frame is lost or late."
)]
pub(crate) struct Arguments {
    #[command(flatten)]
    choice: StreamChoice,
    /// Give up after this long without a frame
    #[arg(long, value_name = "TIME", default_value = "10s")]
    timeout: Nanos,
}

pub(crate) fn run(arguments: &Arguments, context: &Context) -> Result {
    let chosen = arguments.choice.find(context)?;
    // The talker goes by its system clock, so the NIC's is of use only where the two agree.
    let time = context.daemon.time().ok().flatten().filter(|time| time.synchronized);
    let agrees =
        |offset: Option<i64>| offset.is_some_and(|offset| offset.unsigned_abs() <= chosen.sync_error.0);
    let nic_clock_is_good = time.is_some_and(|time| time.clocks.iter().all(|clock| agrees(clock.offset_ns)));
    let options = ListenOptions {
        count: chosen.frames,
        timeout: arguments.timeout.into(),
        nic_clock_is_good,
        applied: chosen.is_applied,
    };
    let report = tsnd::probe::listen(&chosen.stream, options)?;
    context.output.show(&report, || render::listen::report(&report))?;
    Ok(Exit::done_if(report.received > 0 && report.lost + report.late + report.duplicates == 0))
}
