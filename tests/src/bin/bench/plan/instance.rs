//! Seeded scheduling problems, in tsnkit's model and files.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Write;
use std::path::{Path, PathBuf};

use tsn_lab::Random;

pub(super) const PROCESSING_NS: u64 = 2_000;
const SMALL_BRIDGES: usize = 8;

#[derive(Debug, Clone, Copy)]
pub(super) struct Stream {
    /// The bridges of the talker and the listener.
    pub(super) ends: (usize, usize),
    pub(super) bytes: u64,
    pub(super) period_ns: u64,
    pub(super) deadline_ns: u64,
}

/// Each bridge has one end station, whose number is the bridge's plus the number of bridges.
#[derive(Debug, Clone)]
pub(super) struct Instance {
    pub(super) neighbours: Vec<Vec<usize>>,
    pub(super) streams: Vec<Stream>,
}

impl Stream {
    /// From its first bit to its last, over so many links, if it never waits.
    pub(super) fn transit_ns(&self, links: usize) -> u64 {
        links as u64 * (self.bytes * 8 + PROCESSING_NS) - PROCESSING_NS
    }
}

fn below(random: &mut Random, limit: usize) -> usize {
    (random.bits() % limit as u64) as usize
}

impl Instance {
    fn new(bridges: usize, cables: impl IntoIterator<Item = (usize, usize)>) -> Self {
        let mut neighbours = vec![Vec::new(); bridges];
        for (near, far) in cables {
            neighbours[near].push(far);
            neighbours[far].push(near);
        }
        Self { neighbours, streams: Vec::new() }
    }

    /// Streams of 100 to 500 bytes every 2 to 16 ms, between bridges at most `reach` rows and columns apart.
    pub(super) fn grid((width, height): (usize, usize), streams: usize, reach: usize) -> Self {
        let (bridges, mut random) = (width * height, Random(1));
        let right =
            (0..bridges).filter(|bridge| bridge % width + 1 < width).map(|bridge| (bridge, bridge + 1));
        let mut grid =
            Self::new(bridges, right.chain((width..bridges).map(|bridge| (bridge - width, bridge))));
        while grid.streams.len() < streams {
            let (from, to) = (below(&mut random, bridges), below(&mut random, bridges));
            if from != to
                && (from % width).abs_diff(to % width).max((from / width).abs_diff(to / width)) <= reach
            {
                let period_ns = random.pick(&[2, 4, 8, 16]) * 1_000_000;
                grid.streams.push(Stream {
                    ends: (from, to),
                    bytes: random.pick(&[100, 200, 300, 400, 500]),
                    period_ns,
                    deadline_ns: period_ns,
                });
            }
        }
        grid
    }

    /// The public set's four shapes of eight bridges, filled until no further stream keeps every link under a load.
    pub(super) fn harder() -> Vec<(String, Self)> {
        let line = || (1..SMALL_BRIDGES).map(|bridge| (bridge - 1, bridge));
        let shapes = [
            ("line", Self::new(SMALL_BRIDGES, line())),
            ("ring", Self::new(SMALL_BRIDGES, line().chain([(7, 0)]))),
            ("tree", Self::new(SMALL_BRIDGES, (1..SMALL_BRIDGES).map(|bridge| ((bridge - 1) / 2, bridge)))),
            ("mesh", Self::new(SMALL_BRIDGES, line().chain([(7, 0), (1, 6), (2, 5)]))),
        ];
        let (harmonic, mixed): (&[u64], &[u64]) = (&[100, 200, 400, 800], &[200, 400, 500, 600, 1_000]);
        let kinds = [
            (harmonic, 60),
            (harmonic, 70),
            (harmonic, 80),
            (harmonic, 85),
            (harmonic, 90),
            (mixed, 40),
            (mixed, 50),
            (mixed, 60),
            (mixed, 70),
        ];
        let mut instances = Vec::new();
        for ((periods, percent), (shape, empty)) in
            kinds.iter().flat_map(|kind| shapes.iter().map(move |shape| (*kind, shape)))
        {
            let name = format!(
                "{shape}, {}, {percent}% load",
                if periods == harmonic { "harmonic" } else { "mixed" }
            );
            instances.push((
                name,
                empty.clone().filled(
                    &mut Random(instances.len() as u64),
                    periods,
                    f64::from(percent) / 100.0,
                ),
            ));
        }
        instances
    }

