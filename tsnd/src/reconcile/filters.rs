//! The filters that put frames into their streams and queues, and take them out again.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use tsn_profiles::config::{NodeStream, PortConfig, QueueRole, StreamSpec};
use tsn_profiles::{FrameMatch, MacAddress};

use crate::kernel::filter::{Action, Filter, Hook, MOST_ACTIONS, Position};
use crate::kernel::link::LinkIndex;

/// flower filters with these preferences are tsnd's. They run before those that tc numbers by itself.
pub(super) const PREFERENCES: RangeInclusive<u16> = 30_000..=30_999;
const GPTP: u16 = 30_000;
const TAG_LIFTING: u16 = 30_001;
/// Frames that already have their stream's address and tag. A bridge with many ports uses those after it too.
const BY_ADDRESS: u16 = 30_002;
const TAGGED: u16 = 30_500;
const IPV4: u16 = 30_501;
const IPV6: u16 = 30_502;
/// One for each further EtherType.
const OTHER_TYPES: u16 = 30_503;
const ANY_TYPE: u16 = 30_998;
const THE_REST: u16 = 30_999;

/// Priorities from here up select queues. Only privileged programs can set them, and IP's type of service never does.
pub(super) const FIRST_QUEUE_PRIORITY: u8 = 8;

#[derive(Debug, Clone)]
pub(super) struct Wanted {
    pub(super) filter: Filter,
    /// What it is for, in words.
    pub(super) purpose: String,
    /// The stream whose frames it is the first on this node to see.
    pub(super) counts: Option<String>,
}

#[derive(Debug, Default)]
pub(super) struct Filters {
    pub(super) by_position: BTreeMap<Position, Wanted>,
    other_types: Vec<u16>,
}

fn enqueue(queue: u8) -> Action {
    Action::Enqueue { priority: (FIRST_QUEUE_PRIORITY + queue).into(), queue }
}

fn on_the_wire(spec: &StreamSpec) -> FrameMatch {
    let mut fields = FrameMatch::default();
    (fields.destination_mac, fields.vlan) = (Some(spec.destination_mac), Some(spec.vlan));
    fields
}

/// What a node checks first of a stream that comes straight from its talker (802.1Qci).
fn policing(stream: &NodeStream) -> Vec<Action> {
    /// The header, and the least payload that a sender may pad to.
    const HEADER_BYTES: u64 = 14;
    const LEAST_PAYLOAD: u64 = 46;
    let Some(policing) = &stream.policing else { return Vec::new() };
    let largest_frame =
        u32::try_from(stream.spec.traffic.max_frame_size.0.max(LEAST_PAYLOAD).saturating_add(HEADER_BYTES))
            .unwrap_or(u32::MAX);
    let meter =
        Action::Meter { frames_per_second: policing.frames_per_second, burst: policing.burst, largest_frame };
    policing.gate.map(Action::Gate).into_iter().chain([meter]).collect()
}

impl Filters {
    pub(super) fn has_gates(&self) -> bool {
        self.by_position.values().any(|wanted| wanted.filter.has_gate())
    }

    pub(super) fn remove_gates(&mut self) {
        self.by_position
            .values_mut()
            .for_each(|wanted| wanted.filter.actions.retain(|action| !matches!(action, Action::Gate(_))));
    }

    fn add(
        &mut self,
        hook: Hook,
        preference: u16,
        filter: Filter,
        purpose: String,
        counts: Option<&StreamSpec>,
    ) {
        let mut position =
            Position { hook, preference, protocol: filter.protocol(), handle: filter.fingerprint() >> 1 | 1 };
        while self.by_position.contains_key(&position) {
            position.handle += 1;
        }
        self.by_position
            .insert(position, Wanted { filter, purpose, counts: counts.map(|spec| spec.name.clone()) });
    }

    /// Sorts what is in no stream into the queues of gPTP and best effort.
    pub(super) fn add_other_traffic(&mut self, port: &PortConfig) {
        let queue_of =
            |role| port.queues.iter().position(|queue| queue.role == role).map(|queue| queue as u8);
        if let Some(queue) = queue_of(QueueRole::Gptp) {
            let mut matches = FrameMatch::default();
            matches.ethertype = Some(tsn_ptp::ETHERTYPE);
            self.add(
                Hook::Egress,
                GPTP,
                Filter { matches, actions: vec![enqueue(queue)], continues: false },
                "gPTP".into(),
                None,
            );
        }
        if let Some(queue) = queue_of(QueueRole::BestEffort) {
            let filter =
                Filter { matches: FrameMatch::default(), actions: vec![enqueue(queue)], continues: true };
            self.add(Hook::Egress, THE_REST, filter, "best effort".into(), None);
        }
    }

