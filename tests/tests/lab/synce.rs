//! Synchronous Ethernet.
