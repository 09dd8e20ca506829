//! What clients ask of SRP, and its say in what they ask of the engine.

use std::time::Duration;

use tsn_profiles::NodeConfig;

use super::protocol::is_stream_address;
use super::{Core, SrpService};
use crate::api::hybrid::{Answers, Heard};
use crate::api::{Error, Outcome, SrpDeclaration, SrpTraffic, StreamId};
use crate::reconcile::Engine;

const MOST_DECLARATIONS: usize = 1024;
/// How long a planner's question stays open while there is nothing new.
const HEARING_TIME: Duration = Duration::from_secs(20);

fn check_traffic(traffic: &SrpTraffic) -> Result<(), Error> {
    let SrpTraffic { destination_mac, max_frame_size, max_frames_per_interval, vlan, .. } = *traffic;
    let (message, help) = if !is_stream_address(destination_mac) {
        (format!("{destination_mac} is no group that bridges forward"), "use one such as 91:e0:f0:00:fe:01")
    } else if let Some(vlan) = vlan.filter(|vlan| !(1..=4094).contains(vlan)) {
        (format!("{vlan} is no VLAN id"), "use one from 1 to 4094")
    } else if max_frame_size == 0 || max_frames_per_interval == 0 {
        ("the talker would send nothing".into(), "give it at least one frame, of at least one byte")
    } else {
        return Ok(());
    };
    Err(Error::invalid(message, help))
}

fn choose_port(ports: &[(String, bool)], named: Option<&String>) -> Result<String, Error> {
    let own: Vec<&str> =
        ports.iter().filter(|(_, is_bridged)| !is_bridged).map(|(name, _)| &**name).collect();
    let help = format!("pass --port with one of {}", own.join(", "));
    match (named, own.as_slice()) {
        (_, []) => Err(Error::invalid(
            "all of tsnd's ports are in a bridge, which neither talks nor listens",
            "declare the stream on a station",
        )),
        (None, [only]) => Ok((*only).to_owned()),
        (None, _) => Err(Error::invalid("this station has several ports", help)),
        (Some(name), _) if own.contains(&name.as_str()) => Ok(name.clone()),
        (Some(name), _) => Err(Error::invalid(format!("{name:?} is not one of this station's ports"), help)),
    }
}

fn heard(core: &Core) -> Heard {
    let mut heard = core.node.heard();
    heard.answer.take_if(|_| !core.has_answer);
    Heard { revision: crate::hash::fnv1a(&serde_json::to_vec(&heard).unwrap_or_default()), ..heard }
}

impl SrpService {
    /// It takes the place of any other for the same stream.
    pub(crate) fn declare(&self, mut declaration: SrpDeclaration) -> Result<(), Error> {
        if self.0.is_hybrid {
            return Err(Error::invalid(
                "a tsnd with --srp-hybrid is a bridge",
                "start a station's with --srp alone",
            ));
        }
        declaration.talker.as_ref().map_or(Ok(()), check_traffic)?;
        declaration.port = Some(choose_port(&self.lock().ports, declaration.port.as_ref())?);
        self.redeclare(declaration.stream_id, Some(declaration))
    }

    pub(crate) fn withdraw(&self, id: StreamId) -> Result<(), Error> {
        self.redeclare(id, None)
    }

    fn redeclare(&self, id: StreamId, new: Option<SrpDeclaration>) -> Result<(), Error> {
        let mut store = self.store();
        let mut all = store.saved().declarations.clone();
        all.retain(|old| old.stream_id != id);
        if new.is_none() && all.len() == store.saved().declarations.len() {
            return Err(Error::invalid(format!("this station does not declare {id}"), "see `tsnctl status`"));
        }
        all.extend(new);
        if all.len() > MOST_DECLARATIONS {
            return Err(Error::invalid(
                format!("a station can declare {MOST_DECLARATIONS} streams"),
                "withdraw one",
            ));
        }
        store.commit(|saved| saved.declarations.clone_from(&all))?;
        self.change(|core, _| core.node.set_declarations(&all));
        Ok(())
    }

    /// Waits a while for something else than the `known` revision.
    pub(crate) fn heard(&self, known: Option<u32>) -> Result<Heard, Error> {
        if !self.0.is_hybrid {
            return Err(Error::failed("this tsnd decides for itself", "start it with --srp --srp-hybrid"));
        }
        Ok(heard(&self.wait_until(HEARING_TIME, |core| Some(heard(core).revision) != known)))
    }

    /// After a change of the engine's configuration.
    pub(crate) fn look_again(&self) {
        self.change(|core, _| core.is_poked = true);
    }

    /// Lets a client change the configuration, unless that would take a reservation from under its
    /// stations. `next` is `None` for a clear or a rollback.
    pub(crate) fn guard(
        &self,
        engine: &mut Engine,
        next: Option<&NodeConfig>,
        is_forced: bool,
        work: impl FnOnce(&mut Engine) -> Result<Outcome, Error>,
    ) -> Result<Outcome, Error> {
        // The planner tells the stations of what it takes away.
        let is_planners = self.0.is_hybrid && next.and_then(Answers::find).is_some();
        let lost = if is_planners { Vec::new() } else { self.lock().node.installed() };
        let loss = lost.first().map(|first| match lost.len() - 1 {
            0 => format!("the reservation that SRP has made for {first}"),
            more => format!("the reservations that SRP has made for {first} and {more} more"),
        });
        // What has not been confirmed can always be taken back, as it would be anyway.
        let mut is_undoing = || {
            next.is_none() && engine.status().is_ok_and(|it| it.is_some_and(|it| it.confirm_within.is_some()))
        };
        let loss = loss.filter(|_| !is_undoing());
        if let Some(loss) = loss.as_ref().filter(|_| !is_forced) {
            let help = "have the stations withdraw, or apply with --force, or start tsnd without --srp";
            return Err(Error::failed(format!("this would end {loss}; nothing was changed"), help));
        }
        let result = work(engine);
        self.look_again();
        result.map(|mut outcome| {
            outcome.warnings.extend(loss.map(|loss| format!("this ends {loss}")));
            outcome
        })
    }
}
