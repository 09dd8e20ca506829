//! Sees to it that the neighbour registers what we declare (802.1Q, table 10-3).
//!
//! The four states in which a participant lets another one's Join stand for its own are left out,
//! as they cannot be reached on a point-to-point link.

use super::Event;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Applicant {
    #[default]
    VeryAnxiousObserver,
    VeryAnxiousPassive,
    VeryAnxiousNew,
    AnxiousNew,
    AnxiousActive,
    QuietActive,
    LeavingActive,
    LeavingObserver,
}

use Applicant::*;

impl Applicant {
    pub(super) fn is_declaring(self) -> bool {
        !matches!(self, VeryAnxiousObserver | LeavingActive | LeavingObserver)
    }

    pub(super) fn wants_to_send(self) -> bool {
        !matches!(self, VeryAnxiousObserver | QuietActive)
    }

    pub(super) fn declare_new(&mut self) {
        *self = VeryAnxiousNew;
    }

    pub(super) fn join(&mut self) {
        *self = match *self {
            VeryAnxiousObserver | LeavingObserver => VeryAnxiousPassive,
            LeavingActive => AnxiousActive,
            same => same,
        }
    }

    /// The standard sends no Leave from the passive state. But a LeaveAll leads there too, and the
    /// neighbour would then keep the registration for the whole of its leave time.
    pub(super) fn leave(&mut self) {
        if self.is_declaring() {
            *self = LeavingActive;
        }
    }

    /// A LeaveAll counts as a Leave.
    pub(super) fn receive(&mut self, event: Event) {
        *self = match (event, *self) {
            (Event::JoinIn | Event::In, AnxiousActive) => QuietActive,
            (Event::JoinEmpty | Event::Empty, QuietActive) => AnxiousActive,
            (Event::JoinEmpty | Event::Empty, LeavingObserver) => VeryAnxiousObserver,
            (Event::Leave, VeryAnxiousObserver) => LeavingObserver,
            (Event::Leave, AnxiousNew) => VeryAnxiousNew,
            (Event::Leave, AnxiousActive | QuietActive) => VeryAnxiousPassive,
            (_, same) => same,
        }
    }

    pub(super) fn periodic(&mut self) {
        if *self == QuietActive {
            *self = AnxiousActive;
        }
    }

    /// What to put into a PDU that is being sent. `is_in` is the state of our own registrar.
    pub(super) fn transmit(&mut self, is_in: bool) -> Option<Event> {
        let (join, state) = if is_in { (Event::JoinIn, Event::In) } else { (Event::JoinEmpty, Event::Empty) };
        let (event, next) = match *self {
            VeryAnxiousObserver | QuietActive => return None,
            VeryAnxiousPassive => (join, AnxiousActive),
            VeryAnxiousNew => (Event::New, AnxiousNew),
            AnxiousNew => (Event::New, if is_in { QuietActive } else { AnxiousActive }),
            AnxiousActive => (join, QuietActive),
            LeavingActive => (Event::Leave, VeryAnxiousObserver),
            LeavingObserver => (state, VeryAnxiousObserver),
        };
        *self = next;
        Some(event)
    }
}
