//! What streams may each be right in, and yet wrong together.

use std::collections::{BTreeMap, HashSet};

use crate::Nanos;
use crate::format::draft::StreamDraft;
use crate::format::problem::{Place, Problems};
use crate::model::frame_match::{FrameMatch, find_overlap};
use crate::model::limits;
use crate::model::stream::{Station, Stream};

pub(super) fn check_names_differ(streams: &[StreamDraft], problems: &Problems) {
    let mut names = HashSet::new();
    for stream in streams {
        if !names.insert(&stream.request.name) && !stream.named_by_id {
            problems.add(
                stream.place,
                format!("stream {:?} is defined twice", stream.request.name),
                "rename one of the two",
            );
        }
    }
}

pub(super) fn check_matches_differ(streams: &[(Place, &Stream)], problems: &Problems) {
    let mut by_talker: BTreeMap<Station, Vec<(usize, &FrameMatch)>> = BTreeMap::new();
    let mut names = HashSet::new();
    // A second stream of one name is refused later, with its failure code.
    for (index, (_, stream)) in streams.iter().enumerate() {
        if let Some(fields) =
            stream.request.frame_match.as_ref().filter(|_| names.insert(&stream.request.name))
        {
            by_talker.entry(stream.talker).or_default().push((index, fields));
        }
    }
    for (talker, matches) in &by_talker {
        // Streams that leave the port open may end up on this one.
        let unpinned = talker.port.and_then(|_| by_talker.get(&Station { port: None, ..*talker }));
        if let Some((first, second)) = find_overlap(matches.iter().chain(unpinned.into_iter().flatten())) {
            let [first_name, second_name] = [first, second].map(|index| &streams[index].1.request.name);
            let cause = format!("some frames match both {first_name:?} and {second_name:?}");
            problems.add(
                streams[second].0,
                cause,
                "add a field that tells them apart, such as the destination port",
            );
            return;
        }
    }
}

pub(super) fn check_hyperperiod(streams: &[(Place, &Stream)], problems: &Problems) {
    let (mut hyperperiod, mut shortest) = (Nanos(1), Nanos(u64::MAX));
    for (place, stream) in streams.iter().filter(|(_, stream)| stream.is_scheduled()) {
        hyperperiod = hyperperiod.lcm(stream.request.traffic.interval);
        shortest = shortest.min(stream.request.traffic.interval);
        if hyperperiod.0 / shortest.0 > limits::HYPERPERIOD_RATIO {
            let cause = format!(
                "with {:?} the schedule repeats after {hyperperiod}, more than the limit of {} times the shortest interval",
                stream.request.name,
                limits::HYPERPERIOD_RATIO
            );
            return problems.add(*place, cause, "choose intervals that divide each other");
        }
    }
}
