//! `--host`, and deploys that fail at each of their steps.

use std::path::Path;

use serde_json::Value;
use tsn_lab::network::{Network, Nics};
use tsn_lab::{Finished, Host, Lab, items, sleep, text, wait_until};
use tsn_profiles::NodeConfig;

use super::management::{Management, before_requests, tsnctl_path};

const LINE: &str = r#"version = 1
[node]
plc.port.eth0 = { mac = "02:00:00:00:00:01" }
switch.bridge = true
drive.port.eth0 = { mac = "02:00:00:00:00:02" }

[[link]]
ends = ["plc:eth0", "switch:p1"]
[[link]]
ends = ["drive:eth0", "switch:p2"]
"#;

pub(super) fn stream(name: &str, shaper: &str, port: u16) -> String {
    format!(
        "[stream.{name:?}]\ntalker = \"plc\"\nlisteners = [\"drive\"]\nshaper = \"{shaper}\"\ninterval = \"10ms\"\n\
         max-frame-size = 200\nmatch = {{ protocol = \"udp\", destination-ip = \"192.0.2.2\", destination-port = {port} }}\n"
    )
}

/// What the daemon has stored, and the qdiscs and filters as tc sees them.
pub(super) fn configuration(host: &Host) -> (Option<NodeConfig>, Vec<String>) {
    let status = host.client().status().unwrap().config;
    assert!(status.is_none_or(|it| it.problems.is_empty() && it.confirm_within.is_none()), "{}", host.name);
    let port = if host.name == "switch" { "p2" } else { "eth0" };
    let show = ["qdisc show dev PORT", "filter show dev PORT ingress", "filter show dev PORT egress\n"];
    let shown =
        host.run(&format!("tc -batch {}", host.write("show", &show.join("\n").replace("PORT", port))));
    // The kernel numbers each action anew.
    let lines = shown.stdout.lines().filter(|line| !line.contains("index"));
    (host.client().config().unwrap(), lines.map(str::to_owned).collect())
}

/// Each node's state, in the order of the profile.
pub(super) fn states(ended: &Finished) -> Vec<String> {
    items(&ended.json()["nodes"]).iter().map(|node| text(&node["state"]).to_owned()).collect()
}

