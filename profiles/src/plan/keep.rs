//! Puts the streams of an earlier plan back where they were.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::bound::{Flow, QueueBound};
use super::load::{Held, QueueKey, check_link};
use super::route::{Hop, Leaf, Route};
use super::schedule::{Bundle, Context, Member, Mode, Pin, Sending};
use super::state::{Change, Position, State};
use super::{Plan, PlannedStream, address, assemble};
use crate::config::{PortConfig, Queue, QueueRole};
use crate::model::network::{Network, PortId};
use crate::model::stream::Stream;
use crate::{BitRate, Nanos};

/// Whether the profile asks for the stream as the plan has admitted it.
pub(super) fn is_same(network: &Network, stream: &Stream, old: &PlannedStream) -> bool {
    let address = address::chosen(stream).unwrap_or(old.spec.destination_mac);
    let listeners = stream.listeners.iter().map(|listener| &network.nodes[listener.station.node].name);
    old.refusal.is_none()
        && old.spec.destination_mac.can_name_a_stream()
        && assemble::spec(stream, address) == old.spec
        && network.nodes[stream.talker.node].name == old.talker
        && listeners.eq(old.listeners.iter().map(|listener| &listener.node))
}

/// Admits those of `kept` whose old places are still right.
pub(super) fn restore(
    context: Context<'_>,
    state: &mut State,
    plan: &Plan,
    kept: &[(usize, &PlannedStream)],
) {
    let network = context.network;
    let configs: HashMap<PortId, &PortConfig> = (plan.nodes.iter())
        .filter_map(|node| Some((*network.node_named.get(&node.name)?, node)))
        .flat_map(|(id, node)| {
            node.ports.iter().filter_map(move |port| Some((network.port_named(id, &port.name)?, port)))
        })
        .collect();
    let routed: Vec<(Member, &PlannedStream)> = (kept.iter())
        .filter_map(|&(stream, old)| {
            Some((Member { stream, route: Arc::new(route(network, &context.streams[stream], old)?) }, old))
        })
        .collect();
    for (&port, config) in &configs {
        restore_port(network, state, port, config);
    }
    restore_cycles(network, state, &routed, &configs);

    let mut positions = windows(context, &routed, &configs);
    for (Member { stream, route }, old) in
        routed.iter().filter(|(member, _)| !context.streams[member.stream].is_scheduled())
    {
        let own = &context.streams[*stream];
        let flow = Flow::new(context, own, Arc::clone(route), old.reserved.filter(|rate| *rate > own.rate()));
        let on_linux = |(hop, planned): (&Hop, &super::PlannedHop)| {
            planned.regulator.is_some() && !network.node_of(hop.port).hardware
        };
        let linux_regulates = route.hops.iter().zip(&old.hops).any(on_linux);
        positions.extend(flow.map(|flow| {
            let flow = Flow { linux_regulates: linux_regulates && flow.linux_regulates, ..flow };
            Position::Queues { stream: *stream, flow }
        }));
    }
    // All at once if that holds. If not, each is tried beside those before it.
    let mut change = Change::default();
    for position in &positions {
        state.restore(context, position.clone(), &mut change);
    }
    if state.settle(context, &mut change).is_err() {
        state.roll_back(context, change);
        for position in positions {
            let _ = state.attempt(context, |state, change| {
                state.restore(context, position, change);
                Ok(())
            });
        }
    }
    state.loads.iter_mut().for_each(|load| load.mode.foreseen = false);
    state.forget_unused(0..network.ports.len());
}

