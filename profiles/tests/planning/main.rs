//! Plans: figures worked out by hand, refusals, and what must hold of any plan.
#![expect(clippy::unwrap_used, reason = "helpers fail their test as the test itself would")]

mod bounds;
mod changes;
mod exports;
mod gates;
mod linux;
mod random;
mod redundancy;
mod replay;
mod routes;
mod tsnkit;

use tsn_profiles::config::PortConfig;
use tsn_profiles::plan::PlannedStream;
use tsn_profiles::{Plan, Profile, Source};

fn profile(text: &str) -> Profile {
    Profile::read(&[Source::new("test", text)]).unwrap_or_else(|error| panic!("{error}"))
}

/// The plan, which the verifier has found no fault with.
#[track_caller]
fn plan(text: &str) -> Plan {
    let profile = profile(text);
    let plan = profile.plan();
    assert_eq!(profile.verify(&plan, 4).faults, [""; 0], "{text}");
    plan
}

fn port<'a>(plan: &'a Plan, node: &str, port: &str) -> &'a PortConfig {
    plan.nodes.iter().find(|it| it.name == node).unwrap().ports.iter().find(|it| it.name == port).unwrap()
}

fn named<'a>(plan: &'a Plan, name: &str) -> &'a PlannedStream {
    plan.streams.iter().find(|stream| stream.spec.name == name).unwrap()
}

fn codes(plan: &Plan) -> Vec<u8> {
    plan.streams.iter().map(|stream| stream.failure_code).collect()
}

/// Bridges `s0` and on in a line or ring, each with hosts `aN` and `bN`. `network` has that table's
/// keys, with semicolons between them.
fn bridges(count: usize, ring: bool, network: &str) -> String {
    let mut text = format!("version = 1\n[network]\nsearch-time = '20ms'\n{}\n", network.replace(';', "\n"));
    for n in 0..count {
        text += &format!("[node.s{n}]\nbridge = true\n[node.a{n}]\n[node.b{n}]\n");
        text += &(link(&format!("a{n}:eth0"), &format!("s{n}:a"))
            + &link(&format!("b{n}:eth0"), &format!("s{n}:b")));
        if n + 1 < count || ring {
            text += &link(&format!("s{n}:next"), &format!("s{}:back", (n + 1) % count));
        }
    }
    text
}

fn link(near: &str, far: &str) -> String {
    format!("[[link]]\nends = ['{near}', '{far}']\n")
}

/// Adds keys, with semicolons between them, to a node of [`bridges`].
fn with_keys(text: &str, node: &str, keys: &str) -> String {
    text.replace(&format!("[node.{node}]\n"), &format!("[node.{node}]\n{}\n", keys.replace(';', "\n")))
}

/// `more` has further keys, with semicolons between them.
fn stream(
    name: &str,
    talker: &str,
    listeners: &[&str],
    shaper: &str,
    interval: &str,
    size: u32,
    more: &str,
) -> String {
    let head =
        format!("[stream.{name}]\ntalker = '{talker}'\nlisteners = {listeners:?}\nshaper = '{shaper}'\n");
    format!("{head}interval = '{interval}'\nmax-frame-size = {size}\n{}\n", more.replace(';', "\n"))
}
