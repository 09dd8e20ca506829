//! The loaded program's sequence recovery, held against plain models, and generators that are reset.

use std::collections::VecDeque;
use std::net::UdpSocket;

use aya::maps::{HashMap, Map, MapData};
use serde_json::Value;
use tsn_lab::capture::Capture;
use tsn_lab::traffic::{RawPort, Receiver};
use tsn_lab::{Host, Lab, Process, Random, named, number, profile, sleep, text};

use super::redundancy::{add_addresses, recovery};

const HISTORY: i64 = 32;
const PLAIN: &str = "reset-flag = false, init-space = false";
const COUNTERS: [&str; 7] = ["passed", "discarded", "out-of-order", "rogue", "lost", "tagless", "resets"];

/// A talker and a listener, whose two cables each pass through a third host that can delay and drop.
struct Bench {
    a: Host,
    b: Host,
    wires: Host,
    plan: Value,
    _daemons: [Process; 2],
}

impl Bench {
    /// Each stream is its name and its `frer` table. They have the UDP ports from 7000 up.
    fn new(lab: &mut Lab, skew: &str, streams: &[(&str, &str)]) -> Self {
        let [a, b, wires] = ["a", "b", "wires"].map(|name| lab.host_without_clock(name));
        for path in 0..2 {
            let [port, near, far] = ["eth", "near", "far"].map(|stem| format!("{stem}{path}"));
            lab.cable((&a, &port), (&wires, &near));
            lab.cable((&b, &port), (&wires, &far));
            wires.run(&format!("ip link add br{path} up type bridge mcast_snooping 0"));
            for port in [near, far] {
                wires.run(&format!("ip link set {port} master br{path}"));
            }
        }
        let slow = format!("a:eth1-b:eth1']\npropagation-delay = '{skew}'\n#");
        let mut content = profile::network(&["a", "b; policing = false"], &["a:eth0-b:eth0", &slow]);
        for ((name, frer), port) in streams.iter().zip(7000..) {
            let keys = format!(
                "shaper = 'priority'; max-frame-size = 100; num-seamless-trees = 2; frer = {{ {frer} }}"
            );
            content += &profile::stream(name, port, &keys);
        }
        let file = profile::save("recovery", &content);
        let daemons = [&a, &b].map(|host| host.tsnd("--no-gptp"));
        for host in [&a, &b] {
            host.tsnctl(&format!("apply {file} --node {}", host.name)).ok();
        }
        add_addresses([&a, &b]);
        a.run("ip neighbour add 192.0.2.2 lladdr 02:00:00:00:00:02 dev tsn0");
        Self { plan: a.tsnctl(&format!("--json plan {file}")).ok().json(), a, b, wires, _daemons: daemons }
    }

    fn address(&self, stream: &str) -> Vec<u8> {
        let written = text(&named(&self.plan["streams"], stream)["destination-mac"]);
        written.split(':').map(|byte| u8::from_str_radix(byte, 16).unwrap()).collect()
    }

    /// Sets how many frames the stream's generator has numbered. 0 is a reset.
    fn set_generator(&self, stream: &str, frames: u64) {
        let state: Value =
            serde_json::from_slice(&std::fs::read(self.a.path("state/state.json")).unwrap()).unwrap();
        let pin = format!("/sys/fs/bpf/tsnd/{}/member_states", state["program"]["program"]);
        let mut table =
            HashMap::<_, [u8; 20], [u64; 6]>::try_from(Map::HashMap(MapData::from_pin(pin).unwrap()))
                .unwrap();
        let key = table.keys().flatten().find(|key| key[4..10] == self.address(stream)).unwrap();
        table.insert(key, [0, frames, 0, 0, 0, 0], 0).unwrap();
    }

