//! Refuses a file that is far too much before it is parsed, which would take seconds and gigabytes.

use super::text::Fault;
use crate::ValueError;
use crate::model::limits;

/// Every stream states one of these, in all formats but CSV.
const SIZE_KEYS: [&str; 2] = ["max-frame-size", "max_bytes_per_sample"];

pub(super) fn too_many_streams() -> ValueError {
    ValueError::new(
        format!("there are more streams than the limit of {}", limits::STREAMS),
        "split the network",
    )
}

/// Every value has one of the `marks` beside it.
pub(super) fn check_values(text: &str, marks: &[u8]) -> Result<(), Fault> {
    let mut values = text.bytes().enumerate().filter(|(_, byte)| marks.contains(byte));
    values.nth(limits::VALUES).map_or(Ok(()), |(offset, _)| {
        let cause = format!("the file has more values than the limit of {}", limits::VALUES);
        Err((offset, ValueError::new(cause, "split it into several files")))
    })
}

/// Streams that this overlooks are counted once they are read.
pub(super) fn check_streams(text: &str) -> Result<(), Fault> {
    let is_stated = |&(offset, key): &(usize, &str)| {
        let after = text[offset + key.len()..].trim_start_matches(['"', ' ']);
        // Neither the end of an XML element, nor a line that is commented out.
        after.starts_with(['=', ':', '>'])
            && !text[..offset].trim_end_matches([' ', '"']).ends_with(['/', '#'])
    };
    let beyond =
        SIZE_KEYS.iter().find_map(|key| text.match_indices(key).filter(is_stated).nth(limits::STREAMS));
    beyond.map_or(Ok(()), |(offset, _)| Err((offset, too_many_streams())))
}
