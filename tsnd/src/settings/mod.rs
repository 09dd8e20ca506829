//! The daemon's settings, from its own file or ptp4l's. docs/time.md and docs/synce.md list them.

mod native;
mod ptp4l;
mod synce;
mod value;

use std::path::{Path, PathBuf};
use std::time::Duration;

use tsn_ptp::{Config, Latency, LogInterval, PortConfig, RolePolicy, Span};

use crate::api::Error;
use crate::kernel::link::is_valid_name;

const LARGEST_FILE: u64 = 1 << 20;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Settings {
    /// One for each of `gptp.ports`.
    pub(crate) interfaces: Vec<String>,
    pub(crate) gptp: Config,
    pub(crate) steer_system_clock: bool,
    pub(crate) software_timestamps: bool,
    /// The outer `None` leaves the choice to the kind of timestamps; the inner one is never.
    pub(crate) first_step_threshold: Option<Option<Span>>,
    pub(crate) step_threshold: Option<Option<Span>>,
    /// For each port, whether the user has set its largest link delay.
    pub(crate) has_delay_limit: Vec<bool>,
    pub(crate) tx_timestamp_timeout: Duration,
    pub(crate) management_socket: Option<PathBuf>,
    pub(crate) synce: crate::synce::Config,
    pub(crate) has_synce_section: bool,
}

/// One `key = value` of either format, in the names and spellings of ours.
#[derive(Debug, Clone)]
struct Assignment {
    line: usize,
    /// `None` for the node, and for all ports alike.
    port: Option<String>,
    speed_mbps: Option<u32>,
    key: String,
    value: String,
}

#[derive(Debug, Default)]
struct Parsed {
    ports: Vec<String>,
    assignments: Vec<Assignment>,
    synce: synce::Sections,
}

/// A line, the cause and the cure.
type Mistake = (usize, String, String);

const NODE_KEYS: [&str; 16] = [
    "priority1",
    "priority2",
    "clock-class",
    "clock-accuracy",
    "offset-scaled-log-variance",
    "time-source",
    "utc-offset",
    "domains",
    "common-link-delay",
    "minor-version",
    "system-clock",
    "timestamps",
    "first-step-threshold",
    "step-threshold",
    "tx-timestamp-timeout",
    "management-socket",
];
const PORT_KEYS: [&str; 16] = [
    "profile",
    "role",
    "log-sync-interval",
    "log-announce-interval",
    "log-pdelay-interval",
    "locked-log-sync-interval",
    "locked-log-pdelay-interval",
    "sync-receipt-timeout",
    "announce-receipt-timeout",
    "allowed-lost-responses",
    "min-link-delay",
    "max-link-delay",
    "always-capable",
    "ingress-latency",
    "egress-latency",
    "delay-asymmetry",
];

impl Settings {
    /// The settings for the ports in `interfaces` and in the file.
    pub(crate) fn load(file: Option<&Path>, interfaces: &[String]) -> Result<Self, Error> {
        let name = file.unwrap_or(Path::new("")).display();
        let text = file
            .map(read)
            .transpose()
            .map_err(|error| Error::invalid(format!("cannot read {name}: {error}"), "check --config"))?;
        let (settings, ignored) =
            Self::parse(&text.unwrap_or_default(), interfaces).map_err(|(line, cause, help)| {
                Error::invalid(if line == 0 { cause } else { format!("{name}:{line}: {cause}") }, help)
            })?;
        for (line, what, why) in ignored {
            tracing::warn!("{name}:{line}: {what} is not honoured: {why}");
        }
        Ok(settings)
    }

