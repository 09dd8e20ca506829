//! What the plan tells nodes to do with copies, followed frame by frame.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use tsn_profiles::config::Frer;
use tsn_profiles::{Nanos, Planner, Profile, Source};

use super::random::{Dice, seeds};
use super::{codes, link, plan, profile, stream};

const SRV6: &str = include_str!("../../examples/srv6.toml");

/// A node and its port.
type End = (String, String);

struct Mesh {
    text: String,
    cables: Vec<[End; 2]>,
    listeners: Vec<String>,
}

/// Linux bridges, some joined through a router, with stations on one cable or two.
fn mesh(dice: &mut Dice) -> Mesh {
    let (bridges, shaper) = (2 + dice.below(6), dice.pick(&["scheduled", "priority", "credit", "cyclic"]));
    let mut text = "version = 1\nnetwork = { search-time = '1ms', cqf-cycle = '1ms' }\n".to_owned();
    text.extend((0..bridges).map(|n| format!("[node.s{n}]\nbridge = true\nlocator = 'fd00:{n}::/64'\n")));
    let mut pairs: Vec<[String; 2]> = Vec::new();
    let chords: Vec<_> = (0..1 + dice.below(4)).map(|_| (dice.below(bridges), dice.below(bridges))).collect();
    for (index, (near, far)) in
        (1..bridges).map(|n| (n - 1, n)).chain(chords).filter(|(a, b)| a != b).enumerate()
    {
        let ends = [near, far].map(|n| format!("s{n}"));
        if shaper == "scheduled" || dice.below(4) > 0 {
            pairs.push(ends);
            continue;
        }
        text += &format!(
            "[node.r{index}]\nrouter = true\nprocessing-delay = '1ms'\nsegments = ['fd01::{index}']\n"
        );
        let third = (dice.below(3) == 0).then(|| format!("s{}", dice.below(bridges)));
        pairs.extend(ends.into_iter().chain(third).map(|end| [end, format!("r{index}")]));
    }
    let stations: Vec<String> = (0..2 + dice.below(3)).map(|n| format!("h{n}")).collect();
    for station in &stations {
        text += &format!("[node.{station}]\nfrer = {}\n", dice.below(3) > 0);
        pairs.extend((0..1 + dice.below(2)).map(|_| [station.clone(), format!("s{}", dice.below(bridges))]));
    }
    let cables: Vec<[End; 2]> =
        pairs.into_iter().zip(0..).map(|(ends, n)| ends.map(|node| (node, format!("p{n}")))).collect();
    text.extend(
        cables
            .iter()
            .map(|ends| ends.each_ref().map(|(node, port)| format!("{node}:{port}")))
            .map(|[a, b]| link(&a, &b)),
    );
    let listeners: Vec<&str> = stations[1..].iter().map(String::as_str).collect();
    text += &stream("x", "h0", &listeners, shaper, "2ms", 200, "num-seamless-trees = 2");
    Mesh { text, cables, listeners: stations[1..].to_vec() }
}

/// How often each station's applications get a frame that starts at `first`, with one cable cut.
fn deliveries(mesh: &Mesh, frer: &Frer, first: End, cut: Option<&[End; 2]>) -> BTreeMap<String, usize> {
    let far_end = |from: &End| {
        let cable =
            mesh.cables.iter().filter(|cable| Some(*cable) != cut).find(|cable| cable.contains(from))?;
        cable.iter().find(|end| *end != from).cloned()
    };
    let (mut delivered, mut seen) = (BTreeMap::new(), BTreeSet::new());
    // Where a frame is, with its copy number, its SID and whether it has a sequence number.
    let mut frames: VecDeque<_> = match frer.members.iter().any(|member| member.ingress.is_none()) {
        true => [(first.0, None, 0, None, false)].into(),
        false => far_end(&first).map(|(node, port)| (node, Some(port), 0, None, false)).into_iter().collect(),
    };
    while let Some((node, ingress, copy, sid, is_numbered)) = frames.pop_front() {
        let own: Vec<_> = frer
            .members
            .iter()
            .filter(|it| (&it.node, &it.ingress, it.copy, it.sid) == (&node, &ingress, copy, sid))
            .collect();
        if own.is_empty() {
            assert!(node.starts_with('h') && !is_numbered, "{node} cannot take a frame");
            *delivered.entry(node).or_default() += 1;
            continue;
        }
        assert!(own.len() == 1 && (is_numbered || own[0].generates));
        let recoveries: BTreeSet<_> = own[0].outputs.iter().filter_map(|output| output.recovery).collect();
        let passed: Vec<_> =
            recoveries.into_iter().filter(|it| seen.insert((node.clone(), it.number))).collect();
        for output in
            own[0].outputs.iter().filter(|output| output.recovery.is_none_or(|it| passed.contains(&it)))
        {
            let Some(port) = &output.port else {
                *delivered.entry(node.clone()).or_default() += 1;
                continue;
            };
            let Some((next, port)) = far_end(&(node.clone(), port.clone())) else { continue };
            let Some(sid) = output.tunnel.as_ref().and_then(|tunnel| tunnel.segments.last().copied()) else {
                frames.push_back((next, Some(port), output.copy, None, output.r_tag));
                continue;
            };
            let goal = frer.members.iter().find(|member| member.sid == Some(sid)).unwrap();
            let end = (goal.node.clone(), goal.ingress.clone().unwrap());
            assert_eq!(goal.node, format!("s{}", sid.segments()[1]));
            frames.extend(far_end(&end).map(|_| (end.0, Some(end.1), 0, Some(sid), true)));
        }
    }
    delivered
}

