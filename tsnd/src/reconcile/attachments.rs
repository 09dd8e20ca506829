//! What ports and tsnd's own interfaces need, so that frames reach the BPF program and leave it.

use std::collections::BTreeMap;

use tsn_profiles::NodeConfig;
use tsn_profiles::config::Frer;

use super::desired::DesiredPort;
use super::members::{HOST, HOST_BACK, Needs, SIDE, Way};
use super::snapshot::Snapshot;
use crate::kernel::bpf::Handle;
use crate::kernel::filter::Hook;
use crate::kernel::qdisc::Qdisc;

type Ports = BTreeMap<String, DesiredPort>;

pub(super) fn add_devices(ports: &mut Ports, needs: &Needs<'_>, actual: &Snapshot, program: Handle) {
    for name in needs.devices() {
        let device = ports.entry(name.to_owned()).or_default();
        match name {
            HOST_BACK => device.filters.add_returning(actual.index_of(HOST)),
            _ => device.filters.add_program(Hook::Egress, program),
        }
        device.root = (name == SIDE && needs.regulates).then_some(Qdisc::Fq);
    }
    for (_, port) in ports.iter_mut().filter(|(name, _)| needs.host_ports.contains(name)) {
        port.promiscuous = true;
        port.filters.add_program(Hook::Ingress, program);
    }
}

pub(super) fn add_way(
    ports: &mut Ports,
    config: &NodeConfig,
    way: &Way<'_>,
    actual: &Snapshot,
    program: Handle,
) {
    let spec = &way.stream.spec;
    let mtu_with_tag = |name: &String| {
        let needed = config.ports.iter().find(|port| port.name == *name)?.mtu + Frer::TAG;
        let most = Some(actual.ports.get(name)?.link.max_mtu).filter(|most| *most > 0);
        Some(u32::try_from(needed.0).unwrap_or(u32::MAX).min(most.unwrap_or(u32::MAX)))
    };
    match way.ingress.map(|name| (name, ports.get_mut(name))) {
        Some((name, Some(port))) => {
            port.filters.add_program(Hook::Ingress, program);
            way.policing.into_iter().for_each(|limits| port.filters.add_policing(spec, limits));
            if way.sid().is_none() {
                port.take_in(way.stream, &actual.ports[name]);
                port.least_mtu =
                    port.least_mtu.or(mtu_with_tag(name).filter(|_| spec.num_seamless_trees > 1));
            }
        }
        Some((_, None)) => {}
        None => ports.get_mut(HOST).into_iter().for_each(|host| {
            host.talk(spec);
            host.filters.add_tagging(spec);
        }),
    }
    for exit in &way.exits {
        let Some(port) = ports.get_mut(exit.port.map_or(HOST, String::as_str)) else { continue };
        let Some(name) = exit.port else {
            port.listen(spec);
            continue;
        };
        (exit.queue..=exit.queue + u8::from(exit.is_cyclic))
            .for_each(|queue| port.filters.add_marked_queue(queue));
        if way.ingress.is_some() && exit.tunnel().is_none() {
            port.send_forwarded(spec, &actual.ports[name]);
        }
        port.least_mtu =
            port.least_mtu.or(mtu_with_tag(name).filter(|_| exit.output.is_some_and(|it| it.r_tag)));
    }
}
