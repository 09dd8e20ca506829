//! The thread that moves frames between the node and its ports, and follows their links.

use std::collections::VecDeque;
use std::io::Read;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use nix::errno::Errno;
use tsn_profiles::{BitRate, Bytes, MacAddress};

use super::protocol::{Link, Protocol, Time, Transmit};
use super::{Core, Phase, SrpService};
use crate::api::Error;
use crate::kernel::events::{self, Changes};
use crate::kernel::link::{self, Kind, LinkIndex};
use crate::kernel::netlink::Netlink;
use crate::kernel::packet::{ETHERNET_HEADER_BYTES, PacketSocket};
use crate::kernel::{KernelError, Result, bridge_port, device};

/// For a driver that does not tell.
const ASSUMED_SPEED: BitRate = BitRate(100_000_000);
const SHORTEST_FRAME: usize = 60;
const LONGEST_FRAME: usize = 1518;
/// From one socket in one turn, so that no neighbour keeps the others or the timers waiting.
const MOST_RECEIVED: usize = 32;
/// Between turns, so that a flood of frames cannot take the whole processor.
const PAUSE: Duration = Duration::from_millis(2);
/// Our frames share the queue of best effort, which a flood may fill.
const RETRY_PAUSE: Duration = Duration::from_millis(3);
const MOST_UNSENT: usize = 128;

/// In the order of [`Protocol::ALL`].
struct Sockets {
    each: [PacketSocket; 2],
    index: LinkIndex,
    is_bridged: bool,
    mac: MacAddress,
}

struct Port {
    name: String,
    /// `None` if there is no such interface.
    sockets: Option<Result<Sockets>>,
    unsent: VecDeque<(Protocol, Vec<u8>)>,
}

pub(super) struct Wire {
    ports: Vec<Port>,
    netlink: Netlink,
    changes: Changes,
    bell: UnixStream,
}

pub(super) fn speed(port: &str) -> BitRate {
    device::speed(port).unwrap_or(ASSUMED_SPEED)
}

impl Sockets {
    fn open(index: LinkIndex, is_bridged: bool, mac: MacAddress) -> Result<Self> {
        let open = |protocol: Protocol| -> Result<PacketSocket> {
            // MSRP's address is one of those that a bridge leaves alone.
            let socket = match protocol {
                Protocol::Mvrp if is_bridged => bridge_port::tap(index, protocol.destination())?,
                _ => PacketSocket::open(index, protocol.ethertype())?,
            };
            socket.join(protocol.destination()).map(|()| socket)
        };
        Ok(Self { each: [open(Protocol::Msrp)?, open(Protocol::Mvrp)?], index, is_bridged, mac })
    }
}

impl Port {
    fn sockets(&self) -> Option<&Sockets> {
        self.sockets.as_ref()?.as_ref().ok()
    }

    fn failure(&self) -> Option<Error> {
        let error: &KernelError = self.sockets.as_ref()?.as_ref().err()?;
        Some(Error::kernel(format!("cannot open {} for SRP", self.name), error))
    }

    fn send(&mut self) {
        let Some(Ok(sockets)) = &self.sockets else { return self.unsent.clear() };
        while let Some((protocol, pdu)) = self.unsent.front() {
            let header = [&protocol.destination().0[..], &sockets.mac.0, &protocol.ethertype().to_be_bytes()];
            let mut frame = [&header.concat()[..], pdu].concat();
            frame.resize(frame.len().max(SHORTEST_FRAME), 0);
            let result = sockets.each[*protocol as usize].send(&frame, None);
            if result.is_err_and(|error| error.is(Errno::ENOBUFS) || error.is(Errno::EAGAIN)) {
                return;
            }
            self.unsent.pop_front();
        }
    }
}

impl Wire {
    pub(super) fn open(names: &[String], bell: UnixStream) -> std::result::Result<Self, Error> {
        let failure = |error| Error::kernel("cannot watch the links", &error);
        let port = |name: &String| Port { name: name.clone(), sockets: None, unsent: VecDeque::new() };
        let (netlink, changes) = (Netlink::open().map_err(failure)?, Changes::of_links().map_err(failure)?);
        Ok(Self { ports: names.iter().map(port).collect(), netlink, changes, bell })
    }

    pub(super) fn check_sockets(&self) -> std::result::Result<(), Error> {
        self.ports.iter().find_map(Port::failure).map_or(Ok(()), Err)
    }

