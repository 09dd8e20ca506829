//! The same stations, and bridges that leave the decisions to a planner behind sshd.

use std::time::Instant;

use tsn_lab::{Lab, number, sleep, wait_until};
use tsnd::api::SrpState::{NoListener, NoTalker, Ready};

use super::{IDLE, Site, TOPOLOGY, id, slopes, stream, talker_command, wait_for};
use crate::deploy::management::Management;

#[test]
#[ignore = "needs the lab guest"]
fn a_planner_behind_ssh_answers_the_same_stations() {
    let mut lab = Lab::new(4);
    let mut management = Management::new(&mut lab);
    let operator = management.operator.clone();
    // The first read of these waits for the host, which must not count against any deadline.
    for program in ["/usr/sbin/sshd -V", "ssh -V", "unshare -V", "mount -V", "hostname -V"] {
        operator.spawn(program).finish();
    }
    let mut site = Site::build(&mut lab, "--srp-hybrid");
    ["near", "far"].into_iter().for_each(|name| management.add_host(&site[name], ""));
    let sharing = format!("ControlMaster auto\nControlPersist 60\nControlPath {}\n", operator.path("%n"));
    operator.write("ssh_config", &(sharing + &std::fs::read_to_string(operator.path("ssh_config")).unwrap()));
    site.start_all();

    // Without the planner, nothing gets past the first bridge.
    site["listener"].tsnctl(&format!("srp listener {}", id(1))).ok();
    site["talker"].tsnctl(&talker_command(1, "--max-frame-size 208")).ok();
    sleep(1.0);
    let states = ["talker", "listener"].map(|name| stream(&site[name], 1).unwrap().state);
    assert_eq!(states, [NoListener, NoTalker]);

    let (profile, started) = (operator.write("network.toml", TOPOLOGY), Instant::now());
    let planner = management.spawn(&format!("srp serve {profile}"));
    wait_for(&site["talker"], 1, Ready, 20.0);
    println!("reserved {:?} after the planner's start", started.elapsed());
    assert_eq!(site.slopes_on_the_way(), [vec![16_000, IDLE], vec![16_000], vec![16_000]]);
    let same = "[stream.same]\ntalker = 'talker'\nlisteners = ['listener']\nshaper = 'credit'\n\
        interval = '125us'\nmax-frame-size = 208\n";
    let same = operator.write("same.toml", &format!("{TOPOLOGY}{same}"));
    let bound = number(&operator.json(&format!("tsnctl --json plan {same}"))["streams"][0]["latency-ns"]);
    assert_eq!(stream(&site["listener"], 1).unwrap().accumulated_latency.unwrap().0, bound as u64);
    site.assert_delivers(1, 400, |_| {});

    // The reservation needs neither the planner nor a bridge's tsnd, and both pick it up again.
    println!("{}", planner.stop().ok().stdout);
    site.start("near");
    let planner = management.spawn(&format!("srp serve {profile}"));
    site["other"].tsnctl(&talker_command(2, "--max-frame-size 1410 --max-frames-per-interval 8")).ok();
    let refused = site["listener"].tsnctl(&format!("--json srp listener {} --wait 20s", id(2)));
    assert_eq!(refused.fails(3, "not reserved").json()["failure-code"], 3);
    assert!(stream(&site["far"], 2).unwrap().reason.unwrap().contains("credit slopes would need"));
    sleep(3.0);
    assert_eq!(stream(&site["talker"], 1).unwrap().state, Ready);
    assert_eq!(site.daemons["talker"].log().matches("applied").count(), 1);
    println!("{}", site["far"].tsnctl("status").ok().stdout);

    // A user's configuration comes only by force, and then the planner makes way.
    site["far"].tsnctl(&format!("apply {same} --node far")).fails(1, "would end the reservation");
    site["far"].tsnctl(&format!("apply {same} --node far --force")).ok();
    println!("{}", planner.finish().fails(1, "someone else has changed the configuration of \"far\"").stdout);
    wait_until("the stream has ended", 2.0, || slopes(&site["talker"], "eth0") == [IDLE; 2]);
    assert_eq!([slopes(&site["near"], "p1"), slopes(&site["far"], "p1")], [vec![], vec![16_000]]);
}
