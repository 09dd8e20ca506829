//! Ports that the profile configures outright, and the scripts of `plan --emit tc`.

use std::time::Duration;

use tsn_lab::network::{Network, Nics};
use tsn_lab::traffic::{Load, Receiver, Sender};
use tsn_lab::{Lab, example, sleep};

use crate::offload::{hardware, pair};
use crate::transactions::objects;

#[test]
#[ignore = "needs the lab guest"]
fn a_port_is_configured_as_stated_and_as_its_script_would() {
    let mut lab = Lab::new(1);
    let (host, _peer) = pair(&mut lab, "i226");
    let _daemon = host.tsnd("--no-gptp");
    host.tsnctl(&format!("apply {}", example("by-hand.toml"))).ok();
    let applied = objects(&host);
    for words in [
        "map 0 0 0 3 0 2 0 1 0",
        "gatemask 0x4 interval 100000",
        "gatemask 0xb interval 900000",
        "idleslope 20000 offload 1",
        "delta 200000 offload on",
    ] {
        assert!(applied.contains(words), "{words}: {applied}");
    }
    assert!(
        hardware(&host, "eth0") == [1, 0b01, 0b10]
            && host.run("ip -d link show eth0.100").stdout.contains("egress-qos-map { 3:3 5:5 }")
    );

    host.tsnctl("clear").ok();
    host.tsnctl(&format!("plan {} --emit tc --out {}", example("by-hand.toml"), host.path("out"))).ok();
    host.run(&format!("sh {}", host.path("out/controller.sh")));
    sleep(1.0);
    assert_eq!((objects(&host), hardware(&host, "eth0")), (applied, [1, 0b01, 0b10]));
}

#[test]
#[ignore = "needs the lab guest"]
fn the_emitted_scripts_carry_the_cell_as_tsnd_does() {
    let mut lab = Lab::new(2);
    let network = Network::start(&mut lab, &[example("cell.toml")], Nics::AsNamed);
    let out = network["plc"].path("out");
    network["plc"].tsnctl(&format!("plan {} --emit tc --out {out}", example("cell.toml"))).ok();
    for node in ["plc", "camera", "drive", "switch"] {
        network[node].run(&format!("sh {out}/{node}.sh"));
        sleep(1.0);
    }
    sleep(3.0);
    // tsnd, reading back, finds nothing to mend but what this tc cannot say as exactly.
    for node in ["plc", "camera", "drive"] {
        let differences =
            network[node].tsnctl(&format!("diff {} --node {node}", example("cell.toml"))).stdout;
        assert!(
            !differences.contains("filter")
                && !differences.contains("VLAN")
                && !differences.contains("receive"),
            "{differences}"
        );
    }
    let _flood = network.flood(&crate::streams::CELL_FLOODS);
    let receivers = ["192.0.2.3:7421", "192.0.2.3:5004"].map(|at| Receiver::bind(&network["drive"], at));
    let senders =
        [("plc", "192.0.2.3:7421", 100), ("camera", "192.0.2.3:5004", 1172)].map(|(node, to, bytes)| {
            Sender::start(
                &network[node],
                to,
                Load { bytes, burst: 1, segments: 1, period: Duration::from_millis(2) },
            )
        });
    sleep(0.5);
    let sent = senders.map(|sender| sender.finish() as usize);
    sleep(0.1);
    assert_eq!(receivers.map(|receiver| receiver.take().len()), sent);
    let queues = network["switch"].json("tc -j -s qdisc show dev p3");
    let through = |parent: &str| {
        tsn_lab::items(&queues).iter().find(|qdisc| qdisc["parent"] == parent).unwrap()["packets"].clone()
    };
    assert_eq!([through("7473:2"), through("7473:1")], sent);
}
