//! Stream lists, as spreadsheets save them and people type them.

use super::{LIST, TOPOLOGY, assert_told, read};

#[test]
fn saved_and_typed_variants_give_the_same_plan() {
    let plan = |text: &str| {
        read(&[TOPOLOGY, text].map(str::as_bytes)).unwrap_or_else(|it| panic!("{text}{it:#?}")).plan()
    };
    let (header, rows) = LIST.split_once('\n').unwrap();
    let clean = plan(LIST);
    assert_eq!(clean.streams.iter().map(|stream| stream.listeners.len()).collect::<Vec<_>>(), [2, 2, 1]);
    for variant in [
        LIST.replace(',', ";").replace("500us", "0,5 ms"),
        format!("sep=;\n{}", LIST.replace(',', ";")),
        LIST.replace(',', "\t"),
        LIST.replace(',', " , "),
        LIST.replace('\n', ",,\n") + ",,,,,,,,,,,\n",
        format!("Streams of line 3,,\n\n{LIST}"),
        format!(
            "{}\n{}",
            header.to_uppercase(),
            rows.replace("scheduled", "Scheduled").replace("udp", "UDP")
        ),
        format!("{}\n{rows}", header.replace('-', " ")),
        LIST.replace("host3 host5", "\"host3, host5\"").replace("host4 host5", "\"host4\nhost5\""),
        LIST.replace(",224,", ",224.0,").replace(",1000,", ",1.00E+03,"),
        format!("{header},Notes,Owner\n{}", rows.replace('\n', ",spare,us\n")),
    ] {
        assert_eq!(plan(&variant), clean, "{variant}");
    }
}

#[test]
fn addresses_and_speeds_may_be_typed_in_any_usual_way() {
    let plan = |topology: &str| read(&[topology, LIST].map(str::as_bytes)).unwrap().plan();
    for (usual, other) in [
        ("02:00:00:00:00:01", "02-00-00-00-00-01"),
        ("02:00:00:00:00:01", "0200.0000.0001"),
        ("1Gbit/s", "1G"),
        ("1Gbit/s", "1000 Mbit/s"),
        ("1Gbit/s", "1 gbps"),
    ] {
        assert_eq!(plan(&TOPOLOGY.replace(usual, other)), plan(TOPOLOGY), "{other}");
    }
}

#[test]
fn what_is_ambiguous_or_wrong_is_told_on_its_row() {
    assert_told(
        &[TOPOLOGY, LIST],
        &[
            ("max-latency", "max-latncy", "max-latncy", "max-latency"),
            ("max-latency", "Deadline", "unknown column", "max-latency"),
            ("triangle", "#REF!", "spreadsheet's error", "formula"),
            ("125us", "125", "no unit", "us"),
            ("125us", "0,125ms", "cells", "quot"),
            ("125us", "\"1,000us\"", "1,000", ""),
            ("host2", "hots2", "no node \"hots2\"", "host2"),
            ("triangle", "", "no name", "name"),
            ("triangle", "square", "square", ""),
        ],
    );
}
