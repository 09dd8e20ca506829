//! Ports whose queues the profile states outright, in place of having them planned.

use std::collections::BTreeMap;

use super::document::{Cursor, Table};
use super::draft::{DELAYS, VLANS};
use super::problem::{Place, Problems};
use crate::chip::OffloadPolicy;
use crate::config::{Credit, GateEntry, GateList, PortConfig, Queue, QueueRole, VlanDevice};
use crate::model::limits;
use crate::model::network::Port;
use crate::model::stream::wire_size;
use crate::{BitRate, Bytes, Nanos, ValueError};

pub(super) const KEYS: [&str; 7] =
    ["queue-of-priority", "gates", "base-time", "cbs", "etf", "preemptible-queues", "vlan-devices"];
const QUEUES: std::ops::RangeInclusive<u8> = 0..=7;
/// The priorities of traffic that knows nothing of TSN, and of tsnd's gPTP.
const VITAL_PRIORITIES: [(usize, &str); 2] = [(0, "ordinary traffic"), (7, "gPTP")];
/// 802.1Q's limit on credit classes, in percent.
const MOST_CREDIT: u64 = 75;

pub(super) struct ByHand {
    queue_of_priority: Option<[u8; 16]>,
    base_time: Nanos,
    gates: Vec<(Place, GateEntry)>,
    /// A queue, its idle slope and its most credit.
    cbs: Vec<(Place, u8, BitRate, Option<i32>)>,
    etf: Vec<(Place, u8, Nanos)>,
    preemptible: Vec<u8>,
    vlan_devices: Vec<VlanDevice>,
}