/// `None` unless the hops still make a tree from the talker to each listener that the stream may take.
fn route(network: &Network, stream: &Stream, old: &PlannedStream) -> Option<Route> {
    if stream.request.decision.is_some() {
        return Route::fixed(network, stream).filter(|route| old.hops.len() == route.hops.len());
    }
    let mut hops: Vec<Hop> = Vec::with_capacity(old.hops.len());
    // For each node, the hops that end at it.
    let mut entering: HashMap<usize, Vec<usize>> = HashMap::new();
    for planned in &old.hops {
        let node = *network.node_named.get(&planned.node)?;
        let port = network
            .port_named(node, &planned.port)
            .filter(|&port| check_link(network, port, stream).is_ok())?;
        let feeders = entering.get(&node).filter(|_| network.nodes[node].bridge);
        let parent = feeders.and_then(|feeders| {
            feeders.iter().copied().find(|&hop| planned.fed_by.is_none_or(|own| own == hop))
        });
        let ingress = parent
            .and_then(|parent| network.ports[hops[parent].port].peer)
            .map(|port| &network.ports[port].name);
        let starts_right = node == stream.talker.node && stream.talker.port.is_none_or(|own| own == port);
        if ingress != planned.ingress.as_ref() || (parent.is_none() && !starts_right) {
            return None;
        }
        entering.extend(
            network.far_node(port).filter(|far| !entering.contains_key(far)).map(|far| (far, Vec::new())),
        );
        network
            .far_node(port)
            .and_then(|far| entering.get_mut(&far))
            .into_iter()
            .for_each(|ends| ends.push(hops.len()));
        hops.push(Hop { port, parent });
    }
    let mut leaves = Vec::new();
    for (listener, own) in stream.listeners.iter().enumerate() {
        let ends = entering.get(&own.station.node)?;
        ends.iter()
            .all(|&hop| own.station.port.is_none_or(|port| network.ports[hops[hop].port].peer == Some(port)))
            .then_some(())?;
        leaves.extend(ends.iter().map(|&hop| Leaf { hop, listener }));
    }
    if stream.listeners.is_empty() {
        leaves.push((hops.len() == 1).then_some(Leaf { hop: 0, listener: 0 })?);
    }
    let route = Route { hops, leaves };
    if route.crosses_routers(network) {
        let is_sound = route.clone().with_tunnels_apart(network).hops.len() == route.hops.len()
            && route.leaves.len() <= stream.trees() * stream.listeners.len();
        let is_fixed = Route::fixed(network, stream).is_none_or(|fixed| fixed.hops == route.hops);
        return (is_sound && is_fixed).then_some(route);
    }
    let is_tree = stream.trees() > 1 || entering.values().all(|ends| ends.len() == 1);
    let is_simple = route
        .hops
        .iter()
        .enumerate()
        .all(|(index, hop)| stream.trees() == 1 || !route.hops[..index].contains(hop));
    (is_tree && is_simple && Route::fixed(network, stream).is_none_or(|fixed| fixed.hops == route.hops))
        .then_some(route)
}

fn class_of(network: &Network, port: PortId, queue: &Queue) -> Option<QueueKey> {
    let pcp = queue.pcp.or((queue.role == QueueRole::Cyclic).then_some(0)).filter(|pcp| *pcp < 8)?;
    QueueKey::of_class(queue.role, pcp, network.node_of(port).hardware)
}

/// The port keeps its queues and slopes, even those of streams that have gone.
fn restore_port(network: &Network, state: &mut State, port: PortId, config: &PortConfig) {
    let classes = || config.queues.iter().filter_map(|queue| Some((class_of(network, port, queue)?, queue)));
    let slopes = classes().map(|(key, queue)| (key, queue.credit.map_or(0, |credit| credit.idle_slope_kbps)));
    let lanes = config.queues.iter().filter(|queue| queue.role == QueueRole::Scheduled).count();
    let is_alike =
        config.speed == network.ports[port].speed && config.queues.len() <= network.ports[port].queues;
    if is_alike {
        state.loads[port].held = Held { lanes, queues: slopes.collect() };
        let bound = |(key, queue): (QueueKey, &Queue)| {
            Some((key, QueueBound { delay: queue.delay?, credit: queue.credit, rate: BitRate(0) }))
        };
        state.analysis.start_from(port, classes().filter_map(bound).collect());
    }
}

