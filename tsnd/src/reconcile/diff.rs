//! The steps that take one port from what it has to what it should have, in an order that the kernel survives.

use std::collections::BTreeSet;

use super::desired::{DesiredPort, ROOT, queue_parent, queue_slot};
use super::filters::PREFERENCES;
use super::snapshot::ActualPort;
use super::step::Step;
use super::store::Claim;
use crate::kernel::link::{Kind, Link, VlanSettings, is_valid_name};
use crate::kernel::nic::{Rule, Setting};
use crate::kernel::qdisc::{Dumped, Handle, Qdisc, Slot};
use crate::kernel::virtual_device::LinkSetting;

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
    /// Whether the streams' gates have run since the last step of the clock.
    pub(super) stream_gates_run: bool,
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
        // The qdiscs that the kernel puts in place of ours go by the MTU of that moment.
        self.link(&mut steps);
        let (settings, restorations) = self.settings();
        let kept_root = self.remove_root(&settings, &mut steps);
        steps.extend(settings);
        self.clsact(&mut steps);
        self.queues(kept_root, &mut steps);
        self.steering(&mut steps);
        self.vlan_devices(&mut steps);
        self.receiving(&mut steps);
        for (position, wanted) in &self.desired.filters.by_position {
            let is_stale = wanted.filter.has_gate() && !self.stream_gates_run;
            if is_stale || !self.actual.filters.get(position).is_some_and(|dumped| dumped.is(&wanted.filter))
            {
                steps.push(Step::PutFilter {
                    position: *position,
                    filter: wanted.filter.clone(),
                    purpose: wanted.purpose.clone(),
                });
            }
        }
        steps.extend(restorations);
        steps
    }

    /// The settings to change before all else, and those to put back as they were found after it.
    fn settings(&self) -> (Vec<Step>, Vec<Step>) {
        let found = || {
            self.claims
                .iter()
                .filter_map(|claim| if let Claim::Setting(setting) = claim { Some(*setting) } else { None })
        };
        let differs =
            |setting: Setting| self.actual.nic.present(setting).filter(|present| *present != setting);
        let change = |&setting: &Setting| {
            let present = differs(setting)?;
            Some(Step::Nic {
                setting,
                found: (!found().any(|found| found.is_same_kind(setting))).then_some(present),
            })
        };
        let released = found().filter(|&setting| !self.wants_setting(setting) && differs(setting).is_some());
        (
            self.desired.settings.iter().filter_map(change).collect(),
            released.map(|setting| Step::Nic { setting, found: None }).collect(),
        )
    }

    fn found_mtu(&self) -> Option<u32> {
        self.claims.iter().find_map(|claim| if let Claim::Mtu(found) = claim { Some(*found) } else { None })
    }

    /// The MTU once the steps have been run.
    pub(super) fn mtu(&self) -> u32 {
        let present = self.actual.link.mtu;
        self.desired
            .least_mtu
            .map_or(self.found_mtu().unwrap_or(present).min(present), |least| least.max(present))
    }

    fn link(&self, steps: &mut Vec<Step>) {
        let (link, wanted) = (&self.actual.link, self.desired.promiscuous);
        if self.mtu() != link.mtu {
            let claim = self.found_mtu().is_none().then_some(Claim::Mtu(link.mtu));
            steps.push(Step::Link { setting: LinkSetting::Mtu(self.mtu()), claim });
        }
        if wanted != link.is_promiscuous && (wanted || self.claims.contains(&Claim::Promiscuous)) {
            steps.push(Step::Link {
                setting: LinkSetting::Promiscuous(wanted),
                claim: wanted.then_some(Claim::Promiscuous),
            });
        }
    }

    fn wants_setting(&self, kind: Setting) -> bool {
        self.desired.settings.iter().any(|setting| setting.is_same_kind(kind))
    }

    /// Somebody else's rule in one of our locations stays.
    fn steering(&self, steps: &mut Vec<Step>) {
        for pcp in 0..8 {
            let (present, queue) =
                (self.actual.nic.rules.get(&pcp), self.desired.steering.get(&pcp).copied());
            let is_ours = present.is_none() || self.claims.contains(&Claim::Steering(pcp));
            if is_ours && present.copied() != queue.map(Rule::ToQueue) {
                steps.push(Step::Steer { pcp, queue });
            }
        }
    }

    fn wants_filter(&self, position: &crate::kernel::filter::Position) -> bool {
        self.desired.filters.by_position.contains_key(position)
    }

    /// The claims that still stand once the steps have been run.
    pub(super) fn lasting_claims(&self) -> BTreeSet<Claim> {
        let wanted = |claim: &&Claim| match **claim {
            Claim::Clsact => !self.desired.filters.by_position.is_empty(),
            Claim::Setting(setting) => self.wants_setting(setting),
            Claim::Steering(pcp) => self.desired.steering.contains_key(&pcp),
            Claim::Mtu(_) => self.desired.least_mtu.is_some(),
            Claim::Promiscuous => self.desired.promiscuous,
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
        let add = Step::PutQdisc { slot: Slot::CLSACT, qdisc: Qdisc::Clsact, queue: None, grafts: true };
        match self.actual.qdisc_under(Handle::CLSACT) {
            None if needed => steps.push(add),
            Some(present) if needed && present.kind != "clsact" => steps.extend([delete(present), add]),
            Some(present) if !needed && !others_use_it && self.claims.contains(&Claim::Clsact) => {
                steps.push(delete(present))
            }
            _ => {}
        }
    }

    /// Removes a root that cannot stay, and returns one that can. A new root never goes over an old
    /// one, whose end would wipe the new one's traffic classes.
    fn remove_root(&self, settings: &[Step], steps: &mut Vec<Step>) -> Option<&Dumped> {
        let present = self.actual.qdisc_under(Handle::ROOT).filter(|root| root.slot.major != 0)?;
        let broken = (self.desired.has_gates() && self.gates == GateHealth::Broken)
            || settings.iter().any(|step| matches!(step, Step::Nic { setting: Setting::Queues(_), .. }));
        let stays = match &self.desired.root {
            Some(root) => present.slot == ROOT && present.can_become(root) && !broken,
            None => present.slot != ROOT,
        };
        // igc refuses to switch queue 0's shaper off before queue 1's, which is the order that the kernel would use.
        for queue in (1..8).rev() {
            let is_shaped = |qdisc: &Qdisc| matches!(qdisc, Qdisc::Cbs { offloaded: true, .. });
            let stays_shaped = stays
                && self.desired.children.iter().any(|(own, _, qdisc)| *own == queue && is_shaped(qdisc));
            if !stays_shaped
                && self
                    .actual
                    .qdisc_under(queue_parent(queue))
                    .is_some_and(|child| child.kind == "cbs" && child.is_offloaded())
            {
                steps.push(stand_in(queue));
            }
        }
        steps.extend((!stays).then(|| delete(present)));
        stays.then_some(present)
    }

    fn queues(&self, kept: Option<&Dumped>, steps: &mut Vec<Step>) {
        let Some(root) = &self.desired.root else { return };
        if kept.is_none() {
            steps.push(Step::PutQdisc { slot: ROOT, qdisc: root.clone(), queue: None, grafts: true });
        }
        for (queue, slot, qdisc) in &self.desired.children {
            let put =
                |grafts| Step::PutQdisc { slot: *slot, qdisc: qdisc.clone(), queue: Some(*queue), grafts };
            match kept.and(self.actual.qdisc_under(slot.parent)).filter(|child| child.slot == *slot) {
                Some(child) if child.is(qdisc) => {}
                Some(child) if child.can_become(qdisc) => steps.push(put(false)),
                Some(_) => steps.extend([stand_in(*queue), put(true)]),
                None => steps.push(put(true)),
            }
        }
        let is_software_gates = self.desired.has_gates() && !root.is_offloaded();
        if kept.is_some_and(|present| !present.is(root)) {
            steps.push(Step::PutQdisc { slot: ROOT, qdisc: root.clone(), queue: None, grafts: false });
        } else if is_software_gates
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

fn delete(qdisc: &Dumped) -> Step {
    Step::DeleteQdisc { slot: qdisc.slot, kind: qdisc.kind.clone() }
}

/// A deleted child would leave a queue that discards everything, so a FIFO takes its place.
fn stand_in(queue: usize) -> Step {
    let fifo = Qdisc::Pfifo { limit_frames: 1_000 };
    Step::PutQdisc { slot: queue_slot(queue, &fifo), qdisc: fifo, queue: Some(queue), grafts: true }
}

fn vlan_device_name(port: &Link, id: u16) -> String {
    Some(format!("{}.{id}", port.name))
        .filter(|name| is_valid_name(name))
        .unwrap_or_else(|| format!("tsn{}.{id}", port.index))
}
