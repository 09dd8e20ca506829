use std::path::Path;

use serde_json::json;
use toml_writer::ToTomlKey;
use tsnd::inventory::{self, Port};

use super::Context;
use crate::exit::{Exit, Failure, Result};
use crate::input::some_of;
use crate::network::topology::write::{self, quoted};
use crate::render::printable;

/// Where the package has it.
const SCHEMA: &str = "/usr/share/tsnd/profile.schema.json";

#[derive(Debug, clap::Args)]
#[command(after_help = "It prints the profile, so run it as `tsnctl init > tsn.toml`.")]
pub(crate) struct Arguments {
    /// Take these ports only
    #[arg(value_name = "PORT")]
    ports: Vec<String>,
}

pub(crate) fn run(arguments: &Arguments, context: &Context) -> Result {
    let mut ports = inventory::ports()?;
    if let Some(name) = arguments.ports.iter().find(|name| ports.iter().all(|port| port.name != **name)) {
        let help = format!("name some of these: {}", some_of(ports.iter().map(|port| &*port.name)));
        return Err(Failure::usage(format!("there is no Ethernet port {name:?}"), help));
    }
    ports.retain(|port| arguments.ports.is_empty() || arguments.ports.contains(&port.name));
    if ports.is_empty() {
        return Err(Failure::at_run_time("this host has no Ethernet port", "run it on a host that has one"));
    }
    let schema = match Path::new(SCHEMA).exists() {
        true => format!("#:schema {SCHEMA}"),
        false => {
            "# For completion in an editor, save `tsnctl schema` and make this line #:schema PATH".into()
        }
    };
    let name = inventory::host_name().filter(|name| !name.is_empty()).unwrap_or("host".into());
    let text = format!("{schema}\n{}", profile(&printable(&name).replace(':', "-"), &ports));
    context.output.show(&json!({"profile": text}), || text.clone())?;
    Ok(Exit::Done)
}

/// `ports` is not empty.
fn profile(node: &str, ports: &[Port]) -> String {
    let line = |port: &Port| {
        // An address that several ports share, as in a bond, would tell none of them apart.
        let is_shared = ports.iter().filter(|other| other.mac == port.mac).count() > 1;
        let keys = write::port(&Port { mac: port.mac.filter(|_| !is_shared), ..port.clone() });
        let link = port.speed.map_or("up".into(), |speed| format!("up at {speed}"));
        let link = if port.has_carrier { &link } else { "no link" };
        let flaw =
            if port.queues.is_some_and(|count| count < 3) { "; too few queues to send streams" } else { "" };
        format!("port.{} = {keys}  # {link}{flaw}\n", port.name.to_toml_key())
    };
    let best =
        ports.iter().rev().max_by_key(|port| (port.has_carrier, port.queues.is_none_or(|count| count >= 3)));
    let best = best.unwrap_or(&ports[0]);
    let bridges = |port: &Port| {
        port.bridge.is_some() && ports.iter().filter(|other| other.bridge == port.bridge).count() > 1
    };
    let is_bridge = ports.iter().any(bridges);
    let peer = if node == "peer" { "other" } else { "peer" };
    format!(
        r#"# A profile has a network's nodes, its links and its streams. Several files merge into one profile.
# A line with no space after its # is an example: take the # away to use it.
version = 1

#[network]
# The most that two clocks differ. Raise it for NICs without hardware timestamps.
#sync-error = "1us"
# The most that the kernel is late in sending. `tsnctl listen` shows whether it is enough.
#software-delay = "40us"

# This host, which `tsnctl apply` finds by its addresses or its name.
[node.{own}]
{bridge}{lines}
# Each other node. `tsnctl init` there prints its entry, and `tsnctl discover` finds nodes and links.
#[node.{peer}]

#[[link]]
#ends = [{end}, "{peer}:eth0"]
#speed = "{speed}"

# `tsnctl plan` gives each stream a bound on its latency, and refuses one that would miss max-latency.
{note}#[stream.control]
#talker = {talker}
#listeners = ["{peer}"]
# scheduled has windows of its own, and the least latency. credit suits audio and video.
#shaper = "scheduled"
#interval = "1ms"
# The Ethernet payload, so IPv4 and UDP take 28 of these bytes.
#max-frame-size = 128
#max-latency = "500us"
# Which of the talker's frames are meant. The application needs no change.
#match = {{ protocol = "udp", destination-port = 7421 }}
"#,
        own = node.to_toml_key(),
        bridge = if is_bridge { "bridge = true\n" } else { "" },
        note = if is_bridge { "# A bridge only forwards, so name a station as the talker.\n" } else { "" },
        lines = ports.iter().map(line).collect::<String>(),
        end = quoted(format!("{node}:{}", best.name)),
        speed = best.speed.map_or("1Gbit/s".into(), |speed| speed.to_string()),
        talker = quoted(node),
    )
}

#[cfg(test)]
mod tests {
    use tsn_profiles::{MacAddress, Profile, Source};

    use super::*;

    #[test]
    fn the_profile_is_valid_as_written_and_with_its_examples_switched_on() {
        let port = |name: &str, queues| Port {
            name: name.into(),
            mac: Some(MacAddress([2, 0, 0, 0, 0, 1])),
            has_carrier: true,
            queues: Some(queues),
            ..Port::default()
        };
        let text = profile("my host", &[port("usb0", 1), port("eth\"1", 4)]);
        let is_example = |line: &&str| !line.starts_with(' ');
        let switched_on: Vec<&str> =
            text.lines().map(|line| line.strip_prefix('#').filter(is_example).unwrap_or(line)).collect();
        for (text, streams) in [(text.clone(), 0), (switched_on.join("\n"), 1)] {
            let read = Profile::read(&[Source::new("init", text)]);
            let plan = read.unwrap_or_else(|error| panic!("{error}")).plan();
            assert_eq!(plan.streams.iter().filter(|stream| stream.refusal.is_none()).count(), streams);
        }
    }
}
