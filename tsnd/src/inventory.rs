//! This host's name and Ethernet ports, as tsnctl needs to know them. It changes nothing.

use serde::{Deserialize, Serialize};
use tsn_profiles::chip::Model;
use tsn_profiles::{BitRate, MacAddress};

use crate::api::Error;
use crate::kernel::device;
use crate::kernel::link::{self, Kind, Link};
use crate::kernel::netlink::Netlink;
use crate::kernel::nic::Nic;

/// One port, as the kernel has it now.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Port {
    /// The interface.
    pub name: String,
    /// Its address.
    pub mac: Option<MacAddress>,
    /// Whether it is up, with a link.
    pub has_carrier: bool,
    /// `None` if the driver does not know.
    #[serde(rename = "speed-bps")]
    pub speed: Option<BitRate>,
    /// Its MTU.
    pub mtu: u32,
    /// Its NIC.
    pub model: Model,
    /// The most transmit queues that it can have; `None` if the driver does not say.
    pub queues: Option<u32>,
    /// The Linux bridge that it is in.
    pub bridge: Option<String>,
}

/// In the order of their interface indices.
pub fn ports() -> Result<Vec<Port>, Error> {
    let links = Netlink::open()
        .and_then(|mut netlink| link::all(&mut netlink))
        .map_err(|error| Error::kernel("cannot list the interfaces", &error))?;
    let port = |link: &Link| {
        let nic = Nic::read(&link.name, false);
        let is_its_bridge =
            |other: &&Link| Some(other.index) == link.controller && matches!(other.kind, Kind::Bridge { .. });
        Port {
            name: link.name.clone(),
            mac: link.mac,
            has_carrier: link.has_carrier,
            speed: device::speed(&link.name),
            mtu: link.mtu,
            model: nic.model,
            queues: Some(nic.most_queues).filter(|&count| count > 0),
            bridge: links.iter().find(is_its_bridge).map(|bridge| bridge.name.clone()),
        }
    };
    Ok(links.iter().filter(|link| link.is_port()).map(port).collect())
}

/// The address of every interface.
pub fn addresses() -> Vec<MacAddress> {
    let links = Netlink::open().and_then(|mut netlink| link::all(&mut netlink)).unwrap_or_default();
    links.into_iter().filter_map(|link| link.mac).collect()
}

/// The host's name, without its domain.
pub fn host_name() -> Option<String> {
    Some(nix::unistd::gethostname().ok()?.to_str()?.split('.').next()?.to_owned())
}
