//! The system design: which topic and QoS each writer and reader has, and what of that defeats determinism.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use super::element::{Index, all, name, text};
use super::types::Types;
use crate::format::document::Cursor;
use crate::format::problem::{Place, suggestion};
use crate::model::stream::DdsTopic;

/// RTPS has so much beside a sample, at the least: its header, a timestamp, and the heads of the data and its encoding.
const RTPS_BYTES: u64 = 60;
/// With more, profiles inherit from each other in a circle.
const MOST_PROFILES: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Role {
    Writer,
    Reader,
}

impl Role {
    /// The elements of its group, itself and its QoS.
    fn kinds(self) -> [&'static str; 3] {
        match self {
            Self::Writer => ["publisher", "data_writer", "datawriter_qos"],
            Self::Reader => ["subscriber", "data_reader", "datareader_qos"],
        }
    }
}

/// A participant with all that it inherits.
struct Participant<'a> {
    domain_id: Option<Cursor<'a>>,
    topics: HashMap<&'a str, Cursor<'a>>,
    registered: HashMap<&'a str, Cursor<'a>>,
}

pub(super) struct Endpoint<'a> {
    role: Role,
    /// The names of its participant and its group.
    path: [&'a str; 2],
    element: Cursor<'a>,
    participant: Rc<Participant<'a>>,
}

type Endpoints<'a> = HashMap<(Role, &'a str), Vec<Rc<Endpoint<'a>>>>;

pub(super) struct Design<'a> {
    applications: Index<'a>,
    participants: Index<'a>,
    domains: Index<'a>,
    profiles: Index<'a>,
    types: Types<'a>,
    /// By the application's place.
    endpoints: RefCell<std::collections::BTreeMap<Place, Rc<Endpoints<'a>>>>,
}

/// An application on a node.
pub(super) struct Instance<'a> {
    /// All that a reference may call it by.
    names: Vec<&'a str>,
    endpoints: Rc<Endpoints<'a>>,
}

