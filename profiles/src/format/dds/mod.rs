//! Reads a DDS-TSN design, and maps its talkers and listeners to streams as its clause 7.3.3 does.
//!
//! Version 1.0 has deployments straight in their library, and the later draft of DDS-XML in scenarios.

mod design;
mod element;
mod scenario;
mod types;

use std::collections::HashMap;
use std::net::Ipv4Addr;

use super::document::{Cursor, Table};
use super::draft::{DdsNode, INTERVALS, Reference, StreamDraft, Target};
use super::problem::suggestion;
use super::qcc::frames::{HeaderKeys, read_specification};
use super::qcc::requirements::{read_requirements, read_shaper, read_time_aware};
use crate::model::frame_match::{ETHERTYPE_IPV4, PROTOCOL_UDP};
use crate::model::stream::{DdsTopic, Deadline, Listener, Request, StreamId};
use crate::{Bytes, FrameMatch, MacAddress, Nanos, Traffic};
use design::{Design, Instance, Role};
use element::{Index, all, name, text};

const HEADERS: HeaderKeys = ["mac-addresses", "vlan-tag", "ipv4-tuple", "ipv6-tuple"];
const LIBRARIES: [&str; 6] = [
    "deployment_library",
    "node_library",
    "application_library",
    "domain_participant_library",
    "domain_library",
    "qos_library",
];

/// The element that holds a document's libraries, if it has any.
pub(super) fn libraries(root: Cursor<'_>) -> Option<Cursor<'_>> {
    let has_any = |it: &Cursor<'_>| {
        it.peek("types").is_some() || LIBRARIES.iter().any(|kind| !all(*it, kind).is_empty())
    };
    // XML has one element round them, whose name has changed between versions.
    [root].into_iter().chain(root.peek_all().take(1)).find(has_any)
}

/// One deployment.
struct Site<'a> {
    node: Reference,
    mac: Option<MacAddress>,
    has_ipv4: bool,
    /// `None` if they are not known.
    instances: Option<Vec<Instance<'a>>>,
}

struct Reader<'a> {
    design: Design<'a>,
    streams: Vec<StreamDraft>,
    /// For each stream's name: its index unless it has a mistake, and its talker's name and latency limit.
    talkers: HashMap<&'a str, (Option<usize>, &'a str, Option<Nanos>)>,
    /// How many talkers each address has had.
    numbers: HashMap<MacAddress, u16>,
}

