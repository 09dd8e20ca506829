//! tsnkit, as an outside tool: its simulator, and the time that its methods take.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use serde_json::Value;
use tsn_lab::{items, number};

use super::instance::PROCESSING_NS;
use super::{public_instances, scratch, timed, tsnctl, verdict};

/// Those that need no commercial solver.
const METHODS: [&str; 6] = ["dt", "ls", "ls_pl", "ls_tb", "smt_nw", "smt_wa"];
/// A method that takes longer is not the fastest.
const PATIENCE: &str = "10";
const ROUNDS: usize = 7;

fn module(limit_s: &str, name: &str) -> Command {
    let mut python = Command::new("timeout");
    python
        .arg(limit_s)
        .arg(std::env::var_os("TSNKIT_PYTHON").expect("TSNKIT_PYTHON, which scripts/bench sets"));
    python.args(["-m", &format!("tsnkit.{name}")]).current_dir(scratch("tsnkit"));
    python
}

/// The simulator checks no deadline and never fails, so each stream's delay there is held against the plan.
pub(super) fn assert_replays(streams: &Path, schedule: &Path, plan: &Value) {
    let (output, _) =
        timed(module("600", "simulation.tas").arg(streams).arg(schedule.join("")).arg("--no-draw"));
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(
        text.contains("[Potential Errors]: []"),
        "{}: {text}{}",
        streams.display(),
        String::from_utf8_lossy(&output.stderr)
    );
    let delay =
        |line: &str| line.split_once("Average delay:")?.1.split_whitespace().next()?.parse::<f64>().ok();
    // It counts from the frame's entering the first bridge's queue.
    let planned = |stream: &Value| {
        (number(&stream["latency-ns"]) - number(&stream["hops"][0]["latency-ns"]) - PROCESSING_NS as i64)
            as f64
    };
    let planned: Vec<f64> = items(&plan["streams"]).iter().map(planned).collect();
    assert_eq!(text.lines().filter_map(delay).collect::<Vec<_>>(), planned, "{}", streams.display());
}

/// By its own report, and so without starting Python or reading the files.
fn solve_time(method: &str, files: &[std::path::PathBuf; 2]) -> Option<Duration> {
    let (output, _) = timed(module(PATIENCE, &format!("algorithms.{method}")).args(files));
    let text = String::from_utf8_lossy(&output.stdout);
    let mut cells = text.lines().last()?.split('|').map(str::trim).skip_while(|cell| *cell != "succ");
    cells.nth(1)?.parse().ok().map(Duration::from_secs_f64)
}

pub(super) fn speed() -> bool {
    let mut all_met = true;
    for (name, files) in public_instances().into_iter().filter(|(name, _)| name.ends_with("_200")) {
        let solved = METHODS.into_iter().filter_map(|method| Some((solve_time(method, &files)?, method)));
        let (_, method) = solved.min().expect("a method of tsnkit's that solves it");
        let whole_process = |_| {
            let (output, time) =
                timed(tsnctl("plan", &files).args(["--emit", "tsnkit", "--out"]).arg(scratch("schedule")));
            assert!(output.status.success(), "{name}");
            time
        };
        // They take turns, so that a busy spell of the machine slows both.
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        for _ in 0..ROUNDS {
            theirs.extend(solve_time(method, &files));
            ours.extend((0..ROUNDS).map(whole_process));
        }
        let [ours, theirs] = [ours, theirs].map(|mut times| {
            times.sort();
            times[times.len() / 2]
        });
        let factor = theirs.div_duration_f64(ours);
        println!(
            "speed: {name:16} tsnctl {ours:.1?}, tsnkit's {method} {theirs:.1?}: {factor:.1} times as fast, target 20: {}",
            verdict(factor >= 20.0)
        );
        all_met &= factor >= 20.0;
    }
    all_met
}
