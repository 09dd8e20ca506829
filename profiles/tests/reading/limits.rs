//! Input past a limit. `scripts/bench plan limits` times the largest such files.

use tsn_profiles::Source;

use super::{DEPLOYMENT, SYSTEM, read};

#[test]
fn input_past_a_limit_is_refused_by_name() {
    let list = |intervals: &[&str]| {
        let rows =
            intervals.iter().enumerate().map(|(n, interval)| format!("s{n},e,scheduled,{interval},1\n"));
        format!("name,interface,shaper,interval,max-frame-size\n{}", rows.collect::<String>())
    };
    for (text, limit) in [
        (format!("{{\"a\":{}", "[".repeat(100_000)), "limit of 64"),
        (format!("{{\"a\":{}{}}}", "[".repeat(70), "]".repeat(70)), "limit of 64"),
        (format!("a = {}", "[".repeat(100_000)), "limit of 64"),
        ("<a>".repeat(100_000), "limit of 64"),
        (" ".repeat(Source::MAX_BYTES + 1), "limit of 64 MiB"),
        (format!("a = [{}]", "0,".repeat(4_000_000)), "limit of 4000000"),
        (
            format!("version = 1\n{}", (0..=10_000).map(|n| format!("[node.n{n}]\n")).collect::<String>()),
            "limit of 10000",
        ),
        (list(&vec!["1s"; 100_001]), "streams than the limit of 100000"),
        (list(&["1000003ns", "1000033ns"]), "limit of 100000 times"),
    ] {
        let problems = read(&[text.as_bytes()]).unwrap_err();
        assert!(problems[0].message.contains(limit), "{limit}: {problems:?}");
    }
}

#[test]
fn no_xml_entity_is_expanded_or_fetched() {
    // Were either file read, the design would be sound.
    let directory = tempfile::tempdir().unwrap();
    let [value, dtd] = [("value", "500"), ("dtd", "<!ENTITY size '500'>")].map(|(name, content)| {
        std::fs::write(directory.path().join(name), content).unwrap();
        format!("file://{}/{name}", directory.path().display())
    });
    for (doctype, cause) in [
        ("[<!ENTITY size '500'>]".to_owned(), "declares XML entities"),
        (format!("[<!ENTITY size SYSTEM '{value}'>]"), "declares XML entities"),
        (format!("SYSTEM '{dtd}'"), "&size; is not one of XML's own"),
    ] {
        let text = DEPLOYMENT
            .replace("<dds ", &format!("<!DOCTYPE dds {doctype}><dds "))
            .replace(">500<", ">&size;<");
        let problems = read(&[SYSTEM, &text].map(str::as_bytes)).unwrap_err();
        assert!(problems[0].message.contains(cause), "{problems:?}");
    }
}
