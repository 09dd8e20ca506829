//! Best-master selection: from what each port has heard to each port's role.

use crate::message::Announce;
use crate::{ClockIdentity, Grandmaster, PortIdentity, Role, RolePolicy, TimeProperties};

/// An Announce that has gone this far is circling.
const MOST_STEPS: u16 = 255;

/// A way to a grandmaster.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Offer {
    pub(super) announce: Announce,
    pub(super) time_flags: u8,
    pub(super) sender: PortIdentity,
}

/// The priority vector of 802.1AS. The least is the best.
type Rank = (Grandmaster, u16, PortIdentity);

impl Offer {
    /// The node itself.
    pub(super) fn own(grandmaster: Grandmaster, properties: TimeProperties) -> Self {
        let (utc_offset, time_source, path) =
            (properties.utc_offset, properties.source, vec![grandmaster.identity]);
        Self {
            announce: Announce { utc_offset, grandmaster, steps_removed: 0, time_source, path },
            time_flags: properties.flags(),
            sender: PortIdentity { clock: grandmaster.identity, number: 0 },
        }
    }

    pub(super) fn rank(&self) -> Rank {
        (self.announce.grandmaster, self.announce.steps_removed, self.sender)
    }

    pub(super) fn time_properties(&self) -> TimeProperties {
        TimeProperties::from_wire(self.announce.utc_offset, self.time_flags, self.announce.time_source)
    }

    /// Whether the offer can be followed without closing a loop through `own`.
    pub(super) fn is_usable_by(&self, own: ClockIdentity) -> bool {
        self.sender.clock != own
            && self.announce.grandmaster.identity != own
            && self.announce.steps_removed < MOST_STEPS
            && !self.announce.path.contains(&own)
    }

    /// The offer as `own` passes it on.
    fn relayed_by(&self, own: ClockIdentity) -> Self {
        let mut relayed = self.clone();
        relayed.announce.steps_removed += 1;
        relayed.announce.path.push(own);
        relayed
    }
}

pub(super) struct Voter<'a> {
    pub(super) policy: RolePolicy,
    pub(super) capable: bool,
    pub(super) heard: Option<&'a Offer>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Outcome {
    /// What master ports announce. `None` under a fixed slave port that has heard nothing.
    pub(super) offer: Option<Offer>,
    pub(super) is_root: bool,
    pub(super) roles: Vec<Role>,
}

pub(super) fn elect(own: Offer, voters: &[Voter<'_>]) -> Outcome {
    let identity = own.sender.clock;
    let fixed_slave = voters.iter().position(|voter| voter.policy == RolePolicy::Slave);
    let slave = fixed_slave.or_else(|| {
        let electing = voters
            .iter()
            .enumerate()
            .filter(|(_, voter)| voter.capable && voter.policy == RolePolicy::Elected);
        let (rank, port) = electing.filter_map(|(port, voter)| Some((voter.heard?.rank(), port))).min()?;
        (rank < own.rank()).then_some(port)
    });
    let offer = match slave {
        Some(port) => voters[port].heard.map(|heard| heard.relayed_by(identity)),
        None => Some(own),
    };
    let role = |(port, voter): (usize, &Voter<'_>)| {
        let sender = PortIdentity { clock: identity, number: (port + 1) as u16 };
        let outranked =
            |(heard, ours): (&Offer, &Offer)| heard.rank() < (ours.rank().0, ours.rank().1, sender);
        match voter.policy {
            _ if !voter.capable => Role::Disabled,
            _ if slave == Some(port) => Role::Slave,
            RolePolicy::Master => Role::Master,
            RolePolicy::Elected if !voter.heard.zip(offer.as_ref()).is_some_and(outranked) => Role::Master,
            _ => Role::Passive,
        }
    };
    Outcome { roles: voters.iter().enumerate().map(role).collect(), is_root: slave.is_none(), offer }
}
