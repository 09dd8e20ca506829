//! The network that a profile describes, built in the lab with a tsnd on every node.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::traffic::{Load, Sender};
use crate::{Host, Lab, Process, items, number, sleep, text, wait_until};

/// One stream at one listener, as `tsnctl listen` reported it.
#[derive(Debug, Clone)]
pub struct Delivery {
    /// The stream.
    pub stream: String,
    /// The listener.
    pub listener: String,
    /// Frames that the talker sent.
    pub sent: i64,
    /// The talker's JSON report.
    pub talk: Value,
    /// The listener's JSON report.
    pub report: Value,
    /// Whether `tsnctl listen` succeeded.
    pub succeeded: bool,
}

impl Delivery {
    /// Checks that there are deliveries, and that all are perfect.
    #[track_caller]
    pub fn assert_perfect(deliveries: &[Self]) {
        let flawed = deliveries.iter().filter(|delivery| !delivery.is_perfect());
        let flawed: Vec<String> =
            flawed.map(|it| format!("{} at {}, from {}", it.report, it.listener, it.talk)).collect();
        assert!(!deliveries.is_empty() && flawed.is_empty(), "{}", flawed.join("\n"));
    }

    /// Whether every frame came, once and within the bound.
    pub fn is_perfect(&self) -> bool {
        let within_bound = self.report["max-latency-ns"]
            .as_i64()
            .is_some_and(|worst| worst <= number(&self.report["bound-ns"]));
        self.succeeded && self.sent > 0 && self.report["received"] == self.sent && within_bound
    }
}

/// Which NICs a network gets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Nics {
    /// Without offloads, whatever the profile says.
    Plain,
    /// The models that the profile names.
    AsNamed,
}

/// Hosts, bridges and daemons. A host whose MAC address ends in N has the IP address 192.0.2.N.
#[derive(Debug)]
pub struct Network {
    /// By the names in the profile.
    pub daemons: BTreeMap<String, Process>,
    hosts: BTreeMap<String, Host>,
    /// They run no tsnd, and the test gives them their addresses and routes.
    routers: BTreeMap<String, Host>,
    /// Those that lead to no router.
    ports: BTreeMap<String, Vec<String>>,
    /// The bridge and its port that each host is cabled to.
    bridge_ports: BTreeMap<String, (String, String)>,
    /// The node that keeps the system clock, which all share. It is the grandmaster too.
    leader: String,
    keeps_time: bool,
    files: Vec<String>,
    /// What `tsnctl plan --json` makes of the files.
    pub plan: Value,
}

impl std::ops::Index<&str> for Network {
    type Output = Host;

    fn index(&self, name: &str) -> &Host {
        self.routers.get(name).unwrap_or_else(|| &self.hosts[name])
    }
}

