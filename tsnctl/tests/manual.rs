//! The manual and the schema must say what the program does.
#![expect(clippy::unwrap_used, reason = "helpers fail their test as the test itself would")]

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use serde_json::{Value, json};

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

fn files_in(folder: &str, extension: &str) -> Vec<PathBuf> {
    let all = fs::read_dir(Path::new(ROOT).join(folder)).unwrap().map(|entry| entry.unwrap().path());
    all.filter(|path| path.extension().is_some_and(|own| own == extension)).collect()
}

fn pages() -> Vec<(PathBuf, String)> {
    let paths = [Path::new(ROOT).join("README.md")].into_iter().chain(files_in("docs", "md"));
    paths.map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

/// Every block of TOML, but for those with the daemon's settings, which its own tests read.
fn profiles_in_the_manual() -> Vec<String> {
    let blocks = |(_, page): (PathBuf, String)| {
        page.split("```toml\n")
            .skip(1)
            .map(|rest| rest.split("```").next().unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    pages()
        .into_iter()
        .flat_map(blocks)
        .filter(|block| !block.contains("[gptp]") && !block.contains("[synce"))
        .collect()
}

fn tsnctl(command: &str, profile: &str) -> Output {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, profile).unwrap();
    Command::new(env!("CARGO_BIN_EXE_tsnctl")).arg(command).arg(file.path()).output().unwrap()
}

fn schema() -> Value {
    serde_json::from_slice(&Command::new(env!("CARGO_BIN_EXE_tsnctl")).arg("schema").output().unwrap().stdout)
        .unwrap()
}

#[test]
fn every_profile_in_the_manual_plans() {
    let profiles = profiles_in_the_manual();
    assert!(profiles.len() >= 6);
    for profile in profiles {
        let ended = tsnctl("plan", &profile);
        assert!(ended.status.success(), "{profile}{}", String::from_utf8_lossy(&ended.stderr));
    }
}

#[test]
fn every_link_in_the_manual_leads_somewhere() {
    let anchor = |heading: &str| {
        let kept = heading.chars().filter(|c| c.is_alphanumeric() || " -".contains(*c));
        kept.collect::<String>().trim().to_lowercase().replace(' ', "-")
    };
    for (path, page) in pages() {
        let links = page.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.parent().unwrap().join(file) };
            let has_heading = || {
                let text = fs::read_to_string(&target).unwrap();
                text.lines().any(|line| line.starts_with('#') && anchor(line) == wanted)
            };
            assert!(target.exists() && (wanted.is_empty() || has_heading()), "{}: {link}", path.display());
        }
    }
}

/// Puts a wrong key into each table of the schema, and a wrong word into each choice. The reader then lists the
/// right ones. `wrap` makes a whole profile around a value.
fn compare(root: &Value, schema: &Value, wrap: &dyn Fn(Value) -> Value) -> usize {
    let listed = |value: Value, lead: &str| {
        let text = toml::to_string(&wrap(value)).unwrap();
        let complaints = String::from_utf8(tsnctl("check", &text).stderr).unwrap();
        let list = complaints.split_once(lead).unwrap_or_else(|| panic!("{text}{complaints}")).1;
        list.lines().next().unwrap().split(", ").map(str::to_owned).collect::<BTreeSet<_>>()
    };
    let mut compared = 0;
    if let Some(properties) = schema["properties"].as_object() {
        assert_eq!(
            listed(json!({"zzzzzzzzzzzz": 1}), "the keys here are "),
            properties.keys().cloned().collect()
        );
        // Listeners are read only beside a talker.
        let beside = |key: &str| if key == "listeners" { json!({"talker": "a"}) } else { json!({}) };
        for (key, inner) in properties {
            compared += 1 + compare(root, inner, &|value| {
                let mut table = beside(key);
                table[key] = value;
                wrap(table)
            });
        }
    } else if let Some(words) = schema["enum"].as_array() {
        let words = words.iter().map(|word| word.as_str().unwrap().to_owned()).collect();
        assert_eq!(listed(json!("zzzzzzzzzzzz"), "use one of "), words);
    } else if let Some(path) = schema["$ref"].as_str() {
        compared += compare(root, root.pointer(&path[1..]).unwrap(), wrap);
    } else if schema["items"].is_object() {
        compared += compare(root, &schema["items"], &|value| wrap(json!([value])));
    } else if schema["additionalProperties"].is_object() {
        compared += compare(root, &schema["additionalProperties"], &|value| wrap(json!({"a": value})));
    } else if schema["anyOf"].is_array() {
        compared += compare(root, &schema["anyOf"][1], wrap);
    }
    compared
}

#[test]
fn the_schema_has_exactly_the_keys_and_choices_that_the_reader_takes() {
    let with_version = |mut profile: Value| {
        profile["version"] = 1.into();
        profile
    };
    assert!(compare(&schema(), &schema(), &with_version) > 120);
}

#[test]
#[ignore = "needs python3-jsonschema"]
fn another_validator_accepts_every_profile_by_the_schema_and_refuses_a_mistake() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("schema.json"), schema().to_string()).unwrap();
    let validate = |profiles: &[String]| {
        let mut validator = Command::new("/usr/bin/jsonschema");
        for (index, profile) in profiles.iter().enumerate() {
            let json = toml::from_str::<Value>(profile).unwrap().to_string();
            fs::write(folder.path().join(index.to_string()), json).unwrap();
            validator.args(["-i", &index.to_string()]);
        }
        validator.arg("schema.json").current_dir(&folder).output().unwrap()
    };
    let examples =
        files_in("profiles/examples", "toml").into_iter().map(|path| fs::read_to_string(path).unwrap());
    let mut profiles: Vec<String> = examples.chain(profiles_in_the_manual()).collect();
    let converted =
        profiles.iter().map(|profile| String::from_utf8(tsnctl("convert", profile).stdout).unwrap());
    profiles.extend(converted.collect::<Vec<_>>());
    let ended = validate(&profiles);
    assert!(ended.status.success(), "{}", String::from_utf8_lossy(&ended.stderr));
    let cell = fs::read_to_string(format!("{ROOT}/profiles/examples/cell.toml")).unwrap();
    for (right, wrong) in [("interval", "intervall"), ("\"credit\"", "\"debit\""), ("\"1ms\"", "1000")] {
        assert!(!validate(&[cell.replace(right, wrong)]).status.success(), "{wrong}");
    }
}
