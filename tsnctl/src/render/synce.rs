//! The status of SyncE as text.

use tsnd::api::{EsmcPortStatus, FrequencySource, SynceStatus};

use super::table::{or_dash, sections, table};

pub(super) fn status(synce: &SynceStatus) -> String {
    let selection =
        synce.manual_source.as_ref().map_or("automatic selection".into(), |name| format!("only {name}"));
    let dpll = synce
        .dpll
        .as_ref()
        .map_or("no DPLL".into(), |dpll| format!("{} DPLL {} of {}", dpll.mode, dpll.id, dpll.driver));
    let mut head =
        format!("synce: {synce}\n  network option {}; {selection}; {dpll}\n", synce.network_option);
    head.extend(synce.warnings.iter().map(|warning| format!("  warning: {warning}\n")));
    let source = |source: &FrequencySource| {
        let usable = if synce.source.as_ref() == Some(&source.name) { "selected" } else { "usable" };
        [
            source.name.clone(),
            source.kind.clone(),
            or_dash(source.quality.as_ref()),
            source.priority.to_string(),
            source.reason.as_deref().unwrap_or(usable).to_owned(),
        ]
    };
    sections([
        head,
        table(["SOURCE", "TYPE", "QUALITY", "PRIORITY", "STATE"], synce.sources.iter().map(source)),
        table(
            ["PORT", "HEARS", "ORIGINATOR", "HOPS", "ANNOUNCES", "IN/OUT", "FAULTS"],
            synce.ports.iter().map(port),
        ),
    ])
}

fn port(port: &EsmcPortStatus) -> [String; 7] {
    let count = |name: &str| port.counters.get(name).copied().unwrap_or(0);
    let faults = ["malformed", "timeouts"].into_iter().filter(|name| count(name) > 0);
    [
        port.name.clone(),
        or_dash(port.hears.as_ref()),
        or_dash(port.originator.as_ref()),
        or_dash(port.hops),
        or_dash(port.announces.as_ref()),
        format!("{}/{}", count("rx"), count("tx")),
        faults.map(|name| format!("{name} {}", count(name))).collect::<Vec<_>>().join(", "),
    ]
}
