//! What holds where no file says otherwise.

use crate::format::Settings;
use crate::model::network::ControlTraffic;
use crate::plan::Regulator;
use crate::{BitRate, Bytes, Nanos};

/// The node of streams that name an `interface`.
pub(crate) const THIS_HOST: &str = "this-host";

pub(crate) fn queues(hardware: bool) -> usize {
    if hardware { 8 } else { 4 }
}

pub(crate) const REGULATOR: Option<Regulator> = Some(Regulator::Interleaved);

impl Settings {
    /// 2 is the VLAN of stream reservations in 802.1Q.
    pub(crate) fn vlan(&self) -> u16 {
        self.vlan.unwrap_or(2)
    }

    pub(crate) fn speed(&self) -> BitRate {
        self.speed.unwrap_or(BitRate(1_000_000_000))
    }

    pub(crate) fn mtu(&self) -> Bytes {
        self.mtu.unwrap_or(Bytes(1_500))
    }

    pub(crate) fn hardware(&self) -> bool {
        self.hardware.unwrap_or(false)
    }

    pub(crate) fn software_delay(&self, hardware: bool) -> Nanos {
        if hardware { Nanos(0) } else { self.software_delay.unwrap_or(Nanos::micros(40)) }
    }

    pub(crate) fn processing_delay(&self, hardware: bool) -> Nanos {
        self.processing_delay.unwrap_or(Nanos::micros(if hardware { 5 } else { 50 }))
    }

    /// 100 m of copper.
    pub(crate) fn propagation_delay(&self) -> Nanos {
        self.propagation_delay.unwrap_or(Nanos(550))
    }

    pub(super) fn sync_error(&self) -> Nanos {
        self.sync_error.unwrap_or(Nanos::micros(self.slot.is_none().into()))
    }

    /// Sync, Follow_Up, Announce and the three Pdelay messages at once, with room to spare.
    pub(super) fn control(&self) -> ControlTraffic {
        let gptp = ControlTraffic { rate: BitRate(100_000), burst: Bytes(2_000) };
        self.control.or(self.slot.is_none().then_some(gptp)).unwrap_or_default()
    }

    pub(super) fn search_time(&self) -> Nanos {
        self.search_time.unwrap_or(Nanos::micros(5_000_000))
    }
}
