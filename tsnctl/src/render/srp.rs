//! The status of Srp as text.

use tsnd::api::SrpStatus;

pub(super) fn status(_: &SrpStatus) -> String {
    String::new()
}