#[test]
fn each_listener_gets_a_frame_once_whichever_avoidable_cable_is_cut() {
    let mut seen: BTreeMap<&str, usize> = BTreeMap::new();
    for seed in seeds(500) {
        let mesh = mesh(&mut Dice::new(seed));
        let whole = plan(&mesh.text);
        let planned = &whole.streams[0];
        let Some(frer) = planned.frer.as_deref() else { continue };
        let first = (planned.talker.clone(), planned.hops[0].port.clone());
        let once: BTreeMap<String, usize> = mesh.listeners.iter().map(|name| (name.clone(), 1)).collect();
        assert_eq!(deliveries(&mesh, frer, first.clone(), None), once, "seed {seed}:\n{}", mesh.text);
        for cable in &mesh.cables {
            let delivered = deliveries(&mesh, frer, first.clone(), Some(cable));
            for listener in &mesh.listeners {
                let crosses = |hop: usize| {
                    cable.contains(&(planned.hops[hop].node.clone(), planned.hops[hop].port.clone()))
                };
                let ends_here = |hop: &usize| {
                    let end = (planned.hops[*hop].node.clone(), planned.hops[*hop].port.clone());
                    mesh.cables
                        .iter()
                        .any(|it| it.contains(&end) && it.iter().any(|(node, _)| node == listener))
                };
                let mut lasts = (0..planned.hops.len()).filter(ends_here);
                let survives = lasts.any(|last| {
                    !std::iter::successors(Some(last), |&hop| planned.hops[hop].fed_by).any(crosses)
                });
                assert_eq!(
                    delivered.get(listener),
                    survives.then_some(&1),
                    "seed {seed} without {cable:?}:\n{}",
                    mesh.text
                );
            }
        }
        let saved = Planner::new(profile(&mesh.text), None, &|_| {}).save();
        assert_eq!(saved.resume().unwrap().plan(), whole, "seed {seed}");
        for (what, has) in [
            ("junction", planned.hops.iter().any(|hop| hop.merges)),
            ("copy number", frer.members.iter().any(|member| member.copy > 0)),
            ("tunnel", frer.members.iter().any(|member| member.sid.is_some())),
            ("proxy", frer.members.iter().any(|member| member.generates && member.ingress.is_some())),
        ] {
            *seen.entry(what).or_default() += usize::from(has);
        }
    }
    assert!(seen.values().all(|count| *count >= 10), "{seen:?}");
}

#[test]
fn the_history_and_the_timeout_follow_from_the_skew() {
    let planned = plan(SRV6).streams.remove(0);
    let (frer, millis) = (planned.frer.unwrap(), |time: Nanos| time.0 / 1_000_000);
    // The slow router takes 3 ms, and the queues and bridges under one more.
    assert_eq!(
        (millis(planned.latency.unwrap()), millis(frer.reset_timeout), frer.history_length),
        (3, 14, 21)
    );
    for (choice, words) in [
        ("history-length = 4", "history-length above 5"),
        ("recovery = 'match'", "use vector"),
        ("reset-timeout = '2ms'", "both may pass"),
    ] {
        let warnings = plan(&format!("{SRV6}frer = {{ {choice} }}\n")).streams.remove(0).warnings;
        assert!(warnings.iter().any(|warning| warning.contains(words)), "{warnings:?}");
    }
}

#[test]
fn what_routers_cannot_carry_is_refused() {
    let segments = format!("segments = {:?}", ["fd00::1"; 8]);
    let twin = SRV6.split("[stream.audio]").last().unwrap().replace("5004", "5005");
    let twin = format!(
        "destination-mac = '93:00:00:00:fe:01'\n[stream.twin]{twin}destination-mac = '95:00:00:00:fe:01'"
    );
    for (text, expected) in [
        (SRV6.replace("\"priority\"", "\"scheduled\""), &[8][..]),
        (SRV6.replace("1200", "1402"), &[0]),
        (SRV6.replace("1200", "1403"), &[14]),
        (SRV6.replace(r#"segments = ["fd00:0:0:1::1"]"#, &segments), &[8]),
        (SRV6.to_owned() + &twin, &[0, 5]),
    ] {
        assert_eq!(codes(&plan(&text)), expected, "{text}");
    }
}

#[test]
fn mistakes_in_the_keys_are_named() {
    for (old, new, words) in [
        ("a::/64", "a::/48", "is not a locator"),
        ("a::/64", "a::1/64", "is not a locator"),
        ("a::/64", "b::/64", "is the locator of \"hall\" too"),
        ("locator = \"fd00:0:0:a::/64\"", "", "has no locator"),
        ("processing-delay = \"3ms\"", "", "processing-delay"),
        ("\"fd00:0:0:1::1\"", "\"192.0.2.1\"", "cannot be a segment"),
        ("router = true", "bridge = true", "only a router has segments"),
        ("router = true", "router = true\nshaper = 'credit'", "a router has no key shaper"),
        ("[node.mixer]", "[node.mixer]\nlocator = 'fd00::/64'", "is no Linux bridge"),
        ("[node.hall]", "[node.hall]\nfrer = false", "only a station"),
        ("shaper =", "frer = { init-space = false, init-flag = true }\nshaper =", "initial space"),
        ("shaper =", "frer = { history-length = 1025 }\nshaper =", "1024"),
    ] {
        let error =
            Profile::read(&[Source::new("test", SRV6.replacen(old, new, 1))]).unwrap_err().to_string();
        assert!(error.contains(words), "{new}: {error}");
    }
}
