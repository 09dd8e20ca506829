//! The kernel's DPLL devices and their pins.

use netlink_packet_route::link::{LinkAttribute, LinkExtentMask, LinkMessage};

use super::attribute::{self, Attribute};
use super::link::LinkIndex;
use super::netlink::{Generic, Netlink, Request};
use super::{KernelError, Result};

const LINK_HEADER_BYTES: usize = 16;
const IFLA_DPLL_PIN: u16 = 65;

const DEVICE_GET: u8 = 2;
const PIN_GET: u8 = 8;
const PIN_SET: u8 = 9;

const DEVICE_ID: u16 = 1;
const DEVICE_MODULE: u16 = 2;
const DEVICE_CLOCK_ID: u16 = 4;
const DEVICE_MODE: u16 = 5;
const DEVICE_LOCK: u16 = 7;
const DEVICE_TYPE: u16 = 9;

const PIN_ID: u16 = 1;
const PIN_PARENT_ID: u16 = 2;
/// On the board, the panel and the package.
const PIN_LABELS: [u16; 3] = [6, 7, 8];
const PIN_TYPE: u16 = 9;
const PIN_DIRECTION: u16 = 10;
const PIN_PRIORITY: u16 = 15;
const PIN_STATE: u16 = 16;
const PIN_CAPABILITIES: u16 = 17;
const PIN_PARENT_DEVICE: u16 = 18;
const PIN_PARENT_PIN: u16 = 19;

const MODE_AUTOMATIC: u32 = 2;
const TYPE_ETHERNET_CLOCK: u32 = 2;
const TYPE_OSCILLATOR: u32 = 4;
const DIRECTION_OUTPUT: u32 = 2;
const CAN_CHANGE_PRIORITY: u32 = 2;
const CAN_CHANGE_STATE: u32 = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct DeviceId(pub(crate) u32);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct PinId(pub(crate) u32);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lock {
    Unlocked,
    Locked,
    Holdover,
}

#[derive(Debug, Clone)]
pub(crate) struct Device {
    pub(crate) id: DeviceId,
    pub(crate) driver: String,
    pub(crate) clock_id: u64,
    /// Whether it clocks the Ethernet ports, rather than makes pulses.
    pub(crate) clocks_ethernet: bool,
    /// Whether it chooses among its selectable inputs by itself.
    pub(crate) is_automatic: bool,
    pub(crate) lock: Lock,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum PinState {
    Connected = 1,
    Disconnected = 2,
    Selectable = 3,
}

/// What a pin can feed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Parent {
    Device(DeviceId),
    Multiplexer(PinId),
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Feed {
    pub(crate) parent: Parent,
    pub(crate) state: PinState,
    /// Lower wins in an automatic device.
    pub(crate) priority: Option<u32>,
}

#[derive(Debug, Clone)]
pub(crate) struct Pin {
    pub(crate) id: PinId,
    pub(crate) labels: Vec<String>,
    pub(crate) is_oscillator: bool,
    pub(crate) can_change_state: bool,
    pub(crate) can_change_priority: bool,
    /// An output has none.
    pub(crate) feeds: Vec<Feed>,
}

impl Pin {
    pub(crate) fn feed(&self, parent: Parent) -> Option<Feed> {
        self.feeds.iter().copied().find(|feed| feed.parent == parent)
    }
}

/// The pin with the clock that a port recovers from its line. Anybody may ask this.
pub(crate) fn pin_of(netlink: &mut Netlink, link: LinkIndex) -> Result<Option<PinId>> {
    let mut message = LinkMessage::default();
    message.header.index = link;
    message.attributes.push(LinkAttribute::ExtMask(vec![LinkExtentMask::SkipStats]));
    let replies = netlink.get(&Request::new(libc::RTM_GETLINK, 0, &message, &[]))?;
    let nest =
        replies.first().and_then(|reply| attribute::find(reply.get(LINK_HEADER_BYTES..)?, &[IFLA_DPLL_PIN]));
    Ok(nest.and_then(|nest| number(nest, PIN_ID)).map(PinId))
}

/// Every request takes CAP_NET_ADMIN, and sees the devices of all namespaces.
pub(crate) struct Dplls(Generic);

impl Dplls {
    pub(crate) fn open() -> Result<Self> {
        Generic::open("dpll").map(Self)
    }

    pub(crate) fn devices(&mut self) -> Result<Vec<Device>> {
        self.0.dump(DEVICE_GET)?.iter().map(|reply| parse_device(reply)).collect()
    }

