//! What a bridge hears, on its way to the planner: one line of JSON for each change.

use std::ffi::OsString;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use tsnd::api::Error;
use tsnd::api::hybrid::Heard;

use crate::commands::Context;
use crate::exit::{Exit, Result};
use crate::remote::{Request, Route, Session, Ssh};

/// A bridge that has no news repeats itself after so long.
const LONGEST_SILENCE: Duration = Duration::from_secs(20);
/// Declarations come in bunches.
const PAUSE: Duration = Duration::from_millis(20);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// `tsnctl srp heard`, on the bridge. It outlasts a restart of tsnd, and ends when nobody reads any longer.
pub(super) fn tell(context: &Context) -> Result {
    let mut known = None;
    loop {
        let heard = context.daemon.srp_hear(known);
        known = heard.as_ref().ok().map(|heard| heard.revision);
        if writeln!(io::stdout(), "{}", serde_json::json!(heard)).is_err() {
            return Ok(Exit::Done);
        }
        std::thread::sleep(if heard.is_ok() { PAUSE } else { RETRY_INTERVAL });
    }
}

/// At the planner: runs that command on a bridge, and hands on its lines for as long as `take` wants them.
pub(super) fn hear(
    ssh: &Ssh,
    route: Route,
    timeout: Duration,
    mut take: impl FnMut(std::result::Result<Heard, Error>) -> bool,
) {
    let socket = ssh.socket.iter().flat_map(|path| ["--socket".into(), path.into()]);
    let words = ["tsnctl", "srp", "heard"].map(OsString::from).into_iter().chain(socket).collect();
    // A command that is running passes over further requests, so this starts one only after a new login.
    let request = Request::Run { words, files: Vec::new(), terminal: Default::default() };
    let mut session = Session::new(ssh, route);
    loop {
        let patience = if session.is_connected() { timeout + LONGEST_SILENCE } else { timeout };
        if !take(session.ask(&request, Instant::now() + patience)) {
            return;
        }
        if !session.is_connected() {
            std::thread::sleep(RETRY_INTERVAL);
        }
    }
}
