//! A set of hosts and the cables between them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::{Host, Random};

pub(crate) const CONTROL: &str = "/proc/labnic";

/// A cable's properties.
#[derive(Debug, Clone, Copy)]
pub struct Cable {
    /// The line rate.
    pub speed_mbps: u32,
    /// The time from one end to the other.
    pub delay_ns: u32,
}

impl Default for Cable {
    fn default() -> Self {
        Self { speed_mbps: 1000, delay_ns: 300 }
    }
}

/// Owns namespaces, and removes them when it is dropped. Only one exists at a time, since all share
/// the system clock and the processor.
#[derive(Debug)]
pub struct Lab {
    prefix: String,
    random: Random,
    hosts: Vec<Host>,
    cables: u32,
    _turn: MutexGuard<'static, u32>,
}

pub(crate) fn control(command: &str) {
    fs::write(CONTROL, command).unwrap_or_else(|error| panic!("{CONTROL}: {command}: {error}"));
}

fn run(line: &str) {
    let words: Vec<&str> = line.split_whitespace().collect();
    let output =
        Command::new(words[0]).args(&words[1..]).output().unwrap_or_else(|error| panic!("{line}: {error}"));
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
}

/// Puts this thread ahead of all ordinary ones, as a talker's should be.
pub fn become_real_time() {
    run(&format!("chrt --fifo --pid 40 {}", nix::unistd::gettid()));
}

/// Each test has a process of its own, so the guest itself remembers what has been done.
pub fn once_a_boot(name: &str, work: impl FnOnce()) {
    if fs::File::create_new(format!("/run/lab/{name}.done")).is_ok() {
        work();
    }
}

/// The first read of a file waits for the host, so everything is read once before anything is timed.
fn warm_up() {
    let own = std::env::current_exe().expect("the path of this program");
    let path = std::env::var_os("PATH").unwrap_or_default();
    let on_path =
        |name| std::env::split_paths(&path).map(|directory| directory.join(name)).find(|file| file.exists());
    let programs = ["tsnd", "tsnctl", "ptp4l", "phc2sys", "ip", "tc", "bridge"];
    let programs =
        programs.map(|name| on_path(name).unwrap_or_else(|| panic!("no {name}; run scripts/test")));
    let libraries =
        ["libc.so.6", "libm.so.6", "libgcc_s.so.1"].map(|name| Path::new("/lib/x86_64-linux-gnu").join(name));
    for file in programs.iter().chain(&libraries).chain([&own]) {
        fs::read(file).expect("a program or library");
    }
    run(
        "modprobe -a act_gate act_police sch_tbf sch_taprio sch_mqprio sch_cbs sch_etf sch_ingress cls_flower act_vlan act_skbmod act_skbedit act_mirred 8021q bridge cls_bpf cls_fw sch_fq veth",
    );
    run("modprobe ifb numifbs=0");
    run("mount -t bpf bpf /sys/fs/bpf");
    ["tsnd --version", "tsnctl --version", "ptp4l -v", "phc2sys -v", "pmc -v", "tc -V", "bridge -V"]
        .into_iter()
        .for_each(run);
}

impl Lab {
    /// An empty lab. The same `seed` gives the same clocks.
    pub fn new(seed: u64) -> Self {
        static TURNS: Mutex<u32> = Mutex::new(0);
        assert!(
            Path::new(CONTROL).exists(),
            "this steers clocks and makes interfaces, so it runs only in the lab guest: use scripts/lab"
        );
        let mut turn = TURNS.lock().unwrap_or_else(PoisonError::into_inner);
        once_a_boot("warm", warm_up);
        *turn += 1;
        // An earlier test may have left the system clock running fast or slow.
        run("phc_ctl -q CLOCK_REALTIME freq 0");
        Self {
            prefix: format!("{}.{turn}", std::process::id()),
            random: Random(seed),
            hosts: Vec::new(),
            cables: 0,
            _turn: turn,
        }
    }

    /// A host whose NIC clock starts up to 1 s and 50 ppm off.
    pub fn host(&mut self, name: &str) -> Host {
        let host = self.host_without_clock(name);
        self.second_nic(&host, "")
    }

    /// The same host, for cables to another NIC with a clock of its own.
    pub fn second_nic(&mut self, host: &Host, suffix: &str) -> Host {
        let nic = Host { clock: Some(format!("{}{suffix}", host.id)), ..host.clone() };
        let (offset_ns, error_ppb, seed) = (
            self.random.signed(1_000_000_000),
            self.random.signed(50_000),
            self.random.signed(1 << 40).abs(),
        );
        control(&format!("clock {} {offset_ns} {error_ppb} {seed}", nic.clock_name()));
        nic
    }

    /// A host whose ports have software timestamps only.
    pub fn host_without_clock(&mut self, name: &str) -> Host {
        let id = format!("{}.{name}", self.prefix);
        let host = Host {
            name: name.to_owned(),
            directory: PathBuf::from("/run/lab/hosts").join(&id),
            id,
            clock: None,
        };
        fs::create_dir_all(&host.directory).expect("the host's directory");
        run(&format!("ip netns add {}", host.id));
        self.hosts.push(host.clone());
        host
    }

    /// Joins two new ports with a 1 Gbit/s cable of 300 ns, and brings them up.
    pub fn cable(&mut self, near: (&Host, &str), far: (&Host, &str)) {
        self.cable_with(near, far, Cable::default());
    }

    /// The same with another cable. Ports get their addresses in the order in which they are made.
    pub fn cable_with(&mut self, near: (&Host, &str), far: (&Host, &str), cable: Cable) {
        self.cables += 1;
        control(&format!(
            "cable lab0 {} lab1 {} {} {}",
            near.0.clock_name(),
            far.0.clock_name(),
            cable.speed_mbps,
            cable.delay_ns
        ));
        for (end, (host, port)) in [near, far].into_iter().enumerate() {
            let [.., high, low] = self.cables.to_be_bytes();
            run(&format!(
                "ip link set lab{end} netns {} name {port} address 02:1a:b0:{high:02x}:{low:02x}:0{end} up",
                host.id
            ));
        }
    }

    /// Hosts `n0` to `nN` in a line. Each one's port `up0` leads to the one before, and `down0` to the next.
    pub fn chain(&mut self, hops: usize) -> Vec<Host> {
        let hosts: Vec<Host> = (0..=hops).map(|index| self.host(&format!("n{index}"))).collect();
        hosts.windows(2).for_each(|pair| self.cable((&pair[0], "down0"), (&pair[1], "up0")));
        hosts
    }

    /// The options that name the ports of the host at `index` of a chain.
    pub fn chain_ports(index: usize, hops: usize) -> &'static str {
        match (index > 0, index < hops) {
            (false, _) => "-i down0",
            (true, true) => "-i up0 -i down0",
            (true, false) => "-i up0",
        }
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        for host in &self.hosts {
            let _ = Command::new("ip").args(["netns", "delete", &host.id]).status();
            let _ = fs::remove_dir_all(&host.directory);
        }
    }
}
