//! Whole networks, configured from one place through real sshd, lldpd and NETCONF servers.

mod bridges;
mod failures;
pub(crate) mod management;

use serde_json::Value;
use tsn_lab::network::{Network, Nics};
use tsn_lab::{Lab, items, named, number, text, wait_until};

use management::Management;

const SIX_NODES: &str = r#"version = 1
[node]
plc.port.eth0 = { model = "i225", mac = "02:00:00:00:00:01" }
camera.port.eth0 = { model = "i210", mac = "02:00:00:00:00:02" }
drive.port.eth0 = { model = "i226", mac = "02:00:00:00:00:03" }
panel.port.eth0 = { mac = "02:00:00:00:00:04" }
left.bridge = true
right.bridge = true

[[link]]
ends = ["camera:eth0", "left:p2"]
[[link]]
ends = ["drive:eth0", "right:p1"]
[[link]]
ends = ["left:p1", "plc:eth0"]
[[link]]
ends = ["left:p3", "right:p3"]
[[link]]
ends = ["panel:eth0", "right:p2"]
"#;

const STREAMS: &str = r#"version = 1
[stream.servo]
talker = "plc"
listeners = ["drive"]
shaper = "scheduled"
interval = "2ms"
max-frame-size = 128
max-latency = "400us"
match = { protocol = "udp", destination-ip = "192.0.2.3", destination-port = 7421 }

[stream.video]
talker = "camera"
listeners = ["panel"]
shaper = "credit"
interval = "2ms"
max-frame-size = 1200
match = { protocol = "udp", destination-ip = "192.0.2.4", destination-port = 5004 }
"#;

fn check_found(found: &str) {
    let [found, built]: [Value; 2] = [found, SIX_NODES].map(|text| toml::from_str(text).unwrap());
    let ends =
        |profile: &Value| items(&profile["link"]).iter().map(|link| link["ends"].clone()).collect::<Vec<_>>();
    assert_eq!(ends(&found), ends(&built));
    for link in items(&found["link"]) {
        // The cables have 300 ns, and a measurement is rounded up.
        assert!(
            link["speed"] == "1Gbit/s" && ["300ns", "350ns"].contains(&text(&link["propagation-delay"])),
            "{link}"
        );
    }
    assert_eq!(found["node"].as_object().unwrap().len(), 6);
    for (name, node) in built["node"].as_object().unwrap() {
        let own = &found["node"][name];
        assert!(own["bridge"] == node["bridge"] && own["hardware"].is_null(), "{name}: {own}");
        assert_eq!(own["port"]["eth0"], node["port"]["eth0"], "{name}");
    }
}

#[test]
#[ignore = "needs the lab guest"]
fn six_nodes_are_discovered_and_deployed_and_keep_their_bounds() {
    let mut lab = Lab::new(80);
    let mut management = Management::new(&mut lab);
    let operator = management.operator.clone();
    let files = [operator.write("built.toml", SIX_NODES), operator.write("streams.toml", STREAMS)];
    let mut network = Network::build(&mut lab, &files, Nics::AsNamed);
    network.hosts().iter().for_each(|host| management.add_host(host, "lldpd -d -k -M 1 &"));
    network.start_daemons();
    network.wait_sync();

    let found = management.tsnctl("discover plc --follow").ok();
    println!("{}", found.stdout);
    assert_eq!(found.stderr, "found 6 nodes and 5 links\n");
    check_found(&found.stdout);
    let profile = format!("{} {}", operator.write("found.toml", &found.stdout), files[1]);
    operator.run(&format!("tsnctl check {profile}"));

    let deployed = management.tsnctl(&format!("deploy {profile}")).ok();
    println!("{}{}", deployed.stdout, deployed.stderr);
    assert!(
        deployed.stdout.ends_with("deployed 2 streams on 6 nodes\n") && !deployed.stderr.contains("cabl")
    );
    wait_until("the gates run", 1.0, || network["left"].status()["config"]["state"] == "applied");
    let flood = network.flood(&[("plc", "drive"), ("camera", "panel")]);
    network.assert_bounds_hold(0.5);
    drop(flood);

    let table = management.tsnctl(&format!("status {profile}")).ok().stdout;
    println!("{table}");
    let rows: Vec<Vec<&str>> = table.lines().skip(1).map(|row| row.split_whitespace().collect()).collect();
    assert_eq!(
        rows.iter().map(|row| row[0]).collect::<Vec<_>>(),
        ["camera", "drive", "left", "panel", "plc", "right"]
    );
    assert!(rows.iter().all(|row| row[1] == "applied" && ["locked", "grandmaster"].contains(&row[2])));
    assert_eq!(rows[2][5..], ["2", "500", "0"]);

    // The same profile with two cables crossed, and one that is shorter than it is.
    let crossed = found.stdout.replace("\"drive:eth0\", \"right:p1\"", "\"drive:eth0\", \"right:p2\"");
    let crossed = crossed.replace("\"panel:eth0\", \"right:p2\"", "\"panel:eth0\", \"right:p1\"");
    let crossed =
        operator.write("crossed.toml", &crossed.replace("350ns", "300ns").replacen("300ns", "100ns", 1));
    let others = "--skip plc --skip panel --skip left";
    let report =
        management.tsnctl(&format!("--json deploy --dry-run {crossed} {} {others}", files[1])).ok().json();
    let warnings: Vec<&str> = items(&report["warnings"]).iter().map(text).collect();
    assert!(warnings[0].starts_with("the link of camera:eth0 has a delay of"), "{warnings:#?}");
    let cables = [
        "drive:eth0 is cabled to right:p1, but the profile has right:p2",
        "right:p1 is cabled to drive:eth0, but the profile has panel:eth0",
        "right:p2 is cabled to panel:eth0, but the profile has drive:eth0",
    ];
    assert_eq!(warnings[1..], cables);
    assert_eq!(number(&named(&network["right"].status()["config"]["streams"], "servo")["frames"]), 250);
}
