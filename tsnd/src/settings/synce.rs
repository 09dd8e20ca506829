//! The settings under `[synce]`.

use std::time::Duration;

use super::{Assignment, Mistake, check_interface_name};
use crate::synce::{Config, Input, NetworkOption, Port, Priority, Quality};

const NODE_KEYS: [&str; 7] = [
    "network-option",
    "manual-source",
    "use-quality",
    "wait-to-restore",
    "lock-timeout",
    "local-quality",
    "extended-tlv",
];
const LONGEST_WAIT_S: u64 = 3600;
/// An automatic DPLL needs a priority for each, and has few.
const MOST_INPUTS: usize = 8;

/// The table of one source.
#[derive(Debug)]
pub(super) struct Section {
    pub(super) line: usize,
    pub(super) name: String,
    pub(super) assignments: Vec<Assignment>,
}

#[derive(Debug, Default)]
pub(super) struct Sections {
    pub(super) is_written: bool,
    pub(super) node: Vec<Assignment>,
    pub(super) gptp: Vec<Assignment>,
    pub(super) ports: Vec<Section>,
    pub(super) inputs: Vec<Section>,
}

impl Sections {
    /// SyncE runs on the `interfaces` of gPTP, and on any more that have a table here.
    pub(super) fn config(&self, interfaces: &[String]) -> Result<Config, Mistake> {
        let find = |key: &str| self.node.iter().find(|it| it.key == key);
        let options = [("1", NetworkOption::One), ("2", NetworkOption::Two)];
        let option = find("network-option").map_or(Ok(NetworkOption::One), |it| it.choice(&options))?;
        let mut config = Config::of(option);
        for it in &self.node {
            match it.key.as_str() {
                "network-option" | "manual-source" => {}
                "use-quality" => config.use_quality = it.flag()?,
                "wait-to-restore" => config.wait_to_restore = wait(it, 0)?,
                "lock-timeout" => config.lock_timeout = wait(it, 1)?,
                "local-quality" => config.local_quality = quality(it, option)?,
                "extended-tlv" => config.extended_tlv = it.flag()?,
                "priority" | "quality" => {
                    let help = "move it under [synce.port.NAME], [synce.input.LABEL] or [synce.gptp]";
                    return Err((it.line, format!("{} is a source's setting", it.key), help.into()));
                }
                _ => return Err(it.unknown(&NODE_KEYS)),
            }
        }
        let (priority, level) = source(&self.gptp, option)?;
        config.gptp_priority = priority.unwrap_or(config.gptp_priority);
        config.gptp_quality = level.unwrap_or(config.gptp_quality);
        self.add_sources(&mut config, interfaces)?;
        if let Some(it) = find("manual-source") {
            let choices: Vec<_> = config.sources().map(|source| (config.name(source), source)).collect();
            let exact = choices.iter().find(|(name, _)| *name == it.value).map(|(_, source)| *source);
            config.manual = Some(exact.map_or_else(|| it.choice(&choices), Ok)?);
        }
        Ok(config)
    }

    fn add_sources(&self, config: &mut Config, interfaces: &[String]) -> Result<(), Mistake> {
        // A source without a priority is left out, unless that would leave out all.
        let mut keys = self.ports.iter().chain(&self.inputs).flat_map(|section| &section.assignments);
        let unset = if keys.any(|it| it.key == "priority") { Priority::NEVER } else { Priority::ALIKE };
        config.ports = interfaces.iter().map(|name| Port { name: name.clone(), priority: unset }).collect();
        for Section { line, name, assignments } in &self.ports {
            check_interface_name(*line, name)?;
            if let Some(it) = assignments.iter().find(|it| it.key == "quality") {
                return Err((it.line, "a port's quality is what it hears".into(), "remove this line".into()));
            }
            let priority = source(assignments, config.option)?.0.unwrap_or(unset);
            match config.ports.iter_mut().find(|port| port.name == *name) {
                Some(port) => port.priority = priority,
                None => config.ports.push(Port { name: name.clone(), priority }),
            }
        }
        for Section { line, name, assignments } in &self.inputs {
            let mistake =
                |cause: &str, help: &str| (*line, format!("input {name:?} {cause}"), help.to_owned());
            if name.contains(char::is_control) || config.sources().any(|other| config.name(other) == name) {
                return Err(mistake("cannot have that name", "write the label of a pin of the DPLL"));
            }
            if config.inputs.len() == MOST_INPUTS {
                return Err(mistake("is one too many", &format!("name at most {MOST_INPUTS}")));
            }
            let (priority, quality) = source(assignments, config.option)?;
            let quality =
                quality.ok_or_else(|| mistake("has no quality", "add that of the clock which feeds it"))?;
            config.inputs.push(Input { label: name.clone(), quality, priority: priority.unwrap_or(unset) });
        }
        Ok(())
    }
}

fn source(
    assignments: &[Assignment],
    option: NetworkOption,
) -> Result<(Option<Priority>, Option<Quality>), Mistake> {
    let (mut priority, mut level) = (None, None);
    for it in assignments {
        match it.key.as_str() {
            "priority" => priority = Some(Priority(it.integer(0, 255)?)),
            "quality" => level = Some(quality(it, option)?),
            _ => return Err(it.unknown(&["priority", "quality"])),
        }
    }
    Ok((priority, level))
}

fn quality(it: &Assignment, option: NetworkOption) -> Result<Quality, Mistake> {
    let usable = option.levels().filter(|level| level.is_usable());
    it.choice(&usable.map(|level| (level.name(), level)).collect::<Vec<_>>())
}

fn wait(it: &Assignment, least_s: u64) -> Result<Duration, Mistake> {
    let range = Duration::from_secs(least_s)..=Duration::from_secs(LONGEST_WAIT_S);
    let wait = it.span().ok().and_then(|span| u64::try_from(span.nanos()).ok()).map(Duration::from_nanos);
    wait.filter(|wait| range.contains(wait))
        .ok_or_else(|| it.wrong(&format!(r#"a time from "{least_s}s" to "{LONGEST_WAIT_S}s""#)))
}
