//! The system clock, UTC, and other programs that set clocks.

use nix::time::{ClockId, clock_gettime};
use tsn_lab::truth::{Errors, Offsets};
use tsn_lab::{Lab, sleep, wait_until};

use crate::interop::pmc;
use crate::time::assert_within;

fn seconds(clock: ClockId) -> f64 {
    std::time::Duration::from(clock_gettime(clock).unwrap()).as_secs_f64()
}

pub(crate) fn kernel_tai_offset() -> i64 {
    (seconds(ClockId::CLOCK_TAI) - seconds(ClockId::CLOCK_REALTIME)).round() as i64
}

/// The pmc command that sets what a grandmaster says of UTC.
pub(crate) fn announce(utc_offset: i64, leap61: u8) -> String {
    format!(
        "SET GRANDMASTER_SETTINGS_NP clockClass 248 clockAccuracy 0xfe offsetScaledLogVariance 0xffff currentUtcOffset {utc_offset} \
         leap61 {leap61} leap59 0 currentUtcOffsetValid 1 ptpTimescale 1 timeTraceable 1 frequencyTraceable 0 timeSource 0xa0"
    )
}

#[test]
#[ignore = "needs the lab guest"]
fn a_grandmaster_hands_out_the_system_clock_and_follows_its_changes() {
    let mut lab = Lab::new(1);
    let hosts = lab.chain(1);
    let _daemons = [hosts[0].tsnd("-i down0 --priority1 1"), hosts[1].tsnd("-i up0 --no-system-clock")];
    hosts[1].wait_sync();
    // As an NTP client would.
    for change in ["freq 30000", "adj 2.5"] {
        hosts[0].run(&format!("phc_ctl -q CLOCK_REALTIME {change}"));
        sleep(5.0);
        let worst = Errors::watch(3.0, |offsets| offsets.of(&hosts[1])).worst();
        assert!(worst <= 200, "{worst} ns after {change}");
    }
    assert_eq!(hosts[0].status()["time"]["warnings"], serde_json::json!([]));
}

#[test]
#[ignore = "needs the lab guest"]
fn a_rival_for_a_clock_is_named_and_outlasted() {
    let mut lab = Lab::new(2);
    let hosts = lab.chain(1);
    let daemons = [hosts[0].tsnd("-i down0 --priority1 1 --no-system-clock"), hosts[1].tsnd("-i up0")];
    hosts[1].wait_sync();
    for (clock, change, words) in [
        ("CLOCK_REALTIME", "freq 5000", "steering the system clock"),
        ("up0", "adj 0.01", "steering the /dev/ptp"),
    ] {
        assert!(!hosts[1].tsnctl("status").stdout.contains(words));
        hosts[1].run(&format!("phc_ctl -q {clock} {change}"));
        sleep(3.0);
        assert!(hosts[1].tsnctl("status").stdout.contains(words));
        assert_within(100, 1.0, &hosts);
        assert!(Offsets::now().of(&hosts[0]).abs() < 200);
    }
    assert!(daemons[1].log().contains("something else is steering the system clock"));
}

#[test]
#[ignore = "needs the lab guest"]
fn a_leap_second_is_made_in_utc_and_leaves_tai_unbroken() {
    let mut lab = Lab::new(3);
    let hosts = lab.chain(1);
    let midnight = (seconds(ClockId::CLOCK_REALTIME) / 86_400.0).ceil() * 86_400.0;
    hosts[0].run(&format!("phc_ctl -q down0 set {}", midnight + 37.0 - 30.0));
    let _daemons = [hosts[0].ptp4l("gPTP.cfg", "-i down0 --priority1 1"), hosts[1].tsnd("-i up0")];
    sleep(1.0);
    pmc(&hosts[0], 1, &[&announce(37, 1)]);
    wait_until("the slave has locked", 15.0, || hosts[1].status()["time"]["state"] == "locked");
    assert_eq!(kernel_tai_offset(), 37);
    // A step makes the kernel forget a leap that it has been told of.
    sleep(3.0);
    hosts[1].run("phc_ctl -q CLOCK_REALTIME adj 0.01");
    sleep(2.0);

    let until_past_midnight = midnight + 37.0 + 3.0 - seconds(ClockId::CLOCK_TAI);
    assert!(until_past_midnight > 5.0);
    let unbroken = |seconds| {
        let worst = Errors::watch(seconds, |offsets| offsets.of(&hosts[0])).worst();
        assert!(
            worst < 1_000 && kernel_tai_offset() == 38,
            "{worst} ns off, with a TAI offset of {}",
            kernel_tai_offset()
        );
    };
    unbroken(until_past_midnight);
    pmc(&hosts[0], 1, &[&announce(38, 0)]);
    unbroken(3.0);
    pmc(&hosts[0], 1, &[&announce(37, 0)]);
    wait_until("the offset is back for the next test", 5.0, || kernel_tai_offset() == 37);
}
