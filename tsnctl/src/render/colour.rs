//! Colour, where standard output is a terminal and NO_COLOR does not forbid it.

use anstyle::{AnsiColor, Style};

use super::terminal::Terminal;

pub(crate) const GOOD: Style = AnsiColor::Green.on_default();
pub(crate) const BAD: Style = AnsiColor::Red.on_default();
pub(crate) const URGENT: Style = AnsiColor::Yellow.on_default();
pub(crate) const CALM: Style = AnsiColor::Cyan.on_default();
pub(crate) const HEADING: Style = Style::new().bold();

pub(crate) fn paint(style: Style, text: &str) -> String {
    if Terminal::get().colours { format!("{style}{text}{style:#}") } else { text.into() }
}
