//! An operator's machine, and a management network from it to nodes that run sshd.
//!
//! Each node has a host name and a `/run` of its own, so it cannot see the operator's files.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use tsn_lab::{Finished, Host, Lab, Process, once_a_boot, wait_until};

/// What the guest writes there stays in its memory.
const COMMON: &str = "/etc/tsn-lab";

pub(crate) struct Management {
    pub(crate) operator: Host,
    ssh_config: String,
    nodes: Vec<Process>,
}

/// Puts the servers where they expect to be, and makes the keys and the users.
fn set_up(operator: &Host) {
    let servers = std::env::var("TSN_LAB_SERVERS").expect("the folder of sshd and lldpd, from scripts/test");
    let script = format!(
        "cp -rsn {servers}/usr/sbin {servers}/usr/lib /usr && cp -rn {servers}/usr/share/yuma /usr/share
        mkdir -p {COMMON} && cd {COMMON} && ssh-keygen -q -t ed25519 -N '' -f key
        echo \"* $(cat key.pub)\" >known_hosts
        printf '%s\\n' root:*:0:0::/run:/bin/sh sshd:*:901:901::/run:/bin/false _lldpd:*:902:902::/run:/bin/false >passwd
        printf '%s\\n' root:*:0: adm:*:4: _lldpd:*:902: >group"
    );
    operator.spawn_words(&["sh", "-efc", &script]).finish().ok();
    operator.read_ahead("ssh sshd lldpcli sh tee touch mkdir rmdir sleep");
}

pub(crate) fn tsnctl_path() -> String {
    let path = std::env::var_os("PATH").unwrap();
    let found =
        std::env::split_paths(&path).map(|directory| directory.join("tsnctl")).find(|file| file.exists());
    found.unwrap().display().to_string()
}

impl Management {
    pub(crate) fn new(lab: &mut Lab) -> Self {
        let operator = lab.host_without_clock("operator");
        once_a_boot("servers", || set_up(&operator));
        operator.run("ip link add lan up type bridge");
        operator.run("ip address add 198.51.100.254/24 dev lan");
        // A login costs the guest a second, and several with the default key exchange. So connections are shared.
        let ssh_config = format!(
            "IdentityFile {COMMON}/key\nUserKnownHostsFile {COMMON}/known_hosts\nKexAlgorithms ecdh-sha2-nistp256\n\
             ControlMaster auto\nControlPersist 1h\nControlPath {}\n",
            operator.path("ssh-%n-%p")
        );
        Self { operator, ssh_config, nodes: Vec::new() }
    }

    /// Starts sshd on the host, after the shell commands in `servers`.
    pub(crate) fn add_host(&mut self, host: &Host, servers: &str) {
        let (name, number) = (&host.name, self.nodes.len() + 1);
        ["sshd", "lldpd", "tsnd", "bin"].iter().for_each(|folder| fs::create_dir(host.path(folder)).unwrap());
        symlink("../tsnd.sock", host.path("tsnd/tsnd.sock")).unwrap();
        symlink(tsnctl_path(), host.path("bin/tsnctl")).unwrap();
        host.write(
            "sshd_config",
            &format!(
                "Port 22\nPort 830\nHostKey {COMMON}/key\nAuthorizedKeysFile {COMMON}/key.pub\nStrictModes no\n\
                 PidFile /run/sshd.pid\nSetEnv PATH=/run/bin:/usr/bin\nSubsystem netconf sh /run/netconf\n"
            ),
        );
        // Ending the first process of a PID namespace ends all.
        let script = format!(
            "hostname {name}; mount --bind {} /run; cd /run
            mount --bind {COMMON}/passwd /etc/passwd; mount --bind {COMMON}/group /etc/group
            {servers}
            exec /usr/sbin/sshd -D -e -f /run/sshd_config",
            host.path("")
        );
        let node =
            host.spawn_words(&["unshare", "--mount", "--uts", "--pid", "--kill-child", "sh", "-ec", &script]);
        let is_listening = || Path::new(&host.path("sshd.pid")).exists();
        wait_until("sshd listens", 20.0, is_listening);
        self.operator.run(&format!(
            "ip link add to{number} up master lan type veth peer name mgmt netns {}",
            node.id()
        ));
        host.run(&format!("ip address add 198.51.100.{number}/24 dev mgmt"));
        host.run("ip link set mgmt up");
        self.nodes.push(node);
        self.ssh_config += &format!("Host {name}\nHostName 198.51.100.{number}\n");
        self.operator.write("ssh_config", &self.ssh_config);
        // This reads ahead the small files that a login needs.
        if number == 1 {
            let login = [
                "ssh",
                "-F",
                &self.operator.path("ssh_config"),
                name,
                "/usr/sbin/lldpcli show chassis; true",
            ];
            self.operator.spawn_words(&login).finish().ok();
        }
    }

    pub(crate) fn spawn_words(&self, words: &[&str]) -> Process {
        self.operator
            .spawn_words(&[&["tsnctl", "--ssh-config", &self.operator.path("ssh_config")], words].concat())
    }

    pub(crate) fn spawn(&self, arguments: &str) -> Process {
        self.spawn_words(&arguments.split_whitespace().collect::<Vec<_>>())
    }

    /// Runs tsnctl on the operator's machine.
    pub(crate) fn tsnctl(&self, arguments: &str) -> Finished {
        self.spawn(arguments).finish()
    }
}

/// From now on, a shell command runs on the host just before each of these requests reaches its tsnctl.
pub(crate) fn before_requests(host: &Host, faults: &[(&str, &str)]) {
    let cases: String =
        faults.iter().map(|(request, fault)| format!("'{{\"{request}\"'*) {fault} ;; ")).collect();
    let script = format!(
        "#!/bin/sh\nwhile IFS= read -r line; do case $line in {cases} esac; printf '%s\\n' \"$line\"; done | {} \"$@\"\n",
        tsnctl_path()
    );
    fs::remove_file(host.path("bin/tsnctl")).unwrap();
    fs::set_permissions(host.write("bin/tsnctl", &script), fs::Permissions::from_mode(0o755)).unwrap();
}
