//! One NETCONF session: the hello, and the operations.

use std::collections::HashSet;
use std::fmt;
use std::io::{self, BufReader};
use std::time::{Duration, Instant};

use tsnd::api::{Error, ErrorKind};

use super::framing::Framing;
use super::xml::{Element, NETCONF};
use crate::remote::{Connection, Ssh, Target};

const BASE: &str = "urn:ietf:params:netconf:base:";
const CAPABILITY: &str = "urn:ietf:params:netconf:capability:";
const BRIDGE_MODULE: &str = "urn:ieee:std:802.1Q:yang:ieee802-dot1q-bridge";
const INTERFACE_MODULE: &str = "urn:ietf:params:xml:ns:yang:ietf-interfaces";
const STREAM_MODULE: &str = "urn:ieee:std:802.1Q:yang:ieee802-dot1cb-stream-identification";
/// netconfd loses a chunk that it reads together with the hello before it.
const FRAMING_PAUSE: Duration = Duration::from_millis(500);
/// A server may find fault with every leaf.
const MOST_ERRORS_TOLD: usize = 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Datastore {
    Running,
    Candidate,
}

impl fmt::Display for Datastore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Running { "<running/>" } else { "<candidate/>" })
    }
}

/// After an error of the kind `Unreachable` it is of no more use.
pub(crate) struct Session {
    connection: BufReader<Connection>,
    framing: Framing,
    capabilities: HashSet<String>,
    last_id: u32,
    target: Target,
}

impl Session {
    pub(crate) fn open(ssh: &Ssh, target: &Target, deadline: Instant) -> Result<Self, Error> {
        let mut session = Self {
            connection: BufReader::new(Connection::open(ssh.netconf(target), Some(deadline))?),
            framing: Framing::EndMark,
            capabilities: HashSet::new(),
            last_id: 0,
            target: target.clone(),
        };
        let own = ["1.0", "1.1"].map(|version| format!("<capability>{BASE}{version}</capability>")).concat();
        session.send(&format!("<hello xmlns=\"{NETCONF}\"><capabilities>{own}</capabilities></hello>"));
        let hello = session.receive()?;
        let offered = hello.all("hello/capabilities/capability").into_iter();
        session.capabilities = offered.filter_map(|it| it.text.split('?').next()).map(Into::into).collect();
        if session.capabilities.contains(&format!("{BASE}1.1")) {
            session.framing = Framing::Chunks;
            std::thread::sleep(FRAMING_PAUSE);
        } else if !session.capabilities.contains(&format!("{BASE}1.0")) {
            return Err(session.broken(&io::Error::other("its hello offers neither NETCONF 1.0 nor 1.1")));
        }
        Ok(session)
    }

    pub(crate) fn set_deadline(&mut self, deadline: Instant) {
        self.connection.get_mut().deadline = Some(deadline);
    }

    fn has_version(&self, capability: &str, version: &str) -> bool {
        self.capabilities.contains(&format!("{CAPABILITY}{capability}:{version}"))
    }

    fn has(&self, capability: &str) -> bool {
        self.has_version(capability, "1.0") || self.has_version(capability, "1.1")
    }

    /// The one that edits go to.
    fn datastore(&self) -> Datastore {
        if self.has("candidate") { Datastore::Candidate } else { Datastore::Running }
    }

    pub(crate) fn has_confirm_timer(&self) -> bool {
        self.has("candidate") && self.has("confirmed-commit")
    }

    /// Keeps others from changing the configuration until the session ends.
    pub(crate) fn lock(&mut self) -> Result<(), Error> {
        // A lock on `running` can keep a server from taking a commit back, so it is taken only where needed.
        let writable = [("writable-running", Datastore::Running), ("candidate", Datastore::Candidate)];
        let writable: Vec<_> = writable.into_iter().filter(|(capability, _)| self.has(capability)).collect();
        if writable.is_empty() {
            let message = "its NETCONF server has no datastore that can be written";
            return Err(Error::new(ErrorKind::Failed, message, "configure it by hand, and pass --skip"));
        }
        writable
            .iter()
            .try_for_each(|(_, store)| self.call("lock", &format!("<target>{store}</target>")).map(drop))
    }

