//! Input past each limit, under a cap of 1 GB on the address space.

use std::process::Command;
use std::time::Duration;

use super::{scratch, timed, tsnctl, verdict};

const FILE_BYTES: usize = 64 << 20;

/// `count` items between the two ends, or as many as fit a file. `@` is each one's number.
fn repeated((head, item, tail): (&str, &str, &str), count: usize) -> String {
    let mut text = head.to_owned();
    for number in 0..count {
        if text.len() + 2 * item.len() + tail.len() + 20 > FILE_BYTES {
            break;
        }
        let [.., a, b, c] = number.to_be_bytes();
        text += &item.replace("@@", &format!("{a:02X}-{b:02X}-{c:02X}")).replace('@', &number.to_string());
    }
    text + tail
}

const NODES: (&str, &str, &str) = ("version = 1\n", "[node.n@]\n", "");
const TOML: (&str, &str, &str) = (
    "version = 1\n",
    "[stream.s@]\ninterface = 'e'\nshaper = 'priority'\ninterval = '1s'\nmax-frame-size = 64\n",
    "",
);
const LIST: (&str, &str, &str) =
    ("name,interface,shaper,interval,max-frame-size\n", "s@,e,priority,1s,64\n", "");
const TSNKIT: (&str, &str, &str) =
    ("stream,src,dst,size,period,deadline,jitter\n", "@,0,[1],64,1000000,1000000,0\n", "");
const QCC: (&str, &str, &str) = (
    "[",
    r#"{"stream-id":"02-00-00-@@:00-01","end-station-interfaces":[{"mac-address":"02-00-00-00-00-01"}],"traffic-specification":{"interval":{"numerator":1,"denominator":1},"max-frame-size":64}},"#,
    "]",
);
const DDS: (&str, &str, &str) = (
    r#"<dds><node_library name="L"><node name="n"/></node_library><deployment_library name="D"><deployment name="d"><node node_ref="L::n"/><configuration><tsn>"#,
    r#"<tsn_talker name="t@" stream_name="s@"><traffic_specification><periodicity><sec>1</sec></periodicity><max_bytes_per_sample>64</max_bytes_per_sample></traffic_specification></tsn_talker>"#,
    "</tsn></configuration></deployment></deployment_library></dds>",
);
const GATES: (&str, &str, &str) = (
    "version = 1\n[node.a.port.e]\nqueue-of-priority = [0, 1]\ngates = [",
    "{ open = [0], duration = '1ms' }, { open = [1], duration = '1ms' },\n",
    "]",
);

fn laughs() -> String {
    let levels: String =
        (1..10).map(|n| format!("<!ENTITY e{n} '{}'>", format!("&e{};", n - 1).repeat(10))).collect();
    format!("<!DOCTYPE dds [<!ENTITY e0 'ha'>{levels}]><dds>&e9;</dds>")
}

pub(super) fn run() -> bool {
    const FULL: usize = usize::MAX;
    let cases: [(&str, &dyn Fn() -> String); 21] = [
        ("file size", &|| " ".repeat(2 * FILE_BYTES)),
        ("nesting, TOML", &|| format!("a = {}", "[".repeat(1_000_000))),
        ("nesting, JSON", &|| repeated(("", "{\"a\":", ""), FULL)),
        ("nesting, XML", &|| repeated(("", "<a>", ""), FULL)),
        ("XML entities", &laughs),
        ("values", &|| repeated(("{\"a\":[", "0,", "0]}"), FULL)),
        ("hyperperiod", &|| format!("{}a,e,scheduled,1000003ns,64\nb,e,scheduled,1000033ns,64\n", LIST.0)),
        ("gate entries", &|| repeated(GATES, 401)),
        ("gate entries, 64 MiB", &|| repeated(GATES, FULL)),
        ("nodes", &|| repeated(NODES, 10_001)),
        ("nodes, 64 MiB", &|| repeated(NODES, FULL)),
        ("streams, TOML", &|| repeated(TOML, 100_001)),
        ("streams, TOML, 64 MiB", &|| repeated(TOML, FULL)),
        ("streams, list", &|| repeated(LIST, 100_001)),
        ("streams, list, 64 MiB", &|| repeated(LIST, FULL)),
        ("streams, tsnkit", &|| repeated(TSNKIT, 100_001)),
        ("streams, tsnkit, 64 MiB", &|| repeated(TSNKIT, FULL)),
        ("streams, Qcc", &|| repeated(QCC, 100_001)),
        ("streams, Qcc, 64 MiB", &|| repeated(QCC, FULL)),
        ("streams, DDS", &|| repeated(DDS, 100_001)),
        ("streams, DDS, 64 MiB", &|| repeated(DDS, FULL)),
    ];
    let file = scratch("limits").join("input");
    let refuses = |(name, text): &&(&str, &dyn Fn() -> String)| {
        std::fs::write(&file, text()).expect("the file");
        let check = tsnctl("check", std::slice::from_ref(&file));
        let mut capped = Command::new("prlimit");
        let (output, time) =
            timed(capped.arg("--as=1000000000").arg(check.get_program()).args(check.get_args()));
        let complaints = String::from_utf8_lossy(&output.stderr);
        let cause = complaints.lines().find(|line| line.starts_with("error")).unwrap_or(&complaints);
        let met = output.status.code() == Some(2) && cause.contains("limit") && time < Duration::from_secs(1);
        println!("limits, {name:24} {time:>7.0?} {:6} {cause}", verdict(met));
        met
    };
    cases.iter().filter(refuses).count() == cases.len()
}
