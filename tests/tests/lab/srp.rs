//! Stream reservation: MSRP and MVRP.

mod distributed;
mod hybrid;
mod neighbors;

use std::collections::BTreeMap;

use tsn_lab::network::{Network, Nics};
use tsn_lab::{Host, Lab, Process, items, number, sleep, wait_until};
use tsnd::api::{SrpState, SrpStreamStatus, StreamId};

/// Two bridges, and a third station on the first.
const TOPOLOGY: &str = r#"
version = 1
link = [
    { ends = ["talker:eth0", "near:p0"] },
    { ends = ["near:p1", "far:p0"] },
    { ends = ["far:p1", "listener:eth0"] },
    { ends = ["other:eth0", "near:p2"] },
]
[node]
talker.port.eth0.mac = "02:00:00:00:00:01"
listener.port.eth0.mac = "02:00:00:00:00:02"
other.port.eth0.mac = "02:00:00:00:00:03"
near.bridge = true
far.bridge = true
"#;
const PORTS: [(&str, &str); 5] = [
    ("talker", "-i eth0"),
    ("near", "-i p0 -i p1 -i p2"),
    ("far", "-i p0 -i p1"),
    ("listener", "-i eth0"),
    ("other", "-i eth0"),
];
/// The ports by which a stream goes from the talker to the listener.
const WAY: [(&str, &str); 3] = [("talker", "eth0"), ("near", "p1"), ("far", "p1")];
/// The slope of a class without streams.
const IDLE: i64 = 100;

struct Site {
    daemons: BTreeMap<&'static str, Process>,
    network: Network,
    /// For the bridges' daemons.
    bridge_options: &'static str,
}

impl std::ops::Index<&str> for Site {
    type Output = Host;

    fn index(&self, name: &str) -> &Host {
        &self.network[name]
    }
}

fn id(number: u8) -> StreamId {
    StreamId(0x0200_0000_0001_0000 + u64::from(number))
}

fn talker_command(number: u8, options: &str) -> String {
    format!("srp talker {} --destination-mac 91:e0:f0:00:00:{number:02x} {options}", id(number))
}

fn stream(host: &Host, number: u8) -> Option<SrpStreamStatus> {
    host.client().status().unwrap().srp.unwrap().streams.into_iter().find(|it| it.stream_id == id(number))
}

#[track_caller]
fn wait_for(host: &Host, number: u8, state: SrpState, seconds: f64) -> f64 {
    let what = format!("stream {number} is {state} at {}", host.name);
    let has_come = || stream(host, number).is_some_and(|it| it.state == state);
    // Each look costs real time, so a long wait takes few.
    let seldom = || {
        has_come() || {
            sleep(seconds / 50.0);
            false
        }
    };
    wait_until(&what, seconds, seldom).as_secs_f64()
}

/// The idle slopes that tc shows, by queue.
fn slopes(host: &Host, port: &str) -> Vec<i64> {
    let qdiscs = host.json(&format!("tc -j qdisc show dev {port}"));
    let mut shapers: Vec<_> = items(&qdiscs).iter().filter(|qdisc| qdisc["kind"] == "cbs").collect();
    shapers.sort_by_key(|qdisc| qdisc["parent"].to_string());
    let slope = |qdisc: &serde_json::Value| {
        let [idle, send] = ["idleslope", "sendslope"].map(|key| number(&qdisc["options"][key]));
        assert_eq!(idle - send, 1_000_000, "{qdisc}");
        idle
    };
    shapers.into_iter().map(slope).collect()
}

impl Site {
    /// It starts no daemon.
    fn build(lab: &mut Lab, bridge_options: &'static str) -> Self {
        let profile = lab.host_without_clock("files").write("network.toml", TOPOLOGY);
        let network = Network::build(lab, &[profile], Nics::Plain);
        Self { daemons: BTreeMap::new(), network, bridge_options }
    }

    /// Kills any daemon that the node has, and starts one.
    fn start(&mut self, name: &str) {
        let (name, ports) = PORTS.into_iter().find(|(node, _)| *node == name).unwrap();
        let own = if ports == "-i eth0" { "" } else { self.bridge_options };
        self.daemons.remove(name);
        self.daemons.insert(name, self[name].tsnd(&format!("--no-gptp --srp {ports} {own}")));
    }

    fn start_all(&mut self) {
        PORTS.into_iter().for_each(|(name, _)| self.start(name));
        sleep(0.5);
    }

    fn slopes_on_the_way(&self) -> [Vec<i64>; 3] {
        WAY.map(|(node, port)| slopes(&self[node], port))
    }

    /// Sends a stream's test frames while `meanwhile` runs, and checks that all come within its latency.
    #[track_caller]
    fn assert_delivers(&mut self, number: u8, frames: u32, meanwhile: impl FnOnce(&mut Self)) {
        let listener =
            self["listener"].spawn_tsnctl(&format!("--json listen {} --count {frames}", id(number)));
        sleep(0.3);
        let mut talker = self["talker"].spawn_tsnctl(&format!("talk {} --count {frames}", id(number)));
        meanwhile(self);
        assert!(talker.is_running(), "the stream is too short");
        talker.finish().ok();
        let report = listener.finish().ok().json();
        println!("{report}");
        assert_eq!(report["received"], frames);
        assert_eq!(
            report["bound-ns"],
            stream(&self["listener"], number).unwrap().accumulated_latency.unwrap().0
        );
    }
}
