//! Programs that a test runs.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

/// A program that has ended.
#[derive(Debug, Clone)]
pub struct Finished {
    /// Its command line.
    pub command: String,
    /// Its exit status; `None` after a signal.
    pub code: Option<i32>,
    /// Its standard output.
    pub stdout: String,
    /// Its standard error.
    pub stderr: String,
}

impl Finished {
    /// Checks that it succeeded.
    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.code, Some(0), "{}\n{}{}", self.command, self.stdout, self.stderr);
        self
    }

    /// Checks that it ended with `code` and said `words`.
    #[track_caller]
    pub fn fails(self, code: i32, words: &str) -> Self {
        assert!(
            self.code == Some(code) && self.stderr.contains(words),
            "expected {code} and {words:?}: {self:#?}"
        );
        self
    }

    /// Its output as JSON.
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:#?}"))
    }
}

/// A program that is running. It is killed when this is dropped.
#[derive(Debug)]
pub struct Process {
    child: Child,
    command: String,
    /// Its output goes to files, so that it never blocks on a pipe.
    files: [PathBuf; 2],
}

impl Process {
    pub(crate) fn spawn(mut command: Command, description: String, stem: PathBuf) -> Self {
        let files = ["out", "err"].map(|extension| stem.with_extension(extension));
        let [stdout, stderr] = files.each_ref().map(|path| File::create(path).expect("an output file"));
        let child = command.stdin(Stdio::null()).stdout(stdout).stderr(stderr).spawn();
        Self {
            child: child.unwrap_or_else(|error| panic!("{description}: {error}")),
            command: description,
            files,
        }
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// What it has written so far, to both outputs.
    pub fn log(&self) -> String {
        self.outputs().concat()
    }

    fn outputs(&self) -> [String; 2] {
        self.files
            .each_ref()
            .map(|path| String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned())
    }

    /// The processor time that its threads have used, in nanoseconds.
    pub fn processor_ns(&self) -> u64 {
        let threads = fs::read_dir(format!("/proc/{}/task", self.id())).expect("the process");
        let used = |thread: fs::DirEntry| {
            fs::read_to_string(thread.path().join("schedstat")).ok()?.split(' ').next()?.parse::<u64>().ok()
        };
        threads.flatten().filter_map(used).sum()
    }

    /// One of its sizes in kilobytes, by its name in `/proc/PID/status`.
    pub fn memory_kb(&self, name: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id())).expect("the process");
        let line = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        line.and_then(|line| line.split_whitespace().next()?.parse().ok()).expect("that size")
    }

    /// Whether it has not ended yet.
    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().expect("the child's state").is_none()
    }

    /// Waits for it to end.
    pub fn finish(mut self) -> Finished {
        let code = self.child.wait().expect("the child's status").code();
        let [stdout, stderr] = self.outputs();
        Finished { command: self.command.clone(), code, stdout, stderr }
    }

    /// Asks it to end, and waits.
    pub fn stop(self) -> Finished {
        kill(Pid::from_raw(self.id() as i32), Signal::SIGTERM).expect("a signal to our own child");
        self.finish()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.is_running() && std::thread::panicking() {
            let log = self.log();
            let lines: Vec<&str> = log.lines().collect();
            eprintln!("--- {}\n{}", self.command, lines[lines.len().saturating_sub(10)..].join("\n"));
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
