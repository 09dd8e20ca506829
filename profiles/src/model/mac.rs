//! Ethernet addresses.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::units::ValueError;

/// An Ethernet address. Read with colons, dashes or dots; written with colons.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct MacAddress(pub [u8; 6]);

impl MacAddress {
    /// All stations.
    pub const BROADCAST: Self = Self([0xff; 6]);

    /// Whether this is a multicast or the broadcast address.
    pub fn is_group(self) -> bool {
        self.0[0] & 1 == 1
    }

    /// Whether a stream may use this address: a group, and one that bridges forward.
    pub(crate) fn can_name_a_stream(self) -> bool {
        let link_local = matches!(self.0, [0x01, 0x80, 0xc2, 0, 0, 0..=0x0f]);
        self.is_group() && self != Self::BROADCAST && !link_local
    }

    /// Where a host sends frames for an IP group or the IP broadcast address.
    pub(crate) fn of_ip_group(address: IpAddr) -> Option<Self> {
        match address {
            IpAddr::V4(ip) if ip.is_broadcast() => Some(Self::BROADCAST),
            IpAddr::V4(ip) if ip.is_multicast() => {
                let [_, b, c, d] = ip.octets();
                Some(Self([0x01, 0x00, 0x5e, b & 0x7f, c, d]))
            }
            IpAddr::V6(ip) if ip.is_multicast() => {
                let [.., a, b, c, d] = ip.octets();
                Some(Self([0x33, 0x33, a, b, c, d]))
            }
            _ => None,
        }
    }

    /// As the IEEE's YANG modules write it.
    pub(crate) fn in_yang(self) -> String {
        self.0.map(|byte| format!("{byte:02X}")).join("-")
    }

    pub(crate) fn to_bits(self) -> u64 {
        self.0.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte))
    }
}

impl FromStr for MacAddress {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        let groups: Vec<&str> = text.trim().split([':', '-', '.']).collect();
        let well_formed = [1, 3, 6].contains(&groups.len())
            && groups
                .iter()
                .all(|g| g.len() == 12 / groups.len() && g.bytes().all(|b| b.is_ascii_hexdigit()));
        match u64::from_str_radix(&groups.concat(), 16) {
            Ok(bits) if well_formed => {
                let [_, _, octets @ ..] = bits.to_be_bytes();
                Ok(Self(octets))
            }
            _ => Err(ValueError::new(
                format!("{text:?} is not a MAC address"),
                r#"write six pairs of hex digits, as in "02:00:00:00:00:01""#,
            )),
        }
    }
}

impl fmt::Display for MacAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}

impl TryFrom<String> for MacAddress {
    type Error = ValueError;

    fn try_from(text: String) -> Result<Self, ValueError> {
        text.parse()
    }
}

impl From<MacAddress> for String {
    fn from(address: MacAddress) -> Self {
        address.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn common_spellings_agree() {
        for text in ["91:E0:F0:00:FE:01", "91-e0-f0-00-fe-01", "91e0.f000.fe01", "91e0f000fe01"] {
            assert_eq!(text.parse::<MacAddress>().unwrap().to_string(), "91:e0:f0:00:fe:01");
        }
        for text in ["", "91:e0:f0:00:fe", "91:e0:f0:00:fe:1", "+1:e0:f0:00:fe:01", "91:e0:f0:00:fe:01:02"] {
            assert!(text.parse::<MacAddress>().is_err(), "{text}");
        }
    }

    #[test]
    fn ip_groups_keep_their_low_bits() {
        let of = |ip: &str| MacAddress::of_ip_group(ip.parse().unwrap()).map(|mac| mac.to_string());
        assert_eq!(of("239.255.255.1").as_deref(), Some("01:00:5e:7f:ff:01"));
        assert_eq!(of("ff02::1:2").as_deref(), Some("33:33:00:01:00:02"));
        assert_eq!(of("192.0.2.1"), None);
    }
}
