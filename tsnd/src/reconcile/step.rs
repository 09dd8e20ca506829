//! One change in the kernel.

use std::fmt;

use tsn_profiles::{BitRate, MacAddress};

use super::store::Claim;
use crate::api::{Change, Disturbance};
use crate::kernel::bridge::{self, Group};
use crate::kernel::filter::{self, Filter, Position};
use crate::kernel::link::{self, Link, LinkIndex, VlanSettings};
use crate::kernel::netlink::Netlink;
use crate::kernel::nic::{self, Setting};
use crate::kernel::qdisc::{self, Qdisc, Slot};
use crate::kernel::virtual_device::{self, LinkSetting};
use crate::kernel::{Result, device, vlan};

#[derive(Debug, Clone)]
pub(super) enum Step {
    /// `grafts` if it takes another's place, which empties the port's queues, and does not change one.
    PutQdisc {
        slot: Slot,
        qdisc: Qdisc,
        queue: Option<usize>,
        grafts: bool,
    },
    /// Software taprio stops whenever the port's queues are deactivated, until it is sent again.
    RestartGates {
        slot: Slot,
        qdisc: Qdisc,
    },
    DeleteQdisc {
        slot: Slot,
        kind: String,
    },
    PutFilter {
        position: Position,
        filter: Filter,
        purpose: String,
    },
    DeleteFilter(Position),
    /// `found` is the value to go back to, when tsnd changes the setting for the first time.
    Nic {
        setting: Setting,
        found: Option<Setting>,
    },
    Link {
        setting: LinkSetting,
        claim: Option<Claim>,
    },
    Steer {
        pcp: u8,
        queue: Option<u8>,
    },
    CreateVlanDevice {
        name: String,
        id: u16,
    },
    ConfigureVlanDevice {
        name: String,
        old: VlanSettings,
        new: VlanSettings,
    },
    DeleteVlanDevice {
        name: String,
    },
    Membership {
        group: MacAddress,
        member: bool,
    },
    BridgeVlan {
        vlan: u16,
        member: bool,
    },
    BridgeGroup {
        bridge: LinkIndex,
        vlan: u16,
        address: MacAddress,
        member: bool,
    },
}

impl Step {
    pub(super) fn run(&self, netlink: &mut Netlink, link: &Link) -> Result<()> {
        match self {
            Self::PutQdisc { slot, qdisc, .. } | Self::RestartGates { slot, qdisc } => {
                qdisc::put(netlink, link.index, *slot, qdisc)
            }
            Self::DeleteQdisc { slot, .. } => qdisc::delete(netlink, link.index, *slot),
            Self::PutFilter { position, filter, .. } => filter::put(netlink, link.index, *position, filter),
            Self::Nic { setting, .. } => nic::set(&link.name, *setting),
            Self::Link { setting, .. } => virtual_device::set(netlink, link.index, *setting),
            Self::Steer { pcp, queue } => nic::steer(&link.name, *pcp, *queue),
            Self::DeleteFilter(position) => filter::delete(netlink, link.index, *position),
            Self::CreateVlanDevice { name, id } => vlan::create(netlink, name, link.index, *id),
            Self::ConfigureVlanDevice { name, old, new } => vlan::configure(netlink, name, old, new),
            Self::DeleteVlanDevice { name } => link::delete(netlink, name),
            Self::Membership { group, member } => device::set_membership(&link.name, *group, *member),
            Self::BridgeVlan { vlan, member } => bridge::set_vlan(netlink, link.index, *vlan, *member),
            &Self::BridgeGroup { bridge, vlan, address, member } => {
                bridge::set_group(netlink, bridge, Group { port: link.index, vlan, address }, member)
            }
        }
    }

    /// What the step makes, if that must be remembered to be removed again.
    pub(super) fn claim(&self) -> Option<Claim> {
        match *self {
            Self::PutQdisc { qdisc: Qdisc::Clsact, .. } => Some(Claim::Clsact),
            Self::Nic { found, .. } => found.map(Claim::Setting),
            Self::Link { claim, .. } => claim,
            Self::Steer { pcp, queue: Some(_) } => Some(Claim::Steering(pcp)),
            Self::CreateVlanDevice { id, .. } => Some(Claim::VlanDevice(id)),
            Self::Membership { group, member: true } => Some(Claim::Membership(group)),
            Self::BridgeVlan { vlan, member: true } => Some(Claim::BridgeVlan(vlan)),
            Self::BridgeGroup { vlan, address, member: true, .. } => Some(Claim::BridgeGroup(vlan, address)),
            _ => None,
        }
    }

