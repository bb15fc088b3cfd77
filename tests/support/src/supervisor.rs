//! Giving a test a process group and a folder of its own, and cleaning up after it.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{env, thread};

use nix::sys::prctl::set_child_subreaper;
use nix::sys::signal::{Signal, killpg};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid, waitpid};
use nix::unistd::{Pid, getpgrp};

use super::Line;
use super::process::{self, Entry, Process, TEST_VARIABLE};

/// A test that takes this long has hung.
const WATCHDOG: Duration = Duration::from_secs(120);
const FOLDER_VARIABLE: &str = "RINGPORT_DIR";

/// The test's temporary folder, which is also where an address that is a plain name leads.
pub fn folder() -> PathBuf {
    env::var_os(FOLDER_VARIABLE).unwrap().into()
}

/// Runs `body` in a new process. `path` is that of the calling test, from the crate's name on.
pub fn supervise(path: &str, body: fn((), &Line)) {
    if env::var_os(TEST_VARIABLE).is_some() {
        process::obey_parent();
    }
    // qemu-user refuses this. The test's orphans are then still killed, but collected by another.
    let _ = set_child_subreaper(true);
    let private = Permissions::from_mode(0o700);
    let folder = tempfile::Builder::new().permissions(private).tempdir().unwrap();
    let log = folder.path().join("stderr");
    let mut command = process::command(path.split_once("::").unwrap().1);
    command.env(FOLDER_VARIABLE, folder.path()).env_remove("RINGPORT_TOKEN").process_group(0);
    command.stderr(File::create(&log).unwrap());
    let test = Process::start(&mut command, Entry::new(body), lead_group);

    let group = Pid::from_raw(test.pid() as i32);
    let has_ended = await_end(group);
    let _ = killpg(group, Signal::SIGKILL);
    let status = test.wait();
    while waitpid(Pid::from_raw(-group.as_raw()), None).is_ok() {}

    eprint!("{}", String::from_utf8_lossy(&fs::read(log).unwrap()));
    assert!(has_ended, "the test hung, and was killed after {WATCHDOG:?}");
    assert!(process::has_returned(status), "the test's process failed: {status}");
}

/// Runs the test, and takes all of its processes down if the supervisor dies first.
fn lead_group(body: Entry<()>, supervisor: &Line) {
    thread::scope(|scope| {
        scope.spawn(|| {
            supervisor.try_receive::<()>();
            killpg(getpgrp(), Signal::SIGKILL).unwrap();
        });
        process::exit_after(|| body.call((), supervisor));
    });
}

/// Leaves the process unreaped, so that its id still names its group.
fn await_end(process: Pid) -> bool {
    let flags = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
    let deadline = Instant::now() + WATCHDOG;
    while waitid(Id::Pid(process), flags) == Ok(WaitStatus::StillAlive) {
        if Instant::now() > deadline {
            return false;
        }
        thread::sleep(Duration::from_millis(5));
    }
    true
}
