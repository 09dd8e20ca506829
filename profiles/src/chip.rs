//! What NICs can do by themselves, as data. docs/hardware.md has the same as a table.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::config::{GateList, PortConfig, Queue};
use crate::{Bytes, Nanos, ValueError};

/// A kind of NIC.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Model {
    /// Any other. It offloads what the profile says that it does.
    #[default]
    Generic,
    /// Intel's i210, under igb.
    I210,
    /// Intel's i225, under igc.
    I225,
    /// Intel's i226, under igc.
    I226,
}

impl Model {
    const NAMES: [(&str, Self); 4] =
        [("generic", Self::Generic), ("i210", Self::I210), ("i225", Self::I225), ("i226", Self::I226)];

    /// The model of the Intel NIC with this PCI device ID.
    pub fn of_intel_device(id: u16) -> Self {
        match id {
            0x1533 | 0x1536 | 0x1537 | 0x1538 | 0x157b | 0x157c => Self::I210,
            0x125b | 0x125c | 0x125d | 0x3102 => Self::I226,
            0x15f2 | 0x15f3 | 0x15f8 | 0x3100 | 0x3101 | 0x5502 | 0x0d9f => Self::I225,
            // igc counts these as neither. The i225's rules are the stricter.
            0x15f7 | 0x125e | 0x5503 | 0x125f | 0x15fd => Self::I225,
            _ => Self::Generic,
        }
    }

    /// What it offloads under Linux 6.12.
    pub fn capabilities(self) -> Capabilities {
        let igc = Capabilities {
            gate_entries: u16::MAX,
            longest_gate_entry: None,
            single_opening: true,
            live_gate_changes: self == Self::I226,
            credit_queues: 2,
            credit_in_order: true,
            credit_step_bps: 40_959,
            launch_queues: 4,
            credit_beside_launch: true,
            preemption: false,
            largest_mtu: Some(Bytes(1_578)),
        };
        match self {
            Self::Generic => Capabilities::default(),
            Self::I210 => Capabilities {
                credit_queues: 2,
                credit_step_bps: 16_384,
                launch_queues: 2,
                largest_mtu: Some(Bytes(4_000)),
                ..Capabilities::default()
            },
            Self::I225 | Self::I226 => igc,
        }
    }
}

impl FromStr for Model {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        crate::model::choose(&Self::NAMES, text, "a model")
    }
}

impl fmt::Display for Model {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(crate::model::name_of(&Self::NAMES, self))
    }
}

/// Whether a port's NIC is to do the shaping.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum OffloadPolicy {
    /// Where it can. The plan leaves the margins that software needs, so its bounds hold either way.
    #[default]
    Auto,
    /// It must, as far as the profile's model can. Gates in hardware then need no margins.
    Required,
    /// Never.
    Off,
}

impl FromStr for OffloadPolicy {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        crate::model::choose(
            &[("auto", Self::Auto), ("required", Self::Required), ("off", Self::Off)],
            text,
            "a choice of offload",
        )
    }
}

/// What a NIC offloads, and under which rules. The default is nothing.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", default)]
#[non_exhaustive]
pub struct Capabilities {
    /// The longest gate list; 0 without gates.
    pub gate_entries: u16,
    /// No entry of the list may last longer.
    #[serde(rename = "longest-gate-entry-ns", skip_serializing_if = "Option::is_none")]
    pub longest_gate_entry: Option<Nanos>,
    /// Each queue opens only once a cycle, and a cycle lasts a second at most.
    pub single_opening: bool,
    /// A running gate list can be changed without being removed first.
    pub live_gate_changes: bool,
    /// So many queues, from 0 up, have a credit-based shaper.
    pub credit_queues: u8,
    /// A queue's shaper works only if that of the queue before it is on.
    pub credit_in_order: bool,
    /// Idle slopes are rounded up to a multiple of this.
    pub credit_step_bps: u32,
    /// So many queues, from 0 up, keep launch times.
    pub launch_queues: u8,
    /// One queue can have a shaper while another keeps launch times.
    pub credit_beside_launch: bool,
    /// It has MAC Merge and preemptible classes (802.1Qbu).
    pub preemption: bool,
    /// It offloads nothing at a larger MTU.
    pub largest_mtu: Option<Bytes>,
}

/// What a NIC does of one port's configuration. The rest is done in software.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", default)]
#[non_exhaustive]
pub struct Offload {
    /// The gate list.
    pub gates: bool,
    /// The credit-based shapers.
    pub credit: bool,
    /// The launch times.
    pub launch_time: bool,
    /// For each of the three that the port has and software does, why.
    pub in_software: Vec<String>,
}

impl Capabilities {
    pub(crate) const LONGEST_SINGLE_CYCLE: Nanos = Nanos(1_000_000_000);

    pub(crate) fn fits_mtu(&self, mtu: Bytes) -> bool {
        self.largest_mtu.is_none_or(|largest| mtu <= largest)
    }