#[test]
#[ignore = "needs the lab guest"]
fn a_deploy_that_fails_at_any_step_leaves_every_node_as_it_was() {
    let mut lab = Lab::new(81);
    let mut management = Management::new(&mut lab);
    let operator = management.operator.clone();
    let old = operator.write("old.toml", &(LINE.to_owned() + &stream("audio", "credit", 1)));
    let new = operator
        .write("new.toml", &[LINE, &stream("audio", "credit", 1), &stream("video", "credit", 2)].concat());
    let network = Network::build(&mut lab, std::slice::from_ref(&old), Nics::Plain);
    let [plc, switch, drive] = ["plc", "switch", "drive"].map(|name| &network[name]);
    [plc, switch, drive].into_iter().for_each(|host| management.add_host(host, ""));
    let _daemons = [plc, switch, drive].map(|host| host.tsnd("--no-gptp"));
    let deploy =
        |file: &str| management.spawn(&format!("--json deploy {file} --timeout 4s --confirm-within 20s"));

    // The first one waits for the host to serve its files.
    let first =
        management.tsnctl(&format!("--json deploy {old} --timeout 3600s --confirm-within 3600s")).ok();
    assert!(
        states(&first) == ["applied"; 3] && first.stderr.contains("is not compared; on plc, lldpcli failed")
    );
    let all = || [plc, switch, drive].map(configuration);
    let before = all();
    assert!(before[1].1.iter().any(|line| line.contains("cbs")), "{:#?}", before[1].1);
    let fails = |words: &str, expected: [&str; 3]| {
        let ended = deploy(&new).finish().fails(1, words);
        println!("{}", ended.stderr);
        assert_eq!(states(&ended), expected);
    };

    let swapped = management.tsnctl(&format!("--json deploy {new} --target drive=plc --skip plc"));
    let swapped =
        swapped.fails(1, "drive: the check failed: the host that answers has a MAC address of \"plc\"");
    assert!(states(&swapped) == ["old"; 2] && swapped.stderr.contains("nothing was changed"));

    // A folder in the place of its next state file is as good as a full disk.
    let (fill, free) = ("mkdir /run/state/state.json.new", "rmdir /run/state/state.json.new");
    before_requests(switch, &[("apply", fill)]);
    fails("failed at switch; every node has the old configuration again", ["undone"; 3]);
    std::fs::remove_dir(switch.path("state/state.json.new")).unwrap();
    assert_eq!(all(), before);

    before_requests(switch, &[("confirm", fill), ("undo", free)]);
    fails("switch: the confirm failed: cannot write", ["undone"; 3]);
    assert_eq!(all(), before);

    let confirm_unheard = format!("{} confirm >/dev/null; exit", tsnctl_path());
    before_requests(switch, &[("confirm", &confirm_unheard)]);
    fails("switch: the confirm failed: lost switch", ["undone"; 3]);
    assert_eq!(all(), before);

    before_requests(switch, &[("verify", "touch /run/reached; sleep 2")]);
    for is_killed in [false, true] {
        let running = deploy(&new);
        wait_until("all have been applied", 10.0, || Path::new(&switch.path("reached")).exists());
        std::fs::remove_file(switch.path("reached")).unwrap();
        assert_ne!(switch.client().config().unwrap(), before[1].0);
        if is_killed {
            drop(running);
            sleep(4.0);
        } else {
            running.stop().fails(1, "was interrupted; every node has the old configuration again");
        }
        assert_eq!(all(), before);
    }

    before_requests(switch, &[("verify", "ip link set mgmt down")]);
    fails(
        "failed at switch; the timer takes it back on switch within 20s",
        ["undone", "goes-back", "undone"],
    );
    assert_ne!(switch.client().config().unwrap(), before[1].0);
    sleep(14.0);
    assert_eq!(all(), before);

    let overview = management.tsnctl(&format!("--json status {new} --timeout 4s --skip drive"));
    assert!(overview.code == Some(1) && states(&overview) == ["differs", "unreachable"], "{overview:#?}");
    commands_run_on_another_host(&management, plc);
}

fn commands_run_on_another_host(management: &Management, plc: &Host) {
    let on_plc = |words: &[&str]| management.spawn_words(&[&["--host", "plc"], words].concat()).finish();
    let name = "it's $(touch a) `touch b`; *";
    let file =
        management.operator.write("my $HOME's.toml", &format!("version = 1\n{}", stream(name, "credit", 3)));
    // `join` works only from the planner that the deploy has left with the daemon.
    let joined: Value = on_plc(&["--json", "join", "--interrupt", &file]).ok().json();
    assert_eq!(joined["streams"][0]["name"], name);
    assert_eq!(plc.client().config().unwrap().unwrap().streams[1].spec.name, name);
    on_plc(&["leave", &name.to_uppercase()])
        .fails(2, &format!("there is no stream {:?}", name.to_uppercase()));
    assert!(!Path::new(&plc.path("a")).exists() && !Path::new(&plc.path("b")).exists());

    let there =
        on_plc(&["status", "--network", "--local", "plc", "--skip", "switch", "--skip", "drive"]).ok();
    assert!(there.stdout.contains("plc   applied") && there.stdout.ends_with("left alone: switch, drive\n"));

    let sent = || plc.client().status().unwrap().config.unwrap().streams[0].frames;
    let talker = management.spawn("--host plc talk audio --duration 600s");
    wait_until("it talks", 10.0, || sent() > 0);
    drop(talker);
    sleep(1.0);
    let at_the_end = sent();
    sleep(1.0);
    assert_eq!(sent(), at_the_end, "the command has outlived its connection");
    management.tsnctl("--host ssh://plc:23 status").fails(1, "on ssh://plc:23: ssh: connect to host");
}
