//! What the BPF program's tables should hold for a configuration.

use std::collections::{BTreeMap, HashMap};

use tsn_profiles::config::{Egress, NodeStream, Regulation, StreamSpec};
use tsn_profiles::plan::Regulator;
use tsn_profiles::{MacAddress, NodeConfig};

use super::members::{Exit, HOST, Needs, SIDE, Way, ways};
use super::snapshot::Snapshot;
use crate::kernel::bpf::layout::{self, Form, StreamId, Table};

/// A table, and a key in it.
pub(super) type Place = (Table, Vec<u8>);

#[derive(Debug, Clone)]
pub(super) struct Entry {
    /// None for one that the program fills.
    pub(super) value: Option<Vec<u8>>,
    /// The interface that it is about, and what it is for, in words.
    pub(super) port: String,
    pub(super) purpose: String,
}

fn id(spec: &StreamSpec) -> StreamId {
    (spec.destination_mac, spec.vlan)
}

pub(super) fn member_key(way: &Way<'_>, actual: &Snapshot) -> Vec<u8> {
    let (port, copy) =
        (actual.index_of(way.ingress.map_or(HOST, String::as_str)), way.member.map_or(0, |it| it.copy));
    way.sid().map_or_else(
        || layout::stream_key(port, id(&way.stream.spec), copy),
        |sid| layout::sid_key(port, sid),
    )
}

pub(super) fn recovery_key(spec: &StreamSpec, number: u8) -> Vec<u8> {
    layout::stream_key(number.into(), id(spec), 0)
}

pub(super) fn regulator_key(spec: &StreamSpec, egress: &Egress, actual: &Snapshot) -> Vec<u8> {
    layout::stream_key(actual.index_of(&egress.port), id(spec), 0)
}

/// Streams that keep their order: an ingress, an egress, a queue and, for a regulator of its own, the stream.
type Group<'a> = (Option<&'a String>, &'a String, u8, Option<&'a String>);

struct Builder<'a> {
    config: &'a NodeConfig,
    actual: &'a Snapshot,
    host_address: MacAddress,
    entries: BTreeMap<Place, Entry>,
    groups: HashMap<Group<'a>, u32>,
}

pub(super) fn entries(config: &NodeConfig, needs: &Needs<'_>, actual: &Snapshot) -> BTreeMap<Place, Entry> {
    let host_address = actual.ports.get(HOST).and_then(|host| host.link.mac).unwrap_or(MacAddress([0; 6]));
    let mut builder =
        Builder { config, actual, host_address, entries: BTreeMap::new(), groups: HashMap::new() };
    let ports: Vec<_> =
        needs.host_ports.iter().map(|port| actual.index_of(port)).filter(|index| *index != 0).collect();
    let [host, side] =
        [HOST, SIDE].map(|name| if needs.devices().contains(&name) { actual.index_of(name) } else { 0 });
    let (devices, owner) =
        (layout::devices(host, side, &ports, host_address), needs.devices().first().copied());
    let owner = owner.or(config.ports.first().map(|port| &*port.name)).unwrap_or_default();
    builder.add(
        (Table::Devices, layout::DEVICES_KEY.into()),
        Some(devices),
        owner,
        "the list of interfaces".into(),
    );
    for stream in &config.streams {
        ways(config, stream).iter().for_each(|way| builder.add_way(way));
        for (egress, regulation) in stream.egress.iter().filter_map(|it| Some((it, it.regulation?))) {
            builder.add_regulator(stream, egress, regulation);
        }
    }
    builder.entries
}

impl<'a> Builder<'a> {
    fn add(&mut self, place: Place, value: Option<Vec<u8>>, port: &str, purpose: String) {
        self.entries.entry(place).or_insert(Entry { value, port: port.to_owned(), purpose });
    }

    fn add_way(&mut self, way: &Way<'_>) {
        let (spec, key, ingress) =
            (&way.stream.spec, member_key(way, self.actual), way.ingress.map_or(HOST, String::as_str));
        // A port that is not there has no index, and its copies are left out until it comes.
        let is_there = |port: Option<&String>| port.is_none_or(|port| self.actual.ports.contains_key(port));
        if !is_there(way.ingress) {
            return;
        }
        let exits: Vec<&Exit<'_>> = way.exits.iter().filter(|exit| is_there(exit.port)).collect();
        let member = layout::Member {
            stream: id(spec),
            frer: way.stream.frer.as_ref(),
            is_sequenced: spec.num_seamless_trees > 1 || way.sid().is_some(),
            generates: way.member.is_some_and(|member| member.generates),
            individual_recovery: way.member.is_some_and(|member| member.individual_recovery),
            outputs: exits.into_iter().map(|exit| self.output(spec, exit)).collect(),
        };
        self.add(
            (Table::MemberStates, key.clone()),
            None,
            ingress,
            format!("the counters of {:?}", spec.name),
        );
        self.add(
            (Table::Members, key),
            Some(member.encode()),
            ingress,
            format!("the ways of {:?}", spec.name),
        );
    }

    fn output(&mut self, spec: &StreamSpec, exit: &Exit<'_>) -> layout::Output {
        let name = exit.port.map_or(HOST, String::as_str);
        let mut output = layout::Output {
            port: self.actual.index_of(name),
            cycle: self.config.cqf_cycle.filter(|_| exit.is_cyclic),
            tag: Some((spec.vlan, spec.pcp)),
            destination: spec.destination_mac,
            form: if exit.output.is_some_and(|output| output.r_tag) { Form::Tagged } else { Form::Plain },
            queue: exit.queue,
            copy: exit.output.map_or(0, |output| output.copy),
            recovery: exit.output.and_then(|output| Some(output.recovery?.number)),
        };
        if let Some(fields) = spec.frame_match.as_ref().filter(|_| exit.port.is_none()) {
            output.destination = fields.original_destination().unwrap_or(self.host_address);
            output.tag = fields.vlan.map(|vlan| (vlan, fields.pcp.unwrap_or(spec.pcp)));
        }
        if let Some(tunnel) = exit.tunnel() {
            output.form = Form::Tunnelled;
            let place = (Table::Tunnels, layout::stream_key(output.port, id(spec), output.copy));
            self.add(
                place,
                Some(layout::tunnel(tunnel, spec.pcp)),
                name,
                format!("the segments of {:?}", spec.name),
            );
        }
        if let Some(number) = output.recovery {
            self.add(
                (Table::Recoveries, recovery_key(spec, number)),
                None,
                name,
                format!("the recovery of {:?}", spec.name),
            );
        }
        output
    }

    fn add_regulator(&mut self, stream: &'a NodeStream, egress: &'a Egress, regulation: Regulation) {
        let (spec, traffic) = (&stream.spec, stream.spec.traffic);
        let own = (regulation.regulator != Regulator::Interleaved).then_some(&spec.name);
        let next = self.groups.len() as u32 + 1;
        let group =
            *self.groups.entry((stream.ingress.as_ref(), &egress.port, egress.queue, own)).or_insert(next);
        let rate = (traffic.wire_frame().0 * u64::from(traffic.max_frames_per_interval), traffic.interval);
        let value =
            layout::regulator(rate, traffic.interval + regulation.slack, regulation.max_residence, group);
        let (key, port) = (regulator_key(spec, egress, self.actual), &egress.port);
        self.add((Table::Groups, layout::group_key(group)), None, port, format!("regulator group {group}"));
        self.add((Table::Buckets, key.clone()), None, port, format!("the token bucket of {:?}", spec.name));
        self.add((Table::Regulators, key), Some(value), port, format!("the regulator of {:?}", spec.name));
    }
}
