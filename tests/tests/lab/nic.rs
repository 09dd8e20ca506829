//! The lab NIC itself: other tests are only as good as it is.

use std::time::Duration;

use tsn_lab::capture::Capture;
use tsn_lab::traffic::{FULL_FRAME, Load, Sender};
use tsn_lab::truth::Offsets;
use tsn_lab::{Cable, Lab, sleep};

#[test]
#[ignore = "needs the lab guest"]
fn frames_follow_each_other_at_the_line_rate() {
    let mut lab = Lab::new(1);
    let (a, b) = (lab.host("a"), lab.host("b"));
    lab.cable_with((&a, "eth0"), (&b, "eth0"), Cable { speed_mbps: 100, delay_ns: 300 });
    a.run("ip address add 192.0.2.1/24 dev eth0");
    let capture = Capture::start(&b, "eth0");
    let sender = Sender::start(
        &a,
        "192.0.2.255:9",
        Load { bytes: FULL_FRAME, burst: 30, segments: 1, period: Duration::from_secs(1) },
    );
    sleep(0.5);
    sender.finish();
    let times: Vec<i64> =
        capture.finish().iter().filter(|frame| frame.length == 1514).map(|frame| frame.time_ns).collect();
    assert_eq!(times.len(), 30);
    // 1538 bytes at 100 Mbit/s, give or take the timestamps' jitter and the clock's 50 ppm.
    assert!(times.windows(2).all(|pair| (pair[1] - pair[0] - 123_040).abs() <= 32), "{times:?}");
}

#[test]
#[ignore = "needs the lab guest"]
fn clocks_drift_apart_and_can_be_set() {
    let mut lab = Lab::new(2);
    let hosts = lab.chain(1);
    let apart = || Offsets::now().between(&hosts[0], &hosts[1]);
    let before = apart();
    sleep(10.0);
    let drift = apart() - before;
    assert!((10_000..=1_000_000).contains(&drift.abs()), "{drift} ns in 10 s");
    hosts[0].run("phc_ctl -q down0 adj 5");
    assert!((apart() - before - drift - 5_000_000_000).abs() < 100_000);
}
