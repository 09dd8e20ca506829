//! The status of Synce as text.

use tsnd::api::SynceStatus;

pub(super) fn status(_: &SynceStatus) -> String {
    String::new()
}
