//! Test traffic for `tsnctl talk` and `tsnctl listen`.
//!
//! The frames are built whole, as the stream's application would send them. So they pass through
//! the same filters and queues, and need no IP address on either host.

mod frame;
mod histogram;
mod listen;
mod talk;

pub use histogram::Bin;
pub use listen::{ListenOptions, ListenReport, listen};
pub use talk::{TalkReport, talk};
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