    /// A frame of the stream as a talker of any make would send it, with `id` for its payload.
    fn frame(&self, (stream, port): (&str, u16), tag: Option<u32>, id: u64) -> Vec<u8> {
        // IPv4 with its checksum, from 192.0.2.1 to 192.0.2.2.
        const IP: [u8; 22] =
            [8, 0, 0x45, 0, 0, 36, 0, 0, 0, 0, 64, 17, 0xf6, 0xc5, 192, 0, 2, 1, 192, 0, 2, 2];
        let r_tag = tag.map_or(Vec::new(), |tag| [&[0xf1, 0xc1][..], &tag.to_be_bytes()].concat());
        let udp = [9, port, 16, 0].map(u16::to_be_bytes).concat();
        [
            &self.address(stream)[..],
            &[2, 0, 0, 0, 0, 1, 0x81, 0, 0x80, 2],
            &r_tag,
            &IP,
            &udp,
            &id.to_be_bytes(),
        ]
        .concat()
    }
}

/// The two algorithms as 802.1CB has them, after individual recovery.
#[derive(Default)]
struct Model {
    /// `None` for match recovery.
    history_length: Option<usize>,
    /// `None` while it takes any.
    latest: Option<u16>,
    /// From the latest number back to the first since the reset, at most: whether it has come.
    history: VecDeque<bool>,
    /// Numbers before that first one, which have come after it.
    stragglers: Vec<u16>,
    last_of_path: [Option<u16>; 2],
    /// In the order of [`COUNTERS`].
    counters: [i64; 7],
}

impl Model {
    fn count(&mut self, name: &str, by: usize) {
        self.counters[COUNTERS.iter().position(|known| *known == name).unwrap()] += by as i64;
    }

    fn time_out(&mut self) {
        self.count("lost", self.history.iter().filter(|has_come| !**has_come).count());
        (self.latest, self.history, self.stragglers, self.last_of_path) = Default::default();
    }

    fn passes(&mut self, path: usize, sequence: Option<u16>) -> bool {
        let Some(sequence) = sequence else {
            self.count("tagless", 1);
            return false;
        };
        if self.last_of_path[path].replace(sequence) == Some(sequence) {
            return false;
        }
        let verdict = self.judge(sequence);
        self.count(verdict, 1);
        verdict == "passed"
    }

    fn judge(&mut self, sequence: u16) -> &'static str {
        let Some(latest) = self.latest else {
            self.count("resets", usize::from(self.counters[0] > 0));
            (self.latest, self.history) = (Some(sequence), [true].into());
            return "passed";
        };
        let delta = sequence.wrapping_sub(latest) as i16;
        let distance = usize::from(delta.unsigned_abs());
        match self.history_length {
            None if delta == 0 => return "discarded",
            None => self.latest = Some(sequence),
            Some(length) if distance >= length => return "rogue",
            Some(length) if delta > 0 => {
                (1..=distance).for_each(|step| self.history.push_front(step == distance));
                let shifted_out = self.history.split_off(length.min(self.history.len()));
                self.count("lost", shifted_out.iter().filter(|has_come| !**has_come).count());
                self.latest = Some(sequence);
            }
            Some(_) => match self.history.get_mut(distance) {
                Some(true) => return "discarded",
                Some(has_come) => *has_come = true,
                None if self.stragglers.contains(&sequence) => return "discarded",
                None => self.stragglers.push(sequence),
            },
        }
        self.count("out-of-order", usize::from(delta != 1));
        "passed"
    }
}

fn one_in(random: &mut Random, times: u64) -> bool {
    random.bits().is_multiple_of(times)
}

/// For each of `steps` and some more, the path and the step of each copy that arrives then. A path
/// keeps its order, but lags by up to `skew` steps, loses, has outages, and repeats frames.
fn arrivals(random: &mut Random, steps: usize, skew: usize) -> Vec<Vec<(usize, usize)>> {
    let mut arrivals = vec![Vec::new(); steps + skew];
    for path in 0..2 {
        let (loss, mut lag, mut outage, mut last) =
            (random.pick(&[3, 10, 1000]), random.bits() as usize % (skew + 1), 0, 0);
        for step in 0..steps {
            lag = if one_in(random, 30) { random.bits() as usize % (skew + 1) } else { lag };
            outage = if one_in(random, 80) { random.bits() % 25 } else { outage.saturating_sub(1) };
            last = last.max(step + lag);
            let copies =
                if outage > 0 || one_in(random, loss) { 0 } else { 1 + usize::from(one_in(random, 20)) };
            arrivals[last].extend(std::iter::repeat_n((path, step), copies));
        }
    }
    arrivals
}

