//! ptp4l's configuration file, as far as it describes a gPTP or automotive node.

use super::{Assignment, Mistake, Parsed};

/// Options that differ from ours in name only, or in leaving out this unit.
const RENAMED: [(&str, &str, &str); 23] = [
    ("priority1", "priority1", ""),
    ("priority2", "priority2", ""),
    ("clockClass", "clock-class", ""),
    ("clockAccuracy", "clock-accuracy", ""),
    ("offsetScaledLogVariance", "offset-scaled-log-variance", ""),
    ("timeSource", "time-source", ""),
    ("utc_offset", "utc-offset", ""),
    ("domainNumber", "domains", ""),
    ("ptp_minor_version", "minor-version", ""),
    ("uds_address", "management-socket", ""),
    ("tx_timestamp_timeout", "tx-timestamp-timeout", "ms"),
    ("logSyncInterval", "log-sync-interval", ""),
    ("logAnnounceInterval", "log-announce-interval", ""),
    ("logMinPdelayReqInterval", "log-pdelay-interval", ""),
    ("operLogPdelayReqInterval", "locked-log-pdelay-interval", ""),
    ("syncReceiptTimeout", "sync-receipt-timeout", ""),
    ("announceReceiptTimeout", "announce-receipt-timeout", ""),
    ("allowedLostResponses", "allowed-lost-responses", ""),
    ("min_neighbor_prop_delay", "min-link-delay", "ns"),
    ("neighborPropDelayThresh", "max-link-delay", "ns"),
    ("ingressLatency", "ingress-latency", "ns"),
    ("egressLatency", "egress-latency", "ns"),
    ("delayAsymmetry", "delay-asymmetry", "ns"),
];

/// With any other value, the node would speak another protocol.
const ESSENTIAL: [(&str, &[&str]); 4] = [
    ("transportSpecific", &["1", "0x1", "0x01"]),
    ("network_transport", &["L2"]),
    ("delay_mechanism", &["P2P"]),
    ("ptp_dst_mac", &["01:80:C2:00:00:0E"]),
];

/// What tsnd does anyway.
const ALREADY_SO: [(&str, &[&str]); 11] = [
    ("assume_two_step", &["1"]),
    ("twoStepFlag", &["1"]),
    ("path_trace_enabled", &["1"]),
    ("follow_up_info", &["1"]),
    ("p2p_dst_mac", &["01:80:C2:00:00:0E"]),
    ("clock_type", &["OC", "BC"]),
    ("boundary_clock_jbod", &["0", "1"]),
    ("ignore_source_id", &["1"]),
    ("free_running", &["0"]),
    ("kernel_leap", &["1"]),
    ("BMCA", &["ptp", "noop"]),
];

pub(super) fn is_its_format(text: &str) -> bool {
    text.lines().any(|line| line.trim().eq_ignore_ascii_case("[global]"))
}

struct Line<'a> {
    number: usize,
    port: Option<&'a str>,
    option: &'a str,
    value: &'a str,
}

fn lines<'a>(text: &'a str, ports: &mut Vec<String>) -> Result<Vec<Line<'a>>, Mistake> {
    let (mut found, mut port) = (Vec::new(), None);
    for (line, number) in text.lines().map(|line| line.split('#').next().unwrap_or("").trim()).zip(1..) {
        if let Some(section) = line.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).map(str::trim) {
            if section == "unicast_master_table" {
                return Err((number, "gPTP has no unicast masters".into(), "remove this section".into()));
            }
            port = Some(section).filter(|section| !section.eq_ignore_ascii_case("global"));
            ports.extend(port.map(str::to_owned));
        } else if !line.is_empty() {
            let missing = || {
                (
                    number,
                    format!("{line:?} has no value"),
                    "write an option, a space and its value".to_owned(),
                )
            };
            let (option, value) = line.split_once(char::is_whitespace).ok_or_else(missing)?;
            found.push(Line { number, port, option, value: value.trim() });
        }
    }
    Ok(found)
}

