//! Bytes into text, in the encodings that editors save.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::model::limits;
use crate::model::units::ValueError;

/// An error, and the offset in the text that it is about.
pub(super) type Fault = (usize, ValueError);

/// The text, which after a fault is good for showing the place only.
pub(super) fn decode(bytes: &[u8]) -> (Cow<'_, str>, Option<Fault>) {
    if bytes.len() > limits::FILE_BYTES {
        let cause = format!("the file is larger than the limit of {} MiB", limits::FILE_BYTES >> 20);
        return ("".into(), Some((0, ValueError::new(cause, "split it into several files"))));
    }
    decode_any_size(bytes)
}

pub(super) fn decode_any_size(bytes: &[u8]) -> (Cow<'_, str>, Option<Fault>) {
    // Every format starts with an ASCII character, which shows UTF-16 that lacks its mark.
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=255, ..] => (UTF_16BE, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (mut text, damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    if text.contains('\r') {
        text = text.replace("\r\n", "\n").replace('\r', "\n").into();
    }
    let fault = damaged.then(|| {
        let cause = format!("this character is not valid {}", encoding.name());
        (text.find('\u{fffd}').unwrap_or(0), ValueError::new(cause, "save the file as UTF-8"))
    });
    (text, fault)
}
