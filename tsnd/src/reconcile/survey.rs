//! The whole node's desired state held against the kernel's: what to do, and what stands in the way.

use std::collections::{BTreeMap, BTreeSet};

use tsn_profiles::NodeConfig;

use super::desired::{DesiredPort, desired};
use super::diff::{Differ, GateHealth};
use super::filters::PREFERENCES;
use super::members::{HOST, HOST_BACK, Needs, SIDE};
use super::node_work::{NodeStep, NodeWork};
use super::obstacles::{check_link, check_mtu, check_usable};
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
    /// Those on the system clock.
    Remove,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Terms {
    pub(super) gates: GatePolicy,
    /// Replace other owners' qdiscs.
    pub(super) force: bool,
}

impl Terms {
    pub(super) const INSTALL: Self = Self { gates: GatePolicy::Install, force: false };
}

pub(super) struct PortWork {
    pub(super) desired: DesiredPort,
    pub(super) steps: Vec<Step>,
    pub(super) lasting_claims: BTreeSet<Claim>,
    /// Whether the NIC does some of the shaping, before the steps or after.
    pub(super) involves_offload: bool,
}

pub(super) struct Survey {
    pub(super) actual: Snapshot,
    /// A port that cannot be worked on at present is left out.
    pub(super) ports: BTreeMap<String, PortWork>,
    pub(super) node: NodeWork,
    /// Why the configuration cannot be in force, or its bounds would not hold.
    pub(super) obstacles: Vec<Error>,
    /// Some port goes without its gates until the time has settled.
    pub(super) waits_for_time: bool,
}

impl Survey {
    pub(super) fn new(
        config: Option<&NodeConfig>,
        needs: &Needs<'_>,
        actual: Snapshot,
        state: &State,
        terms: Terms,
    ) -> Self {
        let (node, obstacle) = NodeWork::new(config, needs, &actual, &state.devices);
        let program =
            actual.program.iter().flatten().map(|program| program.handle).find(|_| obstacle.is_none());
        let mut wanted = config.map(|config| desired(config, needs, &actual, program)).unwrap_or_default();
        let forwarded = config
            .iter()
            .flat_map(|config| &config.streams)
            .filter(|stream| stream.ingress.is_some() && !stream.egress.is_empty());
        let forwarding: BTreeSet<&String> = forwarded
            .flat_map(|stream| stream.egress.iter().map(|egress| &egress.port).chain(stream.ingress_ports()))
            .filter(|port| !needs.routed_ports.contains(port))
            .collect();
        let (mut obstacles, mut blocked) = (Vec::from_iter(obstacle), BTreeSet::new());
        for port in config.iter().flat_map(|config| &config.ports) {
            match check_usable(
                port,
                actual.ports.get(&port.name).zip(wanted.get(&port.name).map(|desired| &desired.offload)),
                terms.force,
            ) {
                Ok(present) => {
                    obstacles.extend(check_link(port, present, forwarding.contains(&port.name)).err())
                }
                Err(obstacle) => {
                    obstacles.push(obstacle);
                    blocked.insert(&port.name);
                }
            }
        }

        let (mut ports, mut waits_for_time) = (BTreeMap::new(), false);
        let no_record = PortRecord::default();
        // An interface of tsnd's own takes its filters with it when it goes, and another owner's is left alone.
        let is_worked_on = |name: &String| match name.as_str() {
            _ if config.iter().flat_map(|config| &config.ports).any(|port| port.name == *name) => {
                !blocked.contains(name)
            }
            HOST | HOST_BACK | SIDE => wanted.contains_key(name),
            _ => true,
        };
        // A program that this daemon cannot open may still be carrying streams.
        let is_beyond_reach = |port: &ActualPort| {
            let mut own = port.filters.iter().filter(|(at, _)| PREFERENCES.contains(&at.preference));
            needs.program.is_some() && program.is_none() && own.any(|(_, filter)| filter.serves_a_program())
        };
        let present: Vec<_> =
            actual.ports.iter().filter(|(name, port)| is_worked_on(name) && !is_beyond_reach(port)).collect();
        for (name, present) in present {
            let record = state
                .ports
                .get(name)
                .filter(|record| record.index == present.link.index)
                .unwrap_or(&no_record);
            let same_time = |mark: i64| mark.abs_diff(actual.step_mark_ns) <= LEAST_STEP_NS;
            let (gates, stream_gates_run) =
                (gate_health(record, present, same_time), record.stream_gates_mark_ns.is_some_and(same_time));
            let mut desired = wanted.remove(name).unwrap_or_default();
            waits_for_time |= hold_back_gates(&mut desired, present, terms.gates, gates, stream_gates_run);
            let differ = Differ {
                desired: &desired,
                actual: present,
                claims: &record.claims,
                gates,
                stream_gates_run,
            };
            let (steps, lasting_claims) = (differ.steps(), differ.lasting_claims());
            if let Some((config, port)) =
                config.and_then(|it| Some((it, it.ports.iter().find(|port| port.name == *name)?)))
            {
                obstacles.extend(check_mtu(config, port, differ.mtu(), desired.least_mtu.is_some()).err());
            }
            let offloads = desired.offload.gates || desired.offload.credit || desired.offload.launch_time;
            let involves_offload = offloads || present.qdiscs.iter().any(|qdisc| qdisc.is_offloaded());
            ports.insert(name.clone(), PortWork { desired, steps, lasting_claims, involves_offload });
        }
        Self { actual, ports, node, obstacles, waits_for_time }
    }