/// Also returns the options that have no effect.
pub(super) fn parse(text: &str) -> Result<(Parsed, Vec<Mistake>), Mistake> {
    let mut parsed = Parsed::default();
    let lines = lines(text, &mut parsed.ports)?;
    let anywhere =
        |option: &str, value: &str| lines.iter().any(|line| line.option == option && line.value == value);
    let (fixed_roles, asks_for_intervals) = (anywhere("BMCA", "noop"), anywhere("msg_interval_request", "1"));
    let (mut ignored, mut overriding) = (Vec::new(), Vec::new());
    for &Line { number, port, option, value } in &lines {
        let assign = |key: &str, value: &str| Assignment {
            line: number,
            port: port.map(str::to_owned),
            speed_mbps: None,
            key: key.to_owned(),
            value: value.to_owned(),
        };
        let among = |values: &[&str]| values.iter().any(|known| known.eq_ignore_ascii_case(value));
        if let Some((_, values)) = ESSENTIAL.iter().find(|(name, _)| *name == option) {
            if !among(values) {
                return Err((
                    number,
                    format!("{option} {value} is not gPTP"),
                    format!("set it to {}, or keep using ptp4l", values[0]),
                ));
            }
        } else if let Some((_, key, unit)) = RENAMED.iter().find(|(name, ..)| *name == option) {
            parsed.assignments.push(assign(key, &format!("{value}{unit}")));
        } else if !ALREADY_SO.iter().any(|(name, values)| *name == option && among(values)) {
            match (option, value) {
                ("slaveOnly" | "clientOnly", "1") if fixed_roles => overriding.push(assign("role", "slave")),
                ("slaveOnly" | "clientOnly", "1") | ("gmCapable", "0") => {
                    overriding.push(assign("priority1", "255"))
                }
                ("masterOnly" | "serverOnly", "1") => overriding.push(assign("role", "master")),
                ("inhibit_announce", "1") => overriding.push(assign("log-announce-interval", "off")),
                ("inhibit_delay_req", "1") => overriding.push(assign("log-pdelay-interval", "off")),
                (
                    "slaveOnly" | "clientOnly" | "masterOnly" | "serverOnly" | "inhibit_announce"
                    | "inhibit_delay_req",
                    "0",
                )
                | ("gmCapable", "1")
                | ("msg_interval_request", "0" | "1") => {}
                ("asCapable", "true" | "auto") => {
                    overriding.push(assign("always-capable", &(value == "true").to_string()))
                }
                ("time_stamping", "hardware") => overriding.push(assign("timestamps", "auto")),
                ("time_stamping", "software") => overriding.push(assign("timestamps", "software")),
                ("operLogSyncInterval", _) => {
                    overriding.extend(asks_for_intervals.then(|| assign("locked-log-sync-interval", value)))
                }
                ("step_threshold" | "first_step_threshold", _) => {
                    let never = value.parse() == Ok(0.0);
                    overriding.push(assign(
                        &option.replace('_', "-"),
                        &if never { "never".into() } else { format!("{value}s") },
                    ));
                }
                ("free_running", "1") => {
                    return Err((
                        number,
                        "tsnd always steers the NIC's clock".into(),
                        "remove free_running, or use --no-gptp".into(),
                    ));
                }
                _ => ignored.push((number, format!("{option} {value}"), why_not(option).to_owned())),
            }
        }
    }
    parsed
        .assignments
        .retain(|assignment| asks_for_intervals || assignment.key != "locked-log-pdelay-interval");
    parsed.assignments.extend(overriding);
    Ok((parsed, ignored))
}

fn why_not(option: &str) -> &'static str {
    let starts = |prefixes: &[&str]| prefixes.iter().any(|prefix| option.starts_with(prefix));
    if starts(&["pi_", "servo_", "clock_servo", "delay_filter", "tsproc_mode", "freq_est", "max_frequency"]) {
        "tsnd's servo tunes itself"
    } else if starts(&["logging_level", "verbose", "use_syslog", "summary_interval", "message_tag"]) {
        "tsnd logs each change of state to standard error"
    } else if starts(&["fault_"]) {
        "tsnd's ports do not fault; they lose one sample and go on"
    } else {
        "tsnd has no such setting"
    }
}
