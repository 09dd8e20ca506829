//! The requests and responses of OpenCNC, which shortens some names of 802.1Qcc.

use super::Groups;
use crate::format::document::{Cursor, Item, Value};
use crate::format::problem::{Place, Problems};

const NAMES: [(&str, &str); 7] = [
    ("ipv4tup", "ipv4-tuple"),
    ("ipv6tup", "ipv6-tuple"),
    ("src-ip-addr", "source-ip-address"),
    ("dest-ip-addr", "destination-ip-address"),
    ("src-port", "source-port"),
    ("dest-port", "destination-port"),
    ("source-mac", "source-mac-address"),
];

/// Gives the keys their standard names. OpenCNC fills in both IP tuples at once, which no frame can match.
pub(in crate::format) fn standardise(item: &mut Item, file: usize, problems: &Problems) {
    match &mut item.value {
        Value::List(items) => items.iter_mut().for_each(|item| standardise(item, file, problems)),
        Value::Table(entries) => {
            let position = |key: &str| entries.iter().position(|entry| &*entry.key == key);
            if let Some(second) = position(NAMES[0].0).and(position(NAMES[1].0)) {
                let mut rest = std::mem::take(entries).into_vec();
                let place = Place { file, offset: rest.remove(second).offset };
                problems.warn(
                    place,
                    "no frame is both IPv4 and IPv6, so this tuple is passed over",
                    "remove one of the two",
                );
                *entries = rest.into();
            }
            for entry in entries {
                if let Some((_, name)) = NAMES.iter().find(|(short, _)| **short == *entry.key) {
                    entry.key = (*name).into();
                }
                standardise(&mut entry.item, file, problems);
            }
        }
        _ => {}
    }
}

impl Groups {
    pub(super) fn read_opencnc(&mut self, root: Cursor<'_>) -> Option<()> {
        let root = root.table(&["version", "requests", "responses"])?;
        for request in root.list("requests").filter_map(|request| request.table(&["talker", "listener-list"]))
        {
            let Some(talker) = request.need("talker", "a Talker group") else { continue };
            let Some(id) = super::read_id(talker) else { continue };
            let stream = self.add_talker(&id, talker);
            for listener in request.list("listener-list") {
                self.add_listener(stream, listener);
            }
        }
        let keys = ["stream-id", "status-info", "failed-interfaces", "status-talker-listener"];
        for response in root.list("responses").filter_map(|response| response.table(&keys)) {
            let Some(stream) =
                super::read_id(response.cursor).map(|id| self.named(&id, response.cursor.place()))
            else {
                continue;
            };
            let status = &mut self.streams[stream].status;
            response.get("status-info").and_then(|info| status.read_info(info));
            let answers = response
                .list("status-talker-listener")
                .filter_map(|it| it.table(&[&super::status::ANSWER_KEYS[..], &["index"]].concat()));
            answers.for_each(|answer| status.read_answer(answer, None));
        }
        Some(())
    }
}
