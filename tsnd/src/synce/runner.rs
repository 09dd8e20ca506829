//! Drives a node from the ports' sockets and the DPLL.

use std::sync::Arc;
use std::time::Duration;

use tsn_profiles::MacAddress;

use super::config::{Config, Source};
use super::equipment::Equipment;
use super::esmc::{self, Identity};
use super::node::{Node, Wiring};
use crate::api::Error;
use crate::kernel::dpll::{self, PinId};
use crate::kernel::link::{self, Link};
use crate::kernel::netlink::Netlink;
use crate::kernel::packet::PacketSocket;
use crate::kernel::{self, KernelError};
use crate::sync::TimeService;
use crate::sync::journal::Journal;

/// The kernel tells of a DPLL's changes in the first namespace only, so it is asked.
const POLL: Duration = Duration::from_millis(200);
/// How often all pins are looked at, for one that has come, or that somebody else has changed.
const AUDIT: Duration = Duration::from_secs(5);
const MOST_WIRINGS: usize = 4;
/// Network control.
const PRIORITY: i32 = 7;
const FRAME_BYTES: usize = 256;

pub(super) struct Port {
    link: Link,
    pub(super) pin: Option<PinId>,
    pub(super) socket: Arc<PacketSocket>,
}

pub(super) struct Runner {
    pub(super) node: Node,
    /// `None` for an interface that does not exist at present.
    pub(super) ports: Vec<Option<Port>>,
    pub(super) equipment: Option<Equipment>,
    /// Why the DPLL is out of our control, until the next audit tries again.
    pub(super) fault: Option<KernelError>,
    pub(super) journal: Journal,
    netlink: Netlink,
    time: Option<TimeService>,
    next_poll: Duration,
    next_audit: Duration,
}

impl Runner {
    /// A missing interface is a typing error, unless it is among the `expected` and so merely late.
    pub(super) fn new(
        now: Duration,
        config: Config,
        time: Option<TimeService>,
        expected: &[String],
    ) -> Result<Self, Error> {
        let failure = |error| Error::kernel("cannot run SyncE", &error);
        let mut runner = Self {
            ports: config.ports.iter().map(|_| None).collect(),
            journal: Journal::new(config.sources().count()),
            node: Node::new(now, config, Identity::default()),
            equipment: None,
            fault: None,
            netlink: Netlink::open().map_err(failure)?,
            time,
            next_poll: now,
            next_audit: now + AUDIT,
        };
        runner.find_links().and_then(|_| runner.find_equipment()).map_err(failure)?;
        runner.check_names(expected)?;
        Ok(runner)
    }

    fn check_names(&self, expected: &[String]) -> Result<(), Error> {
        let config = &self.node.config;
        let missing = config.ports.iter().zip(&self.ports).filter(|(_, port)| port.is_none());
        if let Some(name) = missing.map(|(port, _)| &port.name).find(|name| !expected.contains(name)) {
            let help = "check the name with `ip link`";
            return Err(Error::invalid(format!("there is no interface {name:?}"), help));
        }
        let mut inputs = config.sources().filter(|source| matches!(source, Source::Input(_)));
        let unknown = inputs.find(|input| !self.equipment.as_ref().is_some_and(|dpll| dpll.has(*input)));
        match (unknown.map(|input| config.name(input)), &self.equipment) {
            (Some(label), Some(dpll)) => Err(Error::invalid(
                format!("the DPLL has no input {label:?}"),
                format!("under [synce.input], name one of {:?}", dpll.labels),
            )),
            (Some(label), None) if self.ports.iter().all(Option::is_some) => Err(Error::invalid(
                format!("there is no input {label:?}, as no port has a DPLL"),
                "remove it from [synce.input], or name a port that has one; `tsnctl doctor` tells which",
            )),
            _ => Ok(()),
        }
    }

    /// Returns whether the ports' pins have changed.
    fn find_links(&mut self) -> kernel::Result<bool> {
        let (all, pins) = (link::all(&mut self.netlink)?, self.pins());
        for (index, port) in self.ports.iter_mut().enumerate() {
            let known = port.as_ref().map(|port| port.link.index);
            let link = link::by_name_or_index(&all, &self.node.config.ports[index].name, known);
            let channel = &mut self.node.channels[index];
            // A flap that is over by now has still broken the signal.
            let history = |link: &Link| (link.index, link.carrier_changes);
            if link.map(history) != port.as_ref().map(|port| history(&port.link)) {
                channel.set_link(false);
            }
            let kept = port.take().filter(|_| link.map(|link| link.index) == known);
            let Some(link) = link else { continue };
            let socket = kept.map_or_else(|| open_socket(link), |port| Ok(port.socket))?;
            *port =
                Some(Port { link: link.clone(), pin: dpll::pin_of(&mut self.netlink, link.index)?, socket });
            channel.set_link(link.has_carrier);
        }
        Ok(pins != self.pins())
    }

