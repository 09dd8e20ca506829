use tsn_profiles::{Profile, Source};

use super::*;
use crate::network::cabling::compare;

fn mac(last: u8) -> MacAddress {
    MacAddress([2, 0, 0, 0, 0, last])
}

/// Its ports are `eth0` and so on, each with the end of its address and the neighbours that it hears.
fn host(ports: &[(u8, &[Neighbor])]) -> Inventory {
    let name = |index| format!("eth{index}");
    let port = |(index, (last, _)): (usize, &(u8, _))| Port {
        name: name(index),
        mac: Some(mac(*last)),
        has_carrier: true,
        speed: Some(BitRate(100_000_000)),
        ..Port::default()
    };
    let heard = ports.iter().enumerate().flat_map(|(index, (_, heard))| {
        heard.iter().map(move |neighbor| Neighbor { heard_on: name(index), ..neighbor.clone() })
    });
    Inventory {
        host_name: Some("debian".into()),
        ports: ports.iter().enumerate().map(port).collect(),
        gptp_delays_ns: (0..ports.len()).map(|index| (name(index), Some(Nanos(601)))).collect(),
        neighbors: Ok(heard.collect()),
    }
}

fn at(last: u8, name: &str, port: &str) -> Neighbor {
    let (chassis, port_mac) = (mac(last).to_string(), Some(mac(last)));
    Neighbor { chassis, port_mac, name: Some(name.into()), port: port.into(), ..Neighbor::default() }
}

fn read(text: &str) -> Profile {
    Profile::read(&[Source::new("found", text)]).unwrap_or_else(|error| panic!("{error}\n{text}"))
}

#[test]
fn whatever_neighbours_call_themselves_the_file_has_one_node_for_each() {
    for name in ["a", "A", "x\"]\n[stream.y]", "\u{1b}[2J", "n:1", " ", "'''", &"é".repeat(300)] {
        let own = host(&[(1, &[at(8, name, name)]), (2, &[at(9, name, name)])]);
        let text = Topology::new(&[("a", &own)], &[]).to_toml();
        let profile = read(&text);
        assert_eq!((profile.node_count(), profile.stream_count()), (3, 0), "{text}");
        assert!(!text.contains(|c: char| c.is_control() && c != '\n'));
        assert_eq!(compare(&profile, &profile.plan(), &[("a", &own)]), [""; 0]);
    }
}

#[test]
fn hosts_of_one_name_and_ports_of_one_address_are_told_apart() {
    let switch = host(&[(1, &[at(2, "debian", "eth0")]), (1, &[at(3, "debian", "eth0")])]);
    let (a, b) = (host(&[(2, &[at(1, "debian", "eth0")])]), host(&[(3, &[at(1, "debian", "eth1")])]));
    let hosts = [("switch", &switch), ("a", &a), ("b", &b)];
    let found = Topology::new(&hosts, &[]);
    let text = found.to_toml();
    let link = "ends = [\"b:eth0\", \"switch:eth1\"]\nspeed = \"100Mbit/s\"\npropagation-delay = \"650ns\"";
    assert!(found.warnings.is_empty() && found.counts() == (3, 2) && text.contains(link), "{found:#?}");

    let warnings = |text: &str| compare(&read(text), &read(text).plan(), &hosts);
    assert_eq!(warnings(&text), [""; 0]);
    let crossed = warnings(&text.replace("\"a:", "\"c:").replace("\"b:", "\"a:").replace("\"c:", "\"b:"));
    assert!(crossed.contains(&"a:eth0 is cabled to switch:eth0, but the profile has switch:eth1".into()));
    // The profile's own default is left out when it is converted, so this shows that we know the same one.
    let short = text.replace("650ns", "550ns");
    assert!(!read(&short).to_toml().unwrap().contains("propagation-delay"));
    assert_eq!(
        warnings(&short)[0],
        "the link of switch:eth0 has a delay of 601ns, and the bounds assume 550ns"
    );
}

#[test]
fn a_switch_that_passes_lldp_on_is_not_taken_for_a_cable() {
    let a = host(&[(1, &[at(2, "b", "eth0"), at(3, "c", "eth0")])]);
    let (b, c) = (host(&[(2, &[at(1, "a", "eth0")])]), host(&[(3, &[])]));
    let found = Topology::new(&[("a", &a), ("b", &b), ("c", &c)], &[]);
    assert_eq!(found.counts(), (3, 0));
    assert!(found.warnings[0].starts_with("a:eth0 hears 2 neighbours"), "{:?}", found.warnings);
    read(&found.to_toml());
}
