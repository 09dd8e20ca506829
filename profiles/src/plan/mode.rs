//! How each port's gates will work, settled before any stream is admitted.

use super::bound::Flow;
use crate::chip::{Capabilities, OffloadPolicy};
use crate::model::limits;
use crate::model::network::{Network, Port, PortId};
use crate::model::stream::Stream;
use crate::{Bytes, Nanos, Shaper};

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Mode {
    /// The chip opens each queue once in this cycle, so every window on the port repeats with it.
    pub(super) single_cycle: Option<Nanos>,
    /// The gates are sure to run in the NIC, and need no margins for software.
    pub(super) hardware_timing: bool,
    pub(super) most_entries: usize,
    /// etf must offer a whole burst when the gate opens: taprio charges the window for every frame
    /// that it looks at, even one that etf then keeps back.
    pub(super) launch_delta: Nanos,
}

/// What the port's chip can be counted on for.
pub(super) fn usable(port: &Port) -> Capabilities {
    Some(port.capabilities())
        .filter(|chip| port.offload != OffloadPolicy::Off && chip.fits_mtu(port.mtu))
        .unwrap_or_default()
}

/// How often a stream's windows must come. A talker's gate that opens more often than the stream
/// sends may let a frame out at any of the openings, unless the frame has a launch time.
pub(super) fn window_period(stream: &Stream, talker: Mode) -> Nanos {
    talker.single_cycle.filter(|_| !stream.request.launch_time).unwrap_or(stream.request.traffic.interval)
}

pub(super) fn modes(network: &Network, flows: &[Flow<'_>]) -> Vec<Mode> {
    let scheduled = || flows.iter().filter(|(stream, _)| stream.request.shaper == Shaper::Scheduled);
    let mut modes = vec![Mode::default(); network.ports.len()];
    let mut talked: Vec<Vec<&Stream>> = vec![Vec::new(); network.ports.len()];
    scheduled().for_each(|(stream, route)| talked[route.hops[0].port].push(stream));
    for (port, streams) in talked.iter().enumerate() {
        modes[port].single_cycle =
            talker_cycle(streams).filter(|_| usable(&network.ports[port]).single_opening);
        modes[port].launch_delta = launch_delta(network, port, streams);
    }
    for (stream, route) in scheduled() {
        let period = window_period(stream, modes[route.hops[0].port]);
        for hop in route.hops[1..].iter().filter(|hop| usable(&network.ports[hop.port]).single_opening) {
            let cycle = &mut modes[hop.port].single_cycle;
            *cycle = cycle
                .iter()
                .copied()
                .chain([period])
                .filter(|cycle| *cycle <= Capabilities::LONGEST_SINGLE_CYCLE)
                .min();
        }
    }
    for (mode, port) in modes.iter_mut().zip(&network.ports) {
        let chip = usable(port);
        let has_gates = chip.gate_entries > 0 && chip.single_opening == mode.single_cycle.is_some();
        mode.hardware_timing = has_gates && port.offload == OffloadPolicy::Required;
        mode.most_entries =
            limits::SOFTWARE_GATE_ENTRIES.min(if has_gates { chip.gate_entries.into() } else { usize::MAX });
    }
    modes
}

/// The shortest interval. `None` where launch times alone can do the timing and no cycle would fit them all.
fn talker_cycle(streams: &[&Stream]) -> Option<Nanos> {
    let intervals = || streams.iter().map(|stream| stream.request.traffic.interval);
    let shortest = intervals().min().filter(|shortest| *shortest <= Capabilities::LONGEST_SINGLE_CYCLE)?;
    let harmonic = intervals().all(|interval| interval.0.is_multiple_of(shortest.0));
    (harmonic || streams.iter().any(|stream| !stream.request.launch_time)).then_some(shortest)
}

fn launch_delta(network: &Network, port: PortId, streams: &[&Stream]) -> Nanos {
    let spread = |stream: &&Stream| {
        let traffic = stream.request.traffic;
        let spread =
            network.ports[port].speed.time_of(Bytes(traffic.wire_burst().0 - traffic.wire_frame().0));
        // A burst longer than its interval will be refused, and must not spoil the port for others.
        (stream.request.launch_time && spread < traffic.interval).then_some(spread)
    };
    network.node_of(port).software_delay + streams.iter().filter_map(spread).max().unwrap_or_default()
}
