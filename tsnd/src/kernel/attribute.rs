//! Netlink attributes for the objects that netlink-packet-route lacks.
//!
//! The same tree that is sent also checks a dump, so an object is read back without a second
//! description of its format.

use std::ops::Range;

use netlink_packet_core::{NLA_F_NESTED, NlasIterator};
use smallvec::SmallVec;

/// A thousand streams have some 60,000 attributes, nearly all of them short.
type Payload = SmallVec<[u8; 32]>;

#[derive(Debug, Clone)]
enum Value {
    Bytes(Payload),
    /// A struct of which only these parts are dumped as they were sent.
    Partly(Payload, SmallVec<[Range<usize>; 2]>),
    Nest(Vec<Attribute>),
}

#[derive(Debug, Clone)]
pub(super) struct Attribute {
    kind: u16,
    value: Value,
    /// Whether the kernel dumps it as it was sent.
    echoed: bool,
}

const TC_GEN_BYTES: usize = 20;
const TC_GEN_VERDICT: Range<usize> = 8..12;

impl Attribute {
    pub(super) fn bytes(kind: u16, bytes: impl AsRef<[u8]>) -> Self {
        Self { kind, value: Value::Bytes(Payload::from_slice(bytes.as_ref())), echoed: true }
    }

    pub(super) fn u16(kind: u16, value: u16) -> Self {
        Self::bytes(kind, value.to_ne_bytes())
    }

    pub(super) fn u32(kind: u16, value: u32) -> Self {
        Self::bytes(kind, value.to_ne_bytes())
    }

    pub(super) fn u64(kind: u16, value: u64) -> Self {
        Self::bytes(kind, value.to_ne_bytes())
    }

    pub(super) fn text(kind: u16, text: &str) -> Self {
        Self::bytes(kind, text.bytes().chain([0]).collect::<Payload>())
    }

    pub(super) fn nest(kind: u16, children: impl IntoIterator<Item = Self>) -> Self {
        Self { kind, value: Value::Nest(children.into_iter().collect()), echoed: true }
    }

    /// A struct that the kernel fills in or alters, but for the `echoed` parts.
    pub(super) fn partly(
        kind: u16,
        bytes: impl AsRef<[u8]>,
        echoed: impl IntoIterator<Item = Range<usize>>,
    ) -> Self {
        Self {
            kind,
            value: Value::Partly(Payload::from_slice(bytes.as_ref()), echoed.into_iter().collect()),
            echoed: true,
        }
    }

    /// A tc action's parameter struct: its verdict, and the members that follow `tc_gen`.
    pub(super) fn action_parameters(kind: u16, verdict: i32, own: &[u8]) -> Self {
        let mut bytes = Payload::from_slice(&[0; TC_GEN_BYTES]);
        bytes.extend_from_slice(own);
        bytes[TC_GEN_VERDICT].copy_from_slice(&verdict.to_ne_bytes());
        Self::partly(kind, bytes, [TC_GEN_VERDICT, TC_GEN_BYTES..TC_GEN_BYTES + own.len()])
    }

    /// Marks an attribute that a dump leaves out or alters.
    pub(super) fn not_echoed(self) -> Self {
        Self { echoed: false, ..self }
    }

    /// Appends `attributes`. Callers keep a nest below the 64 KiB that its length field holds.
    pub(super) fn encode(attributes: &[Self], to: &mut Vec<u8>) {
        for attribute in attributes {
            let start = to.len();
            to.extend([0; 4]);
            let mut kind = attribute.kind;
            match &attribute.value {
                Value::Bytes(bytes) | Value::Partly(bytes, _) => to.extend_from_slice(bytes),
                Value::Nest(children) => {
                    kind |= NLA_F_NESTED;
                    Self::encode(children, to);
                }
            }
            let length = (to.len() - start) as u16;
            to[start..start + 4].copy_from_slice([length.to_ne_bytes(), kind.to_ne_bytes()].as_flattened());
            to.resize(to.len().next_multiple_of(4), 0);
        }
    }

    /// Whether `dump` has all of `attributes`, those of one kind in the same order.
    pub(super) fn all_in(attributes: &[Self], dump: &[u8]) -> bool {
        let mut dumped: SmallVec<[_; 32]> = parse(dump).map(Some).collect();
        attributes.iter().filter(|attribute| attribute.echoed).all(|attribute| {
            let found = dumped.iter_mut().find_map(|item| item.take_if(|(kind, _)| *kind == attribute.kind));
            found.is_some_and(|(_, value)| match &attribute.value {
                Value::Bytes(bytes) => value.starts_with(bytes),
                Value::Partly(bytes, parts) => {
                    parts.iter().all(|part| value.get(part.clone()) == bytes.get(part.clone()))
                }
                Value::Nest(children) => Self::all_in(children, value),
            })
        })
    }
}

/// The kinds and values in `bytes`, as far as they are well formed.
pub(super) fn parse(bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    NlasIterator::new(bytes).map_while(Result::ok).filter_map(|nla| {
        let (kind, length) = (nla.kind(), usize::from(nla.length()));
        Some((kind, nla.into_inner().get(4..length)?))
    })
}

/// The value at the end of a path of nested kinds.
pub(super) fn find<'a>(bytes: &'a [u8], path: &[u16]) -> Option<&'a [u8]> {
    path.iter().try_fold(bytes, |bytes, wanted| {
        parse(bytes).find(|(kind, _)| kind == wanted).map(|(_, value)| value)
    })
}

/// `N` bytes at `offset`, for `from_ne_bytes`.
pub(super) fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..offset + N)?.try_into().ok()
}

pub(super) fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned()
}
