//! The Debian package under a real systemd, and the manual's guide for two hosts.

use std::path::Path;

use tsn_lab::{Finished, Host, Lab, Process, named, profile, sleep, wait_until};

const GUIDE: &str = include_str!("../../../docs/two-hosts.md");

/// A host with a root of its own, which is a copy of the guest's, and with systemd for its first process.
struct Machine {
    host: Host,
    init: String,
    _container: Process,
}

impl Machine {
    fn boot(host: &Host) -> Self {
        let package = std::env::var("TSN_LAB_PACKAGE").expect("the package, from scripts/test");
        // It knows only the packages that ours depends on, and starts only the journal, as both take long.
        let script = format!(
            "hostname {name}; cd {folder}; mkdir upper work root
            mount -t overlay -o lowerdir=/,upperdir=upper,workdir=work root root; cd root
            mount -t proc proc proc; mount -t sysfs sys sys; mount -t devtmpfs dev dev; mount -t tmpfs run run
            mount -t cgroup2 cgroup sys/fs/cgroup; mount -t bpf bpf sys/fs/bpf
            for folder in var/lib/dpkg etc/systemd/system lib/systemd/system-generators lib/systemd/system/*.wants root; do
                mount -t tmpfs empty $folder
            done
            mkdir var/lib/dpkg/info var/lib/dpkg/updates; dpkg-query -s libc6 libgcc-s1 >var/lib/dpkg/status
            cp {package} root; echo {name} >etc/hostname; : >etc/machine-id; : >etc/fstab
            printf '[Unit]\\nWants=systemd-journald.service\\n' >etc/systemd/system/lab.target
            pivot_root . mnt; umount -l mnt
            exec env -i container=lab /lib/systemd/systemd --unit=lab.target --log-target=journal --show-status=no",
            name = host.name,
            folder = host.path("")
        );
        let group = format!("/sys/fs/cgroup/{}.{}", std::process::id(), host.name);
        let outer = format!(
            "mountpoint -q /sys/fs/cgroup || mount -t cgroup2 cgroup /sys/fs/cgroup; mkdir {group}; echo $$ >{group}/cgroup.procs
            exec unshare --mount --uts --ipc --cgroup --pid --kill-child sh -ec \"$0\""
        );
        let container = host.spawn_words(&["sh", "-ec", &outer, &script]);
        let child =
            || std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", container.id())).unwrap();
        wait_until("systemd runs", 600.0, || {
            assert_eq!(container.log(), "");
            Path::new(&format!("/proc/{}/root/run/systemd/journal/stdout", child().trim())).exists()
        });
        Self { host: host.clone(), init: child().trim().into(), _container: container }
    }

    fn spawn(&self, script: &str) -> Process {
        let enter =
            ["nsenter", "--all", "--target", &self.init, "env", "-i", "PATH=/usr/sbin:/usr/bin", "sh", "-ec"];
        self.host.spawn_words(&[&enter[..], &[&format!("cd /root\n{script}")]].concat())
    }

    #[track_caller]
    fn run(&self, script: &str) -> Finished {
        self.spawn(script).finish().ok()
    }

    fn save(&self, path: &str, content: &str) {
        let path = format!("/proc/{}/root{path}", self.init);
        std::fs::create_dir_all(Path::new(&path).parent().unwrap()).unwrap();
        std::fs::write(path, content).unwrap();
    }

    fn property(&self, name: &str) -> String {
        self.run(&format!("systemctl show --value -p {name} tsnd")).stdout.trim().into()
    }
}

/// Runs each block of the guide where its first line says. Returns what they have printed.
fn follow_the_guide(machines: [&Machine; 2]) -> String {
    let (mut printed, mut left_running) = (String::new(), Vec::new());
    for (kind, content) in GUIDE.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap())
    {
        if kind == "toml" {
            machines.iter().for_each(|machine| machine.save("/root/cell.toml", content));
            continue;
        }
        let place = content.lines().next().unwrap();
        let is_meant =
            |it: &&&Machine| place == "# on both" || place.starts_with(&format!("# on {}", it.host.name));
        let running: Vec<Process> =
            machines.iter().filter(is_meant).map(|machine| machine.spawn(content)).collect();
        assert!(!running.is_empty(), "{content}");
        if place.ends_with("leave it running") {
            left_running.extend(running);
            sleep(1.0);
        } else {
            printed.extend(running.into_iter().map(|process| process.finish().ok().stdout));
        }
    }
    printed + &left_running.into_iter().map(|process| process.finish().ok().stdout).collect::<String>()
}

#[test]
#[ignore = "needs the lab guest"]
fn the_guide_works_as_written_and_the_unit_allows_all_that_tsnd_does() {
    let mut lab = Lab::new(90);
    let hosts = [("plc", "i225"), ("drive", "i210")].map(|(name, model)| {
        let host = lab.host(name);
        host.set_model(model);
        host
    });
    lab.cable((&hosts[0], "eth0"), (&hosts[1], "eth0"));
    let [plc, drive] = &hosts.each_ref().map(Machine::boot);
    // The two share one system clock, which only the follower may keep.
    plc.save(
        "/etc/systemd/system/tsnd.service.d/lab.conf",
        "[Service]\nExecStart=\nExecStart=/usr/sbin/tsnd $TSND_OPTIONS --no-system-clock\n",
    );

    let printed = follow_the_guide([plc, drive]);
    println!("{printed}");
    for words in [
        "#:schema /usr/share/tsnd/profile.schema.json",
        "[node.plc]\nport.eth0 = { model = \"i225\", mac = \"02:1a:b0:00:01:00\" }",
        "servo   do nothing",
        "servo: 1000 received, 0 lost, 0 late",
        "─ bound ",
        "health: good",
    ] {
        assert!(printed.contains(words), "no {words:?}");
    }

    let verified = drive.run("systemd-analyze verify --man=no tsnd.service");
    assert_eq!(verified.stdout + &verified.stderr, "");
    let status = drive.run(&format!("cat /proc/{}/status", drive.property("MainPID"))).stdout;
    // NET_ADMIN, NET_RAW, SYS_TIME, PERFMON and BPF.
    assert!(status.contains("CapEff:\t000000c002003000") && status.contains("Seccomp:\t2"), "{status}");
    let system_clock = named(&drive.run("tsnctl --json status").json()["time"]["clocks"], "system").clone();
    assert!(system_clock["steered"] == true && system_clock["steps"] != 0, "{system_clock}");
    drive.run(
        "cd /usr/share; zcat man/man8/tsnd.8.gz | grep -q priority1; zcat man/man1/tsnctl-plan.1.gz | grep -q html
        bash -c '. bash-completion/completions/tsnctl.bash; complete -p tsnctl'; ls zsh/*/_tsnctl fish/*/tsnd.fish
        tsnctl check doc/tsnd/examples/cell.toml",
    );

    redundancy_outlives_an_upgrade(&mut lab, [plc, drive]);
    the_watchdog_restarts_a_daemon_that_hangs(drive);
    drive.run("tsnctl clear; dpkg --purge tsnd; test ! -e /var/lib/tsnd; ! systemctl is-active tsnd");
}

fn redundancy_outlives_an_upgrade(lab: &mut Lab, [plc, drive]: [&Machine; 2]) {
    lab.cable((&plc.host, "eth1"), (&drive.host, "eth1"));
    let keys = "shaper = 'priority'; max-frame-size = 100; num-seamless-trees = 2";
    let text =
        profile::network(&["a", "b"], &["a:eth0-b:eth0", "a:eth1-b:eth1"]) + &profile::stream("x", 1, keys);
    for (machine, node) in [(plc, "a"), (drive, "b")] {
        machine.save("/root/two.toml", &text);
        machine.run(&format!("tsnctl apply two.toml --node {node}"));
    }
    drive.run("tsnctl wait-sync");
    let listener = drive.spawn("tsnctl --json listen x");
    sleep(1.0);
    plc.run("tsnctl talk x --count 100");
    assert_eq!(listener.finish().json()["received"], 100);

    let before = drive.property("MainPID");
    drive.run("dpkg -i tsnd_*.deb; sleep 1; systemctl start tsnd");
    assert_ne!(drive.property("MainPID"), before);
    let config = &drive.run("tsnctl --json status").json()["config"];
    assert!(config["repairs"] == 0 && config["streams"][0]["recoveries"][0]["passed"] == 100, "{config:#}");
}

fn the_watchdog_restarts_a_daemon_that_hangs(machine: &Machine) {
    machine.save(
        "/etc/systemd/system/tsnd.service.d/quick.conf",
        "[Service]\nWatchdogSec=2\nTimeoutAbortSec=1\n",
    );
    machine.run("systemctl daemon-reload; systemctl restart tsnd; sleep 5");
    assert_eq!(machine.property("NRestarts"), "0");
    machine.run("systemctl kill --signal=STOP tsnd; sleep 7; tsnctl status");
    assert_eq!(machine.property("NRestarts"), "1");

    machine.run("ip link delete eth1; sleep 1");
    let warnings = machine.run("journalctl --unit tsnd --priority warning --output cat").stdout;
    assert_eq!(
        warnings.matches("\nthe configuration is degraded: there is no interface eth1").count(),
        1,
        "{warnings}"
    );
    assert!(!warnings.contains("is ready"), "{warnings}");
}
