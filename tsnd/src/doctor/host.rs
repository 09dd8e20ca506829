//! The checks of the host as a whole.

use std::fs;

use super::{Finding, Level, fine, flaw};
use crate::kernel::clock::Clock;

const MODULES: [&str; 14] = [
    "sch_taprio",
    "sch_mqprio",
    "sch_cbs",
    "sch_etf",
    "sch_tbf",
    "sch_ingress",
    "cls_flower",
    "act_vlan",
    "act_skbmod",
    "act_skbedit",
    "act_mirred",
    "act_police",
    "act_gate",
    "8021q",
];
/// Only redundancy, tunnels, cycles and regulators need these.
const BPF_MODULES: [&str; 5] = ["cls_bpf", "cls_fw", "sch_fq", "ifb", "veth"];
const CAPABILITIES: [(&str, u32); 5] =
    [("CAP_NET_ADMIN", 12), ("CAP_NET_RAW", 13), ("CAP_SYS_TIME", 25), ("CAP_PERFMON", 38), ("CAP_BPF", 39)];
/// As the kernel names them, in 15 characters.
const RIVALS_FOR_THE_NIC: [&str; 4] = ["ptp4l", "ts2phc", "statime", "daemon_cl"];
const RIVALS_FOR_THE_SYSTEM: [&str; 5] = ["phc2sys", "chronyd", "ntpd", "ntp-daemon", "systemd-timesyn"];

pub(super) fn examine() -> Vec<Finding> {
    [vec![privileges(), modules(), tai_offset(), soft_interrupts(), memory_reclaim()], rivals()].concat()
}

fn privileges() -> Finding {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let held = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok())
        .unwrap_or(0);
    match CAPABILITIES
        .iter()
        .filter(|(_, bit)| held >> bit & 1 == 0)
        .map(|(name, _)| *name)
        .collect::<Vec<_>>()
        .join(", ")
    {
        missing if missing.is_empty() => fine("privileges", "enough to run tsnd"),
        missing => flaw(
            Level::Warning,
            "privileges",
            format!("this user lacks {missing}"),
            "run tsnd as root, or give it those capabilities",
        ),
    }
}

fn modules() -> Finding {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let list =
        |name| fs::read_to_string(format!("/lib/modules/{}/{name}", release.trim())).unwrap_or_default();
    let known = list("modules.dep") + &list("modules.builtin");
    let is_there = |name: &&str| {
        known.contains(&format!("/{name}.ko")) || std::path::Path::new("/sys/module").join(name).exists()
    };
    let lacking =
        |names: &[&str]| names.iter().copied().filter(|name| !is_there(name)).collect::<Vec<_>>().join(", ");
    let (level, missing) = match (lacking(&MODULES), lacking(&BPF_MODULES)) {
        (vital, _) if !vital.is_empty() => (Level::Error, vital),
        (_, other) if !other.is_empty() => {
            (Level::Warning, format!("{other}, for redundant, tunnelled, cyclic and async streams"))
        }
        _ => return fine("modules", format!("Linux {} has all that tsnd uses", release.trim())),
    };
    let cure = "use a kernel that has them, such as Debian's 6.12; on Ubuntu, install linux-modules-extra";
    flaw(level, "modules", format!("Linux {} lacks {missing}", release.trim()), cure)
}

fn tai_offset() -> Finding {
    match Clock::system().steering().map_or(0, |steering| steering.tai_offset) {
        0 => {
            let cure = "start tsnd without --no-system-clock, which sets it; or have your time daemon do so";
            flaw(
                Level::Warning,
                "tai-offset",
                "it is 0, so CLOCK_TAI is UTC and software gates are out of phase",
                cure,
            )
        }
        seconds => fine("tai-offset", format!("{seconds} s")),
    }
}

/// Software gates open from a soft interrupt, which the kernel often leaves to these threads.
fn soft_interrupts() -> Finding {
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    let stats = processes.filter_map(|entry| fs::read_to_string(entry.path().join("stat")).ok());
    // The real-time priority is the 40th field, and the name the second.
    let priority = |stat: String| stat.split_once(" (ksoftirqd/")?.1.split(' ').nth(38)?.parse::<u32>().ok();
    match stats.filter_map(priority).min() {
        Some(0) => flaw(
            Level::Warning,
            "soft-interrupts",
            "ksoftirqd has no real-time priority, so gates in software open late under load",
            "for each of its threads, run `chrt --fifo --pid 50 PID`",
        ),
        Some(priority) => fine("soft-interrupts", format!("ksoftirqd has real-time priority {priority}")),
        None => fine("soft-interrupts", "not checked, as the kernel's threads cannot be seen from here"),
    }
}

/// Fragmentation alone starts reclaim, so a host with memory to spare is not safe from it.
fn memory_reclaim() -> Finding {
    const SWITCH: &str = "/sys/kernel/mm/lru_gen/enabled";
    let features = |text: String| u32::from_str_radix(text.trim().strip_prefix("0x")?, 16).ok();
    // The lowest bit is the main switch. A kernel without the file has only the classic lists.
    match fs::read_to_string(SWITCH).ok().and_then(features) {
        Some(bits) if bits & 1 == 1 => flaw(
            Level::Warning,
            "memory-reclaim",
            "the multi-generation LRU reclaims with interrupts off, so gates in software can be milliseconds late",
            format!("run `echo n >{SWITCH}` at each boot"),
        ),
        _ => fine("memory-reclaim", "the multi-generation LRU is off"),
    }
}

fn rivals() -> Vec<Finding> {
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    let names: Vec<String> = processes
        .filter_map(|entry| Some(fs::read_to_string(entry.path().join("comm")).ok()?.trim().to_owned()))
        .collect();
    let running = |rivals: &[&str], clock: &str, flag: &str| -> Vec<Finding> {
        let warn = |name: &&str| {
            flaw(
                Level::Warning,
                "daemons",
                format!("{name} is running, and may steer {clock}"),
                format!("stop it, or give tsnd {flag}"),
            )
        };
        rivals.iter().filter(|rival| names.iter().any(|name| name == *rival)).map(warn).collect()
    };
    let found = [
        running(&RIVALS_FOR_THE_NIC, "a NIC's clock", "--no-gptp"),
        running(&RIVALS_FOR_THE_SYSTEM, "the system clock", "--no-system-clock"),
    ];
    Some(found.concat())
        .filter(|found| !found.is_empty())
        .unwrap_or_else(|| vec![fine("daemons", "no other time daemon is running")])
}
