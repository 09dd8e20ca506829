//! Each bridge decides for itself.

use std::time::Instant;

use tsn_lab::capture::Capture;
use tsn_lab::{Lab, sleep, wait_until};
use tsnd::api::SrpState::{Failed, NoTalker, Ready};

use super::{IDLE, Site, id, slopes, stream, talker_command, wait_for};

/// 493.44 Mbit/s in class A.
const HALF_A_LINK: &str = "--max-frame-size 1500 --max-frames-per-interval 5";

#[test]
#[ignore = "needs the lab guest"]
fn two_bridges_reserve_refuse_and_age_out() {
    let mut lab = Lab::new(1);
    let mut site = Site::build(&mut lab, "");
    let capture = Capture::start_with(&site["far"], "p0", "ether proto 0x22ea or ether proto 0x88f5");
    site.start_all();

    // (208 + 42) bytes 8000 times a second.
    let started = Instant::now();
    site["listener"].tsnctl(&format!("srp listener {}", id(1))).ok();
    site["talker"].tsnctl(&talker_command(1, "--max-frame-size 208 --wait 5s")).ok();
    println!("reserved after {:?}", started.elapsed());
    assert!(started.elapsed().as_secs_f64() < 1.0);
    assert_eq!(site.slopes_on_the_way(), [[16_000, IDLE]; 3]);
    assert_eq!([slopes(&site["near"], "p0"), slopes(&site["near"], "p2")], [[0; 0]; 2]);
    assert!(site["far"].run("bridge mdb").stdout.contains("port p1 grp 91:e0:f0:00:00:01 permanent vid 2"));

    // While it runs, class B comes beside it, both bridges restart, and its links are flooded.
    site.assert_delivers(1, 2_400, |site| {
        site["talker"].tsnctl(&talker_command(2, "--max-frame-size 83 --class b")).ok();
        site["listener"].tsnctl(&format!("srp listener {}", id(2))).ok();
        site.daemons.remove("near").unwrap().stop().ok();
        ["near", "far"].into_iter().for_each(|name| site.start(name));
        let _flood = site.network.flood(&[("other", "listener")]);
        sleep(0.05);
    });
    let best_effort = site["far"].client().status().unwrap().config.unwrap().ports[1].counters[3].sent;
    assert!(best_effort > 1_000, "the flood had {best_effort} frames");
    wait_for(&site["talker"], 2, Ready, 2.0);
    assert_eq!(site.slopes_on_the_way(), [[16_000, 4_000]; 3]);
    ["talker", "listener", "far"].into_iter().for_each(|name| site.start(name));
    sleep(4.0);
    assert_eq!(stream(&site["talker"], 1).unwrap().state, Ready);
    for name in ["talker", "listener", "far"] {
        assert!(!site.daemons[name].log().contains("applied"), "{}", site.daemons[name].log());
    }

    // One too many for the link between the bridges.
    site["talker"].tsnctl(&talker_command(3, HALF_A_LINK)).ok();
    site["listener"].tsnctl(&format!("srp listener {} --wait 1s", id(3))).ok();
    wait_for(&site["talker"], 3, Ready, 1.0);
    site["other"].tsnctl(&talker_command(4, "--max-frame-size 1500 --max-frames-per-interval 3")).ok();
    let refused = site["listener"].tsnctl(&format!("--json srp listener {} --wait 1s", id(4)));
    assert_eq!(refused.fails(3, "not reserved").json()["failure-code"], 3);
    site["other"].tsnctl(&talker_command(5, HALF_A_LINK)).ok();
    let refused = site["listener"].tsnctl(&format!("--json srp listener {} --wait 1s", id(5)));
    assert_eq!(refused.fails(3, "not reserved").json()["failure-code"], 1);
    wait_for(&site["other"], 5, Failed, 1.0);
    assert_eq!(site.slopes_on_the_way(), [[509_440, 4_000]; 3]);
    let status = site["near"].tsnctl("status").ok().stdout;
    println!("{status}");
    assert!(status.contains("code 3 at 02:1a:b0:00:02:00: it needs 296.064Mbit/s on p1"), "{status}");

    // With rank 0 it gets in.
    site["other"].tsnctl(&format!("srp withdraw {}", id(4))).ok();
    site["other"].tsnctl(&talker_command(5, &format!("{HALF_A_LINK} --rank 0")));
    wait_for(&site["other"], 5, Ready, 1.0);
    wait_for(&site["talker"], 3, Failed, 1.0);
    wait_for(&site["listener"], 3, Failed, 1.0);
    assert_eq!(stream(&site["listener"], 3).unwrap().failure_code, 6);
    site["other"].tsnctl(&format!("srp withdraw {}", id(5))).ok();
    wait_for(&site["talker"], 3, Ready, 1.0);

    site.daemons.remove("talker");
    let took = wait_for(&site["listener"], 1, NoTalker, 17.0);
    println!("aged out after {took} s");
    wait_until("the slopes have gone", 1.0, || site.slopes_on_the_way()[1..] == [[IDLE; 2]; 2]);
    for (node, command) in [("near", "tc filter show dev p0 ingress"), ("far", "bridge mdb")] {
        wait_until("its forwarding has gone", 1.0, || !site[node].run(command).stdout.contains("91:e0:f0"));
    }

    site.daemons.clear();
    let path = capture.path.clone();
    let frames = capture.finish().len();
    let decoded = site["far"].run(&format!("tshark -n -V -r {path}")).stdout;
    let count = |words: &str| decoded.matches(words).count();
    println!("tshark decoded {frames} frames");
    assert_eq!(
        count("\nMultiple Stream Reservation Protocol") + count("\nMultiple VLAN Registration Protocol"),
        frames
    );
    assert_eq!(count("Malformed") + count("Expert Info"), 0, "{decoded}");
    for words in [
        "Talker Advertise (1)",
        "Talker Failed (2)",
        "Stream ID: 0x0200000000010001",
        "Stream DA: 91:e0:f0:00:00:01",
        "Max Frame Size: 208",
        "Rank: Emergency (0)",
        "Failure Code: Insufficient bandwidth for Traffic Class (3)",
        "Failure Bridge ID: 0x8000021ab0000200",
        "Declaration Type: Ready (2)",
        "Declaration Type: Asking Failed (1)",
        "SR Class ID: SR Class B (5)",
        "Leave All (1)",
        "Attribute Event: Lv (5)",
        "VLAN ID: 2",
    ] {
        assert!(decoded.to_lowercase().contains(&words.to_lowercase()), "tshark saw no {words}");
    }
}
