//! The neighbours that this host's lldpd has heard. All that they say of themselves is only their word.

use std::io::Read;
use std::process::Command;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tsn_profiles::MacAddress;

use crate::remote::Connection;

/// Only root has the second on its path.
const PROGRAMS: [&str; 2] = ["lldpcli", "/usr/sbin/lldpcli"];
const PATIENCE: Duration = Duration::from_secs(5);
const LARGEST_OUTPUT: u64 = 16 << 20;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Neighbor {
    /// Our port.
    pub(crate) heard_on: String,
    /// Its id, which is usually one of its MAC addresses.
    pub(crate) chassis: String,
    pub(crate) name: Option<String>,
    pub(crate) is_bridge: bool,
    /// The name of its port, or else the port's id.
    pub(crate) port: String,
    pub(crate) port_mac: Option<MacAddress>,
}

pub(super) fn neighbors() -> Result<Vec<Neighbor>, String> {
    let start = |program| {
        let mut command = Command::new(program);
        command.args(["-f", "json0", "show", "neighbors"]);
        Connection::open(command, Some(Instant::now() + PATIENCE)).ok()
    };
    let mut lldpcli = PROGRAMS.into_iter().find_map(start).ok_or("lldpcli is not installed")?;
    let mut output = Vec::new();
    let read = lldpcli.by_ref().take(LARGEST_OUTPUT).read_to_end(&mut output);
    let neighbors = read.and_then(|_| parse(&output).ok_or(std::io::ErrorKind::UnexpectedEof.into()));
    neighbors.map_err(|error| format!("lldpcli failed: {}", lldpcli.explain(&error)))
}

/// In `json0`, everything is a list of objects.
fn parse(output: &[u8]) -> Option<Vec<Neighbor>> {
    let all: Value = serde_json::from_str(&String::from_utf8_lossy(output)).ok()?;
    let text = |value: &Value| value[0]["value"].as_str().filter(|text| !text.is_empty()).map(str::to_owned);
    let neighbor = |heard: &Value| {
        let (chassis, port) = (&heard["chassis"][0], &heard["port"][0]);
        let (id, is_address) = (text(&port["id"])?, port["id"][0]["type"] == "mac");
        let mut abilities = chassis["capability"].as_array().into_iter().flatten();
        // A number that means something to the neighbour alone is no name either.
        let is_name = !is_address && id.parse::<u32>().is_err();
        Some(Neighbor {
            heard_on: heard["name"].as_str()?.into(),
            chassis: text(&chassis["id"])?,
            name: text(&chassis["name"]),
            is_bridge: abilities.any(|ability| ability["type"] == "Bridge" && ability["enabled"] == true),
            port_mac: id.parse().ok().filter(|_| is_address),
            port: text(&port["descr"]).filter(|_| !is_name).unwrap_or(id),
        })
    };
    let heard = all.get("lldp")?[0]["interface"].as_array().into_iter().flatten();
    // Other protocols' frames pass through bridges, and so do not show a cable.
    Some(heard.filter(|heard| heard["via"] == "LLDP").filter_map(neighbor).collect())
}
