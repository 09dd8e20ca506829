//! Makes way for a stream of rank 0, at the cost of as few of rank 1 as will do.

use std::cmp::Reverse;

use super::admit::Admission;
use super::refusal::FailureCode;
use super::state::{Change, Position};

impl Admission<'_> {
    pub(super) fn displace_for(&mut self, index: usize) {
        let Some(failure) = self.refused.get(&index).cloned() else { return };
        let (context, state) = (self.context, &mut *self.state);
        let Ok(route) = state.router.first(context.network, &state.loads, &context.streams[index]) else {
            return;
        };
        // Those at the bottleneck go first, and of them the latest.
        let mut rivals = Vec::new();
        for port in route.ports() {
            let bundles = state.loads[port]
                .timetable
                .reservations
                .iter()
                .filter_map(|it| state.schedule.bundle(it.bundle as usize));
            let is_lesser = |stream: usize| context.streams[stream].request.rank > 0;
            let bundles = bundles
                .map(|placed| &placed.bundle.members)
                .filter(|members| members.iter().all(|it| is_lesser(it.stream)));
            let flows =
                state.analysis.crossing(port).map(|(stream, ..)| stream).filter(|&stream| is_lesser(stream));
            rivals.extend(
                bundles
                    .map(|members| members[0].stream)
                    .chain(flows)
                    .map(|rival| (Some(port) != failure.port, Reverse(rival))),
            );
        }
        rivals.sort_unstable();

        let (mut removal, mut removed) = (Change::default(), Vec::<Position>::new());
        let mut rest = &rivals[..];
        while !rest.is_empty() && !self.state.is_admitted(index) {
            let batch;
            (batch, rest) = rest.split_at(removed.len().clamp(1, rest.len()));
            removed.extend(
                batch
                    .iter()
                    .filter_map(|&(_, Reverse(rival))| self.state.remove(context, rival, &mut removal)),
            );
            if self.state.settle(context, &mut removal).is_ok() && self.admit_one(index).is_ok() {
                self.note(index, Ok(()));
            }
        }
        if !self.state.is_admitted(index) {
            return self.state.roll_back(context, removal);
        }
        let reason = format!("{:?}, of rank 0, has taken its place", context.streams[index].request.name);
        let displaced =
            FailureCode::Displaced.because(reason, "join it again, which looks for another place");
        for position in removed.into_iter().rev() {
            let streams = position.streams();
            let restored = self.state.attempt(context, |state, change| {
                state.restore(context, position, change).ok_or_else(|| displaced.clone())
            });
            let displaced = failure.port.map_or(displaced.clone(), |port| displaced.clone().at(port));
            self.refused.extend(
                streams.into_iter().filter(|_| restored.is_err()).map(|stream| (stream, displaced.clone())),
            );
        }
    }
}
