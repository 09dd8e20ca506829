//! The NIC's DPLL: finding it from the ports, wiring it as the node wishes, and reading what it does.

use super::config::{Config, Source};
use super::node::{Reading, Wiring};
use crate::kernel::dpll::{Device, Dplls, Feed, Lock, Parent, Pin, PinId, PinState};
use crate::kernel::{KernelError, Result};

/// A pin and what it feeds.
type Hop = (PinId, Parent);

/// The way from a source to the DPLL.
#[derive(Debug, Clone, Copy)]
struct Route {
    source: Source,
    /// Into a multiplexer, if the source is behind one.
    first: Option<Hop>,
    last: Hop,
}

impl Route {
    fn find(source: Source, pin: &Pin, device: Parent, pins: &[Pin]) -> Option<Self> {
        if pin.feed(device).is_some() {
            return Some(Self { source, first: None, last: (pin.id, device) });
        }
        let leads_on = |mux: &&Pin| mux.feed(device).and(pin.feed(Parent::Multiplexer(mux.id))).is_some();
        let mux = pins.iter().find(leads_on)?.id;
        Some(Self { source, first: Some((pin.id, Parent::Multiplexer(mux))), last: (mux, device) })
    }

    fn hops(self) -> impl Iterator<Item = Hop> {
        self.first.into_iter().chain([self.last])
    }
}

pub(super) struct Equipment {
    dplls: Dplls,
    pub(super) device: Device,
    routes: Vec<Route>,
    /// Of all its inputs, to tell a user who has named another.
    pub(super) labels: Vec<String>,
    /// `None` until it has been wired, and after a failure to.
    wiring: Option<Wiring>,
    /// Why a source could not be connected.
    pub(super) refusal: Option<(Source, KernelError)>,
}

impl Equipment {
    /// The DPLL that clocks the first of the ports that has one. `port_pins` has an entry for each port.
    pub(super) fn find(config: &Config, port_pins: &[Option<PinId>]) -> Result<Option<Self>> {
        if port_pins.iter().all(Option::is_none) {
            return Ok(None);
        }
        let mut dplls = Dplls::open()?;
        let (devices, pins) = (dplls.devices()?, dplls.pins()?);
        let route = |source: Source, device: &Device| {
            let is_its = |pin: &&Pin| match source {
                Source::Input(index) => pin.labels.contains(&config.inputs[index].label),
                Source::Port(index) => port_pins[index] == Some(pin.id),
                Source::Gptp => false,
            };
            pins.iter()
                .filter(is_its)
                .find_map(|pin| Route::find(source, pin, Parent::Device(device.id), &pins))
        };
        let clocking = |port| {
            devices
                .iter()
                .find(|device| device.clocks_ethernet && route(Source::Port(port), device).is_some())
        };
        let Some(device) = (0..port_pins.len()).find_map(clocking) else { return Ok(None) };
        let inputs = pins.iter().filter(|pin| pin.feed(Parent::Device(device.id)).is_some());
        Ok(Some(Self {
            dplls,
            routes: config.sources().filter_map(|source| route(source, device)).collect(),
            labels: inputs.flat_map(|pin| pin.labels.clone()).collect(),
            device: device.clone(),
            wiring: None,
            refusal: None,
        }))
    }

    pub(super) fn has(&self, source: Source) -> bool {
        self.routes.iter().any(|route| route.source == source)
    }

    /// Best first.
    fn routes_of(&self, wiring: &Wiring) -> Vec<Route> {
        let route = |source: &Source| self.routes.iter().copied().find(|route| route.source == *source);
        wiring.watch.iter().chain(&wiring.follow).filter_map(route).collect()
    }

    pub(super) fn read(&mut self) -> Result<Reading> {
        self.device = self.dplls.device(self.device.id)?;
        // Reading a pin may take the NIC's firmware a while, so only those that should be in use are read.
        let routes =
            self.wiring.as_ref().map_or_else(|| self.routes.clone(), |wiring| self.routes_of(wiring));
        let mut locked_to = None;
        for route in routes {
            if self.device.lock == Lock::Locked && locked_to.is_none() && self.is_connected(route)? {
                locked_to = Some(route.source);
            }
        }
        let sources = self.routes.iter().map(|route| route.source).collect();
        Ok(Reading { sources, is_automatic: self.device.is_automatic, locked_to })
    }

    fn is_connected(&mut self, route: Route) -> Result<bool> {
        for (pin, parent) in route.hops() {
            if self.dplls.pin(pin)?.feed(parent).is_none_or(|feed| feed.state != PinState::Connected) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub(super) fn is_wired_as(&self, wiring: &Wiring) -> bool {
        self.wiring.as_ref() == Some(wiring)
    }

    /// Changes what differs. After an error the DPLL may follow anything. A source that merely cannot be
    /// connected is no error: it will not lock, and the node goes on to the next.
    pub(super) fn wire(&mut self, wiring: &Wiring) -> Result<()> {
        let is_new = self.wiring.take().as_ref() != Some(wiring);
        let (routes, pins) = (self.routes_of(wiring), self.dplls.pins()?);
        self.disconnect_others(&routes, &pins, is_new)?;
        for (rank, route) in (0..).zip(routes) {
            match self.connect(route, rank, &pins) {
                Ok(()) => drop(self.refusal.take_if(|(source, _)| *source == route.source)),
                Err(error) => self.refusal = Some((route.source, error)),
            }
        }
        self.wiring = Some(wiring.clone());
        Ok(())
    }

    fn disconnect_others(&mut self, routes: &[Route], pins: &[Pin], is_new: bool) -> Result<()> {
        let wanted: Vec<Hop> = routes.iter().flat_map(|route| route.hops()).collect();
        let device = Parent::Device(self.device.id);
        for pin in pins.iter().filter(|pin| pin.can_change_state && !pin.is_oscillator) {
            let is_in_the_way = |feed: &&Feed| {
                (feed.parent == device || wanted.iter().any(|(_, parent)| *parent == feed.parent))
                    && !wanted.contains(&(pin.id, feed.parent))
            };
            for feed in pin.feeds.iter().filter(is_in_the_way) {
                if feed.state != PinState::Disconnected {
                    self.dplls.set_state(pin.id, feed.parent, PinState::Disconnected)?;
                } else if is_new && feed.parent == device && !self.device.is_automatic {
                    // mlx5 calls a pin disconnected while it is still trying to lock to it.
                    let _ = self.dplls.set_state(pin.id, device, PinState::Disconnected);
                }
            }
        }
        Ok(())
    }

    fn connect(&mut self, route: Route, rank: u32, pins: &[Pin]) -> Result<()> {
        for hop @ (id, parent) in route.hops() {
            let pin = pins.iter().find(|pin| pin.id == id);
            let (pin, feed) = pin.and_then(|pin| Some((pin, pin.feed(parent)?))).ok_or(nix::Error::ENODEV)?;
            let dpll_chooses = self.device.is_automatic && hop == route.last;
            if dpll_chooses && pin.can_change_priority && feed.priority != Some(rank) {
                self.dplls.set_priority(id, parent, rank)?;
            }
            // ice refuses to set the state that a port's pin has already.
            if feed.state == PinState::Disconnected {
                let state = if dpll_chooses { PinState::Selectable } else { PinState::Connected };
                self.dplls.set_state(id, parent, state)?;
            }
        }
        Ok(())
    }
}