    fn filled(mut self, random: &mut Random, periods_us: &[u64], most_load: f64) -> Self {
        const TRIES: usize = 400;
        let mut loads: BTreeMap<(usize, usize), f64> = BTreeMap::new();
        for _ in 0..TRIES {
            let from = below(random, SMALL_BRIDGES);
            let ends = (from, (from + 1 + below(random, SMALL_BRIDGES - 1)) % SMALL_BRIDGES);
            let (bytes, period_ns) = (200 + 100 * below(random, 14) as u64, random.pick(periods_us) * 1_000);
            let (links, load) = (self.routes(ends).remove(0), (bytes * 8) as f64 / period_ns as f64);
            let mut stream = Stream { ends, bytes, period_ns, deadline_ns: 0 };
            stream.deadline_ns = (stream.transit_ns(links.len())
                + random.pick(&[10, 25, 50, 100, 200, 400]) * 1_000)
                .min(period_ns);
            if stream.transit_ns(links.len()) <= period_ns
                && links.iter().all(|link| loads.get(link).unwrap_or(&0.0) + load <= most_load)
            {
                links.into_iter().for_each(|link| *loads.entry(link).or_default() += load);
                self.streams.push(stream);
            }
        }
        self
    }

    /// The three shortest, or fewer, as links.
    pub(super) fn routes(&self, (from, to): (usize, usize)) -> Vec<Vec<(usize, usize)>> {
        let (stations, mut routes) = (self.neighbours.len(), Vec::new());
        let mut paths = VecDeque::from([vec![stations + from, from]]);
        while let Some(path) = paths.pop_front().filter(|_| routes.len() < 3) {
            let last = path[path.len() - 1];
            if last == to {
                routes.push(
                    path.windows(2).map(|pair| (pair[0], pair[1])).chain([(to, stations + to)]).collect(),
                );
            } else {
                paths.extend(
                    self.neighbours[last]
                        .iter()
                        .filter(|next| !path.contains(next))
                        .map(|&next| [&path[..], &[next]].concat()),
                );
            }
        }
        routes
    }

    /// The stream file, with streams numbered from `first`.
    pub(super) fn stream_file(&self, first: usize, streams: &[Stream]) -> String {
        let (mut file, stations) =
            (String::from("stream,src,dst,size,period,deadline,jitter\n"), self.neighbours.len());
        for (number, Stream { ends: (from, to), bytes, period_ns, deadline_ns }) in (first..).zip(streams) {
            let _ = writeln!(
                file,
                "{number},{},[{}],{bytes},{period_ns},{deadline_ns},{deadline_ns}",
                stations + from,
                stations + to
            );
        }
        file
    }

    pub(super) fn write(&self, folder: &Path) -> [PathBuf; 2] {
        let (mut topology, stations) =
            (String::from("link,q_num,rate,t_proc,t_prop\n"), self.neighbours.len());
        for (bridge, neighbours) in self.neighbours.iter().enumerate() {
            let links = neighbours
                .iter()
                .map(|&far| (bridge, far))
                .chain([(bridge, stations + bridge), (stations + bridge, bridge)]);
            topology.extend(links.map(|link| format!("\"{link:?}\",8,1,{PROCESSING_NS},0\n")));
        }
        [("task.csv", self.stream_file(0, &self.streams)), ("topo.csv", topology)].map(|(name, content)| {
            std::fs::write(folder.join(name), content).expect("an instance's file");
            folder.join(name)
        })
    }
}
