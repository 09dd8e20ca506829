//! An apply happens whole or not at all, and changes no more than it must.

use std::fs;

use tsn_lab::network::{Delivery, Network, Nics};
use tsn_lab::{Host, Lab, Process, example, items, sleep, wait_until};

use crate::offload::pair;
use crate::refusals::SCHEDULED;

const OTHER: &str = "version = 1\n[stream.c]\ninterface = 'eth0'\nshaper = 'credit'\ninterval = '1ms'\nmax-frame-size = 300\nvlan = 7\n\
    match = { protocol = 'udp', destination-port = 5 }\n";

/// The port's qdiscs, filters and VLAN devices, less the numbers that the kernel hands out anew each time.
pub(crate) fn objects(host: &Host) -> String {
    let show = |command: &str| {
        let text = host.run(command).stdout;
        let words: Vec<&str> = ["."].into_iter().chain(text.split_whitespace()).collect();
        let kept = words
            .windows(2)
            .filter(|pair| !["index", "refcnt", "police"].contains(&pair[0]))
            .map(|pair| pair[1]);
        kept.collect::<Vec<_>>().join(" ")
    };
    // The kernel lists a root's children in the order of a hash table.
    let mut objects: Vec<String> =
        show("tc qdisc show dev eth0").split("qdisc ").map(|qdisc| qdisc.trim().to_owned()).collect();
    objects.sort();
    objects.extend(["egress", "ingress"].map(|side| show(&format!("tc filter show dev eth0 {side}"))));
    objects.extend(
        items(&host.json("ip -j -d link show type vlan"))
            .iter()
            .map(|vlan| format!("{} {} {}", vlan["ifname"], vlan["flags"], vlan["linkinfo"])),
    );
    objects.join("\n")
}

/// Has strace tamper with the system calls of the daemon's thread that changes the kernel.
fn tamper(host: &Host, daemon: &Process, injection: &str) -> Process {
    let threads = fs::read_dir(format!("/proc/{}/task", daemon.id())).unwrap().flatten();
    let mut engine = threads
        .filter(|thread| fs::read_to_string(thread.path().join("comm")).is_ok_and(|name| name == "engine\n"));
    let call = injection.split(':').next().unwrap();
    let strace = host.spawn(&format!(
        "strace -p {} -e trace={call} -e inject={injection}",
        engine.next().unwrap().file_name().display()
    ));
    wait_until("strace has attached", 600.0, || strace.log().contains("attached"));
    strace
}

/// Sabotages the first such call, then the second, and so on until an apply has no call left to sabotage.
fn sabotage_every_step(call: &str, effect: &str) -> usize {
    let mut lab = Lab::new(1);
    let (host, _peer) = pair(&mut lab, "generic");
    let mut daemon = host.tsnd("--no-gptp");
    let [old, new] = [("old.toml", SCHEDULED), ("new.toml", OTHER)]
        .map(|(name, text)| format!("apply {}", host.write(name, text)));
    let [whole_new, whole_old] = [&new, &old].map(|apply| (host.tsnctl(apply).ok(), objects(&host)).1);
    for step in 1.. {
        let strace = tamper(&host, &daemon, &format!("{call}:{effect}:when={step}"));
        let succeeded = host.tsnctl(&new).code == Some(0);
        let trace = strace.stop().stderr;
        let was_hit = !succeeded || trace.contains("INJECTED");
        if !daemon.is_running() {
            daemon = host.tsnd("--no-gptp");
        }
        let status = host.client().status().unwrap().config.unwrap();
        // Killed between storing the new one and answering, it has the new one though tsnctl failed.
        let has_new = status.streams[0].config.spec.name == "c";
        assert!(
            status.problems.is_empty() && (has_new == succeeded || effect.contains("KILL")),
            "at step {step}: {status:?}"
        );
        assert_eq!(objects(&host), *if has_new { &whole_new } else { &whole_old }, "at step {step}");
        if !was_hit {
            return step;
        } else if has_new {
            println!("{call} {step} was not needed");
            host.tsnctl(&old).ok();
        }
    }
    unreachable!()
}

#[test]
#[ignore = "needs the lab guest"]
fn an_apply_that_fails_at_any_step_leaves_the_old_configuration() {
    assert!(sabotage_every_step("sendto", "error=EIO") > 20);
    assert!(sabotage_every_step("rename", "error=ENOSPC") > 2);
}

#[test]
#[ignore = "needs the lab guest"]
fn an_apply_that_is_killed_at_any_step_leaves_the_old_or_the_new() {
    assert!(sabotage_every_step("sendto", "signal=KILL") > 20);
    assert!(sabotage_every_step("fsync", "signal=KILL") > 3);
}

