//! MVRP in a Linux bridge: each port is a member of the VLANs that are registered on it, and the bridge,
//! which knows no MVRP, is kept from flooding its frames. All this runs on the engine's thread.

use std::collections::BTreeSet;

use tsn_profiles::{FrameMatch, Nanos, NodeConfig};

use super::SrpService;
use super::protocol::Protocol;
use crate::api::Error;
use crate::kernel::filter::{self, Action, Filter, Hook, Position};
use crate::kernel::link::{self, LinkIndex};
use crate::kernel::netlink::Netlink;
use crate::kernel::qdisc::{self, Handle, Qdisc, Slot};
use crate::kernel::{self, bridge};

/// Just before the engine's, which leaves this one alone.
const PREFERENCE: u16 = 29_999;

/// Our socket has the frames before any filter does.
fn stopper() -> (Position, Filter) {
    let mut matches = FrameMatch::default();
    (matches.destination_mac, matches.ethertype) =
        (Some(Protocol::Mvrp.destination()), Some(Protocol::Mvrp.ethertype()));
    // No frame is small enough to pass.
    let drop = Action::Meter { frames_per_second: 1, burst: Nanos(1_000_000_000), largest_frame: 1 };
    let filter = Filter::flower(matches, vec![drop], false);
    (Position { hook: Hook::Ingress, preference: PREFERENCE, protocol: filter.protocol(), handle: 1 }, filter)
}

fn set_stopper(netlink: &mut Netlink, link: LinkIndex, is_wanted: bool) -> kernel::Result<()> {
    let ((position, wanted), present) = (stopper(), filter::all(netlink, link)?);
    match present.iter().find(|(at, _)| *at == position) {
        Some((_, dumped)) if is_wanted && dumped.is(&wanted) => Ok(()),
        _ if is_wanted => {
            if !qdisc::all(netlink)?.iter().any(|it| it.link == link && it.slot.parent == Handle::CLSACT) {
                qdisc::put(netlink, link, Slot::CLSACT, &Qdisc::Clsact)?;
            }
            filter::put(netlink, link, position, &wanted)
        }
        Some(_) => filter::delete(netlink, link, position),
        None => Ok(()),
    }
}

/// Without tsnd, the bridge is to pass MVRP on again.
pub(super) fn let_mvrp_pass(service: &SrpService) {
    let Ok(mut netlink) = Netlink::open() else { return };
    let ports = service.lock().ports.clone();
    for (name, _) in ports {
        let _ =
            link::named(&mut netlink, &name).and_then(|link| set_stopper(&mut netlink, link.index, false));
    }
}

pub(super) fn follow(service: &SrpService, config: Option<&NodeConfig>) -> Result<(), Error> {
    let (ports, wanted) = {
        let core = service.lock();
        (core.ports.clone(), core.node.bridge_vlans())
    };
    let unreadable = |error| Error::kernel("cannot read the bridge's VLANs", &error);
    let netlink = &mut Netlink::open().map_err(unreadable)?;
    let links = link::all(netlink).map_err(unreadable)?;
    let index_of = |name: &String| links.iter().find(|link| link.name == *name).map(|link| link.index);
    for (name, is_bridged, index) in ports.iter().filter_map(|(name, it)| Some((name, *it, index_of(name)?)))
    {
        let failure =
            |error| Error::kernel(format!("{name}: cannot keep the bridge from flooding MVRP"), &error);
        set_stopper(netlink, index, is_bridged).map_err(failure)?;
    }
    let mut store = service.store();
    if wanted.is_empty() && store.saved().vlans.is_empty() {
        return Ok(());
    }

    let present = bridge::vlans(netlink).map_err(unreadable)?;
    let is_present =
        |(name, vlan): &(String, u16)| index_of(name).is_some_and(|it| present.contains(&(it, *vlan)));
    let is_used = |(name, vlan): &(String, u16)| {
        let mut streams = config.iter().flat_map(|config| &config.streams).filter(|it| it.spec.vlan == *vlan);
        streams.any(|it| {
            it.ingress.as_ref() == Some(name) || it.egress.iter().any(|egress| egress.port == *name)
        })
    };
    // A VLAN that the port has already stays as it is, tagged or not, and is never ours to remove.
    let missing: BTreeSet<_> = wanted.iter().filter(|it| !is_present(it)).cloned().collect();
    let stale: BTreeSet<_> =
        store.saved().vlans.difference(&wanted).filter(|it| !is_used(it)).cloned().collect();
    store.commit(|saved| saved.vlans.extend(missing.iter().cloned()))?;
    let removals = stale.iter().filter(|it| is_present(it)).map(|it| (it, false));
    for ((name, vlan), member) in removals.chain(missing.iter().map(|it| (it, true))) {
        let failure = |error| Error::kernel(format!("{name}: cannot change VLAN {vlan} for MVRP"), &error);
        index_of(name)
            .map_or(Ok(()), |index| bridge::set_vlan(netlink, index, *vlan, member))
            .map_err(failure)?;
    }
    store.commit(|saved| saved.vlans.retain(|it| !stale.contains(it)))
}
