//! The filters that put frames into their streams and queues, and take them out again.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use tsn_profiles::config::{Frer, NodeStream, Policing, PortConfig, QueueRole, StreamSpec};
use tsn_profiles::{FrameMatch, MacAddress};

use crate::kernel::bpf::{self, layout::QUEUE_MARK};
use crate::kernel::filter::{Action, Classifier, Filter, Hook, MOST_ACTIONS, Position};
use crate::kernel::link::LinkIndex;

/// Filters with these preferences are tsnd's. They run before those that tc numbers by itself.
pub(super) const PREFERENCES: RangeInclusive<u16> = 30_000..=30_999;
/// On a port that the BPF program sends by, its frames come first, and gPTP's filter moves behind the others.
const BY_MARK: u16 = 30_000;
const GPTP: [u16; 2] = [30_000, 30_003];
const TAG_LIFTING: u16 = 30_001;
/// Frames that already have their stream's address and tag. A bridge with many ports uses those after it too.
const BY_ADDRESS: u16 = 30_002;
const TAGGED: u16 = 30_500;
const IPV4: u16 = 30_501;
const IPV6: u16 = 30_502;
/// One for each further EtherType.
const OTHER_TYPES: u16 = 30_503;
const ANY_TYPE: u16 = 30_998;
/// Best effort, or the BPF program.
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

/// Gives the application's frames the stream's address and tag.
fn tagging(spec: &StreamSpec) -> Vec<Action> {
    let (vlan, pcp) = (spec.vlan, spec.pcp);
    let has_tag = spec.frame_match.as_ref().is_some_and(|fields| fields.vlan.is_some());
    let tag =
        if has_tag { Action::ChangeTag { vlan, pcp: Some(pcp) } } else { Action::PushTag { vlan, pcp } };
    vec![Action::SetDestination(spec.destination_mac), tag]
}

