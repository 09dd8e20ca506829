//! Each stream's bound at each listener, hop by hop, against its deadline.

use std::collections::HashMap;

use super::{Pair, Text, percent, piece, port_of};
use crate::Nanos;
use crate::model::network::Network;
use crate::plan::PlannedHop;

/// About so many characters of a label fit into a whole bar.
const BAR_CHARACTERS: f64 = 90.0;

/// One stream's way to one listener.
struct Way<'a> {
    pair: Pair<'a>,
    listener: &'a str,
    hops: Vec<&'a PlannedHop>,
    bound: Nanos,
    deadline: Option<Nanos>,
    /// The offset, where the deadline counts from the start of the interval.
    wait: Nanos,
}

fn ways<'a>(network: &'a Network, pair @ (stream, planned): Pair<'a>) -> Vec<Way<'a>> {
    // Of the copies that reach a node, the bound goes by the slowest.
    let mut slowest_into: HashMap<&str, usize> = HashMap::new();
    for (index, hop) in planned.hops.iter().enumerate() {
        let Some(node) = port_of(network, hop).and_then(|port| network.far_node(port)) else { continue };
        let known = slowest_into.entry(&network.nodes[node].name).or_insert(index);
        if planned.hops[*known].latency < hop.latency {
            *known = index;
        }
    }
    let before = |&index: &usize| {
        let hop = &planned.hops[index];
        let feeding = hop.ingress.as_ref().and(hop.fed_by.or(slowest_into.get(&*hop.node).copied()));
        feeding.filter(|earlier| *earlier < index)
    };
    let way = |index: usize, listener: &'a str, last: Option<usize>, bound: Nanos| {
        let mut hops: Vec<_> =
            std::iter::successors(last, before).filter_map(|at| planned.hops.get(at)).collect();
        hops.reverse();
        let deadline = stream.deadline(index);
        let wait =
            planned.offset.filter(|_| deadline.is_some_and(|it| it.includes_offset)).unwrap_or_default();
        Way { pair, listener, hops, bound, deadline: deadline.map(|it| it.limit), wait }
    };
    if planned.listeners.is_empty() {
        return vec![way(0, "its cable's end", Some(0), planned.latency.unwrap_or_default())];
    }
    let listeners = planned.listeners.iter().enumerate();
    listeners
        .map(|(index, it)| way(index, &it.node, slowest_into.get(&*it.node).copied(), it.latency))
        .collect()
}

impl Way<'_> {
    fn percent_of_deadline(&self) -> Option<f64> {
        self.deadline.map(|deadline| percent((self.wait + self.bound).0, deadline.0))
    }

    fn bar(&self, scale: Nanos) -> String {
        let (mut bar, mut end) = (String::new(), Nanos(0));
        let mut add = |class: &str, until: Nanos, short: &str, long: &str| {
            let Some(length) = Some(until.saturating_sub(end)).filter(|length| length.0 > 0) else { return };
            let span = (percent(end.0, scale.0), percent(until.0, scale.0));
            let fits = |label: &String| {
                (label.chars().count() + 1) as f64 <= (span.1 - span.0) / 100.0 * BAR_CHARACTERS
            };
            let label =
                [format!("{short} {length}"), short.to_owned()].into_iter().find(fits).unwrap_or_default();
            bar += &piece(class, span, &format!("{long}: {length}"), &label);
            end = until;
        };
        add("wait", self.wait, "offset", "until its offset");
        for (index, hop) in self.hops.iter().enumerate() {
            let place = format!("{}:{}, queue {}", hop.node, hop.port, hop.queue);
            add(["hop0", "hop1"][index % 2], self.wait + hop.latency.min(self.bound), &hop.node, &place);
        }
        add("wait", self.wait + self.bound, "beyond", "beyond the planned ports");
        bar
    }

    /// Without a deadline, the bar is drawn to `scale`.
    fn row(&self, scale: Nanos) -> String {
        let (planned, dash) = (self.pair.1, || "–".to_owned());
        let (name, talker, listener) = (Text(&planned.spec.name), Text(&planned.talker), Text(self.listener));
        format!(
            "<tr><td title=\"{name}\">{name}<td>{talker} → {listener}<td><i class=\"key {shaper}\"></i>{shaper}\
             <td class=\"number\">{}<td class=\"number\">{}<td class=\"number\">{}\
             <td class=\"wide\"><div class=\"bar{}\">{}</div>\n",
            self.bound,
            self.deadline.map_or_else(dash, |deadline| deadline.to_string()),
            self.percent_of_deadline().map_or_else(dash, |used| format!("{:.0}%", used.ceil())),
            if self.deadline.is_some() { " deadline" } else { "" },
            self.bar(self.deadline.map_or(scale, |deadline| deadline.max(self.wait + self.bound))),
            shaper = planned.spec.shaper,
        )
    }
}

pub(super) fn table(network: &Network, streams: &[Pair<'_>]) -> String {
    let mut all: Vec<Way<'_>> = streams.iter().flat_map(|pair| ways(network, *pair)).collect();
    if all.is_empty() {
        return String::new();
    }
    let urgency = |way: &Way<'_>| way.percent_of_deadline().unwrap_or(-1.0);
    all.sort_by(|a, b| urgency(b).total_cmp(&urgency(a)).then(b.bound.cmp(&a.bound)));
    let longest = all.iter().filter(|way| way.deadline.is_none()).map(|way| way.bound).max();
    let others =
        longest.map(|scale| format!(" Streams without one follow, all drawn to a scale of {scale}."));
    let rows: String = all.iter().map(|way| way.row(longest.unwrap_or_default())).collect();
    format!(
        "<p class=\"note\">Each bound by the node that sends, the tightest first. The red mark is the deadline.{}\n\
         <table>\n<tr><th>Stream<th>Way<th>Shaper<th class=\"number\">Bound<th class=\"number\">Deadline\
         <th class=\"number\">Used<th>By hop\n{rows}</table>\n",
        others.unwrap_or_default()
    )
}
