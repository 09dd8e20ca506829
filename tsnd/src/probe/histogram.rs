//! Latencies, counted in steps of their bound.

use serde::Serialize;
use tsn_profiles::Nanos;

const BINS_TO_THE_BOUND: u64 = 16;

/// The frames whose latency was above the limit of the bin before, and within this one's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Bin {
    /// Its limit.
    #[serde(rename = "up-to-ns")]
    pub up_to: Nanos,
    /// How many.
    pub frames: u64,
}

/// Equal bins, of which the last ends exactly at the bound.
pub(super) fn empty(bound: Nanos) -> Vec<Bin> {
    let bin = |index: u64| Bin { up_to: Nanos((bound * index).0 / BINS_TO_THE_BOUND), frames: 0 };
    (1..=BINS_TO_THE_BOUND).map(bin).collect()
}

/// Past the bound, each bin reaches twice as far as the one before, so that there are never many.
pub(super) fn add(bins: &mut Vec<Bin>, latency: Nanos) {
    while let Some(last) = bins.last().filter(|last| last.up_to < latency) {
        bins.push(Bin { up_to: last.up_to.max(Nanos(1)) * 2, frames: 0 });
    }
    let index = bins.partition_point(|bin| bin.up_to < latency);
    bins.get_mut(index).into_iter().for_each(|bin| bin.frames += 1);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_at_the_bound_is_within_it_and_a_wild_one_makes_few_bins() {
        let mut bins = empty(Nanos(1_600));
        [0, 100, 101, 1_600, 1_601, u64::MAX].into_iter().for_each(|nanos| add(&mut bins, Nanos(nanos)));
        let filled: Vec<_> =
            bins.iter().filter(|bin| bin.frames > 0).map(|bin| (bin.up_to.0, bin.frames)).collect();
        assert_eq!(filled, [(100, 2), (200, 1), (1_600, 1), (3_200, 1), (u64::MAX, 1)]);
        assert!(bins.len() < 80);
    }
}
