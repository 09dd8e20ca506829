//! The whole node's desired state held against the kernel's: what to do, and what stands in the way.

use std::collections::{BTreeMap, BTreeSet};

use tsn_profiles::NodeConfig;
use tsn_profiles::config::PortConfig;

use super::desired::{DesiredPort, ROOT, desired};
use super::diff::{Differ, GateHealth};
use super::snapshot::{ActualPort, Snapshot};
use super::step::Step;
use super::store::{Claim, PortRecord, State};
use crate::api::{Change, Error};
use crate::kernel::qdisc::Handle;

/// Reading two clocks is not exact, and a step below this does not upset a schedule.
const LEAST_STEP_NS: u64 = 10_000;

/// What to do about gates, which are only as good as the time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum GatePolicy {
    Install,
    KeepIfRunning,
    Remove,
}

pub(super) struct PortWork {
    pub(super) desired: DesiredPort,
    pub(super) steps: Vec<Step>,
    pub(super) lasting_claims: BTreeSet<Claim>,
}

pub(super) struct Survey {
    pub(super) actual: Snapshot,
    /// A port that cannot be worked on at present is left out.
    pub(super) ports: BTreeMap<String, PortWork>,
    /// Why the configuration cannot be in force, or its bounds would not hold.
    pub(super) obstacles: Vec<Error>,
    /// Some port goes without its gates until the time has settled.
    pub(super) waits_for_time: bool,
}

impl Survey {
    pub(super) fn new(
        config: Option<&NodeConfig>,
        actual: Snapshot,
        state: &State,
        policy: GatePolicy,
    ) -> Self {
        let mut wanted = config.map(|config| desired(config, &actual)).unwrap_or_default();
        let (mut obstacles, mut blocked) = (Vec::new(), BTreeSet::new());
        for port in config.iter().flat_map(|config| &config.ports) {
            match check_usable(port, actual.ports.get(&port.name)) {
                Ok(present) => obstacles.extend(
                    check_link(port, present, config.is_some_and(|config| forwards(config, port))).err(),
                ),
                Err(obstacle) => {
                    obstacles.push(obstacle);
                    blocked.insert(&port.name);
                }
            }
        }

        let (mut ports, mut waits_for_time) = (BTreeMap::new(), false);
        let no_record = PortRecord::default();
        for (name, present) in actual.ports.iter().filter(|(name, _)| !blocked.contains(name)) {
            let record = state
                .ports
                .get(name)
                .filter(|record| record.index == present.link.index)
                .unwrap_or(&no_record);
            let gates = gate_health(record, present, actual.step_mark_ns);
            let mut desired = wanted.remove(name).unwrap_or_default();
            let has_gates = present.qdisc_under(Handle::ROOT).is_some_and(|root| root.kind == "taprio")
                && gates != GateHealth::Broken;
            if desired.has_gates()
                && (policy == GatePolicy::Remove || (policy == GatePolicy::KeepIfRunning && !has_gates))
            {
                desired.remove_gates();
                waits_for_time = true;
            }
            let differ = Differ { desired: &desired, actual: present, claims: &record.claims, gates };
            let (steps, lasting_claims) = (differ.steps(), differ.lasting_claims());
            ports.insert(name.clone(), PortWork { desired, steps, lasting_claims });
        }
        Self { actual, ports, obstacles, waits_for_time }
    }

    pub(super) fn has_steps(&self) -> bool {
        self.ports.values().any(|work| !work.steps.is_empty())
    }

    pub(super) fn has_pending_schedule(&self) -> bool {
        let mut gated = self.ports.iter().filter(|(_, work)| work.desired.has_gates());
        gated.any(|(name, _)| {
            self.actual.ports[name].qdisc_under(Handle::ROOT).is_some_and(|root| root.has_pending_schedule())
        })
    }

    pub(super) fn changes(&self) -> Vec<Change> {
        let change = |port: &String, step: &Step| Change {
            port: port.clone(),
            action: step.to_string(),
            interrupts: step.interrupts(),
        };
        self.ports
            .iter()
            .flat_map(|(port, work)| work.steps.iter().map(move |step| change(port, step)))
            .collect()
    }
}

fn gate_health(record: &PortRecord, actual: &ActualPort, step_mark_ns: i64) -> GateHealth {
    match record.gates {
        Some(start) if start.step_mark_ns.abs_diff(step_mark_ns) > LEAST_STEP_NS => GateHealth::Broken,
        Some(start) if start.link == actual.conditions() => GateHealth::Running,
        Some(_) => GateHealth::Stalled,
        None => GateHealth::Broken,
    }
}

fn forwards(config: &NodeConfig, port: &PortConfig) -> bool {
    let forwarded = config.streams.iter().filter(|stream| !stream.egress.is_empty());
    let mut forwarded = forwarded.filter_map(|stream| Some((stream.ingress.as_ref()?, &stream.egress)));
    forwarded.any(|(ingress, egress)| {
        *ingress == port.name || egress.iter().any(|egress| egress.port == port.name)
    })
}

/// Whether the port can be worked on at all.
fn check_usable<'a>(port: &PortConfig, actual: Option<&'a ActualPort>) -> Result<&'a ActualPort, Error> {
    let name = &port.name;
    let Some(actual) = actual else {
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
    let root = actual
        .qdisc_under(Handle::ROOT)
        .filter(|root| ![0, ROOT.major].contains(&root.slot.major) && !port.queues.is_empty());
    let ingress = actual.qdisc_under(Handle::CLSACT).filter(|qdisc| qdisc.kind != "clsact");
    if let Some((foreign, place)) =
        root.map(|root| (root, "root")).or(ingress.map(|ingress| (ingress, "ingress")))
    {
        let message =
            format!("{name} has a qdisc that tsnd did not make: {} {:x}:", foreign.kind, foreign.slot.major);
        return Err(Error::failed(
            message,
            format!("if nothing needs it, remove it with `tc qdisc del dev {name} {place}`"),
        ));
    }
    Ok(actual)
}

/// Whether the link is what the bounds assume.
fn check_link(port: &PortConfig, actual: &ActualPort, forwards: bool) -> Result<(), Error> {
    let name = &port.name;
    if let Some(speed) = actual.speed.filter(|speed| *speed < port.speed) {
        let message = format!("{name} runs at {speed}, and the bounds assume {}", port.speed);
        return Err(Error::failed(
            message,
            format!(r#"check the cable, or set speed = "{speed}" in the profile"#),
        ));
    }
    if u64::from(actual.link.mtu) > port.mtu.0 && !port.queues.is_empty() {
        let message =
            format!("{name} has an MTU of {}, and the bounds assume {}", actual.link.mtu, port.mtu.0);
        return Err(Error::failed(
            message,
            format!("lower it, or set mtu = {} for the port in the profile", actual.link.mtu),
        ));
    }
    if forwards && actual.bridge.is_none() {
        let help = format!(
            "tsnd makes no bridges; run `ip link add br0 up type bridge` and `ip link set {name} master br0`"
        );
        return Err(Error::failed(format!("{name} is to forward streams, but is in no bridge"), help));
    }
    Ok(())
}
