//! 45,000 streams on a grid of 1,000 bridges, against a tenth of each.

use std::path::PathBuf;
use std::process::Stdio;
use std::time::{Duration, Instant};

use nix::sys::resource::{UsageWho, getrusage};
use tsn_profiles::{Planner, Profile, Source};

use super::instance::Instance;
use super::{TIME_LIMIT, scratch, timed, tsnctl, verdict};

const STREAMS: usize = 45_000;
const JOINS: usize = 100;
const RUNS: usize = 5;

/// They take turns, so that a busy spell of the machine slows both.
fn quickest(instances: [[PathBuf; 2]; 2]) -> [Duration; 2] {
    let once = |files: &[PathBuf; 2]| {
        let (output, time) = timed(tsnctl("plan", files).stdout(Stdio::null()));
        assert!(output.status.success(), "a stream was refused");
        time
    };
    (0..RUNS)
        .fold([Duration::MAX; 2], |least, _| [0, 1].map(|index| least[index].min(once(&instances[index]))))
}

fn hops(instance: &Instance, width: usize) -> f64 {
    let links = |(from, to): (usize, usize)| {
        2 + (from % width).abs_diff(to % width) + (from / width).abs_diff(to / width)
    };
    instance.streams.iter().map(|stream| links(stream.ends)).sum::<usize>() as f64
}

pub(super) fn run() -> bool {
    let mut all_met = true;
    // With ends anywhere, paths grow with the grid, and the plan far more than tenfold. The peak of
    // memory is that of all runs so far, so that case comes last.
    for (traffic, reach) in [("ends at most 5 rows and columns apart", 5), ("ends anywhere", usize::MAX)] {
        let (small, large) =
            (Instance::grid((10, 10), STREAMS / 10, reach), Instance::grid((40, 25), STREAMS, reach));
        let [tenth, whole] =
            quickest([&small, &large].map(|instance| {
                instance.write(&scratch(&format!("scale-{}-{reach}", instance.streams.len())))
            }));
        let megabytes = getrusage(UsageWho::RUSAGE_CHILDREN).expect("the usage").max_rss() * 1024 / 1_000_000;
        let (fits, factor) = (whole <= TIME_LIMIT && megabytes <= 1_000, whole.div_duration_f64(tenth));
        println!("scale, {traffic}: {whole:.2?} and {megabytes} MB; target 10 s and 1 GB: {}", verdict(fits));
        let growth = hops(&large, 40) / hops(&small, 10);
        println!(
            "  {factor:.1} times the {tenth:.0?} of a tenth, for {growth:.1} times the hops; target 15: {}",
            verdict(factor <= 15.0)
        );
        all_met &= fits && factor <= 15.0;
    }
    all_met & joins()
}

fn joins() -> bool {
    let mut instance = Instance::grid((40, 25), STREAMS + JOINS, usize::MAX);
    let late = instance.streams.split_off(STREAMS);
    let sources = instance
        .write(&scratch("scale"))
        .map(|path| Source::new("grid", std::fs::read(path).expect("the file")));
    let mut planner = Planner::new(Profile::read(&sources).expect("the grid"), None, &|_| {});
    let join = |(number, stream): (usize, &_)| {
        let (source, started) =
            (Source::new("join", instance.stream_file(number, &[*stream])), Instant::now());
        assert!(planner.join(&[source], &Default::default()).expect("the stream")[0].refusal.is_none());
        started.elapsed()
    };
    let mut times: Vec<Duration> = (STREAMS..).zip(&late).map(join).collect();
    times.sort();
    let (median, slowest) = (times[JOINS / 2], times[JOINS - 1]);
    let met = slowest < Duration::from_millis(10);
    println!(
        "scale: of {JOINS} joins, the median takes {median:.2?} and the slowest {slowest:.2?}; target 10 ms: {}",
        verdict(met)
    );
    met
}
