//! Which streams need the BPF program on this node, and which interfaces that takes.

use std::collections::BTreeSet;

use tsn_profiles::NodeConfig;
use tsn_profiles::config::{Egress, NodeStream, Output, Policing, QueueRole};

pub(crate) const HOST: &str = tsn_profiles::config::Frer::INTERFACE;
/// The other end of that veth pair.
pub(super) const HOST_BACK: &str = "tsn0-back";
/// Where regulated frames wait, and packets in SRv6 find their next hop.
pub(super) const SIDE: &str = "tsn-side";

/// A way through the program. A stream in cyclic queues has one, though it is no member of 802.1CB.
pub(super) struct Way<'a> {
    pub(super) stream: &'a NodeStream,
    pub(super) member: Option<&'a tsn_profiles::config::Member>,
    pub(super) ingress: Option<&'a String>,
    pub(super) policing: Option<&'a Policing>,
    pub(super) exits: Vec<Exit<'a>>,
}

pub(super) struct Exit<'a> {
    /// None for tsn0.
    pub(super) port: Option<&'a String>,
    pub(super) queue: u8,
    pub(super) is_cyclic: bool,
    pub(super) output: Option<&'a Output>,
}

fn is_cyclic(config: &NodeConfig, port: &str, queue: u8) -> bool {
    let queues = || {
        config.ports.iter().filter(|own| own.name == port).flat_map(|own| own.queues.get(usize::from(queue)))
    };
    config.cqf_cycle.is_some() && queues().any(|queue| queue.role == QueueRole::Cyclic)
}

/// Empty for a stream that flower handles alone.
pub(super) fn ways<'a>(config: &NodeConfig, stream: &'a NodeStream) -> Vec<Way<'a>> {
    let exit = |port: Option<&'a String>, queue, output| Exit {
        port,
        queue,
        is_cyclic: port.is_some_and(|port| is_cyclic(config, port, queue)),
        output,
    };
    if stream.members().is_empty() && stream.egress.iter().any(|it| is_cyclic(config, &it.port, it.queue)) {
        let exits =
            stream.egress.iter().map(|Egress { port, queue, .. }| exit(Some(port), *queue, None)).collect();
        return vec![Way {
            stream,
            member: None,
            ingress: stream.ingress.as_ref(),
            policing: stream.policing.as_ref(),
            exits,
        }];
    }
    let way = |member: &'a tsn_profiles::config::Member| Way {
        stream,
        member: Some(member),
        ingress: member.ingress.as_ref(),
        policing: member.policing.as_ref(),
        exits: member
            .outputs
            .iter()
            .map(|output| exit(output.port.as_ref(), output.queue, Some(output)))
            .collect(),
    };
    stream.members().iter().map(way).collect()
}

impl Way<'_> {
    pub(super) fn is_at_station(&self) -> bool {
        self.ingress.is_none() || self.exits.iter().any(|exit| exit.port.is_none())
    }

    pub(super) fn sid(&self) -> Option<std::net::Ipv6Addr> {
        self.member?.sid
    }
}

impl Exit<'_> {
    pub(super) fn tunnel(&self) -> Option<&tsn_profiles::config::Tunnel> {
        self.output?.tunnel.as_ref()
    }
}

/// What a configuration needs beside its ports.
#[derive(Debug, Default)]
pub(super) struct Needs<'a> {
    /// The first stream that needs the program.
    pub(super) program: Option<&'a str>,
    /// Those under tsn0, if there is one.
    pub(super) host_ports: BTreeSet<&'a String>,
    /// Those that carry streams only in SRv6.
    pub(super) routed_ports: BTreeSet<&'a String>,
    pub(super) sends_in_tunnels: bool,
    pub(super) regulates: bool,
}

impl<'a> Needs<'a> {
    pub(super) fn of(config: Option<&'a NodeConfig>) -> Self {
        let mut needs = Self::default();
        for (config, stream) in
            config.iter().flat_map(|config| config.streams.iter().map(move |it| (config, it)))
        {
            let (ways, is_regulated) =
                (ways(config, stream), stream.egress.iter().any(|it| it.regulation.is_some()));
            needs.regulates |= is_regulated;
            needs.program = needs.program.or((is_regulated || !ways.is_empty()).then_some(&stream.spec.name));
            for way in &ways {
                let ports = way.exits.iter().filter_map(|exit| exit.port).chain(way.ingress);
                needs.host_ports.extend(ports.filter(|_| way.is_at_station()));
                let tunnelled = || way.exits.iter().filter(|exit| exit.tunnel().is_some());
                needs.sends_in_tunnels |= tunnelled().next().is_some();
                needs
                    .routed_ports
                    .extend(tunnelled().filter_map(|exit| exit.port).chain(way.sid().and(way.ingress)));
            }
        }
        needs
    }

    pub(super) fn devices(&self) -> Vec<&'static str> {
        let (host, side) = (!self.host_ports.is_empty(), self.regulates || self.sends_in_tunnels);
        [(HOST, host), (HOST_BACK, host), (SIDE, side)]
            .into_iter()
            .filter_map(|(name, is)| is.then_some(name))
            .collect()
    }
}
