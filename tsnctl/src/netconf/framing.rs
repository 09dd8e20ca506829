//! The two ways in which RFC 6242 parts messages.

use std::io::{self, BufRead, Read};

const END_MARK: &[u8] = b"]]>]]>";
const LARGEST_MESSAGE: usize = 64 << 20;
/// `#`, ten digits and a line feed.
const LONGEST_CHUNK_HEADER: u64 = 12;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Framing {
    /// Of NETCONF 1.0, and of every hello.
    EndMark,
    /// Of NETCONF 1.1.
    Chunks,
}

impl Framing {
    /// The message cannot hold the end mark, as `>` is escaped in all text.
    pub(super) fn frame(self, message: &str) -> Vec<u8> {
        match self {
            Self::EndMark => [message.as_bytes(), END_MARK].concat(),
            Self::Chunks => format!("\n#{}\n{message}\n##\n", message.len()).into_bytes(),
        }
    }

    pub(super) fn read(self, from: &mut impl BufRead) -> io::Result<Vec<u8>> {
        match self {
            Self::EndMark => read_to_end_mark(from),
            Self::Chunks => read_chunks(from),
        }
    }
}

fn too_large() -> io::Error {
    io::Error::other(format!("a message is larger than the limit of {} MiB", LARGEST_MESSAGE >> 20))
}

fn read_to_end_mark(from: &mut impl BufRead) -> io::Result<Vec<u8>> {
    let (mut message, mut from) = (Vec::new(), from.take(LARGEST_MESSAGE as u64));
    while !message.ends_with(END_MARK) {
        if from.read_until(b'>', &mut message)? == 0 {
            return Err(if from.limit() == 0 { too_large() } else { io::ErrorKind::UnexpectedEof.into() });
        }
    }
    message.truncate(message.len() - END_MARK.len());
    Ok(message)
}

fn read_chunks(from: &mut impl BufRead) -> io::Result<Vec<u8>> {
    let mut message = Vec::new();
    loop {
        let mut header = Vec::new();
        if from.take(LONGEST_CHUNK_HEADER).read_until(b'\n', &mut header)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let length = match &header[..] {
            // Each header starts with one, and some servers add another after their hello.
            b"\n" => continue,
            b"##\n" => return Ok(message),
            [b'#', digits @ .., b'\n'] => str::from_utf8(digits).ok().and_then(|it| it.parse::<usize>().ok()),
            _ => None,
        };
        let length = length
            .ok_or_else(|| io::Error::other(format!("\"{}\" is no chunk header", header.escape_ascii())))?;
        if length > LARGEST_MESSAGE - message.len() {
            return Err(too_large());
        }
        if from.take(length as u64).read_to_end(&mut message)? < length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_are_parted_however_the_bytes_arrive() {
        for (framing, wire) in [
            (Framing::EndMark, "<a>]]>µ</a>]]>]]><b/>]]>]]>"),
            (Framing::Chunks, "\n\n#4\n<a>]\n#8\n]>µ</a>\n##\n\n#4\n<b/>\n##\n"),
        ] {
            for capacity in 1..wire.len() {
                let mut from = io::BufReader::with_capacity(capacity, wire.as_bytes());
                let messages = [(); 3].map(|()| framing.read(&mut from).ok());
                assert_eq!(messages, [Some("<a>]]>µ</a>".into()), Some("<b/>".into()), None]);
            }
            let whole = framing.frame("<a>µ</a>");
            assert_eq!(framing.read(&mut &whole[..]).ok(), Some("<a>µ</a>".into()));
            assert!((0..whole.len()).all(|length| framing.read(&mut &whole[..length]).is_err()));
        }
    }

    #[test]
    fn what_is_endless_or_garbled_is_refused() {
        let error = |framing: Framing, from: &mut dyn Read| {
            framing.read(&mut io::BufReader::new(from)).err().map(|it| it.to_string()).unwrap_or_default()
        };
        assert!(error(Framing::EndMark, &mut io::repeat(b'x')).contains("limit of 64 MiB"));
        assert!(error(Framing::Chunks, &mut &b"\n#4294967295\n"[..]).contains("limit of 64 MiB"));
        assert!(error(Framing::Chunks, &mut io::repeat(b'#')).contains("no chunk header"));
    }
}
