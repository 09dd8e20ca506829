//! The system clock and NIC clocks: reading them against each other, stepping and steering them.
#![expect(unsafe_code, reason = "clock_adjtime and the PTP ioctls have no safe wrapper")]

use std::fs::File;
use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::errno::Errno;
use nix::time::{ClockId, clock_gettime};
use tsn_ptp::{Span, Time};

use super::Result;

const NANOS_PER_SECOND: i64 = 1_000_000_000;
/// The kernel counts frequency in parts per million, times 2¹⁶.
const FREQUENCY_UNIT: f64 = 1e-6 / 65536.0;
/// Microseconds a tick when the tick length is not being used to steer.
const NOMINAL_TICK: libc::c_long = 10_000;
const SYSTEM_LARGEST_FREQUENCY: f64 = 500e-6;
/// Readings of which the quickest is kept.
const READINGS: usize = 3;
/// Failures in a row after which precise cross-timestamps are given up.
const PRECISE_ATTEMPTS: u8 = 3;

/// `struct ptp_clock_time`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
struct PtpTime {
    seconds: i64,
    nanos: u32,
    reserved: u32,
}

impl From<PtpTime> for Time {
    fn from(time: PtpTime) -> Self {
        Self::from_nanos(i128::from(time.seconds) * i128::from(NANOS_PER_SECOND) + i128::from(time.nanos))
    }
}

/// `struct ptp_sys_offset_extended`.
#[repr(C)]
#[derive(Default)]
struct Extended {
    count: u32,
    reserved: [u32; 3],
    /// System, device, system.
    readings: [[PtpTime; 3]; 25],
}

mod ioctls {
    // struct ptp_clock_caps starts with the largest adjustment. struct ptp_sys_offset_precise has the
    // device's time, the real time, the raw time, and padding.
    nix::ioctl_read!(capabilities, b'=', 1, [i32; 20]);
    nix::ioctl_readwrite!(precise, b'=', 8, [super::PtpTime; 4]);
    nix::ioctl_readwrite!(extended, b'=', 9, super::Extended);
}

fn read(clock: ClockId) -> Result<Time> {
    let time = clock_gettime(clock)?;
    Ok(Time::from_nanos(
        i128::from(time.tv_sec()) * i128::from(NANOS_PER_SECOND) + i128::from(time.tv_nsec()),
    ))
}

/// The kernel's own clocks cannot fail to be read.
fn read_system(clock: ClockId) -> Time {
    read(clock).unwrap_or_default()
}

/// CLOCK_MONOTONIC_RAW, which nothing steers. Every other clock is compared with it.
pub(crate) fn raw_now() -> Time {
    read_system(ClockId::CLOCK_MONOTONIC_RAW)
}

/// The same clock, for timers.
pub(crate) fn uptime() -> Duration {
    Duration::from_nanos(raw_now().nanos() as u64)
}

pub(crate) fn tai_now() -> Time {
    read_system(ClockId::CLOCK_TAI)
}

pub(crate) fn utc_now() -> Time {
    read_system(ClockId::CLOCK_REALTIME)
}

/// CLOCK_TAI less CLOCK_MONOTONIC. Steering leaves it alone, so it changes with a step and only then.
pub(crate) fn step_mark() -> Span {
    let sample = quickest(|| {
        Ok((read_system(ClockId::CLOCK_MONOTONIC), tai_now(), read_system(ClockId::CLOCK_MONOTONIC)))
    });
    sample.map(|sample| sample.reading - sample.reference).unwrap_or_default()
}

/// Two clocks at one instant.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Sample {
    pub(crate) reference: Time,
    pub(crate) reading: Time,
}

/// Of several readings, each between two of the reference, the one with the least doubt.
fn quickest(mut sandwich: impl FnMut() -> Result<(Time, Time, Time)>) -> Result<Sample> {
    let mut best = sandwich()?;
    for _ in 1..READINGS {
        best = std::cmp::min_by_key(best, sandwich()?, |(before, _, after)| (*after - *before).abs());
    }
    let (before, reading, after) = best;
    Ok(Sample { reference: before + Span::from_nanos((after - before).nanos() / 2), reading })
}

fn against_raw(clock: ClockId) -> Result<Sample> {
    quickest(|| Ok((raw_now(), read(clock)?, raw_now())))
}

/// How a clock is compared with the raw one, from the best way down.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Method {
    /// The hardware latches both at once.
    Precise,
    /// The driver reads the system clock just before and after the NIC's.
    Extended,
    /// We do.
    Plain,
}

/// A leap second that the kernel will make at midnight UTC.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Leap {
    #[default]
    None,
    Insert,
    Delete,
    /// It was armed, and has been made.
    Done,
}

/// What steers a clock at present. A NIC clock has a frequency and nothing else.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Steering {
    pub(crate) frequency: f64,
    /// The kernel's own NTP loop is running.
    pub(crate) kernel_loop: bool,
    pub(crate) tai_offset: i32,
    pub(crate) leap: Leap,
}

/// A NIC's clock, or the system's CLOCK_TAI.
#[derive(Debug)]
pub(crate) struct Clock {
    device: Option<File>,
    pub(crate) largest_frequency: f64,
    pub(crate) method: Method,
    precise_failures: u8,
}

impl Clock {
    pub(crate) fn system() -> Self {
        Self {
            device: None,
            largest_frequency: SYSTEM_LARGEST_FREQUENCY,
            method: Method::Plain,
            precise_failures: 0,
        }
    }

