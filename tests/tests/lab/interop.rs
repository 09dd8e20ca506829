//! tsnd among the programs of linuxptp, with tshark as the judge of its frames.

use tsn_lab::capture::Capture;
use tsn_lab::truth::Errors;
use tsn_lab::{Host, Lab, sleep, text};

use crate::time::{assert_within, config, port};

const CONFIGS: &str = "/usr/share/doc/linuxptp/configs";

pub(crate) fn pmc(host: &Host, transport: u8, commands: &[&str]) -> String {
    let (server, own, transport) = (host.path("ptp4l"), host.path("pmc"), transport.to_string());
    let words = [&["pmc", "-u", "-b", "0", "-t", &transport, "-s", &server, "-i", &own], commands].concat();
    host.spawn_words(&words).finish().ok().stdout.split_whitespace().collect::<Vec<_>>().join(" ")
}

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
fn tsnd_and_ptp4l_relay_for_each_other() {
    let mut lab = Lab::new(3);
    let hosts = lab.chain(4);
    let _running = [
        hosts[0].ptp4l("gPTP.cfg", "-i down0 --priority1 100"),
        hosts[1].tsnd(&format!("-i up0 -i down0 --no-system-clock --config {CONFIGS}/gPTP.cfg")),
        hosts[2].ptp4l("gPTP.cfg", "-i up0 -i down0 --step_threshold 0.00002"),
        hosts[3].tsnd("-i up0 -i down0 --no-system-clock"),
        hosts[4].ptp4l("gPTP.cfg", "-i up0 --step_threshold 0.00002"),
    ];
    sleep(50.0);
    assert_within(200, 10.0, &hosts);
    assert!(pmc(&hosts[4], 1, &["GET CURRENT_DATA_SET"]).contains("stepsRemoved 4"));
}

#[test]
#[ignore = "needs the lab guest"]
fn the_automotive_profile_works_as_master_slave_and_relay() {
    let mut lab = Lab::new(4);
    let (first, second) = (lab.chain(2), ["a", "b", "c", "d"].map(|name| lab.host(name)));
    lab.cable((&second[0], "eth0"), (&second[1], "eth0"));
    lab.cable((&second[2], "eth0"), (&second[3], "eth0"));
    let relay =
        config(&first[1], "gptp.profile = 'automotive'\nport.up0.role = 'slave'\nport.down0.role = 'master'");
    let from_ptp4l = |role| format!("-i eth0 --no-system-clock --config {CONFIGS}/automotive-{role}.cfg");
    let running = [
        first[0].ptp4l("automotive-master.cfg", "-i down0"),
        first[1].tsnd(&format!("{relay} --no-system-clock")),
        first[2].ptp4l("automotive-slave.cfg", "-i up0 --step_threshold 0.00002"),
        second[0].tsnd(&from_ptp4l("master")),
        second[1].ptp4l("automotive-slave.cfg", "-i eth0"),
        second[2].ptp4l("automotive-master.cfg", "-i eth0"),
        second[3].tsnd(&from_ptp4l("slave")),
    ];
    sleep(60.0);
    for group in [&first[..], &second[..2], &second[2..]] {
        assert_within(300, 5.0, group);
    }
    // Each side has had the other slow down to one Sync a second.
    assert_eq!(
        [port(&second[0], "eth0"), port(&second[3], "eth0")].map(|port| port["log-sync-interval"].clone()),
        [0, 0]
    );
    assert_eq!(port(&second[0], "eth0")["counters"]["tx-announce"], 0);
    assert!(running[6].log().contains("servo_offset_threshold 30 is not honoured"));
}

#[test]
#[ignore = "needs the lab guest"]
fn tshark_decodes_every_message_and_finds_nothing_wrong() {
    let mut lab = Lab::new(5);
    let hosts = lab.chain(2);
    let capture = Capture::start_with(&hosts[2], "up0", "ether proto 0x88f7");
    let settings = "gptp = { domains = [0, 1], locked-log-sync-interval = -2 }";
    let start = |index: usize| {
        hosts[index].tsnd(&format!(
            "{} {} --no-system-clock",
            Lab::chain_ports(index, 2),
            config(&hosts[index], settings)
        ))
    };
    let daemons = [0, 1, 2].map(start);
    sleep(6.0);
    drop(daemons);
    let path = capture.path.clone();
    let frames = capture.finish().len();
    let decoded = hosts[0].run(&format!("tshark -n -V -r {path}")).stdout;
    assert_eq!(decoded.matches("Precision Time Protocol").count(), frames);
    assert!(!decoded.contains("Malformed") && !decoded.contains("Expert Info"), "{decoded}");
    for words in [
        "Sync Message",
        "Peer_Delay_Req Message",
        "Peer_Delay_Resp Message",
        "Peer_Delay_Resp_Follow_Up Message",
        "Follow Up information TLV",
        "Path trace TLV",
        "Message Interval Request TLV",
        "gPTP-capable TLV",
        "CMLDS",
    ] {
        assert!(decoded.to_lowercase().contains(&words.to_lowercase()), "tshark saw no {words}");
    }
}

