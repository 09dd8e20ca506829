//! A closer bound for a priority queue, from counting whole frames.
//!
//! A bucket grants a stream that is half an interval late half a burst more. In truth its next burst
//! comes whole or not at all, and mostly not before the queue has emptied.

use super::curve::{Bucket, Service};

/// With more bursts than this in one busy period, the buckets are about as close.
const MOST_BURSTS: f64 = 2_000.0;
/// The busy period is looked at in about so many steps. Each costs its length in closeness.
const STEPS: f64 = 256.0;
/// A talker's clock may be this much too fast.
const DRIFT: f64 = 0.000_5;

/// One stream: `bits` at once, every `interval`, and up to `jitter` early.
#[derive(Debug, Clone, Copy)]
pub(super) struct Stair {
    pub(super) bits: f64,
    pub(super) interval: f64,
    pub(super) jitter: f64,
}

/// Streams that are counted by their bursts, and others that are only known by a bucket.
#[derive(Debug, Clone, Default)]
pub(super) struct Traffic {
    pub(super) stairs: Vec<Stair>,
    pub(super) rest: Bucket,
}

/// The most that can have come by a time, for times that only grow.
struct Counter {
    /// Those to come, the earliest last.
    bursts: Vec<(f64, f64)>,
    bits: f64,
    rest: Bucket,
}

impl Counter {
    fn new(traffic: &Traffic, until: f64) -> Option<Self> {
        let (mut bursts, mut bits) = (Vec::new(), 0.0);
        for stair in &traffic.stairs {
            let interval = stair.interval * (1.0 - DRIFT);
            let (at_once, last) =
                ((stair.jitter / interval).floor(), ((stair.jitter + until) / interval).floor());
            (bursts.len() as f64 + last - at_once <= MOST_BURSTS).then_some(())?;
            bits += (at_once + 1.0) * stair.bits;
            bursts.extend(
                (1..=(last - at_once) as u32)
                    .map(|next| ((at_once + f64::from(next)) * interval - stair.jitter, stair.bits)),
            );
        }
        bursts.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        Some(Self { bursts, bits, rest: traffic.rest })
    }

    fn by(&mut self, time: f64) -> f64 {
        while let Some((_, bits)) = self.bursts.pop_if(|(when, _)| *when <= time) {
            self.bits += bits;
        }
        self.bits + self.rest.at(time)
    }
}

/// The longest that a frame of at least `frame` bits waits until it starts, if the busy period ends
/// by `until`. `port` serves the `inputs`, each with its further limits, and what is `ahead` of them.
pub(super) fn wait(
    port: Service,
    ahead: &Traffic,
    inputs: &[(&Traffic, &[Bucket])],
    frame: f64,
    until: f64,
) -> Option<f64> {
    // A power of two, so that a small change of the traffic does not move every step.
    let step = ((until / STEPS) as u64).checked_next_power_of_two()? as f64;
    let mut counters: Vec<Counter> =
        inputs.iter().map(|(traffic, _)| Counter::new(traffic, until + step)).collect::<Option<_>>()?;
    let (mut urgent, spare_rate) = (Counter::new(ahead, until)?, port.rate - ahead.rest.rate);
    let (mut arrives, mut starts, mut longest) = (0.0, 0.0_f64, 0.0_f64);
    while arrives <= until {
        // A frame that comes within this step has no more before it than has come by the step's end.
        let end = arrives + step;
        let input = |(counter, (_, limits)): (&mut Counter, &(_, &[Bucket]))| {
            limits.iter().map(|limit| limit.at(end)).fold(counter.by(end), f64::min)
        };
        let before = counters.iter_mut().zip(inputs).map(input).sum::<f64>() - frame;
        loop {
            let bursts = urgent.by(starts) - ahead.rest.rate * starts;
            // Buckets have shown that the queue is empty by `until`.
            let later = ((port.rate * port.wait + before + bursts) / spare_rate).min(until);
            if later <= starts {
                break;
            }
            starts = later;
        }
        longest = longest.max(starts - arrives);
        arrives = end;
    }
    Some(longest)
}
