//! One port, serving its queues from the most urgent down.

use std::collections::BTreeMap;

use super::curve::{Arrivals, Bucket, Service, bit_rate, bits, nanos, per_ns};
use super::staircase::{self, Stair, Traffic};
use crate::config::{Credit, QueueRole};
use crate::model::network::{Network, PortId};
use crate::plan::load::{PortLoad, QueueKey};
use crate::plan::refusal::{Failure, FailureCode};
use crate::plan::schedule::{Context, OpenTime, PortTiming, Timeline, cycle_pause, usable};
use crate::{BitRate, Nanos};

/// The default limit of 802.1Q on credit classes.
const CREDIT_SHARE: f64 = 0.75;
/// Sums of rates may differ by this much for floating point alone.
const ROUNDING: f64 = 1.0 + 1e-9;

/// All that enters one queue.
#[derive(Debug, Clone, Default)]
pub(super) struct Class {
    /// By where they come from.
    pub(super) inputs: Vec<Arrivals>,
    /// The same streams, by their bursts where that is known.
    pub(super) counted: Vec<Traffic>,
    pub(super) total: Bucket,
    /// What a cyclic queue sends on, and the most that it sends in one cycle.
    pub(super) output: Bucket,
    pub(super) batch: f64,
    pub(super) reserved: f64,
    pub(super) longest_frame: f64,
    pub(super) shortest_frame: Option<f64>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(in crate::plan) struct QueueBound {
    /// From entering the queue to the last bit's leaving the port. For guaranteed service, how far
    /// the port may lag behind a link of the stream's own rate.
    pub(in crate::plan) delay: Nanos,
    pub(in crate::plan) credit: Option<Credit>,
    /// The most that it sends in the long run, while its gate is open.
    pub(in crate::plan) rate: BitRate,
}

struct Server<'a> {
    context: Context<'a>,
    port: PortId,
    load: &'a PortLoad,
    hardware: bool,
    timing: PortTiming,
    gated: bool,
    open: OpenTime,
    line_rate: f64,
    /// What the more urgent queues may send, and the rate of those among them that have no shaper.
    ahead: Bucket,
    unshaped_rate: f64,
    /// The same as `ahead`, by its bursts where that is known.
    counted_ahead: Traffic,
    stream_rate: f64,
    idle_slopes: f64,
    longest_frame: f64,
}

pub(super) fn serve(
    context: Context<'_>,
    port: PortId,
    load: &PortLoad,
    mut classes: BTreeMap<QueueKey, Class>,
) -> Result<Vec<(QueueKey, QueueBound)>, Failure> {
    let network = context.network;
    let gates = Timeline::of(network, port, load, context.cqf_cycle)
        .ok()
        .flatten()
        .and_then(|timeline| timeline.open_time());
    let (timing, line_rate) = (PortTiming::of(network, port, load), per_ns(network.ports[port].speed));
    let best_effort = timing.blocking.0 as f64 * line_rate;
    let mut server = Server {
        context,
        port,
        load,
        hardware: network.node_of(port).hardware,
        timing,
        gated: gates.is_some(),
        open: gates.unwrap_or(OpenTime { share: 1.0, lag_ns: 0.0 }),
        line_rate,
        ahead: Bucket::default(),
        unshaped_rate: 0.0,
        counted_ahead: Traffic::default(),
        stream_rate: 0.0,
        idle_slopes: 0.0,
        longest_frame: classes.values().map(|class| class.longest_frame).fold(best_effort, f64::max),
    };
    let control = Bucket { burst: bits(network.control.burst), rate: per_ns(network.control.rate) };
    classes.insert(QueueKey::Gptp, Class { inputs: vec![vec![control]], total: control, ..Class::default() });
    let mut bounds = Vec::with_capacity(classes.len());
    while let Some((queue, class)) = classes.pop_first() {
        // On Linux, `blocking` has counted the other queues' frames already.
        let own = (queue.role() == QueueRole::Guaranteed).then_some(&class);
        let blockers =
            classes.values().chain(own).filter(|_| server.hardware).map(|class| class.longest_frame);
        bounds.push((queue, server.serve(queue, &class, blockers.fold(best_effort, f64::max))?));
    }
    Ok(bounds)
}

