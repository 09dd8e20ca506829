//! tsnkit's files, in and out.

use std::path::PathBuf;

use tsn_profiles::{Nanos, Profile, Source};

const STREAMS: &str = include_str!("../../examples/tsnkit-streams.csv");
const TOPOLOGY: &str = include_str!("../../examples/tsnkit-topology.csv");

fn read(streams: &str, topology: &str) -> Result<Profile, String> {
    Profile::read(&[Source::new("streams", streams), Source::new("topology", topology)])
        .map_err(|error| error.to_string())
}

#[test]
fn the_model_has_slots_and_no_margins() {
    let profile = read(STREAMS, TOPOLOGY).unwrap();
    let plan = profile.plan();
    // 130 bytes take 1040 ns, which is 11 slots. The second link has 250 ns of cable.
    assert_eq!(plan.streams[0].latency, Some(Nanos(3 * 1_100 + 2 * 2_000 + 300)));
    assert_eq!(profile.verify(&plan, 2).faults, [""; 0]);
    let files = profile.export(&plan, tsn_profiles::export::Format::Tsnkit).unwrap().files;
    let lines = |name: &str| files.iter().find(|file| file.0 == name).unwrap().1.lines().collect::<Vec<_>>();
    assert_eq!(lines("OFFSET.csv")[..2], ["stream,frame,offset", "0,0,0"]);
    assert_eq!(lines("ROUTE.csv")[..4], ["stream,link", "0,\"(2, 0)\"", "0,\"(0, 1)\"", "0,\"(1, 4)\""]);
    assert_eq!(lines("QUEUE.csv")[..2], ["stream,frame,link,queue", "0,0,\"(2, 0)\",0"]);
    assert!(
        ["\"(0, 1)\",0,3100,4200,200000", "\"(0, 1)\",0,103100,104200,200000"]
            .iter()
            .all(|row| lines("GCL.csv").contains(row))
    );
}

#[test]
fn files_as_spreadsheets_save_them_give_the_same_plan() {
    let clean = read(STREAMS, TOPOLOGY).unwrap().plan();
    let indexed: String = STREAMS
        .lines()
        .enumerate()
        .map(|(n, line)| if n == 0 { format!(",{line}\n") } else { format!("{n},{line}.0\n") })
        .collect();
    for streams in [
        format!("\u{feff}My streams\n\n{}", STREAMS.to_uppercase().replace('\n', "\r\n")),
        STREAMS.replace(',', ";") + ";;;\n",
        indexed,
    ] {
        assert_eq!(read(&streams, TOPOLOGY).unwrap().plan(), clean, "{streams}");
    }
}

#[test]
fn a_mistake_is_told_with_its_place() {
    for (right, wrong, place, complaint) in [
        ("period", "periode", "streams:1:1", "did you mean \"period\""),
        ("0,2,[4],130", "0,2,[9],130", "streams:2:5", "no node \"9\""),
        ("0,2,[4],130", "0,2,[4],13o", "streams:2:9", "a whole number"),
        ("0,2,[4],130", "0,2,[4],", "streams:2:1", "has no size"),
        ("\"[4, 5]\"", "[4, 5]", "streams:3:1", "put quotes"),
        ("130,100000", "130,100050", "streams:2:1", "steps of 100ns"),
        ("\"(1, 0)\",8,1,2000,250\n", "", "topology:2:1", "add a row for (1, 0)"),
        ("\"(1, 0)\"", "\"(0, 1)\"", "topology:3:1", "an earlier row"),
    ] {
        let error =
            read(&STREAMS.replacen(right, wrong, 1), &TOPOLOGY.replacen(right, wrong, 1)).unwrap_err();
        assert!(error.contains(place) && error.contains(complaint), "{wrong}: {error}");
    }
}

#[test]
#[ignore = "needs TSN_TEST_DATA"]
fn every_instance_of_the_public_set_is_solved() {
    let folder = PathBuf::from(std::env::var_os("TSN_TEST_DATA").expect("TSN_TEST_DATA")).join("tsnkit");
    let files = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path().display().to_string());
    let names: Vec<String> =
        files.filter_map(|path| Some(path.strip_suffix("_task.csv")?.to_owned())).collect();
    assert!(!names.is_empty());
    for name in names {
        let [streams, topology] =
            ["task", "topo"].map(|part| std::fs::read_to_string(format!("{name}_{part}.csv")).unwrap());
        let profile = read(&streams, &topology).unwrap();
        let plan = profile.plan();
        assert!(plan.streams.iter().all(|stream| stream.refusal.is_none()), "{name}");
        assert_eq!(profile.verify(&plan, 2).faults, [""; 0], "{name}");
    }
}
