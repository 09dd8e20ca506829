//! The steps that take one port from what it has to what it should have, in an order that the kernel survives.

use std::collections::BTreeSet;

use super::desired::{DesiredPort, ROOT, queue_slot};
use super::filters::PREFERENCES;
use super::snapshot::ActualPort;
use super::step::Step;
use super::store::Claim;
use crate::kernel::link::{Kind, Link, VlanSettings, is_valid_name};
use crate::kernel::qdisc::{Handle, Qdisc, Slot};

/// What has happened to a running schedule that a dump does not show.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum GateHealth {
    Running,
    /// The link has been down. Sending the schedule again restarts it.
    Stalled,
    /// Its clock has been stepped. Only a new qdisc helps.
    Broken,
}

pub(super) struct Differ<'a> {
    pub(super) desired: &'a DesiredPort,
    pub(super) actual: &'a ActualPort,
    pub(super) claims: &'a BTreeSet<Claim>,
    pub(super) gates: GateHealth,
}

impl Differ<'_> {
    pub(super) fn steps(&self) -> Vec<Step> {
        let mut steps = Vec::new();
        // No filter may send frames to a queue that is not there, so theirs go first and come last.
        let stale = self
            .actual
            .filters
            .keys()
            .filter(|at| PREFERENCES.contains(&at.preference) && !self.wants_filter(at));
        steps.extend(stale.map(|&position| Step::DeleteFilter(position)));
        self.clsact(&mut steps);
        self.queues(&mut steps);
        self.vlan_devices(&mut steps);
        self.receiving(&mut steps);
        for (position, wanted) in &self.desired.filters.by_position {
            if !self.actual.filters.get(position).is_some_and(|dumped| dumped.is(&wanted.filter)) {
                steps.push(Step::PutFilter {
                    position: *position,
                    filter: wanted.filter.clone(),
                    purpose: wanted.purpose.clone(),
                });
            }
        }
        steps
    }

    fn wants_filter(&self, position: &crate::kernel::filter::Position) -> bool {
        self.desired.filters.by_position.contains_key(position)
    }

    /// The claims that still stand once the steps have been run.
    pub(super) fn lasting_claims(&self) -> BTreeSet<Claim> {
        let wanted = |claim: &&Claim| match **claim {
            Claim::Clsact => !self.desired.filters.by_position.is_empty(),
            Claim::VlanDevice(id) => self.desired.vlan_devices.contains_key(&id),
            Claim::Membership(group) => self.desired.memberships.contains(&group),
            Claim::BridgeVlan(vlan) => self.desired.bridge_vlans.contains(&vlan),
            Claim::BridgeGroup(vlan, address) => self.desired.bridge_groups.contains(&(vlan, address)),
        };
        self.claims.iter().filter(wanted).copied().collect()
    }

    fn clsact(&self, steps: &mut Vec<Step>) {
        let needed = !self.desired.filters.by_position.is_empty();
        let others_use_it =
            self.actual.filters.keys().any(|position| !PREFERENCES.contains(&position.preference));
        match self.actual.qdisc_under(Handle::CLSACT) {
            None if needed => steps.push(Step::PutQdisc {
                slot: Slot::CLSACT,
                qdisc: Qdisc::Clsact,
                queue: None,
                grafts: true,
            }),
            Some(present) if !needed && !others_use_it && self.claims.contains(&Claim::Clsact) => {
                steps.push(Step::DeleteQdisc { slot: Slot::CLSACT, kind: present.kind.clone() });
            }
            _ => {}
        }
    }

    fn queues(&self, steps: &mut Vec<Step>) {
        let present = self.actual.qdisc_under(Handle::ROOT).filter(|root| root.slot.major != 0);
        let delete = |root: &crate::kernel::qdisc::Dumped| Step::DeleteQdisc {
            slot: root.slot,
            kind: root.kind.clone(),
        };
        let Some(root) = &self.desired.root else {
            return steps.extend(present.filter(|root| root.slot == ROOT).map(delete));
        };
        let broken = self.desired.has_gates() && self.gates == GateHealth::Broken;
        let kept = present.filter(|present| present.slot == ROOT && present.can_become(root) && !broken);
        if kept.is_none() {
            // Never the one over the other: the old root's end would wipe the new one's traffic classes.
            steps.extend(present.map(delete));
            steps.push(Step::PutQdisc { slot: ROOT, qdisc: root.clone(), queue: None, grafts: true });
        }
        for (queue, slot, qdisc) in &self.desired.children {
            let put = |slot, qdisc: &Qdisc, grafts| Step::PutQdisc {
                slot,
                qdisc: qdisc.clone(),
                queue: Some(*queue),
                grafts,
            };
            match kept.and(self.actual.qdisc_under(slot.parent)).filter(|child| child.slot == *slot) {
                Some(child) if child.is(qdisc) => {}
                Some(child) if child.can_become(qdisc) => steps.push(put(*slot, qdisc, false)),
                Some(_) => {
                    // A deleted child would leave a queue that discards everything, so a FIFO stands in.
                    let fifo = Qdisc::Pfifo { limit_frames: 1_000 };
                    steps.extend([put(queue_slot(*queue, &fifo), &fifo, true), put(*slot, qdisc, true)]);
                }
                None => steps.push(put(*slot, qdisc, true)),
            }
        }
        if kept.is_some_and(|present| !present.is(root)) {
            steps.push(Step::PutQdisc { slot: ROOT, qdisc: root.clone(), queue: None, grafts: false });
        } else if self.desired.has_gates()
            && (self.gates != GateHealth::Running || steps.iter().any(Step::deactivates_queues))
        {
            steps.push(Step::RestartGates { slot: ROOT, qdisc: root.clone() });
        }
    }

    /// A device that the user has made is used as it is: the filters set the PCP anyway.
    fn vlan_devices(&self, steps: &mut Vec<Step>) {
        let ours = |id: &u16| self.claims.contains(&Claim::VlanDevice(*id));
        let stale = self
            .actual
            .vlan_devices
            .iter()
            .filter(|(id, _)| ours(id) && !self.desired.vlan_devices.contains_key(id));
        steps.extend(stale.map(|(_, device)| Step::DeleteVlanDevice { name: device.name.clone() }));
        for (&id, new) in &self.desired.vlan_devices {
            match self.actual.vlan_devices.get(&id) {
                None => {
                    let name = vlan_device_name(&self.actual.link, id);
                    steps.push(Step::CreateVlanDevice { name: name.clone(), id });
                    steps.push(Step::ConfigureVlanDevice {
                        name,
                        old: VlanSettings::default(),
                        new: new.clone(),
                    });
                }
                Some(Link { name, is_up, kind: Kind::Vlan(old), .. })
                    if ours(&id) && (old != new || !is_up) =>
                {
                    steps.push(Step::ConfigureVlanDevice {
                        name: name.clone(),
                        old: old.clone(),
                        new: new.clone(),
                    });
                }
                Some(_) => {}
            }
        }
    }

    fn receiving(&self, steps: &mut Vec<Step>) {
        let memberships =
            self.set_changes(&self.actual.memberships, &self.desired.memberships, Claim::Membership);
        steps.extend(memberships.into_iter().map(|(group, member)| Step::Membership { group, member }));
        let Some(bridge) = &self.actual.bridge else { return };
        let vlans = self.set_changes(&bridge.vlans, &self.desired.bridge_vlans, Claim::BridgeVlan);
        let vlans = vlans.into_iter().map(|(vlan, member)| (member, Step::BridgeVlan { vlan, member }));
        let groups = self.set_changes(&bridge.groups, &self.desired.bridge_groups, |(vlan, address)| {
            Claim::BridgeGroup(vlan, address)
        });
        let groups = groups.into_iter().map(|((vlan, address), member)| {
            (member, Step::BridgeGroup { bridge: bridge.index, vlan, address, member })
        });
        // An entry needs its VLAN, both to be added and to be removed.
        let (added_groups, removed_groups): (Vec<_>, Vec<_>) = groups.partition(|(member, _)| *member);
        steps.extend(removed_groups.into_iter().chain(vlans).chain(added_groups).map(|(_, step)| step));
    }

    /// What to remove (`false`) and add (`true`). Only what is claimed is ever removed.
    fn set_changes<T: Ord + Copy>(
        &self,
        actual: &BTreeSet<T>,
        desired: &BTreeSet<T>,
        claim: impl Fn(T) -> Claim,
    ) -> Vec<(T, bool)> {
        let stale = actual.difference(desired).filter(|item| self.claims.contains(&claim(**item)));
        stale.map(|item| (*item, false)).chain(desired.difference(actual).map(|item| (*item, true))).collect()
    }
}

fn vlan_device_name(port: &Link, id: u16) -> String {
    Some(format!("{}.{id}", port.name))
        .filter(|name| is_valid_name(name))
        .unwrap_or_else(|| format!("tsn{}.{id}", port.index))
}
