//! The avionics streams of the Resilient TSN challenge, by Thales Research & Technology.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use tsn_profiles::{Plan, Profile, Source};

use super::{data, scratch, verdict};

/// Its sizes are taken for whole frames: header, tag, payload and checksum.
const FRAMING_BYTES: u64 = 22;

struct Stream {
    name: String,
    class: u8,
    period_ns: u64,
    payload: (u64, u64),
    path: Vec<String>,
}

impl Stream {
    /// As the head of the file gives them.
    fn deadline_ns(&self) -> Option<u64> {
        match self.class {
            7 => Some(self.period_ns / 2),
            5 | 6 => Some(self.period_ns),
            2..=4 => Some(self.period_ns * 2),
            _ => None,
        }
    }
}

fn read() -> Vec<Stream> {
    let text = std::fs::read_to_string(data("thales-resilient-tsn/TSN_Streams.txt")).expect("the streams");
    let stream = |block: &str| {
        let fields: BTreeMap<&str, &str> =
            block.lines().filter_map(|line| line.split_once('.')?.1.split_once(" = ")).collect();
        let number = |key| fields[key].trim().trim_start_matches("TC").parse::<u64>().expect("a number");
        Stream {
            name: block.split_whitespace().next().expect("a name").to_owned(),
            class: number("trafficClass") as u8,
            period_ns: number("period"),
            payload: (number("minFrameSize") - FRAMING_BYTES, number("maxFrameSize") - FRAMING_BYTES),
            path: fields["path"].split_whitespace().map(str::to_owned).collect(),
        }
    };
    text.split("TSN_Stream ").skip(1).map(stream).collect()
}

/// The classes from `scheduled` up have windows, and each other one a priority queue. The deadlines of
/// those are left out, so that every stream gets a bound.
fn profile(streams: &[Stream], scheduled: u8) -> String {
    let mut text = "version = 1\n[network]\nhardware = true\nbest-effort = false\n".to_owned();
    for node in streams.iter().flat_map(|stream| &stream.path).collect::<BTreeSet<_>>() {
        let _ = writeln!(text, "[node.{node}]\nbridge = {}", node.starts_with("SW"));
    }
    let cables = streams
        .iter()
        .flat_map(|stream| stream.path.windows(2))
        .map(|pair| (pair.iter().min(), pair.iter().max()));
    for (near, far) in cables.filter_map(|(near, far)| near.zip(far)).collect::<BTreeSet<_>>() {
        let _ = writeln!(text, "[[link]]\nends = ['{near}:{far}', '{far}:{near}']");
    }
    for stream @ Stream { name, class, period_ns, payload: (least, most), path } in streams {
        let _ = writeln!(
            text,
            "[stream.{name}]\ntalker = {:?}\nlisteners = {:?}\npath = {path:?}",
            path[0],
            &path[path.len() - 1..]
        );
        let _ = writeln!(
            text,
            "pcp = {class}\ninterval = '{period_ns}ns'\nmin-frame-size = {least}\nmax-frame-size = {most}"
        );
        text += &match class {
            7 => format!("shaper = 'scheduled'\njitter = '0'\nmax-jitter = '{}ns'\n", period_ns / 5),
            _ if *class >= scheduled => "shaper = 'scheduled'\njitter = '0'\n".to_owned(),
            _ => "shaper = 'priority'\n".to_owned(),
        };
        text.extend(
            stream
                .deadline_ns()
                .filter(|_| *class >= scheduled)
                .map(|limit| format!("max-latency = '{limit}ns'\n")),
        );
    }
    text
}

/// The plan, and the worst latency that a replay reaches for each admitted stream.
fn plan(name: &str, text: &str) -> (Plan, BTreeMap<String, u64>) {
    let path = scratch(name).join("profile.toml");
    std::fs::write(&path, text).expect("the profile");
    println!("{}", path.display());
    let profile = Profile::read(&[Source::new(name, text)]).unwrap_or_else(|error| panic!("{error}"));
    let plan = profile.plan();
    let found = profile.verify(&plan, 200);
    assert_eq!(found.faults, [""; 0]);
    (plan, found.streams.into_iter().map(|stream| (stream.name, stream.worst_latency.0)).collect())
}

/// Each stream whose bound is not within its deadline, with the two.
fn late<'a>(streams: &'a [Stream], plan: &Plan) -> Vec<(&'a Stream, u64, u64)> {
    let bounds = streams
        .iter()
        .zip(&plan.streams)
        .map(|(stream, planned)| (stream, planned.latency.map_or(u64::MAX, |bound| bound.0)));
    bounds
        .filter_map(|(stream, bound)| {
            Some((stream, bound, stream.deadline_ns().filter(|deadline| bound > *deadline)?))
        })
        .collect()
}

pub(super) fn run() -> bool {
    let streams = read();
    let admitted = |plan: &Plan| plan.streams.iter().filter(|stream| stream.refusal.is_none()).count();
    let (given, replayed) = plan("thales", &profile(&streams, 7));
    let missed = late(&streams, &given);
    for class in (2..8).rev() {
        let (all, missed) = (
            streams.iter().filter(|it| it.class == class).count(),
            missed.iter().filter(|it| it.0.class == class),
        );
        println!(
            "thales: in class {class}, {} of {all} bounds are within their deadlines",
            all - missed.clone().count()
        );
        for &(stream, bound, deadline) in missed {
            let [bound, deadline, replayed] =
                [bound, deadline, replayed[&stream.name]].map(|time| time / 1_000);
            println!(
                "  {}, {} hops: bound {bound} us, deadline {deadline} us, worst replayed {replayed} us",
                stream.name,
                stream.path.len() - 1
            );
        }
    }
    let in_replay = missed.iter().filter(|(stream, _, deadline)| replayed[&stream.name] > *deadline).count();
    println!(
        "thales: {} bounds are above their deadlines; a replay has passed {in_replay} of those deadlines",
        missed.len()
    );
    let (windowed, _) = plan("thales-windowed", &profile(&streams, 2));
    println!(
        "thales: with windows for every class that has a deadline, {} are planned and {} miss it",
        admitted(&windowed),
        late(&streams, &windowed).len()
    );
    let met = admitted(&given) == streams.len();
    println!(
        "thales: {} of {} are planned on their paths and in their classes: {}",
        admitted(&given),
        streams.len(),
        verdict(met)
    );
    met
}