impl<'a> Design<'a> {
    pub(super) fn new(roots: &[Cursor<'a>]) -> Self {
        Self {
            applications: Index::new(roots, "application_library", &["application"]),
            participants: Index::new(roots, "domain_participant_library", &["domain_participant"]),
            domains: Index::new(roots, "domain_library", &["domain"]),
            profiles: Index::new(roots, "qos_library", &["qos_profile", "qos_snippet"]),
            types: Types::new(roots),
            endpoints: RefCell::default(),
        }
    }

    pub(super) fn has_applications(&self) -> bool {
        !self.applications.is_empty()
    }

    /// `listed` is an entry of a deployment's list, or just a reference.
    pub(super) fn instance(&self, listed: Cursor<'a>) -> Option<Instance<'a>> {
        let reference = listed.peek("application_ref").or(listed.peek("base_name")).unwrap_or(listed);
        let application = self.applications.find(reference)?;
        let known = self.endpoints.borrow().get(&application.place()).cloned();
        let endpoints = known.unwrap_or_else(|| Rc::new(self.endpoints_of(application)));
        self.endpoints.borrow_mut().insert(application.place(), Rc::clone(&endpoints));
        Some(Instance {
            names: reference.text()?.split("::").chain(text(listed, "name")).collect(),
            endpoints,
        })
    }

    fn endpoints_of(&self, application: Cursor<'a>) -> Endpoints<'a> {
        let mut endpoints = Endpoints::new();
        for element in
            self.applications.with_bases(application).into_iter().flat_map(|it| all(it, "domain_participant"))
        {
            let chain = self.participants.with_bases(element);
            let domain = chain
                .iter()
                .find_map(|it| it.peek("domain_ref"))
                .and_then(|reference| self.domains.find(reference));
            let scopes: Vec<_> = chain
                .iter()
                .copied()
                .chain(domain.into_iter().flat_map(|it| self.domains.with_bases(it)))
                .collect();
            let named = |kind| {
                scopes.iter().rev().flat_map(|scope| all(*scope, kind)).map(|it| (name(it), it)).collect()
            };
            let domain_id = scopes.iter().find_map(|scope| scope.peek("domain_id"));
            let participant = Rc::new(Participant {
                domain_id,
                topics: named("topic"),
                registered: named("register_type"),
            });
            for role in [Role::Writer, Role::Reader] {
                for group in chain.iter().flat_map(|it| all(*it, role.kinds()[0])) {
                    for own in all(group, role.kinds()[1]) {
                        let endpoint = Endpoint {
                            role,
                            path: [name(element), name(group)],
                            element: own,
                            participant: Rc::clone(&participant),
                        };
                        let same_name = endpoints.entry((role, name(own))).or_default();
                        // What is inherited comes later, and is overridden.
                        if same_name.last().is_none_or(|other| other.path != endpoint.path) {
                            same_name.push(Rc::new(endpoint));
                        }
                    }
                }
            }
        }
        endpoints
    }

    /// The one writer or reader of the node's applications that `reference` names. It may leave out any but the last name.
    pub(super) fn endpoint(
        &self,
        instances: &[Instance<'a>],
        role: Role,
        reference: Cursor<'a>,
    ) -> Option<Rc<Endpoint<'a>>> {
        let path = reference.text()?;
        let mut parts = path.rsplit("::").filter(|part| !part.is_empty());
        let own = parts.next().unwrap_or_default();
        let candidates = instances.iter().flat_map(|it| {
            it.endpoints.get(&(role, own)).into_iter().flatten().map(move |found| (it, found))
        });
        let fits = |(instance, found): &(&Instance<'_>, &Rc<Endpoint<'_>>)| {
            parts.clone().all(|part| found.path.contains(&part) || instance.names.contains(&part))
        };
        let (mut found, what) = (candidates.filter(fits).map(|(_, found)| found), role.kinds()[1]);
        match (found.next(), found.next()) {
            (Some(only), other) if other.is_none_or(|other| Rc::ptr_eq(only, other)) => Some(Rc::clone(only)),
            (Some(_), _) => reference.fail(
                format!("{} {path:?} fits more than one {what}", reference.key),
                "name its application, participant and group too",
            ),
            (None, _) if reference.is_beyond_help() => None,
            (None, _) => {
                let all = instances.iter().flat_map(|it| {
                    it.endpoints.iter().filter(|(key, _)| key.0 == role).map(move |own| (it, own))
                });
                let full = all.flat_map(|(it, (key, found))| {
                    found.iter().map(move |own| {
                        [it.names.last().unwrap_or(&""), own.path[0], own.path[1], key.1].join("::")
                    })
                });
                let help = suggestion(path, full.collect::<Vec<_>>().iter().map(String::as_str));
                let cause =
                    format!("{} {path:?} names no {what} of the applications on this node", reference.key);
                reference.fail(
                    cause,
                    help.unwrap_or_else(|| "deploy its application there, or correct the name".into()),
                )
            }
        }
    }

    fn topic_element(&self, endpoint: &Endpoint<'a>) -> Option<Cursor<'a>> {
        let (element, topics) = (endpoint.element, &endpoint.participant.topics);
        let reference = element
            .peek("topic_ref")
            .or_else(|| element.fail(format!("{:?} has no topic_ref", name(element)), "add it"))?;
        let wanted = reference.text()?;
        topics.get(wanted).or(topics.get(wanted.rsplit("::").next()?)).copied().or_else(|| {
            let help = suggestion(wanted, topics.keys().copied())
                .unwrap_or_else(|| "define it in the participant or its domain".into());
            reference.fail(format!("topic_ref {wanted:?} names no topic"), help)
        })
    }

    pub(super) fn topic(&self, endpoint: &Endpoint<'a>) -> Option<DdsTopic> {
        let domain =
            endpoint.participant.domain_id.map_or(Some(0), |id| id.integer(0..=DdsTopic::LAST_DOMAIN))?;
        Some(DdsTopic { name: Some(name(self.topic_element(endpoint)?).to_owned()), domain })
    }

    /// All that may state the endpoint's policies, the most binding first.
    fn policies(&self, endpoint: &Endpoint<'a>) -> Vec<Cursor<'a>> {
        let kind = endpoint.role.kinds()[2];
        let topic = self
            .topic_element(endpoint)
            .into_iter()
            .flat_map(|topic| [topic.peek(kind), topic.peek("topic_qos")]);
        let mut pending: Vec<Cursor<'a>> =
            [endpoint.element.peek(kind)].into_iter().chain(topic).flatten().collect();
        if pending.is_empty() {
            let defaults = self
                .profiles
                .values()
                .filter(|it| it.peek("is_default_qos").and_then(|flag| flag.flag()) == Some(true));
            pending.extend(defaults.max_by_key(Cursor::place));
        }
        pending.reverse();
        let mut found = Vec::new();
        while let Some(holder) = pending.pop().filter(|_| found.len() < MOST_PROFILES) {
            let snippets = holder.peek("qos_snippets").into_iter().flat_map(|list| {
                if list.peek("snippet").is_some() { all(list, "snippet") } else { list.list().collect() }
            });
            let references = holder
                .peek("base_name")
                .into_iter()
                .chain(snippets.map(|snippet| snippet.peek("snippet_ref").unwrap_or(snippet)));
            pending.extend(references.filter_map(|reference| self.profiles.find(reference)));
            pending.extend(holder.peek(kind).into_iter().flat_map(Cursor::list).take(1));
            found.push(holder);
        }
        found
    }

    /// DDS-TSN 8.2.3. A writer that is reliable by default repairs nothing for readers that are not.
    pub(super) fn warn_of_qos(&self, endpoint: &Endpoint<'a>) {
        let policies = self.policies(endpoint);
        let stated = |policy, field| policies.iter().find_map(|qos| qos.peek(policy)?.peek(field));
        let kind = |policy| stated(policy, "kind").and_then(|kind| Some((kind, kind.text()?.to_uppercase())));
        let own = name(endpoint.element);
        if let Some((kind, _)) = kind("reliability").filter(|(_, kind)| kind.starts_with("RELIABLE")) {
            kind.warn(
                format!(
                    "{own:?} is reliable, so acknowledgements and repairs go beyond its stream's traffic"
                ),
                "use BEST_EFFORT",
            );
        }
        if let Some((kind, _)) = kind("durability").filter(|(_, kind)| !kind.starts_with("VOLATILE")) {
            kind.warn(
                format!("{own:?} is durable, so old samples are sent again to readers that join"),
                "use VOLATILE",
            );
        }
        let keeps_all =
            kind("history").filter(|(_, kind)| kind.starts_with("KEEP_ALL")).map(|(kind, _)| kind);
        if let Some(history) = keeps_all
            .or(stated("history", "depth")
                .filter(|depth| depth.plain().is_some_and(|depth| depth.trim() != "1")))
        {
            history.warn(
                format!("{own:?} keeps more than its last sample, so several may come at once"),
                "use KEEP_LAST with a depth of 1",
            );
        }
    }

    /// DDS-TSN 8.2.4, for a writer that may send so many messages of so many bytes in a period.
    pub(super) fn warn_of_type(
        &self,
        endpoint: &Endpoint<'a>,
        talker: Cursor<'a>,
        (samples, bytes): (u16, u64),
    ) -> Option<()> {
        let registered =
            self.topic_element(endpoint)?.peek("register_type_ref").filter(|_| !self.types.is_empty())?;
        let reference = endpoint
            .participant
            .registered
            .get(registered.text()?)
            .and_then(|it| it.peek("type_ref"))
            .unwrap_or(registered);
        let path = reference.text()?;
        let unknown = || {
            reference.fail(
                format!("{} {path:?} names no type", reference.key),
                "pass the file that defines it too",
            )
        };
        let extent = self.types.extent("", path, 0).or_else(unknown)?;
        if let Some(member) = &extent.unbounded {
            talker.warn(format!("{member} is unbounded, so a sample may be larger than the stream's frames, and be dropped"), "give it a bound");
        } else if extent.bytes.saturating_add(RTPS_BYTES) > bytes {
            let cause = format!(
                "a sample of {path} may have {} bytes, and RTPS adds {RTPS_BYTES} or more; max_bytes_per_sample is {bytes}",
                extent.bytes
            );
            talker.warn(cause, "raise it to hold the whole message, or larger frames are dropped");
        }
        let policies = self.policies(endpoint);
        let instances = policies.iter().find_map(|qos| {
            qos.peek("resource_limits")?.peek("max_instances")?.plain()?.trim().parse::<u16>().ok()
        });
        if extent.has_key && instances.is_none_or(|instances| instances > samples) {
            let cause = format!(
                "{path} has a key, and the samples of all its instances together must keep to {samples} a period"
            );
            talker.warn(cause, "limit max_instances to that, or give each instance a writer and a stream");
        }
        Some(())
    }
}
