//! How much of each link the streams take.

use std::collections::BTreeSet;

use super::{Pair, Text, percent, piece, port_of};
use crate::model::network::{Network, PortId};
use crate::{BitRate, Shaper};

#[derive(Debug, Clone, Default)]
struct Load {
    streams: usize,
    rates: Vec<(Shaper, BitRate)>,
}

/// By port.
pub(super) struct Loads(Vec<Load>);

impl Loads {
    pub(super) fn of(network: &Network, streams: &[Pair<'_>]) -> Self {
        let mut loads = vec![Load::default(); network.ports.len()];
        for (stream, planned) in streams {
            for port in planned.hops.iter().filter_map(|hop| port_of(network, hop)) {
                let load = &mut loads[port];
                load.streams += 1;
                match load.rates.iter_mut().find(|(shaper, _)| *shaper == planned.spec.shaper) {
                    Some((_, rate)) => *rate += stream.rate(),
                    None => load.rates.push((planned.spec.shaper, stream.rate())),
                }
            }
        }
        loads.iter_mut().for_each(|load| load.rates.sort_by_key(|(shaper, _)| *shaper as u8));
        Self(loads)
    }

    pub(super) fn percent(&self, network: &Network, port: PortId) -> f64 {
        percent(
            self.0[port].rates.iter().map(|(_, rate)| *rate).sum::<BitRate>().0,
            network.ports[port].speed.0,
        )
    }

    fn row(&self, network: &Network, port: PortId) -> String {
        let (load, speed) = (&self.0[port], network.ports[port].speed);
        let mut end = 0.0;
        let part = |(shaper, rate): &(Shaper, BitRate)| {
            let start = end;
            end += percent(rate.0, speed.0);
            piece(shaper, (start, end), &format!("{shaper}: {rate}"), "")
        };
        let bar: String = load.rates.iter().map(part).collect();
        let to = network.far_node(port).map_or("", |node| &network.nodes[node].name);
        format!(
            "<tr><td>{}<td>{}<td>{speed}<td class=\"number\">{}<td class=\"number\">{end:.2}%\
             <td class=\"wide\"><div class=\"bar\">{bar}</div>\n",
            Text(network.label(port)),
            Text(to),
            load.streams
        )
    }

    pub(super) fn table(&self, network: &Network) -> String {
        let mut ports: Vec<PortId> = (0..self.0.len()).filter(|&port| self.0[port].streams > 0).collect();
        if ports.is_empty() {
            return String::new();
        }
        ports.sort_by(|&a, &b| self.percent(network, b).total_cmp(&self.percent(network, a)));
        let shapers: BTreeSet<String> =
            self.0.iter().flat_map(|load| &load.rates).map(|it| it.0.to_string()).collect();
        let key: String = shapers.iter().map(|name| format!("<i class=\"key {name}\"></i>{name}")).collect();
        let rows: String = ports.into_iter().map(|port| self.row(network, port)).collect();
        format!(
            "<p class=\"note\">What the streams may send, with framing, the fullest port first. <span>{key}</span>\n\
             <table>\n<tr><th>Port<th>To<th>Speed<th class=\"number\">Streams<th class=\"number\">Load\
             <th><div class=\"axis\"><span>0%</span><span>50%</span><span>100%</span></div>\n{rows}</table>\n"
        )
    }
}
