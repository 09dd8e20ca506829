//! Reads the Talker, Listener and Status groups of 802.1Qcc: in the YANG module
//! `ieee802-dot1q-cnc-config`, by themselves, or as OpenCNC has them.

pub(super) mod frames;
pub(super) mod opencnc;
pub(super) mod requirements;
mod status;

use std::collections::HashMap;

use super::document::{Cursor, Table, Value};
use super::draft::{Reference, StationAddress, StreamDraft, Target};
use super::problem::{Place, Problems};
use crate::model::stream::{Deadline, Listener, Request, StreamId};
use crate::{MacAddress, Nanos};
use requirements::{read_requirements, read_traffic};
use status::{ANSWER_KEYS, Status};

/// The keys that Talker and Listener groups share.
const STATION_KEYS: [&str; 6] = [
    "stream-id",
    "end-station-interfaces",
    "user-to-network-requirements",
    "interface-capabilities",
    ANSWER_KEYS[0],
    ANSWER_KEYS[1],
];

/// The groups of all files, by their stream.
#[derive(Default)]
pub(super) struct Groups {
    streams: Vec<StreamGroups>,
    /// The last stream with each id.
    index_of: HashMap<String, usize>,
}

#[derive(Default)]
struct StreamGroups {
    name: String,
    place: Place,
    has_talker: bool,
    /// With its latency limit. It is missing, though there is a group, if that has a mistake.
    talker: Option<(StreamDraft, Option<Nanos>)>,
    listeners: Vec<Station>,
    status: Status,
}

struct Station {
    place: Place,
    address: StationAddress,
    limit: Option<Nanos>,
    trees: u8,
}

impl Groups {
    /// Returns whether the document has any form of them.
    pub(super) fn read(&mut self, root: Cursor<'_>) -> bool {
        // A NETCONF reply has the data inside elements of its own.
        let wrapper = ["rpc-reply", "data", "config"].into_iter().find_map(|key| root.peek(key));
        if let Some(config) = root.peek("cnc-config") {
            self.read_config(config);
        } else if root.peek("requests").or(root.peek("responses")).is_some() {
            self.read_opencnc(root);
        } else if root.peek("stream-id").is_some() {
            self.read_group(root);
        } else if let Value::List(items) = root.value() {
            return !items.is_empty() && root.list().all(|item| self.read(item));
        } else {
            return wrapper.is_some_and(|inner| self.read(inner));
        }
        true
    }

    fn read_config(&mut self, config: Cursor<'_>) {
        let domains = config.table(&["domain"]).into_iter().flat_map(|config| config.list("domain"));
        for domain in domains.filter_map(|domain| domain.table(&["domain-id", "cnc-enabled", "cuc"])) {
            for cuc in domain.list("cuc").filter_map(|cuc| cuc.table(&["cuc-id", "stream"])) {
                for stream in cuc.list("stream") {
                    self.read_stream(stream);
                }
            }
        }
    }

    fn read_stream(&mut self, cursor: Cursor<'_>) -> Option<()> {
        let stream = cursor.table(&[
            "stream-id",
            "talker",
            "listener",
            "stream-status",
            "status-info",
            "failed-interfaces",
        ])?;
        let id = read_id(cursor)?;
        // A CNC may answer with the status alone.
        let index = match stream.get("talker") {
            Some(talker)
                if talker.peek("traffic-specification").is_some() || stream.get("status-info").is_none() =>
            {
                self.add_talker(&id, talker)
            }
            talker => {
                let index = self.named(&id, cursor.place());
                talker
                    .and_then(|talker| talker.table(&STATION_KEYS))
                    .into_iter()
                    .for_each(|talker| self.streams[index].status.read_answer(talker, None));
                index
            }
        };
        for listener in stream.list("listener") {
            self.add_listener(index, listener);
        }
        self.streams[index].status.read_info(stream.get("status-info")?)
    }

    /// One group by itself, which its keys tell the kind of.
    fn read_group(&mut self, group: Cursor<'_>) -> Option<()> {
        let has = |keys: &[&str]| keys.iter().any(|key| group.peek(key).is_some());
        if has(&["talker", "listener"]) {
            return self.read_stream(group);
        }
        let id = read_id(group)?;
        if has(&["traffic-specification", "stream-rank", "data-frame-specification"]) {
            self.add_talker(&id, group);
            return Some(());
        }
        let index = self.named(&id, group.place());
        if !has(&["status-info"]) {
            return self.add_listener(index, group);
        }
        let (group, status) = (
            group.table(&[&ANSWER_KEYS[..], &["stream-id", "status-info", "failed-interfaces"]].concat())?,
            &mut self.streams[index].status,
        );
        status.read_answer(group, None);
        status.read_info(group.get("status-info")?)
    }

    fn named(&mut self, name: &str, place: Place) -> usize {
        *self.index_of.entry(name.to_owned()).or_insert_with(|| {
            self.streams.push(StreamGroups { name: name.to_owned(), place, ..StreamGroups::default() });
            self.streams.len() - 1
        })
    }

    /// A second talker with one id makes a second stream, for which there is a failure code.
    fn add_talker(&mut self, name: &str, cursor: Cursor<'_>) -> usize {
        if self.index_of.get(name).is_some_and(|&index| self.streams[index].has_talker) {
            self.index_of.remove(name);
        }
        let index = self.named(name, cursor.place());
        let stream = &mut self.streams[index];
        (stream.has_talker, stream.talker) = (true, read_talker(name, cursor, &mut stream.status));
        index
    }

