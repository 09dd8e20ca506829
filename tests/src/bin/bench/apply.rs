//! Programming a thousand streams: `tsnctl apply` against `tc -batch` with the same objects.

use std::time::Instant;

use tsn_lab::truth::Errors;
use tsn_lab::{Host, Lab, number, sleep};

use crate::{Cases, compare};

pub(crate) const CASES: Cases = &[("1000-streams", thousand_streams)];

const STREAMS: usize = 1_000;
const RUNS: usize = 3;

fn profile() -> String {
    let stream = |index: usize| {
        let shaper = ["scheduled", "credit"][index % 2];
        format!(
            "[stream.s{index}]\ninterface = 'down0'\nshaper = '{shaper}'\ninterval = '10ms'\nmax-frame-size = 100\n\
             match = {{ protocol = 'udp', destination-ip = '239.1.{}.{}', destination-port = 7000 }}\n",
            index / 250,
            index % 250
        )
    };
    format!("version = 1\n{}", (0..STREAMS).map(stream).collect::<String>())
}

/// The quickest of some runs, in milliseconds.
fn quickest(run: impl Fn(), undo: impl Fn()) -> f64 {
    let once = |_| {
        let started = Instant::now();
        run();
        let taken = started.elapsed().as_secs_f64() * 1e3;
        undo();
        sleep(1.0);
        taken
    };
    (0..RUNS).map(once).fold(f64::MAX, f64::min)
}

fn filters(host: &Host) -> usize {
    host.run("tc filter show dev down0 egress").stdout.matches(" handle ").count()
}

fn thousand_streams() -> bool {
    let mut lab = Lab::new(1);
    let hosts = lab.chain(1);
    let _daemons = [hosts[0].tsnd("-i down0 --priority1 1"), hosts[1].tsnd("-i up0 --no-system-clock")];
    hosts.iter().for_each(Host::wait_sync);
    let (host, file) = (&hosts[0], hosts[0].write("streams.toml", &profile()));
    let script = host.tsnctl(&format!("plan {file} --emit tc")).ok().stdout;
    let batch: String =
        script.lines().filter_map(|line| Some(format!("{}\n", line.strip_prefix("tc ")?))).collect();
    let batch = host.write("batch", &batch);

    let remove = || {
        ["root", "clsact"]
            .into_iter()
            .for_each(|qdisc| drop(host.run(&format!("tc qdisc delete dev down0 {qdisc}"))))
    };
    let has_all = || assert!(filters(host) > 2 * STREAMS);
    let theirs = quickest(|| drop(host.run(&format!("tc -batch {batch}"))), || (has_all(), remove()).1);

    let faults = || number(&hosts[1].status()["time"]["domains"][0]["ports"][0]["counters"]["sync-timeouts"]);
    let (faults_before, [first, last]) = (faults(), [0, 1].map(|index| hosts[index].clone()));
    let clocks = std::thread::spawn(move || Errors::between(12.0, &last, &first).worst());
    let ours = quickest(
        || drop(host.tsnctl(&format!("apply {file}")).ok()),
        || (has_all(), drop(host.tsnctl("clear").ok())).1,
    );
    let (worst, timeouts) = (clocks.join().expect("the watcher"), faults() - faults_before);
    let locked = worst <= 100 && timeouts == 0;
    println!(
        "{:34} at most {worst} ns off, with {timeouts} timeouts: {}",
        "gPTP meanwhile",
        if locked { "met" } else { "MISSED" }
    );
    compare("programming 1000 streams", "ms", ours, ("tc -batch", theirs), 1.0) & locked
}
