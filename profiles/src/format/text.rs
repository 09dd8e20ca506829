//! Bytes into text, in the encodings that editors save.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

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
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| match bytes {
        [0, 1..=255, ..] => (UTF_16BE, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        _ => (eight_bit_encoding(bytes), 0),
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

/// UTF-8, unless the bytes are none and there is no doubt what they are.
fn eight_bit_encoding(bytes: &[u8]) -> &'static Encoding {
    /// The micro sign and the no-break space, which are the same in every Windows code page for Latin letters.
    const UNMISTAKABLE: [u8; 2] = [0xb5, 0xa0];
    let declared = || {
        let declaration = bytes.strip_prefix(b"<?xml")?.split(|&byte| byte == b'>').next()?;
        let (_, value) = std::str::from_utf8(declaration).ok()?.split_once("encoding")?;
        Encoding::for_label(value.split(['"', '\'']).nth(1)?.as_bytes())
            .filter(|encoding| encoding.is_ascii_compatible())
    };
    let is_plain = || bytes.iter().all(|byte| byte.is_ascii() || UNMISTAKABLE.contains(byte));
    if std::str::from_utf8(bytes).is_ok() {
        UTF_8
    } else {
        declared().or(is_plain().then_some(WINDOWS_1252)).unwrap_or(UTF_8)
    }
}
