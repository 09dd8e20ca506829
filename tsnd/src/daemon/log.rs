//! The log on standard error: one line for each event, in the form that its reader wants.

use std::fmt::{self, Write};
use std::io::{self, IsTerminal};

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

use crate::api::Error;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Reader {
    Terminal,
    /// It has times of its own, and takes a syslog priority from the start of each line.
    Journal,
    Other,
}

impl Reader {
    fn find() -> Self {
        // The variable is inherited, so it counts only if it names this very stream.
        let own = nix::sys::stat::fstat(io::stderr()).map(|file| format!("{}:{}", file.st_dev, file.st_ino));
        if own.is_ok_and(|own| std::env::var("JOURNAL_STREAM") == Ok(own)) {
            Self::Journal
        } else if io::stderr().is_terminal() {
            Self::Terminal
        } else {
            Self::Other
        }
    }

    fn line(self, level: Level, message: &str) -> String {
        let mut line = match (self, level) {
            (Self::Journal, Level::ERROR) => "<3>".into(),
            (Self::Journal, Level::WARN) => "<4>".into(),
            (Self::Journal, _) => "<6>".into(),
            _ => format!("{level:>5} "),
        };
        // No name from a file or a neighbour may start a line of its own.
        line.extend(message.chars().map(|c| if c.is_control() { ' ' } else { c }));
        line
    }
}

impl<S, N> FormatEvent<S, N> for Reader
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut out: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut message = String::new();
        context.format_fields(Writer::new(&mut message), event)?;
        if *self == Self::Terminal {
            SystemTime.format_time(&mut out)?;
            Write::write_char(&mut out, ' ')?;
        }
        writeln!(out, "{}", self.line(*event.metadata().level(), &message))
    }
}

pub(super) fn start() {
    tracing_subscriber::fmt().with_writer(io::stderr).event_format(Reader::find()).init();
}

/// Says why the daemon ends.
pub(super) fn fatal(error: &Error) {
    match Reader::find() {
        Reader::Journal => tracing::error!("{}; {}", error.message, error.help),
        _ => eprintln!("{}", error.report()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_cannot_forge_a_line_of_the_journal() {
        assert_eq!(Reader::Journal.line(Level::WARN, "a\n<0>b\x1b[2J"), "<4>a <0>b [2J");
    }
}
