//! The commands for other hosts, as far as they work without a network.
#![expect(clippy::unwrap_used, reason = "helpers fail their test as the test itself would")]

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::os::fd::OwnedFd;
use std::process::Command;

const CELL: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../profiles/examples/cell.toml");

/// The exit status and the complaints, with no ssh to be found.
fn without_ssh(line: &str) -> (i32, String) {
    let words = line.split(' ').map(|word| if word == "CELL" { CELL } else { word });
    let output =
        Command::new(env!("CARGO_BIN_EXE_tsnctl")).env("PATH", "/nonexistent").args(words).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8(output.stderr).unwrap())
}

#[test]
fn mistakes_are_named_with_their_exit_status() {
    for (line, code, words) in [
        ("--host=-oUser=x status", 2, "is no SSH target"),
        ("--host a;b status", 2, "is no SSH target"),
        ("--host plc apply missing.toml", 2, "cannot read missing.toml"),
        ("--host plc apply CELL --keep missing.json", 2, "cannot read missing.json"),
        ("--host plc status", 1, "cannot start ssh"),
        ("--host plc check CELL", 0, ""),
        ("deploy CELL --target plc", 2, "write it as plc=root@"),
        ("deploy CELL --target plk=a", 2, "the profile has no node \"plk\""),
        ("deploy CELL --target plc=a --local plc", 2, "two targets"),
        ("deploy CELL --confirm-within 1ms", 2, "choose 1s to"),
        ("deploy CELL --skip plc", 1, "failed at camera, drive, switch; nothing was changed"),
        ("status --skip plc", 2, "no network"),
        ("status CELL", 1, ""),
        ("discover", 2, "required"),
        ("discover fe80::1", 2, "cannot name a node"),
        ("discover plc", 1, "plc: cannot start ssh"),
    ] {
        let ended = without_ssh(line);
        assert!(ended.0 == code && ended.1.contains(words), "{line}: {ended:?}");
    }
}

/// The first line of a watch whose far end runs here, and finds no daemon.
fn first_line_of_a_watch(reader: OwnedFd, writer: OwnedFd) -> String {
    let (program, path) =
        (env!("CARGO_BIN_EXE_tsnctl"), concat!(env!("CARGO_MANIFEST_DIR"), "/tests/loopback"));
    let mut watch = Command::new(program)
        .args(["--host", "plc", "--socket", "missing", "status", "--watch"])
        .envs([("TSNCTL", program), ("PATH", path), ("TERM", "xterm")])
        .stdout(writer)
        .spawn()
        .unwrap();
    let line = BufReader::new(File::from(reader)).lines().next().unwrap().unwrap();
    watch.kill().and_then(|()| watch.wait()).unwrap();
    line
}

#[test]
fn a_watch_of_another_host_redraws_on_a_terminal_only() {
    let (terminal, pipe) = (nix::pty::openpty(None, None).unwrap(), io::pipe().unwrap());
    let (drawn, piped) = (
        first_line_of_a_watch(terminal.master, terminal.slave),
        first_line_of_a_watch(pipe.0.into(), pipe.1.into()),
    );
    assert!(
        piped.starts_with("error: ") && drawn == format!("\x1b[H\x1b[J{piped}"),
        "{drawn:?} and {piped:?}"
    );
}