    fn pins(&self) -> Vec<Option<PinId>> {
        self.ports.iter().map(|port| port.as_ref()?.pin).collect()
    }

    fn find_equipment(&mut self) -> kernel::Result<()> {
        self.equipment = Equipment::find(&self.node.config, &self.pins())?;
        let of_dpll = self.equipment.as_ref().map(|dpll| dpll.device.clock_id).filter(|id| *id != 0);
        let [a, b, c, d, e, f] =
            self.ports.iter().flatten().find_map(|port| port.link.mac).map_or([0; 6], |mac| mac.0);
        self.node.identity = Identity(of_dpll.map_or([a, b, c, 0xff, 0xfe, d, e, f], u64::to_be_bytes));
        Ok(())
    }

    pub(super) fn deadline(&self) -> Duration {
        self.node.poll_timeout().map_or(self.next_poll, |due| due.min(self.next_poll))
    }

    /// One round of work.
    pub(super) fn work(&mut self, now: Duration, links_changed: bool) {
        let audits = now >= self.next_audit;
        if audits {
            self.next_audit = now + AUDIT;
        }
        if links_changed || audits {
            // An interface that goes in the midst of this brings another notice.
            let pins_changed = self.find_links().unwrap_or(true);
            if pins_changed || audits && self.is_incomplete() {
                self.fault = self.find_equipment().err();
                self.next_poll = now;
            }
        }
        self.receive(now);
        if now >= self.next_poll {
            self.next_poll = now + POLL;
            if let Some(time) = &self.time {
                self.node.gptp_is_locked = time.is_locked();
                time.set_synce_lock(self.node.is_locked());
            }
            self.node.dpll = self.with_equipment(Equipment::read);
        }
        self.node.update(now);
        if self.wire(now, audits) {
            self.transmit();
        }
        self.log();
    }

    /// Returns whether the DPLL is as the node wishes, or out of control. What it then says may change the wish.
    fn wire(&mut self, now: Duration, audits: bool) -> bool {
        for round in 0..MOST_WIRINGS {
            let dpll = self.equipment.as_ref().filter(|_| self.fault.is_none());
            let is_due =
                |wiring: &Wiring| dpll.is_some_and(|dpll| audits && round == 0 || !dpll.is_wired_as(wiring));
            let Some(wiring) = self.node.wiring().filter(is_due) else { return true };
            self.node.dpll = self.with_equipment(|dpll| dpll.wire(&wiring).and_then(|()| dpll.read()));
            self.node.update(now);
        }
        false
    }

    /// Whether a new search might find more: a driver may add its pins some time after its ports.
    fn is_incomplete(&self) -> bool {
        let lacks_input =
            |dpll: &Equipment| !(0..self.node.config.inputs.len()).all(|n| dpll.has(Source::Input(n)));
        self.fault.is_some() || self.equipment.as_ref().is_none_or(lacks_input)
    }

    fn with_equipment<T>(&mut self, work: impl FnOnce(&mut Equipment) -> kernel::Result<T>) -> Option<T> {
        let dpll = self.equipment.as_mut().filter(|_| self.fault.is_none())?;
        work(dpll).map_err(|error| self.fault = Some(error)).ok()
    }

    /// One frame a port and round, so that a flood starves neither the other ports nor the timers.
    fn receive(&mut self, now: Duration) {
        let mut buffer = [0; FRAME_BYTES];
        for (index, port) in self.ports.iter().enumerate() {
            // This also takes the error that a link-down leaves on the socket.
            if let Some(frame) = port.as_ref().and_then(|port| port.socket.receive(&mut buffer)) {
                self.node.handle_frame(now, index, &buffer[..frame.length.min(FRAME_BYTES)]);
            }
        }
    }

    fn transmit(&mut self) {
        while let Some((index, pdu)) = self.node.poll_transmit() {
            if let Some(port) = &self.ports[index] {
                // A frame that cannot be sent is lost like one on the wire, and the next repeats it.
                let _ = port.socket.send(&pdu.encode(port.link.mac.unwrap_or(MacAddress([0; 6]))), None);
            }
        }
    }
}

fn open_socket(link: &Link) -> kernel::Result<Arc<PacketSocket>> {
    let socket = PacketSocket::open(link.index, esmc::ETHERTYPE)?;
    socket.join(esmc::DESTINATION)?;
    socket.set_priority(PRIORITY)?;
    Ok(Arc::new(socket))
}
