//! Whole networks, configured from one place.
