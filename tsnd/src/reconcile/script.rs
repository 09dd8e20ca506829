//! A node's configuration as the shell commands that would make the same objects.

use std::fmt::Write;

use tsn_profiles::chip::Model;
use tsn_profiles::{FrameMatch, MacAddress, NodeConfig};

use super::members::Needs;
use super::snapshot::{ActualBridge, ActualPort, Snapshot};
use super::step::Step;
use super::store::State;
use super::survey::{Survey, Terms};
use super::validate::validate;
use crate::api::Error;
use crate::kernel::filter::{Action, Filter, Hook, Position};
use crate::kernel::link::Link;
use crate::kernel::nic::{Nic, Setting};
use crate::kernel::qdisc::{Classes, FRAME_OVERHEAD, Handle, Qdisc, Slot};

/// Stands for the address of a port that the profile gives none, which the script then looks up.
const OWN_ADDRESS: MacAddress = MacAddress([0; 6]);

/// A script for a host whose ports are as the profile says, and untouched.
pub fn script(config: &NodeConfig) -> Result<String, Error> {
    validate(config)?;
    // Such streams had no regulators before tsnd could load them, and scripts that go without them still work.
    let (mut config, regulates) = (config.clone(), Needs::of(Some(config)).regulates);
    config
        .streams
        .iter_mut()
        .flat_map(|stream| &mut stream.egress)
        .for_each(|egress| egress.regulation = None);
    let (config, needs) = (&config, Needs::of(Some(&config)));
    if let Some(stream) = needs.program {
        let message = format!(
            "stream {stream:?} needs tsnd's BPF program on {:?}, which no script can load",
            config.node
        );
        return Err(Error::invalid(message, "run tsnd there, and use `tsnctl apply`"));
    }
    let survey = Survey::new(Some(config), &needs, fresh_host(config), &State::default(), Terms::INSTALL)
        .unobstructed()?;
    let mut text = format!(
        "#!/bin/sh\n# Node {:?}. Unlike tsnd, this applies once: a link flap or a clock step can stop the gates.\n\
         # Synchronise the clocks first. A bridge is taken to be called br0, and to filter VLANs.\nset -e\n",
        config.node
    );
    if regulates {
        text += "# The regulators are left out. For bounds that hold without them, set regulator = \"none\" on this node.\n";
    }
    let names: Vec<String> = config.ports.iter().map(|port| quoted(&port.name)).collect();
    for (name, work) in &survey.ports {
        let (port, mut link_may_drop) = (quoted(name), false);
        text.push('\n');
        for step in &work.steps {
            if step.starts_gates() && std::mem::take(&mut link_may_drop) {
                let _ = writeln!(
                    text,
                    "for _ in $(seq 15); do sleep 1; if ip link show dev {port} | grep -q LOWER_UP; then break; fi; done"
                );
            }
            link_may_drop |= step.may_reset(false)
                || matches!(step, Step::PutQdisc { qdisc: Qdisc::Etf { offloaded: true, .. }, .. });
            let _ = writeln!(text, "{}", Commands { port: &port, names: &names }.step(step));
        }
    }
    Ok(text)
}

fn fresh_host(config: &NodeConfig) -> Snapshot {
    let forwards = config.streams.iter().any(|stream| stream.ingress.is_some() && !stream.egress.is_empty());
    let port = |(port, index): (&tsn_profiles::config::PortConfig, u32)| {
        let pause = Setting::Pause { negotiated: true, receive: true, transmit: true };
        let mut settings = vec![Setting::Queues(1), Setting::Eee(true), pause, Setting::Ntuple(false)];
        settings.retain(|_| port.model != Model::Generic);
        settings.push(Setting::MacMerge(false));
        let (name, mac, mtu) =
            (port.name.clone(), port.mac.or(Some(OWN_ADDRESS)), u32::try_from(port.mtu.0).unwrap_or(0));
        let actual = ActualPort {
            link: Link { index, name, mac, mtu, is_up: true, is_running: true, ..Link::default() },
            nic: Nic { model: port.model, most_queues: 4, settings, ..Nic::default() },
            bridge: forwards.then(|| ActualBridge {
                filters_vlans: true,
                takes_groups: true,
                ..ActualBridge::default()
            }),
            ..ActualPort::default()
        };
        (port.name.clone(), actual)
    };
    Snapshot { ports: config.ports.iter().zip(1..).map(port).collect(), step_mark_ns: 0, program: None }
}

/// As one word of the shell's, whatever it holds.
fn quoted(word: &str) -> String {
    let is_plain = word.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
    if is_plain { word.to_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

fn on_off(on: bool) -> &'static str {
    if on { "on" } else { "off" }
}

fn joined<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(" ")
}

struct Commands<'a> {
    port: &'a str,
    /// Of all ports, from index 1.
    names: &'a [String],
}