#[test]
#[ignore = "needs the lab guest"]
fn the_loaded_program_agrees_with_plain_models() {
    let mut lab = Lab::new(1);
    let kinds = [("short", Some(2)), ("usual", Some(32)), ("long", Some(1024)), ("match", None)];
    let tables = kinds.map(|(_, length)| {
        let own = length.map_or("recovery = 'match'".into(), |length| format!("history-length = {length}"));
        format!("{own}, reset-timeout = '500ms', {PLAIN}")
    });
    let mut streams: Vec<(&str, &str)> =
        kinds.iter().zip(&tables).map(|((name, _), table)| (*name, &**table)).collect();
    streams.push(("seamless", ""));
    let bench = Bench::new(&mut lab, "8ms", &streams);
    let ports = ["far0", "far1"].map(|port| RawPort::new(&bench.wires, port));

    let mut totals = [0; 7];
    for ((name, history_length), port) in kinds.into_iter().zip(7000..) {
        let (receiver, mut model) = (
            Receiver::bind(&bench.b, &format!("192.0.2.2:{port}")),
            Model { history_length, ..Model::default() },
        );
        for seed in 0..12 {
            let random = &mut Random(seed + u64::from(port));
            let (mut expected, mut sequence) = (Vec::new(), random.pick(&[0u16, 32_700, 65_400, 65_535]));
            let mut next = |_| {
                let jump = if one_in(random, 100) {
                    random.pick(&[31, 32, 33, 1023, 1024, 32_768, 65_500])
                } else {
                    1
                };
                sequence = sequence.wrapping_add(jump);
                // A plain peer passes over the reserved bits.
                (!one_in(random, 100)).then(|| (random.pick(&[0, 0, 0x0600, 0xf9ff]), sequence))
            };
            let mut tags: Vec<Option<(u32, u16)>> = (0..150).map(&mut next).collect();
            tags.dedup();
            let skew = random.pick(&[0, 3, 40]);
            for (&(path, step), id) in arrivals(random, tags.len(), skew).iter().flatten().zip(0..) {
                let tag = tags[step].map(|(reserved, sequence)| reserved << 16 | u32::from(sequence));
                ports[path].send(&bench.frame((name, port), tag, id));
                expected.extend(model.passes(path, tags[step].map(|tag| tag.1)).then_some(id));
            }
            for is_over in [false, true] {
                sleep(if is_over { 0.6 } else { 0.001 });
                is_over.then(|| model.time_out());
                let status = bench.b.client().status().unwrap().config.unwrap().streams;
                let counters = serde_json::json!(status[usize::from(port - 7000)].recoveries[0]);
                assert_eq!(
                    COUNTERS.map(|name| number(&counters[name])),
                    model.counters,
                    "{name}, seed {seed}"
                );
            }
            assert_eq!(receiver.take(), expected, "{name}, seed {seed}");
        }
        totals = std::array::from_fn(|index| totals[index] + model.counters[index]);
    }
    assert!(totals.iter().all(|total| *total > 20), "{totals:?}");

    // With seamless reset the model is simpler still: whatever comes by any path is passed once.
    let receiver = Receiver::bind(&bench.b, "192.0.2.2:7004");
    let flagged = number(&named(&bench.plan["streams"], "seamless")["frer"]["history-length"]) as u32;
    for seed in 0..25 {
        let random = &mut Random(seed);
        let (mut count, mut since, flagged) =
            (random.pick(&[0, 32_700, 65_500, 98_250]), 0, random.pick(&[3, flagged]));
        let mut next = |_| {
            (count, since) = if since > 20 && one_in(random, 30) { (0, 0) } else { (count + 1, since + 1) };
            u32::from(count < flagged) << 26 | u32::from(count < 0x8000) << 25 | (count + 0x8000) & 0xffff
        };
        let tags: Vec<u32> = (0..200).map(&mut next).collect();
        let mut expected = Vec::new();
        for copies in arrivals(random, tags.len(), 7) {
            for (path, step) in copies {
                ports[path].send(&bench.frame(("seamless", 7004), Some(tags[step]), step as u64));
                expected.extend((!expected.contains(&(step as u64))).then_some(step as u64));
            }
            sleep(0.00092);
        }
        sleep(0.1);
        assert_eq!(receiver.take(), expected, "seed {seed}");
    }
}

