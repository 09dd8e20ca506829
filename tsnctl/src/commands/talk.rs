use tsn_profiles::Nanos;

use super::Context;
use super::stream_choice::StreamChoice;
use crate::exit::{Exit, Result};
use crate::render::{complain, counted};

const DEFAULT_FRAMES: u32 = 1_000;

#[derive(Debug, clap::Args)]
#[command(after_help = "Without --count or --duration, it sends 1000 frames.")]
pub(crate) struct Arguments {
    #[command(flatten)]
    choice: StreamChoice,
}

pub(crate) fn run(arguments: &Arguments, context: &Context) -> Result {
    let chosen = arguments.choice.find(context)?;
    let report =
        tsnd::probe::talk(&chosen.stream, chosen.frames.unwrap_or(DEFAULT_FRAMES), chosen.is_applied)?;
    context.output.show(&report, || {
        format!(
            "{}: sent {}, of which the kernel dropped {}\n",
            report.stream,
            counted(report.sent as usize, "frame"),
            report.dropped
        )
    })?;
    if report.missed_intervals > 0 {
        let hint = if report.real_time { "" } else { "; it may not use real-time priority" };
        complain(&format!(
            "warning: woke too late for {}, and left them out{hint}",
            counted(report.missed_intervals as usize, "interval")
        ));
    }
    if let Some(lead) = report.least_lead_ns.filter(|lead| *lead < 0) {
        complain(&format!(
            "warning: this host held a frame up until {} after its offset, so it may have missed its window; \
             run `tsnctl doctor`",
            Nanos(lead.unsigned_abs())
        ));
    }
    Ok(Exit::done_if(report.dropped == 0))
}
