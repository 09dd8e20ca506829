//! Metrics, the health check and the live status, and the manual's sending example.

use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};

use tsn_lab::capture::Capture;
use tsn_lab::network::{Network, Nics};
use tsn_lab::{Host, Lab, items, named, number, profile, sleep, text, wait_until};

/// A quote, a backslash, a brace and a tag.
const AWKWARD: &str = r#""; rm \}<script>"#;

fn request(host: &Host, line: &'static str) -> String {
    let mut stream = host.inside(|| TcpStream::connect("127.0.0.1:9802").unwrap());
    stream.write_all(format!("{line} HTTP/1.1\r\nHost: tsnd\r\n\r\n").as_bytes()).unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response
}

fn metrics(host: &Host) -> String {
    sleep(1.1);
    let response = request(host, "GET /metrics");
    assert!(response.starts_with("HTTP/1.1 200 "), "{response}");
    response.split_once("\r\n\r\n").unwrap().1.into()
}

#[track_caller]
fn value(page: &str, series: &str) -> f64 {
    let found =
        page.lines().find_map(|line| line.strip_prefix("tsnd_")?.strip_prefix(series)?.strip_prefix(' '));
    found.unwrap_or_else(|| panic!("no {series} in {page}")).parse().unwrap()
}

#[test]
#[ignore = "needs the lab guest"]
fn metrics_and_the_health_check_follow_what_happens() {
    let mut lab = Lab::new(91);
    let redundant = "shaper = 'priority'; max-frame-size = 100; num-seamless-trees = 2";
    let timed = "shaper = 'scheduled'; launch-time = true; max-frame-size = 100; path = ['a:eth2', 'b']";
    let content = profile::network(&["a", "b"], &["a:eth0-b:eth0", "a:eth1-b:eth1", "a:eth2-b:eth2"])
        + &profile::stream(&format!("'{AWKWARD}'"), 1, redundant)
        + &profile::stream("timed", 2, timed);
    let network = Network::build(&mut lab, &[profile::save("metrics", &content)], Nics::Plain);
    let [a, b] = [&network["a"], &network["b"]];
    [a, b].into_iter().for_each(|host| drop(host.run("ip link set lo up")));
    let mut daemons = vec![a.tsnd("-i eth2 --no-system-clock --metrics --srp --synce")];
    let alone = a.tsnctl("status --check");
    assert!(alone.code == Some(1) && alone.stdout.contains("not synchronised"), "{alone:?}");
    assert_eq!(a.status()["problems"].as_array().map(Vec::len), Some(1));
    let idle = metrics(a);
    assert_eq!(["healthy", "config_applied", "synce_locked"].map(|name| value(&idle, name)), [0.0; 3]);
    daemons.clear();
    daemons.push(a.tsnd("-i eth2 --no-system-clock --metrics"));
    daemons.push(b.tsnd("-i eth2 --priority1 100 --metrics"));
    network.wait_sync();
    network.apply();
    for (host, last) in [(a, 1), (b, 2)] {
        host.run(&format!("ip address add 192.0.2.{last}/24 dev tsn0"));
        host.tsnctl("status --check").ok();
    }

    // Too large for the one stream, and without a launch time for the other.
    let socket = a.inside(|| UdpSocket::bind("0.0.0.0:0").unwrap());
    for (port, bytes) in [(1, 50), (1, 50), (1, 50), (1, 500), (2, 50)] {
        socket.send_to(&vec![0; bytes], ("192.0.2.2", port)).unwrap();
        sleep(0.01);
    }
    b.run("tc qdisc delete dev eth0 clsact");
    let [sent, came] = [a, b].map(metrics);
    let stream = r#"stream="\"; rm \\}<script>""#;
    for (page, series, expected) in [
        (
            &sent,
            r#"queue_dropped_frames_total{port="eth2",queue="0",role="launch-time",cause="launch-time"}"#
                .into(),
            1,
        ),
        (&sent, r#"queue_sent_frames_total{port="eth1",queue="1",role="priority"}"#.into(), 4),
        (&sent, r#"sync_state{state="locked"}"#.into(), 1),
        // The other port's count went with its filters.
        (&came, format!(r#"stream_dropped_frames_total{{{stream},cause="excess"}}"#), 1),
        (&came, format!(r#"frer_frames_total{{{stream},recovery="1",fate="passed"}}"#), 3),
        (&came, format!(r#"frer_frames_total{{{stream},recovery="1",fate="discarded"}}"#), 3),
        (&came, "repairs_total".into(), 1),
        (&came, "healthy".into(), 1),
    ] {
        assert_eq!(value(page, &series), f64::from(expected), "{series}");
    }
    assert!((280e-9..320e-9).contains(&value(&sent, r#"gptp_link_delay_seconds{domain="0",port="eth2"}"#)));
    let manual = include_str!("../../../docs/monitoring.md");
    for name in came
        .lines()
        .chain(idle.lines())
        .filter_map(|line| line.strip_prefix("# TYPE tsnd_")?.split(' ').next())
    {
        assert!(manual.contains(&format!("`{name}`")), "the manual lacks {name}");
    }
    let promtool =
        std::env::var("TSN_LAB_SERVERS").expect("promtool, from scripts/test") + "/usr/bin/promtool";
    let pages =
        [("sent", sent), ("came", came), ("idle", idle)].map(|(name, page)| a.write(name, &page)).join(" ");
    a.spawn_words(&["sh", "-ec", &format!("for page in {pages}; do {promtool} check metrics <$page; done")])
        .finish()
        .ok();

    // Only this host is served, and a client that says nothing is in nobody's way.
    assert!(a.inside(|| TcpStream::connect("192.0.2.2:9802").is_err()));
    let _silent = b.inside(|| TcpStream::connect("127.0.0.1:9802").unwrap());
    assert!(
        request(b, "GET /").starts_with("HTTP/1.1 404") && request(b, "\u{0}").starts_with("HTTP/1.1 400")
    );

    let watch = b.spawn_tsnctl("--json status --watch");
    let last =
        || serde_json::from_str(watch.log().lines().last().unwrap_or("")).unwrap_or(serde_json::Value::Null);
    wait_until("the watch shows health", 2.0, || last()["problems"] == serde_json::json!([]));
    a.run("ip link set eth1 down");
    wait_until("it shows the cut", 2.0, || {
        items(&last()["problems"]).iter().any(|it| text(it).starts_with("eth1 has no link"))
    });
    assert!(b.tsnctl("status --check").code == Some(1) && b.tsnctl("status").code == Some(0));
    assert_eq!(value(&metrics(b), r#"port_up{port="eth1"}"#), 0.0);
    daemons.pop();
    wait_until("it outlasts the daemon", 2.0, || last()["error"]["kind"] == "unreachable");
}

#[test]
#[ignore = "needs the lab guest"]
fn programs_that_do_as_the_plan_says_keep_their_bounds() {
    let mut lab = Lab::new(92);
    let content = profile::network(
        &[
            "a; port.eth0 = { model = 'i226', mac = '02:00:00:00:00:01' }",
            "b; port.eth0.mac = '02:00:00:00:00:02'",
        ],
        &["a:eth0-b:eth0"],
    ) + &profile::stream(
        "timed",
        2,
        "shaper = 'scheduled'; launch-time = true; max-frame-size = 100",
    ) + "[stream.raw]\ntalker = 'a'\nlisteners = ['b']\nshaper = 'credit'\ninterval = '1ms'\nmax-frame-size = 100\n";
    let network = Network::start(&mut lab, &[profile::save("example", &content)], Nics::AsNamed);
    network.apply();
    let [a, b] = [&network["a"], &network["b"]];
    let [timed, raw] = ["timed", "raw"].map(|name| named(&network.plan["streams"], name));
    let _receiver = b.inside(|| UdpSocket::bind("192.0.2.2:2").unwrap());
    let capture = Capture::start(b, "eth0");

    assert_eq!(timed["application"], serde_json::json!({"timing": "launch-time"}));
    let [offset, ahead] = ["offset-ns", "send-ahead-ns"].map(|key| number(&timed[key]));
    assert_eq!(a.run(&format!("chrt --fifo 40 send 192.0.2.2 2 1000000 {offset} {ahead} 200")).stderr, "");

    let (interface, address) = (text(&raw["application"]["interface"]), text(&raw["destination-mac"]));
    a.run(&format!("ip address add 198.51.100.1/24 dev {interface}"));
    a.run(&format!("ip neighbour add 198.51.100.2 lladdr {address} dev {interface}"));
    let socket = a.inside(|| UdpSocket::bind("0.0.0.0:0").unwrap());
    let priority = number(&raw["application"]["socket-priority"]) as i32;
    nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::Priority, &priority).unwrap();
    socket.send_to(b"raw", "198.51.100.2:9").unwrap();

    let frames = capture.finish();
    let of = |stream: &serde_json::Value| {
        let own = frames.iter().filter(|frame| frame.destination() == text(&stream["destination-mac"]));
        own.inspect(|frame| assert_eq!(frame.tag(), Some((2, number(&stream["pcp"]))))).collect::<Vec<_>>()
    };
    assert_eq!([of(timed).len(), of(raw).len()], [200, 1]);
    for frame in of(timed) {
        let launch = i64::from_ne_bytes(frame.bytes[46..54].try_into().unwrap());
        assert_eq!(launch % 1_000_000, offset);
        assert!((-1_000..number(&timed["latency-ns"])).contains(&(frame.time_ns - launch)), "{frame:?}");
    }
}
