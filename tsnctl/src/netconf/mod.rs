//! A NETCONF client (RFC 6241 and 6242) over OpenSSH, and the edits that bring a bridge to its plan.

pub(crate) mod edit;
mod framing;
mod session;
pub(crate) mod xml;

pub(crate) use session::Session;
