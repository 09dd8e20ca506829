//! Checks a configuration from the socket or the disk, so that the code behind can rely on it.

use std::collections::{HashMap, HashSet};

use tsn_profiles::config::{GateList, NodeStream, PortConfig, QueueRole, VlanDevice};
use tsn_profiles::{Nanos, NodeConfig};

use crate::api::Error;
use crate::kernel::link::is_valid_name;

const VLANS: std::ops::RangeInclusive<u16> = 1..=4094;
const MOST_QUEUES: usize = 8;
/// The kernel cannot dump a much longer list, so it could not be read back.
const MOST_GATE_ENTRIES: usize = 800;
const LONGEST_CYCLE: Nanos = Nanos(i32::MAX as u64);

fn require(holds: bool, otherwise: &str) -> Result<(), &str> {
    if holds { Ok(()) } else { Err(otherwise) }
}

pub(super) fn validate(config: &NodeConfig) -> Result<(), Error> {
    if config.version != NodeConfig::VERSION {
        let message = format!(
            "the configuration has version {}, and this tsnd reads {}",
            config.version,
            NodeConfig::VERSION
        );
        return Err(Error::invalid(message, "use the tsnctl of the same release as tsnd"));
    }
    let wrong = |what: &str, name: &str, cause: &str| {
        Error::invalid(format!("{what} {name:?} {cause}"), "make the configuration with tsnctl")
    };
    let is_printable = |name: &str| !name.contains(char::is_control);
    require(is_printable(&config.node), "has an unprintable name")
        .map_err(|cause| wrong("node", &config.node, cause))?;
    let mut ports = HashMap::new();
    for port in &config.ports {
        if !is_valid_name(&port.name) {
            let help = "in the profile, call the ports of a Linux host as `ip link` does";
            return Err(Error::invalid(format!("{:?} cannot be an interface's name", port.name), help));
        }
        let is_new = require(ports.insert(port.name.as_str(), port).is_none(), "is there twice");
        is_new.and(check_port(port)).map_err(|cause| wrong("port", &port.name, cause))?;
    }
    let (mut names, mut addresses) = (HashSet::new(), HashSet::new());
    for stream in &config.streams {
        let spec = &stream.spec;
        if spec.num_seamless_trees > 1 {
            let message = format!(
                "stream {:?} has redundant trees, which need 802.1CB, and tsnd does not supply it",
                spec.name
            );
            return Err(Error::invalid(message, "set num-seamless-trees = 1"));
        }
        let is_new = names.insert(&spec.name) && addresses.insert((spec.vlan, spec.destination_mac));
        require(is_new, "has the name or the address of another")
            .and(require(is_printable(&spec.name), "has an unprintable name"))
            .and(check_stream(stream, &ports))
            .map_err(|cause| wrong("stream", &spec.name, cause))?;
    }
    Ok(())
}

fn check_port(port: &PortConfig) -> Result<(), &'static str> {
    let has = |role| port.queues.iter().any(|queue| queue.role == role);
    require(port.queues.len() <= MOST_QUEUES, "has more than 8 queues")?;
    require(
        port.queues.is_empty()
            || port.queue_of_priority.is_some()
            || (has(QueueRole::BestEffort) && has(QueueRole::Gptp)),
        "has no queue for gPTP or best effort",
    )?;
    require(!has(QueueRole::Cyclic) && !has(QueueRole::Guaranteed), "has a kind of queue that Linux lacks")?;
    let exists = |queue: &u8| usize::from(*queue) < port.queues.len();
    require(
        port.queue_of_priority.iter().flatten().all(exists),
        "maps a priority to a queue that it does not have",
    )?;
    let is_sound = |device: &VlanDevice| {
        VLANS.contains(&device.id)
            && device.priority_to_pcp.values().chain(device.pcp_to_priority.keys()).all(|pcp| *pcp <= 7)
    };
    require(port.vlan_devices.iter().all(is_sound), "has a VLAN device whose id or maps are out of range")?;
    for queue in &port.queues {
        require(queue.limit_frames > 0, "has a queue that holds nothing")?;
        let shapers = [queue.credit.is_some(), queue.launch_delta.is_some(), queue.pace.is_some()];
        require(
            shapers.into_iter().filter(|used| *used).count() <= 1,
            "has a queue with more than one shaper",
        )?;
        require(queue.pace.is_none_or(|pace| pace.0 >= 8), "has a queue that is paced to a standstill")?;
        require(
            queue.credit.is_none_or(|credit| credit.idle_slope_kbps > 0),
            "has an idle slope that is not positive",
        )?;
    }
    port.gates.as_ref().map_or(Ok(()), |gates| check_gates(gates, port.queues.len()))
}

fn check_gates(gates: &GateList, queues: usize) -> Result<(), &'static str> {
    require(queues > 0, "has gates but no queues")?;
    require((1..=MOST_GATE_ENTRIES).contains(&gates.entries.len()), "must have from 1 to 800 gate entries")?;
    require(
        gates.entries.iter().all(|entry| u32::from(entry.open_queues) >> queues == 0),
        "opens a queue that it does not have",
    )?;
    require(
        gates.entries.iter().map(|entry| entry.duration).sum::<Nanos>() == gates.cycle,
        "has gate entries that do not add up to its cycle",
    )?;
    require(
        gates.cycle <= LONGEST_CYCLE && gates.base_time < gates.cycle,
        "has a cycle or a base time that is out of range",
    )
}

fn check_stream(stream: &NodeStream, ports: &HashMap<&str, &PortConfig>) -> Result<(), &'static str> {
    let spec = &stream.spec;
    let fields = spec.frame_match.clone().unwrap_or_default();
    let is_vlan = |vlan: u16| VLANS.contains(&vlan);
    require(is_vlan(spec.vlan) && fields.vlan.is_none_or(is_vlan), "has a VLAN that is out of range")?;
    require(
        spec.pcp.max(fields.pcp.unwrap_or(0)) <= 7 && fields.dscp.unwrap_or(0) <= 63,
        "has a PCP or a DSCP that is out of range",
    )?;
    require(
        spec.frame_match.as_ref().is_none_or(|fields| *fields != Default::default()),
        "has an empty match",
    )?;
    if let Some(policing) = &stream.policing {
        let gate_is_sound = policing.gate.is_none_or(|gate| {
            gate.cycle <= LONGEST_CYCLE && gate.length.0 > 0 && gate.length.max(gate.start) < gate.cycle
        });
        require(
            policing.frames_per_second > 0 && gate_is_sound,
            "has a meter or a gate that passes nothing",
        )?;
    }
    require(spec.destination_mac.is_group(), "has an address that is not a group")?;
    require(
        spec.traffic.interval.0 > 0 && spec.traffic.max_frames_per_interval > 0,
        "has no interval, or no frames",
    )?;
    require(stream.ingress.is_some() || !stream.egress.is_empty(), "has no port")?;
    require(
        stream.ingress.as_deref().is_none_or(|port| ports.contains_key(port)),
        "comes in by a port that is not listed",
    )?;
    let exists = |egress: &tsn_profiles::config::Egress| {
        ports.get(egress.port.as_str()).is_some_and(|port| usize::from(egress.queue) < port.queues.len())
    };
    require(stream.egress.iter().all(exists), "leaves by a port or a queue that is not listed")
}
