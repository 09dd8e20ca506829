//! Writes the configuration that has Cyclone DDS send each topic as its stream is matched, and the
//! locators of DDS-TSN Annex A.

use std::collections::BTreeMap;
use std::fmt::Write;

use quick_xml::escape::escape;
use serde_json::json;

use super::{Export, Pair};
use crate::model::frame_match::{ETHERTYPE_IPV4, ETHERTYPE_IPV6, PROTOCOL_UDP};
use crate::{Bytes, FrameMatch, MacAddress, ValueError};

const LOCATOR_KIND_ETHERNET: u32 = 0x0200_0000;

/// The first port of a domain in RTPS. The one after it is for multicast data.
fn base_port(domain: u8) -> u16 {
    7_400 + 250 * u16::from(domain)
}

/// A topic on its stream.
struct Mapping<'a> {
    stream: &'a str,
    topic: &'a str,
    transport: &'static str,
    group: String,
    port: Option<u16>,
    talker: Option<&'a str>,
    /// The largest RTPS message that the stream carries.
    message: Bytes,
}

pub(super) fn write(streams: &[Pair<'_>]) -> Result<Export, ValueError> {
    let (mut export, mut locators) = (Export::default(), Vec::new());
    // By node and domain: the port, and the topics.
    let mut nodes: BTreeMap<&str, BTreeMap<u8, (&str, Vec<usize>)>> = BTreeMap::new();
    let (mut mappings, mut ports): (Vec<Mapping<'_>>, BTreeMap<u8, u16>) = Default::default();
    let mut streams_in: BTreeMap<_, usize> = BTreeMap::new();
    streams.iter().for_each(|&pair| *streams_in.entry(talkers_queue(pair)).or_default() += 1);
    let admitted = streams.iter().filter(|(_, planned)| planned.refusal.is_none());
    for (pair @ (stream, planned), topic) in
        admitted.filter_map(|pair| Some((*pair, pair.0.request.dds.as_deref()?)))
    {
        let (spec, mut warn) = (&planned.spec, |cause: &str| {
            export.warnings.push(format!("stream {:?}: {cause}", planned.spec.name))
        });
        let fields = spec.frame_match.clone().unwrap_or_default();
        if !matches!(fields.ethertype, Some(ETHERTYPE_IPV4 | ETHERTYPE_IPV6)) {
            locators.push(locator(pair, &fields, topic.domain));
        }
        let mapping = match mapping(pair, &fields, topic.name.as_deref()) {
            Ok(mapping) => mapping,
            Err(cause) => {
                warn(&format!("{cause}, so it is left out"));
                continue;
            }
        };
        // Any port suits a stream that names none.
        if let Some(port) = mapping.port.filter(|port| {
            *port <= base_port(topic.domain) || *ports.entry(topic.domain).or_insert(*port) != *port
        }) {
            warn(&format!(
                "Cyclone DDS has one port above {} for all of a domain's multicast data, so it cannot send to {port}; match on the group alone",
                base_port(topic.domain)
            ));
            continue;
        }
        let ends = planned
            .hops
            .first()
            .map(|hop| (&*hop.node, &*hop.port))
            .into_iter()
            .chain(planned.listeners.iter().map(|it| (&*it.node, &*it.port)));
        for (node, port) in ends {
            let (own_port, known) =
                nodes.entry(node).or_default().entry(topic.domain).or_insert((port, Vec::new()));
            match known
                .iter()
                .map(|&other| &mappings[other])
                .find(|other| other.topic == mapping.topic || other.transport != mapping.transport)
            {
                Some(other) => warn(&format!(
                    "{node:?} has {:?} already, and Cyclone DDS one group for a topic and one transport for a domain",
                    other.stream
                )),
                None if *own_port != port => warn(&format!("{node:?} has its domain on {own_port} already")),
                None => known.push(mappings.len()),
            }
        }
        if stream.request.time_aware.is_some() && streams_in.get(&talkers_queue(pair)) > Some(&1) {
            warn(
                "its writer must write at the planned offset, or it takes the window of another stream; Cyclone DDS does not see to that",
            );
        }
        mappings.push(mapping);
    }
    if mappings.is_empty() && locators.is_empty() && export.warnings.is_empty() {
        return Err(ValueError::new(
            "no admitted stream carries a DDS topic",
            r#"plan a DDS-TSN design, or give a stream dds = { topic = "Square" }"#,
        ));
    }
    for (node, domains) in nodes {
        let mut text = String::from(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<CycloneDDS xmlns=\"https://cdds.io/config\">\n",
        );
        for (domain, (port, known)) in domains {
            text += &domain_element(
                domain,
                (node, port),
                ports.get(&domain).copied(),
                &known.iter().map(|&index| &mappings[index]).collect::<Vec<_>>(),
            );
        }
        export.files.push((format!("{node}.xml"), text + "</CycloneDDS>\n"));
    }
    export.files.extend((!locators.is_empty()).then(|| {
        ("locators.json".to_owned(), format!("{:#}\n", json!({"version": 1, "locators": locators})))
    }));
    Ok(export)
}

fn talkers_queue((_, planned): Pair<'_>) -> Option<(&str, &str, u8)> {
    planned.hops.first().map(|hop| (&*hop.node, &*hop.port, hop.queue))
}

/// Or why Cyclone DDS cannot be made to send what the stream matches.
fn mapping<'a>(
    (_, planned): Pair<'a>,
    fields: &FrameMatch,
    topic: Option<&'a str>,
) -> Result<Mapping<'a>, &'static str> {
    let topic = topic.ok_or("no file says which topic it carries")?;
    let group = match (fields.ethertype, fields.destination_ip, fields.destination_mac) {
        _ if topic.contains(['*', '?', '$']) => {
            return Err("Cyclone DDS would take its topic's name for a pattern");
        }
        _ if fields.dscp.is_some_and(|dscp| dscp != 0) || fields.source_port.is_some() => {
            return Err("Cyclone DDS sets no DSCP and no source port");
        }
        (Some(ETHERTYPE_IPV4 | ETHERTYPE_IPV6), Some(ip), _)
            if ip.is_multicast() && fields.protocol.is_none_or(|it| it == PROTOCOL_UDP) =>
        {
            ip.to_string()
        }
        (Some(ETHERTYPE_IPV4 | ETHERTYPE_IPV6), ..) => {
            return Err("Cyclone DDS tells topics apart by a UDP multicast group only");
        }
        // Only later versions of Cyclone DDS read the tag.
        _ => match ethernet_locator(planned, fields) {
            (address, Some((vlan, pcp))) => format!("{address}.{vlan}.{pcp}"),
            (address, None) => address.to_string(),
        },
    };
    let transport = fields.destination_ip.map_or("raweth", |ip| if ip.is_ipv4() { "udp" } else { "udp6" });
    let message = Bytes(planned.spec.traffic.max_frame_size.0.saturating_sub(fields.header_bytes().0));
    let talker = planned.hops.first().map(|hop| &*hop.node);
    Ok(Mapping {
        stream: &planned.spec.name,
        topic,
        transport,
        group,
        port: fields.destination_port,
        talker,
        message,
    })
}

/// The address that the writer is to send to, and its VLAN and PCP if it is to tag its frames itself.
fn ethernet_locator(
    planned: &crate::plan::PlannedStream,
    fields: &FrameMatch,
) -> (MacAddress, Option<(u16, u8)>) {
    let spec = &planned.spec;
    let tag = if spec.frame_match.is_some() {
        fields.vlan.map(|vlan| (vlan, fields.pcp.unwrap_or(spec.pcp)))
    } else {
        Some((spec.vlan, spec.pcp))
    };
    (fields.destination_mac.unwrap_or(spec.destination_mac), tag)
}

/// Table A.1. A writer that sends to it is matched, or else has the stream's own address and tag.
fn locator((_, planned): Pair<'_>, fields: &FrameMatch, domain: u8) -> serde_json::Value {
    let spec = &planned.spec;
    let (address, (vlan, pcp)) = match ethernet_locator(planned, fields) {
        (address, Some(tag)) => (address, tag),
        (_, None) => (spec.destination_mac, (spec.vlan, spec.pcp)),
    };
    let logical_port = base_port(domain) + 1;
    json!({
        "stream": spec.name,
        "kind": LOCATOR_KIND_ETHERNET,
        "port": u32::from(vlan) << 20 | u32::from(pcp) << 16 | u32::from(logical_port),
        "address": ([&[0; 10][..], &address.0].concat()),
        "mac": address,
        "vlan": vlan,
        "pcp": pcp,
        "logical-port": logical_port,
    })
}

/// Without `prefer_multicast`, a lone reader would get unicast, which no stream matches.
fn domain_element(
    domain: u8,
    (node, interface): (&str, &str),
    port: Option<u16>,
    mappings: &[&Mapping<'_>],
) -> String {
    let (interface, transport) = (escape(interface), mappings.first().map_or("udp", |first| first.transport));
    let mut text = format!(
        "  <Domain Id=\"{domain}\">\n    <General>\n      <Transport>{transport}</Transport>\n      <Interfaces>\n        \
         <NetworkInterface name=\"{interface}\" prefer_multicast=\"true\"/>\n      </Interfaces>\n"
    );
    // Cyclone DDS packs the samples that wait into one message, which would be dropped as too large.
    if let Some(size) = mappings.iter().filter(|it| it.talker == Some(node)).map(|it| it.message.0).min() {
        text += &format!("      <MaxMessageSize>{size} B</MaxMessageSize>\n");
    }
    text += "    </General>\n";
    // Over raw Ethernet the port is the EtherType, and Cyclone DDS listens to that of discovery only.
    let offset = if transport == "raweth" { Some(0) } else { port.map(|port| port - base_port(domain)) };
    // Writing to a string cannot fail.
    if let Some(offset) = offset.filter(|offset| *offset != 1) {
        let _ = writeln!(
            text,
            "    <Discovery>\n      <Ports>\n        <MulticastDataOffset>{offset}</MulticastDataOffset>\n      </Ports>\n    </Discovery>"
        );
    }
    text += "    <Partitioning>\n      <NetworkPartitions>\n";
    for (mapping, number) in mappings.iter().zip(1..) {
        let _ = writeln!(
            text,
            "        <NetworkPartition Name=\"stream{number}\" Address=\"{}\"/>",
            mapping.group
        );
    }
    text += "      </NetworkPartitions>\n      <PartitionMappings>\n";
    for (mapping, number) in mappings.iter().zip(1..) {
        let _ = writeln!(
            text,
            "        <PartitionMapping DCPSPartitionTopic=\"*.{}\" NetworkPartition=\"stream{number}\"/>",
            escape(mapping.topic)
        );
    }
    text + "      </PartitionMappings>\n    </Partitioning>\n  </Domain>\n"
}
