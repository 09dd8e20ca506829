//! Seeded random networks, with every kind of node, port and shaper.

use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};

use super::{link, stream};

pub(crate) struct Dice(TestRng);

impl Dice {
    pub(crate) fn new(seed: u64) -> Self {
        Self(TestRng::from_seed(RngAlgorithm::ChaCha, &[seed.to_le_bytes(); 4].concat()))
    }

    pub(crate) fn below(&mut self, limit: usize) -> usize {
        self.0.next_u32() as usize % limit
    }

    pub(crate) fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }
}

/// So many seeds, or `TSN_TEST_SEEDS` for a longer run.
pub(crate) fn seeds(usual: u64) -> std::ops::Range<u64> {
    0..std::env::var("TSN_TEST_SEEDS").map_or(usual, |count| count.parse().unwrap())
}

pub(crate) struct RandomNetwork {
    pub(crate) topology: String,
    /// Each as a table of the profile. They are called `x0` and on.
    pub(crate) streams: Vec<String>,
}

impl RandomNetwork {
    pub(crate) fn new(seed: u64) -> Self {
        let dice = &mut Dice::new(seed);
        // Out of four nodes.
        let hardware = dice.pick(&[0, 2, 4, 4]);
        let (bridges, speed) = (1 + dice.below(6), dice.pick(&["1G", "1G", "100M", "2.5G"]));
        let slow = if speed == "100M" { 8 } else { 1 };
        let mut topology = format!(
            "version = 1\n[network]\nsearch-time = '1ms'\nspeed = '{speed}'\nsync-error = '{}'\ncqf-cycle = '{}us'\n{}\n",
            dice.pick(&["0", "100ns", "1us", "4us"]),
            slow * dice.pick(&[125, 250, 500]),
            dice.pick(&[
                "",
                "",
                "best-effort = false",
                "control-traffic = { rate = '8M', burst = 500 }",
                "classes = [{ pcp = 3, idle-slope = '30M' }]"
            ]),
        );
        let mut links: Vec<(String, String)> =
            (1..bridges).map(|n| (format!("s{}", n - 1), format!("s{n}"))).collect();
        for chord in 0..dice.below(3) {
            let (near, far) =
                if chord == 0 { (0, bridges - 1) } else { (dice.below(bridges), dice.below(bridges)) };
            links.extend((near != far).then(|| (format!("s{near}"), format!("s{far}"))));
        }
        let hosts: Vec<String> = (0..2 + dice.below(6)).map(|n| format!("h{n}")).collect();
        for host in &hosts {
            links.extend(
                (0..dice.pick(&[1, 1, 1, 2])).map(|_| (host.clone(), format!("s{}", dice.below(bridges)))),
            );
        }
        for name in (0..bridges).map(|n| format!("s{n}")).chain(hosts.iter().cloned()) {
            let is_hardware = dice.below(4) < hardware;
            topology += &node(dice, &name, is_hardware);
            for number in
                (0..links.len()).filter(|&number| links[number].0 == name || links[number].1 == name)
            {
                topology += &format!("port.p{number} = {{ {} }}\n", port(dice, is_hardware));
            }
        }
        for (number, (near, far)) in links.iter().enumerate() {
            topology += &link(&format!("{near}:p{number}"), &format!("{far}:p{number}"));
            topology += dice.pick(&["", "", "", "speed = '1G'\n", "propagation-delay = '5us'\n"]);
        }
        let kinds: Vec<_> = (0..1 + dice.below(5)).map(|_| dice.pick(&KINDS)).collect();
        let streams =
            (0..1 + dice.below(24)).map(|index| random_stream(dice, index, &hosts, &kinds, slow)).collect();
        Self { topology, streams }
    }

    pub(crate) fn text(&self) -> String {
        self.topology.clone() + &self.streams.concat()
    }
}

fn node(dice: &mut Dice, name: &str, is_hardware: bool) -> String {
    let is_bridge = name.starts_with('s');
    let keys = match is_hardware {
        true => dice.pick(&[
            "",
            "",
            "",
            "processing-delay = '0'",
            "regulator = 'none'",
            "regulator = 'per-stream'",
            "shaper = 'cyclic'",
            "shaper = 'guaranteed'",
            "shaper = 'async'",
        ]),
        false => dice.pick(&[
            "",
            "",
            "software-delay = '5us'\nprocessing-delay = '10us'",
            "policing = false",
            "shaper = 'priority'",
            "shaper = 'cyclic'",
            "regulator = 'per-stream'",
        ]),
    };
    format!("[node.{name}]\nbridge = {is_bridge}\nhardware = {is_hardware}\n{keys}\n")
}

fn port(dice: &mut Dice, is_hardware: bool) -> &'static str {
    match is_hardware {
        _ if dice.below(2) == 0 => "queues = 8",
        true => dice.pick(&[
            "preemption = true",
            "queues = 4",
            "capabilities = { gate-entries = 16, longest-gate-entry = '256us' }",
        ]),
        false => dice.pick(&[
            "",
            "model = 'i210'",
            "model = 'i225'",
            "model = 'i226', offload = 'required'",
            "queues = 8, preemption = true, capabilities = { preemption = true }",
        ]),
    }
}

const KINDS: [(&str, &str); 12] = [
    ("scheduled", ""),
    ("scheduled", "launch-time = true"),
    ("scheduled", "jitter = '0'"),
    ("scheduled", "jitter = '5us'; earliest-transmit-offset = '100us'; latest-transmit-offset = '400us'"),
    ("credit", ""),
    ("credit", "pcp = 2"),
    ("async", ""),
    ("async", "pcp = 2"),
    ("priority", ""),
    ("priority", "pcp = 1"),
    ("cyclic", ""),
    ("guaranteed", ""),
];

fn random_stream(
    dice: &mut Dice,
    index: usize,
    hosts: &[String],
    kinds: &[(&str, &str)],
    slow: usize,
) -> String {
    let (talker, (shaper, keys)) = (dice.below(hosts.len()), dice.pick(kinds));
    let others = (1..hosts.len()).map(|step| hosts[(talker + step) % hosts.len()].as_str());
    let listeners: Vec<&str> =
        others.skip(dice.below(hosts.len() - 1)).take(dice.pick(&[1, 1, 1, 2, 3])).collect();
    let (interval, size) = (
        slow * dice.pick(&[250, 500, 500, 1000, 1000, 1500, 2000, 6000]),
        dice.pick(&[40, 100, 300, 800, 1500]),
    );
    let more = format!(
        "{keys}; max-frames-per-interval = {}; min-frame-size = {}; {}; {}",
        dice.pick(&[1, 1, 1, 2, 5]),
        dice.pick(&[0, size]),
        dice.pick(&[
            String::new().as_str(),
            "max-latency = '0'",
            &format!("max-latency = '{interval}us'"),
            "max-latency = '20ms'"
        ]),
        dice.pick(&["", "", "", "", "", "rank = 0", "num-seamless-trees = 2", "max-jitter = '300us'"]),
    );
    stream(&format!("x{index}"), &hosts[talker], &listeners, shaper, &format!("{interval}us"), size, &more)
}
