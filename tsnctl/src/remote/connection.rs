//! A child's standard input and output as one stream, on which nothing waits past a deadline.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::process::{Child, ChildStderr, ChildStdin, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use tsnd::api::{Error, ErrorKind};

/// A pipe that is ready takes this much without blocking.
const PIPE_BUF: usize = 4096;
/// Of the child's standard error.
const KEPT_BYTES: usize = 2048;
/// How long a child that has closed its output gets to say why.
const LAST_WORDS: Duration = Duration::from_secs(1);

pub(crate) struct Connection {
    child: Child,
    input: ChildStdin,
    output: ChildStdout,
    errors: Option<ChildStderr>,
    unsent: VecDeque<u8>,
    complaints: Vec<u8>,
    passes_complaints_on: bool,
    pub(crate) deadline: Option<Instant>,
}

impl Connection {
    pub(crate) fn open(mut command: Command, deadline: Option<Instant>) -> Result<Self, Error> {
        let program = command.get_program().display().to_string();
        let failure = |cause: &dyn std::fmt::Display| {
            Error::new(
                ErrorKind::Failed,
                format!("cannot start {program}: {cause}"),
                "install OpenSSH's client",
            )
        };
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().map_err(|error| failure(&error))?;
        let (input, output) =
            child.stdin.take().zip(child.stdout.take()).ok_or_else(|| failure(&"it has no pipes"))?;
        Ok(Self {
            errors: child.stderr.take(),
            child,
            input,
            output,
            unsent: VecDeque::new(),
            complaints: Vec::new(),
            passes_complaints_on: false,
            deadline,
        })
    }

    /// The bytes go out while the answer is being waited for.
    pub(crate) fn send(&mut self, bytes: &[u8]) {
        self.unsent.extend(bytes);
    }

    /// Makes the child's standard error ours.
    pub(super) fn pass_complaints_on(&mut self) {
        self.passes_complaints_on = true;
        let _ = io::stderr().write_all(&std::mem::take(&mut self.complaints));
    }

    /// After the end of its output.
    pub(super) fn exit_code(&mut self) -> Option<i32> {
        self.child.wait().ok()?.code()
    }

    /// What went wrong, in the child's own last words if it has ended.
    pub(crate) fn explain(&self, error: &io::Error) -> String {
        let complaints = String::from_utf8_lossy(&self.complaints);
        let lines: Vec<&str> = complaints.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
        match error.kind() {
            io::ErrorKind::TimedOut => "no answer came in time".into(),
            io::ErrorKind::UnexpectedEof if lines.is_empty() => "the connection was closed".into(),
            io::ErrorKind::UnexpectedEof => lines[lines.len().saturating_sub(3)..].join("; "),
            _ => error.to_string(),
        }
    }

    fn take_complaints(&mut self) {
        let mut chunk = [0; PIPE_BUF];
        match self.errors.as_mut().map(|errors| errors.read(&mut chunk)) {
            Some(Ok(length @ 1..)) if self.passes_complaints_on => {
                drop(io::stderr().write_all(&chunk[..length]))
            }
            Some(Ok(length @ 1..)) => {
                self.complaints.extend(&chunk[..length]);
                self.complaints.drain(..self.complaints.len().saturating_sub(KEPT_BYTES));
            }
            _ => self.errors = None,
        }
    }

    /// ssh's master process may keep standard error open for long after.
    fn take_last_words(&mut self) {
        let deadline = Instant::now() + LAST_WORDS;
        while let Some(errors) = &self.errors
            && wait(&mut [PollFd::new(errors.as_fd(), PollFlags::POLLIN)], Some(deadline)).is_ok()
        {
            self.take_complaints();
        }
    }
}

fn wait(waited: &mut [PollFd<'_>], deadline: Option<Instant>) -> io::Result<()> {
    loop {
        let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        if left.is_some_and(|left| left.is_zero()) {
            return Err(io::ErrorKind::TimedOut.into());
        }
        let rounded_up =
            |left: Duration| (left + Duration::from_millis(1)).try_into().unwrap_or(PollTimeout::MAX);
        match poll(waited, left.map_or(PollTimeout::NONE, rounded_up)) {
            Ok(0) | Err(Errno::EINTR) => {}
            result => return Ok(result.map(drop)?),
        }
    }
}

impl Read for Connection {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let mut waited = vec![PollFd::new(self.output.as_fd(), PollFlags::POLLIN)];
            waited.extend(self.errors.as_ref().map(|errors| PollFd::new(errors.as_fd(), PollFlags::POLLIN)));
            waited.extend(
                (!self.unsent.is_empty()).then(|| PollFd::new(self.input.as_fd(), PollFlags::POLLOUT)),
            );
            wait(&mut waited, self.deadline)?;
            let ready: Vec<bool> = waited.iter().map(|it| it.any().unwrap_or(true)).collect();
            let has_complaints = self.errors.is_some() && ready[1];
            if !self.unsent.is_empty() && ready[ready.len() - 1] {
                let (next, _) = self.unsent.as_slices();
                // If the child has stopped reading, its output says more than the broken pipe.
                let sent = self.input.write(&next[..next.len().min(PIPE_BUF)]).unwrap_or(self.unsent.len());
                self.unsent.drain(..sent);
                if self.unsent.is_empty() {
                    self.unsent.shrink_to_fit();
                }
            }
            if has_complaints {
                self.take_complaints();
            }
            if ready[0] {
                let length = self.output.read(buffer)?;
                if length == 0 {
                    self.take_last_words();
                }
                return Ok(length);
            }
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
