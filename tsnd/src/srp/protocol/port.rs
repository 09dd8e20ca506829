//! One port: its link, its two participants, and what they say of the domain.

use std::time::Duration;

use tsn_profiles::{BitRate, Bytes, MacAddress};

use super::Time;
use super::class::{CLASSES, default_domain};
use super::failure::{Code, Refusal, is_stream_address};
use super::mrp::Participant;
use super::msrp::{Domain, LISTENER, Msrp, TALKER_ADVERTISE, TALKER_FAILED};
use super::mvrp::Vlan;
use crate::api::hybrid::{Failure, Listener, Talker};
use crate::api::{SrClass, StreamId};

/// How long a port keeps its registrations without a link. Some NICs drop theirs for seconds when they
/// are first given a shaper, and would do so again if the reservation went and came back.
const LINK_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Protocol {
    Msrp,
    Mvrp,
}

impl Protocol {
    pub(crate) const ALL: [Self; 2] = [Self::Msrp, Self::Mvrp];

    pub(crate) fn ethertype(self) -> u16 {
        if self == Self::Msrp { 0x22ea } else { 0x88f5 }
    }

    pub(crate) fn destination(self) -> MacAddress {
        MacAddress([0x01, 0x80, 0xc2, 0, 0, if self == Self::Msrp { 0x0e } else { 0x21 }])
    }
}

/// A link that carries frames.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Link {
    pub(crate) mac: MacAddress,
    pub(crate) speed: BitRate,
    pub(crate) mtu: Bytes,
    /// Declarations pass between the ports of one bridge. A port in none is a station's.
    pub(crate) bridge: Option<u32>,
}

#[derive(Debug)]
pub(super) struct Port {
    pub(super) name: String,
    /// It stays for a while after it is lost.
    pub(super) link: Option<Link>,
    pub(super) lost_until: Option<Time>,
    pub(super) msrp: Participant<Msrp>,
    pub(super) mvrp: Participant<Vlan>,
    pub(super) malformed_frames: u64,
}

impl Port {
    pub(super) fn new(name: String, seed: u64) -> Self {
        let (msrp, mvrp) = (Participant::new(seed), Participant::new(!seed));
        Self { name, link: None, lost_until: None, msrp, mvrp, malformed_frames: 0 }
    }

    pub(super) fn is_up(&self) -> bool {
        self.link.is_some() && self.lost_until.is_none()
    }

    pub(super) fn bridge(&self) -> Option<u32> {
        self.link?.bridge
    }

    /// Returns whether that is news.
    pub(super) fn set_link(&mut self, link: Option<Link>, now: Time) -> bool {
        if link == self.link.filter(|_| self.is_up()) {
            return false;
        }
        if link.is_some() && !self.is_up() {
            self.msrp.resume(now);
            self.mvrp.resume(now);
        }
        (self.link, self.lost_until) = (link.or(self.link), link.is_none().then_some(now + LINK_PATIENCE));
        true
    }

    /// Returns whether the registrations have changed since the last call.
    pub(super) fn run_timers(&mut self, now: Time) -> bool {
        let is_given_up = self.lost_until.take_if(|deadline| *deadline <= now).is_some();
        if is_given_up {
            self.link = None;
            self.msrp.flush();
            self.mvrp.flush();
        } else if self.is_up() {
            self.msrp.run_timers(now);
            self.mvrp.run_timers(now);
        }
        is_given_up | std::mem::take(&mut self.msrp.has_changed) | std::mem::take(&mut self.mvrp.has_changed)
    }

    pub(super) fn next_timer(&self) -> Option<Time> {
        self.lost_until.or(self.link.map(|_| self.msrp.next_timer().min(self.mvrp.next_timer())))
    }

    pub(super) fn talkers(&self) -> impl Iterator<Item = Talker> {
        self.msrp
            .registered()
            .filter_map(|it| if let Msrp::Talker(talker) = it { Some(talker) } else { None })
    }

    pub(super) fn talker(&self, id: StreamId) -> Option<Talker> {
        let found = self.msrp.get((TALKER_ADVERTISE, id.0)).or(self.msrp.get((TALKER_FAILED, id.0)));
        if let Some(Msrp::Talker(talker)) = found { Some(talker) } else { None }
    }

