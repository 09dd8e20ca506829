//! Drives a gPTP node from the ports' sockets and the clocks.

use std::time::Duration;

use tsn_ptp::{ClockIdentity, Event, HostPort, Management, Node, Span, Time};

use super::clocks::Clocks;
use super::journal::Journal;
use super::management::ManagementSocket;
use super::port::Port;
use super::report::History;
use super::{Dependents, TICK};
use crate::api::Error;
use crate::kernel::clock::uptime;
use crate::kernel::events::Readiness;
use crate::kernel::link::Link;
use crate::kernel::packet::{ETHERNET_HEADER_BYTES, Received};
use crate::settings::Settings;

/// With software timestamps, the measured delay includes the kernel's work at both ends.
const SOFTWARE_LINK_DELAY_LIMIT: Span = Span::from_nanos(1_000_000);
/// A tick waits this long past its time for a Sync, so that it steers on the newest estimate.
const TICK_GRACE: Duration = Duration::from_millis(30);
const FRAME_BYTES: usize = 1600;

pub(super) struct Synchronizer {
    pub(super) node: Node,
    /// `None` for an interface that does not exist at present.
    pub(super) ports: Vec<Option<Port>>,
    pub(super) hosts: Vec<HostPort>,
    pub(super) clocks: Clocks,
    pub(super) history: History,
    tx_timestamp_timeout: Duration,
    last_tick: Duration,
    /// Links stay down until the clocks have been compared twice, and so have a known rate.
    primed: bool,
}

/// What a round of work needs from outside.
pub(super) struct Surroundings<'a> {
    pub(super) dependents: &'a Dependents,
    pub(super) journal: &'a mut Journal,
    pub(super) management: Option<&'a mut ManagementSocket>,
}

impl Synchronizer {
    /// `links` has one entry for each of the settings' interfaces.
    pub(super) fn new(settings: &Settings, links: Vec<Option<Link>>) -> Result<Self, Error> {
        let open =
            |link: Option<Link>| link.map(|link| Port::open(link, settings.software_timestamps)).transpose();
        let ports: Vec<Option<Port>> = links.into_iter().map(open).collect::<Result<_, _>>()?;
        let indices: Vec<Option<u32>> = ports.iter().flatten().map(|port| port.clock_index).collect();
        let clocks = Clocks::open(&indices, settings)?;

        let mut config = settings.gptp.clone();
        for ((port, config), has_limit) in ports.iter().zip(&mut config.ports).zip(&settings.has_delay_limit)
        {
            if !has_limit && port.as_ref().is_some_and(|port| port.clock_index.is_none()) {
                config.max_link_delay = SOFTWARE_LINK_DELAY_LIMIT;
            }
        }
        let mac = ports.iter().flatten().find_map(|port| port.link.mac).map_or([0; 6], |mac| mac.0);
        let host = |(name, port): (&String, &Option<Port>)| HostPort {
            name: name.clone(),
            clock_index: port.as_ref().and_then(|port| port.clock_index),
        };
        Ok(Self {
            node: Node::new(config, ClockIdentity::from_mac(mac), clocks.precision.largest_noise),
            hosts: settings.interfaces.iter().zip(&ports).map(host).collect(),
            ports,
            clocks,
            history: History::new(uptime()),
            tx_timestamp_timeout: settings.tx_timestamp_timeout,
            last_tick: uptime(),
            primed: false,
        })
    }

    pub(super) fn is_primed(&self) -> bool {
        self.primed
    }

    /// Whether `links` are the interfaces that this was made for.
    pub(super) fn is_for(&self, links: &[Option<Link>]) -> bool {
        let own = self.ports.iter().map(|port| port.as_ref().map(|port| port.link.index));
        own.eq(links.iter().map(|link| link.as_ref().map(|link| link.index)))
    }

    pub(super) fn update_links(&mut self, now: Duration, links: Vec<Option<Link>>) {
        for (index, (port, link)) in self.ports.iter_mut().zip(links).enumerate() {
            let (Some(port), Some(link)) = (port, link) else { continue };
            self.hosts[index].name.clone_from(&link.name);
            if self.primed && port.update_link(link) {
                self.node.handle_link(now, index, None);
                if port.link.has_carrier {
                    self.node.handle_link(
                        now,
                        index,
                        Some(port.speed.map_or(0, |speed| (speed.0 / 1_000_000) as u32)),
                    );
                }
            }
        }
    }

    pub(super) fn deadline(&self) -> Duration {
        let timestamps = self.ports.iter().flatten().filter_map(Port::deadline);
        timestamps.chain(self.node.poll_timeout()).fold(self.last_tick + TICK + TICK_GRACE, Duration::min)
    }

