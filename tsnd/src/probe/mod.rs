//! Test traffic for `tsnctl talk` and `tsnctl listen`.
//!
//! The frames are built whole, as the stream's application would send them. So they pass through
//! the same filters and queues, and need no IP address on either host.

mod frame;
mod listen;
mod talk;

pub use listen::{ListenOptions, ListenReport, listen};
pub use talk::{TalkReport, talk};
use tsn_profiles::MacAddress;
use tsn_profiles::config::NodeStream;

use crate::api::Error;
use crate::kernel::link::{self, Link};
use crate::kernel::netlink::Netlink;

fn find_link(name: &str) -> Result<Link, Error> {
    Netlink::open()
        .and_then(|mut netlink| link::named(&mut netlink, name))
        .map_err(|error| Error::kernel(format!("cannot find {name}"), &error))
}

/// The stream's port, and the interface that its applications use.
fn find_links(stream: &NodeStream, port: &str, applied: bool) -> Result<(Link, Link), Error> {
    let is_redundant = applied && !stream.members().is_empty();
    Ok((find_link(port)?, find_link(if is_redundant { crate::reconcile::HOST } else { port })?))
}

/// The name and address of every interface of this host.
pub fn interfaces() -> Vec<(String, Option<MacAddress>)> {
    let links = Netlink::open().and_then(|mut netlink| link::all(&mut netlink)).unwrap_or_default();
    links.into_iter().map(|link| (link.name, link.mac)).collect()
}

/// The host's name, without its domain.
pub fn host_name() -> Option<String> {
    Some(nix::unistd::gethostname().ok()?.to_str()?.split('.').next()?.to_owned())
}
