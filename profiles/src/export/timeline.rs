//! A gate list as the rows of a picture, for the terminal and for HTML alike.

use std::ops::Range;

use crate::Nanos;
use crate::config::{PortConfig, QueueRole};

/// Neighbouring queues whose gates open together.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Row {
    /// Their numbers.
    pub queues: Range<usize>,
    /// What they carry, without repeats.
    pub roles: Vec<QueueRole>,
    /// When in the cycle they are open, in order.
    pub open: Vec<Range<Nanos>>,
}

impl Row {
    /// Empty for a port without gates.
    pub fn all_of(port: &PortConfig) -> Vec<Self> {
        let Some(gates) = &port.gates else { return Vec::new() };
        let mut rows: Vec<Self> = Vec::new();
        for (index, queue) in port.queues.iter().enumerate().take(u8::BITS as usize) {
            let (mut open, mut now) = (Vec::<Range<Nanos>>::new(), Nanos(0));
            for entry in &gates.entries {
                let span = now..now + entry.duration;
                now = span.end;
                match open.last_mut() {
                    _ if entry.open_queues >> index & 1 == 0 => {}
                    Some(last) if last.end == span.start => last.end = span.end,
                    _ => open.push(span),
                }
            }
            match rows.last_mut().filter(|row| row.open == open) {
                Some(row) => {
                    row.queues.end = index + 1;
                    let is_new = !row.roles.contains(&queue.role);
                    row.roles.extend(is_new.then_some(queue.role));
                }
                None => rows.push(Self { queues: index..index + 1, roles: vec![queue.role], open }),
            }
        }
        rows
    }

    /// As in `2-3 gptp, best-effort`.
    pub fn label(&self) -> String {
        let (first, last) = (self.queues.start, self.queues.end - 1);
        let roles = self.roles.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
        if first == last { format!("{first} {roles}") } else { format!("{first}-{last} {roles}") }
    }

    /// How long they are open within `span`.
    pub fn open_within(&self, span: Range<Nanos>) -> Nanos {
        let later = &self.open[self.open.partition_point(|open| open.end <= span.start)..];
        let overlap = |open: &Range<Nanos>| open.end.min(span.end).saturating_sub(open.start.max(span.start));
        later.iter().take_while(|open| open.start < span.end).map(overlap).sum()
    }
}
