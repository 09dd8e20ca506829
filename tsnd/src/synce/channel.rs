//! One port's messages: what it has heard and for how long, and when it speaks.

use std::time::Duration;

use super::esmc::{Chain, Offer, Pdu, Unread};

const HEARTBEAT: Duration = Duration::from_secs(1);
const SILENCE: Duration = Duration::from_secs(5);
/// A slow protocol may send ten frames in any second. This leaves room for one to be delayed.
const LEAST_SPACING: Duration = Duration::from_millis(110);

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Counters {
    pub(super) received: u64,
    pub(super) received_events: u64,
    pub(super) sent: u64,
    pub(super) sent_events: u64,
    pub(super) malformed: u64,
    pub(super) timeouts: u64,
}

#[derive(Debug, Clone, Copy)]
struct Sent {
    offer: Offer,
    at: Duration,
    /// When its code was first sent.
    since: Duration,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Channel {
    pub(super) is_up: bool,
    heard: Option<(Offer, Duration)>,
    /// A neighbour has been heard and lost. The first one need not wait to be restored.
    pub(super) has_failed: bool,
    /// When what it hears last changed.
    pub(super) steady_since: Duration,
    pub(super) restored_at: Duration,
    sent: Option<Sent>,
    quiet_until: Duration,
    pub(super) counters: Counters,
}

impl Channel {
    pub(super) fn set_link(&mut self, is_up: bool) {
        self.is_up = is_up;
        if !is_up {
            self.has_failed |= self.heard.take().is_some();
            self.sent = None;
        }
    }

    pub(super) fn receive(&mut self, now: Duration, frame: &[u8], wait_to_restore: Duration) {
        self.expire(now);
        match Pdu::decode(frame) {
            Ok(pdu) if self.is_up => {
                self.counters.received += 1;
                self.counters.received_events += u64::from(pdu.is_event);
                if self.heard() != Some(pdu.offer) {
                    self.steady_since = now;
                }
                if self.heard.replace((pdu.offer, now + SILENCE)).is_none() && self.has_failed {
                    self.restored_at = now + wait_to_restore;
                }
            }
            Err(Unread::Malformed) => self.counters.malformed += 1,
            Ok(_) | Err(Unread::OtherProtocol) => {}
        }
    }

    pub(super) fn expire(&mut self, now: Duration) {
        if self.heard.take_if(|(_, until)| *until <= now).is_some() {
            self.has_failed = true;
            self.counters.timeouts += 1;
        }
    }

    pub(super) fn heard(&self) -> Option<Offer> {
        self.heard.map(|(offer, _)| offer)
    }

    pub(super) fn heard_chain(&self) -> Option<Chain> {
        Some(self.heard()?.extended?.1)
    }

    pub(super) fn announced(&self) -> Option<Offer> {
        self.sent.map(|sent| sent.offer)
    }

    /// Since when the neighbour has been told `code`, if it is the last that it was told.
    pub(super) fn announced_since(&self, code: u8) -> Option<Duration> {
        self.sent.filter(|sent| sent.offer.code == code).map(|sent| sent.since)
    }

    fn due(&self, offer: Offer) -> Option<Duration> {
        let unchanged = self.sent.filter(|sent| sent.offer == offer);
        self.is_up.then(|| unchanged.map_or(self.quiet_until, |sent| sent.at + HEARTBEAT))
    }

    /// Changes that come too fast merge into one event, which has the last of them.
    pub(super) fn transmit(&mut self, now: Duration, offer: Offer) -> Option<Pdu> {
        self.due(offer).filter(|due| *due <= now)?;
        let is_event = self.sent.is_some_and(|sent| sent.offer != offer);
        self.sent = Some(Sent { offer, at: now, since: self.announced_since(offer.code).unwrap_or(now) });
        self.quiet_until = now + LEAST_SPACING;
        self.counters.sent += 1;
        self.counters.sent_events += u64::from(is_event);
        Some(Pdu { is_event, offer })
    }

    pub(super) fn timers(&self, offer: Offer) -> impl Iterator<Item = Duration> + use<> {
        [self.due(offer), self.heard.map(|(_, until)| until), Some(self.restored_at)].into_iter().flatten()
    }
}
