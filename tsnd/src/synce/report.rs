//! The state of SyncE, for the status and the log.

use super::config::Source;
use super::esmc::Offer;
use super::runner::Runner;
use super::selection::Unfit;
use crate::api::{DpllStatus, EsmcPortStatus, FrequencySource, SynceState, SynceStatus};
use crate::kernel::dpll::Lock;

impl Runner {
    fn state(&self) -> SynceState {
        let has_locked = self.equipment.as_ref().is_some_and(|dpll| dpll.device.lock != Lock::Unlocked);
        match self.node.selected() {
            _ if self.node.is_listening() => SynceState::Acquiring,
            Some(Source::Gptp) => SynceState::Gptp,
            Some(_) if self.node.is_locked() => SynceState::Locked,
            Some(_) if !self.node.is_overdue() => SynceState::Acquiring,
            _ if has_locked => SynceState::Holdover,
            _ => SynceState::FreeRunning,
        }
    }

    fn level(&self, offer: Offer) -> String {
        self.node.decode(offer).map_or_else(|| format!("{:#x}", offer.code), |level| level.name().into())
    }

    fn explain_no_pin(&self, source: Source) -> &'static str {
        let port = if let Source::Port(index) = source { Some(&self.ports[index]) } else { None };
        match port {
            Some(None) => "there is no such interface",
            Some(Some(port)) if port.pin.is_none() => "it has no DPLL",
            _ if self.fault.is_some() => "the DPLL is out of control",
            Some(_) if self.equipment.is_some() => "it is on another DPLL than the first port",
            Some(_) => "its pin leads to no Ethernet clock",
            None => "no DPLL has this input",
        }
    }

    fn reason(&self, source: Source) -> Option<&'static str> {
        Some(match self.node.fitness(source) {
            Ok(()) if self.node.selected() == Some(source) && self.node.is_overdue() => {
                "the DPLL does not lock to it"
            }
            Ok(()) => return None,
            Err(Unfit::NoPin) => self.explain_no_pin(source),
            Err(Unfit::LinkDown) => "the link is down",
            Err(Unfit::Silent) => "no ESMC has come",
            Err(Unfit::TimedOut) => "its ESMC has stopped",
            Err(Unfit::UnknownQuality) => "its quality code is not of this network option",
            Err(Unfit::DoNotUse) => "it says do-not-use",
            Err(Unfit::Loop) => "it would close a timing loop",
            Err(Unfit::MayBeLoop) => "it may have its frequency from this node",
            Err(Unfit::Restoring) => "it is waiting to be restored",
            Err(Unfit::Yielding) => "the neighbour may choose first",
            Err(Unfit::NoLock) => "the DPLL does not lock to it",
            Err(Unfit::GptpUnlocked) => "gPTP is not locked to a master",
            Err(Unfit::NoPriority) => "it has no priority",
            Err(Unfit::NotTheManualOne) => "it is not the manual source",
        })
    }

    fn source(&self, source: Source) -> FrequencySource {
        let node = &self.node;
        FrequencySource {
            name: node.config.name(source).into(),
            kind: match source {
                Source::Input(_) => "input",
                Source::Port(_) => "port",
                Source::Gptp => "gptp",
            }
            .into(),
            priority: node.config.priority(source).0,
            quality: node.quality_of(source).map(|level| level.name().into()),
            reason: self.reason(source).map(str::to_owned),
        }
    }

    fn port(&self, index: usize) -> EsmcPortStatus {
        let channel = &self.node.channels[index];
        let counters = [
            ("rx", channel.counters.received),
            ("rx-events", channel.counters.received_events),
            ("tx", channel.counters.sent),
            ("tx-events", channel.counters.sent_events),
            ("malformed", channel.counters.malformed),
            ("timeouts", channel.counters.timeouts),
        ];
        EsmcPortStatus {
            name: self.node.config.ports[index].name.clone(),
            hears: channel.heard().map(|offer| self.level(offer)),
            announces: channel.announced().map(|offer| self.level(offer)),
            originator: channel.heard_chain().map(|chain| chain.originator.to_string()),
            hops: channel.heard_chain().map(|chain| chain.length()),
            counters: counters.into_iter().map(|(name, count)| (name.into(), count)).collect(),
        }
    }

    fn warnings(&self) -> Vec<String> {
        let fault = self.fault.iter().map(|error| {
            format!("cannot control the DPLL, so every port announces do-not-use: the kernel says: {error}")
        });
        let refusal = self.equipment.iter().flat_map(|dpll| &dpll.refusal).map(|(source, error)| {
            format!("cannot connect {}: the kernel says: {error}", self.node.config.name(*source))
        });
        fault.chain(refusal).collect()
    }

    pub(super) fn status(&self) -> SynceStatus {
        let (node, config) = (&self.node, &self.node.config);
        let quality = if node.dpll.is_some() { node.quality() } else { config.option.do_not_use() };
        SynceStatus {
            state: self.state(),
            source: node.selected().map(|source| config.name(source).into()),
            quality: quality.name().into(),
            network_option: config.option as u8,
            manual_source: config.manual.map(|source| config.name(source).into()),
            identity: node.identity.to_string(),
            dpll: self.equipment.as_ref().map(|dpll| DpllStatus {
                id: dpll.device.id.0,
                driver: dpll.device.driver.clone(),
                mode: if dpll.device.is_automatic { "automatic" } else { "manual" }.into(),
            }),
            sources: config.sources().map(|source| self.source(source)).collect(),
            ports: (0..self.ports.len()).map(|index| self.port(index)).collect(),
            warnings: self.warnings(),
        }
    }

    pub(super) fn log(&mut self) {
        if self.node.is_listening() {
            return;
        }
        let status = self.status();
        for source in &status.sources {
            let heard = status
                .ports
                .iter()
                .find(|port| port.name == source.name)
                .and_then(|port| port.hears.as_ref());
            let heard = heard.map(|level| format!("hears {level}; ")).unwrap_or_default();
            let standing = source.reason.as_deref().unwrap_or("usable");
            self.journal.state(format!("SyncE source {}", source.name), format!("{heard}{standing}"));
        }
        if self.equipment.is_some() || self.fault.is_some() {
            let state =
                if status.warnings.is_empty() { "in order".into() } else { status.warnings.join("; ") };
            self.journal.state("SyncE DPLL".into(), state);
        }
        self.journal.state("SyncE".into(), status.to_string());
    }
}