#[test]
#[ignore = "needs the lab guest"]
fn a_full_state_disk_stops_applies_but_not_repairs() {
    let mut lab = Lab::new(2);
    let (host, _peer) = pair(&mut lab, "generic");
    let state = host.path("state");
    host.run(&format!("mount --mkdir -t tmpfs -o size=64k small {state}"));
    let daemon = host.tsnd("--no-gptp");
    host.tsnctl(&format!("apply {}", host.write("old.toml", SCHEDULED))).ok();
    let before = objects(&host);
    assert!(fs::write(format!("{state}/ballast"), vec![0; 1 << 20]).is_err());
    host.tsnctl(&format!("apply {}", host.write("new.toml", OTHER))).fails(1, "No space left on device");
    assert_eq!(objects(&host), before);
    host.run("tc qdisc delete dev eth0 root");
    sleep(1.0);
    assert_eq!(objects(&host), before);
    drop(daemon);
    let daemon = host.tsnd("--no-gptp");
    assert!(host.tsnctl("diff").code == Some(0) && objects(&host) == before);
    drop(daemon);
    host.run(&format!("umount {state}"));
}

#[test]
#[ignore = "needs the lab guest"]
fn rollback_confirm_diff_and_force_do_what_they_say() {
    let mut lab = Lab::new(3);
    let (host, _peer) = pair(&mut lab, "generic");
    let daemon = host.tsnd("--no-gptp");
    let [old, new] =
        [("old.toml", SCHEDULED), ("new.toml", OTHER)].map(|(name, text)| host.write(name, text));
    let has = |file: &str| host.tsnctl(&format!("diff {file}")).code == Some(0);
    host.tsnctl("rollback").fails(1, "no earlier configuration");
    host.run("tc qdisc add dev eth0 root handle 1: pfifo");
    host.run("tc qdisc add dev eth0 ingress");
    host.tsnctl(&format!("apply {old}")).fails(1, "--force");
    host.tsnctl(&format!("apply {old} --force")).ok();
    host.tsnctl(&format!("apply {new} --dry-run")).ok();
    assert!(has(&old) && !has(&new));

    // A second, idle apply is no step to go back over.
    [&new, &new].into_iter().for_each(|file| drop(host.tsnctl(&format!("apply {file}")).ok()));
    host.tsnctl("rollback").ok();
    assert!(has(&old));

    host.tsnctl(&format!("apply {new} --confirm-within 2s")).ok();
    assert!(has(&new));
    host.tsnctl(&format!("apply {old}")).fails(1, "waits to be confirmed");
    sleep(2.5);
    assert!(has(&old));
    host.tsnctl("confirm").fails(1, "no apply waits");

    host.tsnctl(&format!("apply {new} --confirm-within 30s")).ok();
    drop(daemon);
    let _daemon = host.tsnd("--no-gptp");
    assert!(has(&old));
    host.tsnctl(&format!("apply {new} --confirm-within 2s")).ok();
    host.tsnctl("confirm").ok();
    sleep(3.0);
    assert!(has(&new));

    // Another owner's qdisc is reported, and not fought over.
    host.run("tc qdisc replace dev eth0 root handle 1: pfifo");
    sleep(1.0);
    let drift = host.tsnctl("diff");
    assert!(
        drift.code == Some(1)
            && drift.stdout.contains("pfifo 1:")
            && host.status()["config"]["state"] == "degraded"
    );
}

#[test]
#[ignore = "needs the lab guest"]
fn only_what_differs_is_changed_and_a_dry_run_tells_what_interrupts() {
    let mut lab = Lab::new(4);
    let mut network = Network::start(&mut lab, &[example("cell.toml")], Nics::AsNamed);
    network.apply();
    let monitors: Vec<Process> = network
        .hosts()
        .iter()
        .flat_map(|host| ["tc monitor", "ip monitor link"].map(|command| host.spawn(command)))
        .collect();
    sleep(1.0);
    network.apply();
    assert_eq!(monitors.into_iter().map(|monitor| monitor.stop().stdout).collect::<String>(), "");

    let cell = fs::read_to_string(example("cell.toml")).unwrap();
    let with = |talker, shaper| {
        format!(
            "{cell}[stream.more]\ntalker = '{talker}'\nlisteners = ['drive']\nshaper = '{shaper}'\ninterval = '1ms'\nmax-frame-size = 90\n"
        )
    };
    let dry_run = |node: &str, text: &str| {
        network[node]
            .tsnctl(&format!("apply {} --node {node} --dry-run", network[node].write("more.toml", text)))
            .ok()
            .stdout
    };
    assert!(dry_run("plc", &with("plc", "scheduled")).contains("(interrupts traffic)"));
    let gentle = with("camera", "credit");
    for node in ["camera", "switch", "drive"] {
        let changes = dry_run(node, &gentle);
        assert!(changes.contains("\"more\"") && !changes.contains("interrupts"), "{changes}");
    }
    let deliveries = std::thread::scope(|scope| {
        let measuring = scope.spawn(|| network.measure(1.5, true));
        sleep(1.3);
        for node in ["drive", "switch", "camera"] {
            network[node].tsnctl(&format!("apply {} --node {node}", network[node].path("more.toml"))).ok();
        }
        measuring.join().unwrap()
    });
    Delivery::assert_perfect(&deliveries);
    network.change_profile(&gentle);
    assert_eq!(items(&network.plan["streams"]).len(), 4);
    network.assert_bounds_hold(0.2);
}
