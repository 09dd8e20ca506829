//! One kernel clock, with the record of its steering and of how it runs against the raw clock.

use std::time::Duration;

use tsn_ptp::{Line, Servo, Span, StepPolicy, Time, Tracker};

use crate::kernel::Result;
use crate::kernel::clock::{self, Clock, Sample, Steering};

/// Reading a NIC's clock over a busy bus can be this far off.
const LARGEST_SAMPLE_NOISE: Span = Span::from_nanos(10_000);
/// A reading this far from what was expected, and its drift, means that the clock was stepped.
const LEAST_STEP_NS: f64 = 50_000.0;
const DRIFT: f64 = 20e-6;
const UNKNOWN_DRIFT: f64 = 1e-3;
const LEAST_FREQUENCY_CHANGE: f64 = 1e-9;
/// The age that a timestamp can have when it is read, at least and at most.
const AGES_NS: std::ops::Range<i64> = -200_000..900_000_000;

/// What somebody else has done to a clock since it was last looked at.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Disturbance {
    Stepped(Span),
    Retuned,
    /// An adapter reset has put it at UTC, as the i210's driver does. It has been put back.
    Reset(Span),
}

#[derive(Debug)]
pub(super) struct Disciplined {
    /// The N of `/dev/ptpN`; `None` for the system clock.
    pub(super) index: Option<u32>,
    pub(super) clock: Clock,
    servo: Servo,
    /// The free-running time as a function of the raw clock.
    oscillator: Tracker,
    /// The same through the last sample, until the tracker has two.
    last_sample: Line,
    pub(super) steering: Steering,
    pub(super) steered: bool,
    pub(super) offset: Option<Span>,
    pub(super) steps: u64,
    pub(super) foreign_changes: u64,
    pub(super) last_foreign_change: Option<Duration>,
}

impl Disciplined {
    pub(super) fn open(index: Option<u32>, policy: StepPolicy) -> Result<Self> {
        let mut clock = index.map_or_else(|| Ok(Clock::system()), Clock::open)?;
        let (steering, Sample { reference, reading }) = (clock.steering()?, clock.sample()?);
        let mut oscillator = Tracker::new(LARGEST_SAMPLE_NOISE);
        oscillator.observe(reference, reading);
        Ok(Self {
            index,
            servo: Servo::new(policy, reading, steering.frequency, clock.largest_frequency),
            clock,
            oscillator,
            last_sample: Line { at: reference, value: reading, rate: 0.0 },
            steering,
            steered: false,
            offset: None,
            steps: 0,
            foreign_changes: 0,
            last_foreign_change: None,
        })
    }

    pub(super) fn name(&self) -> String {
        self.index.map_or_else(|| "system".into(), |index| format!("/dev/ptp{index}"))
    }

    /// The free-running time as a function of the raw clock.
    pub(super) fn free_from_raw(&self) -> Line {
        self.oscillator.line().unwrap_or(self.last_sample)
    }

    /// The reading as a function of the free-running time.
    pub(super) fn reading_from_free(&self) -> Line {
        self.servo.line()
    }

    pub(super) fn free_now(&self) -> Time {
        self.free_from_raw().value_at(clock::raw_now())
    }

    /// The free-running time of a timestamp. `None` if the clock cannot have read that lately.
    pub(super) fn free_time(&self, reading: Time) -> Option<Time> {
        let now = self.free_now();
        Some(self.servo.free_time(reading, now)).filter(|&free| AGES_NS.contains(&(now - free).nanos()))
    }

    /// Compares the clock with the raw one. What others have done to it is folded into the record of
    /// steering, so the free-running time never jumps, and no jump is ever relayed.
    pub(super) fn observe(&mut self) -> Result<Option<Disturbance>> {
        self.steering = self.clock.steering()?;
        let retuned_by = (self.steering.frequency - self.servo.line().rate).abs();
        let expected = self.free_from_raw().then(&self.servo.line());
        let drift = retuned_by + if self.oscillator.line().is_some() { DRIFT } else { UNKNOWN_DRIFT };
        let surprise = |sample: Sample| sample.reading - expected.value_at(sample.reference);
        let is_step = |sample: Sample| {
            surprise(sample).abs().nanos_f64()
                > LEAST_STEP_NS + drift * (sample.reference - expected.at).nanos_f64()
        };

        let mut sample = self.clock.sample()?;
        if is_step(sample) {
            // One odd reading may only have been interrupted.
            sample = self.clock.sample()?;
        }
        let disturbance = match surprise(sample) {
            by if is_step(sample) && self.looks_reset(by, sample) => {
                self.clock.step(-by)?;
                self.steps += 1;
                return Ok(Some(Disturbance::Reset(by)));
            }
            by if is_step(sample) => Some(Disturbance::Stepped(by)),
            _ => (retuned_by > LEAST_FREQUENCY_CHANGE || self.steering.kernel_loop)
                .then_some(Disturbance::Retuned),
        };
        if disturbance.is_some() {
            self.servo.note(
                self.free_from_raw().value_at(sample.reference),
                Some(surprise(sample)),
                self.steering.frequency,
            );
            if self.steered {
                self.foreign_changes += 1;
                self.last_foreign_change = Some(clock::uptime());
            }
        }
        let free = self.servo.line().inverse().value_at(sample.reading);
        self.oscillator.observe(sample.reference, free);
        self.last_sample = Line { at: sample.reference, value: free, rate: 0.0 };
        Ok(disturbance)
    }

    fn looks_reset(&self, step: Span, sample: Sample) -> bool {
        let at_utc = (sample.reading - clock::utc_now()).abs() < Span::from_nanos(10_000_000);
        self.index.is_some() && at_utc && step.abs() > Span::from_nanos(500_000_000)
    }

    /// Measures the offset from `target`, which is a function of this clock's free-running time.
    pub(super) fn compare(&mut self, target: &Line) -> Span {
        *self.offset.insert(self.servo.offset(self.free_now(), target))
    }

    /// Returns the step, if it took one.
    pub(super) fn steer(&mut self, target: &Line, horizon: Duration) -> Result<Option<Span>> {
        // The record changes only once the kernel has agreed.
        let mut servo = self.servo.clone();
        let correction = servo.steer(self.free_now(), target, horizon);
        self.clock.set_frequency(correction.frequency)?;
        correction.step.map(|step| self.clock.step(step)).transpose()?;
        (self.servo, self.steered) = (servo, true);
        self.steps += u64::from(correction.step.is_some());
        Ok(correction.step)
    }

    /// Stops slewing, and leaves the clock at `rate`.
    pub(super) fn coast(&mut self, rate: f64) -> Result<()> {
        self.clock.set_frequency(rate)?;
        self.servo.note(self.free_now(), None, rate);
        Ok(())
    }

    pub(super) fn set_tai_offset(&mut self, seconds: i32) -> Result<()> {
        self.clock.set_tai_offset(seconds)?;
        let step = Span::from_nanos(i64::from(seconds - self.steering.tai_offset) * 1_000_000_000);
        self.servo.note(self.free_now(), Some(step), self.servo.line().rate);
        self.steering.tai_offset = seconds;
        Ok(())
    }
}
