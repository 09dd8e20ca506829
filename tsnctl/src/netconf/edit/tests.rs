use tsn_profiles::export::Format;
use tsn_profiles::{Profile, Source};

use super::*;

/// The cell's switch, with the streams that come before `end` in the file.
fn planned(end: &str) -> Element {
    let cell = include_str!("../../../../profiles/examples/cell.toml");
    let text = cell.split(end).next().unwrap().replace("bridge = true", "bridge = true\nhardware = true");
    let profile = Profile::read(&[Source::new("cell", text)]).unwrap();
    let files = profile.export(&profile.plan(), Format::Yang).unwrap().files;
    Element::parse(&files.iter().find(|(name, _)| name == "switch.xml").unwrap().1).unwrap()
}

/// A bridge as its owner has set it up.
fn owned() -> Element {
    Element::parse(
        r#"<bridges xmlns="urn:ieee:std:802.1Q:yang:ieee802-dot1q-bridge"><bridge><name>br0</name>
          <address>02-00-00-00-00-99</address><component><name>c0</name><filtering-database>
            <filtering-entry><database-id>1</database-id><vids>7</vids><address>01-00-5E-00-00-07</address></filtering-entry>
            <vlan-registration-entry><database-id>1</database-id><vids>100</vids>
              <port-map><port-ref>9</port-ref></port-map></vlan-registration-entry>
          </filtering-database></component></bridge></bridges>
        <interfaces xmlns="urn:ietf:params:xml:ns:yang:ietf-interfaces">
          <interface><name>p1</name><description>uplink</description></interface>
          <interface><name>mgmt</name><description>admin</description></interface></interfaces>"#,
    )
    .unwrap()
}

fn wanted(running: &Element, end: &str) -> Element {
    let mut planned = planned(end);
    assert_eq!(adapt(&mut planned, running, &Element::default()), Ok(false));
    overlay(running, &planned)
}

#[test]
fn an_edit_names_nothing_of_the_owners() {
    let wanted = wanted(&owned(), "no end");
    let edit = difference(&owned(), &wanted).unwrap();
    let text = edit.content();
    assert!(
        ["mgmt", "uplink", "01-00-5E", "delete", ">bridge<"].iter().all(|word| !text.contains(word)),
        "{text}"
    );
    assert!(edit.all("bridges/bridge/address").is_empty());
    assert_eq!(edit.text_at(&format!("{BRIDGE_PORT}/component-name")), Some("c0"));
    let members =
        edit.all(&format!("{COMPONENT}/filtering-database/vlan-registration-entry/port-map/port-ref"));
    assert_eq!(members.iter().map(|port| &*port.text).collect::<Vec<_>>(), ["1", "2", "3", "9"]);
    let back = difference(&wanted, &owned()).unwrap().content();
    assert!(["mgmt", "uplink", "01-00-5E"].iter().all(|word| !back.contains(word)), "{back}");
}

#[test]
fn what_an_earlier_plan_left_is_deleted_and_missed_by_no_check() {
    let all = wanted(&owned(), "no end");
    assert_eq!(difference(&all, &wanted(&all, "no end")), None);
    assert_eq!(shortfall(&all, &all), None);
    let fewer = wanted(&all, "[stream.video]");
    let lines = describe(&difference(&all, &fewer).unwrap());
    let deleted: Vec<_> = lines.iter().filter_map(|line| line.strip_prefix("delete ")).collect();
    assert_eq!(
        deleted,
        ["stream-identity 3", "filtering-entry 1 100 91-e0-f0-00-fe-03", "cbsa of interface p3"]
    );
    assert_eq!(shortfall(&all, &fewer).unwrap(), "stream-identity 3 is not in the plan");
    assert!(shortfall(&fewer, &all).unwrap().ends_with("is missing"));
    let shut = Element::parse(&all.content().replace(">true</gate-enabled", ">false</gate-enabled")).unwrap();
    assert!(shortfall(&shut, &all).unwrap().ends_with(r#"gate-enabled is "false", and not "true""#));
}

#[test]
fn ports_get_the_numbers_that_the_bridge_tells() {
    let port = |(name, number)| {
        format!(
            "<interface><name>{name}</name><bridge-port><port-number>{number}</port-number></bridge-port></interface>"
        )
    };
    let told = format!("<interfaces>{}</interfaces>", [("p3", 1), ("p2", 12), ("p1", 3)].map(port).concat());
    let mut planned = planned("no end");
    assert_eq!(adapt(&mut planned, &owned(), &Element::parse(&told).unwrap()), Ok(true));
    let ports = planned.all(&format!("{COMPONENT}/filtering-database/filtering-entry/port-map/port-ref"));
    assert_eq!(ports.iter().map(|port| &*port.text).collect::<Vec<_>>(), ["1", "1", "12", "1"]);
}
