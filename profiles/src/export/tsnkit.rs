//! Writes a plan as tsnkit's four schedule files.

use std::collections::HashMap;

use crate::model::network::Network;
use crate::{Nanos, Plan, ValueError};

/// tsnkit's own methods give every link the hyperperiod. Past so many of the shortest interval, each
/// link gets its own cycle, which its simulator reads as well.
const LONGEST_COMMON_CYCLE: u64 = 1_000;

/// The formatting macros would take a tenth of a small plan's time.
fn add_row(file: &mut String, texts: &[&str], numbers: &[u64]) {
    texts.iter().for_each(|text| file.extend([text, ","]));
    numbers.iter().for_each(|&number| file.extend([itoa::Buffer::new().format(number), ","]));
    file.pop();
    file.push('\n');
}

/// Each file's name and content, for the streams that `plan` admits.
pub(super) fn write(network: &Network, plan: &Plan) -> Result<Vec<(String, String)>, ValueError> {
    let admitted = || plan.streams.iter().filter(|stream| stream.refusal.is_none());
    let is_foreign = |hop: &crate::plan::PlannedHop| hop.window.is_none() || hop.node.parse::<u64>().is_err();
    if network.slot.is_none()
        || admitted().any(|it| it.spec.name.parse::<u64>().is_err() || it.hops.iter().any(is_foreign))
    {
        let cause = "tsnkit's files hold only scheduled streams in its own timing model";
        return Err(ValueError::new(
            cause,
            "plan from its stream and topology files, or choose another --emit",
        ));
    }
    let intervals = || admitted().map(|stream| stream.spec.traffic.interval);
    let hyperperiod = intervals().fold(Nanos(1), Nanos::lcm);
    let common_cycle = intervals().all(|interval| hyperperiod <= interval * LONGEST_COMMON_CYCLE);

    let mut offsets = String::from("stream,frame,offset\n");
    let mut routes = String::from("stream,link\n");
    let mut queues = String::from("stream,frame,link,queue\n");
    let links: Vec<String> = (0..network.ports.len())
        .map(|port| {
            let far = network.far_node(port).map_or("", |node| &network.nodes[node].name);
            format!("\"({}, {far})\"", network.node_of(port).name)
        })
        .collect();
    let port_named: HashMap<(&str, &str), usize> = network
        .ports
        .iter()
        .zip(0..)
        .map(|(port, id)| ((&*network.nodes[port.node].name, &*port.name), id))
        .collect();
    let mut windows = vec![Vec::new(); network.ports.len()];
    for stream in admitted() {
        let name = &stream.spec.name;
        add_row(&mut offsets, &[name], &[0, stream.offset.unwrap_or_default().0]);
        for hop in &stream.hops {
            let Some((&port, window)) = port_named.get(&(&*hop.node, &*hop.port)).zip(hop.window) else {
                continue;
            };
            add_row(&mut routes, &[name, &links[port]], &[]);
            add_row(&mut queues, &[name, "0", &links[port]], &[hop.queue.into()]);
            windows[port].push((window.start, window.length, stream.spec.traffic.interval, hop.queue));
        }
    }
    let mut gates = String::from("link,queue,start,end,cycle\n");
    for (link, windows) in links.iter().zip(windows) {
        let own_cycle = windows.iter().fold(Nanos(1), |cycle, window| cycle.lcm(window.2));
        let cycle = if common_cycle { hyperperiod.0 } else { own_cycle.0 };
        let repeats = |(start, length, interval, queue): (Nanos, Nanos, Nanos, u8)| {
            (start.0..cycle).step_by(interval.0 as usize).map(move |start| (start, start + length.0, queue))
        };
        let mut rows: Vec<_> = windows.into_iter().flat_map(repeats).collect();
        rows.sort_unstable();
        for (start, end, queue) in rows {
            add_row(&mut gates, &[link], &[queue.into(), start, end, cycle]);
        }
    }
    let files = [("GCL.csv", gates), ("OFFSET.csv", offsets), ("ROUTE.csv", routes), ("QUEUE.csv", queues)];
    Ok(files.map(|(name, content)| (name.to_owned(), content)).into())
}
