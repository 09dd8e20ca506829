//! The changes that belong to no one port: the BPF program's interfaces and tables.

use std::collections::{BTreeMap, BTreeSet};

use tsn_profiles::config::Frer;
use tsn_profiles::{MacAddress, NodeConfig};

use super::entries::{Entry, Place, entries};
use super::members::{HOST, HOST_BACK, Needs, SIDE};
use super::snapshot::Snapshot;
use crate::api::{Change, Error};
use crate::kernel::Result;
use crate::kernel::bpf::Program;
use crate::kernel::bpf::layout::HOST_PREFIX;
use crate::kernel::link::{self, Kind, LinkIndex};
use crate::kernel::netlink::Netlink;
use crate::kernel::virtual_device::{self, LinkSetting};

#[derive(Debug, Clone)]
pub(super) enum NodeStep {
    CreateHost(MacAddress),
    CreateSide,
    Set { device: &'static str, index: LinkIndex, setting: LinkSetting },
    Put(Place, Entry),
    Delete(Place),
    DeleteDevice(String),
}

impl NodeStep {
    pub(super) fn run(&self, netlink: &mut Netlink, program: Option<&Program>) -> Result<()> {
        let program = program.ok_or(nix::errno::Errno::ENOENT);
        match self {
            Self::CreateHost(address) => virtual_device::create_pair(netlink, [HOST, HOST_BACK], *address),
            Self::CreateSide => virtual_device::create_detour(netlink, SIDE),
            Self::Set { index, setting, .. } => virtual_device::set(netlink, *index, *setting),
            Self::Put((table, key), entry) => program?.put(*table, key, entry.value.as_deref()),
            Self::Delete((table, key)) => program?.delete(*table, key),
            Self::DeleteDevice(name) => link::delete(netlink, name),
        }
    }

    /// The interface that it makes. Other steps need its index, and so wait for the next round.
    pub(super) fn creates(&self) -> Option<&'static str> {
        match self {
            Self::CreateHost(_) => Some(HOST),
            Self::CreateSide => Some(SIDE),
            _ => None,
        }
    }

    pub(super) fn as_change(&self) -> Change {
        let (port, action) = match self {
            Self::CreateHost(address) => (HOST, format!("add the interface, with the address {address}")),
            Self::CreateSide => (SIDE, "add the interface".into()),
            Self::Set { device, setting, .. } => (*device, setting.to_string()),
            Self::Put(_, entry) => (&*entry.port, format!("set {}", entry.purpose)),
            Self::Delete((table, _)) => ("BPF", format!("remove an entry of the table {}", table.name())),
            Self::DeleteDevice(name) => (&**name, "remove the interface".into()),
        };
        Change { port: port.to_owned(), action, interrupts: false, disturbs: None }
    }
}

#[derive(Default)]
pub(super) struct NodeWork {
    /// Before the ports' steps, and after them.
    pub(super) first: Vec<NodeStep>,
    pub(super) last: Vec<NodeStep>,
}

impl NodeWork {
    /// `made` are the interfaces that this daemon has made. Also returns what stands in the way.
    pub(super) fn new(
        config: Option<&NodeConfig>,
        needs: &Needs<'_>,
        actual: &Snapshot,
        made: &BTreeSet<String>,
    ) -> (Self, Option<Error>) {
        let (mut work, devices) = (Self::default(), needs.devices());
        let is_ours = |name: &str| actual.ports.get(name).map(|device| device.link.kind == Kind::Own);
        let stale =
            made.iter().filter(|name| !devices.contains(&name.as_str()) && is_ours(name) == Some(true));
        work.last.extend(stale.cloned().map(NodeStep::DeleteDevice));
        let Some((config, stream)) = config.zip(needs.program) else { return (work, None) };
        if let Some(name) = devices.iter().find(|name| is_ours(name) == Some(false)) {
            let message = format!(
                "stream {stream:?} needs an interface {name}, and there is one that tsnd did not make"
            );
            return (work, Some(Error::failed(message, "rename it or remove it")));
        }
        let program = match &actual.program {
            Some(Ok(program)) => program,
            Some(Err(error)) => {
                let message =
                    format!("stream {stream:?} needs tsnd's BPF program, and the kernel says: {error}");
                let help = "it takes Linux 6.12 with tc-BPF, and CAP_BPF and CAP_PERFMON; other streams work without it";
                return (work, Some(Error::failed(message, help)));
            }
            None => return (work, None),
        };
        devices.into_iter().for_each(|name| work.add_device(name, config, needs, actual));
        work.add_entries(entries(config, needs, actual), &program.entries);
        (work, None)
    }

    fn add_device(
        &mut self,
        device: &'static str,
        config: &NodeConfig,
        needs: &Needs<'_>,
        actual: &Snapshot,
    ) {
        let ports = || config.ports.iter().filter(|port| needs.host_ports.contains(&port.name));
        let links = || ports().filter_map(|port| Some(&actual.ports.get(&port.name)?.link));
        let Some(link) = actual.ports.get(device).map(|present| &present.link) else {
            let address = || host_address(links().find_map(|link| link.mac), &config.node);
            self.first.extend((device == HOST).then(|| NodeStep::CreateHost(address())));
            return self.first.extend((device == SIDE).then_some(NodeStep::CreateSide));
        };
        let carried = links()
            .filter(|link| link.max_mtu > 0)
            .map(|link| u64::from(link.max_mtu).saturating_sub(Frer::TAG.0));
        let mtu = ports()
            .map(|port| port.mtu.0)
            .chain(carried)
            .min()
            .filter(|mtu| device == HOST && *mtu != u64::from(link.mtu));
        let settings = mtu
            .map(|mtu| LinkSetting::Mtu(mtu as u32))
            .into_iter()
            .chain((!link.is_up).then_some(LinkSetting::Up));
        self.first.extend(settings.map(|setting| NodeStep::Set { device, index: link.index, setting }));
    }

    fn add_entries(&mut self, wanted: BTreeMap<Place, Entry>, present: &BTreeMap<Place, Option<Vec<u8>>>) {
        let stale = present.keys().rev().filter(|place| !wanted.contains_key(place));
        self.last.splice(0..0, stale.cloned().map(NodeStep::Delete));
        let differing = wanted.into_iter().filter(|(place, entry)| present.get(place) != Some(&entry.value));
        self.first.extend(differing.map(|(place, entry)| NodeStep::Put(place, entry)));
    }
}

/// It lasts from boot to boot, and differs between any two hosts whose NICs are from one maker.
fn host_address(first_port: Option<MacAddress>, node: &str) -> MacAddress {
    let [maker @ .., a, b, c] = first_port.map_or([0; 6], |mac| mac.0);
    let [_, x, y, z] =
        crate::hash::fnv1a(if first_port.is_some() { &maker } else { node.as_bytes() }).to_be_bytes();
    let [first, second, third] = HOST_PREFIX;
    MacAddress([first, second, third, a ^ x, b ^ y, c ^ z])
}
