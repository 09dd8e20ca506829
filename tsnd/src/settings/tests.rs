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
