//! What SRP knows a stream by.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// A stream id: by custom its talker's address and a number. Read with colons, dashes or dots.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct StreamId(pub u64);

impl FromStr for StreamId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_octets =
            |group: &str| group.len().is_multiple_of(2) && group.bytes().all(|it| it.is_ascii_hexdigit());
        let groups: Vec<&str> = text.trim().split([':', '-', '.']).collect();
        Some(groups.concat())
            .filter(|digits| digits.len() == 16 && groups.into_iter().all(is_octets))
            .and_then(|digits| u64::from_str_radix(&digits, 16).ok())
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not a stream id; write one as in 02-00-00-00-00-01:00-01"))
    }
}

/// As 802.1Qcc writes it.
impl fmt::Display for StreamId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let octets = self.0.to_be_bytes().map(|octet| format!("{octet:02X}"));
        write!(f, "{}:{}", octets[..6].join("-"), octets[6..].join("-"))
    }
}

impl TryFrom<String> for StreamId {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<StreamId> for String {
    fn from(id: StreamId) -> Self {
        id.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn common_spellings_agree() {
        for text in ["02-00-00-00-00-0a:00-01", "02:00:00:00:00:0A:00:01", "02000000000a0001"] {
            assert_eq!(text.parse::<StreamId>().unwrap().to_string(), "02-00-00-00-00-0A:00-01");
        }
        for text in ["", "1", "02:00:00:00:00:0a", "+2000000000a0001", "2:000:00:00:00:0a:00:01", "éééééééé"]
        {
            assert!(text.parse::<StreamId>().is_err(), "{text}");
        }
    }
}
