//! What tsnd puts into the kernel, as `tc`, `ip` and `bridge` read it back, and what it leaves behind.

use serde_json::{Value, json};
use tsn_lab::network::{Network, Nics};
use tsn_lab::{Host, Lab, example, items, named, number, text};

fn under<'a>(qdiscs: &'a Value, parent: &str) -> &'a Value {
    let found = items(qdiscs)
        .iter()
        .find(|qdisc| qdisc["parent"] == parent || (parent == "root" && qdisc["root"] == true));
    found.unwrap_or_else(|| panic!("nothing under {parent}: {qdiscs:#}"))
}

#[track_caller]
fn assert_has(actual: &Value, expected: &Value) {
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&actual[key], value, "{key} in {actual:#}");
    }
}

fn check_qdiscs(host: &Host, port: &Value) {
    let (name, queues) = (text(&port["name"]), items(&port["queues"]));
    let class_of = |queue: usize| queues.len() - 1 - queue;
    // This iproute2 prints neither mqprio nor tbf's size table as JSON.
    if port["gates"].is_null() {
        let root = host.run(&format!("tc qdisc show dev {name} root")).stdout;
        let map: String = (0..16)
            .map(|priority| {
                format!(
                    "{} ",
                    if (8..8 + queues.len()).contains(&priority) { class_of(priority - 8) } else { 0 }
                )
            })
            .collect();
        let ranges: String = (0..queues.len()).map(|class| format!("({0}:{0}) ", class_of(class))).collect();
        assert!(
            root.contains("mqprio") && root.contains(&format!("map {map}")) && root.contains(ranges.trim()),
            "{root}"
        );
    }
    let qdiscs = host.json(&format!("tc -j qdisc show dev {name}"));
    if let Some(entries) = port["gates"]["entries"].as_array() {
        let entry = |(index, entry): (usize, &Value)| {
            let mask: usize = (0..queues.len())
                .filter(|queue| number(&entry["open-queues"]) >> queue & 1 == 1)
                .map(|queue| 1 << class_of(queue))
                .sum();
            json!({"index": index, "cmd": "S", "gatemask": if mask == 0 { "0".into() } else { format!("{mask:#x}") }, "interval": entry["duration-ns"]})
        };
        let ranges: Vec<Value> =
            (0..queues.len()).map(|class| json!({"offset": class_of(class), "count": 1})).collect();
        let schedule: Vec<Value> = entries.iter().enumerate().map(entry).collect();
        let (base, cycle) = (&port["gates"]["base-time-ns"], &port["gates"]["cycle-ns"]);
        let expected = json!({"tc": queues.len(), "queues": ranges, "clockid": "TAI", "base_time": base, "cycle_time": cycle, "schedule": schedule});
        assert_has(&under(&qdiscs, "root")["options"], &expected);
    }
    for (index, queue) in queues.iter().enumerate() {
        let child = under(&qdiscs, &format!("7473:{}", index + 1));
        let credit = &queue["credit"];
        let (kind, options) = if credit.is_object() {
            assert_eq!(
                under(&qdiscs, &format!("{}1", text(&child["handle"])))["options"]["limit"],
                queue["limit-frames"]
            );
            let [idle, send, high, low] =
                ["idle-slope-kbps", "send-slope-kbps", "hi-credit-bytes", "lo-credit-bytes"]
                    .map(|key| &credit[key]);
            (
                "cbs",
                json!({"idleslope": idle, "sendslope": send, "hicredit": high, "locredit": low, "offload": 0}),
            )
        } else if queue["launch-delta-ns"].is_number() {
            ("etf", json!({"clockid": "TAI", "delta": queue["launch-delta-ns"], "offload": "off"}))
        } else if let Some(pace) = queue["pace-bps"].as_i64() {
            ("tbf", json!({"rate": pace / 8}))
        } else {
            ("pfifo", json!({"limit": queue["limit-frames"]}))
        };
        assert_eq!(child["kind"], kind);
        assert_has(&child["options"], &options);
    }
}

/// The actions of the filter that has these keys.
fn actions(host: &Host, port: &str, hook: &str, keys: &Value) -> Vec<Value> {
    let filters = host.json(&format!("tc -j filter show dev {port} {hook}"));
    let has_keys = |filter: &&Value| {
        keys.as_object().unwrap().iter().all(|(key, value)| filter["options"]["keys"][key] == *value)
    };
    let found =
        items(&filters).iter().find(has_keys).unwrap_or_else(|| panic!("no filter for {keys}: {filters:#}"));
    items(&found["options"]["actions"]).to_vec()
}

