//! What a stream of a class takes of a link, and how long a hop may hold it.

use tsn_profiles::{BitRate, Bytes, Nanos};

use super::msrp::Domain;
use crate::api::SrClass;
use crate::api::hybrid::Talker;

/// The most urgent first.
pub(crate) const CLASSES: [SrClass; 2] = [SrClass::A, SrClass::B];
/// What both classes together may reserve of a link.
pub(super) const RESERVABLE_PERCENT: u64 = 75;

/// These four are what a profile assumes of a Linux host, unless it says otherwise.
const SOFTWARE_DELAY: Nanos = Nanos(40_000);
const PROCESSING_DELAY: Nanos = Nanos(50_000);
const PROPAGATION_DELAY: Nanos = Nanos(550);
/// Of other queues, that the kernel may have handed to the NIC when a frame falls due.
const FRAMES_AHEAD: u64 = 7;

pub(super) fn default_domain(class: SrClass) -> Domain {
    let (class_id, priority) = if class == SrClass::A { (6, 3) } else { (5, 2) };
    Domain { class_id, priority, vlan: 2 }
}

/// With preamble, header, tag, checksum and gap, and padded.
fn on_the_wire(payload: Bytes) -> Bytes {
    (payload + Bytes(42)).max(Bytes(84))
}

pub(crate) fn bandwidth(talker: &Talker, class: SrClass) -> BitRate {
    let burst = on_the_wire(Bytes(talker.max_frame_size.into())) * talker.max_frames_per_interval.into();
    BitRate(burst.0 * 8) * (1_000_000_000 / class.interval().0)
}

/// How long other queues may keep a class waiting that has credit.
pub(crate) fn longest_wait(class: SrClass, speed: BitRate, mtu: Bytes) -> Nanos {
    let blocking = SOFTWARE_DELAY + speed.time_of(on_the_wire(mtu) * FRAMES_AHEAD);
    match class {
        SrClass::A => blocking,
        // Class A gains credit meanwhile, and goes on gaining while it spends it.
        SrClass::B => (blocking + speed.time_of(on_the_wire(mtu))) * (100 / (100 - RESERVABLE_PERCENT)),
    }
}

/// From a frame's reaching a node to its last bit at the next. As in 802.1BA, it allows for one interval's
/// frames of a class that is full, so it stays the same whatever else is reserved.
pub(super) fn hop_latency(
    talker: &Talker,
    class: SrClass,
    speed: BitRate,
    mtu: Bytes,
    forwards: bool,
) -> Nanos {
    let own_frame = speed.time_of(on_the_wire(Bytes(talker.max_frame_size.into())));
    let processing = if forwards { PROCESSING_DELAY } else { Nanos(0) };
    processing + longest_wait(class, speed, mtu) + class.interval() + own_frame + PROPAGATION_DELAY
}
