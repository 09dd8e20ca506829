//! Has the engine put the node's reservations into the kernel, and tells the node what is there.
//!
//! Each round is one job of the engine's, so that no apply of a user's can come between a look and a change.

use std::time::{Duration, Instant};

use tracing::{info, warn};
use tsn_profiles::{Bytes, NodeConfig};

use super::{Phase, SrpService, config, vlans};
use crate::api::hybrid::{Answers, Reservation};
use crate::api::{ApplyOptions, ConfigState, Error};
use crate::kernel::link;
use crate::kernel::netlink::Netlink;
use crate::reconcile::Engine;

const AUDIT_INTERVAL: Duration = Duration::from_secs(2);
/// Between rounds, so that a restless neighbour cannot keep the engine and the disk busy.
const PAUSE: Duration = Duration::from_millis(20);
const TAKEN: &str =
    "tsnd has a configuration that was applied to it, which SRP leaves alone; `tsnctl clear` makes way";

pub(super) fn run(service: &SrpService) {
    let (mut revision, mut audit_at) = (0, Instant::now());
    loop {
        let limit = audit_at.saturating_duration_since(Instant::now());
        let mut core = service.wait_until(limit, |core| core.is_poked || core.node.revision() != revision);
        let audits = std::mem::take(&mut core.is_poked) || audit_at <= Instant::now();
        revision = core.node.revision();
        drop(core);
        if audits {
            audit_at = Instant::now() + AUDIT_INTERVAL;
        }
        let own = service.clone();
        if service.0.engine.run(move |engine| Ok(own.round(engine, audits))) != Ok(Phase::Running) {
            return;
        }
        std::thread::sleep(PAUSE);
    }
}

/// Whether the kernel has all of the engine's configuration.
fn is_applied(engine: &mut Engine) -> bool {
    engine.status().is_ok_and(|status| status.is_none_or(|it| it.state == ConfigState::Applied))
}

impl SrpService {
    fn round(&self, engine: &mut Engine, audits: bool) -> Phase {
        let phase = self.lock().phase;
        if phase != Phase::Running {
            return phase;
        }
        let streams =
            if self.0.is_hybrid { self.check_answer(engine, audits) } else { self.install(engine, audits) };
        let vlans = vlans::follow(self, engine.config());
        let problems: Vec<String> =
            [streams, vlans].into_iter().filter_map(Result::err).map(|it| it.message).collect();
        let known = std::mem::replace(&mut self.lock().kernel_problems, problems.clone());
        problems.iter().filter(|it| !known.contains(it)).for_each(|it| warn!("SRP: {it}"));
        phase
    }

    /// In the hybrid model the planner applies, and we only look. Its answer counts once it is
    /// confirmed, as only then do the other bridges have their part.
    fn check_answer(&self, engine: &mut Engine, audits: bool) -> Result<(), Error> {
        if !audits {
            return Ok(());
        }
        let status = engine.status()?;
        if status.as_ref().is_some_and(|status| status.confirm_within.is_some()) {
            let reservations = self.lock().node.reservations();
            let carried = config::carried(engine.config(), &reservations);
            self.change(|core, _| core.node.set_installed(carried));
            return Ok(());
        }
        let answer = engine.config().and_then(Answers::find);
        let (has_answer, answer) = (answer.is_some(), answer.unwrap_or_default());
        let problems = status.map(|status| status.problems).unwrap_or_default();
        let installed =
            without_faulty_ports(config::carried(engine.config(), &answer.reservations), &problems);
        self.change(|core, _| {
            core.has_answer = has_answer;
            core.node.set_answer(answer, installed);
        });
        Ok(())
    }

    fn install(&self, engine: &mut Engine, audits: bool) -> Result<(), Error> {
        let is_free = |config: &NodeConfig| config.ports.is_empty() || config::reservations(config).is_some();
        let is_taken = !engine.config().is_none_or(is_free);
        let wanted = self.change(|core, now| {
            core.node.set_obstacle(is_taken.then(|| TAKEN.to_owned()));
            let frames = core.node.advance(now);
            core.outbox.extend(frames);
            core.node.reservations()
        });
        if is_taken || (wanted.is_empty() && engine.config().is_none_or(|config| config.ports.is_empty())) {
            return Ok(());
        }
        let ports = self.running_ports(engine.config())?;
        let mut used = wanted.iter().flat_map(|it| it.egress.iter().chain(&it.ingress));
        if !used.all(|name| ports.iter().any(|port| port.name == *name)) {
            // The engine would refuse. The link comes back, or else the node gives it up.
            return Ok(());
        }
        let mut apply = |ports: &[config::Port]| {
            let config = config::build(ports, &wanted)?;
            let is_new = engine.config() != Some(&config);
            if is_new || (audits && !is_applied(engine)) {
                engine.apply(config, &ApplyOptions::default())?;
            }
            if is_new {
                info!("streams that SRP has reserved: {}", wanted.len());
            }
            Ok(())
        };
        // The fault may be with a port that keeps its queues and no longer needs them.
        let is_spare =
            |port: &config::Port| port.has_queues && !wanted.iter().any(|it| it.egress.contains(&port.name));
        let needed: Vec<_> =
            ports.iter().map(|port| config::Port { has_queues: false, ..port.clone() }).collect();
        let result: Result<(), Error> = apply(&ports).or_else(|error: Error| {
            let blames_spare =
                ports.iter().any(|port| is_spare(port) && error.message.starts_with(&port.name));
            if blames_spare { apply(&needed) } else { Err(error) }
        });
        self.change(|core, now| match &result {
            Ok(()) => core.node.set_installed(wanted),
            Err(error) => core.node.refuse(&wanted, &error.message, now),
        });
        result
    }

    fn running_ports(&self, present: Option<&NodeConfig>) -> Result<Vec<config::Port>, Error> {
        let links = Netlink::open().and_then(|mut netlink| link::all(&mut netlink));
        let links = links.map_err(|error| Error::kernel("cannot read the ports", &error))?;
        let names = self.lock().ports.clone();
        let port = |(name, _): (String, bool)| {
            let link = links.iter().find(|link| link.name == name && link.is_running)?;
            let has_queues =
                present.iter().flat_map(|it| &it.ports).any(|it| it.name == name && !it.queues.is_empty());
            Some(config::Port {
                speed: super::wire::speed(&name),
                mtu: Bytes(link.mtu.into()),
                has_queues,
                name,
            })
        };
        Ok(names.into_iter().filter_map(port).collect())
    }
}

/// One listener's cable does not fail the others.
fn without_faulty_ports(mut reservations: Vec<Reservation>, problems: &[String]) -> Vec<Reservation> {
    let is_faulty =
        |port: &String| problems.iter().any(|it| it.split([' ', ':', ';']).any(|word| word == port));
    reservations.iter_mut().for_each(|it| it.egress.retain(|port| !is_faulty(port)));
    reservations.retain(|it| !it.egress.is_empty() && !it.ingress.iter().any(is_faulty));
    reservations
}
