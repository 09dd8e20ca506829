//! Other makers' bridges. yuma123's netconfd stands in for them: it has their datastores, and forwards nothing.

use std::fs;

use tsn_lab::{Host, Lab, items};

use super::failures::{configuration, states, stream};
use super::management::{Management, before_requests};

const LINE: &str = r#"version = 1
[node]
plc.port.eth0 = { mac = "02:00:00:00:00:01" }
timed = { bridge = true, hardware = true, port.p1.mac = "02:00:00:00:01:01" }
plain = { bridge = true, hardware = true, port.p1.mac = "02:00:00:00:02:01" }
drive = { hardware = true }

[[link]]
ends = ["plc:eth0", "timed:p1"]
[[link]]
ends = ["timed:p2", "plain:p1"]
[[link]]
ends = ["plain:p2", "drive:eth0"]
"#;

const MODULES: &str = "ietf-interfaces@2018-02-20 iana-if-type@2014-05-08 ieee802-dot1q-bridge ieee802-dot1q-types \
    ieee802-dot1q-sched ieee802-dot1q-sched-bridge ieee802-dot1q-psfp ieee802-dot1q-psfp-bridge \
    ieee802-dot1cb-stream-identification";
const CREDIT_MODULE: &str = "ieee802-dot1q-cbsa-bridge";

/// What the bridge's owner has set up, and a deploy must leave.
const OWNED: &str = r#"<config xmlns="urn:ietf:params:xml:ns:netconf:base:1.0">
  <interfaces xmlns="urn:ietf:params:xml:ns:yang:ietf-interfaces" xmlns:t="urn:ietf:params:xml:ns:yang:iana-if-type">
    <interface><name>mgmt</name><description>the way in</description><type>t:other</type></interface>
    <interface><name>p1</name><description>uplink</description><type>t:ethernetCsmacd</type></interface>
  </interfaces></config>"#;

fn models() -> String {
    std::env::var("TSN_TEST_DATA").expect("TSN_TEST_DATA, for the IEEE's YANG modules") + "/ieee-yang"
}

fn start_bridge(management: &mut Management, host: &Host, modules: &str, options: &str) {
    // netconfd does not expand a `uses` in an `augment` in a `uses`, so its copy of one module has them spelled out.
    let leaves = |names: [&str; 2], wide: &str| {
        format!("leaf {} {{ type uint{wide}; }} leaf {} {{ type uint32; }}", names[0], names[1])
    };
    let filtering = fs::read_to_string(models() + "/ieee802-dot1q-psfp.yang").unwrap();
    let filtering = filtering
        .replace("uses ieee802:rational-grouping;", &leaves(["numerator", "denominator"], "32"))
        .replace("uses ieee802:ptp-time-grouping;", &leaves(["seconds", "nanoseconds"], "64"));
    fs::create_dir(host.path("yang")).unwrap();
    for file in fs::read_dir(models()).unwrap().flatten() {
        fs::copy(file.path(), host.path(&format!("yang/{}", file.file_name().display()))).unwrap();
    }
    host.write("yang/ieee802-dot1q-psfp.yang", &filtering);
    host.write("startup.xml", OWNED);
    host.write("hidden", "");
    host.write(
        "netconf",
        "tee -a /run/received | /usr/sbin/netconf-subsystem --ncxserver-sockname=830@/run/ncx.sock |
        { sed -u -f /run/hidden -e '/<.capabilities>/q'; cat; }",
    );
    let modules: String =
        modules.split_whitespace().map(|name| format!("--module=/run/yang/{name}.yang ")).collect();
    let server = format!(
        "HOME=/run netconfd --modpath=/run/yang:/usr/share/yuma/modules {modules} {options} --superuser=root \
         --startup=/run/startup.xml --ncxserver-sockname=/run/ncx.sock --log=/run/netconfd.log &
        until [ -S /run/ncx.sock ]; do sleep 0.5; done"
    );
    management.add_host(host, &server);
}

/// Takes it out of the server's hello from now on.
fn hide_capability(bridge: &Host, name: &str) {
    bridge.write("hidden", &format!("/capability:{name}:/d"));
}

/// The running configuration, asked for without tsnctl.
fn running(management: &Management, bridge: &Host) -> String {
    const SPACE: &str = r#"xmlns="urn:ietf:params:xml:ns:netconf:base:1.0""#;
    let hello = format!(
        "<hello {SPACE}><capabilities><capability>urn:ietf:params:netconf:base:1.0</capability></capabilities></hello>"
    );
    let request =
        format!("<rpc message-id=\"1\" {SPACE}><get-config><source><running/></source></get-config></rpc>");
    let script = format!(
        "(sleep 1; echo '{hello}]]>]]>'; sleep 1; echo '{request}]]>]]>'; sleep 1) |
        USER=root SSH_CONNECTION='127.0.0.1 1 127.0.0.1 830' netconf-subsystem --ncxserver-sockname=830@{}",
        bridge.path("ncx.sock")
    );
    let replies = management.operator.spawn_words(&["sh", "-c", &script]).finish().stdout;
    let data = between(&replies, "<data>", "</data>");
    // The server's own access rules are in no module of the IEEE's.
    data.replace(&format!("<nacm{}</nacm>", between(data, "<nacm", "</nacm>")), "")
}

