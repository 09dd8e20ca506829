//! The frames that come in on a port, as tcpdump records them with the NIC's timestamps.

use crate::{Host, Process, wait_until};

const FILE_HEADER_BYTES: usize = 24;
/// Preamble, and FCS.
const BYTES_BEFORE: i64 = 8;
const BYTES_AFTER: i64 = 4;

/// One captured frame.
#[derive(Debug, Clone)]
pub struct Frame {
    /// When the end of its preamble came in, by the NIC's clock.
    pub time_ns: i64,
    /// Its length without the FCS.
    pub length: i64,
    /// Its first bytes.
    pub bytes: Vec<u8>,
}

impl Frame {
    /// Its destination address, with colons.
    pub fn destination(&self) -> String {
        self.bytes[..6].iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(":")
    }

    /// Its VLAN and PCP.
    pub fn tag(&self) -> Option<(i64, i64)> {
        let tci = i64::from(u16::from_be_bytes([self.bytes[14], self.bytes[15]]));
        (self.bytes[12..14] == [0x81, 0x00]).then_some((tci & 0xfff, tci >> 13))
    }

    /// From its first bit to its last, as they left the far end of a default cable.
    pub fn on_the_wire(&self) -> std::ops::Range<i64> {
        let cable = crate::Cable::default();
        let time_of = |bytes: i64| bytes * 8000 / i64::from(cable.speed_mbps);
        let sent = self.time_ns - i64::from(cable.delay_ns);
        sent - time_of(BYTES_BEFORE)..sent + time_of(self.length + BYTES_AFTER)
    }

    /// The bits that it takes of the wire, with preamble, FCS and gap.
    pub fn wire_bits(&self) -> i64 {
        (self.length + 24) * 8
    }
}

/// A capture in progress.
#[derive(Debug)]
pub struct Capture {
    tcpdump: Process,
    /// The pcap file.
    pub path: String,
}

impl Capture {
    /// Captures the start of every frame that comes in.
    pub fn start(host: &Host, port: &str) -> Self {
        Self::start_with(host, port, "-j adapter_unsynced -Q in -s 64")
    }

    /// Captures with these options of tcpdump's.
    pub fn start_with(host: &Host, port: &str, options: &str) -> Self {
        let path = host.path(&format!("{port}.pcap"));
        let tcpdump = host.spawn(&format!(
            "tcpdump -i {port} -n -Z root -B 32768 --time-stamp-precision=nano {options} -w {path}"
        ));
        wait_until("tcpdump listens", 600.0, || tcpdump.log().contains("listening on"));
        Self { tcpdump, path }
    }

    /// Ends it, and returns these fields of each frame that `filter` takes, as tshark dissects them.
    pub fn dissect(self, host: &Host, filter: &str, fields: &[&str]) -> Vec<Vec<String>> {
        let path = self.path.clone();
        self.finish();
        let mut words = vec!["tshark", "-n", "-r", &path, "-Y", filter, "-T", "fields"];
        words.extend(fields.iter().flat_map(|field| ["-e", field]));
        let table = host.spawn_words(&words).finish().ok().stdout;
        table.lines().map(|line| line.split('\t').map(str::to_owned).collect()).collect()
    }

    /// Ends it, and checks that it missed nothing.
    pub fn finish(self) -> Vec<Frame> {
        // tcpdump takes in a block of frames only when it is full, or a second old.
        crate::sleep(1.5);
        let ended = self.tcpdump.stop();
        assert!(ended.stderr.contains("\n0 packets dropped by kernel"), "{}", ended.stderr);
        let file = std::fs::read(&self.path).expect("the capture");
        let (mut frames, mut rest) = (Vec::new(), &file[FILE_HEADER_BYTES..]);
        while let Some((header, after)) = rest.split_first_chunk::<16>() {
            let [seconds, nanos, kept, length] =
                [0, 1, 2, 3].map(|word| i64::from(u32::from_ne_bytes(header.as_chunks().0[word])));
            let (bytes, after) = after.split_at(kept as usize);
            frames.push(Frame { time_ns: seconds * 1_000_000_000 + nanos, length, bytes: bytes.to_vec() });
            rest = after;
        }
        frames
    }
}
