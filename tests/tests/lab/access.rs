//! Who may change the configuration, and what `doctor` tells of a host.

use serde_json::Value;
use tsn_lab::{Lab, items, sleep, text};

use crate::offload::pair;
use crate::refusals::SCHEDULED;

#[test]
#[ignore = "needs the lab guest"]
fn only_root_and_the_group_change_anything() {
    let mut lab = Lab::new(1);
    let (host, _peer) = pair(&mut lab, "generic");
    let _daemon = host.tsnd("--no-gptp --group staff");
    // The checkout may lie where other users cannot reach.
    let (program, file) = (host.path("tsnctl"), host.write("s.toml", SCHEDULED));
    host.spawn_words(&["sh", "-c", &format!("cp \"$(command -v tsnctl)\" {program}")]).finish().ok();
    let as_nobody = |group: &str, command: &str| {
        host.spawn(&format!(
            "setpriv --reuid nobody --regid {group} --clear-groups {program} --socket {} {command}",
            host.path("tsnd.sock")
        ))
        .finish()
    };
    for command in [&format!("apply {file}"), "clear", "rollback", "confirm"] {
        as_nobody("nogroup", command).fails(1, "only root and tsnd's --group");
    }
    assert!(as_nobody("nogroup", "status").ok().stdout.contains("none applied"));
    assert!(
        as_nobody("nogroup", "doctor eth0").stdout.contains("lacks CAP_NET_ADMIN, CAP_NET_RAW, CAP_SYS_TIME")
    );
    as_nobody("staff", &format!("apply {file}")).ok();
}

#[test]
#[ignore = "needs the lab guest"]
fn doctor_finds_each_fault_and_gives_its_cure() {
    let mut lab = Lab::new(2);
    let (host, _peer) = pair(&mut lab, "i210");
    let flaws = |port: &str| -> Vec<String> {
        let report = host.tsnctl(&format!("--json doctor {port}")).json();
        let flawed = items(&report["findings"])
            .iter()
            .filter(|finding| finding["level"] != "ok" && finding["check"] != "tai-offset");
        flawed
            .map(|finding: &Value| {
                format!(
                    "{}: {} -> {}",
                    text(&finding["check"]),
                    text(&finding["found"]),
                    text(&finding["cure"])
                )
            })
            .collect()
    };
    let checks = |port: &str| {
        flaws(port).iter().map(|flaw| flaw.split(':').next().unwrap().to_owned()).collect::<Vec<_>>()
    };
    assert_eq!(checks("eth0"), ["eee", "pause"]);
    assert!(host.tsnctl("doctor eth0").ok().stdout.contains("igb on an i210"));

    let daemon = host.tsnd("-i eth0");
    host.tsnctl(&format!("apply {}", host.write("s.toml", SCHEDULED))).ok();
    assert!(checks("eth0").is_empty() && host.tsnctl("doctor").stdout.contains("37 s"));
    assert!(host.tsnctl("doctor").stdout.contains("ksoftirqd has real-time priority 50"));
    let set_generations = |to| std::fs::write("/sys/kernel/mm/lru_gen/enabled", to).unwrap();
    set_generations("y");
    let with_generations = checks("eth0");
    set_generations("n");
    assert_eq!(with_generations, ["memory-reclaim"]);
    drop(daemon);
    let _rival = host.ptp4l("gPTP.cfg", "-i eth0");
    sleep(1.0);
    assert_eq!(
        flaws("eth0"),
        ["daemons: ptp4l is running, and may steer a NIC's clock -> stop it, or give tsnd --no-gptp"]
    );

    host.run("ip link add poor numtxqueues 1 numrxqueues 1 type veth peer name far");
    assert_eq!(checks("poor"), ["daemons", "driver", "link", "queues", "timestamping"]);
    assert_eq!([host.tsnctl("doctor poor").code, host.tsnctl("doctor nonesuch").code], [Some(1), Some(2)]);
    let without_modules =
        "mount -t tmpfs none /lib/modules/ && mount -t tmpfs none /sys/module && tsnctl doctor eth0";
    let report = host.spawn_words(&["unshare", "--mount", "sh", "-c", without_modules]).finish();
    assert!(report.code == Some(1) && report.stdout.contains("lacks sch_taprio"), "{report:?}");
}