impl Commands<'_> {
    fn step(&self, step: &Step) -> String {
        let port = self.port;
        match step {
            Step::PutQdisc { qdisc: Qdisc::Clsact, .. } => format!("tc qdisc add dev {port} clsact"),
            Step::PutQdisc { slot, qdisc, .. } | Step::RestartGates { slot, qdisc } => {
                format!("tc qdisc replace dev {port} {} {}", place(*slot), options(qdisc))
            }
            Step::PutFilter { position, filter, purpose } => {
                format!("# {purpose}\n{}", self.filter(*position, filter))
            }
            Step::CreateVlanDevice { name, id } => {
                format!("ip link add link {port} name {} type vlan id {id}", quoted(name))
            }
            Step::ConfigureVlanDevice { name, new, .. } => {
                let map = |word, map: &std::collections::BTreeMap<u32, u32>| {
                    if map.is_empty() {
                        String::new()
                    } else {
                        format!(" {word} {}", joined(map.iter().map(|(from, to)| format!("{from}:{to}"))))
                    }
                };
                let (name, maps) = (
                    quoted(name),
                    map("egress-qos-map", &new.priority_to_pcp)
                        + &map("ingress-qos-map", &new.pcp_to_priority),
                );
                format!("ip link set dev {name} addrgenmode none\nip link set dev {name} up type vlan{maps}")
            }
            Step::Membership { group, .. } => format!("ip maddress add {group} dev {port}"),
            Step::BridgeVlan { vlan, .. } => format!("bridge vlan add dev {port} vid {vlan}"),
            Step::BridgeGroup { vlan, address, .. } => {
                format!("bridge mdb add dev br0 port {port} grp {address} permanent vid {vlan}")
            }
            Step::Nic { setting, .. } => match *setting {
                Setting::Queues(count) => format!("ethtool -L {port} combined {count}"),
                Setting::Eee(on) => format!("ethtool --set-eee {port} eee {}", on_off(on)),
                Setting::Pause { .. } => format!("ethtool -A {port} autoneg off rx off tx off || true"),
                Setting::Ntuple(on) => format!("ethtool -K {port} ntuple {}", on_off(on)),
                Setting::MacMerge(_) => {
                    format!("ethtool --set-mm {port} pmac-enabled on tx-enabled on verify-enabled on")
                }
            },
            Step::Steer { pcp, queue } => {
                format!(
                    "ethtool -N {port} flow-type ether vlan {:#x} m 0x1fff action {} loc {}",
                    u16::from(*pcp) << 13,
                    queue.unwrap_or(0),
                    8 + pcp
                )
            }
            // A fresh host has nothing to remove, and no R-TAGs.
            Step::Link { .. }
            | Step::DeleteQdisc { .. }
            | Step::DeleteFilter(_)
            | Step::DeleteVlanDevice { .. } => {
                format!("# {step}")
            }
        }
    }

    fn filter(&self, position: Position, filter: &Filter) -> String {
        let hook = if position.hook == Hook::Ingress { "ingress" } else { "egress" };
        let protocol = if position.protocol == libc::ETH_P_ALL as u16 {
            "all".into()
        } else {
            format!("{:#06x}", position.protocol)
        };
        let last = if filter.continues { "continue" } else { "pass" };
        let action = |(action, order): (&Action, usize)| {
            self.action(action, if order == filter.actions.len() { last } else { "pipe" })
        };
        format!(
            "tc filter add dev {} {hook} pref {} protocol {protocol} handle {:#x} flower skip_hw {}",
            self.port,
            position.preference,
            position.handle,
            joined(keys(&filter.matches).into_iter().chain(filter.actions.iter().zip(1..).map(action)))
        )
    }

    fn action(&self, action: &Action, verdict: &str) -> String {
        let name = |link: u32| &self.names[link as usize - 1];
        let words = match *action {
            Action::SetDestination(OWN_ADDRESS) => {
                format!(r#"skbmod set dmac "$(ip -br link show dev {} | awk '{{print $3}}')""#, self.port)
            }
            Action::SetDestination(mac) => format!("skbmod set dmac {mac}"),
            Action::PushTag { vlan, pcp } => format!("vlan push id {vlan} priority {pcp}"),
            Action::ChangeTag { vlan, pcp } => format!(
                "vlan modify id {vlan}{}",
                pcp.map(|pcp| format!(" priority {pcp}")).unwrap_or_default()
            ),
            Action::PopTag => "vlan pop".into(),
            Action::Enqueue { priority, queue } => {
                format!("skbedit queue_mapping {queue} priority {priority:x}")
            }
            Action::MarkForThisHost => "skbedit ptype host".into(),
            Action::CopyTo(link) => format!("mirred egress mirror dev {}", name(link)),
            Action::MoveTo(link) => return format!("action mirred egress redirect dev {}", name(link)),
            // The base time must be yet to come in TAI, which is 37 s ahead of `date`.
            Action::Gate(gate) => format!(
                "gate clockid CLOCK_TAI base-time $((($(date +%s) + 39) * 1000000000 / {cycle} * {cycle} + {})) \
                 cycle-time {}ns sched-entry open {}ns sched-entry close {}ns",
                gate.start.0,
                crate::kernel::filter::stated_cycle(gate).0,
                gate.length.0,
                gate.cycle.0 - gate.length.0,
                cycle = gate.cycle.0,
            ),
            Action::Meter { frames_per_second, burst, largest_frame } => {
                // tc counts the burst in whole frames.
                let frames = (burst.0 as f64 * frames_per_second as f64 / 1e9).round().max(1.0);
                return format!(
                    "action police pkts_rate {frames_per_second} pkts_burst {frames} mtu {largest_frame} conform-exceed drop/{verdict}"
                );
            }
        };
        format!("action {words} {verdict}")
    }
}

