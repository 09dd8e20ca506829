//! A plan as one page for people. It has no script, and loads nothing.

mod gates;
mod latency;
mod layout;
mod load;
mod topology;

use std::fmt::{self, Display};

use super::{Export, Pair};
use crate::Plan;
use crate::model::network::{Network, PortId};
use crate::plan::PlannedHop;

/// Anything that may hold a user's words goes through this, in elements and in attributes.
struct Text<T>(T);

impl<T: Display> Display for Text<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&quick_xml::escape::escape(self.0.to_string()))
    }
}

fn percent(part: u64, whole: u64) -> f64 {
    100.0 * part as f64 / whole.max(1) as f64
}

/// A part of a bar, from and to so many percent. `title` is shown under the pointer.
fn piece(class: impl Display, (from, to): (f64, f64), title: &str, label: &str) -> String {
    let (width, title, label) = ((to - from).max(0.0), Text(title), Text(label));
    format!(r#"<i class="{class}" style="left:{from:.2}%;width:{width:.2}%" title="{title}">{label}</i>"#)
}

fn port_of(network: &Network, hop: &PlannedHop) -> Option<PortId> {
    network.port_named(*network.node_named.get(&hop.node)?, &hop.port)
}

fn remarks(streams: &[Pair<'_>]) -> String {
    let mut items = String::new();
    for (_, planned) in streams {
        let Some(refusal) = &planned.refusal else { continue };
        let [name, reason, help] = [&planned.spec.name, &refusal.reason, &refusal.help].map(Text);
        let code = planned.failure_code;
        items += &format!(
            "<li class=\"refused\"><b>{name}</b> is refused with code {code}: {reason}<br>Help: {help}\n"
        );
    }
    for (_, planned) in streams {
        let name = Text(&planned.spec.name);
        items
            .extend(planned.warnings.iter().map(|warning| format!("<li><b>{name}</b>: {}\n", Text(warning))));
    }
    if items.is_empty() { items } else { format!("<ul class=\"remarks\">\n{items}</ul>") }
}

pub(super) fn write(network: &Network, plan: &Plan, streams: &[Pair<'_>]) -> Export {
    let admitted: Vec<Pair<'_>> =
        streams.iter().copied().filter(|(_, planned)| planned.refusal.is_none()).collect();
    let loads = load::Loads::of(network, &admitted);
    let sections = [
        ("topology", "Topology", topology::draw(network, &loads)),
        ("latency", "Latency", latency::table(network, &admitted)),
        ("load", "Link load", loads.table(network)),
        ("gates", "Gates", gates::timelines(plan)),
        ("remarks", "Refusals and warnings", remarks(streams)),
    ];
    let (mut links, mut body) = (String::new(), String::new());
    for (id, title, content) in sections.iter().filter(|(.., content)| !content.is_empty()) {
        links += &format!("<a href=\"#{id}\">{title}</a> ");
        body += &format!("<section id=\"{id}\">\n<h2>{title}</h2>\n{content}</section>\n");
    }
    let verdict = match streams.len() - admitted.len() {
        0 => String::new(),
        refused => format!(" <a class=\"refused\" href=\"#remarks\">Refused: {refused}.</a>"),
    };
    let page = format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>TSN plan</title>
<style>
{style}</style>
<nav><b>TSN plan</b> {links}</nav>
<h1>{admitted} of {wanted} streams admitted.{verdict}</h1>
<p class="note">The bounds hold while all clocks are within {sync_error} of each other, and the nodes are as quick as the profile says.
Point at a bar for its figures.
{body}</html>
"#,
        style = include_str!("style.css"),
        admitted = admitted.len(),
        wanted = streams.len(),
        sync_error = plan.sync_error,
    );
    Export { files: vec![("plan.html".into(), page)], warnings: Vec::new() }
}