    fn discard(&mut self) -> Result<(), Error> {
        self.call("discard-changes", "").map(drop)
    }

    /// The running configuration of the modules that a plan is written in.
    pub(crate) fn running(&mut self) -> Result<Element, Error> {
        let filter = format!(
            "<bridges xmlns=\"{BRIDGE_MODULE}\"/><interfaces xmlns=\"{INTERFACE_MODULE}\"/>\
             <stream-identity xmlns=\"{STREAM_MODULE}\"/>"
        );
        self.data("get-config", &format!("<source>{}</source>", Datastore::Running), &filter)
    }

    /// The interfaces, with the numbers that the bridge knows them by.
    pub(crate) fn port_numbers(&mut self) -> Result<Element, Error> {
        let port = format!("<bridge-port xmlns=\"{BRIDGE_MODULE}\"><port-number/></bridge-port>");
        let filter = format!(
            "<interfaces xmlns=\"{INTERFACE_MODULE}\"><interface><name/>{port}</interface></interfaces>"
        );
        self.data("get", "", &filter)
    }

    fn data(&mut self, operation: &str, source: &str, filter: &str) -> Result<Element, Error> {
        let reply = self.call(operation, &format!("{source}<filter type=\"subtree\">{filter}</filter>"))?;
        let data = reply.children.into_iter().find(|child| child.name == "data");
        data.ok_or_else(|| self.broken(&io::Error::other(format!("its answer to {operation} has no data"))))
    }

