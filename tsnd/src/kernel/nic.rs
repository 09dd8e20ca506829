//! Which chip a NIC is, and its ethtool settings: queues, EEE, pause, receive steering and MAC Merge.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tsn_profiles::chip::Model;

use super::Result;
use super::attribute::{self, Attribute};
use super::device::{Words, exchange};
use super::netlink::Generic;

const GET_DRIVER: u32 = 0x03;
const GET_REGISTERS: u32 = 0x04;
const GET_PAUSE: u32 = 0x12;
const GET_FLAGS: u32 = 0x25;
const GET_RULE: u32 = 0x2f;
const DELETE_RULE: u32 = 0x31;
const INSERT_RULE: u32 = 0x32;
const GET_CHANNELS: u32 = 0x3c;
const GET_EEE: u32 = 0x44;
const FLAG_NTUPLE: u32 = 1 << 27;

/// Words of `struct ethtool_rxnfc`, and its flow type for Ethernet with a VLAN tag.
const RULE_FLOW: usize = 4;
const RULE_TAG: usize = 20;
const RULE_TAG_MASK: usize = 38;
const RULE_QUEUE: usize = 42;
const RULE_LOCATION: usize = 44;
const TAGGED_ETHERNET_FLOW: u32 = 0x8000_0012;
/// The rule for PCP n stands at this location plus n, which even the i210's 16 have room for.
const FIRST_RULE: u32 = 8;

const MERGE_GET: u8 = 42;
const MERGE_SET: u8 = 43;
const MERGE_RECEIVES: u16 = 2;
const MERGE_SENDS: u16 = 3;
const MERGE_VERIFIES: u16 = 7;

/// One setting with its value.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Setting {
    Queues(u32),
    Eee(bool),
    Pause { negotiated: bool, receive: bool, transmit: bool },
    Ntuple(bool),
    MacMerge(bool),
}

impl Setting {
    pub(crate) const NO_PAUSE: Self = Self::Pause { negotiated: false, receive: false, transmit: false };

    pub(crate) fn is_same_kind(self, other: Self) -> bool {
        std::mem::discriminant(&self) == std::mem::discriminant(&other)
    }
}

/// A receive rule in one of our locations.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Rule {
    /// It sends that location's PCP to this queue.
    ToQueue(u8),
    Other,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Nic {
    pub(crate) driver: String,
    pub(crate) model: Model,
    pub(crate) most_queues: u32,
    /// Those that the driver has.
    pub(crate) settings: Vec<Setting>,
    /// By PCP.
    pub(crate) rules: BTreeMap<u8, Rule>,
}

fn ethtool(name: &str, head: &[u32]) -> Result<Words> {
    exchange(name, libc::SIOCETHTOOL, head)
}

/// Reads a struct, changes it and writes it back. Each command that sets follows the one that gets.
fn update(name: &str, get: u32, change: impl FnOnce(&mut Words)) -> Result<()> {
    let mut words = ethtool(name, &[get])?;
    words[0] = get + 1;
    change(&mut words);
    ethtool(name, &words).map(drop)
}

/// Where `struct ethtool_channels` counts queues: in pairs, or for drivers without those, for sending.
fn queue_word(channels: &Words) -> usize {
    if channels[4] > 0 { 8 } else { 6 }
}

impl Nic {
    /// MAC Merge takes a socket of its own, so it is read only `with_merge`.
    pub(crate) fn read(name: &str, with_merge: bool) -> Self {
        let about: Vec<u8> =
            ethtool(name, &[GET_DRIVER]).iter().flatten().flat_map(|word| word.to_ne_bytes()).collect();
        let [driver, bus] =
            [4, 100].map(|offset| about.get(offset..offset + 32).map(attribute::text).unwrap_or_default());
        let model = ["igb", "igc"]
            .contains(&driver.as_str())
            .then(|| device_id(name, &bus))
            .flatten()
            .map(Model::of_intel_device);
        let channels = ethtool(name, &[GET_CHANNELS]).ok();
        let settings = [
            channels.map(|words| Setting::Queues(words[queue_word(&words)])),
            ethtool(name, &[GET_EEE]).ok().map(|words| Setting::Eee(words[5] != 0)),
            ethtool(name, &[GET_PAUSE]).ok().map(|w| Setting::Pause {
                negotiated: w[1] != 0,
                receive: w[2] != 0,
                transmit: w[3] != 0,
            }),
            model
                .and_then(|_| ethtool(name, &[GET_FLAGS]).ok())
                .map(|words| Setting::Ntuple(words[1] & FLAG_NTUPLE != 0)),
            with_merge.then(|| merge_is_on(name).ok()).flatten().map(Setting::MacMerge),
        ];
        let rules = model.iter().flat_map(|_| 0..8).filter_map(|pcp| Some((pcp, read_rule(name, pcp)?)));
        Self {
            model: model.unwrap_or_default(),
            most_queues: channels.map_or(0, |words| words[queue_word(&words) - 4]),
            settings: settings.into_iter().flatten().collect(),
            rules: rules.collect(),
            driver,
        }
    }

