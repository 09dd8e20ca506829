use tsn_profiles::{MacAddress, Profile, Source};
use tsnd::api::SrClass;

use super::*;

/// Stations a and b on the bridge near, and c and d on far, at 100 Mbit/s.
const NETWORK: &str = r#"
version = 1
link = [
    { ends = ["a:eth0", "near:a"] },
    { ends = ["b:eth0", "near:b"] },
    { ends = ["near:trunk", "far:trunk"] },
    { ends = ["far:c", "c:eth0"] },
    { ends = ["far:d", "d:eth0"] },
]
network.speed = "100Mbit/s"
node = { near.bridge = true, far.bridge = true, a = {}, b = {}, c = {}, d = {} }
"#;
/// 32 Mbit/s, so that two fit on a link.
const LARGE: u16 = 458;

struct Site {
    base: Planner,
    topology: Topology,
    heard: BTreeMap<String, Heard>,
}

fn bridge_of(station: &str) -> &'static str {
    if station < "c" { "near" } else { "far" }
}

impl Site {
    fn new(more: &str) -> Self {
        let profile = Profile::read(&[Source::new("network.toml", format!("{NETWORK}{more}"))]).unwrap();
        let base = Planner::new(profile, None, &|_| {});
        let topology = Topology::new(base.profile(), &base.plan()).unwrap();
        let mut site = Self { base, topology, heard: BTreeMap::new() };
        for station in ["a", "b", "c", "d"] {
            site.at(station).domains.push((station.into(), SrClass::A));
        }
        site
    }

    fn at(&mut self, station: &str) -> &mut Heard {
        self.heard.entry(bridge_of(station).into()).or_default()
    }

    fn talk(&mut self, station: &str, id: u8, max_frame_size: u16) -> &mut Talker {
        let talker = Talker {
            stream_id: StreamId(id.into()),
            destination_mac: MacAddress([0x91, 0xe0, 0xf0, 0, 0, id]),
            vlan: 2,
            max_frame_size,
            max_frames_per_interval: 1,
            priority: 3,
            rank: 1,
            accumulated_latency_ns: 1,
            failure: None,
        };
        let talkers = &mut self.at(station).talkers;
        talkers.push((station.into(), talker, Some(SrClass::A)));
        &mut talkers.last_mut().unwrap().1
    }

    fn listen(&mut self, station: &str, id: u8) {
        self.at(station).listeners.push((station.into(), StreamId(id.into()), Listener::Ready));
    }

    /// Decides, and checks that the planner stands by that once the bridges have it.
    fn settle(&mut self) -> Decision {
        let decision = decide(&self.base, &self.topology, &self.heard);
        self.heard.iter_mut().for_each(|(name, heard)| heard.answer = Some(decision.answers[name].clone()));
        let again = decide(&self.base, &self.topology, &self.heard);
        assert_eq!((&again.answers, &again.plan), (&decision.answers, &decision.plan));
        decision
    }
}

impl Decision {
    fn offer(&self, station: &str, id: u64) -> Talker {
        let mut offers = self.answers[bridge_of(station)].talkers.iter();
        offers.find(|(port, talker, _)| port == station && talker.stream_id.0 == id).unwrap().1
    }

    fn code(&self, station: &str, id: u64) -> u8 {
        self.offer(station, id).failure.map_or(0, |failure| failure.code)
    }

    fn reply(&self, station: &str, id: u64) -> Option<Listener> {
        let mut replies = self.answers[bridge_of(station)].listeners.iter();
        replies.find(|(port, stream, _)| port == station && stream.0 == id).map(|it| it.2)
    }

    fn trunk_slope(&self) -> Option<i32> {
        let config = self.plan.node_config("near").unwrap();
        Some(config.ports.iter().find(|port| port.name == "trunk")?.queues.first()?.credit?.idle_slope_kbps)
    }
}