    fn add_listener(&mut self, index: usize, cursor: Cursor<'_>) -> Option<()> {
        let (group, stream) =
            (cursor.table(&[&STATION_KEYS[..], &["index"]].concat())?, &mut self.streams[index]);
        if group.get("end-station-interfaces").is_none() && group.get(ANSWER_KEYS[0]).is_some() {
            stream.status.read_answer(group, None);
            return None;
        }
        let station = read_station(group)?;
        stream.status.read_answer(group, Some(station.address.mac));
        stream.listeners.push(station);
        Some(())
    }

    pub(super) fn into_streams(self, replans: bool, problems: &Problems) -> Vec<StreamDraft> {
        let finish = |StreamGroups { name, place, has_talker, talker, listeners, status }| {
            if !has_talker {
                let cause = format!("stream {name:?} has no Talker group");
                return problems.fail(
                    status.place().unwrap_or(place),
                    cause,
                    "pass the file with that group too",
                );
            }
            let (mut stream, talkers_limit) = talker?;
            let includes_offset = stream.request.time_aware.is_some();
            let deadline = |own: Option<Nanos>| {
                own.into_iter().chain(talkers_limit).min().map(|limit| Deadline { limit, includes_offset })
            };
            let addresses: Vec<MacAddress> = listeners.iter().map(|station| station.address.mac).collect();
            stream.request.seamless_trees =
                listeners.iter().map(|station| station.trees).fold(stream.request.seamless_trees, u8::max);
            stream.local_deadline = deadline(None).filter(|_| listeners.is_empty());
            stream.listeners = listeners
                .into_iter()
                .map(|station| Listener { deadline: deadline(station.limit), station: station.reference() })
                .collect();
            if !replans {
                status.impose(&mut stream, &addresses, problems);
            }
            Some(stream)
        };
        self.streams.into_iter().filter_map(finish).collect()
    }
}

fn read_talker(name: &str, cursor: Cursor<'_>, status: &mut Status) -> Option<(StreamDraft, Option<Nanos>)> {
    let talker = cursor.table(
        &[&STATION_KEYS[..], &["stream-rank", "data-frame-specification", "traffic-specification"]].concat(),
    )?;
    let rank =
        talker.table("stream-rank", &["rank"]).and_then(|rank| rank.integer("rank", 0..=1)).unwrap_or(1);
    let frame_match = talker
        .get("data-frame-specification")
        .and_then(|list| frames::read_specification(list, frames::QCC_HEADERS));
    let specification =
        talker.need("traffic-specification", "interval and max-frame-size").and_then(read_traffic);
    status.read_answer(talker, None);
    let (station, (shaper, traffic, time_aware)) = read_station(talker).zip(specification)?;
    let (id, seamless_trees, limit) = (name.parse().ok(), station.trees, station.limit);
    let request = Request {
        id,
        frame_match,
        time_aware,
        rank,
        seamless_trees,
        holds_latency: true,
        ..Request::new(name.to_owned(), shaper, traffic)
    };
    Some((
        StreamDraft {
            named_by_id: true,
            assumes_a_bridge: true,
            ..StreamDraft::new(cursor.place(), request, station.reference())
        },
        limit,
    ))
}

/// The id of a group, in YANG's spelling, so that one id is one name. OpenCNC also has words after the address.
fn read_id(group: Cursor<'_>) -> Option<String> {
    let missing = || {
        group.fail(format!("{} has no stream-id", group.key), r#"add it, such as "02-00-00-00-00-01:00-01""#)
    };
    let cursor = group.peek("stream-id").or_else(missing)?;
    if !matches!(cursor.value(), Value::Table(_)) {
        return cursor.parsed::<StreamId>().map(|id| id.to_string());
    }
    let parts = cursor.table(&["mac-address", "unique-id"])?;
    let mac: MacAddress = parts.need("mac-address", r#""02-00-00-00-00-01""#)?.parsed()?;
    let text = format!("{}:{}", mac.in_yang(), parts.need("unique-id", r#""00-01""#)?.text()?);
    Some(text.parse().map_or(text, |id: StreamId| id.to_string()))
}

fn read_station(group: Table<'_>) -> Option<Station> {
    // tsnd does the tagging on every end station, so the answer changes nothing.
    group.table(
        "interface-capabilities",
        &["vlan-tag-capable", "cb-stream-iden-type-list", "cb-sequence-type-list"],
    );
    let (limit, trees) = read_requirements(group.get("user-to-network-requirements"));
    let interfaces = group.need("end-station-interfaces", r#"[{"mac-address": "02-00-00-00-00-01"}]"#)?;
    let first = interfaces
        .list()
        .next()
        .or_else(|| interfaces.fail("there is no interface", "list the station's port"))?;
    let first =
        first.peek("interface-id").unwrap_or(first).table(&["mac-address", "interface-name", "index"])?;
    let mac = first.need("mac-address", r#""02-00-00-00-00-01""#)?;
    let port_name = first
        .get("interface-name")
        .and_then(|name| name.text())
        .filter(|name| !name.is_empty())
        .map(str::to_owned);
    // Further interfaces serve redundant trees only.
    let any_port = trees > 1 && interfaces.list().nth(1).is_some();
    Some(Station {
        place: mac.place(),
        address: StationAddress { mac: mac.parsed()?, port_name, any_port },
        limit,
        trees,
    })
}

impl Station {
    fn reference(self) -> Reference {
        Reference { place: self.place, target: Target::Address(self.address) }
    }
}