    pub(super) fn unobstructed(self) -> Result<Self, Error> {
        self.obstacles.first().cloned().map_or(Ok(self), Err)
    }

    pub(super) fn has_steps(&self) -> bool {
        self.ports.values().any(|work| !work.steps.is_empty())
            || self.node.first.len() + self.node.last.len() > 0
    }

    pub(super) fn has_pending_schedule(&self) -> bool {
        let mut running = self.ports.iter().filter(|(_, work)| {
            work.desired.has_gates()
                && !work.steps.iter().any(|step| matches!(step, Step::RestartGates { .. }))
        });
        running.any(|(name, _)| {
            self.actual.ports[name].qdisc_under(Handle::ROOT).is_some_and(|root| root.has_pending_schedule())
        })
    }

    pub(super) fn changes(&self) -> Vec<Change> {
        let of_ports = (self.ports.iter()).flat_map(|(port, work)| {
            work.steps.iter().map(|step| step.as_change(port, work.involves_offload))
        });
        let [first, last] =
            [&self.node.first, &self.node.last].map(|steps| steps.iter().map(NodeStep::as_change));
        first.chain(of_ports).chain(last).collect()
    }
}

fn gate_health(record: &PortRecord, actual: &ActualPort, same_time: impl Fn(i64) -> bool) -> GateHealth {
    let now = actual.conditions();
    match record.gates {
        // igc forgets its schedule when the number of queues changes.
        Some(start) if start.link.queues != now.queues => GateHealth::Broken,
        Some(start) if start.clock.is_some() => GateHealth::Running,
        Some(start) if !same_time(start.step_mark_ns) => GateHealth::Broken,
        Some(start) if start.link == now && !start.stalled => GateHealth::Running,
        Some(_) => GateHealth::Stalled,
        None => GateHealth::Broken,
    }
}

/// Takes out of `desired` the gates that must wait for the time, and returns whether there were any.
fn hold_back_gates(
    desired: &mut DesiredPort,
    actual: &ActualPort,
    policy: GatePolicy,
    health: GateHealth,
    stream_gates_run: bool,
) -> bool {
    let must_wait = |is_running: bool| {
        policy == GatePolicy::Remove || (policy == GatePolicy::KeepIfRunning && !is_running)
    };
    let has_gates = actual.qdisc_under(Handle::ROOT).is_some_and(|root| root.kind == "taprio");
    // Taking a NIC's gates out would reset it, so they are only kept from going in for the first time.
    let port_waits = desired.has_gates()
        && match desired.offload.gates {
            true => policy == GatePolicy::KeepIfRunning && !has_gates,
            false => must_wait(has_gates && health != GateHealth::Broken),
        };
    let streams_wait = desired.filters.has_gates() && must_wait(stream_gates_run);
    if port_waits {
        desired.remove_gates();
    }
    if streams_wait {
        desired.filters.remove_gates();
    }
    port_waits || streams_wait
}
