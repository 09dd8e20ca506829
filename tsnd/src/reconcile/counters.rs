//! What the BPF program has counted of a stream.

use std::collections::BTreeSet;

use nix::time::{ClockId, clock_gettime};
use tsn_profiles::config::{NodeStream, Recovery};
use tsn_profiles::{Nanos, NodeConfig};

use super::entries::{member_key, recovery_key, regulator_key};
use super::latent::LatentErrors;
use super::members::ways;
use super::snapshot::Snapshot;
use crate::api::{MemberStatus, RecoveryStatus, StreamStatus};
use crate::kernel::bpf::Program;
use crate::kernel::bpf::layout::{self, RecoveryCounters, Table};

/// Those that the kernel has.
pub(super) fn recoveries(
    stream: &NodeStream,
    program: Option<&Program>,
) -> Vec<(Recovery, RecoveryCounters)> {
    let outputs = stream.members().iter().flat_map(|member| &member.outputs);
    let read = |recovery: Recovery| {
        let value = program?.get(Table::Recoveries, &recovery_key(&stream.spec, recovery.number)).ok()?;
        let now = std::time::Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC).ok()?);
        Some((
            recovery,
            layout::recovery_counters(&value, stream.frer.as_ref()?, Nanos(now.as_nanos() as u64)),
        ))
    };
    outputs
        .filter_map(|output| output.recovery)
        .collect::<BTreeSet<_>>()
        .into_iter()
        .filter_map(read)
        .collect()
}

/// Adds to what the stream's filters have counted.
pub(super) fn add_to(
    status: &mut StreamStatus,
    config: &NodeConfig,
    actual: &Snapshot,
    program: &Program,
    latent: &LatentErrors,
) {
    let stream = &status.config;
    let count = |way: &super::members::Way<'_>| {
        let value = program.get(Table::MemberStates, &member_key(way, actual)).unwrap_or_default();
        let (frames, repeats) = layout::member_counters(&value);
        MemberStatus { ingress: way.ingress.cloned(), frames, repeats }
    };
    let members: Vec<MemberStatus> = ways(config, stream).iter().map(count).collect();
    if !members.is_empty() {
        status.frames = status.dropped + members.iter().map(|member| member.frames).sum::<u64>();
    }
    for egress in stream.egress.iter().filter(|egress| egress.regulation.is_some()) {
        let value = program.get(Table::Buckets, &regulator_key(&stream.spec, egress, actual));
        status.overdue += layout::bucket_drops(&value.unwrap_or_default());
    }
    status.dropped += status.overdue;
    status.members = if stream.members().is_empty() { Vec::new() } else { members };
    let recovery = |(recovery, counters): (Recovery, RecoveryCounters)| {
        let watch = latent.watches.get(&(stream.spec.name.clone(), recovery.number));
        let RecoveryCounters { passed, discarded, out_of_order, rogue, tagless, resets, lost } = counters;
        RecoveryStatus {
            number: recovery.number,
            passed,
            discarded,
            out_of_order,
            rogue,
            lost,
            tagless,
            resets,
            latent_error: watch.is_some_and(|watch| watch.is_raised),
            latent_errors: watch.map_or(0, |watch| watch.errors),
            latent_error_resets: watch.map_or(0, |watch| watch.resets),
        }
    };
    status.recoveries = recoveries(stream, Some(program)).into_iter().map(recovery).collect();
}