/// Chips that open each queue once keep their cycle, and etf its delta.
fn restore_cycles(
    network: &Network,
    state: &mut State,
    routed: &[(Member, &PlannedStream)],
    configs: &HashMap<PortId, &PortConfig>,
) {
    let mut has_one_cycle: BTreeMap<PortId, bool> = BTreeMap::new();
    for (member, old) in routed {
        for (hop, planned) in member.route.hops.iter().zip(&old.hops) {
            let Some(((window, config), offset)) = planned.window.zip(configs.get(&hop.port)).zip(old.offset)
            else {
                continue;
            };
            let period = window.period.unwrap_or(old.spec.traffic.interval);
            // With one cycle, a gate for launch times opens the whole delta early.
            let delta = config.queues.get(usize::from(planned.queue)).and_then(|queue| queue.launch_delta);
            let opens_in_time = delta.is_none_or(|delta| {
                config.hardware_timing || (window.start + delta).0.abs_diff(offset.0).is_multiple_of(period.0)
            });
            *has_one_cycle.entry(hop.port).or_insert(true) &=
                opens_in_time && config.gates.as_ref().is_some_and(|gates| gates.cycle == period);
        }
    }
    for (port, has_one_cycle) in has_one_cycle {
        let config = configs[&port];
        let mode = Mode::new(
            network,
            port,
            config.gates.as_ref().map(|gates| gates.cycle).filter(|cycle| has_one_cycle && cycle.0 > 0),
        );
        let delta = config.queues.iter().find_map(|queue| queue.launch_delta).unwrap_or_default();
        state.loads[port].mode = Mode {
            launch_delta: mode.launch_delta.max(delta.min(Nanos(u32::MAX.into()))),
            foreseen: true,
            ..mode
        };
    }
}

/// The scheduled streams, in their old bundles.
fn windows(
    Context { network, streams, .. }: Context<'_>,
    routed: &[(Member, &PlannedStream)],
    configs: &HashMap<PortId, &PortConfig>,
) -> Vec<Position> {
    let mut bundles: Vec<(Bundle, Nanos, Vec<Option<Pin>>)> = Vec::new();
    let mut by_talkers_queue = HashMap::new();
    for (member, old) in routed.iter().filter(|(member, _)| streams[member.stream].is_scheduled()) {
        let pin = |(hop, planned): (&Hop, &super::PlannedHop)| {
            let (window, queues) = (planned.window?, &configs.get(&hop.port)?.queues);
            let lane = queues
                .iter()
                .take(planned.queue.into())
                .filter(|queue| queue.role == QueueRole::Scheduled)
                .count();
            let queue = match queues.get(usize::from(planned.queue))?.role {
                QueueRole::Scheduled => QueueKey::Lane(u8::try_from(lane).ok().filter(|lane| *lane < 8)?),
                QueueRole::LaunchTime => QueueKey::LaunchTime,
                _ => return None,
            };
            let period = window.period.unwrap_or(old.spec.traffic.interval);
            Some(Pin {
                queue,
                start: Nanos(window.start.0.checked_rem(period.0)?),
                length: window.length,
                period,
            })
        };
        let pins: Option<Vec<Pin>> = member.route.hops.iter().zip(&old.hops).map(pin).collect();
        let Some((pins, offset)) = pins.zip(old.offset) else { continue };
        let key = (member.route.hops[0].port, pins[0].queue);
        let is_untimed = Sending::of(network, &streams[member.stream]) == Sending::Untimed;
        let at =
            if is_untimed { *by_talkers_queue.entry(key).or_insert(bundles.len()) } else { bundles.len() };
        let Some((bundle, own_offset, known)) = bundles.get_mut(at) else {
            bundles.push((
                Bundle::new(network, streams, member.clone()),
                offset,
                pins.into_iter().map(Some).collect(),
            ));
            continue;
        };
        let stages = bundle.stages_of(&member.route);
        let agrees =
            |(&stage, pin): (&usize, &Pin)| known.get(stage).is_none_or(|known| *known == Some(*pin));
        if offset == *own_offset && stages.iter().zip(&pins).all(agrees) {
            bundle.add(network, streams, member.clone());
            known.resize(bundle.stages.len(), None);
            stages.into_iter().zip(pins).for_each(|(stage, pin)| known[stage] = Some(pin));
        }
    }
    let position = |(bundle, offset, pins): (Bundle, Nanos, Vec<Option<Pin>>)| {
        Some(Position::Windows {
            id: bundle.members[0].stream,
            bundle,
            offset,
            pins: pins.into_iter().collect::<Option<_>>()?,
        })
    };
    bundles.into_iter().filter_map(position).collect()
}
