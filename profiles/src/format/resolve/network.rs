//! Nodes, ports and links, with their defaults.

use std::collections::HashMap;

use super::defaults::{self, THIS_HOST};
use super::{check_name, find_node};
use crate::chip::Model;
use crate::format::draft::{LinkDraft, NodeDraft, PortDraft, Reference, Settings, StreamDraft, Target};
use crate::format::problem::{Place, Problems};
use crate::model::network::{Network, Node, NodeId, Port, PortId};
use crate::{Nanos, Shaper};

pub(super) struct NetworkBuilder<'a> {
    pub(super) network: Network,
    settings: &'a Settings,
    ports: HashMap<(NodeId, String), PortId>,
    /// For each node.
    processing_delays: Vec<Nanos>,
    problems: &'a Problems,
}

impl<'a> NetworkBuilder<'a> {
    pub(super) fn new(settings: &'a Settings, problems: &'a Problems) -> Self {
        let network = Network {
            sync_error: settings.sync_error(),
            best_effort: settings.best_effort.unwrap_or(settings.slot.is_none()),
            control: settings.control(),
            cqf_cycle: settings.cqf_cycle,
            classes: settings.classes.clone().unwrap_or_default(),
            slot: settings.slot,
            search_time: settings.search_time(),
            ..Network::default()
        };
        Self::extending(network, settings, problems)
    }

    /// It can take interfaces, and no further links.
    pub(super) fn extending(network: Network, settings: &'a Settings, problems: &'a Problems) -> Self {
        let ports =
            network.ports.iter().zip(0..).map(|(port, id)| ((port.node, port.name.clone()), id)).collect();
        Self { network, settings, ports, processing_delays: Vec::new(), problems }
    }

    pub(super) fn add(&mut self, nodes: Vec<NodeDraft>, links: Vec<LinkDraft>) {
        // Mistakes in a port's keys would make its queues look wrong too.
        let is_whole = self.problems.is_empty();
        let ids: Vec<NodeId> = nodes.iter().map(|draft| self.add_node(draft)).collect();
        super::routers::check_locators_differ(&nodes, self.problems);
        // Ports are numbered node by node, however they come to be named, so that a converted profile plans the same.
        let mut linked = vec![Vec::new(); self.network.nodes.len()];
        for Reference { place, target } in links.iter().flat_map(|link| &link.ends) {
            if let Target::Name(name) = target
                && let Some((node, port)) = name.split_once(':')
                && let Some(node) = self.network.node_called(node.trim())
            {
                linked[node].push((port.trim(), *place));
            }
        }
        let mut ports = Vec::new();
        for (node, draft) in ids.into_iter().zip(nodes) {
            ports.extend(draft.ports.into_iter().map(|port| (self.add_port(node, &port), port)));
            for &(name, place) in &linked[node] {
                self.port(node, name, place);
            }
        }
        for link in links {
            self.add_link(link);
        }
        for (id, draft) in ports {
            let port = &mut self.network.ports[id];
            port.speed = draft.speed.unwrap_or(port.speed);
            port.propagation_delay = draft.propagation_delay.unwrap_or(port.propagation_delay);
            port.processing_delay = draft.processing_delay.unwrap_or(port.processing_delay);
            // This has had to wait for the link's speed.
            let by_hand = draft
                .by_hand
                .filter(|_| is_whole)
                .and_then(|by_hand| by_hand.resolve(port, draft.place, self.problems));
            port.by_hand = by_hand.map(Box::new);
        }
    }

    /// Naming a port of this host is enough to create both.
    pub(super) fn add_interfaces(&mut self, streams: &[StreamDraft]) {
        for Reference { place, target } in streams.iter().map(|stream| &stream.talker) {
            let Target::Interface(name) = target else { continue };
            let known = self.network.node_named.get(THIS_HOST).copied();
            let node = known.unwrap_or_else(|| self.add_node(&NodeDraft::new(*place, THIS_HOST.to_owned())));
            self.port(node, name, *place);
        }
    }

    fn add_node(&mut self, draft: &NodeDraft) -> NodeId {
        let (name, place) = (&draft.name, draft.place);
        check_name(place, "node", name, ":", self.problems);
        let node = self.network.nodes.len();
        if self.network.node_named.insert(name.clone(), node).is_some() {
            self.problems.add(place, format!("node {name:?} is defined twice"), "define it in one file only");
        }
        self.network
            .node_in_any_case
            .entry(name.to_lowercase())
            .and_modify(|only| *only = None)
            .or_insert(Some(node));
        let hardware = draft.hardware.unwrap_or(self.settings.hardware());
        self.check_kind(draft, hardware);
        let processing_delay = draft.processing_delay.unwrap_or(self.settings.processing_delay(hardware));
        self.processing_delays.push(if draft.bridge { processing_delay } else { Nanos(0) });

        self.network.nodes.push(Node {
            name: name.clone(),
            bridge: draft.bridge,
            hardware,
            regulator: draft.regulator.unwrap_or(defaults::REGULATOR),
            shaper: draft.shaper,
            policing: draft.policing.unwrap_or(!hardware),
            frer: draft.frer,
            router: draft.router.clone(),
            locator: draft.locator,
            software_delay: draft.software_delay.unwrap_or(self.settings.software_delay(hardware)),
            ports: Vec::new(),
        });
        node
    }