fn between<'a>(text: &'a str, start: &str, end: &str) -> &'a str {
    let found = text.split_once(start).and_then(|(_, rest)| rest.split_once(end));
    found.unwrap_or_else(|| panic!("no {start} in {text}")).0
}

/// By the modules as the IEEE has published them.
fn yanglint(host: &Host, kind: &str, documents: &[&str]) {
    let models = models();
    let modules: String = MODULES
        .split_whitespace()
        .chain([CREDIT_MODULE])
        .map(|name| format!("{models}/{name}.yang "))
        .collect();
    let files: Vec<String> =
        (0..).zip(documents).map(|(index, xml)| host.write(&format!("{index}.xml"), xml)).collect();
    let netconf = "/usr/share/yuma/modules/ietf/ietf-netconf@2011-06-01.yang";
    host.run(&format!("yanglint -t {kind} -p {models} {netconf} {modules} {}", files.join(" ")));
}

#[test]
#[ignore = "needs the lab guest"]
fn bridges_get_valid_edits_by_netconf_and_an_rpc_error_undoes_the_deploy() {
    let mut lab = Lab::new(82);
    let mut management = Management::new(&mut lab);
    let [plc, timed, plain] = ["plc", "timed", "plain"].map(|name| lab.host_without_clock(name));
    lab.cable((&plc, "eth0"), (&timed, "p1"));
    management.add_host(&plc, "");
    start_bridge(
        &mut management,
        &timed,
        &format!("{MODULES} {CREDIT_MODULE}"),
        "--with-startup=true --protocols=netconf1.0",
    );
    start_bridge(&mut management, &plain, MODULES, "--target=running");
    let _daemon = plc.tsnd("--no-gptp");
    let profile = |name: &str, streams: &[String]| {
        management.operator.write(name, &(LINE.to_owned() + &streams.concat()))
    };
    let two = profile("two.toml", &[stream("servo", "scheduled", 1), stream("valve", "scheduled", 2)]);
    let one = profile("one.toml", &[stream("servo", "scheduled", 1)]);
    let credit = profile("credit.toml", &[stream("audio", "credit", 3)]);
    let deploy = |file: &str| management.tsnctl(&format!("--json deploy {file}"));
    let all = || (configuration(&plc), running(&management, &timed), running(&management, &plain));

    let first = deploy(&two).ok();
    println!("{}", first.stderr);
    assert!(states(&first) == ["applied"; 3] && items(&first.json()["left-alone"]) == ["drive"]);
    let before = all();
    for bridge in [&before.1, &before.2] {
        assert!(
            ["the way in", "uplink", "gate-control-entry"].iter().all(|word| bridge.contains(word)),
            "{bridge}"
        );
        assert_eq!(bridge.matches("<null-stream-identification").count(), 2);
    }
    assert!(fs::read_to_string(timed.path("startup.xml")).unwrap().contains("gate-control-entry"));

    // The plain bridge has no credit-based shaper. Without test edits, that shows only once the others are applied.
    let checked = deploy(&format!("{credit} --skip plc --skip timed"));
    assert_eq!(states(&checked.fails(1, "plain: the check failed: rpc-error on edit-config")), ["old"]);
    hide_capability(&plain, "validate");
    let refused = deploy(&credit).fails(1, "plain: the apply failed: rpc-error on edit-config");
    println!("{}", refused.stderr);
    assert_eq!(states(&refused), ["undone"; 3]);
    assert_eq!(all(), before);

    // Both have the new configuration for good by the time that this fails.
    before_requests(&plc, &[("confirm", "exit")]);
    assert_eq!(states(&deploy(&one).fails(1, "plc: the confirm failed")), ["undone"; 3]);
    assert_eq!(all(), before);

    before_requests(&plc, &[]);
    hide_capability(&timed, "confirmed-commit");
    assert!(deploy(&one).ok().stderr.contains("timed: it has no confirmed commit"));
    let after = all();
    for bridge in [&after.1, &after.2] {
        let count = |word| bridge.matches(word).count();
        assert_eq!(
            [count("<null-stream-identification"), count("<filtering-entry"), count("uplink")],
            [1; 3]
        );
    }
    let overview = management.tsnctl(&format!("--json status {two} --skip plc --skip plain"));
    assert_eq!(states(&overview), ["differs"]);
    let again = management.tsnctl(&format!("--json deploy {one} --skip plain")).ok();
    assert_eq!(states(&again), ["unchanged"; 2]);

    let [marked, chunked] =
        [&timed, &plain].map(|bridge| fs::read_to_string(bridge.path("received")).unwrap());
    assert!(
        chunked.contains("</rpc>\n##\n")
            && marked.contains("<confirmed/>")
            && marked.contains("</rpc>]]>]]>")
    );
    let edits = [&marked, &chunked].into_iter().flat_map(|received| received.split("<edit-config>").skip(1));
    let edits: Vec<&str> = edits.map(|edit| between(edit, "<config>", "</config>")).collect();
    assert_eq!(edits.len(), 16);
    yanglint(&plc, "edit", &edits);
    yanglint(&plc, "config", &[&before.1, &after.2]);
}
