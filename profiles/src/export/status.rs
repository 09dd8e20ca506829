//! Writes each stream's Talker, Listener and Status groups, as a CNC's datastore holds them.

use std::collections::{HashMap, HashSet};

use super::yang::{Data, data, fraction};
use super::{Export, Pair, address_of};
use crate::model::frame_match::{ETHERTYPE_IPV4, ETHERTYPE_IPV6};
use crate::model::network::{Network, PortId};
use crate::model::stream::{Deadline, Station, StreamId};
use crate::{FrameMatch, MacAddress, Nanos, Shaper, ValueError};

struct Writer<'a> {
    network: &'a Network,
    warnings: Vec<String>,
    ids: HashSet<StreamId>,
    /// For each talker, the last number that was made up.
    numbers: HashMap<MacAddress, u16>,
}

pub(super) fn write(network: &Network, streams: &[Pair<'_>]) -> Result<Export, ValueError> {
    let ids = streams.iter().filter_map(|(stream, _)| stream.request.id).collect();
    let mut writer = Writer { network, warnings: Vec::new(), ids, numbers: HashMap::new() };
    let (mut groups, mut written) = (Vec::new(), HashSet::new());
    for &pair in streams {
        if pair.0.request.id.is_some_and(|id| !written.insert(id)) {
            writer
                .warnings
                .push(format!("stream {:?} is left out, as an earlier one has its id", pair.1.spec.name));
        } else {
            groups.push(writer.stream(pair)?);
        }
    }
    let cuc = data! { "cuc-id" => "tsnctl", "stream" => groups };
    let domain = data! { "domain-id" => "default", "cnc-enabled" => true, "cuc" => vec![cuc] };
    let config = data! { "ieee802-dot1q-cnc-config:cnc-config" => data! { "domain" => vec![domain] } };
    let mut seen = HashSet::new();
    writer.warnings.retain(|warning| seen.insert(warning.clone()));
    Ok(Export { files: vec![("status.json".into(), config.json())], warnings: writer.warnings })
}

fn narrow(time: Nanos) -> Option<u32> {
    time.0.try_into().ok()
}

fn indexed(entries: impl IntoIterator<Item = (&'static str, Option<Data>)>) -> Vec<Data> {
    let present = entries.into_iter().filter(|(_, value)| value.is_some());
    present
        .zip(0..)
        .map(|(entry, index)| Data::container([("index", Some(Data::Number(index))), entry]))
        .collect()
}

fn addresses(destination: MacAddress, source: MacAddress) -> (&'static str, Option<Data>) {
    (
        "ieee802-mac-addresses",
        Some(
            data! { "destination-mac-address" => destination.in_yang(), "source-mac-address" => source.in_yang() },
        ),
    )
}

fn tag(vlan: Option<u16>, pcp: Option<u8>) -> (&'static str, Option<Data>) {
    ("ieee802-vlan-tag", vlan.map(|vlan| data! { "priority-code-point" => pcp, "vlan-id" => vlan }))
}

/// With the wildcards of 802.1Qcc for what the match leaves open.
fn ip_tuple(fields: &FrameMatch) -> (&'static str, Option<Data>) {
    let (name, any) = if fields.ethertype == Some(ETHERTYPE_IPV6) {
        ("ipv6-tuple", "::")
    } else {
        ("ipv4-tuple", "0.0.0.0")
    };
    let address = |ip: Option<std::net::IpAddr>| ip.map_or(any.to_owned(), |ip| ip.to_string());
    let tuple = data! {
        "source-ip-address" => address(fields.source_ip),
        "destination-ip-address" => address(fields.destination_ip),
        "dscp" => fields.dscp.unwrap_or(64),
        "protocol" => fields.protocol.map_or(u16::MAX, u16::from),
        "source-port" => fields.source_port.unwrap_or(0),
        "destination-port" => fields.destination_port.unwrap_or(0),
    };
    (name, matches!(fields.ethertype, Some(ETHERTYPE_IPV4 | ETHERTYPE_IPV6)).then_some(tuple))
}

fn specification(fields: &FrameMatch) -> Vec<Data> {
    let (name, macs) = addresses(
        fields.destination_mac.unwrap_or(MacAddress::BROADCAST),
        fields.source_mac.unwrap_or(MacAddress::BROADCAST),
    );
    let (tag, tuple) = (tag(fields.vlan, fields.pcp), ip_tuple(fields));
    // The module wants at least one entry, so a stream without a match has wildcards.
    let is_needed =
        fields.destination_mac.or(fields.source_mac).is_some() || tag.1.is_none() && tuple.1.is_none();
    indexed([(name, macs.filter(|_| is_needed)), tag, tuple])
}

impl Writer<'_> {
    /// The port that the plan uses, or would be most likely to.
    fn interface(
        &mut self,
        station: Station,
        planned: Option<&str>,
    ) -> Result<(MacAddress, String), ValueError> {
        let (network, node) = (self.network, &self.network.nodes[station.node]);
        let port: Option<PortId> = planned
            .and_then(|name| network.port_named(station.node, name))
            .or(station.port)
            .or(node.ports.first().copied());
        let port =
            port.ok_or_else(|| ValueError::new(format!("{:?} has no port", node.name), "add its link"))?;
        Ok((address_of(network, port, &mut self.warnings), network.ports[port].name.clone()))
    }

    fn new_id(&mut self, mac: MacAddress) -> Result<StreamId, ValueError> {
        let last = self.numbers.entry(mac).or_default();
        let id = (*last..=u16::MAX)
            .skip(1)
            .map(|number| StreamId { mac, number })
            .find(|id| !self.ids.contains(id));
        id.inspect(|id| *last = id.number).ok_or_else(|| {
            ValueError::new(format!("{mac} talks more streams than it has ids"), "use several ports")
        })
    }

    fn stream(&mut self, pair @ (stream, planned): Pair<'_>) -> Result<Data, ValueError> {
        let (spec, is_ready) = (&planned.spec, planned.refusal.is_none());
        let (talker, talkers_port) =
            self.interface(stream.talker, planned.hops.first().map(|hop| &*hop.port))?;
        let id = stream.request.id.map_or_else(|| self.new_id(talker), Ok)?;
        let fields = spec.frame_match.clone().unwrap_or_default();
        if fields.ethertype.is_some() && ip_tuple(&fields).1.is_none() {
            self.warnings
                .push(format!("802.1Qcc cannot match an EtherType, so that of {:?} is left out", spec.name));
        }
        // For a time-aware talker, latencies count from the start of its interval.
        let offset = planned.offset.unwrap_or_default();
        let requirements = |deadline: Option<Deadline>| {
            let limit =
                deadline.map_or(Nanos(0), |it| if it.includes_offset { it.limit } else { it.limit + offset });
            data! { "num-seamless-trees" => spec.num_seamless_trees, "max-latency" => narrow(limit) }
        };
        let station = |(mac, name): &(MacAddress, String), values: Option<Vec<Data>>| {
            data! { "mac-address" => mac.in_yang(), "interface-name" => &**name, "config-list" => values }
        };
        let configuration = |own: &(MacAddress, String), last| {
            let values = indexed([
                addresses(spec.destination_mac, talker),
                tag(Some(spec.vlan), Some(spec.pcp)),
                last,
            ]);
            is_ready.then(|| data! { "interface-list" => vec![station(own, Some(values))] })
        };
        let mut listeners = Vec::new();
        for (index, listener) in stream.listeners.iter().enumerate() {
            let reached = planned.listeners.get(index);
            let own = self.interface(listener.station, reached.map(|it| &*it.port))?;
            listeners.push(data! {
                "index" => index as u32,
                "end-station-interfaces" => vec![station(&own, None)],
                "user-to-network-requirements" => requirements(listener.deadline),
                "accumulated-latency" => reached.and_then(|it| narrow(it.latency + offset)),
                "interface-configuration" => configuration(&own, ip_tuple(&fields)),
            });
        }
        if planned.latency.is_some_and(|latency| narrow(latency + offset).is_none()) {
            self.warnings.push(format!(
                "the bound of {:?} is too long for 32 bits of nanoseconds, and is left out",
                spec.name
            ));
        }
        let (own, state) = ((talker, talkers_port), if is_ready { "ready" } else { "failed" });
        let listener_state = if listeners.is_empty() { "none" } else { state };
        Ok(data! {
            "stream-id" => id.to_string(),
            "stream-status" => if is_ready { "configured" } else { "planned" },
            "talker" => data! {
                "stream-rank" => data! { "rank" => stream.request.rank },
                "end-station-interfaces" => vec![station(&own, None)],
                "data-frame-specification" => specification(&fields),
                "traffic-specification" => traffic(pair)?,
                "user-to-network-requirements" => requirements(stream.local_deadline),
                "accumulated-latency" => planned.latency.and_then(|latency| narrow(latency + offset)),
                "interface-configuration" => configuration(&own, ("time-aware-offset", narrow(offset).filter(|_| stream.is_scheduled()).map(Data::Number))),
            },
            "listener" => listeners,
            "status-info" => data! { "talker-status" => state, "listener-status" => listener_state, "failure-code" => planned.failure_code },
            "failed-interfaces" => self.failed_interface(pair).map(|failed| vec![station(&failed, None)]),
        })
    }

    fn failed_interface(&mut self, (_, planned): Pair<'_>) -> Option<(MacAddress, String)> {
        let (node, port) = planned.refusal.as_ref()?.port.as_ref()?.split_once(':')?;
        self.interface(Station { node: *self.network.node_named.get(node)?, port: None }, Some(port)).ok()
    }
}

/// Every scheduled stream is time-aware here, as only those are given an offset.
fn traffic((stream, planned): Pair<'_>) -> Result<Data, ValueError> {
    let (traffic, own) = (planned.spec.traffic, stream.request.time_aware);
    let too_fine = || {
        ValueError::new(
            format!("802.1Qcc cannot state the interval of {:?}", planned.spec.name),
            "round it to whole microseconds",
        )
    };
    let time_aware = data! {
        "earliest-transmit-offset" => narrow(own.map_or(Nanos(0), |own| own.earliest_offset)),
        "latest-transmit-offset" => narrow(own.map_or(traffic.interval, |own| own.latest_offset.min(traffic.interval))),
        "jitter" => narrow(own.map_or(Nanos(0), |own| own.jitter)),
    };
    Ok(data! {
        "interval" => fraction(traffic.interval).ok_or_else(too_fine)?,
        "max-frames-per-interval" => traffic.max_frames_per_interval,
        "max-frame-size" => traffic.max_frame_size.0 as u16,
        "transmission-selection" => match planned.spec.shaper { Shaper::Credit => 1u8, Shaper::Async => 3, _ => 0 },
        "time-aware" => stream.is_scheduled().then_some(time_aware),
    })
}
