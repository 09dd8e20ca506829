//! Applications that know nothing of TSN, over planned streams.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use tsn_lab::capture::Capture;
use tsn_lab::network::{Network, Nics};
use tsn_lab::traffic::{Load, Receiver, Sender};
use tsn_lab::{Host, Lab, example, items, named, number, sleep, text};

use crate::streams::check_windows;

fn every(millis: u64, bytes: usize) -> Load {
    Load { bytes, burst: 1, segments: 1, period: Duration::from_millis(millis) }
}

#[test]
#[ignore = "needs the lab guest"]
fn plain_udp_multicast_travels_as_its_stream_and_to_its_listeners_only() {
    let mut lab = Lab::new(1);
    let network = Network::start(
        &mut lab,
        &[example("shapes-topology.toml"), example("shapes-groups.json")],
        Nics::Plain,
    );
    // With a querier, a Linux bridge left to itself would drop the stream.
    network["switch"].run("ip link set br0 type bridge mcast_query_response_interval 10 mcast_querier 1");
    network.apply();
    let receivers =
        ["host3", "host4", "host5"].map(|name| Receiver::bind(&network[name], "239.255.255.1:7421"));
    let capture = Capture::start(&network["host5"], "eth0");
    let flood = network.flood(&[("host1", "host5"), ("host2", "host5")]);
    // The talker has promised to be on time. Early is as good, but a frame that comes as its window closes is not.
    let now = Duration::from(nix::time::clock_gettime(nix::time::ClockId::CLOCK_TAI).unwrap());
    std::thread::sleep(Duration::from_micros(2_700 - u64::from(now.subsec_micros()) % 2_000));
    let sender = Sender::start(&network["host1"], "239.255.255.1:7421", every(2, 972));
    sleep(1.0);
    let sent: Vec<u64> = (0..sender.finish()).collect();
    drop(flood);
    let streams = [("02-00-00-00-00-01:00-01", sent.len()), ("02-00-00-00-00-02:00-01", 0)];
    check_windows(&network.plan, "switch", "p5", &capture.finish(), &streams);
    assert!(sent.len() > 400);
    assert_eq!(receivers.map(|receiver| receiver.take()), [sent.clone(), Vec::new(), sent]);
}

/// Two hosts with IPv4 and IPv6 addresses, and a stream of each kind of match from one to the other.
const MATCHES: &str = r#"
    version = 1
    network = { vlan = 100 }
    node.a.port.eth0.mac = "02:00:00:00:00:01"
    node.b.port.eth0.mac = "02:00:00:00:00:02"
    link = [{ ends = ["a:eth0", "b:eth0"] }]
"#;

fn two_hosts(lab: &mut Lab, streams: &[(&str, &str)]) -> Network {
    let stream = |(name, more): &(&str, &str)| {
        format!(
            "[stream.{name}]\ntalker = 'a'\nlisteners = ['b']\nshaper = 'priority'\ninterval = '1ms'\nmax-frame-size = 200\n{more}\n"
        )
    };
    let profile = lab
        .host_without_clock("files")
        .write("matches.toml", &(MATCHES.to_owned() + &streams.iter().map(stream).collect::<String>()));
    let network = Network::start(lab, &[profile], Nics::Plain);
    network.apply();
    network
}

fn frames(host: &Host, stream: &str) -> i64 {
    number(&named(&host.status()["config"]["streams"], stream)["frames"])
}

#[test]
#[ignore = "needs the lab guest"]
fn every_kind_of_match_reaches_its_listener() {
    let streams = [
        ("none", ""),
        ("mac", "match = { destination-mac = '91:e0:f0:00:fe:00' }"),
        ("unicast", "match = { destination-mac = '02:00:00:00:00:02', ethertype = 0x88a4 }"),
        (
            "tagged",
            "match = { destination-mac = '01:00:5e:01:02:03', vlan = 7, pcp = 2, ethertype = 0x1ce8 }",
        ),
        ("dscp", "match = { source-ip = '192.0.2.1', destination-ip = '192.0.2.2', dscp = 46 }"),
        (
            "six",
            "match = { destination-ip = 'ff05::7', protocol = 'udp', source-port = 5, destination-port = 6 }",
        ),
        ("sctp", "match = { destination-ip = '239.1.1.1', protocol = 'sctp', destination-port = 6 }"),
    ];
    let mut lab = Lab::new(2);
    let network = two_hosts(&mut lab, &streams);
    let capture = Capture::start_with(&network["b"], "eth0", "-p -Q in -s 64");
    let deliveries = network.measure(1.0, true);
    assert!(deliveries.iter().all(|delivery| delivery.report["received"] == 1000), "{deliveries:#?}");
    let captured = capture.finish();
    for stream in items(&network.plan["streams"]) {
        let own = captured.iter().filter(|frame| frame.destination() == text(&stream["destination-mac"]));
        assert_eq!(
            own.filter(|frame| frame.tag() == Some((100, 4)) && frame.length == 218).count(),
            1000,
            "{}",
            stream["name"]
        );
        assert_eq!(
            [&network["a"], &network["b"]].map(|host| frames(host, text(&stream["name"]))),
            [1000; 2],
            "{}",
            stream["name"]
        );
    }
    assert_eq!(number(&network["a"].status()["config"]["ports"][0]["counters"][1]["sent"]), 7000);
}