    pub(crate) fn open(index: u32) -> Result<Self> {
        let device = File::options().read(true).write(true).open(format!("/dev/ptp{index}"))?;
        let mut capabilities = [0; 20];
        // SAFETY: the array has the size of the struct, which the request number states.
        unsafe { ioctls::capabilities(device.as_raw_fd(), &mut capabilities) }?;
        let largest_frequency = f64::from(capabilities[0]) * 1e-9;
        Ok(Self { device: Some(device), largest_frequency, method: Method::Precise, precise_failures: 0 })
    }

    fn id(&self, system: ClockId) -> ClockId {
        self.device.as_ref().map_or(system, |device| ClockId::from_raw(!device.as_raw_fd() << 3 | 3))
    }

    /// The clock against the raw one, by the best method that works.
    pub(crate) fn sample(&mut self) -> Result<Sample> {
        let Some(descriptor) = self.device.as_ref().map(AsRawFd::as_raw_fd) else {
            return against_raw(ClockId::CLOCK_TAI);
        };
        while self.method == Method::Precise {
            let mut times = [PtpTime::default(); 4];
            // SAFETY: the array has the size of the struct, which the request number states.
            if unsafe { ioctls::precise(descriptor, &mut times) }.is_ok() {
                self.precise_failures = 0;
                return Ok(Sample { reference: times[2].into(), reading: times[0].into() });
            }
            self.precise_failures += 1;
            if self.precise_failures == PRECISE_ATTEMPTS {
                self.method = Method::Extended;
            }
        }
        if self.method == Method::Extended {
            let mut extended = Extended { count: READINGS as u32, ..Extended::default() };
            // SAFETY: the struct is laid out as the kernel's.
            match unsafe { ioctls::extended(descriptor, &mut extended) } {
                Err(Errno::EOPNOTSUPP | Errno::ENOTTY) => self.method = Method::Plain,
                result => {
                    result?;
                    let mut readings =
                        extended.readings.iter().map(|&[a, b, c]| (a.into(), b.into(), c.into()));
                    let by_real = quickest(|| readings.next().ok_or(Errno::EINVAL.into()))?;
                    let real = against_raw(ClockId::CLOCK_REALTIME)?;
                    return Ok(Sample {
                        reference: real.reference + (by_real.reference - real.reading),
                        ..by_real
                    });
                }
            }
        }
        against_raw(self.id(ClockId::CLOCK_TAI))
    }

    /// Returns the kernel's leap state, and its settings after the change.
    fn adjust(&self, modes: libc::c_uint, fill: impl FnOnce(&mut libc::timex)) -> Result<(i32, libc::timex)> {
        // SAFETY: timex is made of integers, for which zero is valid.
        let mut timex: libc::timex = unsafe { std::mem::zeroed() };
        timex.modes = modes;
        fill(&mut timex);
        // SAFETY: the pointer is to a whole timex.
        let state = Errno::result(unsafe {
            libc::clock_adjtime(self.id(ClockId::CLOCK_REALTIME).as_raw(), &mut timex)
        })?;
        Ok((state, timex))
    }

    pub(crate) fn steering(&self) -> Result<Steering> {
        let (state, timex) = self.adjust(0, |_| {})?;
        let by_tick = if self.device.is_none() {
            (timex.tick - NOMINAL_TICK) as f64 / NOMINAL_TICK as f64
        } else {
            0.0
        };
        let leap = match timex.status & (libc::STA_INS | libc::STA_DEL) {
            0 => Leap::None,
            _ if [libc::TIME_OOP, libc::TIME_WAIT].contains(&state) => Leap::Done,
            libc::STA_DEL => Leap::Delete,
            _ => Leap::Insert,
        };
        let frequency = timex.freq as f64 * FREQUENCY_UNIT + by_tick;
        Ok(Steering {
            frequency,
            kernel_loop: timex.status & libc::STA_PLL != 0,
            tai_offset: timex.tai,
            leap,
        })
    }

    pub(crate) fn set_frequency(&self, frequency: f64) -> Result<()> {
        let modes =
            if self.device.is_none() { libc::ADJ_FREQUENCY | libc::ADJ_TICK } else { libc::ADJ_FREQUENCY };
        self.adjust(modes, |timex| {
            (timex.freq, timex.tick) = ((frequency / FREQUENCY_UNIT).round() as _, NOMINAL_TICK)
        })
        .map(drop)
    }

    pub(crate) fn step(&self, by: Span) -> Result<()> {
        let fill = |timex: &mut libc::timex| {
            timex.time.tv_sec = by.nanos().div_euclid(NANOS_PER_SECOND) as _;
            timex.time.tv_usec = by.nanos().rem_euclid(NANOS_PER_SECOND) as _;
        };
        self.adjust(libc::ADJ_SETOFFSET | libc::ADJ_NANO, fill).map(drop)
    }

    /// This steps CLOCK_TAI, and leaves UTC as it is.
    pub(crate) fn set_tai_offset(&self, seconds: i32) -> Result<()> {
        self.adjust(libc::ADJ_TAI, |timex| timex.constant = seconds.into()).map(drop)
    }

    /// Marks the system clock as synchronised, arms or disarms a leap second, and ends the kernel's NTP loop.
    pub(crate) fn set_status(&self, leap: Leap) -> Result<()> {
        let status = match leap {
            Leap::Insert => libc::STA_INS,
            Leap::Delete => libc::STA_DEL,
            Leap::None | Leap::Done => 0,
        };
        self.adjust(libc::ADJ_STATUS | libc::ADJ_MAXERROR, |timex| timex.status = status).map(drop)
    }
}
