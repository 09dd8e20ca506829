//! The checks of one port and its NIC.

use tsn_profiles::chip::Model;

use super::{Finding, Level, fine, flaw};
use crate::kernel::link::Link;
use crate::kernel::netlink::Netlink;
use crate::kernel::nic::{Nic, Setting};
use crate::kernel::qdisc::{self, Handle};
use crate::kernel::{device, dpll};
use crate::reconcile::ROOT;

/// `qdiscs` are those of every port.
pub(super) fn examine(netlink: &mut Netlink, link: &Link, qdiscs: &[qdisc::Dumped]) -> Vec<Finding> {
    let nic = Nic::read(&link.name, true);
    let root = qdiscs.iter().find(|qdisc| qdisc.link == link.index && qdisc.slot.parent == Handle::ROOT);
    let findings = [
        driver(&nic),
        carrier(link),
        queues(&nic),
        timestamping(link),
        synce(&nic, dpll::pin_of(netlink, link.index).is_ok_and(|pin| pin.is_some())),
        eee(&nic),
        pause(&nic),
        owner(root),
    ];
    findings.map(|finding| Finding { port: Some(link.name.clone()), ..finding }).into()
}

fn driver(nic: &Nic) -> Finding {
    let preemption = if nic.present(Setting::MacMerge(true)).is_some() {
        "has MAC Merge"
    } else {
        "has no frame preemption"
    };
    let offloads = match nic.model {
        Model::Generic => {
            let cure =
                "shaping runs in software; if the NIC can do more, describe its capabilities in the profile";
            return flaw(
                Level::Warning,
                "driver",
                format!("{}, which tsnd takes as generic; {preemption}", nic.driver),
                cure,
            );
        }
        model if model.capabilities().gate_entries > 0 => "gates, credit and launch time",
        _ => "credit or launch time, but no gates",
    };
    fine("driver", format!("{} on an {}: offloads {offloads}; {preemption}", nic.driver, nic.model))
}

fn carrier(link: &Link) -> Finding {
    match (link.is_up, link.has_carrier) {
        (false, _) => {
            flaw(Level::Warning, "link", "it is down", format!("run `ip link set {} up`", link.name))
        }
        (_, false) => flaw(
            Level::Warning,
            "link",
            "it has no carrier",
            "check the cable, and the port at its other end",
        ),
        _ => fine("link", device::speed(&link.name).map_or("up".into(), |speed| format!("up at {speed}"))),
    }
}

fn queues(nic: &Nic) -> Finding {
    match (nic.queues(), nic.most_queues) {
        (None, _) => flaw(
            Level::Warning,
            "queues",
            "the driver does not tell how many it has",
            "a port that sends streams needs at least 3",
        ),
        (_, most @ 0..3) => flaw(
            Level::Error,
            "queues",
            format!("it has {most}, and sending streams takes at least 3"),
            "use a NIC with more transmit queues",
        ),
        (Some(now), most) => {
            fine("queues", format!("{now} of {most} in use; an apply switches on what it needs"))
        }
    }
}

fn timestamping(link: &Link) -> Finding {
    match device::timestamping(&link.name)
        .map(|abilities| (abilities.clock_index, abilities.stamps_in_software))
    {
        Ok((Some(index), _)) => fine("timestamping", format!("in hardware, by /dev/ptp{index}")),
        Ok((None, true)) => flaw(
            Level::Warning,
            "timestamping",
            "in software only",
            "expect microseconds of error and raise sync-error, or use a NIC with a clock",
        ),
        _ => flaw(
            Level::Error,
            "timestamping",
            "none for sent frames, so gPTP cannot run",
            "use another NIC, or tsnd --no-gptp",
        ),
    }
}

/// Few networks use SyncE, so a NIC without it has no flaw.
fn synce(nic: &Nic, has_pin: bool) -> Finding {
    let lacking = match nic.model {
        _ if has_pin => return fine("synce", "it has a DPLL, so --synce can take and give frequency"),
        Model::Generic => "the driver shows no DPLL".into(),
        model => format!("the {model} has no DPLL"),
    };
    fine("synce", format!("{lacking}, so --synce only reports what it hears, and announces do-not-use"))
}

fn eee(nic: &Nic) -> Finding {
    if nic.settings.contains(&Setting::Eee(true)) {
        return flaw(
            Level::Warning,
            "eee",
            "on, so a frame may wait for the link to wake",
            "an apply switches it off, which drops the link once",
        );
    }
    fine("eee", "off")
}

fn pause(nic: &Nic) -> Finding {
    if nic.present(Setting::NO_PAUSE).is_some_and(|present| present != Setting::NO_PAUSE) {
        return flaw(
            Level::Warning,
            "pause",
            "on, so the neighbour can stop all queues",
            "an apply switches it off",
        );
    }
    fine("pause", "off")
}

fn owner(root: Option<&qdisc::Dumped>) -> Finding {
    match root.filter(|root| root.slot.major != 0) {
        None => fine("qdisc", "the kernel's default"),
        Some(root) if root.slot == ROOT => fine("qdisc", format!("tsnd's {}", root.kind)),
        Some(root) => flaw(
            Level::Warning,
            "qdisc",
            format!("another owner's {} {:x}:", root.kind, root.slot.major),
            "if nothing needs it, apply with --force",
        ),
    }
}
