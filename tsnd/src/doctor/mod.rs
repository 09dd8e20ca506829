//! What this host and its NICs can do for TSN, and what to fix. It changes nothing.

use std::fs;

use serde::Serialize;
use tsn_profiles::chip::Model;

use crate::api::Error;
use crate::kernel::clock::Clock;
use crate::kernel::device;
use crate::kernel::dpll;
use crate::kernel::link::{self, Link};
use crate::kernel::netlink::Netlink;
use crate::kernel::nic::{Nic, Setting};
use crate::kernel::qdisc::{self, Handle};
use crate::reconcile::ROOT;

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

/// How bad a finding is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Level {
    /// Nothing to do.
    Ok,
    /// tsnd works, but less well, or has to change something.
    Warning,
    /// tsnd will fail.
    Error,
}

/// The result of one check.
#[derive(Debug, Clone, Serialize)]
pub struct Finding {
    /// What was checked.
    pub check: &'static str,
    /// The interface, unless it is about the host.
    pub port: Option<String>,
    /// How bad it is.
    pub level: Level,
    /// What was found.
    pub found: String,
    /// What to do, unless all is well.
    pub cure: Option<String>,
}

fn fine(check: &'static str, found: impl Into<String>) -> Finding {
    Finding { check, port: None, level: Level::Ok, found: found.into(), cure: None }
}

fn flaw(level: Level, check: &'static str, found: impl Into<String>, cure: impl Into<String>) -> Finding {
    Finding { level, cure: Some(cure.into()), ..fine(check, found) }
}

/// Checks the host, and `port` or else every Ethernet port.
pub fn examine(port: Option<&str>) -> Result<Vec<Finding>, Error> {
    let failure = |error| Error::kernel("cannot list the interfaces", &error);
    let mut netlink = Netlink::open().map_err(failure)?;
    let (mut links, qdiscs) =
        (link::all(&mut netlink).map_err(failure)?, qdisc::all(&mut netlink).map_err(failure)?);
    links.retain(|link| port.map_or(link.is_port(), |port| link.name == port));
    if let Some(port) = port.filter(|_| links.is_empty()) {
        return Err(Error::invalid(
            format!("there is no interface {port:?}"),
            "check the name with `ip link`",
        ));
    }
    let mut findings = vec![privileges(), modules(), tai_offset(), soft_interrupts(), memory_reclaim()];
    findings.extend(rivals());
    for link in links {
        let nic = Nic::read(&link.name, true);
        let root = qdiscs.iter().find(|qdisc| qdisc.link == link.index && qdisc.slot.parent == Handle::ROOT);
        let own = [
            driver(&nic),
            carrier(&link),
            queues(&nic),
            timestamping(&link),
            synce(&nic, dpll::pin_of(&mut netlink, link.index).is_ok_and(|pin| pin.is_some())),
            eee(&nic),
            pause(&nic),
            owner(root),
        ];
        findings.extend(own.map(|finding| Finding { port: Some(link.name.clone()), ..finding }));
    }
    Ok(findings)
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

fn driver(nic: &Nic) -> Finding {
    let preemption = if nic.present(Setting::MacMerge(true)).is_some() {
        "has MAC Merge"
    } else {
        "has no frame preemption"
    };
    let offloads = match nic.model {
        Model::Generic => {
            let cure =
                "shaping runs in software; if the NIC can do more, describe its capabilities in the profile";
            return flaw(
                Level::Warning,
                "driver",
                format!("{}, which tsnd takes as generic; {preemption}", nic.driver),
                cure,
            );
        }
        model if model.capabilities().gate_entries > 0 => "gates, credit and launch time",
        _ => "credit or launch time, but no gates",
    };
    fine("driver", format!("{} on an {}: offloads {offloads}; {preemption}", nic.driver, nic.model))
}

fn carrier(link: &Link) -> Finding {
    match (link.is_up, link.has_carrier) {
        (false, _) => {
            flaw(Level::Warning, "link", "it is down", format!("run `ip link set {} up`", link.name))
        }
        (_, false) => flaw(
            Level::Warning,
            "link",
            "it has no carrier",
            "check the cable, and the port at its other end",
        ),
        _ => fine("link", device::speed(&link.name).map_or("up".into(), |speed| format!("up at {speed}"))),
    }
}

fn queues(nic: &Nic) -> Finding {
    match (nic.queues(), nic.most_queues) {
        (None, _) => flaw(
            Level::Warning,
            "queues",
            "the driver does not tell how many it has",
            "a port that sends streams needs at least 3",
        ),
        (_, most @ 0..3) => flaw(
            Level::Error,
            "queues",
            format!("it has {most}, and sending streams takes at least 3"),
            "use a NIC with more transmit queues",
        ),
        (Some(now), most) => {
            fine("queues", format!("{now} of {most} in use; an apply switches on what it needs"))
        }
    }
}

fn timestamping(link: &Link) -> Finding {
    match device::timestamping(&link.name)
        .map(|abilities| (abilities.clock_index, abilities.stamps_in_software))
    {
        Ok((Some(index), _)) => fine("timestamping", format!("in hardware, by /dev/ptp{index}")),
        Ok((None, true)) => flaw(
            Level::Warning,
            "timestamping",
            "in software only",
            "expect microseconds of error and raise sync-error, or use a NIC with a clock",
        ),
        _ => flaw(
            Level::Error,
            "timestamping",
            "none for sent frames, so gPTP cannot run",
            "use another NIC, or tsnd --no-gptp",
        ),
    }
}

/// Few networks use SyncE, so a NIC without it has no flaw.
fn synce(nic: &Nic, has_pin: bool) -> Finding {
    let lacking = match nic.model {
        _ if has_pin => return fine("synce", "it has a DPLL, so --synce can take and give frequency"),
        Model::Generic => "the driver shows no DPLL".into(),
        model => format!("the {model} has no DPLL"),
    };
    fine("synce", format!("{lacking}, so --synce only reports what it hears, and announces do-not-use"))
}

fn eee(nic: &Nic) -> Finding {
    if nic.settings.contains(&Setting::Eee(true)) {
        return flaw(
            Level::Warning,
            "eee",
            "on, so a frame may wait for the link to wake",
            "an apply switches it off, which drops the link once",
        );
    }
    fine("eee", "off")
}

fn pause(nic: &Nic) -> Finding {
    if nic.present(Setting::NO_PAUSE).is_some_and(|present| present != Setting::NO_PAUSE) {
        return flaw(
            Level::Warning,
            "pause",
            "on, so the neighbour can stop all queues",
            "an apply switches it off",
        );
    }
    fine("pause", "off")
}

fn owner(root: Option<&qdisc::Dumped>) -> Finding {
    match root.filter(|root| root.slot.major != 0) {
        None => fine("qdisc", "the kernel's default"),
        Some(root) if root.slot == ROOT => fine("qdisc", format!("tsnd's {}", root.kind)),
        Some(root) => flaw(
            Level::Warning,
            "qdisc",
            format!("another owner's {} {:x}:", root.kind, root.slot.major),
            "if nothing needs it, apply with --force",
        ),
    }
}
