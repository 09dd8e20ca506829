//! tsnd's own configuration file, which is TOML.

use toml::de::{DeTable, DeValue};
use tsn_profiles::BitRate;

use super::synce::Section;
use super::{Assignment, Mistake, Parsed};

const LATENCY_KEYS: [&str; 3] = ["ingress-latency", "egress-latency", "delay-asymmetry"];

pub(super) fn parse(text: &str) -> Result<Parsed, Mistake> {
    let mut reader = Reader {
        line_starts: text.match_indices('\n').map(|(at, _)| at + 1).collect(),
        parsed: Parsed::default(),
    };
    let root = DeTable::parse(text).map_err(|error| {
        let line = reader.line(error.span().map_or(0, |span| span.start));
        (
            line,
            format!("not valid TOML: {}", error.message()),
            "correct the syntax; a ptp4l file needs its [global] line".to_owned(),
        )
    })?;
    let root = root.into_inner();
    if !text.is_empty()
        && root.get("version").and_then(|version| scalar(version.get_ref())).as_deref() != Some("1")
    {
        return Err((
            1,
            "the file does not have version = 1".into(),
            "add that as its first line, or upgrade tsnd".into(),
        ));
    }
    for (key, value) in &root {
        let line = reader.line(key.span().start);
        match (key.get_ref().as_ref(), value.get_ref()) {
            ("version", _) => {}
            ("gptp", DeValue::Table(table)) => reader.section(table, None, None)?,
            ("synce", DeValue::Table(table)) => reader.synce(table)?,
            ("port", DeValue::Table(ports)) => {
                for (name, port) in ports {
                    let DeValue::Table(table) = port.get_ref() else {
                        return Err((
                            line,
                            format!("port {:?} is not a table", name.get_ref()),
                            "write [port.eth0]".into(),
                        ));
                    };
                    reader.parsed.ports.push(name.get_ref().to_string());
                    reader.section(table, Some(name.get_ref()), None)?;
                }
            }
            (key, _) => {
                return Err((
                    line,
                    format!("{key:?} cannot stand here"),
                    "put settings under [gptp], [port.NAME] or [synce]".into(),
                ));
            }
        }
    }
    Ok(reader.parsed)
}

struct Reader {
    line_starts: Vec<usize>,
    parsed: Parsed,
}

impl Reader {
    fn line(&self, offset: usize) -> usize {
        self.line_starts.partition_point(|&start| start <= offset) + 1
    }

    fn section(
        &mut self,
        table: &DeTable<'_>,
        port: Option<&str>,
        speed_mbps: Option<u32>,
    ) -> Result<(), Mistake> {
        for (key, value) in table {
            let (line, key) = (self.line(key.span().start), key.get_ref().to_ascii_lowercase());
            if speed_mbps.is_some() && !LATENCY_KEYS.contains(&key.as_str()) {
                return Err((
                    line,
                    format!("{key:?} does not go by speed"),
                    format!("the keys here are {}", LATENCY_KEYS.join(", ")),
                ));
            }
            if let ("speed", DeValue::Table(speeds)) = (key.as_str(), value.get_ref()) {
                for (speed, corrections) in speeds {
                    let mbps = speed
                        .get_ref()
                        .parse::<BitRate>()
                        .ok()
                        .and_then(|rate| u32::try_from(rate.0 / 1_000_000).ok());
                    let (Some(mbps), DeValue::Table(table)) = (mbps, corrections.get_ref()) else {
                        let help = r#"write [port.eth0.speed."100Mbit/s"]"#;
                        return Err((
                            self.line(speed.span().start),
                            format!("{:?} is not a speed's table", speed.get_ref()),
                            help.into(),
                        ));
                    };
                    self.section(table, port, Some(mbps))?;
                }
                continue;
            }
            let plain = assignment(line, &key, value.get_ref())?;
            self.parsed.assignments.push(Assignment { port: port.map(str::to_owned), speed_mbps, ..plain });
        }
        Ok(())
    }

    fn synce(&mut self, table: &DeTable<'_>) -> Result<(), Mistake> {
        self.parsed.synce.is_written = true;
        for (key, value) in table {
            let (line, key) = (self.line(key.span().start), key.get_ref().to_ascii_lowercase());
            match (key.as_str(), value.get_ref()) {
                ("gptp", value) => self.parsed.synce.gptp = self.source(line, &key, value)?.assignments,
                ("port", DeValue::Table(ports)) => self.parsed.synce.ports = self.sources(ports)?,
                ("input", DeValue::Table(inputs)) => self.parsed.synce.inputs = self.sources(inputs)?,
                ("port" | "input", _) | (_, DeValue::Table(_)) => return Err(not_a_source(line, &key)),
                (_, value) => self.parsed.synce.node.push(assignment(line, &key, value)?),
            }
        }
        Ok(())
    }

    fn sources(&self, table: &DeTable<'_>) -> Result<Vec<Section>, Mistake> {
        table
            .iter()
            .map(|(name, value)| self.source(self.line(name.span().start), name.get_ref(), value.get_ref()))
            .collect()
    }

    fn source(&self, line: usize, name: &str, value: &DeValue<'_>) -> Result<Section, Mistake> {
        let DeValue::Table(table) = value else { return Err(not_a_source(line, name)) };
        let assignments = table
            .iter()
            .map(|(key, value)| assignment(self.line(key.span().start), key.get_ref(), value.get_ref()));
        Ok(Section { line, name: name.to_owned(), assignments: assignments.collect::<Result<_, _>>()? })
    }
}

fn not_a_source(line: usize, name: &str) -> Mistake {
    let help = "write [synce.port.NAME], [synce.input.LABEL] or [synce.gptp]";
    (line, format!("{name:?} is not the table of a source"), help.into())
}

fn assignment(line: usize, key: &str, value: &DeValue<'_>) -> Result<Assignment, Mistake> {
    let value = scalar(value).ok_or_else(|| {
        (line, format!("{key} has a value of the wrong kind"), "write a number or text".to_owned())
    })?;
    Ok(Assignment { line, port: None, speed_mbps: None, key: key.to_ascii_lowercase(), value })
}

fn scalar(value: &DeValue<'_>) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) => {
            i64::from_str_radix(number.as_str(), number.radix()).ok().map(|number| number.to_string())
        }
        DeValue::Boolean(flag) => Some(flag.to_string()),
        DeValue::Array(items) => {
            Some(items.iter().map(|item| scalar(item.get_ref())).collect::<Option<Vec<_>>>()?.join(","))
        }
        _ => None,
    }
}