pub(super) fn read(port: Table<'_>) -> Option<ByHand> {
    KEYS.iter().find_map(|key| port.get(key))?;
    let queue = |table: Table<'_>| table.need("queue", "0")?.integer(QUEUES);
    let gate = |cursor: Cursor<'_>| {
        let entry = cursor.table(&["open", "duration"])?;
        let open_queues = entry
            .need("open", "[0, 1]")?
            .list()
            .filter_map(|queue| queue.integer(QUEUES))
            .fold(0, |mask, queue| mask | 1 << queue);
        let duration = entry.need("duration", r#""100us""#)?.quantity(Nanos(1)..=limits::GATE_CYCLE)?;
        Some((cursor.place(), GateEntry { open_queues, duration }))
    };
    let cbs = |cursor: Cursor<'_>| {
        let cbs = cursor.table(&["queue", "idle-slope", "hi-credit"])?;
        let slope = cbs
            .need("idle-slope", r#""20Mbit/s""#)?
            .quantity(BitRate(1_000)..=*super::draft::SPEEDS.end())?;
        Some((cursor.place(), queue(cbs)?, slope, cbs.integer("hi-credit", 0..=i32::MAX)))
    };
    let etf = |cursor: Cursor<'_>| {
        let etf = cursor.table(&["queue", "delta"])?;
        Some((cursor.place(), queue(etf)?, etf.need("delta", r#""200us""#)?.quantity(DELAYS)?))
    };
    Some(ByHand {
        queue_of_priority: port.get("queue-of-priority").and_then(read_queue_map),
        base_time: port.parsed("base-time").unwrap_or_default(),
        gates: port.list("gates").filter_map(gate).collect(),
        cbs: port.list("cbs").filter_map(cbs).collect(),
        etf: port.list("etf").filter_map(etf).collect(),
        preemptible: port.list("preemptible-queues").filter_map(|queue| queue.integer(QUEUES)).collect(),
        vlan_devices: port.list("vlan-devices").filter_map(read_vlan_device).collect(),
    })
}

/// Priorities that the list leaves out go where priority 0 does.
fn read_queue_map(cursor: Cursor<'_>) -> Option<[u8; 16]> {
    let queues: Vec<u8> = cursor.list().map(|queue| queue.integer(QUEUES)).collect::<Option<_>>()?;
    if !(1..=16).contains(&queues.len()) {
        return cursor.fail(
            "queue-of-priority needs from 1 to 16 queues",
            "list the queue of each priority, from 0 up",
        );
    }
    Some(std::array::from_fn(|priority| *queues.get(priority).unwrap_or(&queues[0])))
}

fn read_vlan_device(cursor: Cursor<'_>) -> Option<VlanDevice> {
    let device = cursor.table(&["id", "priority-to-pcp", "pcp-to-priority"])?;
    let map = |key, most_from: u8, most_to: u8| -> BTreeMap<u8, u8> {
        let pair = |entry: Cursor<'_>| {
            let from = entry.key.parse().ok().filter(|from| *from <= most_from);
            let from = from.or_else(|| {
                entry.fail(
                    format!("{key} cannot map {:?}", entry.key),
                    format!("use keys from 0 to {most_from}"),
                )
            });
            from.zip(entry.integer(0..=most_to))
        };
        device.named(key).filter_map(pair).collect()
    };
    let (priority_to_pcp, pcp_to_priority) = (map("priority-to-pcp", 15, 7), map("pcp-to-priority", 7, 15));
    Some(VlanDevice { id: device.need("id", "100")?.integer(VLANS)?, priority_to_pcp, pcp_to_priority })
}

type Mistake = (Option<Place>, ValueError);

fn mistake<T>(
    place: impl Into<Option<Place>>,
    cause: impl Into<String>,
    help: impl Into<String>,
) -> Result<T, Mistake> {
    Err((place.into(), ValueError::new(cause, help)))
}

impl ByHand {
    /// The port's configuration, if it passes the checks that a planned one would.
    pub(super) fn resolve(self, port: &Port, place: Place, problems: &Problems) -> Option<PortConfig> {
        self.config(port)
            .map_err(|(own_place, error)| problems.add_value_error(own_place.unwrap_or(place), error))
            .ok()
    }

    fn config(self, port: &Port) -> Result<PortConfig, Mistake> {
        let mut config = PortConfig { vlan_devices: self.vlan_devices.clone(), ..port.bare_config() };
        if config.vlan_devices.iter().map(|device| device.id).collect::<std::collections::BTreeSet<_>>().len()
            < config.vlan_devices.len()
        {
            return mistake(None, "two VLAN devices have the same id", "give each id once");
        }
        let Some(map) = self.queue_of_priority else {
            if self.gates.is_empty()
                && self.cbs.is_empty()
                && self.etf.is_empty()
                && self.preemptible.is_empty()
            {
                return Ok(config);
            }
            return mistake(
                None,
                "the port has gates or shapers, but no queue-of-priority",
                "add it, such as [3, 3, 2, 1, 3, 0]",
            );
        };
        let count = usize::from(map.into_iter().max().unwrap_or(0)) + 1;
        if count > port.queues {
            return mistake(
                None,
                format!("queue-of-priority needs {count} queues, and the port has {}", port.queues),
                "number queues from 0",
            );
        }
        config.queue_of_priority = Some(map);
        config.queues = vec![Queue::plain(QueueRole::ByHand, 1_000); count];
        self.add_shapers(&mut config)?;
        config.gates = self.gate_list(port, count)?;
        check_vital_traffic(&config, map)?;
        check_chip(&config)?;
        Ok(config)
    }

    fn add_shapers(&self, config: &mut PortConfig) -> Result<(), Mistake> {
        let (speed, mtu) = (config.speed, config.mtu);
        let free_queue = |queues: &[Queue], place: Option<Place>, queue: u8| match queues
            .get(usize::from(queue))
        {
            Some(Queue { credit: None, launch_delta: None, .. }) => Ok(usize::from(queue)),
            Some(_) => mistake(
                place,
                format!("queue {queue} has a shaper already"),
                "give each queue one cbs or etf",
            ),
            None => {
                mistake(place, format!("no priority leads to queue {queue}"), "add it to queue-of-priority")
            }
        };
        for &queue in &self.preemptible {
            let index = free_queue(&config.queues, None, queue)?;
            (config.queues[index].preemptible, config.preemption) = (true, true);
        }
        let mut total = BitRate(0);
        for &(place, queue, slope, hi_credit) in &self.cbs {
            let index = free_queue(&config.queues, Some(place), queue)?;
            total += slope;
            if total.0 > speed.0 / 100 * MOST_CREDIT {
                return mistake(
                    place,
                    format!("the idle slopes come to {total}, over {MOST_CREDIT}% of {speed}"),
                    "lower one",
                );
            }
            // What it gathers while one longest frame of each queue ahead, and of one behind, is sent.
            let gathered = (wire_size(mtu).0 * (u64::from(queue) + 1) * slope.0).div_ceil(speed.0) as i32;
            config.queues[index].credit =
                Some(Credit::new(slope.0.div_ceil(1000) as i32, hi_credit.unwrap_or(gathered), speed, mtu));
        }
        for &(place, queue, delta) in &self.etf {
            let index = free_queue(&config.queues, Some(place), queue)?;
            config.queues[index].launch_delta = Some(delta);
        }
        Ok(())
    }

    fn gate_list(&self, port: &Port, queues: usize) -> Result<Option<GateList>, Mistake> {
        let shortest = port.speed.time_of(wire_size(Bytes(0)));
        let mut cycle = Nanos(0);
        for (index, &(place, entry)) in self.gates.iter().enumerate() {
            cycle += entry.duration;
            if entry.duration < shortest {
                return mistake(
                    place,
                    format!("a gate entry of {} is shorter than any frame", entry.duration),
                    format!("make it {shortest} or more"),
                );
            } else if u32::from(entry.open_queues) >> queues != 0 {
                return mistake(
                    place,
                    "the entry opens a queue that no priority leads to",
                    "add that queue to queue-of-priority",
                );
            } else if cycle > limits::GATE_CYCLE || index == limits::SOFTWARE_GATE_ENTRIES {
                let cause = format!(
                    "the gate list passes the limit of {} entries or {}",
                    limits::SOFTWARE_GATE_ENTRIES,
                    limits::GATE_CYCLE
                );
                return mistake(place, cause, "shorten it");
            }
        }
        let entries = self.gates.iter().map(|(_, entry)| *entry).collect();
        Ok(self.base_time.0.checked_rem(cycle.0).map(|phase| GateList {
            base_time: Nanos(phase),
            cycle,
            entries,
        }))
    }
}

fn check_vital_traffic(config: &PortConfig, map: [u8; 16]) -> Result<(), Mistake> {
    let longest_frame = config.speed.time_of(wire_size(config.mtu));
    for (priority, what) in VITAL_PRIORITIES {
        let queue = map[priority];
        let whose = format!("{what} has priority {priority} and so queue {queue}");
        if config.queues[usize::from(queue)].launch_delta.is_some() {
            return mistake(
                None,
                format!("{whose}, where etf would drop it"),
                "send that priority to another queue",
            );
        }
        let longest_opening = |gates: &GateList| {
            let open = |entry: &GateEntry| entry.open_queues >> queue & 1 == 1;
            let twice = [gates.entries.as_slice(); 2].concat();
            twice
                .split(|entry| !open(entry))
                .map(|run| run.iter().map(|entry| entry.duration).sum::<Nanos>())
                .max()
                .unwrap_or_default()
        };
        if config.gates.as_ref().is_some_and(|gates| longest_opening(gates) < longest_frame) {
            return mistake(
                None,
                format!("{whose}, which never opens for a whole frame"),
                format!("open it for at least {longest_frame}"),
            );
        }
    }
    Ok(())
}

/// What the chip could do, but not in this shape, is a mistake and no reason to fall back.
fn check_chip(config: &PortConfig) -> Result<(), Mistake> {
    let chip = config.capabilities();
    let offload = chip.offload(config);
    let has = |test: fn(&Queue) -> bool| config.queues.iter().any(test);
    let breaks_a_rule = (config.gates.is_some() && chip.gate_entries > 0 && !offload.gates)
        || (config.gates.is_none()
            && has(|queue| queue.credit.is_some())
            && chip.credit_queues > 0
            && !offload.credit)
        || (has(|queue| queue.launch_delta.is_some()) && chip.launch_queues > 0 && !offload.launch_time);
    if breaks_a_rule && config.offload != OffloadPolicy::Off {
        let cause = format!("the {} cannot take this: {}", config.model, offload.in_software.join("; "));
        return mistake(None, cause, r#"change it, or set offload = "off""#);
    }
    Ok(())
}
