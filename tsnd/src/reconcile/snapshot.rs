//! The kernel's state at one moment.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;

use tsn_profiles::{BitRate, MacAddress, NodeConfig};

use super::entries::Place;
use super::members::Needs;
use super::store::{Claim, LinkConditions, State};
use crate::kernel::bpf::{self, Program, layout::Table};
use crate::kernel::link::{self, Kind, Link, LinkIndex};
use crate::kernel::netlink::Netlink;
use crate::kernel::nic::{Nic, Setting};
use crate::kernel::{Result, bridge, clock, device, filter, qdisc, route};

/// One of the ports that the configuration or the record names.
#[derive(Default)]
pub(super) struct ActualPort {
    pub(super) link: Link,
    pub(super) speed: Option<BitRate>,
    pub(super) nic: Nic,
    pub(super) clock_index: Option<u32>,
    pub(super) qdiscs: Vec<qdisc::Dumped>,
    pub(super) filters: BTreeMap<filter::Position, filter::Dumped>,
    /// The VLAN devices on it, by id.
    pub(super) vlan_devices: BTreeMap<u16, Link>,
    pub(super) memberships: BTreeSet<MacAddress>,
    pub(super) bridge: Option<ActualBridge>,
    /// A first segment that streams are sent to by this port, and that has no route there.
    pub(super) unreachable: Option<Ipv6Addr>,
}

/// The bridge that a port belongs to, and the port's entries in it.
#[derive(Default)]
pub(super) struct ActualBridge {
    pub(super) index: LinkIndex,
    pub(super) filters_vlans: bool,
    /// A bridge that is down or does not snoop takes no multicast entries.
    pub(super) takes_groups: bool,
    pub(super) vlans: BTreeSet<u16>,
    pub(super) groups: BTreeSet<(u16, MacAddress)>,
}

pub(super) struct Snapshot {
    /// By the name that the configuration uses. A port that does not exist is left out.
    pub(super) ports: BTreeMap<String, ActualPort>,
    pub(super) step_mark_ns: i64,
    /// Present if the configuration needs it.
    pub(super) program: Option<Result<ActualProgram>>,
}

pub(super) struct ActualProgram {
    pub(super) handle: bpf::Handle,
    /// Without the values that the program itself writes.
    pub(super) entries: BTreeMap<Place, Option<Vec<u8>>>,
}

impl ActualProgram {
    fn read(program: &Program) -> Result<Self> {
        let mut entries = BTreeMap::new();
        for table in Table::ALL {
            for key in program.keys(table)? {
                let value = (!table.holds_state()).then(|| program.get(table, &key)).transpose()?;
                entries.insert((table, key), value);
            }
        }
        Ok(Self { handle: program.handle(), entries })
    }
}

fn first_segments(config: Option<&NodeConfig>, port: &String) -> BTreeSet<Ipv6Addr> {
    let members = config.iter().flat_map(|config| &config.streams).flat_map(|stream| stream.members());
    let outputs =
        members.flat_map(|member| &member.outputs).filter(|output| output.port.as_ref() == Some(port));
    outputs.filter_map(|output| output.tunnel.as_ref()?.segments.first().copied()).collect()
}

impl ActualPort {
    pub(super) fn qdisc_under(&self, parent: qdisc::Handle) -> Option<&qdisc::Dumped> {
        self.qdiscs.iter().find(|dumped| dumped.slot.parent == parent)
    }

    pub(super) fn conditions(&self) -> LinkConditions {
        LinkConditions {
            carrier_changes: self.link.carrier_changes,
            queue_length: self.link.queue_length,
            speed_bps: self.speed,
            queues: self.nic.queues(),
        }
    }
}

impl Snapshot {
    /// 0 for an interface that is not there.
    pub(super) fn index_of(&self, name: &str) -> LinkIndex {
        self.ports.get(name).map_or(0, |port| port.link.index)
    }

    pub(super) fn take(
        netlink: &mut Netlink,
        (config, needs): (Option<&NodeConfig>, &Needs<'_>),
        state: &State,
        program: Option<&Result<Program>>,
    ) -> Result<Self> {
        let devices: Vec<String> = needs.devices().into_iter().map(str::to_owned).collect();
        let configured = || config.iter().flat_map(|config| &config.ports);
        let names = configured()
            .map(|port| &port.name)
            .chain(state.ports.keys())
            .chain(&devices)
            .chain(&state.devices);
        let (links, qdiscs, memberships) =
            (link::all(netlink)?, qdisc::all(netlink)?, device::memberships()?);
        let mut bridge_entries = None;
        let mut ports = BTreeMap::new();
        for name in names.collect::<BTreeSet<_>>() {
            let Some(link) =
                link::by_name_or_index(&links, name, state.ports.get(name).map(|record| record.index))
            else {
                continue;
            };
            let index = link.index;
            let mut bridge = None;
            if let Some(controller) = links.iter().find(|other| Some(other.index) == link.controller)
                && let Kind::Bridge { filters_vlans, snoops } = controller.kind
            {
                let (vlans, groups) = match &bridge_entries {
                    Some(entries) => entries,
                    None => bridge_entries.insert((bridge::vlans(netlink)?, bridge::groups(netlink)?)),
                };
                bridge = Some(ActualBridge {
                    index: controller.index,
                    filters_vlans,
                    takes_groups: snoops && controller.is_up,
                    vlans: vlans.iter().filter(|(port, _)| *port == index).map(|(_, vlan)| *vlan).collect(),
                    groups: groups
                        .iter()
                        .filter(|group| group.port == index)
                        .map(|group| (group.vlan, group.address))
                        .collect(),
                });
            }
            let vlan_device = |upper: &Link| match &upper.kind {
                Kind::Vlan(settings) if upper.lower == Some(index) => Some((settings.id, upper.clone())),
                _ => None,
            };
            let had_merge = state
                .ports
                .get(name)
                .is_some_and(|record| record.claims.contains(&Claim::Setting(Setting::MacMerge(false))));
            let port = ActualPort {
                nic: Nic::read(
                    &link.name,
                    had_merge || configured().any(|port| port.name == *name && port.preemption),
                ),
                clock_index: device::timestamping(&link.name)
                    .ok()
                    .and_then(|abilities| abilities.clock_index),
                link: link.clone(),
                speed: device::speed(&link.name),
                qdiscs: qdiscs.iter().filter(|dumped| dumped.link == index).cloned().collect(),
                filters: filter::all(netlink, index)?.into_iter().collect(),
                vlan_devices: links.iter().filter_map(vlan_device).collect(),
                memberships: memberships
                    .iter()
                    .filter(|(port, _)| *port == index)
                    .map(|(_, group)| *group)
                    .collect(),
                bridge,
                unreachable: first_segments(config.filter(|_| needs.routed_ports.contains(name)), name)
                    .into_iter()
                    .find(|&segment| !route::leads_to(netlink, index, segment)),
            };
            ports.insert(name.clone(), port);
        }
        let program =
            program.map(|loaded| loaded.as_ref().map_err(Clone::clone).and_then(ActualProgram::read));
        Ok(Self { ports, step_mark_ns: clock::step_mark().nanos(), program })
    }
}
