//! What keeps a configuration off a port, or its bounds from holding there.

use tsn_profiles::NodeConfig;
use tsn_profiles::chip::{Offload, OffloadPolicy};
use tsn_profiles::config::{Frer, NodeStream, PortConfig};

use super::desired::ROOT;
use super::snapshot::ActualPort;
use crate::api::Error;
use crate::kernel::nic::Setting;
use crate::kernel::qdisc::{Dumped, Handle};

/// Another owner's qdiscs that stand where ours must.
pub(super) fn foreign_qdiscs<'a>(
    port: &PortConfig,
    actual: &'a ActualPort,
) -> impl Iterator<Item = &'a Dumped> {
    let root = actual
        .qdisc_under(Handle::ROOT)
        .filter(|root| ![0, ROOT.major].contains(&root.slot.major) && !port.queues.is_empty());
    root.into_iter().chain(actual.qdisc_under(Handle::CLSACT).filter(|qdisc| qdisc.kind != "clsact"))
}

/// Whether the port can be worked on at all. `offload` is what its NIC would take on.
pub(super) fn check_usable<'a>(
    port: &PortConfig,
    actual: Option<(&'a ActualPort, &Offload)>,
    force: bool,
) -> Result<&'a ActualPort, Error> {
    let name = &port.name;
    let Some((actual, offload)) = actual else {
        let help = "name the port in the profile as `ip link` does, or check that --node names this host";
        return Err(Error::failed(format!("there is no interface {name}"), help));
    };
    if !actual.link.is_up {
        return Err(Error::failed(format!("{name} is down"), format!("run `ip link set {name} up`")));
    }
    // Without a carrier the kernel takes the link for 10 Mbit/s, and refuses short gate entries.
    if !actual.link.is_running {
        return Err(Error::failed(
            format!("{name} has no link"),
            "check the cable, and the port at its other end",
        ));
    }
    if let Some(foreign) = foreign_qdiscs(port, actual).next().filter(|_| !force) {
        let message =
            format!("{name} has a qdisc that tsnd did not make: {} {:x}:", foreign.kind, foreign.slot.major);
        return Err(Error::failed(message, "if nothing needs it, apply with --force"));
    }
    check_nic(port, actual, offload).map(|()| actual)
}

fn check_nic(port: &PortConfig, actual: &ActualPort, offload: &Offload) -> Result<(), Error> {
    let (name, driver) = (&port.name, &actual.nic.driver);
    let expected = port.capabilities().offload(port);
    let falls_short = (expected.gates && !offload.gates)
        || (expected.credit && !offload.credit)
        || (expected.launch_time && !offload.launch_time);
    if (port.offload == OffloadPolicy::Required && falls_short) || (port.hardware_timing && !offload.gates) {
        let message = format!(
            "{name} must offload as the model {} does, but with its driver {driver}, {}",
            port.model,
            offload.in_software.join("; ")
        );
        return Err(Error::failed(
            message,
            r#"correct the port's model in the profile, or set offload = "auto""#,
        ));
    }
    if port.preemption && actual.nic.present(Setting::MacMerge(true)).is_none() {
        let message = format!("{name} is to preempt frames, but its driver {driver} has no MAC Merge");
        return Err(Error::failed(
            message,
            "remove preemption from the profile, or use a NIC and kernel that have it",
        ));
    }
    Ok(())
}

/// Whether the port's MTU, once tsnd has set it, is what the bounds assume, and has room for R-TAGs if it carries any.
pub(super) fn check_mtu(
    config: &NodeConfig,
    port: &PortConfig,
    mtu: u32,
    carries_tags: bool,
) -> Result<(), Error> {
    let (name, tag, mtu) = (&port.name, if carries_tags { Frer::TAG.0 } else { 0 }, u64::from(mtu));
    if mtu > port.mtu.0.saturating_add(tag) && !port.queues.is_empty() {
        let message = format!("{name} has an MTU of {mtu}, and the bounds assume {}", port.mtu.0);
        return Err(Error::failed(
            message,
            format!("lower it, or set mtu = {mtu} for the port in the profile"),
        ));
    }
    let is_too_large = |stream: &&NodeStream| {
        let mut ports = stream.egress.iter().map(|egress| &egress.port).chain(stream.ingress_ports());
        stream.spec.num_seamless_trees > 1
            && stream.spec.traffic.max_frame_size.0 > mtu.saturating_sub(tag)
            && ports.any(|own| own == name)
    };
    config.streams.iter().filter(|_| carries_tags).find(is_too_large).map_or(Ok(()), |stream| {
        let message = format!(
            "{name} takes no MTU above {mtu}, which leaves {:?} no room for its R-TAG",
            stream.spec.name
        );
        Err(Error::failed(message, format!("set its max-frame-size to {}", mtu.saturating_sub(tag))))
    })
}

/// Whether the link is what the bounds assume, and leads where the streams must go.
pub(super) fn check_link(port: &PortConfig, actual: &ActualPort, forwards: bool) -> Result<(), Error> {
    let name = &port.name;
    if let Some(speed) = actual.speed.filter(|speed| *speed < port.speed) {
        let message = format!("{name} runs at {speed}, and the bounds assume {}", port.speed);
        return Err(Error::failed(
            message,
            format!(r#"check the cable, or set speed = "{speed}" in the profile"#),
        ));
    }
    if let Some(segment) = actual.unreachable {
        let help = format!(
            "tsnd makes no routes; run `ip route add {segment} via ROUTER dev {name}`, or a wider one"
        );
        return Err(Error::failed(format!("{name} has no IPv6 route to the segment {segment}"), help));
    }
    if forwards && actual.bridge.is_none() {
        let help = format!(
            "tsnd makes no bridges; run `ip link add br0 up type bridge` and `ip link set {name} master br0`"
        );
        return Err(Error::failed(format!("{name} is to forward streams, but is in no bridge"), help));
    }
    Ok(())
}
