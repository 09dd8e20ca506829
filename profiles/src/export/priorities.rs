//! Steers each stream of a bridge to its planned queues, in the terms of 802.1Q.
//!
//! A bridge picks a queue by priority alone, while a plan may put streams of one PCP in different
//! queues. So each stream's gate gives it an internal priority, and each port maps those to its queues.

use std::collections::BTreeMap;

use crate::config::{PortConfig, QueueRole};

/// For each port by its index, the queue of each priority where that is settled.
pub(super) struct Priorities(BTreeMap<usize, [Option<u8>; 8]>);

/// The priorities of traffic that is in no stream, and of gPTP.
pub(super) const BEST_EFFORT: u8 = 0;
const GPTP: u8 = 7;

impl Priorities {
    pub(super) fn new(ports: &[PortConfig]) -> Self {
        let table = |port: &PortConfig| {
            let with_role =
                |role| port.queues.iter().position(|queue| queue.role == role).map(|queue| queue as u8);
            let mut table = std::array::from_fn(|priority| port.queue_of_priority.map(|map| map[priority]));
            table[usize::from(BEST_EFFORT)] =
                table[usize::from(BEST_EFFORT)].or(with_role(QueueRole::BestEffort));
            table[usize::from(GPTP)] = table[usize::from(GPTP)].or(with_role(QueueRole::Gptp));
            table
        };
        Self(ports.iter().map(table).enumerate().collect())
    }

    /// A priority that leads to the given queue on each of the ports: `preferred` if it can. A stream
    /// gets priority 0 only where no other traffic has it.
    pub(super) fn assign(
        &mut self,
        queues: &[(usize, u8)],
        preferred: u8,
        has_best_effort: bool,
    ) -> Option<u8> {
        let slots =
            |priority: u8| queues.iter().map(move |&(port, queue)| (port, usize::from(priority), queue));
        let fits = |priority: &u8| {
            slots(*priority)
                .all(|(port, priority, queue)| self.0[&port][priority].is_none_or(|own| own == queue))
        };
        // One that is in use already leaves the others free.
        let new_slots = |priority: &u8| {
            slots(*priority).filter(|&(port, priority, _)| self.0[&port][priority].is_none()).count()
        };
        let candidates = (u8::from(has_best_effort)..=7).rev().filter(fits);
        let chosen = candidates
            .min_by_key(|priority| (new_slots(priority), *priority != preferred, *priority == GPTP))?;
        for (port, priority, queue) in slots(chosen) {
            self.0.get_mut(&port)?[priority] = Some(queue);
        }
        Some(chosen)
    }

    /// What is not settled goes where best effort does, and gPTP's to the most urgent queue that is always served.
    pub(super) fn queue(&self, port: usize, config: &PortConfig, priority: u8) -> u8 {
        let shared = config
            .queues
            .iter()
            .position(|queue| queue.role == QueueRole::Priority)
            .filter(|_| priority == GPTP);
        self.0[&port][usize::from(priority)].unwrap_or(shared.unwrap_or(config.queues.len() - 1) as u8)
    }
}
