//! A status as metrics.

use tsn_profiles::config::Frer;

use super::page::Page;
use crate::api::{
    ConfigState, ConfigStatus, PortStatus, RecoveryStatus, SrpStatus, Status, StreamStatus, SyncState,
    SynceState, TimeStatus,
};

pub(super) fn page(status: &Status) -> String {
    let mut page = Page::default();
    page.add("build_info", "The release that is running.", &[("version", &status.daemon_version)], 1);
    page.flag("healthy", "Whether `tsnctl status --check` would succeed.", &[], status.problems().is_empty());
    let is_applied = status.config.as_ref().is_some_and(|config| config.state == ConfigState::Applied);
    page.flag(
        "config_applied",
        "Whether there is a configuration, and the kernel has all of it.",
        &[],
        is_applied,
    );
    status.time.iter().for_each(|own| time(&mut page, own));
    status.config.iter().for_each(|own| config(&mut page, own));
    status.srp.iter().for_each(|own| srp(&mut page, own));
    if let Some(synce) = &status.synce {
        page.flag(
            "synce_locked",
            "Whether the DPLL is locked to a source.",
            &[],
            synce.state == SynceState::Locked,
        );
    }
    page.finish()
}

fn time(page: &mut Page, time: &TimeStatus) {
    use SyncState::{Alone, Grandmaster, Holdover, Locked, Unlocked};
    page.flag("synchronized", "Whether the node shares the network's time.", &[], time.synchronized);
    for state in [Locked, Grandmaster, Alone, Holdover, Unlocked] {
        page.flag(
            "sync_state",
            "Where the node's time stands.",
            &[("state", &state.to_string())],
            time.state == state,
        );
    }
    for clock in &time.clocks {
        let labels = [("clock", &*clock.name)];
        let help = "How far the clock is ahead of the network's time, by tsnd's estimate.";
        page.time("clock_offset_seconds", help, &labels, clock.offset_ns);
        let help = "By how much the clock is steered to run faster than its oscillator.";
        page.add("clock_frequency_ratio", help, &labels, clock.frequency_ppb / 1e9);
        page.add("clock_steps_total", "Steps that tsnd has made.", &labels, clock.steps);
        let help = "Changes that another program has made to the clock.";
        page.add("clock_foreign_changes_total", help, &labels, clock.foreign_changes);
    }
    for domain in &time.domains {
        let number = ("domain", &*domain.number.to_string());
        let help = "How far the node is ahead of the grandmaster, by its own estimate.";
        page.time("gptp_offset_seconds", help, &[number], domain.offset_ns);
        page.add("gptp_hops", "Hops from the grandmaster.", &[number], domain.steps_removed);
        if let Some(identity) = &domain.grandmaster {
            page.add("gptp_grandmaster_info", "The grandmaster.", &[number, ("identity", identity)], 1);
        }
        for port in &domain.ports {
            let labels = [number, ("port", &port.name)];
            page.flag("gptp_port_capable", "Whether the link is asCapable.", &labels, port.as_capable);
            page.time("gptp_link_delay_seconds", "The delay of the link.", &labels, port.link_delay_ns);
        }
    }
    // Every domain has the same counters.
    for port in time.domains.iter().take(1).flat_map(|domain| &domain.ports) {
        for (event, count) in &port.counters {
            let labels = [("port", &*port.name), ("event", event)];
            page.add("gptp_events_total", "Messages and faults.", &labels, count);
        }
    }
}

fn config(page: &mut Page, config: &ConfigStatus) {
    page.add("repairs_total", "Times that tsnd has put the kernel right by itself.", &[], config.repairs);
    config.ports.iter().for_each(|own| port(page, own));
    config.streams.iter().for_each(|own| stream(page, own));
}

fn port(page: &mut Page, port: &PortStatus) {
    let name = ("port", &*port.config.name);
    page.flag(
        "port_up",
        "Whether the port is there, with a link.",
        &[name],
        port.chip.is_some() && !port.link_down,
    );
    for (index, (queue, counters)) in port.config.queues.iter().zip(&port.counters).enumerate() {
        let (index, role) = (("queue", &*index.to_string()), ("role", &*queue.role.to_string()));
        page.add(
            "queue_sent_frames_total",
            "Frames that the queue has sent.",
            &[name, index, role],
            counters.sent,
        );
        // etf has no limit, and drops only for a frame's time. The other qdiscs drop only for their limit.
        let cause = ("cause", if queue.launch_delta.is_some() { "launch-time" } else { "full" });
        let help = "Frames that the queue has dropped.";
        page.add("queue_dropped_frames_total", help, &[name, index, role, cause], counters.dropped);
    }
}

fn stream(page: &mut Page, stream: &StreamStatus) {
    let name = ("stream", &*stream.config.spec.name);
    let bound = i64::try_from(stream.config.latency.0).ok();
    page.time("stream_bound_seconds", "The planned bound on the stream's latency.", &[name], bound);
    page.add("stream_frames_total", "The stream's frames that this node has seen.", &[name], stream.frames);
    let excess = stream.dropped.saturating_sub(stream.mistimed + stream.overdue);
    for (cause, count) in [("excess", excess), ("mistimed", stream.mistimed), ("overdue", stream.overdue)] {
        let help = "The stream's frames that policing or a regulator has dropped.";
        page.add("stream_dropped_frames_total", help, &[name, ("cause", cause)], count);
    }
    for (index, member) in stream.members.iter().enumerate() {
        let labels = [
            name,
            ("member", &index.to_string()),
            ("port", member.ingress.as_deref().unwrap_or(Frer::INTERFACE)),
        ];
        page.add("frer_member_frames_total", "Copies that have come by one way.", &labels, member.frames);
        let help = "Copies that individual recovery has dropped.";
        page.add("frer_member_repeats_total", help, &labels, member.repeats);
    }
    stream.recoveries.iter().for_each(|own| recovery(page, name, own));
}

fn recovery(page: &mut Page, stream: (&'static str, &str), recovery: &RecoveryStatus) {
    let number = ("recovery", &*recovery.number.to_string());
    let RecoveryStatus { passed, discarded, rogue, tagless, .. } = *recovery;
    for (fate, count) in
        [("passed", passed), ("discarded", discarded), ("rogue", rogue), ("tagless", tagless)]
    {
        page.add(
            "frer_frames_total",
            "Frames that a recovery has judged.",
            &[stream, number, ("fate", fate)],
            count,
        );
    }
    let labels = [stream, number];
    let help = "Frames that were passed though their number was not the next.";
    page.add("frer_out_of_order_frames_total", help, &labels, recovery.out_of_order);
    page.add("frer_lost_frames_total", "Numbers that came by no path.", &labels, recovery.lost);
    page.add("frer_resets_total", "Times that the recovery has started anew.", &labels, recovery.resets);
    page.flag("frer_latent_error", "Whether a path brings too few frames.", &labels, recovery.latent_error);
}

fn srp(page: &mut Page, srp: &SrpStatus) {
    for port in &srp.ports {
        let labels = [("port", &*port.name)];
        let help = "What SRP has reserved of the port.";
        page.add("srp_reserved_bytes_per_second", help, &labels, port.reserved.0 / 8);
        let help = "SRP frames that could not be read.";
        page.add("srp_malformed_frames_total", help, &labels, port.malformed_frames);
    }
}
