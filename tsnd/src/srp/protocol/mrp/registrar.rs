//! Records what the neighbour declares (802.1Q, table 10-4).

use crate::srp::protocol::Time;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Registrar<A> {
    Empty,
    In(A),
    /// It still counts, until this time.
    Leaving(A, Time),
}

impl<A: Copy> Registrar<A> {
    pub(super) fn value(&self) -> Option<A> {
        match *self {
            Self::Empty => None,
            Self::In(value) | Self::Leaving(value, _) => Some(value),
        }
    }

    pub(super) fn is_in(&self) -> bool {
        matches!(self, Self::In(_))
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        if let Self::Leaving(_, deadline) = self { Some(*deadline) } else { None }
    }

    /// A timer that is running already is not started again.
    pub(super) fn leave(&mut self, deadline: Time) {
        if let Self::In(value) = *self {
            *self = Self::Leaving(value, deadline);
        }
    }
}
