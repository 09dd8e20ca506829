//! What this host and its NICs can do for TSN, and what to fix. It changes nothing.

mod host;
mod port;

use serde::Serialize;

use crate::api::Error;
use crate::kernel::netlink::Netlink;
use crate::kernel::{link, qdisc};

/// How bad a finding is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Level {
    /// Nothing to do.
    Ok,
    /// tsnd works, but less well, or has to change something.
    Warning,
    /// tsnd will fail.
    Error,
}

/// The result of one check.
#[derive(Debug, Clone, Serialize)]
pub struct Finding {
    /// What was checked.
    pub check: &'static str,
    /// The interface, unless it is about the host.
    pub port: Option<String>,
    /// How bad it is.
    pub level: Level,
    /// What was found.
    pub found: String,
    /// What to do, unless all is well.
    pub cure: Option<String>,
}

fn fine(check: &'static str, found: impl Into<String>) -> Finding {
    Finding { check, port: None, level: Level::Ok, found: found.into(), cure: None }
}

fn flaw(level: Level, check: &'static str, found: impl Into<String>, cure: impl Into<String>) -> Finding {
    Finding { level, cure: Some(cure.into()), ..fine(check, found) }
}

/// Checks the host, and `port` or else every Ethernet port.
pub fn examine(port: Option<&str>) -> Result<Vec<Finding>, Error> {
    let failure = |error| Error::kernel("cannot list the interfaces", &error);
    let mut netlink = Netlink::open().map_err(failure)?;
    let (mut links, qdiscs) =
        (link::all(&mut netlink).map_err(failure)?, qdisc::all(&mut netlink).map_err(failure)?);
    links.retain(|link| port.map_or(link.is_port(), |port| link.name == port));
    if let Some(port) = port.filter(|_| links.is_empty()) {
        return Err(Error::invalid(
            format!("there is no interface {port:?}"),
            "check the name with `ip link`",
        ));
    }
    let mut findings = host::examine();
    findings.extend(links.iter().flat_map(|link| port::examine(&mut netlink, link, &qdiscs)));
    Ok(findings)
}
