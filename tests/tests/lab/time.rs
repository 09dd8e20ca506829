//! gPTP between daemons and against ptp4l, judged by the clocks' true error.

use tsn_lab::truth::Errors;
use tsn_lab::{Lab, sleep};

#[test]
#[ignore = "needs the lab guest"]
fn tsnd_locks_to_ptp4l() {
    let mut lab = Lab::new(1);
    let hosts = lab.chain(1);
    let _master = hosts[0].ptp4l("gPTP.cfg", "-i down0 --priority1 100");
    let _slave = hosts[1].tsnd("-i up0");
    hosts[1].wait_sync();
    sleep(10.0);
    let worst = Errors::between(20.0, &hosts[1], &hosts[0]).worst();
    println!("worst error: {worst} ns");
    assert!(worst <= 100, "{worst} ns");
    assert_eq!(hosts[1].status()["time"]["state"], "locked");
}

#[test]
#[ignore = "needs the lab guest"]
fn ptp4l_locks_to_tsnd() {
    let mut lab = Lab::new(2);
    let hosts = lab.chain(1);
    let _master = hosts[0].tsnd("-i down0 --priority1 100");
    let _slave = hosts[1].ptp4l("gPTP.cfg", "-i up0");
    sleep(30.0);
    let worst = Errors::between(20.0, &hosts[1], &hosts[0]).worst();
    println!("worst error: {worst} ns");
    assert!(worst <= 100, "{worst} ns");
    assert_eq!(hosts[0].status()["time"]["state"], "grandmaster");
}

#[test]
#[ignore = "needs the lab guest"]
fn software_timestamps_work_and_the_status_says_so() {
    let mut lab = Lab::new(3);
    let (master, slave) = (lab.host("master"), lab.host_without_clock("slave"));
    lab.cable((&master, "eth0"), (&slave, "eth0"));
    // The slave's kernel adds to the delay that the master measures.
    let settings = master.write("tsnd.toml", "version = 1\n[port.eth0]\nmax-link-delay = '100us'");
    let _daemons = [
        master.tsnd(&format!("--config {settings} --priority1 100 --no-system-clock")),
        slave.tsnd("-i eth0"),
    ];
    slave.wait_sync();
    sleep(10.0);
    let worst = Errors::between(10.0, &slave, &master).worst();
    assert!(worst <= 5_000, "{worst} ns");
    assert_eq!(slave.status()["time"]["domains"][0]["ports"][0]["timestamps"], "software");
    assert!(slave.tsnctl("status").stdout.contains("eth0 uses software timestamps"));
}
