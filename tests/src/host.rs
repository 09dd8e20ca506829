//! A network namespace that stands for one machine.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread::JoinHandle;

use nix::sched::{CloneFlags, setns};
use serde_json::Value;

use crate::{Finished, Process, wait_until};

/// One machine of a [`Lab`](crate::Lab).
#[derive(Debug, Clone)]
pub struct Host {
    /// Its name in the test.
    pub name: String,
    /// The name of its namespace.
    pub(crate) id: String,
    pub(crate) clock: Option<String>,
    pub(crate) directory: PathBuf,
}

impl Host {
    /// As the lab NIC wants it.
    pub(crate) fn clock_name(&self) -> &str {
        self.clock.as_deref().unwrap_or("-")
    }

    /// Makes the NIC misbehave. `struct lab_quirks` has the names.
    pub fn quirk(&self, name: &str, value: i32) {
        crate::lab::control(&format!("quirk {} {name} {value}", self.clock_name()));
    }

    /// Gives the ports that are made from now on the behaviour of this model. `other` is a TSN NIC
    /// of another maker's, and `generic` one without offloads.
    pub fn set_model(&self, model: &str) {
        self.quirk(
            "model",
            if model == "other" { 1 } else { model.trim_start_matches('i').parse().unwrap_or(0) },
        );
    }

    /// One of the lab NIC's own counters or states, from `ethtool -S`.
    #[track_caller]
    pub fn nic_statistic(&self, port: &str, name: &str) -> u64 {
        let all = self.run(&format!("ethtool -S {port}")).stdout;
        all.lines()
            .find_map(|line| line.trim().strip_prefix(name)?.strip_prefix(": ")?.parse().ok())
            .expect("that statistic")
    }

    /// A client of this host's daemon, for tests that make too many calls to start tsnctl for each.
    pub fn client(&self) -> tsnd::api::Client {
        tsnd::api::Client::new(self.path("tsnd.sock"))
    }

    /// Runs `work` on a thread inside the namespace. Sockets and programs that it starts stay there.
    pub fn thread<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
        let namespace = File::open(format!("/run/netns/{}", self.id)).expect("the namespace");
        std::thread::spawn(move || {
            setns(namespace, CloneFlags::CLONE_NEWNET).expect("entering the namespace");
            work()
        })
    }

    /// The same, and waits for the result.
    pub fn inside<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        self.thread(work).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// Starts a command, whose words are split at white space.
    pub fn spawn(&self, line: &str) -> Process {
        self.spawn_words(&line.split_whitespace().collect::<Vec<_>>())
    }

    /// Starts a command.
    pub fn spawn_words(&self, words: &[&str]) -> Process {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let mut command = Command::new(words[0]);
        command.args(&words[1..]);
        let stem = self.directory.join(COUNT.fetch_add(1, Ordering::Relaxed).to_string());
        let description = format!("{}$ {}", self.name, words.join(" "));
        self.inside(move || Process::spawn(command, description, stem))
    }

    /// Runs a command that must succeed.
    #[track_caller]
    pub fn run(&self, line: &str) -> Finished {
        self.spawn(line).finish().ok()
    }

    /// Runs a command that must succeed and print JSON.
    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        self.run(line).json()
    }

    /// Reads these programs and their libraries. The first read waits for the host, which must not be
    /// while they keep to a rate or a deadline.
    pub fn read_ahead(&self, programs: &str) {
        let script =
            "programs=$(which $0); cat $programs $(ldd $programs | grep -o '/[^ ]*[.]so[^ ]*' | sort -u)";
        self.spawn_words(&["sh", "-efc", &format!("{script} >/dev/null"), programs]).finish().ok();
    }

    /// The path of a file of this host's.
    pub fn path(&self, name: &str) -> String {
        self.directory.join(name).display().to_string()
    }

    /// Writes a file of this host's, and returns its path.
    pub fn write(&self, name: &str, content: &str) -> String {
        fs::write(self.path(name), content).expect("writing a file");
        self.path(name)
    }

    /// Starts tsnd with this host's socket and state, and does not wait for it.
    pub fn spawn_tsnd(&self, arguments: &str) -> Process {
        let [socket, state, management] = ["tsnd.sock", "state", "ptp4l"].map(|name| self.path(name));
        self.spawn(&format!(
            "tsnd --socket {socket} --state-dir {state} --management-socket {management} {arguments}"
        ))
    }

    /// Starts tsnd, and waits until it answers.
    #[track_caller]
    pub fn tsnd(&self, arguments: &str) -> Process {
        let daemon = self.spawn_tsnd(arguments);
        wait_until("tsnd is ready", 10.0, || {
            assert!(!daemon.log().contains("error:"), "{}", daemon.log());
            daemon.log().contains("is ready")
        });
        daemon
    }

    /// Starts ptp4l with one of the configuration files that it comes with.
    pub fn ptp4l(&self, config: &str, arguments: &str) -> Process {
        let socket = self.path("ptp4l");
        self.spawn(&format!(
            "ptp4l -f /usr/share/doc/linuxptp/configs/{config} -q -m --uds_address {socket} {arguments}"
        ))
    }

    /// Starts tsnctl against this host's daemon.
    pub fn spawn_tsnctl(&self, arguments: &str) -> Process {
        self.spawn(&format!("tsnctl --socket {} {arguments}", self.path("tsnd.sock")))
    }

    /// Runs tsnctl against this host's daemon.
    pub fn tsnctl(&self, arguments: &str) -> Finished {
        self.spawn_tsnctl(arguments).finish()
    }

    /// What `tsnctl status` says.
    #[track_caller]
    pub fn status(&self) -> Value {
        self.tsnctl("--json status").ok().json()
    }

    /// Waits until tsnd says that it is synchronised.
    #[track_caller]
    pub fn wait_sync(&self) {
        self.tsnctl("wait-sync --timeout 30s").ok();
    }

    /// Everything about the host's interfaces that tsnd may touch, as iproute2 prints it.
    pub fn kernel_state(&self) -> String {
        let mut commands = ["ip -d link", "ip -4 address", "ip -0 maddress", "tc -d qdisc", "bridge vlan"]
            .map(str::to_owned)
            .to_vec();
        for link in crate::items(&self.json("ip -j link")) {
            commands.extend(
                ["ingress", "egress"]
                    .map(|hook| format!("tc filter show dev {} {hook}", crate::text(&link["ifname"]))),
            );
        }
        let timers = |line: &&str| !line.contains("_timer");
        let state: String = commands.iter().map(|command| self.run(command).stdout).collect();
        let groups = self.run("bridge mdb").stdout;
        state
            .lines()
            .filter(timers)
            .chain(groups.lines().filter(|line| line.contains("permanent")))
            .collect::<Vec<_>>()
            .join("\n")
    }
}
