//! Running a function in another process.
//!
//! The child is this same executable, asked to run the current test. It finds that it is a child,
//! and calls the function that its parent names instead.

use std::marker::PhantomData;
use std::ops::Deref;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::{self, Child, Command, ExitStatus, Stdio};
use std::{env, io, mem};

use nix::sys::signal::{self, Signal};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Line;

/// Set in every child, to the name of the test.
pub(crate) const TEST_VARIABLE: &str = "RINGPORT_TEST";
/// The exit code of a child whose function returned. Zero would also be that of one that ran none.
const RETURNED: i32 = 77;

/// A child process, which derefs to the [`Line`] to it. Dropping it kills and reaps it.
#[derive(Debug)]
#[must_use = "join a process, or its failure goes unseen"]
pub struct Process {
    child: Child,
    line: Line,
}

/// A function, by its distance from another, which is the same wherever the executable is loaded.
#[derive(Serialize, Deserialize)]
pub(crate) struct Entry<T>(usize, PhantomData<T>);

/// Runs `body` in a new process, with `input` and the line to this one.
pub fn spawn<T: Serialize + DeserializeOwned>(input: T, body: fn(T, &Line)) -> Process {
    Process::start(&mut command(&env::var(TEST_VARIABLE).unwrap()), input, body)
}

pub(crate) fn command(test: &str) -> Command {
    // scripts/check-targets names the emulator that this executable needs.
    let emulator = env::var_os("RINGPORT_TEST_EMULATOR");
    // This path leads to the running executable even after a build has replaced the file.
    let mut command = Command::new(emulator.as_deref().unwrap_or("/proc/self/exe".as_ref()));
    command.args(emulator.map(|_| env::current_exe().unwrap()));
    command.args(["--exact", test, "--nocapture"]).env(TEST_VARIABLE, test).stdout(Stdio::null());
    command
}

/// The life of a child.
pub(crate) fn obey_parent() -> ! {
    let parent = Line::new(io::stdin().as_fd().try_clone_to_owned().unwrap().into());
    exit_after(|| parent.receive::<Entry<()>>().call((), &parent))
}

/// Runs `body` and exits, whatever other threads are doing.
pub(crate) fn exit_after(body: impl FnOnce()) -> ! {
    process::exit(if catch_unwind(AssertUnwindSafe(body)).is_ok() { RETURNED } else { 1 })
}

impl Process {
    pub(crate) fn start<T: Serialize + DeserializeOwned>(
        command: &mut Command,
        input: T,
        body: fn(T, &Line),
    ) -> Self {
        let (ours, theirs) = UnixStream::pair().unwrap();
        let child = command.stdin(OwnedFd::from(theirs)).spawn().unwrap();
        // The command holds the child's end, which would hide the child's death.
        command.stdin(Stdio::null());
        let process = Self { child, line: Line::new(ours) };
        process.send(Entry::new(|(), parent| {
            let (body, input): (Entry<T>, T) = parent.receive();
            body.call(input, parent);
        }));
        process.send((Entry::new(body), input));
        process
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        signal::kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    /// Sends `SIGSTOP`, and waits until every thread of the process has stopped.
    pub fn pause(&self) {
        self.signal(Signal::SIGSTOP);
        let status = waitpid(Pid::from_raw(self.pid() as i32), Some(WaitPidFlag::WUNTRACED));
        assert!(matches!(status, Ok(WaitStatus::Stopped(..))), "{status:?}");
    }

    /// Waits for the process to end, and fails unless its function returned.
    #[track_caller]
    pub fn join(self) {
        let status = self.wait();
        assert!(has_returned(status), "a child process failed: {status}");
    }

    /// Waits for the process to end, however it does.
    pub fn wait(mut self) -> ExitStatus {
        self.child.wait().unwrap()
    }

    /// Ends the process with `SIGKILL`, and fails if it had already failed.
    #[track_caller]
    pub fn kill(mut self) {
        self.child.kill().unwrap();
        let status = self.wait();
        assert!(status.code().is_none() || has_returned(status), "a child failed: {status}");
    }
}

pub(crate) fn has_returned(status: ExitStatus) -> bool {
    status.code() == Some(RETURNED)
}

impl Deref for Process {
    type Target = Line;

    fn deref(&self) -> &Line {
        &self.line
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl<T> Entry<T> {
    pub(crate) fn new(function: fn(T, &Line)) -> Self {
        Self((function as usize).wrapping_sub(origin()), PhantomData)
    }

    #[allow(unsafe_code, reason = "there is no safe way to send a function")]
    pub(crate) fn call(self, input: T, parent: &Line) {
        let address = std::ptr::with_exposed_provenance::<()>(origin().wrapping_add(self.0));
        // SAFETY: `new` made the distance from a function of this type, in the same executable.
        let function = unsafe { mem::transmute::<*const (), fn(T, &Line)>(address) };
        function(input, parent);
    }
}

fn origin() -> usize {
    static ORIGIN: u8 = 0;
    (&raw const ORIGIN).addr()
}