/// What a node checks first of a stream that comes straight from its talker (802.1Qci).
fn policing(spec: &StreamSpec, policing: Option<&Policing>) -> Vec<Action> {
    /// The header, and the least payload that a sender may pad to.
    const HEADER_BYTES: u64 = 14;
    const LEAST_PAYLOAD: u64 = 46;
    let Some(policing) = policing else { return Vec::new() };
    let header = HEADER_BYTES + if spec.num_seamless_trees > 1 { Frer::TAG.0 } else { 0 };
    let largest_frame =
        u32::try_from(spec.traffic.max_frame_size.0.max(LEAST_PAYLOAD).saturating_add(header))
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
            Position { hook, preference, protocol: filter.protocol(), handle: filter.handle() };
        while self.by_position.contains_key(&position) {
            position.handle += 1;
        }
        self.by_position
            .insert(position, Wanted { filter, purpose, counts: counts.map(|spec| spec.name.clone()) });
    }

    /// Sorts what is in no stream into the queues of gPTP and best effort. It comes after all other filters are added.
    pub(super) fn add_other_traffic(&mut self, port: &PortConfig) {
        let queue_of =
            |role| port.queues.iter().position(|queue| queue.role == role).map(|queue| queue as u8);
        if let Some(queue) = queue_of(QueueRole::Gptp) {
            let mut matches = FrameMatch::default();
            matches.ethertype = Some(tsn_ptp::ETHERTYPE);
            let has_marks =
                self.by_position.keys().any(|at| (at.hook, at.preference) == (Hook::Egress, BY_MARK));
            self.add(
                Hook::Egress,
                GPTP[usize::from(has_marks)],
                Filter::flower(matches, vec![enqueue(queue)], false),
                "gPTP".into(),
                None,
            );
        }
        if let Some(queue) = queue_of(QueueRole::BestEffort) {
            let filter = Filter::flower(FrameMatch::default(), vec![enqueue(queue)], true);
            self.add(Hook::Egress, THE_REST, filter, "best effort".into(), None);
        }
    }

    /// At a talker. flower misreads a tag that a raw socket has written into the frame itself. Pushing
    /// another and popping it moves the first to where the kernel keeps tags, and changes nothing else.
    pub(super) fn add_tag_lifting(&mut self) {
        let mut matches = FrameMatch::default();
        matches.ethertype = Some(libc::ETH_P_8021Q as u16);
        let actions = vec![Action::PushTag { vlan: 1, pcp: 0 }, Action::PopTag];
        self.add_shared(
            (Hook::Egress, TAG_LIFTING),
            Filter::flower(matches, actions, true),
            "raw sockets' tags".into(),
        );
    }

    /// At a talker or a bridge, on a port that the stream leaves by. `regulator` is the device at which it waits first.
    pub(super) fn add_egress(&mut self, stream: &NodeStream, queue: u8, regulator: Option<LinkIndex>) {
        let (spec, at_talker) = (&stream.spec, stream.ingress.is_none());
        let retag = at_talker.then_some(Action::ChangeTag { vlan: spec.vlan, pcp: Some(spec.pcp) });
        let actions =
            retag.into_iter().chain([enqueue(queue)]).chain(regulator.map(Action::MoveTo)).collect();
        let filter = Filter::flower(on_the_wire(spec), actions, false);
        self.add(
            Hook::Egress,
            BY_ADDRESS,
            filter,
            format!("queuing {:?}", spec.name),
            at_talker.then_some(spec),
        );
        if at_talker {
            let actions = [tagging(spec), vec![enqueue(queue)]].concat();
            self.add_matching(spec, "tagging", actions, false);
        }
    }

    /// On tsn0, where the BPF program takes over once the frames have the stream's address and tag.
    pub(super) fn add_tagging(&mut self, spec: &StreamSpec) {
        self.add_matching(spec, "tagging", tagging(spec), true);
    }

    /// On tsn0, for a stream that is not redundant.
    pub(super) fn add_handing_over(&mut self, spec: &StreamSpec, port: LinkIndex) {
        self.add_matching(spec, "handing over", vec![Action::MoveTo(port)], true);
    }

    /// For the application's frames, if the stream has a match.
    fn add_matching(&mut self, spec: &StreamSpec, doing: &str, actions: Vec<Action>, continues: bool) {
        let Some(fields) = spec.frame_match.clone() else { return };
        let preference = match (fields.vlan, fields.ethertype.map(i32::from)) {
            (Some(_), _) => TAGGED,
            (_, Some(libc::ETH_P_IP)) => IPV4,
            (_, Some(libc::ETH_P_IPV6)) => IPV6,
            (_, Some(other)) => self.preference_of_type(other as u16),
            (_, None) => ANY_TYPE,
        };
        let (filter, purpose) =
            (Filter::flower(fields, actions, continues), format!("{doing} {:?}", spec.name));
        self.add(Hook::Egress, preference, filter, purpose, (!continues).then_some(spec));
    }

    /// Adds a filter that several streams need, unless it is there.
    fn add_shared(&mut self, (hook, preference): (Hook, u16), filter: Filter, purpose: String) {
        let position = Position { hook, preference, protocol: filter.protocol(), handle: filter.handle() };
        self.by_position.entry(position).or_insert(Wanted { filter, purpose, counts: None });
    }

    pub(super) fn add_program(&mut self, hook: Hook, program: bpf::Handle) {
        let filter = Filter {
            classifier: Classifier::Program(program),
            ..Filter::flower(FrameMatch::default(), Vec::new(), true)
        };
        self.add_shared((hook, THE_REST), filter, "the BPF program".into());
    }

    /// The program cannot set the queue itself, where a socket remembers another.
    pub(super) fn add_marked_queue(&mut self, queue: u8) {
        let classifier = Classifier::Mark(QUEUE_MARK + u32::from(queue));
        let filter =
            Filter { classifier, ..Filter::flower(FrameMatch::default(), vec![enqueue(queue)], false) };
        self.add_shared(
            (Hook::Egress, BY_MARK),
            filter,
            format!("the BPF program's frames in queue {queue}"),
        );
    }

    /// At the back of tsn0.
    pub(super) fn add_returning(&mut self, front: LinkIndex) {
        let filter = Filter::flower(FrameMatch::default(), vec![Action::MoveTo(front)], true);
        self.add_shared((Hook::Ingress, THE_REST), filter, "the parts of large packets".into());
    }

    /// Before the BPF program, on a port that a member comes in by.
    pub(super) fn add_policing(&mut self, spec: &StreamSpec, limits: &Policing) {
        let filter = Filter::flower(on_the_wire(spec), policing(spec, Some(limits)), true);
        self.add(Hook::Ingress, BY_ADDRESS, filter, format!("policing {:?}", spec.name), Some(spec));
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
        let (spec, mut actions) = (&stream.spec, policing(&stream.spec, stream.policing.as_ref()));
        actions.extend(to.iter().map(|&link| Action::CopyTo(link)));
        if let Some((last, &link)) = actions.last_mut().zip(to.last()) {
            *last = Action::MoveTo(link);
        }
        for (part, preference) in actions.chunks(MOST_ACTIONS).zip(BY_ADDRESS..TAGGED) {
            let filter = Filter::flower(on_the_wire(spec), part.to_vec(), true);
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
        let filter = Filter::flower(
            on_the_wire(spec),
            [policing(spec, stream.policing.as_ref()), restoring].concat(),
            true,
        );
        self.add(Hook::Ingress, BY_ADDRESS, filter, format!("restoring {:?}", spec.name), Some(spec));
    }
}
