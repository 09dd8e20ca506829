//! Benchmarks against the programs that tsnd replaces. `scripts/bench` runs them, in the lab guest where they need a kernel.

mod apply;
mod frer;
mod plan;
mod soak;
mod sync;

use std::process::ExitCode;

/// A suite's cases, by name. Each returns whether it met its targets.
type Cases = &'static [(&'static str, fn() -> bool)];

/// Prints one comparison, and returns whether `ours` is at most `limit` times the peer's.
fn compare(what: &str, unit: &str, ours: f64, (peer, theirs): (&str, f64), limit: f64) -> bool {
    let (ratio, met) = (ours / theirs, ours <= theirs * limit);
    let verdict = if met { "met" } else { "MISSED" };
    println!(
        "{what:34} tsnd {ours:7.1} {unit:5} {peer:>22} {theirs:7.1} {unit:5} ratio {ratio:.2}, target {limit:.1}: {verdict}"
    );
    met
}

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let cases: Cases = match arguments.first().map(String::as_str) {
        Some("apply") => apply::CASES,
        Some("frer") => frer::CASES,
        Some("plan") => plan::CASES,
        Some("soak") => soak::CASES,
        Some("sync") => sync::CASES,
        _ => return ExitCode::from(2),
    };
    if arguments.len() == 1 {
        cases.iter().for_each(|(name, _)| println!("{name}"));
        return ExitCode::SUCCESS;
    }
    let run = |name: &&String| {
        !cases.iter().find(|(known, _)| known == name).unwrap_or_else(|| panic!("no case {name}")).1()
    };
    ExitCode::from(u8::from(arguments[1..].iter().filter(run).count() > 0))
}