    /// One round of work. `ready` has an entry for each port that is present.
    pub(super) fn work(&mut self, ready: &[Readiness], around: &mut Surroundings<'_>) {
        let now = uptime();
        let mut ready = ready.iter();
        let mut suspect_clock = false;
        for index in 0..self.ports.len() {
            if let Some(ready) = self.ports[index].as_ref().and_then(|_| ready.next()) {
                suspect_clock |= self.serve_port(now, index, *ready, around.journal).is_err();
            }
        }
        if self.node.poll_timeout().is_some_and(|due| due <= now) {
            self.node.handle_timeout(now);
        }
        // Frames first: whoever is downstream waits for them, and the clocks do not.
        self.transmit(now, around.dependents);

        let measured = self.handle_events(now, around);
        let since_tick = now.saturating_sub(self.last_tick);
        let wait = match (suspect_clock, measured, self.node.estimate(0)) {
            (true, ..) => TICK / 16,
            (_, true, _) => TICK / 4,
            (_, _, Some(_)) => TICK + TICK_GRACE,
            (_, _, None) => TICK - TICK / 16,
        };
        if since_tick >= wait {
            let was_locked = self.clocks.locked;
            self.clocks.tick(now, &mut self.node, around.dependents, around.journal);
            (self.last_tick, self.primed) = (now, true);
            self.handle_events(now, around);
            if was_locked != self.clocks.locked {
                (0..self.ports.len()).for_each(|port| self.notify(now, port, around));
            }
            self.log_state(now, around.journal);
            self.transmit(now, around.dependents);
        }
    }

    /// `Err` if a timestamp showed that the port's clock has jumped.
    fn serve_port(
        &mut self,
        now: Duration,
        index: usize,
        ready: Readiness,
        journal: &mut Journal,
    ) -> Result<(), ()> {
        let Some(port) = &mut self.ports[index] else { return Ok(()) };
        let (mut buffer, mut result) = ([0; FRAME_BYTES], Ok(()));
        let mut time_of = |port: &Port, frame: &Received| -> Option<Time> {
            self.clocks.timestamp(port.clock_index, frame).unwrap_or_else(|()| {
                result = Err(());
                None
            })
        };
        let lost =
            |node: &Node| node.counters(index).lost_tx_timestamps + node.counters(index).lost_rx_timestamps;
        let lost_before = lost(&self.node);
        if ready.error
            && let Some(echo) = port.socket.receive_sent(&mut buffer)
            && let Some(token) = port.take_sent(&buffer[..echo.length])
        {
            self.node.handle_sent(now, token, time_of(port, &echo));
        }
        if let Some(token) = port.take_overdue(now) {
            self.node.handle_sent(now, token, None);
        }
        // One frame a round, so that a flood on one port starves neither the others nor the timers.
        if ready.readable
            && let Some(frame) = port.socket.receive(&mut buffer)
            && let Some(payload) = buffer.get(ETHERNET_HEADER_BYTES..frame.length)
        {
            let arrival = time_of(port, &frame).map(|time| time - port.receive_lag(frame.length));
            self.node.handle_frame(now, index, payload, arrival);
        }
        if lost(&self.node) > lost_before && port.rearm(now) {
            journal.event(format!(
                "something had switched timestamping off on {}; it is on again",
                port.link.name
            ));
        }
        result
    }

    fn transmit(&mut self, now: Duration, dependents: &Dependents) {
        while let Some(transmit) = self.node.poll_transmit() {
            if let Some(port) = &mut self.ports[transmit.port] {
                port.send(&transmit.payload, transmit.token);
            }
        }
        let deadline = now + self.tx_timestamp_timeout + dependents.longest_gate_wait();
        self.ports.iter_mut().flatten().for_each(|port| port.send_waiting(deadline));
    }

    /// Returns whether there is a new estimate of the time that the clocks follow.
    fn handle_events(&mut self, now: Duration, around: &mut Surroundings<'_>) -> bool {
        let mut measured = false;
        while let Some(event) = self.node.poll_event() {
            match event {
                Event::Measured { domain } => measured |= domain == 0,
                Event::Source { domain } => self.log_source(domain, around.journal),
                Event::Port { domain, port } => {
                    self.history.port_changed(now, &self.node);
                    self.log_port(domain, port, around.journal);
                    self.notify(now, port, around);
                }
                _ => {}
            }
        }
        measured
    }

    pub(super) fn management(&mut self) -> Management<'_> {
        let offset = self.clocks.primary().offset.unwrap_or_default();
        Management { node: &mut self.node, ports: &self.hosts, offset, locked: self.clocks.locked }
    }

    fn notify(&mut self, now: Duration, port: usize, around: &Surroundings<'_>) {
        if let Some(socket) = &around.management {
            socket.notify(now, &self.management(), port);
        }
    }
}