    /// Refuses what only the other kind of node can have.
    fn check_kind(&self, draft: &NodeDraft, hardware: bool) {
        let refuse =
            |cause: &str, help| self.problems.add(draft.place, format!("{:?} {cause}", draft.name), help);
        if draft.shaper == Some(Shaper::Scheduled) {
            refuse(
                "cannot schedule streams that are not scheduled themselves",
                "set the shaper of the streams",
            );
        } else if !hardware && draft.shaper == Some(Shaper::Guaranteed) {
            refuse("runs Linux, which has no such shaper", "remove it, or set hardware = true");
        } else if draft.locator.is_some() && (hardware || !draft.bridge) {
            refuse(
                "has a locator, but is no Linux bridge",
                "set bridge = true and hardware = false, or remove it",
            );
        } else if draft.bridge && !draft.frer {
            refuse("is a bridge, and only a station can leave 802.1CB to another", "remove frer = false");
        } else if hardware && draft.software_delay.is_some() {
            refuse("is hardware, and has no software-delay", "remove one of the two");
        } else if hardware
            && draft.ports.iter().any(|port| port.model != Model::Generic || port.by_hand.is_some())
        {
            refuse("is hardware, so its ports have no model and no queues by hand", "remove those keys");
        }
    }

    fn add_port(&mut self, node: NodeId, draft: &PortDraft) -> PortId {
        let id = self.port(node, &draft.name, draft.place);
        if let Some(place) = draft.preemption_beyond_the_nic.filter(|_| !self.network.nodes[node].hardware) {
            let cause = match draft.model {
                Model::Generic => "frame preemption needs a NIC that offloads it".into(),
                model => format!("the driver of the {model} has no frame preemption in Linux 6.12"),
            };
            let help = "remove it; or, for another NIC that has it, set capabilities = { preemption = true }";
            self.problems.add(place, cause, help);
        }
        let port = &mut self.network.ports[id];
        port.mac = draft.mac;
        port.queues = draft.queues.unwrap_or(port.queues);
        port.mtu = draft.mtu.unwrap_or(port.mtu);
        (port.model, port.described) = (draft.model, draft.described);
        (port.offload, port.preemption) = (draft.offload, draft.preemption);
        port.classes.clone_from(&draft.classes);
        if let Some(mac) = draft.mac
            && let Some(other) = self.network.port_with_mac.insert(mac, id)
        {
            let cause = format!("{mac} is the address of {} too", self.network.label(other));
            self.problems.add(draft.place, cause, "give each port its own address");
        }
        id
    }

    /// The port, which naming is enough to create.
    fn port(&mut self, node: NodeId, name: &str, place: Place) -> PortId {
        if let Some(&port) = self.ports.get(&(node, name.to_owned())) {
            return port;
        }
        check_name(place, "port", name, ":", self.problems);
        let port = self.network.ports.len();
        self.ports.insert((node, name.to_owned()), port);
        self.network.nodes[node].ports.push(port);
        self.network.ports.push(Port {
            node,
            name: name.to_owned(),
            mac: None,
            queues: defaults::queues(self.network.nodes[node].hardware),
            mtu: self.settings.mtu(),
            speed: self.settings.speed(),
            propagation_delay: self.settings.propagation_delay(),
            processing_delay: Nanos(0),
            peer: None,
            classes: Vec::new(),
            model: Model::default(),
            described: None,
            offload: Default::default(),
            preemption: false,
            by_hand: None,
        });
        port
    }

    fn link_end(&mut self, end: &Reference) -> Option<PortId> {
        let Target::Name(name) = &end.target else { return None };
        let (node, Some(port)) = find_node(&self.network, name, end.place, self.problems)? else {
            return self.problems.fail(
                end.place,
                format!("{name:?} names no port"),
                format!(r#"write "{name}:eth0""#),
            );
        };
        let port = self.port(node, port, end.place);
        if self.network.ports[port].peer.is_some() {
            return self.problems.fail(
                end.place,
                format!("{name} is in an earlier link too"),
                "a port takes one cable",
            );
        }
        Some(port)
    }

    fn add_link(&mut self, link: LinkDraft) -> Option<()> {
        let [near, far] = link.ends.each_ref().map(|end| self.link_end(end));
        let (near, far) = (near?, far?);
        if near == far {
            let help = "name the port at the other end";
            return self.problems.fail(link.ends[1].place, "both ends are the same port", help);
        }
        for ((port, peer), end) in [(near, far), (far, near)].into_iter().zip(&link.ends) {
            super::routers::check_neighbor(&self.network, (port, peer), end.place, self.problems);
            let processing_delay = self.processing_delays[self.network.ports[peer].node];
            let port = &mut self.network.ports[port];
            (port.peer, port.processing_delay) = (Some(peer), processing_delay);
            port.speed = link.speed.unwrap_or(port.speed);
            port.propagation_delay = link.propagation_delay.unwrap_or(port.propagation_delay);
        }
        Some(())
    }
}