/// `roots` hold the libraries of all files.
pub(super) fn read(roots: &[Cursor<'_>], scenario: Option<&str>) -> Vec<StreamDraft> {
    let mut reader = Reader {
        design: Design::new(roots),
        streams: Vec::new(),
        talkers: HashMap::new(),
        numbers: HashMap::new(),
    };
    let nodes = Index::new(roots, "node_library", &["node"]);
    let deployments = scenario::deployments(roots, scenario).unwrap_or_default();
    let of_kind = |deployment, kind| {
        let configurations = all(deployment, "configuration").into_iter().flat_map(|it| all(it, "tsn"));
        configurations.flat_map(|tsn| all(tsn, kind)).collect::<Vec<_>>()
    };
    let mut sites = Vec::new();
    for deployment in deployments {
        let (talkers, listeners) = (of_kind(deployment, "tsn_talker"), of_kind(deployment, "tsn_listener"));
        all(deployment, "configuration").into_iter().for_each(check_configuration);
        if !(talkers.is_empty() && listeners.is_empty()) {
            sites.push((reader.site(&nodes, deployment), talkers, listeners));
        }
    }
    if let Some((_, talkers, listeners)) = sites.first().filter(|_| !reader.design.has_applications()) {
        let cause =
            "no file defines the applications, so their writers, readers, QoS and types are not checked";
        talkers
            .iter()
            .chain(listeners)
            .take(1)
            .for_each(|first| first.warn(cause, "pass the system design too"));
    }
    for (site, talkers, _) in &sites {
        for talker in talkers {
            reader.add_talker(site.as_ref(), *talker);
        }
    }
    for (site, _, listeners) in &sites {
        for listener in listeners {
            reader.add_listener(site.as_ref(), *listener);
        }
    }
    for stream in reader.streams.iter_mut().filter(|stream| !stream.listeners.is_empty()) {
        stream.local_deadline = None;
    }
    reader.streams
}

/// A misspelt name here would silently leave streams out.
fn check_configuration(configuration: Cursor<'_>) {
    let near_tsn = configuration.peek_all().filter(|child| {
        child.key.len() <= 4 && !child.key.eq_ignore_ascii_case("tsn") && child.key != "name"
    });
    for child in near_tsn {
        child.fail::<()>(format!("unknown key {:?} in configuration", child.key), r#"did you mean "tsn"?"#);
    }
    for tsn in all(configuration, "tsn") {
        tsn.table(&["name", "tsn_talker", "tsn_listener", "tsn_talkers", "tsn_listeners"]);
    }
}

impl<'a> Reader<'a> {
    fn site(&self, nodes: &Index<'a>, deployment: Cursor<'a>) -> Option<Site<'a>> {
        let inner = deployment.peek("node").map(|node| node.peek("node_ref").unwrap_or(node));
        let missing =
            || deployment.fail(format!("deployment {:?} has no node_ref", name(deployment)), "name its node");
        let chain = nodes.with_bases(nodes.find(deployment.peek("node_ref").or(inner).or_else(missing)?)?);
        let first = |key| chain.iter().find_map(|node| node.peek(key)?.list().next());
        let mac: Option<MacAddress> = first("mac_address").and_then(|mac| mac.parsed());
        if let Some((cursor, mac)) = first("mac_address").zip(mac).filter(|(_, mac)| mac.is_group()) {
            cursor.warn(
                format!("{mac} is a group address, which no port can have"),
                "make its first byte even",
            );
        }
        let hostname = chain.iter().find_map(|node| text(*node, "hostname")).map(str::to_owned);
        let node = Reference {
            place: chain[0].place(),
            target: Target::DdsNode(DdsNode { name: name(chain[0]).to_owned(), hostname, mac }),
        };
        let listed = all(deployment, "application").into_iter().chain(all(deployment, "application_ref"));
        let instances = self
            .design
            .has_applications()
            .then(|| listed.map(|it| self.design.instance(it)).collect::<Vec<_>>());
        Some(Site {
            node,
            mac,
            has_ipv4: first("ipv4_address").is_some(),
            instances: instances.and_then(|all| all.into_iter().collect()),
        })
    }

    fn add_talker(&mut self, site: Option<&Site<'a>>, cursor: Cursor<'a>) -> Option<()> {
        let keys = [
            "name",
            "stream_name",
            "datawriter_ref",
            "traffic_specification",
            "network_requirements",
            "data_frame_specification",
        ];
        let talker = cursor.table(&keys)?;
        let stream_name = talker.need("stream_name", "SquareStream")?;
        let (limit, seamless_trees) = read_requirements(talker.get("network_requirements"));
        if let Some((_, earlier, _)) = self.talkers.insert(stream_name.text()?, (None, name(cursor), limit)) {
            let cause = format!(
                "stream {:?} has two talkers, {earlier:?} and {:?}",
                stream_name.text()?,
                name(cursor)
            );
            return stream_name.fail(
                cause,
                "a stream has one talker; give the other a stream_name and addresses of its own",
            );
        }
        let stated = talker.get("data_frame_specification").map(|fields| read_specification(fields, HEADERS));
        let specification = talker
            .need("traffic_specification", "periodicity and max_bytes_per_sample")
            .and_then(read_traffic);
        let (site, (specification, mut traffic)) = site.zip(specification)?;
        let writer = site.instances.as_ref().and_then(|it| {
            self.design.endpoint(it, Role::Writer, talker.need("datawriter_ref", "the writer's name")?)
        });
        if let Some(writer) = &writer {
            self.design.warn_of_qos(writer);
            self.design.warn_of_type(
                writer,
                cursor,
                (traffic.max_frames_per_interval, traffic.max_frame_size.0),
            );
        }

        let frame_match = stated.unwrap_or_else(|| Some(own_group(self.streams.len(), site.has_ipv4)));
        // 7.3.3 takes the size of a sample for that of its frame.
        traffic.max_frame_size += frame_match.as_ref().map(FrameMatch::header_bytes).unwrap_or_default();
        // 7.3.3 would have a talker without `time_aware` send at offset 0, which it has not promised.
        let time_aware = read_time_aware(specification);
        let id = site.mac.map(|mac| {
            let number = self.numbers.entry(mac).or_default();
            *number = number.wrapping_add(1);
            StreamId { mac, number: *number }
        });
        let dds = Some(Box::new(
            writer
                .and_then(|writer| self.design.topic(&writer))
                .unwrap_or(DdsTopic { name: None, domain: 0 }),
        ));
        let plain =
            Request::new(stream_name.text()?.to_owned(), read_shaper(specification, time_aware)?, traffic);
        let request =
            Request { id, dds, frame_match, time_aware, seamless_trees, holds_latency: true, ..plain };
        let local_deadline = limit.map(|limit| Deadline { limit, includes_offset: time_aware.is_some() });
        self.talkers.insert(stream_name.text()?, (Some(self.streams.len()), name(cursor), limit));
        self.streams.push(StreamDraft {
            local_deadline,
            assumes_a_bridge: true,
            ..StreamDraft::new(cursor.place(), request, site.node.clone())
        });
        Some(())
    }

    fn add_listener(&mut self, site: Option<&Site<'a>>, cursor: Cursor<'a>) -> Option<()> {
        let listener = cursor.table(&["name", "stream_name", "datareader_ref", "network_requirements"])?;
        let (own_limit, trees) = read_requirements(listener.get("network_requirements"));
        let stream_name = listener.need("stream_name", "SquareStream")?;
        let Some(&(index, _, talkers_limit)) = self.talkers.get(stream_name.text()?) else {
            let help = (!cursor.is_beyond_help())
                .then(|| suggestion(stream_name.text()?, self.talkers.keys().copied()))
                .flatten();
            return stream_name.fail(
                format!("stream {:?} has no talker", stream_name.text()?),
                help.unwrap_or_else(|| "add a tsn_talker for it".into()),
            );
        };
        let (site, stream) = (site?, &mut self.streams[index?]);
        let reader = site
            .instances
            .as_ref()
            .zip(listener.get("datareader_ref"))
            .and_then(|(it, reference)| self.design.endpoint(it, Role::Reader, reference));
        if let Some(reader) = reader {
            self.design.warn_of_qos(&reader);
            let (read, written) = (
                self.design.topic(&reader),
                stream.request.dds.as_deref().filter(|topic| topic.name.is_some()),
            );
            if let Some((read, written)) =
                read.as_ref().zip(written).filter(|(read, written)| read != written)
            {
                cursor.fail::<()>(
                    format!("its reader has {read}, and the stream carries {written}"),
                    "name a reader of that topic, or another stream",
                );
            }
        }
        let includes_offset = stream.request.time_aware.is_some();
        let deadline =
            own_limit.into_iter().chain(talkers_limit).min().map(|limit| Deadline { limit, includes_offset });
        stream.request.seamless_trees = stream.request.seamless_trees.max(trees);
        // Readers on one node share its frames, and those on the talker's need none.
        match stream.listeners.iter_mut().find(|other| other.station.place == site.node.place) {
            Some(other) => {
                other.deadline =
                    other.deadline.into_iter().chain(deadline).min_by_key(|deadline| deadline.limit)
            }
            None if stream.talker.place == site.node.place => {}
            None => stream.listeners.push(Listener { station: site.node.clone(), deadline }),
        }
        Some(())
    }
}

/// The size is that of an RTPS message.
fn read_traffic(cursor: Cursor<'_>) -> Option<(Table<'_>, Traffic)> {
    let traffic = cursor.table(&[
        "periodicity",
        "samples_per_period",
        "max_bytes_per_sample",
        "transmission_selection",
        "time_aware",
    ])?;
    let interval = traffic.need("periodicity", "sec and nanosec").and_then(|period| {
        let parts = period.table(&["sec", "nanosec"])?;
        let [seconds, nanos] = ["sec", "nanosec"]
            .map(|key| parts.get(key).map_or(Some(0), |part| part.integer(0..=u64::from(u32::MAX))));
        let help = format!("choose one from {} to {}", INTERVALS.start(), INTERVALS.end());
        let interval = Nanos(seconds? * 1_000_000_000 + nanos?);
        Some(interval)
            .filter(|it| INTERVALS.contains(it))
            .or_else(|| period.fail(format!("a periodicity of {interval} is out of range"), help))
    });
    let max_frames_per_interval = traffic.integer("samples_per_period", 1..=u16::MAX).unwrap_or(1);
    let size = traffic.need("max_bytes_per_sample", "1000").and_then(|size| size.integer(1..=65_000u64));
    Some((traffic, Traffic { interval: interval?, max_frames_per_interval, max_frame_size: Bytes(size?) }))
}

/// For a talker that does not say what its frames are: a multicast group that its writer can be pointed at.
fn own_group(index: usize, has_ipv4: bool) -> FrameMatch {
    const FIRST_GROUP: Ipv4Addr = Ipv4Addr::new(239, 192, 0, 1);
    let group = Ipv4Addr::from_bits(FIRST_GROUP.to_bits() + index as u32).into();
    match has_ipv4 {
        true => FrameMatch {
            ethertype: Some(ETHERTYPE_IPV4),
            protocol: Some(PROTOCOL_UDP),
            destination_ip: Some(group),
            ..FrameMatch::default()
        },
        false => FrameMatch { destination_mac: MacAddress::of_ip_group(group), ..FrameMatch::default() },
    }
}
