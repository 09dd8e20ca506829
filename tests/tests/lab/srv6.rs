//! Streams between islands, across routers that are plain Linux.

use std::net::Ipv6Addr;

use tsn_lab::capture::Capture;
use tsn_lab::network::Network;
use tsn_lab::{Lab, example, items, profile, text};

use super::redundancy::recovery;

/// Gives each routed link addresses, and each end a route to what lies beyond the other. A router
/// with a segment gets the End behaviour for it.
fn set_up_routing(network: &Network, file: &str) {
    let profile: serde_json::Value = toml::from_str(&std::fs::read_to_string(file).unwrap()).unwrap();
    let is_router = |node: &str| profile["node"][node]["router"] == true;
    for (link, number) in items(&profile["link"]).iter().zip(1..) {
        let ends = [0, 1].map(|end| text(&link["ends"][end]).split_once(':').unwrap());
        for (own, far) in [(0, 1), (1, 0)].into_iter().filter(|_| ends.iter().any(|end| is_router(end.0))) {
            let ((node, port), peer) = (ends[own], &profile["node"][ends[far].0]);
            let host = &network[node];
            host.run(&format!("ip address add fd01:{number}::{}/64 dev {port} nodad", own + 1));
            let beyond = peer["locator"].as_str().or(peer["segments"][0].as_str()).unwrap_or("default");
            host.run(&format!("ip -6 route add {beyond} via fd01:{number}::{} dev {port}", far + 1));
            if is_router(node) {
                host.inside(|| std::fs::write("/proc/sys/net/ipv6/conf/all/forwarding", "1").unwrap());
                let segment = profile["node"][node]["segments"][0].as_str();
                segment.map(|sid| {
                    host.run(&format!("ip route replace {sid} encap seg6local action End dev {port}"))
                });
            }
        }
    }
    // Until then, a router has no link-local address to ask for its neighbours from.
    tsn_lab::sleep(2.5);
}

fn cut(network: &Network, routers: &[&str], is_cut: bool) {
    for router in routers {
        network[router]
            .run(&format!("ip -6 rule {} pref 1 blackhole", if is_cut { "add" } else { "delete" }));
    }
}

#[test]
#[ignore = "needs the lab guest"]
fn a_stream_crosses_two_srv6_paths_and_survives_the_loss_of_either() {
    let (mut lab, file) = (Lab::new(1), example("srv6.toml"));
    let network = Network::start_without_gptp(&mut lab, std::slice::from_ref(&file));
    network["hall"]
        .tsnctl(&format!("apply {file} --node hall"))
        .fails(1, "has no IPv6 route to the segment fd00:0:0:1::1");
    set_up_routing(&network, &file);
    network["south"].run("tc qdisc add dev eth1 root netem delay 2500us");
    network.apply();
    let captures = [("studio", "wan0"), ("studio", "wan1"), ("mixer", "eth0")]
        .map(|(node, port)| Capture::start_with(&network[node], port, "-Q in -c 30"));
    network.assert_bounds_hold(0.1);
    for router in ["north", "south"] {
        cut(&network, &[router], true);
        network.assert_bounds_hold(0.1);
        cut(&network, &[router], false);
    }
    let counters = recovery(&network["studio"], "audio");
    assert_eq!([&counters["passed"], &counters["discarded"]], [300, 100]);

    // Locator, function 1, a flow id for each path, both flags, and the sequence number.
    let [north, south, island] = captures;
    let fields = [
        "ipv6.dst",
        "ipv6.routing.segleft",
        "ipv6.routing.nxt",
        "vlan.id",
        "vlan.etype",
        "udp.dstport",
        "_ws.malformed",
    ];
    let packets = north.dissect(&network["studio"], "udp", &fields);
    assert_eq!(packets[0], ["fd00::b:1:fe01:600:8000", "0", "143", "2", "0x0800", "5004", ""]);
    assert_eq!(packets[5][0], "fd00::b:1:fe01:600:8005");
    let sid = south.finish().into_iter().find(|frame| frame.length > 1200).unwrap().bytes[38..54].to_vec();
    assert_eq!(sid, "fd00::b:1:fe01:1600:8000".parse::<Ipv6Addr>().unwrap().octets());
    let restored = island.finish().into_iter().find(|frame| frame.length > 1200).unwrap();
    assert_eq!(
        (restored.length, &restored.bytes[12..24]),
        (1224, &[0x81, 0, 0x80, 2, 0xf1, 0xc1, 6, 0, 0x80, 0, 8, 0][..])
    );
}

#[test]
#[ignore = "needs the lab guest"]
fn a_relay_eliminates_and_replicates_again_between_routers() {
    let mut lab = Lab::new(2);
    let edge = |name: &str| format!("e{name}; bridge = true; locator = 'fd00:0:0:e{name}::/64'");
    let router = |name: &str, segments: &str| {
        format!("r{name}; router = true; processing-delay = '100us'; segments = [{segments}]")
    };
    let nodes = [
        "a; frer = false".into(),
        "b; frer = false".into(),
        edge("1"),
        edge("2"),
        edge("3"),
        router("1", "'fd00:1::1'"),
        router("2", ""),
        router("3", "'fd00:3::1'"),
        router("4", "'fd00:4::1'"),
    ];
    let links = [
        "a:eth0-e1:x",
        "e1:p-r1:p",
        "e1:q-r2:p",
        "r1:q-e2:p",
        "r2:q-e2:q",
        "e2:r-r3:p",
        "e2:s-r4:p",
        "r3:q-e3:p",
        "r4:q-e3:q",
        "e3:x-b:eth0",
    ];
    let keys = "shaper = 'priority'; max-frame-size = 1000";
    let streams = profile::stream("two", 7421, &format!("{keys}; num-seamless-trees = 2"))
        + &profile::stream("one", 7422, keys);
    let file =
        profile::save("relay", &(profile::network(&nodes.each_ref().map(String::as_str), &links) + &streams));
    let network = Network::start_without_gptp(&mut lab, std::slice::from_ref(&file));
    set_up_routing(&network, &file);
    network.apply();
    network.assert_bounds_hold(0.1);
    // One of these pairs cuts both trees, so that only the relay saves the stream.
    for routers in [["r1", "r3"], ["r1", "r4"]] {
        cut(&network, &routers, true);
        let delivery = network.measure(0.1, true).into_iter().find(|it| it.stream == "two").unwrap();
        assert!(delivery.is_perfect(), "without {routers:?}: {delivery:?}");
        cut(&network, &routers, false);
    }
    assert_eq!(["e2", "e3"].map(|node| recovery(&network[node], "two")["discarded"].clone()), [100, 100]);
}