    /// Whether the kernel takes the port's queues down for it.
    pub(super) fn deactivates_queues(&self) -> bool {
        matches!(self, Self::PutQdisc { grafts: true, .. } | Self::DeleteQdisc { .. })
    }

    pub(super) fn starts_gates(&self) -> bool {
        matches!(self, Self::PutQdisc { qdisc: Qdisc::Taprio { .. }, .. } | Self::RestartGates { .. })
    }

    /// Whether the driver may reset the adapter for it, so that the link drops.
    pub(super) fn may_reset(&self, port_offloads: bool) -> bool {
        matches!(self, Self::Nic { .. } | Self::Link { setting: LinkSetting::Mtu(_), .. })
            || (port_offloads && self.deactivates_queues())
    }

    pub(super) fn as_change(&self, port: &str, port_offloads: bool) -> Change {
        let disturbs = match () {
            () if self.may_reset(port_offloads) => Some(Disturbance::Link),
            () if self.deactivates_queues() => Some(Disturbance::Queues),
            () => self.starts_gates().then_some(Disturbance::Gates),
        };
        Change { port: port.to_owned(), action: self.to_string(), interrupts: disturbs.is_some(), disturbs }
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verb = |member: bool| if member { "add" } else { "remove" };
        match self {
            Self::PutQdisc { qdisc, queue, grafts, .. } => {
                write!(
                    f,
                    "{} {}{}",
                    if *grafts { "add" } else { "change" },
                    if qdisc.is_offloaded() { "offloaded " } else { "" },
                    qdisc.kind()
                )?;
                queue.map_or(Ok(()), |queue| write!(f, " on queue {queue}"))?;
                match qdisc {
                    Qdisc::Taprio { gates, .. } => {
                        write!(f, " ({} entries in {})", gates.entries.len(), gates.cycle)
                    }
                    Qdisc::Cbs { credit, .. } => {
                        write!(f, " ({})", BitRate(credit.idle_slope_kbps as u64) * 1000)
                    }
                    _ => Ok(()),
                }
            }
            Self::Nic { setting, .. } => {
                let switch = |on: bool| if on { "on" } else { "off" };
                match *setting {
                    Setting::Queues(count) => write!(f, "set the number of queues to {count}"),
                    Setting::Eee(on) => write!(f, "switch EEE {}", switch(on)),
                    Setting::Pause { .. } => {
                        write!(f, "switch pause frames {}", switch(*setting != Setting::NO_PAUSE))
                    }
                    Setting::Ntuple(on) => write!(f, "switch receive rules {}", switch(on)),
                    Setting::MacMerge(on) => write!(f, "switch MAC Merge {}", switch(on)),
                }
            }
            Self::Link { setting, .. } => setting.fmt(f),
            Self::Steer { pcp, queue: Some(queue) } => write!(f, "receive PCP {pcp} on queue {queue}"),
            Self::Steer { pcp, queue: None } => write!(f, "remove the receive rule for PCP {pcp}"),
            Self::RestartGates { .. } => write!(f, "start the gates"),
            Self::DeleteQdisc { kind, .. } => write!(f, "remove {kind}"),
            Self::PutFilter { purpose, .. } => write!(f, "set the filter for {purpose}"),
            Self::DeleteFilter(position) => {
                write!(f, "remove filter {:#x} of preference {}", position.handle, position.preference)
            }
            Self::CreateVlanDevice { name, .. } => write!(f, "add the VLAN device {name}"),
            Self::ConfigureVlanDevice { name, .. } => {
                write!(f, "set the PCP maps of {name}, and bring it up")
            }
            Self::DeleteVlanDevice { name } => write!(f, "remove the VLAN device {name}"),
            Self::Membership { group, member } => {
                write!(f, "{} the multicast address {group}", verb(*member))
            }
            Self::BridgeVlan { vlan, member } => write!(f, "{} the bridge's VLAN {vlan}", verb(*member)),
            Self::BridgeGroup { address, member, .. } => {
                write!(f, "{} the bridge's entry for {address}", verb(*member))
            }
        }
    }
}