    /// Also returns the options that were understood but have no effect.
    fn parse(text: &str, interfaces: &[String]) -> Result<(Self, Vec<Mistake>), Mistake> {
        let (parsed, ignored) =
            if ptp4l::is_its_format(text) { ptp4l::parse(text)? } else { (native::parse(text)?, Vec::new()) };
        let mut settings = Self {
            interfaces: Vec::new(),
            gptp: Config::default(),
            steer_system_clock: true,
            software_timestamps: false,
            first_step_threshold: None,
            step_threshold: None,
            has_delay_limit: Vec::new(),
            tx_timestamp_timeout: Duration::from_millis(25),
            management_socket: None,
            synce: crate::synce::Config::default(),
            has_synce_section: parsed.synce.is_written,
        };
        let of_node = |assignment: &Assignment| {
            assignment.port.is_none() && NODE_KEYS.contains(&assignment.key.as_str())
        };
        let (node, ports): (Vec<Assignment>, Vec<Assignment>) =
            parsed.assignments.into_iter().partition(of_node);
        node.iter().try_for_each(|assignment| settings.set(assignment))?;
        for name in interfaces.iter().chain(&parsed.ports) {
            check_interface_name(0, name)?;
            if !settings.interfaces.contains(name) {
                let own: Vec<&Assignment> =
                    ports.iter().filter(|a| a.port.as_ref().is_none_or(|port| port == name)).collect();
                settings
                    .has_delay_limit
                    .push(own.iter().any(|assignment| assignment.key == "max-link-delay"));
                settings.gptp.ports.push(port_config(own)?);
                settings.interfaces.push(name.clone());
            }
        }
        if settings.gptp.ports.iter().filter(|port| port.role == RolePolicy::Slave).count() > 1 {
            return Err((
                0,
                "more than one port has the fixed role of slave".into(),
                "make the others master or passive".into(),
            ));
        }
        settings.synce = parsed.synce.config(&settings.interfaces)?;
        Ok((settings, ignored))
    }

    fn set(&mut self, it: &Assignment) -> Result<(), Mistake> {
        let gptp = &mut self.gptp;
        match it.key.as_str() {
            "priority1" => gptp.priority1 = it.integer(0, 255)?,
            "priority2" => gptp.priority2 = it.integer(0, 255)?,
            "clock-class" => gptp.quality.class = it.integer(0, 255)?,
            "clock-accuracy" => gptp.quality.accuracy = it.integer(0, 255)?,
            "offset-scaled-log-variance" => gptp.quality.variance = it.integer(0, 65535)?,
            "time-source" => gptp.time_properties.source = it.integer(0, 255)?,
            "utc-offset" => gptp.time_properties.utc_offset = it.integer(0, 1000)?,
            "domains" => {
                let number = |part: &str| Assignment { value: part.to_owned(), ..it.clone() }.integer(0, 127);
                gptp.domains = it.value.split(',').map(number).collect::<Result<_, _>>()?;
                if gptp.domains.iter().collect::<std::collections::BTreeSet<_>>().len() < gptp.domains.len() {
                    return Err(it.wrong("each domain once"));
                }
            }
            "common-link-delay" => gptp.common_link_delay = it.flag()?,
            "minor-version" => gptp.minor_version = it.integer(0, 1)?,
            "system-clock" => self.steer_system_clock = it.flag()?,
            "timestamps" => self.software_timestamps = it.choice(&[("auto", false), ("software", true)])?,
            "first-step-threshold" => self.first_step_threshold = Some(it.threshold()?),
            "step-threshold" => self.step_threshold = Some(it.threshold()?),
            "tx-timestamp-timeout" => {
                let nanos = u64::try_from(it.span()?.nanos())
                    .ok()
                    .filter(|nanos| (1_000_000..=1_000_000_000).contains(nanos));
                self.tx_timestamp_timeout =
                    Duration::from_nanos(nanos.ok_or_else(|| it.wrong("a time from 1ms to 1s"))?);
            }
            _ => self.management_socket = Some(it.value.clone().into()),
        }
        Ok(())
    }
}

fn check_interface_name(line: usize, name: &str) -> Result<(), Mistake> {
    let mistake =
        || (line, format!("{name:?} cannot be an interface's name"), "check the name with `ip link`".into());
    is_valid_name(name).then_some(()).ok_or_else(mistake)
}

