//! Running a script to its end, and leaving none of its processes behind.

use std::env;
use std::io::{self, PipeReader, Read};
use std::os::fd::AsFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant};

use ringport_common::sync::lock;
use ringport_ipc::host::{ReservedStdio, SignalMask};
use ringport_wire::{Code, Error, Result};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::process::{
    Pid, PidfdFlags, Signal, WaitId, WaitIdOptions, kill_process_group, pidfd_open, waitid,
};

use crate::pins::{Cancel, JobLog};

/// How often to look for the end of a script where there is no `pidfd_open`, as before Linux 5.3.
const EXIT_POLL_INTERVAL: Duration = Duration::from_millis(20);
/// Reads that empty a pipe of the largest size. A process that left the group may write for ever.
const LAST_READS: usize = 64;

/// The full path of bash. Given a full path, the standard library uses `posix_spawn` and not
/// `fork`.
pub(super) fn bash() -> &'static Path {
    static BASH: LazyLock<PathBuf> = LazyLock::new(|| {
        let path = env::var_os("PATH").unwrap_or_default();
        let mut places = ["/bin".into()].into_iter().chain(env::split_paths(&path));
        let folder = places.find(|folder| folder.is_absolute() && folder.join("bash").is_file());
        folder.unwrap_or_else(|| "/bin".into()).join("bash")
    });
    &BASH
}

/// Runs `command` in a process group of its own, which is killed on cancel and when it ends.
pub(super) fn run(
    command: &mut Command,
    cancel: &Cancel,
    log: &Mutex<JobLog>,
    limit: Option<Duration>,
) -> Result<()> {
    let cannot_start = |cause| Error::system(format_args!("start {}", bash().display()), cause);
    let (output, writer) = ReservedStdio::during(io::pipe).map_err(cannot_start)?;
    command.stdin(Stdio::null()).stdout(writer.try_clone().map_err(cannot_start)?).stderr(writer);
    let spawned = command.process_group(0).spawn();
    command.stdout(Stdio::null()).stderr(Stdio::null());
    let mut child = spawned.map_err(cannot_start)?;
    let _waiting = SignalMask::for_sleep();

    // Until the child is reaped, its number cannot be given to anybody else's group.
    let group = Pid::from_child(&child);
    let kill = move || _ = kill_process_group(group, Signal::KILL);
    let armed = cancel.arm(kill);
    let mut output = Output { pipe: Some(output), log };
    let waited = wait_for_exit(group, &mut output, limit.map(|limit| Instant::now() + limit));
    drop(armed);
    kill();
    let status = child.wait();
    output.drain();
    check_exit_status(
        waited.and(status).map_err(|cause| Error::system("wait for the script", cause))?,
    )
}

struct Output<'a> {
    /// `None` once every writer has closed it.
    pipe: Option<PipeReader>,
    log: &'a Mutex<JobLog>,
}

impl Output<'_> {
    /// Moves one read's worth of output to the log. The pipe must be readable, or this blocks.
    fn read(&mut self) {
        let mut bytes = [0; 16 << 10];
        match self.pipe.as_mut().map(|pipe| pipe.read(&mut bytes)) {
            Some(Ok(len @ 1..)) => lock(self.log).write(&bytes[..len]),
            Some(Err(cause)) if cause.kind() == io::ErrorKind::Interrupted => {}
            _ => self.pipe = None,
        }
    }

    fn drain(&mut self) {
        for _ in 0..LAST_READS {
            let Some(pipe) = &self.pipe else { return };
            match poll(&mut [PollFd::new(pipe, PollFlags::IN)], Some(&Timespec::default())) {
                Ok(1..) => self.read(),
                Err(Errno::INTR) => {}
                _ => return,
            }
        }
    }
}

/// Logs the output until the process has ended or the deadline has passed. It does not reap.
fn wait_for_exit(
    process: Pid,
    output: &mut Output<'_>,
    deadline: Option<Instant>,
) -> io::Result<()> {
    let pidfd = pidfd_open(process, PidfdFlags::empty()).ok();
    loop {
        let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        let timeout = left.into_iter().chain(pidfd.is_none().then_some(EXIT_POLL_INTERVAL)).min();
        let sources = output.pipe.iter().map(AsFd::as_fd).chain(pidfd.iter().map(AsFd::as_fd));
        let mut sources: Vec<_> =
            sources.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
        match poll(&mut sources, timeout.and_then(|it| it.try_into().ok()).as_ref()) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(cause) => return Err(cause.into()),
        }
        if output.pipe.is_some() && !sources[0].revents().is_empty() {
            output.read();
        }
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        if waitid(WaitId::Pid(process), options)?.is_some() || left == Some(Duration::ZERO) {
            return Ok(());
        }
    }
}

/// Turns an exit status into a result. A missing program, or a signal from outside, says nothing
/// about the script, so it gets a code that is not cached.
fn check_exit_status(status: ExitStatus) -> Result<()> {
    let outside = [Signal::HUP, Signal::INT, Signal::KILL, Signal::TERM].map(Signal::as_raw);
    let (code, what) = match (status.code(), status.signal()) {
        (Some(0), _) => return Ok(()),
        (Some(code @ (126 | 127)), _) => {
            let cure = "a program is missing, or is not on the script's own PATH";
            (Code::System, format!("exited with status {code}: {cure}"))
        }
        (Some(code), _) if outside.contains(&(code - 128)) => (
            Code::System,
            format!("exited with status {code}: a program was killed by signal {}", code - 128),
        ),
        (Some(141), _) => {
            let cure =
                "a reader such as `head` closed a pipe early, which `pipefail` counts as a failure";
            (Code::Failed, format!("exited with status 141: {cure}"))
        }
        (Some(code), _) => (Code::Failed, format!("exited with status {code}")),
        (None, signal) => {
            let signal = signal.unwrap_or_default();
            let code = if outside.contains(&signal) { Code::System } else { Code::Failed };
            (code, format!("was killed by signal {signal}"))
        }
    };
    Err(Error::new(code, format!("the script {what}")))
}