#[test]
#[ignore = "needs the lab guest"]
fn the_kernel_has_what_the_plan_says() {
    let mut lab = Lab::new(1);
    let network = Network::start(&mut lab, &[example("cell.toml")], Nics::Plain);
    network.apply();
    for node in items(&network.plan["nodes"]) {
        let used = items(&node["ports"]).iter().filter(|port| !items(&port["queues"]).is_empty());
        used.for_each(|port| check_qdiscs(&network[text(&node["name"])], port));
    }

    let (plc, switch, drive) = (&network["plc"], &network["switch"], &network["drive"]);
    let servo = named(&network.plan["streams"], "servo");
    let (address, queue) = (text(&servo["destination-mac"]), number(&servo["hops"][0]["queue"]));
    let on_the_wire = json!({"dst_mac": address, "vlan_id": 100});
    let talker = plc
        .run("tc filter show dev eth0 egress protocol ip")
        .stdout
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ");
    for words in [
        "ip_proto udp dst_ip 192.0.2.3 dst_port 7421".to_owned(),
        format!("skbmod pipe set dmac {address}"),
        "vlan push id 100 protocol 802.1Q priority 5 pipe".to_owned(),
        format!("skbedit queue_mapping {queue} priority :{:x} pass", 8 + queue),
    ] {
        assert!(talker.contains(&words), "{words}: {talker}");
    }
    let ingress = switch.run("tc filter show dev p1 ingress").stdout;
    let (policing, gate) = (&servo["policing"], &servo["policing"]["gate"]);
    let micros = |nanos: i64| nanos / 1000;
    for words in [
        format!(
            "mtu 142b pkts_rate {} pkts_burst {} action drop/pipe",
            policing["frames-per-second"],
            micros(number(&policing["burst-ns"])) * number(&policing["frames-per-second"]) / 1_000_000
        ),
        format!("gate-state open \tinterval {}us", micros(number(&gate["length-ns"]) + 500)),
        "(Egress Redirect to device p3) stolen".into(),
    ] {
        assert!(ingress.contains(&words), "{words}: {ingress}");
    }

    assert_has(
        &actions(switch, "p3", "egress", &on_the_wire)[0],
        &json!({"kind": "skbedit", "queue_mapping": servo["hops"][1]["queue"]}),
    );
    let listener = drive.run("tc filter show dev eth0 ingress").stdout;
    assert!(
        ["set dmac 02:00:00:00:00:03", "set dmac 01:00:5e:7f:00:02", "pop", "ptype host"]
            .iter()
            .all(|words| listener.contains(words))
    );
    assert!(drive.run("ip maddress show dev eth0").stdout.contains(&format!("{address} static")));

    let vlan = |host: &Host| host.json("ip -j -d link show eth0.100")[0]["linkinfo"]["info_data"].clone();
    assert_has(&vlan(plc), &json!({"id": 100, "egress_qos": [{"from": 5, "to": 5}]}));
    assert_has(
        &vlan(drive),
        &json!({"id": 100, "ingress_qos": [{"from": 3, "to": 3}, {"from": 5, "to": 5}]}),
    );
    assert_eq!(plc.json("ip -j address show eth0.100")[0]["addr_info"], json!([]));

    for port in items(&switch.json("bridge -j vlan show")).iter().filter(|port| port["ifname"] != "br0") {
        assert!(items(&port["vlans"]).contains(&json!({"vlan": 100})), "{port}");
    }
    let database = switch.json("bridge -j mdb show");
    let entries = items(&database[0]["mdb"])
        .iter()
        .filter(|entry| entry["state"] == "permanent" && entry["vid"] == 100);
    let mut entries: Vec<(&str, &str)> =
        entries.map(|entry| (text(&entry["grp"]), text(&entry["port"]))).collect();
    entries.sort_unstable();
    let [trigger, video] =
        ["trigger", "video"].map(|name| text(&named(&network.plan["streams"], name)["destination-mac"]));
    assert_eq!(entries, [(address, "p3"), (trigger, "p2"), (trigger, "p3"), (video, "p3")]);
}

#[test]
#[ignore = "needs the lab guest"]
fn clear_leaves_every_port_as_it_was_found() {
    let mut lab = Lab::new(2);
    let mut network = Network::start(&mut lab, &[example("cell.toml")], Nics::Plain);
    // What others have made must outlast us, even where we would have made the same.
    network["drive"].run("ip link add link eth0 name mine up type vlan id 100 egress-qos-map 1:2");
    network["drive"].run("tc qdisc add dev eth0 clsact");
    network["drive"].run("tc filter add dev eth0 ingress protocol arp flower action pass");
    network["switch"].run("bridge vlan add dev p2 vid 100");
    tsn_lab::sleep(3.0);
    let hosts = network.hosts();
    let before: Vec<String> = hosts.iter().map(Host::kernel_state).collect();

    network.apply();
    assert!(hosts.iter().zip(&before).all(|(host, before)| host.kernel_state() != *before));
    // A daemon that has been killed still knows what is its own.
    network.restart("switch");
    for (host, before) in hosts.iter().zip(before) {
        host.tsnctl("clear").ok();
        assert_eq!(host.kernel_state(), before, "{}", host.name);
        assert_eq!(host.status()["config"], Value::Null);
    }
}

#[test]
#[ignore = "needs the lab guest"]
fn one_host_needs_no_topology_and_no_node_name() {
    let mut lab = Lab::new(3);
    let (a, b) = (lab.host("a"), lab.host("b"));
    lab.cable((&a, "eth0"), (&b, "eth0"));
    let _daemons = [&a, &b].map(|host| host.tsnd("--no-gptp"));
    let profile = example("this-host.toml");
    for host in [&a, &b] {
        host.tsnctl(&format!("apply {profile}")).ok();
    }
    check_qdiscs(&a, &a.tsnctl(&format!("--json plan {profile}")).json()["nodes"][0]["ports"][0]);
    assert!(a.tsnctl(&format!("apply {profile}")).ok().stdout.contains("nothing had to change"));

    let listener = b.spawn_tsnctl("--json listen audio");
    tsn_lab::sleep(0.3);
    a.tsnctl("talk audio --duration 1s").ok();
    assert_eq!(listener.finish().ok().json()["received"], 8000);
}
