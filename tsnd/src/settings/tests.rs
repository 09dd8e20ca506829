use super::*;

fn parse(text: &str) -> Result<(Settings, Vec<Mistake>), Mistake> {
    Settings::parse(text, &["eth0".into()])
}

#[test]
fn a_port_overrides_the_node_and_a_speed_the_port() {
    let text = r#"
        version = 1
        [port.eth1]
        role = "master"
        egress-latency = "-20ns"
        speed."100Mbit/s" = { ingress-latency = "2us" }
        [gptp]
        domains = [0, 20]
        step-threshold = "never"
        egress-latency = "5ns"
    "#;
    let (settings, _) = parse(text).unwrap();
    assert_eq!(settings.interfaces, ["eth0", "eth1"]);
    assert_eq!((settings.gptp.domains, settings.step_threshold), (vec![0, 20], Some(None)));
    let corrections = |port: usize| -> Vec<_> {
        settings.gptp.ports[port]
            .latencies
            .iter()
            .map(|l| (l.speed_mbps, l.ingress.nanos(), l.egress.nanos()))
            .collect()
    };
    assert_eq!(corrections(0), [(None, 0, 5)]);
    assert_eq!(corrections(1), [(None, 0, -20), (Some(100), 2000, -20)]);
}

#[test]
fn a_ptp4l_automotive_slave_is_our_automotive_slave() {
    let text = "[global]\nBMCA noop\nslaveOnly 1\ninhibit_announce 1\nasCapable true\nlogAnnounceInterval 1\n\
        msg_interval_request 1\noperLogSyncInterval 0\noperLogPdelayReqInterval 2\nstep_threshold 1\nservo_offset_threshold 30\n";
    let (settings, ignored) = parse(text).unwrap();
    assert_eq!(settings.gptp.ports, [PortConfig::automotive(RolePolicy::Slave)]);
    assert_eq!(settings.step_threshold, Some(Some(Span::from_nanos(1_000_000_000))));
    assert_eq!(ignored, [(11, "servo_offset_threshold 30".into(), "tsnd's servo tunes itself".into())]);
}

#[test]
fn mistakes_name_their_line_and_cure() {
    for (text, line, cause, help) in [
        ("version = 1\n[gptp]\npriorty1 = 3", 3, "unknown key", "\"priority1\""),
        ("version = 1\n[gptp]\npriority1 = 300", 3, "cannot be \"300\"", "0 to 255"),
        ("version = 1\n[port.eth0]\npriority1 = 3", 3, "not a port's", "node's section"),
        ("version = 1\n[gptp]\nprofile = \"automotive\"", 3, "no election", "role"),
        ("version = 2", 1, "version = 1", "upgrade"),
        ("[global]\n\ndelay_mechanism E2E", 3, "not gPTP", "P2P"),
    ] {
        let mistake = parse(text).unwrap_err();
        assert!(
            mistake.0 == line && mistake.1.contains(cause) && mistake.2.contains(help),
            "{text}: {mistake:?}"
        );
    }
}

#[test]
fn synce_sources_without_a_priority_take_part_only_if_none_has_one() {
    let priorities = |text: &str| -> Vec<(String, u8)> {
        let synce = parse(&format!("version = 1\n{text}")).unwrap().0.synce;
        let inputs = synce.inputs.into_iter().map(|input| (input.label, input.priority.0));
        inputs.chain(synce.ports.into_iter().map(|port| (port.name, port.priority.0))).collect()
    };
    let input = "[synce.input.SMA1]\nquality = 'prc'\n";
    assert_eq!(priorities(input), [("SMA1".into(), 128), ("eth0".into(), 128)]);
    assert_eq!(
        priorities(&format!("{input}[synce.port.eth7]\npriority = 3")),
        [("SMA1".into(), 255), ("eth0".into(), 255), ("eth7".into(), 3)]
    );
}

#[test]
fn synce_levels_are_those_of_the_network_option_wherever_it_stands() {
    let text = "version = 1\n[synce]\nlocal-quality = 'ST2'\nmanual-source = 'eth0'\nwait-to-restore = '0s'\n\
        network-option = 2\nuse-quality = false\nextended-tlv = false\nlock-timeout = '90s'\ngptp.priority = 7";
    let synce = parse(text).unwrap().0.synce;
    assert_eq!([synce.local_quality.name(), synce.gptp_quality.name()], ["ST2", "ST3E"]);
    assert_eq!(synce.manual.map(|source| synce.name(source)), Some("eth0"));
    assert_eq!((synce.wait_to_restore.as_secs(), synce.lock_timeout.as_secs()), (0, 90));
    assert_eq!((synce.use_quality, synce.extended_tlv, synce.gptp_priority.0), (false, false, 7));
}

#[test]
fn synce_mistakes_name_their_line_and_cure() {
    for (text, line, cause, help) in [
        ("[synce]\nwait-to-restor = '1s'", 3, "unknown key", "\"wait-to-restore\""),
        ("[synce]\nwait-to-restore = 5", 3, "cannot be \"5\"", "\"0s\" to \"3600s\""),
        ("[synce]\nlock-timeout = '0s'", 3, "cannot be", "\"1s\" to"),
        ("[synce]\nnetwork-option = 3", 3, "cannot be", "1 or 2"),
        ("[synce]\npriority = 3", 3, "a source's setting", "[synce.port.NAME]"),
        ("[synce]\nmanual-source = 'eth1'", 3, "cannot be \"eth1\"", "eth0 or gptp"),
        ("[synce.ports.eth0]", 2, "not the table of a source", "[synce.port.NAME]"),
        ("[synce.port]\neth0 = 1", 3, "not the table of a source", "[synce.port.NAME]"),
        ("[synce.port.'a b']", 2, "interface's name", "ip link"),
        ("[synce.port.eth0]\npriority = 256", 3, "cannot be", "0 to 255"),
        ("[synce.port.eth0]\nquality = 'PRC'", 3, "what it hears", "remove"),
        ("[synce.input.SMA1]", 2, "has no quality", "add"),
        ("[synce.input.SMA1]\nquality = 'PRS'", 3, "cannot be \"PRS\"", "PRC or SSU-A"),
        ("[synce.input.SMA1]\nquality = 'DNU'", 3, "cannot be \"DNU\"", "EEC1"),
        ("[synce.input.gptp]\nquality = 'PRC'", 2, "cannot have that name", "label"),
    ] {
        let (at, found, cure) = parse(&format!("version = 1\n{text}")).unwrap_err();
        assert!(at == line && found.contains(cause) && cure.contains(help), "{text}: {at}: {found}; {cure}");
    }
}

#[test]
fn the_settings_in_the_manual_are_valid() {
    for page in [include_str!("../../../docs/time.md"), include_str!("../../../docs/synce.md")] {
        let block = page.split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
        assert_eq!(parse(block).unwrap().1, []);
    }
}