#[test]
#[ignore = "needs the lab guest"]
fn pmc_reads_the_data_sets_and_phc2sys_follows_them() {
    let mut lab = Lab::new(6);
    let hosts = lab.chain(2);
    let _daemons = crate::time::start_chain(&hosts);
    let [leader, own] = [0, 1].map(|index| text(&hosts[index].status()["time"]["identity"]).to_owned());
    for (id, expected) in [
        ("DEFAULT_DATA_SET", format!("twoStepFlag 1 slaveOnly 0 numberPorts 2 priority1 101 clockClass 248 clockAccuracy 0xfe offsetScaledLogVariance 0xffff priority2 248 clockIdentity {own} domainNumber 0")),
        ("CURRENT_DATA_SET", "stepsRemoved 1 offsetFromMaster".into()),
        ("PARENT_DATA_SET", format!("parentPortIdentity {leader}-1 parentStats 0")),
        ("PARENT_DATA_SET", format!("grandmasterPriority1 100 gm.ClockClass 248 gm.ClockAccuracy 0xfe gm.OffsetScaledLogVariance 0xffff grandmasterPriority2 248 grandmasterIdentity {leader}")),
        ("TIME_PROPERTIES_DATA_SET", "currentUtcOffset 37 leap61 0 leap59 0 currentUtcOffsetValid 1 ptpTimescale 1".into()),
        ("PORT_DATA_SET", format!("portIdentity {own}-1 portState SLAVE")),
        ("PORT_DATA_SET", "logAnnounceInterval 0 announceReceiptTimeout 3 logSyncInterval -3 delayMechanism 2 logMinPdelayReqInterval 0 versionNumber 2".into()),
        ("TIME_STATUS_NP", format!("gmPresent true gmIdentity {leader}")),
        ("GRANDMASTER_SETTINGS_NP", "clockClass 248 clockAccuracy 0xfe offsetScaledLogVariance 0xffff currentUtcOffset 37".into()),
        ("PORT_DATA_SET_NP", "neighborPropDelayThresh 800 asCapable 1".into()),
        ("SUBSCRIBE_EVENTS_NP", "duration 0 NOTIFY_PORT_STATE off".into()),
        ("PORT_PROPERTIES_NP", format!("portIdentity {own}-2 portState MASTER timestamping HARDWARE interface down0")),
        ("PORT_STATS_NP", "rx_Delay_Req 0 rx_Pdelay_Req".into()),
    ] {
        for transport in [0, 1] {
            let answer = pmc(&hosts[1], transport, &[&format!("GET {id}")]);
            assert!(answer.contains(&expected), "{id}: {answer}");
        }
    }
    let after = |answer: String, key: &str| -> f64 {
        answer.split(key).nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap()
    };
    assert!((after(pmc(&hosts[1], 1, &["GET CURRENT_DATA_SET"]), "meanPathDelay") - 300.0).abs() < 20.0);
    assert!((20.0..400.0).contains(&after(pmc(&hosts[1], 1, &["GET PORT_STATS_NP"]), "rx_Sync")));

    // This pmc is older than PORT_HWCLOCK_NP, so the request is spelled out.
    let socket = std::os::unix::net::UnixDatagram::bind(hosts[2].path("raw")).unwrap();
    let request = [&[0x1d, 2, 0, 54][..], &[0; 30], &[0xff; 10], &[0; 4], &[0, 1, 0, 2, 0xc0, 0x09]].concat();
    socket.send_to(&request, hosts[2].path("ptp4l")).unwrap();
    let mut reply = [0; 100];
    assert_eq!(socket.recv(&mut reply).unwrap(), 70);
    assert!(hosts[2].run("ethtool -T up0").stdout.contains(&format!(
        "PTP Hardware Clock: {}\n",
        u32::from_be_bytes(reply[64..68].try_into().unwrap())
    )));

    let _phc2sys = hosts[2].spawn(&format!("phc2sys -a -r -S 0.00002 -q -m -z {}", hosts[2].path("ptp4l")));
    sleep(25.0);
    let worst = Errors::watch(3.0, |offsets| offsets.of(&hosts[0])).worst();
    assert!(worst < 1_000, "the system clock was {worst} ns off");
}