#[test]
fn a_stream_is_offered_to_all_and_planned_for_those_that_are_ready() {
    let mut site = Site::new("");
    site.talk("a", 1, 208);
    let offered = site.settle();
    assert_eq!((offered.plan.streams.len(), offered.reply("a", 1)), (0, None));
    assert!(offered.offer("b", 1).accumulated_latency_ns < offered.offer("c", 1).accumulated_latency_ns);

    site.listen("c", 1);
    let served = site.settle();
    assert_eq!((served.reply("a", 1), served.trunk_slope()), (Some(Listener::Ready), Some(16_000)));
    assert_eq!(served.offer("c", 1), offered.offer("c", 1));
    assert_eq!(
        served.plan.streams[0].latency,
        Some(Nanos(served.offer("c", 1).accumulated_latency_ns.into()))
    );
    site.listen("d", 1);
    assert_eq!(site.settle().answers["far"].reservations[0].egress, ["c", "d"]);
    site.at("c").listeners.clear();
    assert_eq!(site.settle().trunk_slope(), None);
}

#[test]
fn the_older_streams_stay_and_only_an_emergency_displaces_one() {
    let mut site = Site::new("");
    for id in [9, 8] {
        site.talk("a", id, LARGE);
        site.listen("c", id);
        site.settle();
    }
    site.talk("b", 1, LARGE);
    ["a", "d"].into_iter().for_each(|station| site.listen(station, 1));
    let full = site.settle();
    assert_eq!([full.code("a", 1), full.code("d", 1), full.code("c", 8)], [0, 1, 0]);
    assert_eq!((full.reply("b", 1), full.trunk_slope()), (Some(Listener::ReadyFailed), Some(64_000)));

    site.at("b").talkers.last_mut().unwrap().1.rank = 0;
    let after = site.settle();
    assert_eq!([after.code("d", 1), after.code("c", 9), after.code("c", 8)], [0, 0, 6]);
    assert_eq!(after.reply("a", 8), Some(Listener::AskingFailed));
}

#[test]
fn the_profiles_own_streams_are_never_displaced_or_endangered() {
    let own = "[stream.'00-00-00-00-00-00:00-07']\ntalker = 'b'\nlisteners = ['d']\nshaper = 'credit'\n\
        interval = '125us'\nmax-frame-size = 958\n";
    let mut site = Site::new(own);
    site.talk("a", 1, LARGE).rank = 0;
    site.talk("a", 7, 10);
    [1, 7].into_iter().for_each(|id| site.listen("c", id));
    let decision = site.settle();
    assert_eq!([decision.code("c", 1), decision.code("c", 7)], [1, 4]);
    assert_eq!(decision.plan, site.base.plan());
}

#[test]
fn faults_are_answered_and_reserve_nothing() {
    let mut site = Site::new("");
    site.talk("a", 1, 100);
    site.listen("c", 1);
    site.settle();
    site.talk("d", 1, 200);
    let taken = site.at("a").talkers[0].1.destination_mac;
    site.talk("b", 2, 100).destination_mac = taken;
    site.talk("b", 3, 100).failure = Some(Failure { system: 5, code: 14 });
    site.talk("b", 4, u16::MAX).max_frames_per_interval = u16::MAX;
    site.talk("b", 5, 100).vlan = 0;
    // A port that the profile does not cable to a station.
    site.talk("b", 6, 100);
    site.at("b").talkers.last_mut().unwrap().0 = "trunk".into();
    (2..=6).for_each(|id| site.listen("c", id));
    site.at("d").domains.retain(|(port, _)| port != "d");
    site.listen("d", 1);
    let decision = site.settle();
    assert_eq!(decision.answers["near"].seniority, [StreamId(1)]);
    assert_eq!(
        [decision.reply("a", 1), decision.reply("d", 1)],
        [Some(Listener::ReadyFailed), Some(Listener::AskingFailed)]
    );
    assert_eq!([decision.code("d", 1), decision.code("c", 2), decision.code("c", 3)], [8, 5, 14]);
    assert!(
        (2..=5)
            .all(|id| decision.code("c", id) != 0 && decision.reply("b", id) == Some(Listener::AskingFailed))
    );
}
