//! Which sources may be followed, and which of them is best.

use super::config::{Priority, Source};
use super::echo::is_loop;
use super::esmc::Offer;
use super::node::Node;
use super::quality::{NOT_ENHANCED, Quality};

/// Why a source cannot be selected.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Unfit {
    NoPin,
    LinkDown,
    Silent,
    TimedOut,
    UnknownQuality,
    DoNotUse,
    Loop,
    MayBeLoop,
    Restoring,
    Yielding,
    NoLock,
    GptpUnlocked,
    NoPriority,
    NotTheManualOne,
}

impl Node {
    pub(super) fn decode(&self, offer: Offer) -> Option<Quality> {
        let extended = offer.extended.filter(|_| self.config.extended_tlv);
        self.config.option.decode(offer.code, extended.map_or(NOT_ENHANCED, |(code, _)| code))
    }

    pub(super) fn quality_of(&self, source: Source) -> Option<Quality> {
        match source {
            Source::Input(index) => Some(self.config.inputs[index].quality),
            Source::Port(port) => self.decode(self.channels[port].heard()?),
            Source::Gptp => Some(self.config.gptp_quality),
        }
    }

    pub(super) fn fitness(&self, source: Source) -> Result<(), Unfit> {
        match self.config.manual {
            _ if source != Source::Gptp && !self.has_pin(source) => return Err(Unfit::NoPin),
            Some(only) if only != source => return Err(Unfit::NotTheManualOne),
            None if self.config.priority(source) == Priority::NEVER => return Err(Unfit::NoPriority),
            _ => {}
        }
        match source {
            Source::Port(port) => self.port_fitness(port)?,
            Source::Gptp if !self.gptp_is_locked => return Err(Unfit::GptpUnlocked),
            _ => {}
        }
        match self.failed.get(&source) {
            Some(retry) if self.now < *retry || self.can_watch(source) => Err(Unfit::NoLock),
            _ => Ok(()),
        }
    }

    fn port_fitness(&self, port: usize) -> Result<(), Unfit> {
        let channel = &self.channels[port];
        let chain = channel.heard_chain().filter(|_| self.config.extended_tlv);
        Err(match channel.heard().map(|offer| self.decode(offer)) {
            _ if !channel.is_up => Unfit::LinkDown,
            None if channel.has_failed => Unfit::TimedOut,
            None => Unfit::Silent,
            Some(None) => Unfit::UnknownQuality,
            Some(Some(quality)) if !quality.is_usable() => Unfit::DoNotUse,
            _ if chain.is_some_and(|chain| is_loop(chain, self.identity)) => Unfit::Loop,
            _ if self.now < channel.restored_at && self.config.manual.is_none() => Unfit::Restoring,
            _ if self.now < self.backoffs[port] => Unfit::Yielding,
            _ if self.may_be_loop(port) => Unfit::MayBeLoop,
            _ => return Ok(()),
        })
    }

    /// A longer chain from our own originator may run through us. A better priority is the user's word that
    /// it does not.
    fn may_be_loop(&self, port: usize) -> bool {
        let Some(chain) = self.channels[port].heard_chain().filter(|_| self.config.extended_tlv) else {
            return false;
        };
        let (source, priority) = (Source::Port(port), |source| self.config.priority(source));
        let is_preferred = self.selected().is_some_and(|present| priority(source) < priority(present));
        self.selected() != Some(source)
            && (self.echoes.may_echo_past(self.now, chain)
                || self.echoes.may_echo_present(chain) && !is_preferred)
    }

    /// By quality level, then priority, then type, then number. The better is the lesser.
    fn rank(&self, source: Source) -> (Option<Quality>, Priority, Source) {
        (self.quality_of(source).filter(|_| self.config.use_quality), self.config.priority(source), source)
    }

    pub(super) fn is_better(&self, source: Source, than: Source) -> bool {
        self.rank(source) < self.rank(than)
    }

    pub(super) fn best(&self) -> Option<Source> {
        let fit = self.config.sources().filter(|source| self.fitness(*source).is_ok());
        fit.min_by_key(|source| self.rank(*source))
    }

    pub(super) fn worth_watching(&self) -> Vec<Source> {
        let is_better = |source| self.selected().is_none_or(|present| self.is_better(source, present));
        let due = self.failed.iter().filter(|(_, retry)| **retry <= self.now).map(|(source, _)| *source);
        let mut inputs: Vec<Source> =
            due.filter(|&source| self.can_watch(source) && is_better(source)).collect();
        inputs.sort_by_key(|source| self.rank(*source));
        inputs
    }
}
