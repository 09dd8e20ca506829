//! How each port's gates work. That is settled before the port has its first window.

use super::bundle::launch_spread;
use crate::Nanos;
use crate::chip::{Capabilities, OffloadPolicy};
use crate::model::limits;
use crate::model::network::{Network, Port, PortId};
use crate::model::stream::Stream;
use crate::plan::load::PortLoad;
use crate::plan::route::Route;

/// What a hardware node is taken to have unless the profile says.
const USUAL_GATE_ENTRIES: usize = 1_024;

#[derive(Debug, Clone, Copy, Default)]
pub(in crate::plan) struct Mode {
    /// The chip opens each queue once in this cycle, so every window on the port repeats with it.
    pub(in crate::plan) single_cycle: Option<Nanos>,
    /// The gates are sure to run in hardware, and need no margins for software.
    pub(in crate::plan) hardware_timing: bool,
    pub(in crate::plan) most_entries: usize,
    pub(in crate::plan) longest_entry: Option<Nanos>,
    pub(in crate::plan) longest_cycle: Nanos,
    /// etf must offer a whole burst when the gate opens: taprio charges the window for every frame
    /// that it looks at, even one that etf then keeps back.
    pub(in crate::plan) launch_delta: Nanos,
    /// The cycle and the delta were chosen for streams that may be yet to come.
    pub(in crate::plan) foreseen: bool,
    /// So many queues that are no lanes will be wanted in the end.
    pub(in crate::plan) foreseen_queues: usize,
}

/// What the port's chip can be counted on for.
pub(in crate::plan) fn usable(port: &Port) -> Capabilities {
    Some(port.capabilities())
        .filter(|chip| port.offload != OffloadPolicy::Off && chip.fits_mtu(port.mtu))
        .unwrap_or_default()
}

impl Mode {
    /// `shortest` is the cycle for a chip that opens each queue only once.
    pub(in crate::plan) fn new(network: &Network, id: PortId, shortest: Option<Nanos>) -> Self {
        let (port, node) = (&network.ports[id], network.node_of(id));
        let chip = usable(port);
        let single_cycle = shortest.filter(|cycle| {
            chip.single_opening && (node.hardware || *cycle <= Capabilities::LONGEST_SINGLE_CYCLE)
        });
        let has_gates = chip.gate_entries > 0 && chip.single_opening == single_cycle.is_some();
        let most_entries = match port.described {
            _ if network.slot.is_some() => limits::GATE_ENTRIES,
            Some(described) if node.hardware => described.gate_entries.into(),
            None if node.hardware => USUAL_GATE_ENTRIES,
            _ if has_gates => limits::SOFTWARE_GATE_ENTRIES.min(chip.gate_entries.into()),
            _ => limits::SOFTWARE_GATE_ENTRIES,
        };
        Self {
            single_cycle,
            hardware_timing: node.hardware || (has_gates && port.offload == OffloadPolicy::Required),
            most_entries,
            longest_entry: chip.longest_gate_entry,
            longest_cycle: if network.slot.is_some() { Nanos(u64::MAX) } else { limits::GATE_CYCLE },
            launch_delta: node.software_delay,
            foreseen: false,
            foreseen_queues: 0,
        }
    }

    /// Whether the stream's own port could be set up better for knowing of it in advance.
    pub(in crate::plan) fn may_depend_on(stream: &Stream, any_single_opening: bool) -> bool {
        stream.is_scheduled() && (any_single_opening || stream.request.launch_time)
    }
}

/// Sets up the ports that have no windows yet for all of these scheduled streams.
pub(in crate::plan) fn foresee(network: &Network, loads: &mut [PortLoad], flows: &[(&Stream, Route)]) {
    let mut talked: std::collections::BTreeMap<PortId, Vec<&Stream>> = Default::default();
    for (stream, route) in flows {
        let roots = route.hops.iter().filter(|hop| hop.parent.is_none());
        roots.for_each(|hop| talked.entry(hop.port).or_default().push(stream));
    }
    for (&port, streams) in
        talked.iter().filter(|(port, _)| loads[**port].timetable.is_empty()).collect::<Vec<_>>()
    {
        let mode = Mode::new(network, port, talker_cycle(streams));
        let spread =
            streams.iter().map(|stream| launch_spread(network, port, stream)).max().unwrap_or_default();
        loads[port].mode = Mode { launch_delta: mode.launch_delta + spread, foreseen: true, ..mode };
    }
    for (stream, route) in flows {
        // A gate that opens more often than the stream sends may let a frame out at any of the openings.
        let talkers_cycle =
            loads[route.hops[0].port].mode.single_cycle.filter(|_| !stream.request.launch_time);
        let period = talkers_cycle.unwrap_or(stream.interval());
        for hop in route.hops.iter().filter(|hop| hop.parent.is_some()) {
            let load = &mut loads[hop.port];
            if load.timetable.is_empty() {
                let earlier = load.mode.single_cycle.filter(|_| load.mode.foreseen);
                let shortest = earlier.map_or(period, |cycle| cycle.min(period));
                load.mode = Mode { foreseen: true, ..Mode::new(network, hop.port, Some(shortest)) };
            }
        }
    }
}

/// The shortest interval. `None` where launch times alone can do the timing and no cycle would fit them all.
fn talker_cycle(streams: &[&Stream]) -> Option<Nanos> {
    let shortest = streams.iter().map(|stream| stream.interval()).min()?;
    let harmonic = streams.iter().all(|stream| stream.interval().0.is_multiple_of(shortest.0));
    (harmonic || streams.iter().any(|stream| !stream.request.launch_time)).then_some(shortest)
}