    /// As much of the port's configuration as the NIC would accept and carry out rightly.
    pub fn offload(&self, port: &PortConfig) -> Offload {
        let with = |has: fn(&Queue) -> bool| -> Vec<usize> {
            (0..port.queues.len()).filter(|&queue| has(&port.queues[queue])).collect()
        };
        let (shaped, launching) =
            (with(|queue| queue.credit.is_some()), with(|queue| queue.launch_delta.is_some()));
        let barred = match () {
            () if port.offload == OffloadPolicy::Off => Err("the profile switches offload off".to_owned()),
            () if !self.fits_mtu(port.mtu) => Err("the NIC offloads nothing at this MTU".to_owned()),
            () => Ok(()),
        };
        let launch = barred.clone().and(check_queues(&launching, self.launch_queues));
        let credit = barred.clone().and(check_queues(&shaped, self.credit_queues)).and_then(|()| match () {
            () if self.credit_in_order && !shaped.iter().copied().eq(0..shaped.len()) => {
                Err("the NIC shapes queue 1 only beside queue 0".into())
            }
            () if !self.credit_beside_launch && !launching.is_empty() && launch.is_ok() => {
                Err("the NIC would hold shaped frames back while it keeps launch times".into())
            }
            () => Ok(()),
        });
        // Behind gates in the NIC, the kernel would not know when its own shapers' frames leave.
        let shapers = (shaped.is_empty() || credit.is_ok()) && (launching.is_empty() || launch.is_ok());
        let gates = port.gates.as_ref().map(|gates| {
            barred.and(self.check_gates(gates)).and(if shapers {
                Ok(())
            } else {
                Err("the NIC cannot take over the queues' shapers too".into())
            })
        });
        // And behind gates in software, a shaper in the NIC would let frames into the windows.
        let credit =
            credit.and(if matches!(gates, Some(Err(_))) { Err("the gates are".into()) } else { Ok(()) });

        let mut in_software = Vec::new();
        let mut decide = |what: &str, verdict: Option<Result<(), String>>| {
            in_software.extend(
                verdict.clone().and_then(Result::err).map(|why| format!("{what} in software, as {why}")),
            );
            verdict.is_some_and(|verdict| verdict.is_ok())
        };
        let gates = decide("gates run", gates);
        let credit = decide("credit is shaped", (!shaped.is_empty()).then_some(credit));
        let launch_time = decide("launch times are kept", (!launching.is_empty()).then_some(launch));
        Offload { gates, credit, launch_time, in_software }
    }

    fn check_gates(&self, gates: &GateList) -> Result<(), String> {
        match self.gate_entries {
            0 => Err("the NIC has none".into()),
            most if gates.entries.len() > most.into() => {
                Err(format!("the NIC takes {most} gate entries, and these are {}", gates.entries.len()))
            }
            _ if gates
                .entries
                .iter()
                .any(|entry| self.longest_gate_entry.is_some_and(|most| entry.duration > most)) =>
            {
                Err("a gate entry is longer than the NIC takes".into())
            }
            _ if self.single_opening && gates.cycle > Self::LONGEST_SINGLE_CYCLE => {
                Err("the cycle is longer than a second".into())
            }
            _ if self.single_opening && gates.with_single_openings().is_none() => {
                Err("the NIC opens each queue only once a cycle".into())
            }
            _ => Ok(()),
        }
    }

    /// The slope that the NIC would run for `kbps`.
    pub(crate) fn rounded_slope_kbps(&self, kbps: f64) -> f64 {
        let step = f64::from(self.credit_step_bps) / 1000.0;
        if step == 0.0 { kbps } else { ((kbps / step).ceil() * step).floor().max(kbps) }
    }
}

fn check_queues(wanted: &[usize], available: u8) -> Result<(), String> {
    match wanted.iter().find(|&&queue| queue >= available.into()) {
        None => Ok(()),
        Some(_) if available == 0 => Err("the NIC cannot do it".into()),
        Some(queue) => Err(format!("the NIC cannot do it on queue {queue}")),
    }
}

impl GateList {
    /// The same schedule, started at an entry from which every queue opens once at most, if there is one.
    pub fn with_single_openings(&self) -> Option<Self> {
        let masks: Vec<u8> = self.entries.iter().map(|entry| entry.open_queues).collect();
        let opens_once = |first: &usize| {
            let (mut before, mut ever) = (0, 0);
            masks[*first..].iter().chain(&masks[..*first]).all(|&mask| {
                let reopened = mask & !before & ever;
                (before, ever) = (mask, ever | mask);
                reopened == 0
            })
        };
        let first = (0..masks.len()).find(opens_once)?;
        let skipped: Nanos = self.entries[..first].iter().map(|entry| entry.duration).sum();
        let entries = [&self.entries[first..], &self.entries[..first]].concat();
        Some(Self {
            base_time: Nanos((self.base_time + skipped).0.checked_rem(self.cycle.0)?),
            cycle: self.cycle,
            entries,
        })
    }
}
