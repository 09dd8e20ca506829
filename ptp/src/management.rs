//! IEEE 1588 management messages as ptp4l answers them, so that pmc and phc2sys work with a node.

use std::time::Duration;

use crate::message::{Header, MANAGEMENT, Origin, Reader, Writer};
use crate::{DomainStatus, Grandmaster, LogInterval, Node, PortIdentity, Role, Span, TimeProperties};

const GET: u8 = 0;
const SET: u8 = 1;
const RESPONSE: u8 = 2;
const COMMAND: u8 = 3;
const ACKNOWLEDGE: u8 = 4;

const MANAGEMENT_TLV: u16 = 0x0001;
const ERROR_TLV: u16 = 0x0002;
const NO_SUCH_ID: u16 = 0x0002;
const WRONG_LENGTH: u16 = 0x0003;
const NOT_SUPPORTED: u16 = 0x0006;

const NULL_MANAGEMENT: u16 = 0x0000;
const DEFAULT_DATA_SET: u16 = 0x2000;
const CURRENT_DATA_SET: u16 = 0x2001;
const PARENT_DATA_SET: u16 = 0x2002;
const TIME_PROPERTIES_DATA_SET: u16 = 0x2003;
const PORT_DATA_SET: u16 = 0x2004;
const PRIORITY1: u16 = 0x2005;
const PRIORITY2: u16 = 0x2006;
const DOMAIN: u16 = 0x2007;
const TIME_STATUS_NP: u16 = 0xc000;
const GRANDMASTER_SETTINGS_NP: u16 = 0xc001;
const PORT_DATA_SET_NP: u16 = 0xc002;
const SUBSCRIBE_EVENTS_NP: u16 = 0xc003;
const PORT_PROPERTIES_NP: u16 = 0xc004;
const PORT_STATS_NP: u16 = 0xc005;
const PORT_HWCLOCK_NP: u16 = 0xc009;

const PORT_IDS: [u16; 6] =
    [NULL_MANAGEMENT, PORT_DATA_SET, PORT_DATA_SET_NP, PORT_PROPERTIES_NP, PORT_STATS_NP, PORT_HWCLOCK_NP];
const PEER_TO_PEER: u8 = 2;
const NOTIFY_PORT_STATE: u8 = 0x01;
const EVENT_MASK_BYTES: usize = 64;

/// What only the host knows about a port.
#[derive(Debug, Clone)]
pub struct HostPort {
    /// The interface name.
    pub name: String,
    /// The N of `/dev/ptpN`; `None` with software timestamps.
    pub clock_index: Option<u32>,
}

/// A node together with what only its host knows.
#[derive(Debug)]
pub struct Management<'a> {
    /// The node.
    pub node: &'a mut Node,
    /// One for each of its ports.
    pub ports: &'a [HostPort],
    /// How far the clock is ahead of the grandmaster.
    pub offset: Span,
    /// Whether the clock is locked.
    pub locked: bool,
}

/// A management request.
#[derive(Debug, Clone)]
pub struct Request {
    header: Header,
    target: PortIdentity,
    hops_used: u8,
    action: u8,
    id: u16,
    data: Vec<u8>,
}

impl Request {
    /// `None` for anything but a well-formed request. Any transportSpecific value is accepted.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (MANAGEMENT, header, mut from) = Header::decode(bytes)? else { return None };
        let (target, [starting_hops, hops, action, _]): (_, [u8; 4]) = (from.take()?, from.take()?);
        let &[(MANAGEMENT_TLV, mut value)] = from.tlvs()?.as_slice() else { return None };
        let (hops_used, action, id) = (starting_hops.saturating_sub(hops), action & 0x0f, value.take()?);
        [GET, SET, COMMAND].contains(&action).then(|| Self {
            header,
            target,
            hops_used,
            action,
            id,
            data: value.0.to_vec(),
        })
    }

    /// For how long the sender now wants to hear of port changes, if this request says so.
    pub fn subscription(&self) -> Option<Duration> {
        let mut data = Reader(&self.data);
        let (seconds, events): (u16, u8) = (data.take()?, data.take()?);
        let seconds = if events & NOTIFY_PORT_STATE == 0 { 0 } else { seconds };
        (self.action == SET && self.id == SUBSCRIBE_EVENTS_NP).then(|| Duration::from_secs(seconds.into()))
    }

    fn reply(&self, source: PortIdentity, result: Result<Writer, u16>) -> Vec<u8> {
        let header =
            Header { source, interval: LogInterval::STOP, correction: Span::default(), ..self.header };
        let action = if self.action == COMMAND { ACKNOWLEDGE } else { RESPONSE };
        header.encode(MANAGEMENT, |to| {
            to.put(self.header.source).put([self.hops_used, self.hops_used, action, 0]);
            match result {
                Ok(data) => to.tlv(MANAGEMENT_TLV, |to| to.put(self.id).0.extend(data.0)),
                Err(error) => to.tlv(ERROR_TLV, |to| to.put(error).put(self.id).0.extend([0; 4])),
            }
        })
    }
}

