use std::cell::Cell;

use super::*;

const STEPS: [&str; 4] = ["check", "apply", "verify", "confirm"];
const TIMING: Timing = Timing { timeout: Duration::from_secs(1), confirm_within: Duration::from_secs(60) };

#[derive(Debug, Clone, Copy, PartialEq)]
enum Fault {
    Refuses,
    LosesTheRequest,
    LosesTheAnswer,
}

#[derive(Debug, Default)]
struct Model {
    has_timer: bool,
    fault: Option<(&'static str, Fault)>,
    is_cut_off: bool,
    is_new: bool,
    is_confirmed: bool,
}

impl Model {
    fn take(&mut self, step: &str, act: fn(&mut Self)) -> Result<(), Error> {
        let fault = self.fault.filter(|(at, _)| *at == step).map(|(_, fault)| fault);
        if !self.is_cut_off && fault.is_none_or(|fault| fault == Fault::LosesTheAnswer) {
            act(self);
        }
        self.is_cut_off |= fault.is_some_and(|fault| fault != Fault::Refuses);
        if self.is_cut_off || fault.is_some() {
            Err(Error::new(ErrorKind::Unreachable, step, ""))
        } else {
            Ok(())
        }
    }

    /// Once its timer has run out.
    fn ends_new(&self) -> bool {
        self.is_new && (self.is_confirmed || !self.has_timer)
    }
}

impl Member for Model {
    fn check(&mut self, _: &mut Effects, _: Instant) -> Result<bool, Error> {
        self.take("check", |_| {}).map(|()| true)
    }
    fn has_timer(&self) -> bool {
        self.has_timer
    }
    fn apply(&mut self, _: &mut Effects, _: Duration, _: Instant) -> Result<(), Error> {
        self.take("apply", |model| model.is_new = true)
    }
    fn verify(&mut self, _: Instant) -> Result<(), Error> {
        self.take("verify", |_| {})
    }
    fn confirm(&mut self, _: Instant) -> Result<(), Error> {
        self.take("confirm", |model| model.is_confirmed = true)
    }
    fn undo(&mut self, _: Instant) -> Result<(), Error> {
        self.take("undo", |model| model.is_new = false)
    }
    fn finish(&mut self, _: State, _: Instant) -> Option<String> {
        None
    }
}

fn deploy(models: &mut [Model], is_interrupted: impl Fn() -> bool) -> (bool, Vec<Fate>) {
    let members = models.iter_mut().map(|model| (String::new(), model as &mut dyn Member));
    let mut transaction = Transaction::new(members, TIMING);
    (transaction.check() && transaction.commit(is_interrupted), transaction.finish())
}

#[test]
fn whatever_fails_when_no_node_is_reported_as_other_than_it_is() {
    let kinds = [Fault::Refuses, Fault::LosesTheRequest, Fault::LosesTheAnswer];
    let faults =
        || STEPS.into_iter().flat_map(move |step| kinds.map(|kind| Some((step, kind)))).chain([None]);
    for (timed, untimed) in faults().flat_map(|first| faults().map(move |second| (first, second))) {
        let mut models = [(true, None), (true, timed), (false, untimed), (false, None)]
            .map(|(has_timer, fault)| Model { has_timer, fault, ..Model::default() });
        let (is_done, fates) = deploy(&mut models, || false);
        assert_eq!(is_done, timed.is_none() && untimed.is_none());
        assert_eq!(is_done, fates.iter().all(|fate| fate.error.is_none()));
        for (model, fate) in models.iter().zip(&fates) {
            assert!(fate.error.is_none() || model.fault.is_some());
            if fate.state == State::Unknown {
                let was_confirming = model.fault.is_some_and(|(step, _)| step == "confirm");
                assert!(model.is_cut_off && (was_confirming || !model.has_timer), "{model:?}");
            } else {
                assert_eq!((model.ends_new(), fate.state == State::Applied), (is_done, is_done), "{model:?}");
            }
        }
        if timed.is_some_and(|(step, _)| step != "confirm") {
            assert_eq!(fates[3].state, State::Old, "one without a timer was touched too early");
        }
    }
}

#[test]
fn an_interrupt_before_the_confirm_undoes_all() {
    for looks in 0..3 {
        let mut models = [true, false].map(|has_timer| Model { has_timer, ..Model::default() });
        let left = Cell::new(looks);
        let (is_done, _) = deploy(&mut models, || left.replace(left.get() - 1) == 0);
        assert!(!is_done && models.iter().all(|model| !model.is_new));
    }
}