impl Network {
    /// Builds the nodes and links of the first file, which is TOML. It starts no daemon.
    pub fn build(lab: &mut Lab, files: &[String], nics: Nics) -> Self {
        let profile: Value =
            toml::from_str(&std::fs::read_to_string(&files[0]).expect("the profile")).expect("TOML");
        let nodes = profile["node"].as_object().expect("nodes");
        let hosts: BTreeMap<String, Host> = nodes.keys().map(|name| (name.clone(), lab.host(name))).collect();
        let mut ports: BTreeMap<String, Vec<String>> = BTreeMap::new();
        let mut bridge_ports = BTreeMap::new();
        for link in items(&profile["link"]) {
            let [near, far] = [0, 1].map(|end| text(&link["ends"][end]).split_once(':').expect("node:port"));
            for (node, port) in [near, far].into_iter().filter(|_| nics == Nics::AsNamed) {
                hosts[node].set_model(nodes[node]["port"][port]["model"].as_str().unwrap_or("generic"));
            }
            lab.cable((&hosts[near.0], near.1), (&hosts[far.0], far.1));
            for ((node, port), (peer, peer_port)) in [(near, far), (far, near)] {
                let own = ports.entry(node.to_owned()).or_default();
                own.extend(
                    [node, peer].iter().all(|end| nodes[*end]["router"] != true).then(|| port.to_owned()),
                );
                if nodes[peer]["bridge"] == true {
                    bridge_ports.insert(node.to_owned(), (peer.to_owned(), peer_port.to_owned()));
                }
            }
        }

        let may_loop = items(&profile["link"]).len() >= nodes.len();
        for (name, node) in nodes.iter().filter(|(name, _)| !ports[*name].is_empty()) {
            let (host, own) = (&hosts[name], &ports[name]);
            if node["bridge"] == true {
                let spanning_tree = if may_loop { "stp_state 1 forward_delay 200" } else { "" };
                host.run(&format!("ip link add br0 up type bridge vlan_filtering 1 {spanning_tree}"));
                own.iter().for_each(|port| drop(host.run(&format!("ip link set {port} master br0"))));
            } else if let Some(mac) = node["port"][&own[0]]["mac"].as_str() {
                let address =
                    format!("192.0.2.{}", u8::from_str_radix(&mac[15..], 16).expect("a MAC address"));
                host.run(&format!("ip link set {} address {mac}", own[0]));
                host.run(&format!("ip address add {address}/24 dev {}", own[0]));
                host.run(&format!("ip route add 224.0.0.0/4 dev {}", own[0]));
            }
        }
        // A port that a test cuts one way before the tree stands would never block, and the loop would never end.
        if may_loop {
            // Two forward delays.
            sleep(4.0);
            wait_until("the spanning tree stands", 10.0, || {
                let ports: String = hosts.values().map(|host| host.run("bridge link").stdout).collect();
                !ports.contains("state listening") && !ports.contains("state learning")
            });
        }
        let leader = nodes.iter().max_by_key(|(_, node)| node["bridge"] == true).expect("a node").0.clone();
        let plan = hosts[&leader].tsnctl(&format!("--json plan {}", files.join(" "))).ok().json();
        let (routers, hosts) = hosts.into_iter().partition(|(name, _)| nodes[name]["router"] == true);
        let files = files.to_vec();
        Self {
            daemons: BTreeMap::new(),
            hosts,
            routers,
            ports,
            bridge_ports,
            leader,
            keeps_time: true,
            files,
            plan,
        }
    }

    /// The network with its daemons started and synchronised.
    pub fn start(lab: &mut Lab, files: &[String], nics: Nics) -> Self {
        let mut network = Self::build(lab, files, nics);
        network.start_daemons();
        network.wait_sync();
        network
    }

    /// The network with daemons that run no gPTP, which is quicker. All hosts have the same system clock anyway.
    pub fn start_without_gptp(lab: &mut Lab, files: &[String]) -> Self {
        let mut network = Self { keeps_time: false, ..Self::build(lab, files, Nics::Plain) };
        network.start_daemons();
        network
    }

    /// Starts every node's tsnd.
    pub fn start_daemons(&mut self) {
        self.hosts.clone().keys().for_each(|name| self.restart(name));
    }

    /// Starts a node's tsnd, after killing any that is running.
    pub fn restart(&mut self, name: &str) {
        self.daemons.remove(name);
        let ports: String = self.ports[name].iter().map(|port| format!("-i {port} ")).collect();
        let role = if name == self.leader { "--priority1 100" } else { "--no-system-clock" };
        let arguments = if self.keeps_time { format!("{ports}{role}") } else { "--no-gptp".into() };
        self.daemons.insert(name.to_owned(), self.hosts[name].tsnd(&arguments));
    }

    /// Waits until every node is synchronised.
    pub fn wait_sync(&self) {
        self.hosts.values().filter(|_| self.keeps_time).for_each(Host::wait_sync);
    }

    /// All the nodes.
    pub fn hosts(&self) -> Vec<Host> {
        self.hosts.values().cloned().collect()
    }

    /// Applies the profile on every node.
    pub fn apply(&self) {
        for (name, host) in &self.hosts {
            host.tsnctl(&format!("apply {} --node {name}", self.files.join(" "))).ok();
        }
        // One host's adapter reset has cost its neighbour's link too.
        self.wait_sync();
        wait_until("all is applied", 1.0, || {
            self.hosts.values().all(|host| host.status()["config"]["state"] == "applied")
        });
    }

