//! SRP beside the kernel's MVRP, a user's own configuration, and a NIC that shapes.

use tsn_lab::capture::Capture;
use tsn_lab::{Host, Lab, items, number, sleep, wait_until};
use tsnd::api::SrpState::{Failed, Ready};

use super::{IDLE, id, slopes, stream, talker_command, wait_for};

const OWN_PROFILE: &str = "version = 1\n[stream.own]\ninterface = 'eth0'\nshaper = 'credit'\ninterval = '1ms'\nmax-frame-size = 208\n";

fn vlans(host: &Host, port: &str) -> Vec<i64> {
    let ports = host.json(&format!("bridge -j vlan show dev {port}"));
    items(&ports[0]["vlans"]).iter().map(|entry| number(&entry["vlan"])).collect()
}

#[test]
#[ignore = "needs the lab guest"]
fn the_kernels_mvrp_applicant_registers_across_two_bridges() {
    let mut lab = Lab::new(2);
    let hosts = lab.chain(3);
    let start = |bridge: &Host| {
        bridge.run("ip link add br0 up type bridge vlan_filtering 1");
        for port in ["up0", "down0"] {
            bridge.run(&format!("ip link set {port} master br0"));
        }
        bridge.tsnd("--no-gptp --srp -i up0 -i down0")
    };
    let mut daemons = vec![start(&hosts[1]), start(&hosts[2])];
    hosts[1].run("bridge vlan add dev up0 vid 43");
    let beyond = Capture::start_with(&hosts[2], "up0", "-Q in ether proto 0x88f5");
    let join = |host: &Host, port: &str, vlan: u16| {
        host.run(&format!("ip link add link {port} name v{vlan} up type vlan id {vlan} mvrp on"));
    };
    [42, 43].into_iter().for_each(|vlan| join(&hosts[0], "down0", vlan));
    join(&hosts[3], "up0", 42);
    let registered = || hosts[1].client().status().unwrap().srp.unwrap().ports.remove(0);
    wait_until("the VLANs are registered", 2.0, || registered().vlans == [42, 43]);
    sleep(1.0);
    let members =
        || [(1, "up0"), (1, "down0"), (2, "up0"), (2, "down0")].map(|(at, port)| vlans(&hosts[at], port));
    assert_eq!(members(), [vec![1, 42, 43], vec![1, 42], vec![1, 42, 43], vec![1, 42]]);

    // The kernel answers the LeaveAll of a restart, and its VLAN carries frames from end to end.
    daemons.remove(0);
    daemons.push(hosts[1].tsnd("--no-gptp --srp -i up0 -i down0"));
    sleep(4.0);
    hosts[0].run("ip address add 192.0.2.1/24 dev v42");
    hosts[3].run("ip address add 192.0.2.2/24 dev v42");
    let socket = hosts[3].inside(|| std::net::UdpSocket::bind("192.0.2.2:9000").unwrap());
    socket.set_read_timeout(Some(std::time::Duration::from_secs(2))).unwrap();
    hosts[0].inside(|| {
        std::net::UdpSocket::bind("192.0.2.1:0").unwrap().send_to(b"x", "192.0.2.2:9000").unwrap()
    });
    assert_eq!(socket.recv(&mut [0; 8]).unwrap(), 1);
    assert_eq!(registered().malformed_frames, 0);

    // The VLAN that the user has added stays.
    for name in ["v42", "v43"] {
        hosts[0].run(&format!("ip link delete {name}"));
    }
    sleep(3.0);
    assert_eq!(members(), [vec![1, 43], vec![1, 42], vec![1], vec![1, 42]]);
    let frames = beyond.finish();
    let from_the_bridge = |frame: &tsn_lab::capture::Frame| frame.bytes[6..12] == [2, 0x1a, 0xb0, 0, 2, 0];
    assert!(frames.len() > 10 && frames.iter().all(from_the_bridge), "the bridge has flooded MVRP");

    // A port that the spanning tree blocks is no part of it.
    hosts[2].run("bridge link set dev down0 state 0");
    sleep(5.0);
    wait_until("its VLAN has gone", 3.0, || {
        hosts[1].client().status().unwrap().srp.unwrap().ports[1].vlans.is_empty()
    });
    daemons.remove(1).stop().ok();
    assert_eq!(hosts[1].run("tc filter show dev up0 ingress").stdout, "");
}

#[test]
#[ignore = "needs the lab guest"]
fn a_users_configuration_and_reservations_never_replace_each_other_unasked() {
    let mut lab = Lab::new(3);
    let [talker, listener] = ["talker", "listener"].map(|name| lab.host(name));
    // Its first shaper resets the adapter.
    talker.set_model("i210");
    lab.cable((&talker, "eth0"), (&listener, "eth0"));
    let _daemons = [&talker, &listener].map(|host| host.tsnd("--no-system-clock --srp -i eth0"));
    let profile = talker.write("own.toml", OWN_PROFILE);
    talker.tsnctl(&talker_command(1, "--max-frame-size 208 --vlan 5000")).fails(2, "5000 is no VLAN id");
    talker.tsnctl(&format!("srp listener {} --port eth1", id(1))).fails(2, "--port with one of eth0");
    talker.tsnctl(&format!("srp withdraw {}", id(1))).fails(2, "does not declare");
    listener.tsnctl(&format!("srp listener {} --wait 200ms", id(1))).fails(1, "stays declared");
    talker.tsnctl(&talker_command(1, "--max-frame-size 208 --wait 20s")).ok();
    assert_eq!(slopes(&talker, "eth0"), [16_000, IDLE]);
    assert!(talker.client().status().unwrap().config.unwrap().ports[0].offloaded.credit);
    listener.wait_sync();

    for command in [&format!("apply {profile}"), "clear", "rollback"] {
        talker.tsnctl(command).fails(1, "would end the reservation");
    }
    assert_eq!(slopes(&talker, "eth0"), [16_000, IDLE]);
    let forced = talker.tsnctl(&format!("apply {profile} --force")).ok();
    assert!(forced.stderr.contains("this ends the reservation"), "{forced:?}");
    wait_for(&listener, 1, Failed, 10.0);
    assert_eq!(stream(&listener, 1).unwrap().failure_code, 2);
    sleep(2.5);
    assert_eq!(slopes(&talker, "eth0"), [2_000]);
    assert!(talker.tsnctl("status").ok().stdout.contains("`tsnctl clear` makes way"));
    talker.tsnctl("clear").ok();
    wait_for(&talker, 1, Ready, 20.0);

    // Another owner's qdisc takes the reservation out of the kernel, and the listener is told.
    talker.run("tc qdisc replace dev eth0 root handle 1: pfifo");
    wait_for(&listener, 1, Failed, 15.0);
    assert!(stream(&talker, 1).unwrap().reason.unwrap().contains("a qdisc that tsnd did not make"));
    talker.run("tc qdisc delete dev eth0 root");
    wait_for(&talker, 1, Ready, 30.0);
    assert_eq!(slopes(&talker, "eth0"), [16_000, IDLE]);
}