impl Management<'_> {
    /// The replies to `request`: one for each port that it is about, or one for the node.
    /// `subscribed` is what is left of the sender's subscription.
    pub fn answer(&mut self, now: Duration, request: &Request, subscribed: Duration) -> Vec<Vec<u8>> {
        let own = PortIdentity { clock: self.node.identity(), number: 0 };
        let Some(domain) = self.domain_of(request) else { return Vec::new() };
        if !request.target.covers(PortIdentity { number: request.target.number, ..own }) {
            return Vec::new();
        }
        if request.action == GET && PORT_IDS.contains(&request.id) {
            let ports = (0..self.ports.len())
                .filter(|&port| request.target.covers(self.node.out.port_identity(port)));
            return ports.map(|port| self.port_reply(request, domain, port)).collect();
        }
        let changed = match request.action {
            GET => Ok(()),
            SET => self.set(now, request),
            _ => Err(NOT_SUPPORTED),
        };
        vec![request.reply(own, changed.and_then(|()| self.node_data(request.id, domain, subscribed)))]
    }

    /// What to send the sender of `subscription` when a port's state has changed.
    pub fn notification(&self, subscription: &Request, port: usize) -> Option<Vec<u8>> {
        let request = Request { id: PORT_DATA_SET, ..subscription.clone() };
        Some(self.port_reply(&request, self.domain_of(subscription)?, port))
    }

    fn domain_of(&self, request: &Request) -> Option<usize> {
        self.node.config.domains.iter().position(|number| *number == request.header.domain)
    }

    fn set(&mut self, now: Duration, request: &Request) -> Result<(), u16> {
        let (config, mut data) = (&mut self.node.config, Reader(&request.data));
        match request.id {
            PRIORITY1 => config.priority1 = data.take().ok_or(WRONG_LENGTH)?,
            PRIORITY2 => config.priority2 = data.take().ok_or(WRONG_LENGTH)?,
            GRANDMASTER_SETTINGS_NP => {
                let mut read = || {
                    Some((data.take()?, TimeProperties::from_wire(data.take()?, data.take()?, data.take()?)))
                };
                (config.quality, config.time_properties) = read().ok_or(WRONG_LENGTH)?;
            }
            SUBSCRIBE_EVENTS_NP => return Ok(()),
            _ => return Err(NOT_SUPPORTED),
        }
        self.node.elect(now);
        Ok(())
    }

    fn node_data(&self, id: u16, domain: usize, subscribed: Duration) -> Result<Writer, u16> {
        let (config, status) = (&self.node.config, self.node.status(domain));
        let identity = self.node.identity();
        let own = Grandmaster {
            priority1: config.priority1,
            quality: config.quality,
            priority2: config.priority2,
            identity,
        };
        // Without Announce, the parent is all that is known of the grandmaster.
        let leader = status
            .grandmaster
            .unwrap_or(Grandmaster { identity: status.parent.map_or(identity, |p| p.clock), ..own });
        let offset = if domain == 0 { self.offset } else { Span::default() };
        let mut data = Writer::default();
        match id {
            DEFAULT_DATA_SET => {
                let two_step_and_slave_only: u8 = if own.is_capable() { 0x01 } else { 0x03 };
                data.put([two_step_and_slave_only, 0])
                    .put(self.ports.len() as u16)
                    .put(own)
                    .put([status.number, 0])
            }
            CURRENT_DATA_SET => {
                let slave = status.ports.iter().find(|port| port.role == Role::Slave);
                data.put(status.steps_removed)
                    .put(offset)
                    .put(slave.and_then(|port| port.link_delay).unwrap_or_default())
            }
            PARENT_DATA_SET => {
                let parent = status.parent.unwrap_or(PortIdentity { clock: identity, number: 0 });
                data.put(parent).put([0, 0]).put(u16::MAX).put(i32::MAX).put(leader)
            }
            TIME_PROPERTIES_DATA_SET => put_time_properties(&mut data, status.time_properties),
            PRIORITY1 => data.put(config.priority1),
            PRIORITY2 => data.put(config.priority2),
            DOMAIN => data.put(status.number),
            TIME_STATUS_NP => {
                let (ingress, base) = self.node.domains[domain].last_sync().unwrap_or_default();
                data.put(offset.nanos())
                    .put(ingress.nanos() as i64)
                    .put(Origin::scaled_rate(status.rate_offset));
                data.put(base.last_frequency_change).put(base.indicator).put(base.last_phase_change);
                data.put(i32::from(leader.identity != identity)).put(leader.identity)
            }
            GRANDMASTER_SETTINGS_NP => put_time_properties(data.put(config.quality), config.time_properties),
            SUBSCRIBE_EVENTS_NP => {
                let events = if subscribed.is_zero() { 0 } else { NOTIFY_PORT_STATE };
                data.put(subscribed.as_secs() as u16).put(events).put([0; EVENT_MASK_BYTES - 1])
            }
            _ => return Err(NO_SUCH_ID),
        };
        Ok(data)
    }

    fn port_reply(&self, request: &Request, domain: usize, port: usize) -> Vec<u8> {
        let status = self.node.status(domain);
        let (own, config, host) = (&status.ports[port], &self.node.config.ports[port], &self.ports[port]);
        let (identity, state) = (self.node.out.port_identity(port), self.port_state(&status, domain, port));
        let mut data = Writer::default();
        match request.id {
            PORT_DATA_SET => {
                data.put(identity).put([state, 0]).put(own.link_delay.unwrap_or_default());
                data.put(own.announce_interval).put(config.announce_receipt_timeout).put(own.sync_interval);
                data.put(PEER_TO_PEER).put(own.pdelay_interval).put(2u8);
            }
            PORT_DATA_SET_NP => {
                let limit = u32::try_from(config.max_link_delay.nanos()).unwrap_or(u32::MAX);
                data.put(limit).put(i32::from(own.not_capable.is_none()));
            }
            PORT_PROPERTIES_NP => {
                data.put(identity).put([state, u8::from(host.clock_index.is_some()), host.name.len() as u8]);
                data.0.extend(host.name.bytes());
            }
            PORT_STATS_NP => {
                // ptp4l sends these, alone of all fields, little-endian.
                let counters = self.node.counters(port);
                data.put(identity)
                    .0
                    .extend(counters.received.iter().chain(&counters.sent).flat_map(|n| n.to_le_bytes()));
            }
            PORT_HWCLOCK_NP => {
                data.put(identity).put(host.clock_index.unwrap_or(u32::MAX)).put([0, 0]);
            }
            _ => {}
        }
        request.reply(identity, Ok(data))
    }

    /// The portState of IEEE 1588.
    fn port_state(&self, status: &DomainStatus, domain: usize, port: usize) -> u8 {
        let locked = if domain == 0 { self.locked } else { self.node.estimate(domain).is_some() };
        match status.ports[port].role {
            Role::Disabled if status.ports[port].not_capable == Some(crate::NotCapable::LinkDown) => 2,
            Role::Disabled => 4,
            Role::Master => 6,
            Role::Passive => 7,
            Role::Slave if locked => 9,
            Role::Slave => 8,
        }
    }
}

fn put_time_properties(to: &mut Writer, properties: TimeProperties) -> &mut Writer {
    to.put(properties.utc_offset).put([properties.flags(), properties.source])
}