#[test]
#[ignore = "needs the lab guest"]
fn a_reset_of_the_generator_costs_no_frame_unless_the_flags_are_off() {
    let mut lab = Lab::new(2);
    let tables = ["", PLAIN, "init-space = false", "reset-flag = false"].map(|own| {
        format!("history-length = {HISTORY}, reset-timeout = '1s', {own}")
            .trim_end_matches([',', ' '])
            .to_owned()
    });
    let names = ["both", "neither", "flag", "space"];
    let bench = Bench::new(
        &mut lab,
        "15ms",
        &std::array::from_fn::<_, 4, _>(|index| (names[index], &*tables[index])),
    );
    bench.wires.run("tc qdisc add dev far1 root netem delay 15ms");
    let socket = bench.a.inside(|| UdpSocket::bind("0.0.0.0:0").unwrap());
    // Each part is a generator's count to start from, the frames to send, and how many of them the wires drop.
    let run = |stream: usize, parts: &[(i64, u64, u64)]| {
        let address = format!("192.0.2.2:{}", 7000 + stream);
        let (receiver, mut sent) = (Receiver::bind(&bench.b, &address), 0u64);
        let set_loss = |verb: &str| {
            ["near0", "near1"]
                .map(|port| bench.wires.run(&format!("bridge link set dev {port} state {verb}")))
        };
        for &(count, frames, dropped) in parts {
            bench.set_generator(names[stream], count as u64);
            for index in 0..frames {
                (dropped > 0 && [0, dropped].contains(&index))
                    .then(|| set_loss(if index == 0 { "0" } else { "3" }));
                socket.send_to(&sent.to_be_bytes(), &address).unwrap();
                sent += 1;
                sleep(0.001);
            }
        }
        sleep(1.1);
        let mut numbers = receiver.take();
        numbers.sort_unstable();
        assert!(
            numbers.windows(2).all(|pair| pair[0] != pair[1]),
            "{} doubled a frame after {parts:?}",
            names[stream]
        );
        (sent - numbers.len() as u64) as i64
    };

    // The slides' ranges, by how far the last number before the reset is past the first after it.
    let ranges = [("A", -5000, 100), ("B", -10, 0), ("C", 20, 21), ("D", 50, 51), ("E", 5000, 100)];
    for (range, past, predicted) in ranges {
        for (stream, name) in names.into_iter().enumerate() {
            // One lap on, a generator has left its initial space.
            let lost = run(stream, &[(2 * 65_536 + past - 39, 40, 0), (0, 100, 0)]);
            assert_eq!(lost, if name == "neither" { predicted } else { 0 }, "{name} in range {range}");
        }
    }
    // The first is shorter than the history, and just longer than the 25 ms for which a frame may be a copy.
    for first_life in [28, 40, 100] {
        assert_eq!(
            run(0, &[(70_000, 40, 0), (0, first_life, 0), (0, 100, 0)]),
            0,
            "a second reset after {first_life} frames"
        );
    }
    for before in [5_000, 70_000] {
        assert_eq!(run(0, &[(before, 40, 0), (0, 100, 3)]), 3, "the first three frames lost, after {before}");
    }
    assert_eq!(recovery(&bench.b, "both")["rogue"], 0);

    // On the wire, as the other implementation has it.
    let capture = Capture::start_with(&bench.b, "eth0", "-Q in");
    run(0, &[(0, 33, 0), (32_767, 2, 0)]);
    let frames = capture.finish().into_iter().filter(|frame| frame.bytes[16..18] == [0xf1, 0xc1]);
    let tags: Vec<u32> =
        frames.map(|frame| u32::from_be_bytes(frame.bytes[18..22].try_into().unwrap())).collect();
    assert_eq!([&tags[..1], &tags[31..]].concat(), [0x0600_8000, 0x0600_801f, 0x0200_8020, 0x0200_ffff, 0]);
}
