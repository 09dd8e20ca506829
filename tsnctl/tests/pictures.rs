//! What `plan` draws, in the terminal and as HTML.
#![expect(clippy::unwrap_used, reason = "helpers fail their test as the test itself would")]

use std::process::Command;

use serde_json::Value;

const CELL: &str = include_str!("../../profiles/examples/cell.toml");
const REDUNDANT: &str = include_str!("../../profiles/examples/redundant.toml");
const BY_HAND: &str = "version = 1\n[node.a.port.eth0]\nqueue-of-priority = [1, 0]\ngates = [\
    { open = [0], duration = '210us' }, { open = [1], duration = '790us' }]\n";

fn plan_with(profile: &str, arguments: &[&str], environment: &[(&str, &str)]) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, profile).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_tsnctl"));
    command.arg("plan").arg(file.path()).args(arguments).env_clear().envs(environment.iter().copied());
    let ended = command.output().unwrap();
    assert!(!ended.stdout.is_empty(), "{}", String::from_utf8_lossy(&ended.stderr));
    String::from_utf8(ended.stdout).unwrap()
}

fn plan(profile: &str, arguments: &[&str]) -> String {
    plan_with(profile, arguments, &[])
}

/// Where each piece of the bar on this line ends, in percent.
fn ends(line: &str) -> Vec<f64> {
    let end = |piece: &str| {
        let (left, rest) = piece.split_once("%;width:").unwrap();
        left.parse::<f64>().unwrap() + rest.split('%').next().unwrap().parse::<f64>().unwrap()
    };
    line.split("style=\"left:").skip(1).map(end).collect()
}

#[test]
fn a_gate_list_is_drawn_to_scale() {
    let rows = [["█".repeat(10), "▒".into(), "·".repeat(39)], ["·".repeat(10), "▒".into(), "█".repeat(39)]];
    let text = plan(BY_HAND, &[]);
    assert!(
        text.contains(&format!("  {}  0 by-hand\n  {}  1 by-hand\n", rows[0].concat(), rows[1].concat())),
        "{text}"
    );
    let page = plan(BY_HAND, &["--emit", "html"]);
    assert_eq!(page.lines().flat_map(ends).collect::<Vec<_>>(), [21.0, 100.0]);
}

#[test]
fn colour_keeps_out_of_pipes_and_yields_to_no_color() {
    let has_colour = |environment| plan_with(CELL, &[], environment).contains('\x1b');
    let (forced, forbidden) = ([("CLICOLOR_FORCE", "1")], [("CLICOLOR_FORCE", "1"), ("NO_COLOR", "1")]);
    assert_eq!([has_colour(&[]), has_colour(&forced), has_colour(&forbidden)], [false, true, false]);
}

#[test]
fn a_streams_bar_has_its_hops_and_ends_at_its_share_of_the_deadline() {
    for (profile, name, deadline_ns) in [(CELL, "servo", 200e3), (REDUNDANT, "stop", 300e3)] {
        let json: Value = serde_json::from_str(&plan(profile, &["--json"])).unwrap();
        let stream = &json["streams"][0];
        let expected =
            [&stream["hops"][0], stream].map(|it| it["latency-ns"].as_f64().unwrap() / deadline_ns * 100.0);
        let page = plan(profile, &["--emit", "html"]);
        let drawn =
            ends(page.lines().find(|line| line.starts_with(&format!("<tr><td title=\"{name}\""))).unwrap());
        assert!(
            drawn.len() == 2 && drawn.iter().zip(expected).all(|(a, b)| (a - b).abs() < 0.02),
            "{drawn:?}"
        );
    }
}

#[test]
fn names_stay_text_on_the_page_and_it_loads_nothing() {
    let profile = CELL
        .replace("[stream.servo]", "[stream.'<script>']")
        .replace("[stream.trigger]", r#"[stream.'"; rm']"#)
        .replace("[stream.video]", "[stream.'<img src=x>']")
        .replace("\"5ms\"", "\"1us\"")
        .replace("[node.switch]", "[node.'<script>s']")
        .replace("\"switch:p3", "\"switch:<script>")
        .replace("\"switch:", "\"<script>s:");
    let page = plan(&profile, &["--emit", "html"]);
    for raw in ["<script", "<img", "\"; rm", "http:", "https:", "url(", "@import"] {
        assert!(!page.contains(raw), "{raw}");
    }
    for text in [
        ">&lt;script&gt;<",
        ">&quot;; rm<",
        "&lt;img src=x&gt;</b> is refused",
        "&lt;script&gt;s:&lt;script&gt;",
    ] {
        assert!(page.contains(text), "{text}");
    }
}
