//! What the place that gets standard output can show.

use std::io::{self, IsTerminal};
use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

/// The default is a pipe.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Terminal {
    pub(crate) colours: bool,
    pub(crate) redraws: bool,
}

static IN_USE: OnceLock<Terminal> = OnceLock::new();

impl Terminal {
    pub(crate) fn get() -> Self {
        *IN_USE.get_or_init(|| Self {
            colours: anstream::AutoStream::choice(&io::stdout()) != anstream::ColorChoice::Never,
            redraws: io::stdout().is_terminal() && std::env::var_os("TERM").is_none_or(|kind| kind != "dumb"),
        })
    }

    /// For the far end of `--host`, whose own output is always a pipe.
    pub(crate) fn adopt(self) {
        let _ = IN_USE.set(self);
    }
}