fn read(path: &Path) -> std::io::Result<String> {
    let mut bytes = Vec::new();
    std::io::Read::read_to_end(
        &mut std::io::Read::take(std::fs::File::open(path)?, LARGEST_FILE + 1),
        &mut bytes,
    )?;
    if bytes.len() as u64 > LARGEST_FILE {
        return Err(std::io::Error::other("it is larger than 1 MiB"));
    }
    // Only comments have any use for more than ASCII, so a legacy code page does no harm.
    Ok(encoding_rs::UTF_8.decode(&bytes).0.replace("\r\n", "\n").replace('\r', "\n"))
}

fn port_config(mut assignments: Vec<&Assignment>) -> Result<PortConfig, Mistake> {
    // The particular overrides the general, whichever comes first in the file.
    assignments.sort_by_key(|assignment| (assignment.speed_mbps.is_some(), assignment.port.is_some()));
    let last = |key: &str| assignments.iter().rfind(|assignment| assignment.key == key);
    let roles = [
        ("auto", RolePolicy::Elected),
        ("master", RolePolicy::Master),
        ("slave", RolePolicy::Slave),
        ("passive", RolePolicy::Passive),
    ];
    let role = last("role").map_or(Ok(RolePolicy::Elected), |it| it.choice(&roles))?;
    let mut port = PortConfig::default();
    if let Some(profile) = last("profile")
        && profile.choice(&[("standard", false), ("automotive", true)])?
    {
        if role == RolePolicy::Elected {
            return Err((
                profile.line,
                "the automotive profile has no election".into(),
                "give every port a role".into(),
            ));
        }
        port = PortConfig::automotive(role);
    }
    port.role = role;
    for it in assignments {
        match it.key.as_str() {
            "profile" | "role" => {}
            "log-sync-interval" => port.sync_interval = it.interval()?,
            "log-announce-interval" => port.announce_interval = it.interval()?,
            "log-pdelay-interval" => port.pdelay_interval = it.interval()?,
            "locked-log-sync-interval" => {
                port.locked_sync_interval = Some(it.interval()?).filter(|i| *i != LogInterval::STOP)
            }
            "locked-log-pdelay-interval" => {
                port.locked_pdelay_interval = Some(it.interval()?).filter(|i| *i != LogInterval::STOP)
            }
            "sync-receipt-timeout" => port.sync_receipt_timeout = it.integer(0, 255)?,
            "announce-receipt-timeout" => port.announce_receipt_timeout = it.integer(2, 255)?,
            "allowed-lost-responses" => port.allowed_lost_responses = it.integer(1, 254)?,
            "min-link-delay" => port.min_link_delay = it.span()?,
            "max-link-delay" => port.max_link_delay = it.span()?,
            "always-capable" => port.always_capable = it.flag()?,
            "ingress-latency" => latency_at(&mut port, it.speed_mbps).ingress = it.span()?,
            "egress-latency" => latency_at(&mut port, it.speed_mbps).egress = it.span()?,
            "delay-asymmetry" => latency_at(&mut port, it.speed_mbps).asymmetry = it.span()?,
            key if NODE_KEYS.contains(&key) => {
                return Err((
                    it.line,
                    format!("{key} is not a port's setting"),
                    "move it to the node's section".into(),
                ));
            }
            _ => return Err(it.unknown(&[NODE_KEYS, PORT_KEYS].concat())),
        }
    }
    Ok(port)
}

/// A speed's corrections start from those for all speeds.
fn latency_at(port: &mut PortConfig, speed_mbps: Option<u32>) -> &mut Latency {
    let index =
        port.latencies.iter().position(|latency| latency.speed_mbps == speed_mbps).unwrap_or_else(|| {
            let mut latency = port
                .latencies
                .first()
                .filter(|first| first.speed_mbps.is_none())
                .copied()
                .unwrap_or_default();
            latency.speed_mbps = speed_mbps;
            port.latencies.push(latency);
            port.latencies.len() - 1
        });
    &mut port.latencies[index]
}

#[cfg(test)]
mod tests;