impl Server<'_> {
    fn network(&self) -> &Network {
        self.context.network
    }

    /// `blocking` is what less urgent queues may still send once this one is ready.
    fn serve(&mut self, queue: QueueKey, class: &Class, blocking: f64) -> Result<QueueBound, Failure> {
        let open_rate = self.line_rate * self.open.share;
        if queue != QueueKey::Gptp {
            self.stream_rate += class.total.rate;
            self.check_share("streams", self.stream_rate, open_rate * self.load.stream_share)?;
        }
        let left_over = open_rate - self.ahead.rate;
        self.check_share(
            "its queue",
            class.total.rate.max(f64::MIN_POSITIVE),
            left_over / ROUNDING / ROUNDING,
        )?;
        let held_up = self.line_rate * self.open.lag_ns + blocking + self.ahead.burst;
        let mut service = Service { rate: left_over, wait: held_up / left_over };
        let mut credit = None;
        if queue.role() == QueueRole::Credit {
            let (shaped, settings) = self.credit(queue, class, service)?;
            (service, credit) = (shaped, Some(settings));
        }
        let delay = match queue.role() {
            QueueRole::Cyclic => self.check_cycle(class, service)?,
            QueueRole::Guaranteed => {
                self.check_share("guaranteed rates", class.reserved, left_over * self.load.stream_share)?;
                service.wait
            }
            _ => {
                // Once a frame has started, it goes at the line rate.
                let frame = class.shortest_frame.filter(|_| self.hardware).unwrap_or(0.0);
                let wait = service.delay(&class.inputs) - frame / service.rate;
                let counted = (queue.role() == QueueRole::Priority)
                    .then(|| self.counted_wait(class, service, blocking, frame));
                counted.flatten().map_or(wait, |counted| counted.min(wait)) + frame / self.line_rate
            }
        };
        let sent = match credit {
            Some(credit) if self.hardware && !self.gated => {
                let slope = f64::from(credit.idle_slope_kbps) / 1e6;
                Bucket { burst: class.longest_frame * (1.0 - slope / self.line_rate), rate: slope }
            }
            None if queue == QueueKey::CYCLIC => class.output,
            None if self.hardware => class.total,
            _ => class.total.jittered(delay),
        };
        self.ahead += sent;
        if queue.role() == QueueRole::Priority {
            let later = if self.hardware { 0.0 } else { delay };
            for Traffic { stairs, rest } in &class.counted {
                self.counted_ahead
                    .stairs
                    .extend(stairs.iter().map(|stair| Stair { jitter: stair.jitter + later, ..*stair }));
                self.counted_ahead.rest += rest.jittered(later);
            }
        } else {
            self.counted_ahead.rest += sent;
        }
        self.unshaped_rate += if credit.is_none() { sent.rate } else { 0.0 };
        let kbps =
            credit.map_or(class.total.rate / self.open.share * 1e6, |credit| credit.idle_slope_kbps.into());
        Ok(QueueBound {
            delay: self.budgeted(queue, nanos(delay))?,
            credit,
            rate: BitRate(kbps.ceil() as u64) * 1000,
        })
    }

    fn counted_wait(&self, class: &Class, left_over: Service, blocking: f64, frame: f64) -> Option<f64> {
        let busy_period =
            (left_over.rate * left_over.wait + class.total.burst) / (left_over.rate - class.total.rate);
        let rate = self.line_rate * self.open.share;
        let port = Service { rate, wait: (self.line_rate * self.open.lag_ns + blocking) / rate };
        let inputs: Vec<_> = class
            .counted
            .iter()
            .zip(&class.inputs)
            .map(|(counted, buckets)| (counted, &buckets[..]))
            .collect();
        staircase::wait(
            port,
            &self.counted_ahead,
            &inputs,
            frame,
            Some(busy_period).filter(|time| (0.0..1e15).contains(time))?,
        )
    }

    fn budgeted(&self, queue: QueueKey, delay: Nanos) -> Result<Nanos, Failure> {
        match queue.pcp().and_then(|pcp| Some((pcp, self.network().class(self.port, pcp).delay_budget?))) {
            Some((pcp, budget)) if delay > budget => {
                let label = self.network().label(self.port);
                let reason = format!(
                    "the queue for PCP {pcp} on {label} would delay by {delay}, above its delay-budget of {budget}"
                );
                let help = format!("raise that delay-budget to {delay}, or send smaller bursts more often");
                Err(FailureCode::ClassBandwidth.because(reason, help).at(self.port))
            }
            budget => Ok(budget.map_or(delay, |(_, budget)| budget)),
        }
    }

    /// A shaper that gives the class its rate, although it is held up as `unshaped` says.
    fn credit(
        &mut self,
        queue: QueueKey,
        class: &Class,
        unshaped: Service,
    ) -> Result<(Service, Credit), Failure> {
        let link = &self.context.network.ports[self.port];
        // Hardware may gain no credit while a queue without a shaper sends.
        let (wait, gaining) = match self.hardware {
            true => {
                let meanwhile = self.unshaped_rate * self.longest_frame / self.line_rate;
                (
                    unshaped.wait + meanwhile / unshaped.rate,
                    self.open.share - self.unshaped_rate / self.line_rate,
                )
            }
            false => (unshaped.wait, self.open.share),
        };
        // Under taprio, every frame of any queue makes the kernel's cbs round its credit down to whole
        // bytes. The margin makes up for one byte in each shortest frame's time.
        let margin = if (self.gated || self.load.has_cycles()) && !self.timing.mode.hardware_timing {
            self.line_rate / 84.0
        } else {
            0.0
        };
        // The slope is in whole kbit/s. The subtraction keeps float error from adding one.
        let rounded = |slope: f64| usable(link).rounded_slope_kbps((slope * 1e6 - 1e-6).ceil());
        let needed = rounded(class.reserved / gaining + margin);
        let stated = queue.pcp().and_then(|pcp| self.network().class(self.port, pcp).idle_slope);
        let held = self.load.held.queues.get(&queue).map_or(0.0, |&kbps| f64::from(kbps));
        let kbps = stated.map_or(needed.max(held), |slope| rounded(per_ns(slope)));
        if kbps < needed {
            let (label, needed) = (self.network().label(self.port), bit_rate(needed / 1e6));
            let reason = format!(
                "its class needs an idle slope of {needed} on {label}, and has {}",
                bit_rate(kbps / 1e6)
            );
            return Err(FailureCode::ClassBandwidth
                .because(reason, format!("raise that idle-slope to {needed}"))
                .at(self.port));
        }
        let slope = kbps / 1e6;
        self.idle_slopes += slope;
        self.check_share("credit slopes", self.idle_slopes, self.line_rate * CREDIT_SHARE)?;
        self.check_share("its idle slope", (slope - margin) * self.open.share, unshaped.rate)?;
        let rate =
            if kbps > needed || stated.is_some() { (slope - margin) * gaining } else { class.reserved };
        let hi_credit_bytes = (slope * wait / 8.0).ceil();
        Ok((Service { rate, wait }, Credit::new(kbps as i32, hi_credit_bytes as i32, link.speed, link.mtu)))
    }

    /// One cycle's frames must be in the next node's queue before the cycle ends by its clock.
    fn check_cycle(&self, class: &Class, service: Service) -> Result<f64, Failure> {
        let (network, cycle) = (self.network(), self.context.cqf_cycle.unwrap_or_default());
        let link = &network.ports[self.port];
        let dead_time = cycle_pause(network, self.port)
            + link.propagation_delay
            + link.processing_delay
            + network.sync_error;
        let sending = nanos(service.wait + class.batch / service.rate);
        if sending + dead_time < cycle {
            return Ok(2.0 * cycle.0 as f64);
        }
        let label = network.label(self.port);
        let reason = format!(
            "one cycle's frames need {sending} on {label}, and its dead time is {dead_time}, in a cycle of {cycle}"
        );
        let help = format!("set cqf-cycle above {}, or send less", sending + dead_time);
        Err(FailureCode::ClassBandwidth.because(reason, help).at(self.port))
    }

    fn check_share(&self, what: &str, needed: f64, limit: f64) -> Result<(), Failure> {
        if needed <= limit * ROUNDING {
            return Ok(());
        }
        let [needed, limit] = [needed, limit].map(bit_rate);
        let gates = format!(", whose gates leave them {:.0}% of the time", self.open.share * 100.0);
        let label = self.network().label(self.port);
        let reason = format!(
            "{what} would need {needed} and may have {limit} on {label}{}",
            if self.gated { &gates } else { "" }
        );
        Err(FailureCode::ClassBandwidth.because(reason, "send less, or use a faster link").at(self.port))
    }
}