fn keys(fields: &FrameMatch) -> Vec<String> {
    fn key(name: &str, value: Option<impl ToString>) -> Option<String> {
        value.map(|value| format!("{name} {}", value.to_string()))
    }
    let untagged_of_any_type = fields.vlan.or(fields.ethertype).is_none() && *fields != FrameMatch::default();
    let protocol = |protocol: u8| match i32::from(protocol) {
        libc::IPPROTO_UDP => "udp".into(),
        libc::IPPROTO_TCP => "tcp".into(),
        libc::IPPROTO_SCTP => "sctp".into(),
        other => format!("{other:#x}"),
    };
    let keys = [
        key("num_of_vlans", untagged_of_any_type.then_some(0)),
        key("dst_mac", fields.destination_mac),
        key("src_mac", fields.source_mac),
        key("vlan_id", fields.vlan),
        key("vlan_prio", fields.pcp),
        key("vlan_ethtype", fields.vlan.and(fields.ethertype).map(|ethertype| format!("{ethertype:#06x}"))),
        key("src_ip", fields.source_ip),
        key("dst_ip", fields.destination_ip),
        key("ip_tos", fields.dscp.map(|dscp| format!("{:#x}/0xfc", dscp << 2))),
        key("ip_proto", fields.protocol.map(protocol)),
        key("src_port", fields.source_port),
        key("dst_port", fields.destination_port),
    ];
    keys.into_iter().flatten().collect()
}

fn place(Slot { parent, major }: Slot) -> String {
    let parent = if parent == Handle::ROOT {
        "root".into()
    } else {
        format!("parent {:x}:{:x}", parent.major, parent.minor)
    };
    format!("{parent} handle {major:x}:")
}

fn class_options(classes: &Classes) -> String {
    let map = joined(classes.queue_of_priority.map(|queue| classes.class_of(queue)));
    let queues = joined((0..classes.queues).map(|class| format!("1@{}", classes.class_of(class))));
    let preemption = joined(
        (0..classes.queues)
            .map(|class| if classes.class_mask(classes.preemptible) >> class & 1 == 1 { "P" } else { "E" }),
    );
    format!(
        "num_tc {} map {map} queues {queues}{}",
        classes.queues,
        if classes.preemptible == 0 { String::new() } else { format!(" fp {preemption}") }
    )
}

fn options(qdisc: &Qdisc) -> String {
    let framing = format!("stab overhead {FRAME_OVERHEAD} ");
    match qdisc {
        Qdisc::Taprio { classes, gates, runner } => {
            let entries = gates.entries.iter().map(|entry| {
                format!("sched-entry S {:x} {}", classes.class_mask(entry.open_queues), entry.duration.0)
            });
            let mode = if runner.is_nic() { "flags 2" } else { "clockid CLOCK_TAI" };
            format!(
                "{framing}taprio {} base-time {} cycle-time {} {} {mode}",
                class_options(classes),
                gates.base_time.0,
                gates.cycle.0,
                joined(entries)
            )
        }
        Qdisc::Mqprio(classes) => {
            format!("mqprio {} hw {}", class_options(classes), u8::from(classes.preemptible != 0))
        }
        Qdisc::Cbs { credit, counts_framing, offloaded } => format!(
            "{}cbs idleslope {} sendslope {} hicredit {} locredit {} offload {}",
            if *counts_framing { &framing } else { "" },
            credit.idle_slope_kbps,
            credit.send_slope_kbps,
            credit.hi_credit_bytes,
            credit.lo_credit_bytes,
            u8::from(*offloaded)
        ),
        Qdisc::Etf { delta, offloaded, .. } => {
            format!("etf clockid CLOCK_TAI delta {}{}", delta.0, if *offloaded { " offload" } else { "" })
        }
        Qdisc::Tbf { rate, burst_bytes, limit_bytes } => {
            format!("tbf rate {}bit mpu 84 burst {burst_bytes} limit {limit_bytes}", rate.0)
        }
        Qdisc::Pfifo { limit_frames } => format!("pfifo limit {limit_frames}"),
        Qdisc::Fq | Qdisc::Clsact => qdisc.kind().into(),
    }
}
