//! Which streams get the bandwidth of one egress port.

use tsn_profiles::BitRate;

use super::class::RESERVABLE_PERCENT;
use super::failure::{Code, Refusal};

/// In the order in which they are served, within a rank.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Standing {
    /// It has the bandwidth, and a listener still wants it.
    Holding,
    Asking,
    /// No listener is ready, so it takes nothing. It is only told whether it would fit.
    Advertised,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Applicant {
    pub(super) rank: u8,
    pub(super) standing: Standing,
    pub(super) bandwidth: BitRate,
}

/// The refusals, each with an index into `applicants`. Among equals, the earlier one wins.
pub(super) fn admit(port: &str, speed: BitRate, applicants: &[Applicant]) -> Vec<(usize, Refusal)> {
    let mut order: Vec<usize> = (0..applicants.len()).collect();
    order.sort_by_key(|&index| (applicants[index].rank, applicants[index].standing));
    let limit = BitRate(speed.0 / 100 * RESERVABLE_PERCENT);
    let (mut taken, mut taken_by_emergencies, mut refusals) = (BitRate(0), BitRate(0), Vec::new());
    for index in order {
        let Applicant { rank, standing, bandwidth } = applicants[index];
        if taken + bandwidth <= limit {
            if standing != Standing::Advertised {
                taken += bandwidth;
                taken_by_emergencies += if rank == 0 { bandwidth } else { BitRate(0) };
            }
            continue;
        }
        let would_fit_otherwise = taken.0 - taken_by_emergencies.0 + bandwidth.0 <= limit.0;
        let code = match () {
            // Whether it had the bandwidth does not count: a bridge further on may have taken that first.
            () if rank > 0 && would_fit_otherwise => Code::Preempted,
            () if taken + bandwidth > speed => Code::Bandwidth,
            () => Code::ClassBandwidth,
        };
        let left = BitRate(limit.0 - taken.0);
        let displaced = if code == Code::Preempted { "a stream of rank 0 has its place: " } else { "" };
        let reason = format!("{displaced}it needs {bandwidth} on {port}, where {left} of {limit} is left");
        refusals.push((index, code.because(reason)));
    }
    refusals
}
