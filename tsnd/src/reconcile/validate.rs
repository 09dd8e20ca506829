//! Checks a configuration from the socket or the disk, so that the code behind can rely on it.

use std::collections::{HashMap, HashSet};

use tsn_profiles::config::{
    Frer, GateList, NodeStream, Policing, PortConfig, QueueRole, Regulation, Tunnel, VlanDevice,
};
use tsn_profiles::{Nanos, NodeConfig};

use super::members::{Needs, ways};
use crate::api::Error;
use crate::kernel::bpf::layout::{MOST_ENTRIES, MOST_HOST_PORTS, MOST_OUTPUTS};
use crate::kernel::link::is_valid_name;

const VLANS: std::ops::RangeInclusive<u16> = 1..=4094;
const MOST_QUEUES: usize = 8;
/// The kernel cannot dump a much longer list, so it could not be read back.
const MOST_GATE_ENTRIES: usize = 800;
const LONGEST_CYCLE: Nanos = Nanos(i32::MAX as u64);
/// A day, which keeps the BPF program's sums far from overflow.
const LONGEST_TIME: Nanos = Nanos(86_400_000_000_000);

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
        let is_new = names.insert(&spec.name) && addresses.insert((spec.vlan, spec.destination_mac));
        require(is_new, "has the name or the address of another")
            .and(require(is_printable(&spec.name), "has an unprintable name"))
            .and(check_stream(stream, &ports))
            .and_then(|()| check_ways(config, stream, &ports))
            .map_err(|cause| wrong("stream", &spec.name, cause))?;
    }
    check_needs(config, &ports).map_err(|cause| wrong("node", &config.node, cause))
}

fn check_needs(config: &NodeConfig, ports: &HashMap<&str, &PortConfig>) -> Result<(), &'static str> {
    let needs = Needs::of(Some(config));
    let outputs = |stream: &NodeStream| stream.members().len().max(stream.egress.len());
    let users = config
        .streams
        .iter()
        .filter(|it| !ways(config, it).is_empty() || it.egress.iter().any(|it| it.regulation.is_some()));
    let has_cycles =
        config.ports.iter().flat_map(|port| &port.queues).any(|queue| queue.role == QueueRole::Cyclic);
    require(
        config.cqf_cycle.map_or(!has_cycles, |cycle| (Nanos(1)..=LONGEST_CYCLE).contains(&cycle)),
        "has cyclic queues without a usable cycle",
    )?;
    require(users.map(outputs).sum::<usize>() <= MOST_ENTRIES, "has more than 16384 members and regulators")?;
    require(needs.host_ports.len() <= MOST_HOST_PORTS, "has more than 8 ports under tsn0")?;
    require(
        needs.devices().iter().all(|name| !ports.contains_key(name)),
        "has a port with the name of one of tsnd's own interfaces",
    )
}

fn check_ways(
    config: &NodeConfig,
    stream: &NodeStream,
    ports: &HashMap<&str, &PortConfig>,
) -> Result<(), &'static str> {
    require(
        stream.spec.num_seamless_trees == 1 || stream.frer.is_some(),
        "is redundant, but has no settings for 802.1CB",
    )?;
    let is_in_range = |frer: &Frer| {
        (2..=Frer::MOST_HISTORY).contains(&frer.history_length)
            && frer.reset_timeout.max(frer.skew) <= LONGEST_TIME
    };
    require(stream.frer.as_ref().is_none_or(is_in_range), "has a history or a timeout that is out of range")?;
    let traffic = stream.spec.traffic;
    let is_sound = |it: &Regulation| {
        it.slack.max(traffic.interval) <= LONGEST_TIME && traffic.max_frame_size.0 <= u16::MAX.into()
    };
    require(
        stream.egress.iter().flat_map(|it| &it.regulation).all(is_sound),
        "has a regulator that is out of range",
    )?;
    let mut keys = HashSet::new();
    for way in ways(config, stream) {
        let key = (way.ingress, way.member.map(|member| (member.copy, member.sid)));
        require(keys.insert(key), "has two members that cannot be told apart")?;
        require(way.exits.len() <= MOST_OUTPUTS, "leaves by more than 32 ways")?;
        require(
            way.ingress.is_none_or(|port| ports.contains_key(port.as_str())),
            "comes in by a port that is not listed",
        )?;
        way.policing.map_or(Ok(()), check_policing)?;
        for exit in &way.exits {
            let last = usize::from(exit.queue) + usize::from(exit.is_cyclic);
            let exists =
                |port: &String| ports.get(port.as_str()).is_some_and(|port| last < port.queues.len());
            require(
                exit.port.map_or(way.exits.len() == 1 && way.ingress.is_some(), exists),
                "leaves by a port or a queue that is not listed",
            )?;
            let fits = |tunnel: &Tunnel| (1..=Tunnel::MOST_SEGMENTS).contains(&tunnel.segments.len());
            require(exit.tunnel().is_none_or(fits), "must have from 1 to 8 segments")?;
        }
    }
    Ok(())
}

fn check_policing(policing: &Policing) -> Result<(), &'static str> {
    let gate_is_sound = policing.gate.is_none_or(|gate| {
        gate.cycle <= LONGEST_CYCLE && gate.length.0 > 0 && gate.length.max(gate.start) < gate.cycle
    });
    require(policing.frames_per_second > 0 && gate_is_sound, "has a meter or a gate that passes nothing")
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
    require(!has(QueueRole::Guaranteed), "has a kind of queue that Linux lacks")?;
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
    stream.policing.as_ref().map_or(Ok(()), check_policing)?;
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