    /// Has the server judge the edit, and changes nothing. Returns whether it could.
    pub(crate) fn try_out(&mut self, edit: &Element) -> Result<bool, Error> {
        if self.datastore() == Datastore::Candidate {
            self.stage(edit)?;
            if self.has("validate") {
                let verdict = self.call("validate", &format!("<source>{}</source>", Datastore::Candidate));
                // netconfd takes a validated candidate for an unchanged one, and neither commits nor discards it.
                let reset = self.copy_running_to("<candidate/>");
                verdict?;
                reset.or_else(
                    |error| if error.kind == ErrorKind::Unreachable { Err(error) } else { Ok(()) },
                )?;
            }
            self.discard()?;
        } else if self.has_version("validate", "1.1") {
            self.edit(edit, "<test-option>test-only</test-option>")?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn stage(&mut self, edit: &Element) -> Result<(), Error> {
        self.discard().and_then(|()| self.edit(edit, ""))
    }

    /// Puts the edit into force. With a `timer`, the server takes it back unless it is confirmed.
    pub(crate) fn activate(&mut self, edit: &Element, timer: Option<Duration>) -> Result<(), Error> {
        if self.datastore() == Datastore::Running {
            return self.edit(edit, "");
        }
        self.stage(edit)?;
        let seconds = timer.map(|timer| timer.as_millis().div_ceil(1000));
        let terms =
            seconds.map(|seconds| format!("<confirmed/><confirm-timeout>{seconds}</confirm-timeout>"));
        self.call("commit", &terms.unwrap_or_default()).map(drop)
    }

    fn edit(&mut self, edit: &Element, test: &str) -> Result<(), Error> {
        let on_error =
            if self.has("rollback-on-error") { "<error-option>rollback-on-error</error-option>" } else { "" };
        let (target, config) = (self.datastore(), edit.content());
        self.call(
            "edit-config",
            &format!("<target>{target}</target>{test}{on_error}<config>{config}</config>"),
        )
        .map(drop)
    }

    pub(crate) fn confirm(&mut self) -> Result<(), Error> {
        self.call("commit", "").map(drop)
    }

    /// Makes what runs outlast a restart, on a server that does not by itself.
    pub(crate) fn save(&mut self) -> Result<(), Error> {
        if self.has("startup") { self.copy_running_to("<startup/>") } else { Ok(()) }
    }

    fn copy_running_to(&mut self, target: &str) -> Result<(), Error> {
        self.call("copy-config", &format!("<target>{target}</target><source>{}</source>", Datastore::Running))
            .map(drop)
    }

    /// The server then frees the locks, and takes back a commit that waits to be confirmed.
    pub(crate) fn close(mut self) {
        let _ = self.call("close-session", "");
    }

    /// Leaves no edit behind for another's commit to take along.
    pub(crate) fn abandon(mut self) {
        if self.datastore() == Datastore::Candidate {
            let _ = self.discard();
        }
        self.close();
    }

    fn call(&mut self, operation: &str, content: &str) -> Result<Element, Error> {
        self.last_id += 1;
        let id = self.last_id.to_string();
        self.send(&format!(
            "<rpc message-id=\"{id}\" xmlns=\"{NETCONF}\"><{operation}>{content}</{operation}></rpc>"
        ));
        let reply = self.receive()?.children.into_iter().find(|child| child.name == "rpc-reply");
        // A server that could not read the request does not know its id.
        let reply = reply.filter(|reply| reply.message_id.as_ref().is_none_or(|own| *own == id));
        let unfit = || io::Error::other(format!("what it sent is no answer to {operation}"));
        let reply = reply.ok_or_else(|| self.broken(&unfit()))?;
        if let Some(refusal) = refusal(operation, &reply) {
            return Err(refusal);
        }
        let is_answer = |child: &Element| ["ok", "data", "rpc-error"].contains(&&*child.name);
        if reply.children.iter().any(is_answer) { Ok(reply) } else { Err(self.broken(&unfit())) }
    }

    fn send(&mut self, message: &str) {
        let message = format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{message}");
        self.connection.get_mut().send(&self.framing.frame(&message));
    }

    fn receive(&mut self) -> Result<Element, Error> {
        let parse = |bytes: Vec<u8>| {
            let element = String::from_utf8(bytes).map_err(|error| error.to_string());
            let element = element.and_then(|text| Element::parse(&text));
            element.map_err(|cause| io::Error::other(format!("its XML cannot be read: {cause}")))
        };
        self.framing.read(&mut self.connection).and_then(parse).map_err(|error| self.broken(&error))
    }

    fn broken(&self, error: &io::Error) -> Error {
        Error::new(
            ErrorKind::Unreachable,
            format!("no NETCONF session with {}: {}", self.target, self.connection.get_ref().explain(error)),
            format!("check that `ssh -p 830 -s {} netconf` prints a hello without a prompt", self.target),
        )
    }
}

/// The reply's `rpc-error`s, unless they are only warnings.
fn refusal(operation: &str, reply: &Element) -> Option<Error> {
    let mut errors = reply.all("rpc-error");
    errors.retain(|error| error.text_at("error-severity") != Some("warning"));
    let help = match errors.first()?.text_at("error-tag") {
        Some("lock-denied" | "in-use") => "another session is changing it; wait for that, or end it",
        Some("access-denied") => "log in as a user who may configure it",
        _ => "check that it has the YANG modules, the ports and the limits that the profile assumes",
    };
    let describe = |error: &&Element| {
        let parts = [
            ("", "error-tag"),
            (": ", "error-message"),
            (" at ", "error-path"),
            (", about ", "error-info/bad-element"),
        ];
        let part = |(lead, path)| Some(format!("{lead}{:.500}", error.text_at(path)?));
        parts.into_iter().filter_map(part).collect::<String>()
    };
    let mut told: Vec<String> = errors.iter().take(MOST_ERRORS_TOLD).map(describe).collect();
    told.extend(
        (errors.len() > MOST_ERRORS_TOLD).then(|| format!("and {} more", errors.len() - MOST_ERRORS_TOLD)),
    );
    Some(Error::new(ErrorKind::Failed, format!("rpc-error on {operation}: {}", told.join("; ")), help))
}