    /// At a talker. flower misreads a tag that a raw socket has written into the frame itself. Pushing
    /// another and popping it moves the first to where the kernel keeps tags, and changes nothing else.
    pub(super) fn add_tag_lifting(&mut self) {
        let mut matches = FrameMatch::default();
        matches.ethertype = Some(libc::ETH_P_8021Q as u16);
        let actions = vec![Action::PushTag { vlan: 1, pcp: 0 }, Action::PopTag];
        self.add(
            Hook::Egress,
            TAG_LIFTING,
            Filter { matches, actions, continues: true },
            "raw sockets' tags".into(),
            None,
        );
    }

    /// At a talker or a bridge, on a port that the stream leaves by.
    pub(super) fn add_egress(&mut self, stream: &NodeStream, queue: u8) {
        let spec = &stream.spec;
        let (vlan, pcp, at_talker) = (spec.vlan, spec.pcp, stream.ingress.is_none());
        let retag = Action::ChangeTag { vlan, pcp: Some(pcp) };
        let actions = at_talker.then(|| retag.clone()).into_iter().chain([enqueue(queue)]).collect();
        let filter = Filter { matches: on_the_wire(spec), actions, continues: false };
        self.add(
            Hook::Egress,
            BY_ADDRESS,
            filter,
            format!("queuing {:?}", spec.name),
            at_talker.then_some(spec),
        );

        let Some(fields) = spec.frame_match.clone().filter(|_| at_talker) else { return };
        let preference = match (fields.vlan, fields.ethertype.map(i32::from)) {
            (Some(_), _) => TAGGED,
            (_, Some(libc::ETH_P_IP)) => IPV4,
            (_, Some(libc::ETH_P_IPV6)) => IPV6,
            (_, Some(other)) => self.preference_of_type(other as u16),
            (_, None) => ANY_TYPE,
        };
        let tag = if fields.vlan.is_some() { retag } else { Action::PushTag { vlan, pcp } };
        let actions = vec![Action::SetDestination(spec.destination_mac), tag, enqueue(queue)];
        self.add(
            Hook::Egress,
            preference,
            Filter { matches: fields, actions, continues: false },
            format!("tagging {:?}", spec.name),
            Some(spec),
        );
    }

    fn preference_of_type(&mut self, ethertype: u16) -> u16 {
        let index = self.other_types.iter().position(|known| *known == ethertype).unwrap_or_else(|| {
            self.other_types.push(ethertype);
            self.other_types.len() - 1
        });
        OTHER_TYPES + index.min(usize::from(ANY_TYPE - OTHER_TYPES - 1)) as u16
    }

    /// At a bridge, on the port that the stream comes in by.
    ///
    /// The bridge itself cannot do this: it looks IP packets up by IP address and not by the group
    /// address that they carry, so it would flood them or, beside an IGMP querier, drop them.
    pub(super) fn add_forwarding(&mut self, stream: &NodeStream, to: &[LinkIndex]) {
        let (spec, mut actions) = (&stream.spec, policing(stream));
        actions.extend(to.iter().map(|&link| Action::CopyTo(link)));
        if let Some((last, &link)) = actions.last_mut().zip(to.last()) {
            *last = Action::MoveTo(link);
        }
        for (part, preference) in actions.chunks(MOST_ACTIONS).zip(BY_ADDRESS..TAGGED) {
            let filter = Filter { matches: on_the_wire(spec), actions: part.to_vec(), continues: true };
            self.add(
                Hook::Ingress,
                preference,
                filter,
                format!("forwarding {:?}", spec.name),
                (preference == BY_ADDRESS).then_some(spec),
            );
        }
    }

    /// At a listener: gives the frames the address and tag that the talker's application gave them.
    pub(super) fn add_restoring(&mut self, stream: &NodeStream, own: Option<MacAddress>) {
        let spec = &stream.spec;
        let restoring = match &spec.frame_match {
            // Nothing to restore; this leaves the frame as it is, and counts it.
            None => vec![Action::ChangeTag { vlan: spec.vlan, pcp: None }],
            Some(fields) => {
                let destination = fields.original_destination().or(own);
                let tag =
                    fields.vlan.map_or(Action::PopTag, |vlan| Action::ChangeTag { vlan, pcp: fields.pcp });
                let unicast =
                    destination.is_some_and(|mac| !mac.is_group()).then_some(Action::MarkForThisHost);
                destination.map(Action::SetDestination).into_iter().chain([tag]).chain(unicast).collect()
            }
        };
        let filter = Filter {
            matches: on_the_wire(spec),
            actions: [policing(stream), restoring].concat(),
            continues: true,
        };
        self.add(Hook::Ingress, BY_ADDRESS, filter, format!("restoring {:?}", spec.name), Some(spec));
    }
}
