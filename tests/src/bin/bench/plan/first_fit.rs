//! The peer: no-wait first fit. Short periods go first, each stream has three routes, and a stream
//! that finds no place goes to the front for another round.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::instance::{Instance, PROCESSING_NS, Stream};

const SLOT_NS: u64 = 100;
/// As long as the planner searches.
const PATIENCE: Duration = Duration::from_secs(5);

type Link = (usize, usize);

pub(super) fn solves(instance: &Instance) -> bool {
    let streams = &instance.streams;
    let longest = streams.iter().map(|stream| stream.period_ns).max().unwrap_or(SLOT_NS);
    let hyperperiod = (1..)
        .map(|times| times * longest)
        .find(|time| streams.iter().all(|stream| time % stream.period_ns == 0));
    let slots = (hyperperiod.unwrap_or(longest) / SLOT_NS) as usize;
    let routes: Vec<_> = streams.iter().map(|stream| instance.routes(stream.ends)).collect();
    let mut order: Vec<usize> = (0..streams.len()).collect();
    order.sort_by_key(|&index| streams[index].period_ns);
    let started = Instant::now();
    while started.elapsed() < PATIENCE {
        let mut taken = HashMap::new();
        let fits = |&index: &usize| {
            routes[index].iter().any(|route| place(&streams[index], route, &mut taken, slots))
        };
        let (placed, left): (Vec<usize>, Vec<usize>) = order.iter().copied().partition(fits);
        if left.is_empty() {
            return true;
        }
        order = [left, placed].concat();
    }
    false
}

fn place(stream: &Stream, route: &[Link], taken: &mut HashMap<Link, Vec<bool>>, slots: usize) -> bool {
    let [period, length, step] = [stream.period_ns, stream.bytes * 8, stream.bytes * 8 + PROCESSING_NS]
        .map(|time| (time / SLOT_NS) as usize);
    if stream.transit_ns(route.len()) > stream.deadline_ns {
        return false;
    }
    let mut offset = 0;
    while offset < period {
        // How far the offset must move to clear a slot that is taken.
        let clash = route.iter().enumerate().find_map(|(hop, link)| {
            let busy = taken.get(link)?;
            (0..slots).step_by(period).find_map(|repeat| {
                (0..length).rfind(|slot| busy[(repeat + offset + hop * step + slot) % slots])
            })
        });
        let Some(slot) = clash else { break };
        offset += slot + 1;
    }
    for (hop, link) in route.iter().enumerate().filter(|_| offset < period) {
        let busy = taken.entry(*link).or_insert_with(|| vec![false; slots]);
        for repeat in (0..slots).step_by(period) {
            (0..length).for_each(|slot| busy[(repeat + offset + hop * step + slot) % slots] = true);
        }
    }
    offset < period
}