    /// For each port, its link if that carries frames. Sockets are opened anew where they must be.
    pub(super) fn find_links(&mut self) -> Result<Vec<Option<Link>>> {
        let (all, blocked) = (link::all(&mut self.netlink)?, bridge_port::blocked(&mut self.netlink)?);
        let is_bridge = |index: &LinkIndex| {
            all.iter().any(|it| it.index == *index && matches!(it.kind, Kind::Bridge { .. }))
        };
        let follow = |port: &mut Port| {
            let found = all.iter().find(|link| link.name == port.name);
            let Some((found, mac)) = found.and_then(|link| Some((link, link.mac?))) else {
                port.sockets = None;
                return None;
            };
            let (index, bridge) = (found.index, found.controller.filter(is_bridge));
            if port
                .sockets()
                .is_none_or(|it| (it.index, it.is_bridged, it.mac) != (index, bridge.is_some(), mac))
            {
                port.sockets = Some(Sockets::open(index, bridge.is_some(), mac));
            }
            if !found.is_running || blocked.contains(&index) || port.sockets().is_none() {
                port.unsent.clear();
                return None;
            }
            Some(Link { mac, speed: speed(&found.name), mtu: Bytes(found.mtu.into()), bridge })
        };
        Ok(self.ports.iter_mut().map(follow).collect())
    }

    pub(super) fn report_links(&self, links: &[Option<Link>], core: &mut Core, now: Time) {
        links.iter().enumerate().for_each(|(port, link)| core.node.set_link(port, *link, now));
        let about = |port: &Port| (port.name.clone(), port.sockets().is_some_and(|it| it.is_bridged));
        core.ports = self.ports.iter().map(about).collect();
        let problem = |port: &Port| match port.sockets {
            None => Some(format!("there is no Ethernet interface {}", port.name)),
            Some(_) => port.failure().map(|error| error.message),
        };
        core.wire_problems = self.ports.iter().filter_map(problem).collect();
    }

    fn receive(&self) -> Vec<(usize, Protocol, Vec<u8>)> {
        let (mut pdus, mut buffer) = (Vec::new(), [0; LONGEST_FRAME]);
        for (port, sockets) in self.ports.iter().enumerate().filter_map(|(at, it)| Some((at, it.sockets()?)))
        {
            for (protocol, socket) in Protocol::ALL.into_iter().zip(&sockets.each) {
                for _ in 0..MOST_RECEIVED {
                    let Some(received) = socket.receive(&mut buffer) else { break };
                    let frame = &buffer[..received.length.min(LONGEST_FRAME)];
                    if let Some((header, pdu)) = frame.split_first_chunk::<ETHERNET_HEADER_BYTES>()
                        && header[..6] == protocol.destination().0
                        && header[12..] == protocol.ethertype().to_be_bytes()
                    {
                        pdus.push((port, protocol, pdu.to_vec()));
                    }
                }
            }
        }
        pdus
    }

    pub(super) fn run(mut self, service: &SrpService) {
        let mut links_are_stale = false;
        loop {
            let links = links_are_stale.then(|| self.find_links().ok()).flatten();
            links_are_stale &= links.is_none();
            let pdus = self.receive();
            service.advance(|core, now| {
                links.iter().for_each(|links| self.report_links(links, core, now));
                pdus.iter().for_each(|(port, protocol, pdu)| core.node.receive(*port, *protocol, pdu, now));
            });
            let (frames, timer, phase) = {
                let mut core = service.lock();
                (std::mem::take(&mut core.outbox), core.node.next_timer(), core.phase)
            };
            for Transmit { port, protocol, pdu } in frames {
                let unsent = &mut self.ports[port].unsent;
                unsent.push_back((protocol, pdu));
                unsent.drain(..unsent.len().saturating_sub(MOST_UNSENT));
            }
            self.ports.iter_mut().for_each(Port::send);
            if phase != Phase::Running {
                return service.change(|core, _| core.phase = Phase::Stopped);
            }
            std::thread::sleep(PAUSE);

            let retries = links_are_stale || self.ports.iter().any(|port| !port.unsent.is_empty());
            let limit = timer.map(|due| due.saturating_sub(service.0.started.elapsed()));
            let sockets =
                self.ports.iter().filter_map(Port::sockets).flat_map(|it| &it.each).map(AsFd::as_fd);
            let sources = [self.changes.as_fd(), self.bell.as_fd()].into_iter().chain(sockets);
            let ready = events::wait(sources, retries.then_some(RETRY_PAUSE).or(limit));
            if ready[0].readable || ready[0].error {
                self.changes.drain();
                links_are_stale = true;
            }
            while ready[1].readable && self.bell.read(&mut [0; 64]).is_ok_and(|count| count > 0) {}
        }
    }
}
