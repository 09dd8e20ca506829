//! tsnd and ptp4l on the same clocks, judged by the last node's true error.

use std::time::Instant;

use tsn_lab::truth::{Errors, Offsets};
use tsn_lab::{Host, Lab, Process, sleep};

use crate::{Cases, compare};

/// The slowest first, so that the guests finish together.
pub(crate) const CASES: Cases = &[
    ("64-hops", || chain(64, 0.6)),
    ("7-hops", || chain(7, 0.9)),
    ("1-hop", || chain(1, 1.0)),
    ("coarse", coarse_timestamps),
    ("cost", cost),
    ("software", software_timestamps),
];

const SEED: u64 = 1;
/// A run lasts two of these, and the error counts in the second.
const MINUTE: f64 = 60.0;
const CLOSE_NS: i64 = 1_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stack {
    Tsnd,
    /// ptp4l with this servo at the ends, and transparent clocks between them.
    Ptp4l(&'static str),
}

#[derive(Debug, Clone, Copy)]
struct Run {
    rms_ns: f64,
    /// From the start until the error stays within a microsecond.
    close_after_s: f64,
}

fn start(stack: Stack, host: &Host, index: usize, hops: usize) -> Process {
    let ports = Lab::chain_ports(index, hops);
    let rank = if index == 0 { "--priority1 100" } else { "" };
    match stack {
        Stack::Tsnd => host.spawn_tsnd(&format!("{ports} {rank} --no-system-clock")),
        Stack::Ptp4l(servo) => {
            let kind = if (1..hops).contains(&index) {
                "--clock_type P2P_TC".into()
            } else {
                format!("--clock_servo {servo}")
            };
            host.ptp4l(
                "gPTP.cfg",
                &format!("{ports} {rank} {kind} --step_threshold 0.00002 --tx_timestamp_timeout 25 -l 4"),
            )
        }
    }
}

fn watch(started: Instant, last: &Host, first: &Host) -> Run {
    let mut close_after_s = 0.0;
    let mut error = |offsets: &Offsets| {
        let error = offsets.between(last, first);
        if error.abs() > CLOSE_NS {
            close_after_s = started.elapsed().as_secs_f64() + Errors::STEP_SECONDS;
        }
        error
    };
    Errors::watch(MINUTE, &mut error);
    Run { rms_ns: Errors::watch(MINUTE, &mut error).rms(), close_after_s }
}

fn run_chain(stack: Stack, hops: usize, resolution_ns: i32) -> Run {
    let mut lab = Lab::new(SEED);
    let hosts = lab.chain(hops);
    hosts.iter().for_each(|host| host.quirk("stamp_resolution_ns", resolution_ns));
    sleep(2.0);
    let started = Instant::now();
    let _running: Vec<Process> =
        hosts.iter().enumerate().map(|(index, host)| start(stack, host, index, hops)).collect();
    watch(started, &hosts[hops], &hosts[0])
}

/// ptp4l's best figure of each kind, with either of its servos.
fn best_of_ptp4l(run: impl Fn(Stack) -> Run) -> Run {
    let [pi, linreg] = ["pi", "linreg"].map(|servo| run(Stack::Ptp4l(servo)));
    Run { rms_ns: pi.rms_ns.min(linreg.rms_ns), close_after_s: pi.close_after_s.min(linreg.close_after_s) }
}

fn chain(hops: usize, limit: f64) -> bool {
    let run = |stack| run_chain(stack, hops, 8);
    let (ours, theirs) = (run(Stack::Tsnd), best_of_ptp4l(run));
    compare(&format!("rms error at hop {hops}"), "ns", ours.rms_ns, ("ptp4l", theirs.rms_ns), limit)
        & compare(
            &format!("within 1 us at hop {hops}"),
            "s",
            ours.close_after_s,
            ("ptp4l", theirs.close_after_s),
            0.6,
        )
}

fn coarse_timestamps() -> bool {
    let case = |hops| {
        let run = |stack| run_chain(stack, hops, 40);
        compare(
            &format!("40 ns timestamps, rms at hop {hops}"),
            "ns",
            run(Stack::Tsnd).rms_ns,
            ("ptp4l", best_of_ptp4l(run).rms_ns),
            1.0,
        )
    };
    case(1) & case(7)
}

/// The slave steers the system clock, which all hosts share, so the master has a NIC clock.
fn software_timestamps() -> bool {
    let run = |stack| {
        let mut lab = Lab::new(SEED);
        let (master, slave) = (lab.host("master"), lab.host_without_clock("slave"));
        lab.cable((&master, "eth0"), (&slave, "eth0"));
        let lenient = "-i eth0 --neighborPropDelayThresh 1000000 --tx_timestamp_timeout 25 -l 4";
        let _master = master.ptp4l("gPTP.cfg", &format!("{lenient} --priority1 100"));
        let _slave = match stack {
            Stack::Tsnd => slave.spawn_tsnd("-i eth0"),
            Stack::Ptp4l(servo) => slave
                .ptp4l("gPTP.cfg", &format!("{lenient} -S --clock_servo {servo} --step_threshold 0.00002")),
        };
        watch(Instant::now(), &slave, &master)
    };
    // tsnd goes first: it sets the kernel's TAI offset, which ptp4l needs and does not set.
    compare(
        "software timestamps, rms at hop 1",
        "ns",
        run(Stack::Tsnd).rms_ns,
        ("ptp4l", best_of_ptp4l(run).rms_ns),
        1.0,
    )
}

/// An idle slave that also keeps the system clock.
fn cost() -> bool {
    let run = |start: fn(&Host) -> Vec<Process>| {
        let mut lab = Lab::new(SEED);
        let hosts = lab.chain(1);
        let _master = hosts[0].ptp4l("gPTP.cfg", "-i down0 --priority1 100 -l 4");
        let running = start(&hosts[1]);
        let used = || running.iter().map(Process::processor_ns).sum::<u64>() as f64;
        sleep(MINUTE);
        let before = used();
        sleep(MINUTE);
        let offsets = Offsets::now();
        assert!(
            offsets.of(&hosts[0]).abs() < CLOSE_NS && offsets.spread(&hosts) < CLOSE_NS,
            "the clocks are not locked: {offsets:?}"
        );
        (
            (used() - before) / 1e3 / MINUTE,
            running.iter().map(|process| process.memory_kb("VmRSS")).sum::<u64>() as f64 / 1e3,
        )
    };
    let (our_time, our_memory) = run(|host| vec![host.spawn_tsnd("-i up0")]);
    let (their_time, their_memory) = run(|host| {
        let phc2sys =
            format!("phc2sys -a -r --transportSpecific 1 -S 0.00002 -l 4 -z {}", host.path("ptp4l"));
        vec![host.ptp4l("gPTP.cfg", "-i up0 -l 4"), host.spawn(&phc2sys)]
    });
    let small = our_memory <= 10.0;
    let verdict = if small { "met" } else { "MISSED" };
    println!(
        "{:34} tsnd {our_memory:7.1} MB    {:>22} {their_memory:7.1} MB    target 10 MB: {verdict}",
        "resident memory", "ptp4l and phc2sys"
    );
    compare("processor time when idle", "us/s", our_time, ("ptp4l and phc2sys", their_time), 2.0) & small
}
