//! Colour, where standard output is a terminal and NO_COLOR does not forbid it.

use std::sync::LazyLock;

use anstyle::{AnsiColor, Style};

pub(crate) const GOOD: Style = AnsiColor::Green.on_default();
pub(crate) const BAD: Style = AnsiColor::Red.on_default();
pub(crate) const URGENT: Style = AnsiColor::Yellow.on_default();
pub(crate) const CALM: Style = AnsiColor::Cyan.on_default();
pub(crate) const HEADING: Style = Style::new().bold();

static IS_ON: LazyLock<bool> =
    LazyLock::new(|| anstream::AutoStream::choice(&std::io::stdout()) != anstream::ColorChoice::Never);

pub(crate) fn paint(style: Style, text: &str) -> String {
    if *IS_ON { format!("{style}{text}{style:#}") } else { text.into() }
}