#[test]
#[ignore = "needs the lab guest"]
fn unicast_udp_and_tcp_are_restored_for_ordinary_sockets() {
    let streams = [
        ("four", "match = { protocol = 'udp', destination-ip = '192.0.2.2', destination-port = 7000 }"),
        ("six", "match = { protocol = 'udp', destination-ip = '2001:db8::2', destination-port = 7000 }"),
        ("tcp", "match = { protocol = 'tcp', destination-port = 7001 }"),
    ];
    let mut lab = Lab::new(3);
    let network = two_hosts(&mut lab, &streams);
    let (a, b) = (&network["a"], &network["b"]);
    a.run("ip address add 2001:db8::1/64 dev eth0 nodad");
    b.run("ip address add 2001:db8::2/64 dev eth0 nodad");
    for (stream, address) in [("four", "192.0.2.2:7000"), ("six", "[2001:db8::2]:7000")] {
        let receiver = Receiver::bind(b, address);
        let sender = Sender::start(a, address, every(5, 100));
        sleep(0.5);
        let sent = sender.finish();
        assert_eq!((receiver.take(), frames(b, stream)), ((0..sent).collect(), sent as i64));
        // The kernel checks the headers and checksums of test frames like any others.
        a.tsnctl(&format!("talk {stream} --count 10")).ok();
        sleep(0.1);
        assert_eq!(receiver.take().len(), 10, "{stream}");
    }

    let server = b.inside(|| TcpListener::bind("192.0.2.2:7001")).unwrap();
    a.inside(|| {
        TcpStream::connect_timeout(&"192.0.2.2:7001".parse().unwrap(), Duration::from_secs(1))?
            .write_all(b"hello")
    })
    .unwrap();
    let mut greeting = String::new();
    server.accept().unwrap().0.read_to_string(&mut greeting).unwrap();
    assert!(greeting == "hello" && frames(b, "tcp") >= 3);
}

#[test]
#[ignore = "needs the lab guest"]
fn a_socket_that_was_connected_before_the_plan_keeps_working() {
    let mut lab = Lab::new(4);
    let network = Network::start(&mut lab, &[example("cell.toml")], Nics::Plain);
    let receiver = Receiver::bind(&network["drive"], "192.0.2.3:4000");
    // Each remembers a queue, and some will remember the one that is about to get etf.
    let connect = |_| {
        std::net::UdpSocket::bind("0.0.0.0:0")
            .and_then(|socket| socket.connect("192.0.2.3:4000").map(|()| socket))
    };
    let sockets: Vec<_> =
        network["plc"].inside(move || (0..32).map(connect).collect::<Result<_, _>>()).unwrap();
    let arrivals = || {
        sockets.iter().for_each(|socket| assert_eq!(socket.send(&[0; 8]).unwrap(), 8));
        sleep(0.1);
        receiver.take().len()
    };
    assert_eq!([arrivals(), arrivals()], [32; 2]);
    network.apply();
    assert_eq!(arrivals(), 32);
}

#[test]
#[ignore = "needs the lab guest"]
fn stations_that_have_only_another_cncs_status_keep_to_it() {
    let mut lab = Lab::new(1);
    let files = [example("shapes-topology.toml"), example("shapes-groups.json")];
    let (network, files) = (Network::start(&mut lab, &files, Nics::Plain), files.join(" "));
    let cnc = &network["switch"];
    cnc.tsnctl(&format!("apply {files} --node switch")).ok();
    let status = cnc.write("status.json", &cnc.tsnctl(&format!("plan {files} --emit status")).ok().stdout);
    // Each finds its part by its address.
    ["host2", "host5"]
        .into_iter()
        .for_each(|name| drop(network[name].tsnctl(&format!("apply {status}")).ok()));

    let receiver = Receiver::bind(&network["host5"], "239.255.255.2:7422");
    let capture = Capture::start(&network["host5"], "eth0");
    let flood = network.flood(&[("host2", "host5")]);
    let sender = Sender::start(&network["host2"], "239.255.255.2:7422", every(2, 972));
    sleep(0.3);
    let sent: Vec<u64> = (0..sender.finish()).collect();
    drop(flood);
    // The bridge lets the stream in only at the offset that the Status gives.
    assert!(number(&network.plan["streams"][1]["offset-ns"]) > 100_000);
    check_windows(
        &network.plan,
        "switch",
        "p5",
        &capture.finish(),
        &[("02-00-00-00-00-02:00-01", sent.len())],
    );
    assert!(sent.len() > 100 && receiver.take() == sent);
}