    /// Goes on with another profile of the same network, without applying it.
    pub fn change_profile(&mut self, content: &str) {
        let leader = &self.hosts[&self.leader];
        self.files = vec![leader.write("changed.toml", content)];
        self.plan = leader.tsnctl(&format!("--json plan {}", self.files[0])).ok().json();
    }

    /// Floods the path of each `(from, to)` with best effort until the result is dropped.
    ///
    /// The frames go to an address behind `to`'s cable that its NIC does not take in. Receiving them
    /// would cost more of the shared processor than carrying them, and the links would never fill.
    pub fn flood(&self, pairs: &[(&str, &str)]) -> Sender {
        /// Flows of one path, so that some share a queue with whatever the flood is to disturb.
        const FLOWS: u16 = 4;
        let mut paths = Vec::new();
        for (index, (from, to)) in pairs.iter().enumerate() {
            let (address, mac) = (format!("192.0.2.{}", 200 + index), format!("02:f1:00:00:00:{index:02x}"));
            self[from]
                .run(&format!("ip neighbour replace {address} lladdr {mac} dev {}", self.ports[*from][0]));
            if let Some((bridge, port)) = self.bridge_ports.get(*to) {
                self[bridge].run(&format!("bridge fdb replace {mac} dev {port} master static"));
            }
            paths.extend((0..FLOWS).map(|flow| (flow, &self[from], format!("{address}:{}", 9000 + flow))));
        }
        paths.sort_by_key(|(flow, ..)| *flow);
        Sender::in_turn(&paths.into_iter().map(|(_, host, to)| (host, to)).collect::<Vec<_>>(), Load::FLOOD)
    }

    /// Runs `tsnctl talk` and `listen` on every stream at once. Unless the plan is `applied`, they
    /// take the streams from the files.
    pub fn measure(&self, seconds: f64, applied: bool) -> Vec<Delivery> {
        let start = |node: &str, command: &str, stream: &Value, more: &str| {
            let files: String = self.files.iter().map(|file| format!("--profile {file} ")).collect();
            let source = if applied { String::new() } else { format!("{files} --node {node}") };
            self[node].spawn_tsnctl(&format!("--json {command} {} {source} {more}", text(&stream["name"])))
        };
        let listeners_of = |stream: &Value| -> Vec<_> {
            let nodes = items(&stream["listeners"]).iter().map(|listener| text(&listener["node"]).to_owned());
            nodes.map(|node| (start(&node, "listen", stream, "--timeout 5s"), node)).collect()
        };
        let streams = items(&self.plan["streams"]);
        let listeners: Vec<_> = streams.iter().map(listeners_of).collect();
        sleep(1.0);
        let duration = format!("--duration {seconds}s");
        let talkers: Vec<Process> =
            streams.iter().map(|stream| start(text(&stream["talker"]), "talk", stream, &duration)).collect();
        let mut deliveries = Vec::new();
        for ((stream, talker), listeners) in streams.iter().zip(talkers).zip(listeners) {
            let talk = talker.finish().json();
            for (process, listener) in listeners {
                let (ended, stream) = (process.finish(), text(&stream["name"]).to_owned());
                deliveries.push(Delivery {
                    stream,
                    listener,
                    sent: number(&talk["sent"]),
                    talk: talk.clone(),
                    report: ended.json(),
                    succeeded: ended.code == Some(0),
                });
            }
        }
        deliveries
    }

    /// Measures, and checks that every delivery was perfect.
    #[track_caller]
    pub fn assert_bounds_hold(&self, seconds: f64) -> Vec<Delivery> {
        let deliveries = self.measure(seconds, true);
        if !deliveries.iter().all(Delivery::is_perfect) {
            // The counters tell where frames went.
            self.hosts.values().for_each(|host| println!("{}", host.tsnctl("status").stdout));
        }
        Delivery::assert_perfect(&deliveries);
        deliveries
    }
}
