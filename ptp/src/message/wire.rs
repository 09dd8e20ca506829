//! Big-endian fields. Reading past the end gives `None`.

use crate::{ClockIdentity, ClockQuality, Grandmaster, LogInterval, PortIdentity, Span, Time};

const NANOS_PER_SECOND: i128 = 1_000_000_000;

pub(crate) trait Field: Sized {
    fn take(from: &mut Reader<'_>) -> Option<Self>;
    fn put(self, to: &mut Writer);
}

#[derive(Clone, Copy)]
pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

impl<'a> Reader<'a> {
    pub(crate) fn take<T: Field>(&mut self) -> Option<T> {
        T::take(self)
    }

    pub(crate) fn bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        let (taken, rest) = self.0.split_at_checked(count)?;
        self.0 = rest;
        Some(taken)
    }

    /// The rest as type-length-value items, or `None` if one runs past the end.
    pub(crate) fn tlvs(mut self) -> Option<Vec<(u16, Reader<'a>)>> {
        let mut tlvs = Vec::new();
        while self.0.len() >= 4 {
            let (kind, length): (u16, u16) = (self.take()?, self.take()?);
            tlvs.push((kind, Reader(self.bytes(length.into())?)));
        }
        Some(tlvs)
    }
}

#[derive(Default)]
pub(crate) struct Writer(pub(crate) Vec<u8>);

impl Writer {
    pub(crate) fn put(&mut self, field: impl Field) -> &mut Self {
        field.put(self);
        self
    }

    pub(crate) fn tlv(&mut self, kind: u16, value: impl FnOnce(&mut Self)) {
        let start = self.put(kind).put(0u16).0.len();
        value(self);
        if (self.0.len() - start) % 2 == 1 {
            self.put(0u8);
        }
        let length = (self.0.len() - start) as u16;
        self.0[start - 2..start].copy_from_slice(&length.to_be_bytes());
    }
}

impl<const N: usize> Field for [u8; N] {
    fn take(from: &mut Reader<'_>) -> Option<Self> {
        from.bytes(N)?.try_into().ok()
    }

    fn put(self, to: &mut Writer) {
        to.0.extend_from_slice(&self);
    }
}

/// Implements `Field` for a type that is stored as another.
macro_rules! field {
    ($($type:ty: $read:expr, $write:expr;)*) => {$(
        impl Field for $type {
            fn take(from: &mut Reader<'_>) -> Option<Self> {
                from.take().map($read)
            }

            fn put(self, to: &mut Writer) {
                to.put($write(self));
            }
        }
    )*};
}

field! {
    u8: u8::from_be_bytes, u8::to_be_bytes;
    i8: i8::from_be_bytes, i8::to_be_bytes;
    u16: u16::from_be_bytes, u16::to_be_bytes;
    i16: i16::from_be_bytes, i16::to_be_bytes;
    u32: u32::from_be_bytes, u32::to_be_bytes;
    i32: i32::from_be_bytes, i32::to_be_bytes;
    i64: i64::from_be_bytes, i64::to_be_bytes;
    Span: Span::from_scaled, Span::scaled;
    LogInterval: LogInterval, |interval: LogInterval| interval.0;
    ClockIdentity: ClockIdentity, |identity: ClockIdentity| identity.0;
}

/// Implements `Field` for a struct whose members follow each other in this order.
macro_rules! record {
    ($type:ty { $($member:ident),* }) => {
        impl $crate::message::Field for $type {
            fn take(from: &mut $crate::message::Reader<'_>) -> Option<Self> {
                Some(Self { $($member: from.take()?),* })
            }

            fn put(self, to: &mut $crate::message::Writer) {
                $(to.put(self.$member);)*
            }
        }
    };
}
pub(crate) use record;

record!(PortIdentity { clock, number });
record!(ClockQuality { class, accuracy, variance });
record!(Grandmaster { priority1, quality, priority2, identity });

/// 48 bits of seconds and 32 of nanoseconds. Any fraction is dropped.
impl Field for Time {
    fn take(from: &mut Reader<'_>) -> Option<Self> {
        let (high, low, nanos): (u16, u32, u32) = (from.take()?, from.take()?, from.take()?);
        let seconds = i128::from(high) << 32 | i128::from(low);
        (i128::from(nanos) < NANOS_PER_SECOND)
            .then(|| Self::from_nanos(seconds * NANOS_PER_SECOND + i128::from(nanos)))
    }

    fn put(self, to: &mut Writer) {
        let (seconds, nanos) =
            (self.nanos().div_euclid(NANOS_PER_SECOND), self.nanos().rem_euclid(NANOS_PER_SECOND));
        to.put((seconds >> 32) as u16).put(seconds as u32).put(nanos as u32);
    }
}
