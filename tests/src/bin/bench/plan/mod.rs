//! The planner, beside tsnkit and a first-fit scheduler. These cases run on the host, and need no guest.

mod first_fit;
mod instance;
mod limits;
mod scale;
mod thales;
mod tsnkit;

use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::time::{Duration, Instant};

use instance::Instance;

pub(crate) const CASES: super::Cases = &[
    ("public", public),
    ("harder", harder),
    ("speed", tsnkit::speed),
    ("scale", scale::run),
    ("vectors", || run_tests("_ports_take_", None)),
    ("replay", || run_tests("no_frame_passes_its_bound", Some("20000"))),
    ("thales", thales::run),
    ("limits", limits::run),
];

const TIME_LIMIT: Duration = Duration::from_secs(10);

fn verdict(met: bool) -> &'static str {
    if met { "met" } else { "MISSED" }
}

fn data(folder: &str) -> PathBuf {
    Path::new(&std::env::var_os("TSN_TEST_DATA").expect("TSN_TEST_DATA; see docs/benchmarks.md")).join(folder)
}

/// An empty folder beside this program.
fn scratch(name: &str) -> PathBuf {
    let folder = std::env::current_exe().expect("this program").with_file_name("bench-plan").join(name);
    let _ = std::fs::remove_dir_all(&folder);
    std::fs::create_dir_all(&folder).expect("a scratch folder");
    folder
}

fn tsnctl(command: &str, files: &[PathBuf]) -> Command {
    let mut tsnctl = Command::new(std::env::current_exe().expect("this program").with_file_name("tsnctl"));
    tsnctl.arg(command).args(files);
    tsnctl
}

fn timed(command: &mut Command) -> (Output, Duration) {
    let started = Instant::now();
    let output = command.stdin(Stdio::null()).output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    (output, started.elapsed())
}

/// The name and the two files of each public instance.
fn public_instances() -> Vec<(String, [PathBuf; 2])> {
    let folder = data("tsnkit");
    let files = std::fs::read_dir(&folder).expect("tsnkit's instances").flatten();
    let mut names: Vec<String> = files
        .filter_map(|file| Some(file.file_name().to_str()?.strip_suffix("_task.csv")?.to_owned()))
        .collect();
    names.sort();
    names
        .into_iter()
        .map(|name| (name.clone(), ["task", "topo"].map(|part| folder.join(format!("{name}_{part}.csv")))))
        .collect()
}

/// How long it took, if every stream got a place that our verifier and tsnkit's simulator both accept.
fn solve(files: &[PathBuf; 2]) -> Option<Duration> {
    let schedule = scratch("schedule");
    let (planned, time) =
        timed(tsnctl("plan", files).args(["--json", "--emit", "tsnkit", "--out"]).arg(&schedule));
    if !planned.status.success() || time > TIME_LIMIT {
        return None;
    }
    let plan = scratch("plan").join("plan.json");
    std::fs::write(&plan, &planned.stdout).expect("the plan");
    let (verified, _) = timed(tsnctl("verify", files).args(["--runs", "2", "--plan"]).arg(plan));
    assert!(verified.status.success(), "{files:?}: {}", String::from_utf8_lossy(&verified.stderr));
    tsnkit::assert_replays(&files[0], &schedule, &serde_json::from_slice(&planned.stdout).expect("JSON"));
    Some(time)
}

fn public() -> bool {
    let instances = public_instances();
    let times: Vec<Duration> = instances
        .iter()
        .filter_map(|(name, files)| {
            solve(files).inspect(|time| println!("{name:20} {time:8.1?}, and replays"))
        })
        .collect();
    let (met, slowest) = (times.len() >= 29, times.iter().max().copied().unwrap_or_default());
    println!(
        "public: {} of {} solved, the slowest in {slowest:.1?}; target 29 within {TIME_LIMIT:?}: {}",
        times.len(),
        instances.len(),
        verdict(met)
    );
    met
}

fn harder() -> bool {
    let (mut ours, mut theirs, instances) = (0, 0, Instance::harder());
    for (name, instance) in &instances {
        let (time, by_first_fit) = (solve(&instance.write(&scratch("harder"))), first_fit::solves(instance));
        let outcome = time.map_or("unsolved".into(), |time| format!("{time:.1?}"));
        println!(
            "{name:28} {:4} streams  tsnd {outcome:9} first fit {}",
            instance.streams.len(),
            if by_first_fit { "solved" } else { "unsolved" }
        );
        (ours, theirs) = (ours + usize::from(time.is_some()), theirs + usize::from(by_first_fit));
    }
    println!(
        "harder: tsnd solves {ours} of {}, and no-wait first fit {theirs}: {}",
        instances.len(),
        verdict(ours > theirs)
    );
    ours > theirs
}

/// The planner's own tests print their figures.
fn run_tests(name: &str, seeds: Option<&str>) -> bool {
    let mut cargo = Command::new("cargo");
    cargo.args([
        "test",
        "--quiet",
        "--locked",
        "--release",
        "-p",
        "tsn-profiles",
        "--test",
        "planning",
        name,
        "--",
        "--nocapture",
    ]);
    cargo.envs(seeds.map(|seeds| ("TSN_TEST_SEEDS", seeds))).status().is_ok_and(|status| status.success())
}
