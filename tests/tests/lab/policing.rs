//! Talkers that break their word, and the streams beside them.

use std::time::Duration;

use tsn_lab::network::{Delivery, Network, Nics};
use tsn_lab::traffic::{Load, Receiver, Sender};
use tsn_lab::{Lab, example, named, number, sleep};

fn counters(network: &Network, stream: &str) -> [i64; 3] {
    let status = network["switch"].status();
    ["frames", "dropped", "mistimed"]
        .map(|counter| number(&named(&status["config"]["streams"], stream)[counter]))
}

fn every_millisecond(burst: u32, bytes: usize) -> Load {
    Load { bytes, burst, segments: 1, period: Duration::from_millis(1) }
}

/// The cell, with its video as a priority stream and a rogue from the other talker in the same queue.
fn with_rogue(shaper: &str) -> String {
    let rogue = format!(
        "[stream.rogue]\ntalker = 'plc'\nlisteners = ['drive']\nshaper = '{shaper}'\ninterval = '1ms'\nmax-frame-size = 400\n\
         match = {{ protocol = 'udp', destination-port = 6000 }}\n[stream.near]\ntalker = 'camera'\nlisteners = ['drive']\n\
         shaper = '{shaper}'\ninterval = '1ms'\nmax-frame-size = 400\n"
    );
    let cell = std::fs::read_to_string(example("cell.toml")).unwrap();
    cell[..cell.find("[stream.").unwrap()].to_owned() + &rogue
}

#[test]
#[ignore = "needs the lab guest"]
fn ten_times_the_reservation_is_cut_to_one_and_the_neighbour_keeps_its_bound() {
    for shaper in ["scheduled", "priority"] {
        let mut lab = Lab::new(1);
        let file = lab.host_without_clock("files").write("rogue.toml", &with_rogue(shaper));
        let mut network = Network::start(&mut lab, &[file], Nics::Plain);
        network.apply();
        network.plan["streams"].as_array_mut().unwrap().remove(0);
        let receiver = Receiver::bind(&network["drive"], "192.0.2.3:6000");
        let rogue = Sender::start(&network["plc"], "192.0.2.3:6000", every_millisecond(10, 372));
        let deliveries = network.measure(1.0, true);
        let sent = rogue.finish() as i64;
        sleep(0.2);
        Delivery::assert_perfect(&deliveries);
        let (passed, [frames, dropped, _]) = (receiver.take().len() as i64, counters(&network, "rogue"));
        println!("{shaper}: {passed} of {sent} passed");
        assert!(
            (sent / 10 * 98 / 100..=sent / 10 * 102 / 100).contains(&passed)
                && frames - dropped == passed
                && dropped > sent / 2
        );
    }
}

#[test]
#[ignore = "needs the lab guest"]
fn frames_that_are_too_large_or_mistimed_are_dropped_and_counted() {
    let mut lab = Lab::new(2);
    let mut network = Network::start(&mut lab, &[example("cell.toml")], Nics::Plain);
    network.apply();
    let receiver = Receiver::bind(&network["drive"], "192.0.2.3:7421");
    let send = |network: &Network, load| {
        let sender = Sender::start(&network["plc"], "192.0.2.3:7421", load);
        sleep(0.3);
        let sent = sender.finish() as i64;
        sleep(0.01);
        (sent, receiver.take().len() as i64)
    };
    // 128 bytes of Ethernet payload hold 100 of UDP's.
    let (fitting, passed) = send(&network, every_millisecond(1, 100));
    assert_eq!(passed, fitting);
    let (large, passed) = send(&network, every_millisecond(1, 101));
    assert_eq!((passed, counters(&network, "servo")), (0, [fitting + large, large, 0]));

    // Without its daemon and its gates, the talker sends at any time.
    network.daemons.remove("plc");
    network["plc"].run("tc qdisc delete dev eth0 root");
    let (untimed, passed) =
        send(&network, Load { period: Duration::from_micros(1_013), ..every_millisecond(1, 100) });
    assert!(
        passed < untimed / 4 && counters(&network, "servo")[2] == untimed - passed,
        "{passed} of {untimed}"
    );
}

#[test]
#[ignore = "needs the lab guest"]
fn a_stream_gate_keeps_its_phase_after_a_late_timer() {
    let mut lab = Lab::new(3);
    let mut network = Network::start(&mut lab, &[example("cell.toml")], Nics::Plain);
    network.apply();
    sleep(0.2);
    // A step of whole cycles makes every timer late and moves no window. No daemon is left to mend anything.
    network.daemons.clear();
    network["switch"].run("phc_ctl -q CLOCK_REALTIME adj 0.004");
    sleep(0.01);
    let receiver = Receiver::bind(&network["drive"], "192.0.2.3:7421");
    let sender = Sender::start(&network["plc"], "192.0.2.3:7421", every_millisecond(1, 100));
    sleep(0.3);
    let sent = sender.finish() as usize;
    sleep(0.01);
    assert_eq!(receiver.take().len(), sent);
}
