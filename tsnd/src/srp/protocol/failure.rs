//! Why a stream is refused (802.1Q, table 35-6).

use tsn_profiles::MacAddress;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Code {
    Bandwidth = 1,
    BridgeResources = 2,
    ClassBandwidth = 3,
    StreamIdInUse = 4,
    AddressInUse = 5,
    Preempted = 6,
    NotCapable = 8,
    UnusableAddress = 9,
    NotAClass = 13,
    FrameTooLarge = 14,
    VlanBlocked = 17,
    PriorityMismatch = 19,
}

/// This node's own refusal.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Refusal {
    pub(super) code: Code,
    pub(super) reason: String,
}

impl Code {
    pub(super) fn because(self, reason: impl Into<String>) -> Refusal {
        Refusal { code: self, reason: reason.into() }
    }
}

/// For a failure of which only the code is known.
pub(super) fn meaning(code: u8) -> &'static str {
    match code {
        1 => "a link has too little bandwidth left",
        2 => "a node lacks the resources",
        3 => "a link has too little bandwidth left for the class",
        4 => "another talker uses the stream id",
        5 => "another stream uses the destination address",
        6 => "a stream of rank 0 has displaced it",
        7 => "its latency has changed",
        8 => "a port on its way is outside the SRP domain",
        9 => "it needs another destination address",
        10 | 11 => "a node can register no more",
        12 => "a bridge cannot store its destination address",
        13 => "its priority is not that of a class",
        14 => "its frames are too large for a link",
        15 => "too many ports feed one",
        16 => "its talker has changed it while it was registered",
        17 | 18 => "a port on its way does not carry its VLAN",
        19 => "two neighbours give its class different priorities",
        21 => "its latency would be too large",
        _ => "the code has no known meaning",
    }
}

/// Whether it is a group, and one that bridges may forward.
pub(crate) fn is_stream_address(address: MacAddress) -> bool {
    let is_for_bridges = matches!(address.0, [0x01, 0x80, 0xc2, 0, 0, 0..=0x2f]);
    address.is_group() && address != MacAddress::BROADCAST && !is_for_bridges
}
