//! Streams that join and leave a network that is running.

use serde_json::Value;
use tsn_lab::network::{Delivery, Network, Nics};
use tsn_lab::{Host, Lab, example, named, number, sleep};

const AUDIO: &str = "version = 1\n[stream.audio]\ntalker = 'camera'\nlisteners = ['drive']\nshaper = 'credit'\n\
    interval = '1ms'\nmax-frame-size = 200\n";
const VALVE: &str = "version = 1\n[stream.valve]\ntalker = 'plc'\nlisteners = ['drive']\nshaper = 'scheduled'\n\
    launch-time = true\ninterval = '2ms'\nmax-frame-size = 100\n";

fn on_all(hosts: &[Host], command: &str) -> Vec<Value> {
    hosts.iter().map(|host| host.tsnctl(&format!("--json {command}")).ok().json()).collect()
}

/// Checks the streams that have joined, which the network's own plan does not know of.
fn assert_delivers(network: &Network, streams: &[(&str, &str, &str)]) {
    let listeners: Vec<_> = streams
        .iter()
        .map(|(name, _, to)| network[to].spawn_tsnctl(&format!("--json listen {name} --count 100")))
        .collect();
    sleep(1.0);
    let talkers: Vec<_> = streams
        .iter()
        .map(|(name, from, _)| network[from].spawn_tsnctl(&format!("talk {name} --count 100")))
        .collect();
    for (talker, listener) in talkers.into_iter().zip(listeners) {
        talker.finish().ok();
        assert_eq!(listener.finish().ok().json()["received"], 100);
    }
}

#[test]
#[ignore = "needs the lab guest"]
fn streams_join_and_leave_while_the_others_keep_their_bounds() {
    let mut lab = Lab::new(1);
    let mut network = Network::start(&mut lab, &[example("cell.toml")], Nics::Plain);
    network.apply();
    let hosts = network.hosts();
    let [audio, valve] =
        [("audio.toml", AUDIO), ("valve.toml", VALVE)].map(|(name, text)| network["plc"].write(name, text));
    let meanwhile = |network: &Network, command: &str| {
        std::thread::scope(|scope| {
            let reports = scope.spawn(|| {
                sleep(1.2);
                on_all(&hosts, command)
            });
            let deliveries = network.measure(1.0, true);
            (reports.join().unwrap(), deliveries)
        })
    };
    let warns_of_gates = |report: &Value| report["warnings"].to_string().contains("two cycles");

    let (reports, deliveries) = meanwhile(&network, &format!("join {audio}"));
    assert!(!reports.iter().any(warns_of_gates));
    Delivery::assert_perfect(&deliveries);
    // The gates of the talker and the bridge change, each of which may cost two cycles.
    let (reports, deliveries) = meanwhile(&network, &format!("join {valve}"));
    assert_eq!(reports.iter().filter(|report| warns_of_gates(report)).count(), 2);
    assert!(
        deliveries.iter().all(|it| number(&it.report["lost"]) + number(&it.report["late"]) <= 8),
        "{deliveries:#?}"
    );

    network.restart("switch");
    network.wait_sync();
    assert_delivers(
        &network,
        &[("valve", "plc", "drive"), ("audio", "camera", "drive"), ("servo", "plc", "drive")],
    );
    on_all(&hosts, "leave valve");
    Delivery::assert_perfect(&meanwhile(&network, "leave audio").1);
    assert_eq!(network["plc"].tsnctl("leave valve").code, Some(2));

    // This one must send as the trigger does, and so waits at the bridge in a queue that is not there yet.
    let offset = number(&named(&network.plan["streams"], "trigger")["offset-ns"]);
    let waiting = network["plc"].write(
        "waiting.toml",
        &format!(
            "version = 1\n[stream.reply]\ntalker = 'drive'\nlisteners = ['camera']\nshaper = 'scheduled'\ninterval = '2ms'\n\
             max-frame-size = 100\nlaunch-time = true\nearliest-transmit-offset = '{offset}ns'\nlatest-transmit-offset = '{offset}ns'\n"
        ),
    );
    let refused = network["switch"].tsnctl(&format!("join {waiting}"));
    assert!(
        refused.code == Some(1) && refused.stderr.contains("interrupts \"trigger\""),
        "{}",
        refused.stderr
    );
    let joined = on_all(&hosts, &format!("join --interrupt {waiting}"));
    assert!(
        joined.iter().all(|report| report["streams"] == joined[0]["streams"])
            && joined[0]["streams"][0]["hops"][1]["queue"] == 1
    );
    assert_delivers(&network, &[("reply", "drive", "camera"), ("trigger", "plc", "camera")]);
}