    pub(crate) fn device(&mut self, id: DeviceId) -> Result<Device> {
        parse_device(&self.0.ask(DEVICE_GET, &[Attribute::u32(DEVICE_ID, id.0)])?)
    }

    pub(crate) fn pins(&mut self) -> Result<Vec<Pin>> {
        self.0.dump(PIN_GET)?.iter().map(|reply| parse_pin(reply)).collect()
    }

    pub(crate) fn pin(&mut self, id: PinId) -> Result<Pin> {
        parse_pin(&self.0.ask(PIN_GET, &[Attribute::u32(PIN_ID, id.0)])?)
    }

    pub(crate) fn set_state(&mut self, pin: PinId, parent: Parent, state: PinState) -> Result<()> {
        self.set(pin, parent, Attribute::u32(PIN_STATE, state as u32))
    }

    pub(crate) fn set_priority(&mut self, pin: PinId, parent: Parent, priority: u32) -> Result<()> {
        self.set(pin, parent, Attribute::u32(PIN_PRIORITY, priority))
    }

    fn set(&mut self, pin: PinId, parent: Parent, value: Attribute) -> Result<()> {
        let (kind, id) = match parent {
            Parent::Device(DeviceId(id)) => (PIN_PARENT_DEVICE, id),
            Parent::Multiplexer(PinId(id)) => (PIN_PARENT_PIN, id),
        };
        let nest = Attribute::nest(kind, [Attribute::u32(PIN_PARENT_ID, id), value]);
        self.0.ask(PIN_SET, &[Attribute::u32(PIN_ID, pin.0), nest]).map(drop)
    }
}

fn field<const N: usize>(bytes: &[u8], kind: u16) -> Option<[u8; N]> {
    attribute::field(attribute::find(bytes, &[kind])?, 0)
}

fn number(bytes: &[u8], kind: u16) -> Option<u32> {
    field(bytes, kind).map(u32::from_ne_bytes)
}

fn text(bytes: &[u8], kind: u16) -> Option<String> {
    attribute::find(bytes, &[kind]).map(attribute::text)
}

fn parse_device(bytes: &[u8]) -> Result<Device> {
    Ok(Device {
        id: DeviceId(number(bytes, DEVICE_ID).ok_or_else(|| KernelError::garbled("a DPLL has no id"))?),
        driver: text(bytes, DEVICE_MODULE).unwrap_or_default(),
        clock_id: field(bytes, DEVICE_CLOCK_ID).map_or(0, u64::from_ne_bytes),
        clocks_ethernet: number(bytes, DEVICE_TYPE) == Some(TYPE_ETHERNET_CLOCK),
        is_automatic: number(bytes, DEVICE_MODE) == Some(MODE_AUTOMATIC),
        lock: match number(bytes, DEVICE_LOCK) {
            Some(2 | 3) => Lock::Locked,
            Some(4) => Lock::Holdover,
            _ => Lock::Unlocked,
        },
    })
}

fn parse_pin(bytes: &[u8]) -> Result<Pin> {
    let capabilities = number(bytes, PIN_CAPABILITIES).unwrap_or(0);
    Ok(Pin {
        id: PinId(number(bytes, PIN_ID).ok_or_else(|| KernelError::garbled("a pin has no id"))?),
        labels: PIN_LABELS.into_iter().filter_map(|kind| text(bytes, kind)).collect(),
        is_oscillator: number(bytes, PIN_TYPE) == Some(TYPE_OSCILLATOR),
        can_change_state: capabilities & CAN_CHANGE_STATE != 0,
        can_change_priority: capabilities & CAN_CHANGE_PRIORITY != 0,
        feeds: attribute::parse(bytes).filter_map(parse_feed).collect(),
    })
}

fn parse_feed((kind, nest): (u16, &[u8])) -> Option<Feed> {
    let parent = match kind {
        PIN_PARENT_DEVICE if number(nest, PIN_DIRECTION) != Some(DIRECTION_OUTPUT) => {
            Parent::Device(DeviceId(number(nest, PIN_PARENT_ID)?))
        }
        PIN_PARENT_PIN => Parent::Multiplexer(PinId(number(nest, PIN_PARENT_ID)?)),
        _ => return None,
    };
    let state = [PinState::Connected, PinState::Selectable]
        .into_iter()
        .find(|state| number(nest, PIN_STATE) == Some(*state as u32));
    Some(Feed {
        parent,
        state: state.unwrap_or(PinState::Disconnected),
        priority: number(nest, PIN_PRIORITY),
    })
}
