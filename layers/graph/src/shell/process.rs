//! Running a script to its end, and leaving none of its processes behind.

use std::io::{self, PipeReader, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, LazyLock, PoisonError, RwLock};
use std::time::{Duration, Instant};
use std::{env, fs};

use ringport_ipc::host::{ReservedStdio, SignalMask};
use ringport_wire::{Code, Error, Result};
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::io::Errno;
use rustix::process::{
    Pid, PidfdFlags, Signal, WaitId, WaitIdOptions, getpgid, kill_process, kill_process_group,
    pidfd_open, waitid,
};

use super::scratch::ScratchFolder;
use crate::limits::CLEAN_UP_TIME;
use crate::pins::Cancel;

/// The variable that names a job's folder. Its processes are known by it, also those that have left
/// its group, as `timeout` and `setsid` do.
pub(super) const MARK: &str = "RINGPORT_JOB";
/// How often to look for the end of a cancelled job's processes, and for that of a script where
/// there is no `pidfd_open`, as before Linux 5.3.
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

/// Held for reading while a process is being started.
static SPAWNING: RwLock<()> = RwLock::new(());

pub(super) fn spawn(command: &mut Command) -> io::Result<Child> {
    let _spawning = SPAWNING.read().unwrap_or_else(PoisonError::into_inner);
    command.spawn()
}

/// Waits for the processes that other threads are starting. Until then they share every open file,
/// and a program that is open for writing cannot be run.
pub(super) fn await_spawns() {
    drop(SPAWNING.write());
}

/// Runs `command` in a process group of its own, which is killed when it ends. On a cancel or at
/// the `limit`, its processes first get `SIGTERM` and a moment to clean up.
pub(super) fn run(
    command: &mut Command,
    folder: &ScratchFolder,
    cancel: &Cancel,
    log: &dyn Fn(&[u8]),
    limit: Option<Duration>,
) -> Result<()> {
    if cancel.is_set() {
        return Err(Error::cancelled());
    }
    let cannot_start = |cause| Error::system(format_args!("start {}", bash().display()), cause);
    let opened = ReservedStdio::during(|| Ok((io::pipe()?, eventfd(0, EventfdFlags::CLOEXEC)?)));
    let ((output, writer), cancelled) = opened.map_err(cannot_start)?;
    command.stdin(Stdio::null()).stdout(writer.try_clone().map_err(cannot_start)?).stderr(writer);
    let spawned = spawn(command.process_group(0));
    command.stdout(Stdio::null()).stderr(Stdio::null());
    let mut child = spawned.map_err(cannot_start)?;
    folder.entry.set_group(child.id());
    let _waiting = SignalMask::for_sleep();

    // Until the child is reaped, its number cannot be given to anybody else's group.
    let (group, cancelled) = (Pid::from_child(&child), Arc::new(cancelled));
    let waker = Arc::clone(&cancelled);
    let armed = cancel.arm(move || _ = rustix::io::write(&*waker, &1_u64.to_ne_bytes()));
    let mut output = Output { pipe: Some(output), log };
    let deadline = limit.map(|limit| Instant::now() + limit);
    let waited = wait_for_exit(group, &mut output, &cancelled, deadline);
    drop(armed);
    if cancel.is_set() || !matches!(waited, Ok(true)) {
        terminate(group, folder, &mut output);
    }
    let _ = kill_process_group(group, Signal::KILL);
    folder.entry.set_group(0);
    let status = child.wait();
    output.drain();
    check_exit_status(
        waited.and(status).map_err(|cause| Error::system("wait for the script", cause))?,
    )
}

/// Asks the job's processes to end, and kills those that have not in time.
fn terminate(group: Pid, folder: &ScratchFolder, output: &mut Output<'_>) {
    let deadline = Instant::now() + CLEAN_UP_TIME;
    let outside = marked(folder).into_iter().filter(|&it| getpgid(Some(it)) != Ok(group));
    outside.for_each(|process| _ = kill_process(process, Signal::TERM));
    let _ = kill_process_group(group, Signal::TERM);
    while Instant::now() < deadline
        && !(has_exited(group).unwrap_or(true) && marked(folder).is_empty())
    {
        output.drain();
        std::thread::sleep(EXIT_POLL_INTERVAL);
    }
    marked(folder).into_iter().for_each(|process| _ = kill_process(process, Signal::KILL));
}

/// The live processes that have the job's [`MARK`].
fn marked(folder: &ScratchFolder) -> Vec<Pid> {
    let mark = [MARK.as_bytes(), b"=", folder.name().as_bytes()].concat();
    let find = |entry: fs::DirEntry| {
        let process = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?;
        let variables = fs::read(entry.path().join("environ")).ok()?;
        variables.split(|&byte| byte == 0).any(|variable| variable == mark).then_some(process)
    };
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(find).collect()
}

struct Output<'a> {
    /// `None` once every writer has closed it.
    pipe: Option<PipeReader>,
    log: &'a dyn Fn(&[u8]),
}

impl Output<'_> {
    /// Moves one read's worth of output to the log. The pipe must be readable, or this blocks.
    fn read(&mut self) {
        let mut bytes = [0; 16 << 10];
        match self.pipe.as_mut().map(|pipe| pipe.read(&mut bytes)) {
            Some(Ok(len @ 1..)) => (self.log)(&bytes[..len]),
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

/// Logs the output until the process has ended, `cancelled` is readable or the deadline has passed.
/// Returns whether it has ended. It does not reap.
fn wait_for_exit(
    process: Pid,
    output: &mut Output<'_>,
    cancelled: &OwnedFd,
    deadline: Option<Instant>,
) -> io::Result<bool> {
    let pidfd = pidfd_open(process, PidfdFlags::empty()).ok();
    loop {
        let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        let timeout = left.into_iter().chain(pidfd.is_none().then_some(EXIT_POLL_INTERVAL)).min();
        let sources = [cancelled.as_fd()].into_iter().chain(output.pipe.iter().map(AsFd::as_fd));
        let sources = sources.chain(pidfd.iter().map(AsFd::as_fd));
        let mut sources: Vec<_> =
            sources.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
        match poll(&mut sources, timeout.and_then(|it| it.try_into().ok()).as_ref()) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(cause) => return Err(cause.into()),
        }
        let is_cancelled = !sources[0].revents().is_empty();
        if output.pipe.is_some() && !sources[1].revents().is_empty() {
            output.read();
        }
        let has_exited = has_exited(process)?;
        if has_exited || is_cancelled || left == Some(Duration::ZERO) {
            return Ok(has_exited);
        }
    }
}

fn has_exited(process: Pid) -> io::Result<bool> {
    let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
    Ok(waitid(WaitId::Pid(process), options)?.is_some())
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
