//! Clients that misbehave. The daemon has no port and no configuration, so it changes nothing here.
#![expect(clippy::unwrap_used, reason = "helpers fail their test as the test itself would")]

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use serde_json::Value;
use tsnd::api::Client;

struct Daemon {
    process: Child,
    socket: PathBuf,
    _directory: tempfile::TempDir,
}

impl Daemon {
    fn start() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let socket = directory.path().join("socket");
        let mut command = Command::new(env!("CARGO_BIN_EXE_tsnd"));
        command.arg("--no-gptp").arg("--socket").arg(&socket).arg("--state-dir").arg(directory.path());
        let process = command.stderr(Stdio::null()).spawn().unwrap();
        let daemon = Self { process, socket, _directory: directory };
        assert!((0..1000).any(|_| {
            std::thread::sleep(Duration::from_millis(20));
            daemon.serves_others()
        }));
        daemon
    }

    fn serves_others(&self) -> bool {
        Client::new(self.socket.clone()).status().is_ok()
    }

    fn send(&self, bytes: &[u8]) -> UnixStream {
        let mut stream = UnixStream::connect(&self.socket).unwrap();
        // The daemon stops reading what is too long.
        let _ = stream.write_all(bytes);
        stream
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

fn complaint(stream: UnixStream) -> String {
    let line = BufReader::new(stream).lines().next().unwrap().unwrap();
    serde_json::from_str::<Value>(&line).unwrap()["error"]["message"].as_str().unwrap().to_owned()
}

#[test]
fn garbled_requests_are_answered_and_harm_nobody() {
    let daemon = Daemon::start();
    let nested = format!("{{\"version\": 1, \"config\": {}\n", "[".repeat(2000));
    for (request, words) in [
        (&b"\n"[..], "cannot be read"),
        (b"\xff\x00\xfe\n", "cannot be read"),
        (nested.as_bytes(), "cannot be read"),
        (b"{\"version\": 1, \"command\": \"dance\"}\n", "unknown variant `dance`"),
        (b"{\"version\": 3, \"command\": \"dance\"}\n", "this tsnd speaks 1"),
    ] {
        let said = complaint(daemon.send(request));
        assert!(said.contains(words) && daemon.serves_others(), "{said}");
    }
}

#[test]
fn an_endless_request_is_cut_off() {
    let daemon = Daemon::start();
    let said = complaint(daemon.send(&vec![b' '; 65 << 20]));
    // Only those who may change things get to send much at all.
    assert!(
        (said.contains("limit of 64 MiB") || said.contains("only root")) && daemon.serves_others(),
        "{said}"
    );
}

#[test]
fn slow_clients_hold_nobody_up_and_are_dropped() {
    let daemon = Daemon::start();
    let slow = [&b""[..], b"{", b"{\"version\": 1"].map(|start| daemon.send(start));
    drop(daemon.send(b"{\"version\": 1, \"command\": \"status\"}\n"));
    assert!(daemon.serves_others());
    assert!(slow.map(complaint).iter().all(|said| said.contains("no whole request came")));
}