    /// The present value of the setting of this kind.
    pub(crate) fn present(&self, kind: Setting) -> Option<Setting> {
        self.settings.iter().copied().find(|setting| setting.is_same_kind(kind))
    }

    pub(crate) fn queues(&self) -> Option<u32> {
        self.settings
            .iter()
            .find_map(|setting| if let Setting::Queues(count) = setting { Some(*count) } else { None })
    }
}

/// From sysfs. Where that does not show the device, igb and igc tell it in a register dump of no length.
fn device_id(name: &str, bus: &str) -> Option<u16> {
    let listed = std::fs::read_to_string(format!("/sys/bus/pci/devices/{bus}/device")).ok();
    let listed = listed.and_then(|text| u16::from_str_radix(text.trim().strip_prefix("0x")?, 16).ok());
    listed.or_else(|| Some(ethtool(name, &[GET_REGISTERS]).ok()?[1] as u16))
}

pub(crate) fn set(name: &str, setting: Setting) -> Result<()> {
    match setting {
        Setting::Queues(count) => update(name, GET_CHANNELS, |words| words[queue_word(words)] = count),
        // The drivers want every supported mode advertised, and low power on or off together with EEE.
        Setting::Eee(on) => {
            update(name, GET_EEE, |words| (words[2], words[5], words[6]) = (words[1], on.into(), on.into()))
        }
        Setting::Pause { negotiated, receive, transmit } => update(name, GET_PAUSE, |words| {
            words[1..4].copy_from_slice(&[negotiated, receive, transmit].map(u32::from))
        }),
        Setting::Ntuple(on) => update(name, GET_FLAGS, |words| {
            words[1] = words[1] & !FLAG_NTUPLE | if on { FLAG_NTUPLE } else { 0 }
        }),
        Setting::MacMerge(on) => {
            let switches = [MERGE_RECEIVES, MERGE_SENDS, MERGE_VERIFIES]
                .map(|kind| Attribute::bytes(kind, [u8::from(on)]));
            merge_request(name, MERGE_SET, &switches).map(drop)
        }
    }
}

/// The word that has a tag's type and then its control information.
fn tag_word(pcp: u8) -> u32 {
    u32::from_ne_bytes([0, 0, pcp << 5, 0])
}

fn rule_request(command: u32, pcp: u8) -> Words {
    let mut words: Words = [0; 64];
    (words[0], words[RULE_LOCATION]) = (command, FIRST_RULE + u32::from(pcp));
    words
}

fn read_rule(name: &str, pcp: u8) -> Option<Rule> {
    let rule = ethtool(name, &rule_request(GET_RULE, pcp)).ok()?;
    let by_pcp = [rule[RULE_FLOW], rule[RULE_TAG], rule[RULE_TAG_MASK]]
        == [TAGGED_ETHERNET_FLOW, tag_word(pcp), tag_word(7)];
    Some(if by_pcp { Rule::ToQueue((rule[RULE_QUEUE] | rule[RULE_QUEUE + 1]) as u8) } else { Rule::Other })
}

/// Sends frames of this PCP to a receive queue, or with `None` stops doing so.
pub(crate) fn steer(name: &str, pcp: u8, queue: Option<u8>) -> Result<()> {
    let mut rule = rule_request(if queue.is_some() { INSERT_RULE } else { DELETE_RULE }, pcp);
    (rule[RULE_FLOW], rule[RULE_TAG], rule[RULE_TAG_MASK]) =
        (TAGGED_ETHERNET_FLOW, tag_word(pcp), tag_word(7));
    rule[RULE_QUEUE + usize::from(cfg!(target_endian = "big"))] = queue.unwrap_or(0).into();
    ethtool(name, &rule).map(drop)
}

fn merge_is_on(name: &str) -> Result<bool> {
    let reply = merge_request(name, MERGE_GET, &[])?;
    Ok([MERGE_RECEIVES, MERGE_SENDS].into_iter().all(|kind| attribute::find(&reply, &[kind]) == Some(&[1])))
}

/// MAC Merge has no ioctl. Returns the attributes of the reply, if there is one.
fn merge_request(name: &str, command: u8, more: &[Attribute]) -> Result<Vec<u8>> {
    let device = Attribute::nest(1, [Attribute::text(2, name)]);
    Generic::open("ethtool")?.ask(command, &[&[device], more].concat())
}