    pub(super) fn listeners(&self) -> impl Iterator<Item = (StreamId, Listener)> {
        let listener = |it| if let Msrp::Listener(id, state) = it { Some((id, state)) } else { None };
        self.msrp.registered().filter_map(listener)
    }

    pub(super) fn listener(&self, id: StreamId) -> Option<Listener> {
        if let Some(Msrp::Listener(_, state)) = self.msrp.get((LISTENER, id.0)) { Some(state) } else { None }
    }

    /// The listeners' word was for the stream as it was declared before. Returns whether there was any.
    pub(super) fn ask_again_if_changed(&mut self, talker: &Talker) -> bool {
        let id = talker.stream_id;
        let differs = |kind| matches!(self.msrp.declared((kind, id.0)), Some(Msrp::Talker(old)) if !old.sends_as(talker));
        let is_stale =
            self.listener(id).is_some() && [TALKER_ADVERTISE, TALKER_FAILED].into_iter().any(differs);
        if is_stale {
            self.msrp.doubt((LISTENER, id.0));
        }
        is_stale
    }

    fn neighbors_domain(&self, class: SrClass) -> Option<Domain> {
        let key = super::mrp::Attribute::key(&Msrp::Domain(default_domain(class)));
        if let Some(Msrp::Domain(domain)) = self.msrp.get(key) { Some(domain) } else { None }
    }

    /// What we declare. A station goes by its neighbour.
    pub(super) fn domain(&self, class: SrClass) -> Domain {
        let is_adopted = |domain: &Domain| self.bridge().is_none() && Vlan(domain.vlan).is_valid();
        self.neighbors_domain(class).filter(is_adopted).unwrap_or(default_domain(class))
    }

    pub(super) fn class_of(&self, talker: &Talker) -> Option<SrClass> {
        // A class that the neighbour has moved may have taken the usual priority of one that it lacks.
        let matching = CLASSES.into_iter().filter(|&class| self.domain(class).priority == talker.priority);
        matching.min_by_key(|&class| self.neighbors_domain(class).is_none())
    }

    /// Refuses if the port is at the boundary of the class's domain.
    pub(super) fn check_domain(&self, class: SrClass) -> Result<(), Refusal> {
        let (name, own) = (&self.name, self.domain(class).priority);
        match self.neighbors_domain(class).map(|domain| domain.priority) {
            None => {
                Err(Code::NotCapable.because(format!("the neighbour on {name} declares no class {class}")))
            }
            Some(other) if other != own => Err(Code::PriorityMismatch.because(format!(
                "the neighbour on {name} gives class {class} priority {other}, and not {own}"
            ))),
            Some(_) => Ok(()),
        }
    }

    /// Whether the link can carry the stream at all, in either direction.
    pub(super) fn check(&self, talker: &Talker, class: Option<SrClass>) -> Result<SrClass, Refusal> {
        let Talker { priority, destination_mac, vlan, max_frame_size, .. } = *talker;
        let class =
            class.ok_or_else(|| Code::NotAClass.because(format!("no class has priority {priority}")))?;
        self.check_domain(class)?;
        let mtu = self.link.map_or(0, |link| link.mtu.0);
        Err(if !is_stream_address(destination_mac) {
            Code::UnusableAddress.because(format!("{destination_mac} is no group that bridges forward"))
        } else if !Vlan(vlan).is_valid() {
            Code::VlanBlocked.because(format!("{vlan} is no VLAN id"))
        } else if u64::from(max_frame_size) > mtu {
            Code::FrameTooLarge.because(format!(
                "its frames carry {max_frame_size} bytes, and {} has an MTU of {mtu}",
                self.name
            ))
        } else if talker.max_frames_per_interval == 0 {
            Code::BridgeResources.because("its talker declares no frames")
        } else {
            return Ok(class);
        })
    }

    /// A failure that arises at this port.
    pub(super) fn failure(&self, code: u8) -> Failure {
        /// The default of a bridge, which comes before the address in its id.
        const PRIORITY: [u8; 2] = [0x80, 0];
        let ([a, b], [c, d, e, f, g, h]) = (PRIORITY, self.link.map_or([0; 6], |link| link.mac.0));
        Failure { system: u64::from_be_bytes([a, b, c, d, e, f, g, h]), code }
    }
}
