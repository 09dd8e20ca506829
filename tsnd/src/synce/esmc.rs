//! The frames of the Ethernet synchronisation messaging channel, ITU-T G.8264.

use tsn_profiles::MacAddress;

pub(super) const DESTINATION: MacAddress = MacAddress([0x01, 0x80, 0xc2, 0x00, 0x00, 0x02]);
pub(super) const ETHERTYPE: u16 = 0x8809;

/// The slow protocols' subtype, the ITU's OUI, and the ITU's subtype.
const PROTOCOL: [u8; 6] = [0x0a, 0x00, 0x19, 0xa7, 0x00, 0x01];
const VERSION: u8 = 1;
const EVENT: u8 = 0x08;
const QUALITY_TLV: [u8; 3] = [1, 0, 4];
const EXTENDED_TLV: [u8; 3] = [2, 0, 20];
const MIXED: u8 = 1;
const PARTIAL: u8 = 2;
const LEAST_FRAME_BYTES: usize = 60;

/// The EUI-64 of an equipment clock.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Identity(pub(super) [u8; 8]);

impl std::fmt::Display for Identity {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let digits = format!("{:016x}", u64::from_be_bytes(self.0));
        write!(f, "{}.{}.{}", &digits[..6], &digits[6..10], &digits[10..])
    }
}

/// The clocks that a frequency has come through, as the extended TLV tells them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Chain {
    pub(super) originator: Identity,
    /// Not all are enhanced.
    pub(super) mixed: bool,
    /// There are more before the originator, which sent no extended TLV.
    pub(super) partial: bool,
    pub(super) enhanced_clocks: u8,
    pub(super) plain_clocks: u8,
}

impl Chain {
    pub(super) fn length(self) -> u16 {
        u16::from(self.enhanced_clocks) + u16::from(self.plain_clocks)
    }

    pub(super) fn with_clock(self, enhanced: bool) -> Self {
        Self {
            mixed: self.mixed || !enhanced,
            enhanced_clocks: self.enhanced_clocks.saturating_add(enhanced.into()),
            plain_clocks: self.plain_clocks.saturating_add((!enhanced).into()),
            ..self
        }
    }
}

/// What a port says of the frequency that it sends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Offer {
    pub(super) code: u8,
    /// With the enhanced code.
    pub(super) extended: Option<(u8, Chain)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Pdu {
    pub(super) is_event: bool,
    pub(super) offer: Offer,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Unread {
    /// LACP, for one, has the same address and EtherType.
    OtherProtocol,
    Malformed,
}

impl Pdu {
    pub(super) fn encode(self, source: MacAddress) -> Vec<u8> {
        let flags = VERSION << 4 | if self.is_event { EVENT } else { 0 };
        let mut frame = [&DESTINATION.0[..], &source.0, &ETHERTYPE.to_be_bytes(), &PROTOCOL].concat();
        frame.extend([flags, 0, 0, 0].into_iter().chain(QUALITY_TLV).chain([self.offer.code]));
        if let Some((enhanced_code, chain)) = self.offer.extended {
            let flags = (u8::from(chain.mixed) * MIXED) | (u8::from(chain.partial) * PARTIAL);
            frame.extend(EXTENDED_TLV.into_iter().chain([enhanced_code]).chain(chain.originator.0));
            frame.extend([flags, chain.enhanced_clocks, chain.plain_clocks]);
        }
        frame.resize(LEAST_FRAME_BYTES, 0);
        frame
    }

    /// Reserved bits and TLVs of other types are passed over.
    pub(super) fn decode(frame: &[u8]) -> Result<Self, Unread> {
        let body = frame.strip_prefix(&DESTINATION.0).and_then(|rest| {
            rest.get(size_of::<MacAddress>()..)?
                .strip_prefix(&ETHERTYPE.to_be_bytes())?
                .strip_prefix(&PROTOCOL)
        });
        Self::decode_body(body.ok_or(Unread::OtherProtocol)?).ok_or(Unread::Malformed)
    }

    fn decode_body(body: &[u8]) -> Option<Self> {
        let ([flags, ..], tlvs) =
            body.split_first_chunk::<4>().filter(|(head, _)| head[0] >> 4 == VERSION)?;
        let (code, mut rest) = tlvs.strip_prefix(&QUALITY_TLV)?.split_first()?;
        let mut extended = None;
        // Padding need not be zero, so what is no TLV ends the list.
        while let [kind @ 1..=u8::MAX, high, low, ..] = *rest {
            if kind == EXTENDED_TLV[0] && rest.starts_with(&EXTENDED_TLV) {
                extended = Some(decode_extended(&rest[EXTENDED_TLV.len()..])?);
                break;
            }
            let length = usize::from(u16::from_be_bytes([high, low]));
            rest = rest.get(length..).filter(|_| length >= 3).unwrap_or_default();
        }
        Some(Self { is_event: flags & EVENT != 0, offer: Offer { code: code & 0x0f, extended } })
    }
}

fn decode_extended(value: &[u8]) -> Option<(u8, Chain)> {
    let [enhanced_code, originator @ .., flags, enhanced_clocks, plain_clocks, _, _, _, _, _] =
        *value.first_chunk::<17>()?;
    let (mixed, partial) = (flags & MIXED != 0, flags & PARTIAL != 0);
    Some((
        enhanced_code,
        Chain { originator: Identity(originator), mixed, partial, enhanced_clocks, plain_clocks },
    ))
}
