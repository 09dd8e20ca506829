//! All that a plan leaves open, chosen for one run so as to do harm.

use super::layout::{LaidStream, Layout};
use super::{Time, time};
use crate::Bytes;
use crate::model::network::PortId;
use crate::random::Random;

pub(super) struct Weather {
    random: Random,
    /// In the first run every delay is at its longest, and every talker starts at once.
    is_first: bool,
    /// For each node, how far its clock is ahead.
    pub(super) clocks: Vec<Time>,
    /// Best effort starts a frame just before any other could, and control traffic comes in its largest bursts.
    pub(super) cross_traffic: bool,
    /// Credit stands still while a more urgent queue without a shaper sends. Bridges differ in this.
    pub(super) credit_freezes: bool,
    /// Talkers skip intervals, and send smaller frames.
    talkers_vary: bool,
    /// Streams are timed to meet at this port.
    meeting: Option<PortId>,
}

impl Weather {
    pub(super) fn new(layout: &Layout<'_>, run: u32) -> Self {
        let mut random = Random::new(run.into());
        let error = time(layout.network.sync_error);
        let clocks = layout.network.nodes.iter().map(|_| random.below(2) as Time * error).collect();
        let hops =
            layout.streams.get(random.index(layout.streams.len())).map_or(&[][..], |stream| &stream.hops);
        let meeting =
            hops.get(random.index(hops.len())).map(|hop| hop.port).filter(|_| run % 4 != 3 && run > 0);
        let (cross_traffic, credit_freezes) = (run == 0 || !random.one_in(6), run == 0 || random.one_in(2));
        Self {
            random,
            is_first: run == 0,
            clocks,
            cross_traffic,
            credit_freezes,
            talkers_vary: run % 2 == 1,
            meeting,
        }
    }

    /// From 0 to `most`, and mostly one of the two.
    pub(super) fn delay(&mut self, most: Time) -> Time {
        match self.random.below(5) {
            _ if self.is_first => most,
            0 | 1 => most,
            2 | 3 => 0,
            _ => self.random.below(most as u64 + 1) as Time,
        }
    }

    pub(super) fn skips(&mut self) -> bool {
        self.talkers_vary && self.random.one_in(4)
    }

    pub(super) fn frame(&mut self, least: Bytes, most: Bytes) -> Bytes {
        if self.talkers_vary && self.random.one_in(3) {
            Bytes(least.0 + self.random.below(most.0 - least.0 + 1))
        } else {
            most
        }
    }

    /// When, in its interval, a talker without an offset sends.
    pub(super) fn phase(&mut self, layout: &Layout<'_>, stream: &LaidStream<'_>) -> Time {
        let (network, interval) = (layout.network, time(stream.asked.interval()));
        let Some(hop) = stream.hops.iter().find(|hop| Some(hop.port) == self.meeting) else {
            let is_at_once = self.is_first || (self.meeting.is_some() && self.random.one_in(2));
            return if is_at_once { 0 } else { self.random.below(interval as u64) as Time };
        };
        // What lies before the meeting may take anything from the frames' own time to the bound.
        let before = std::iter::successors(hop.before, |&hop| stream.hops[hop].before);
        let least: Time =
            before.map(|hop| time(network.time_on(stream.hops[hop].port, stream.asked.frame()))).sum();
        let most = hop.before.map_or(0, |before| time(stream.hops[before].planned.latency)).max(least);
        let lead =
            least + self.random.below((most - least) as u64 + 1) as Time * Time::from(self.random.one_in(2));
        (self.random.below(2_000) as Time - lead).rem_euclid(interval)
    }
}
