//! A gPTP port's socket: frames in and out, and their timestamps.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tsn_profiles::{BitRate, Bytes, MacAddress};
use tsn_ptp::{Span, Token};

use crate::api::Error;
use crate::kernel::device;
use crate::kernel::link::Link;
use crate::kernel::packet::{ETHERNET_HEADER_BYTES, PacketSocket};

/// Network control. It counts until a plan gives gPTP a queue of its own.
const PRIORITY: i32 = 7;
/// More can only pile up under a flood of Pdelay requests.
const MOST_WAITING: usize = 16;
const REARM_SPACING: Duration = Duration::from_secs(1);
const FCS_BYTES: u64 = 4;

struct Stamped {
    frame: Vec<u8>,
    token: Token,
}

pub(super) struct Port {
    pub(super) link: Link,
    pub(super) speed: Option<BitRate>,
    pub(super) socket: Arc<PacketSocket>,
    /// `None` with software timestamps.
    pub(super) clock_index: Option<u32>,
    /// Some NICs hold one transmit timestamp, so frames that need one go one at a time.
    waiting: VecDeque<Stamped>,
    in_flight: Option<(Stamped, Duration)>,
    next_rearm: Duration,
    pub(super) rearms: u64,
}

impl Port {
    pub(super) fn open(link: Link, software_only: bool) -> Result<Self, Error> {
        let name = link.name.clone();
        let failure = |error| Error::kernel(format!("cannot run gPTP on {name}"), &error);
        let abilities = device::timestamping(&name).map_err(failure)?;
        let clock_index = abilities.clock_index.filter(|_| !software_only);
        if clock_index.is_none() && !abilities.stamps_in_software {
            let help =
                "name the physical ports, and not a bridge; `ethtool -T PORT` shows what a port can do";
            return Err(Error::failed(format!("{name} cannot timestamp the frames that it sends"), help));
        }
        let socket = PacketSocket::open(link.index, tsn_ptp::ETHERTYPE).map_err(failure)?;
        socket.join(MacAddress(tsn_ptp::DESTINATION)).map_err(failure)?;
        socket.set_priority(PRIORITY).map_err(failure)?;
        socket.enable_timestamps(clock_index.is_some()).map_err(failure)?;
        if clock_index.is_some() && link.is_up {
            device::start_stamping(&name).map_err(failure)?;
        }
        // The link counts as down until the first look at it.
        let link = Link { has_carrier: false, ..link };
        let (waiting, socket) = (VecDeque::new(), Arc::new(socket));
        Ok(Self {
            link,
            speed: None,
            socket,
            clock_index,
            waiting,
            in_flight: None,
            next_rearm: Duration::ZERO,
            rearms: 0,
        })
    }

    /// Takes in the link's present state, and returns whether it has gone down or come up since.
    pub(super) fn update_link(&mut self, link: Link) -> bool {
        let speed = device::speed(&link.name).filter(|_| link.has_carrier);
        let state = |link: &Link| link.has_carrier.then_some(link.carrier_changes);
        let changed = state(&link) != state(&self.link) || speed != self.speed;
        if changed && self.link.has_carrier {
            (self.waiting, self.in_flight) = (VecDeque::new(), None);
        }
        (self.link, self.speed) = (link, speed);
        if changed {
            // Some drivers forget their timestamping with the link, and still report it as on.
            if self.link.has_carrier && self.clock_index.is_some() {
                let _ = device::start_stamping(&self.link.name);
            }
        }
        changed
    }

    /// Called when a timestamp is missing. Returns whether timestamping had been switched off.
    pub(super) fn rearm(&mut self, now: Duration) -> bool {
        if self.clock_index.is_none()
            || !self.link.has_carrier
            || now < self.next_rearm
            || device::is_stamping(&self.link.name)
        {
            return false;
        }
        let rearmed = device::start_stamping(&self.link.name).is_ok();
        self.next_rearm = if rearmed { now } else { now + REARM_SPACING };
        self.rearms += u64::from(rearmed);
        rearmed
    }

    /// A software timestamp is taken after a frame's last bit, and gPTP counts from its first.
    pub(super) fn receive_lag(&self, length: usize) -> Span {
        let speed = self.speed.filter(|_| self.clock_index.is_none());
        Span::from_nanos(speed.map_or(0, |speed| speed.time_of(Bytes(length as u64 + FCS_BYTES)).0 as i64))
    }

    pub(super) fn send(&mut self, payload: &[u8], token: Option<Token>) {
        let source = self.link.mac.map_or([0; 6], |mac| mac.0);
        let frame = [&tsn_ptp::DESTINATION[..], &source, &tsn_ptp::ETHERTYPE.to_be_bytes(), payload].concat();
        match token {
            // A frame that cannot be sent is lost like one on the wire, and the protocol copes.
            None => drop(self.socket.send(&frame, None)),
            Some(token) if self.waiting.len() < MOST_WAITING => {
                self.waiting.push_back(Stamped { frame, token })
            }
            Some(_) => {}
        }
    }

    /// Sends the next frame that needs a timestamp, if none is out. Its timestamp is due by `deadline`.
    pub(super) fn send_waiting(&mut self, deadline: Duration) {
        if self.in_flight.is_none()
            && let Some(next) = self.waiting.pop_front()
        {
            let _ = self.socket.send_stamped(&next.frame, self.clock_index.is_some());
            self.in_flight = Some((next, deadline));
        }
    }

    /// The token of the frame in flight, if `echo` is that frame and not one that was given up.
    pub(super) fn take_sent(&mut self, echo: &[u8]) -> Option<Token> {
        let payload = echo.get(ETHERNET_HEADER_BYTES..)?;
        let (sent, _) =
            self.in_flight.take_if(|(sent, _)| payload.starts_with(&sent.frame[ETHERNET_HEADER_BYTES..]))?;
        Some(sent.token)
    }

    pub(super) fn take_overdue(&mut self, now: Duration) -> Option<Token> {
        self.in_flight.take_if(|(_, deadline)| *deadline <= now).map(|(sent, _)| sent.token)
    }

    pub(super) fn deadline(&self) -> Option<Duration> {
        self.in_flight.as_ref().map(|(_, deadline)| *deadline)
    }
}
