//! An hour of random trouble, after which all must be as it was.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use tsn_lab::network::{Delivery, Network, Nics};
use tsn_lab::truth::Errors;
use tsn_lab::{Host, Lab, Random, profile, sleep, wait_until};

use crate::Cases;

pub(crate) const CASES: Cases = &[("hour", soak)];

const ROUNDS: u32 = 6;
const ROUND: Duration = Duration::from_secs(600);
const PORTS: [(&str, &str); 6] = [
    ("plc", "eth0"),
    ("camera", "eth0"),
    ("drive", "eth0"),
    ("switch", "p1"),
    ("switch", "p2"),
    ("switch", "p3"),
];
/// A restart would hide a leak, so these two run for the whole hour.
const WATCHED: [&str; 2] = ["switch", "drive"];
const RESTARTED: [&str; 2] = ["plc", "camera"];
/// The last has the bridge load and unload its BPF program.
const GUESTS: [(&str, &str); 3] = [
    ("audio", "talker = 'drive'\nlisteners = ['plc']\nshaper = 'credit'"),
    ("valve", "talker = 'plc'\nlisteners = ['drive']\nshaper = 'scheduled'\nlaunch-time = true"),
    ("scan", "talker = 'drive'\nlisteners = ['camera']\nshaper = 'async'"),
];
/// What the allocator may keep of a later and larger peak.
const MEMORY_SLACK_KB: u64 = 256;

#[derive(Debug, Clone, Copy)]
enum Trouble {
    Flap,
    Step,
    JoinOrLeave,
    Restart,
}

struct Soak {
    network: Network,
    random: Random,
    joined: BTreeSet<&'static str>,
    /// By `Trouble`.
    counts: [u32; 4],
}

impl Soak {
    fn join_or_leave(&mut self, (name, keys): (&'static str, &str)) {
        let profile =
            format!("version = 1\n[stream.{name}]\n{keys}\ninterval = '40ms'\nmax-frame-size = 200\n");
        let command = match self.joined.remove(name) {
            true => format!("leave {name}"),
            false => format!("join {}", self.network["plc"].write("guest.toml", &profile)),
        };
        self.joined.extend(command.starts_with("join").then_some(name));
        for host in self.network.hosts() {
            host.tsnctl(&format!("{command} --interrupt")).ok();
        }
    }

    fn make_trouble(&mut self) {
        let trouble =
            self.random.pick(&[Trouble::Flap, Trouble::Step, Trouble::JoinOrLeave, Trouble::Restart]);
        self.counts[trouble as usize] += 1;
        let (node, port) = self.random.pick(&PORTS);
        match trouble {
            Trouble::Flap => {
                self.network[node].run(&format!("ip link set {port} down"));
                sleep(self.random.pick(&[0.0, 0.1, 1.0, 4.0]));
                self.network[node].run(&format!("ip link set {port} up"));
            }
            Trouble::Step => {
                // The grandmaster follows the system clock, so a step of that moves everyone's time.
                let clock = if node == "switch" { "CLOCK_REALTIME" } else { port };
                let most_ns = self.random.pick(&[10_000, 1_000_000, 40_000_000_000]);
                let seconds = self.random.signed(most_ns) as f64 / 1e9;
                self.network[node].run(&format!("phc_ctl -q {clock} -- adj {seconds:.9}"));
            }
            Trouble::JoinOrLeave => {
                let guest = self.random.pick(&GUESTS);
                self.join_or_leave(guest);
            }
            Trouble::Restart => self.network.restart(self.random.pick(&RESTARTED)),
        }
        // Some trouble comes before the last is over.
        sleep(self.random.pick(&[0.2, 2.0, 10.0, 20.0]));
    }

    /// Checks the quiet network. Returns the watched daemons' kilobytes of data, and their descriptors.
    fn take_stock(&mut self, planned: &[serde_json::Value]) -> [(u64, usize); 2] {
        for guest in GUESTS {
            self.joined.contains(guest.0).then(|| self.join_or_leave(guest));
        }
        let hosts = self.network.hosts();
        sleep(10.0);
        let is_healthy = |host: &Host| host.tsnctl("status --check").code == Some(0);
        wait_until("all are healthy", 30.0, || hosts.iter().all(is_healthy));
        hosts.iter().for_each(|host| drop(host.tsnctl("diff").ok()));
        assert_eq!(streams_of(&hosts), planned, "the streams are not where they were");
        let error = Errors::watch(2.0, |offsets| offsets.spread(&hosts)).worst();
        assert!(error < 1_000, "the clocks are {error} ns apart");
        Delivery::assert_perfect(&self.network.measure(2.0, true));
        sleep(1.0);
        let use_of = |name: &str| {
            let daemon = &self.network.daemons[name];
            let descriptors = std::fs::read_dir(format!("/proc/{}/fd", daemon.id())).expect("the process");
            (daemon.memory_kb("RssAnon"), descriptors.count())
        };
        let ([flaps, steps, changes, restarts], used) = (self.counts, WATCHED.map(use_of));
        println!(
            "after {flaps} flaps, {steps} steps, {changes} joins and leaves, {restarts} restarts: clocks within \
             {error} ns, bounds kept; kB and descriptors of {WATCHED:?}: {used:?}"
        );
        used
    }
}

/// Each node's streams with their addresses and offsets.
fn streams_of(hosts: &[Host]) -> Vec<serde_json::Value> {
    let streams =
        hosts.iter().flat_map(|host| host.client().config().ok().flatten()).flat_map(|it| it.streams);
    streams.map(|stream| serde_json::json!([stream.spec, stream.offset, stream.ingress])).collect()
}

fn soak() -> bool {
    let mut lab = Lab::new(1);
    let network = Network::start(&mut lab, &[profile::slow_cell(20)], Nics::AsNamed);
    network.apply();
    let planned = streams_of(&network.hosts());
    let mut soak = Soak { network, random: Random(1), joined: BTreeSet::new(), counts: [0; 4] };
    let round = |_| {
        let started = Instant::now();
        while started.elapsed() < ROUND {
            soak.make_trouble();
        }
        soak.take_stock(&planned)
    };
    let used: Vec<_> = (0..ROUNDS).map(round).collect();
    let is_flat = |(first, later): (&(u64, usize), &(u64, usize))| {
        later.0 <= first.0 + MEMORY_SLACK_KB && later.1 == first.1
    };
    let is_flat = used.iter().all(|later| used[0].iter().zip(later).all(is_flat));
    println!("memory and descriptors are {}", if is_flat { "flat: met" } else { "growing: MISSED" });
    is_flat
}
