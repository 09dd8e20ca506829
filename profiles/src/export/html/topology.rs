//! The nodes and cables, as SVG.

use std::collections::BTreeMap;

use super::Text;
use super::layout::{self, Point};
use super::load::Loads;
use crate::model::network::{Network, Node, PortId};

/// Nobody can read a picture of more.
const MOST_NODES: usize = 300;
/// In pixels, across and down. Names need more room across.
const LINK_LENGTH: Point = [215.0, 140.0];
const MARGIN: Point = [90.0, 30.0];
const BETWEEN_PARALLEL_LINKS: f64 = 60.0;
const LONGEST_NAME: usize = 20;

fn shortened(name: &str) -> String {
    match name.char_indices().nth(LONGEST_NAME) {
        Some((end, _)) => format!("{}…", &name[..end]),
        None => name.into(),
    }
}

fn node(node: &Node, [x, y]: Point) -> String {
    let name = shortened(&node.name);
    let width = 22.0 + 7.5 * name.chars().count() as f64;
    let (class, corners) = if node.bridge { ("bridge", 3) } else { ("station", 14) };
    format!(
        "<g class=\"{class}\"><title>{}</title><rect x=\"{:.0}\" y=\"{:.0}\" width=\"{width:.0}\" height=\"28\" rx=\"{corners}\"/>\
         <text x=\"{x:.0}\" y=\"{y:.0}\">{}</text></g>\n",
        Text(&node.name),
        x - width / 2.0,
        y - 14.0,
        Text(name)
    )
}

/// Its line and its labels. `bend` keeps it apart from other cables between the same nodes.
fn cable(
    network: &Network,
    loads: &Loads,
    ports: [PortId; 2],
    [from, to]: [Point; 2],
    bend: f64,
) -> [String; 2] {
    let along = [to[0] - from[0], to[1] - from[1]];
    let aside = 2.0 * bend / along[0].hypot(along[1]).max(1.0);
    let pull = [(from[0] + to[0]) / 2.0 - along[1] * aside, (from[1] + to[1]) / 2.0 + along[0] * aside];
    let label = |t: f64, text: &str| {
        let [x, y] = [0, 1]
            .map(|axis| (1.0 - t).powi(2) * from[axis] + 2.0 * t * (1.0 - t) * pull[axis] + t * t * to[axis]);
        let text = shortened(text);
        let half = 3.6 * text.chars().count() as f64;
        format!(
            "<rect class=\"small\" x=\"{:.0}\" y=\"{:.0}\" width=\"{:.0}\" height=\"14\"/>\
             <text class=\"small\" x=\"{x:.0}\" y=\"{y:.0}\">{}</text>",
            x - half,
            y - 7.0,
            2.0 * half,
            Text(text)
        )
    };
    let [there, back] = ports.map(|port| loads.percent(network, port));
    let [near, far] = ports.map(|port| Text(network.label(port)));
    let load = there.max(back);
    let line = format!(
        "<path{} stroke-width=\"{:.1}\" d=\"M{:.0} {:.0}Q{:.0} {:.0} {:.0} {:.0}\">\
         <title>{near} sends {there:.2}%, {far} {back:.2}%</title></path>\n",
        if load > 0.0 { "" } else { " class=\"idle\"" },
        1.5 + load / 10.0,
        from[0],
        from[1],
        pull[0],
        pull[1],
        to[0],
        to[1]
    );
    // A port that is named after its neighbour says nothing new.
    let name = |port: PortId| {
        let name = &*network.ports[port].name;
        if network.far_node(port).is_some_and(|far| network.nodes[far].name == name) { "" } else { name }
    };
    let share = if load > 0.0 { format!("{load:.1}%") } else { String::new() };
    [line, label(0.28, name(ports[0])) + &label(0.5, &share) + &label(0.72, name(ports[1]))]
}

pub(super) fn draw(network: &Network, loads: &Loads) -> String {
    if network.nodes.len() > MOST_NODES {
        return format!("<p class=\"note\">Only networks of up to {MOST_NODES} nodes are drawn.\n");
    } else if network.nodes.is_empty() {
        return String::new();
    }
    let neighbors = |node: &Node| node.ports.iter().filter_map(|&port| network.far_node(port)).collect();
    let points = layout::place(&network.nodes.iter().map(neighbors).collect::<Vec<_>>());
    let least = [0, 1].map(|axis| points.iter().map(|point| point[axis]).fold(f64::MAX, f64::min));
    let mut cables: BTreeMap<[usize; 2], Vec<[PortId; 2]>> = BTreeMap::new();
    for (port, peer) in network.ports.iter().enumerate().filter_map(|(id, port)| Some((id, port.peer?))) {
        let ends = [port, peer].map(|port| network.ports[port].node);
        if ends[0] < ends[1] {
            cables.entry(ends).or_default().push([port, peer]);
        }
    }
    let widest_bend =
        (cables.values().map(Vec::len).max().unwrap_or(1) - 1) as f64 * BETWEEN_PARALLEL_LINKS / 2.0;
    let margin = MARGIN.map(|margin| margin + widest_bend);
    let on_page =
        |point: &Point| [0, 1].map(|axis| margin[axis] + (point[axis] - least[axis]) * LINK_LENGTH[axis]);
    let points: Vec<Point> = points.iter().map(on_page).collect();

    let (mut lines, mut labels) = (String::new(), String::new());
    for (ends, parallel) in &cables {
        for (index, ports) in parallel.iter().enumerate() {
            let bend = (index as f64 - (parallel.len() - 1) as f64 / 2.0) * BETWEEN_PARALLEL_LINKS;
            let [line, label] = cable(network, loads, *ports, ends.map(|node| points[node]), bend);
            lines += &line;
            labels += &label;
        }
    }
    let nodes: String = network.nodes.iter().zip(&points).map(|(own, point)| node(own, *point)).collect();
    let [width, height] =
        [0, 1].map(|axis| margin[axis] + points.iter().map(|point| point[axis]).fold(0.0, f64::max));
    format!(
        "<p class=\"note\">Bridges are dark. Each cable shows the load of its fuller direction.\n\
         <svg width=\"{width:.0}\" viewBox=\"0 0 {width:.0} {height:.0}\" role=\"img\" aria-label=\"The topology\">\n\
         {lines}{labels}\n{nodes}</svg>\n"
    )
}
