//! The parent's handle on a child process.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::time::ClockId;
use nix::unistd::Pid;
use rivals::child;
use rivals::job::Job;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::busy_threads::BusyProcess;

/// A child, which is killed when this is dropped or the parent dies.
pub struct Process {
    name: String,
    child: Child,
    orders: ChildStdin,
    answers: BufReader<ChildStdout>,
}

impl Process {
    pub fn spawn(job: &Job) -> Result<Self> {
        let mut command = Command::new(env::current_exe()?);
        command.args(["--job", &serde_json::to_string(job)?]).env("TMPDIR", &job.folder);
        let side = if job.address.is_some() { "client" } else { "server" };
        Self::start(format!("the {side} of `{}`", job.entry.contestant.key()), command)
    }

    /// Starts the process that keeps the cores busy, and waits until its threads have started.
    pub fn spawn_busy_threads(busy_threads: &BusyProcess) -> Result<Self> {
        let mut command = Command::new(env::current_exe()?);
        command.args(["--burner", &serde_json::to_string(busy_threads)?]);
        let mut process = Self::start("the burner".into(), command)?;
        process.receive().map(|()| process)
    }

    fn start(name: String, mut command: Command) -> Result<Self> {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        Ok(Self {
            name,
            orders: child.stdin.take().context("the child has no stdin")?,
            answers: BufReader::new(child.stdout.take().context("the child has no stdout")?),
            child,
        })
    }

    pub fn send(&mut self, order: &impl Serialize) -> Result<()> {
        let line = serde_json::to_string(order)? + "\n";
        self.orders.write_all(line.as_bytes()).with_context(|| format!("{} has ended", self.name))
    }

    pub fn receive<T: DeserializeOwned>(&mut self) -> Result<T> {
        let mut line = String::new();
        if self.answers.read_line(&mut line)? == 0 {
            bail!("{} failed or got stuck ({})", self.name, self.child.wait()?);
        }
        serde_json::from_str(&line).with_context(|| format!("{} said {line:?}", self.name))
    }

    /// Stops every thread, so that the process uses no CPU, and its CPU clock is up to date.
    pub fn freeze(&self) -> Result<()> {
        kill(self.pid(), Signal::SIGSTOP)?;
        let status = waitpid(self.pid(), Some(WaitPidFlag::WUNTRACED))?;
        ensure!(matches!(status, WaitStatus::Stopped(..)), "{} has ended: {status:?}", self.name);
        Ok(())
    }

    pub fn thaw(&self) -> Result<()> {
        Ok(kill(self.pid(), Signal::SIGCONT)?)
    }

    /// Nanoseconds of CPU that all its threads have used, in the kernel too.
    pub fn cpu(&self) -> Result<u64> {
        Ok(child::read(ClockId::pid_cpu_clock_id(self.pid())?))
    }

    /// Bytes of memory that it has resident, shared pages in full.
    pub fn resident(&self) -> Result<u64> {
        let totals = fs::read_to_string(format!("/proc/{}/smaps_rollup", self.pid()))?;
        let line = totals.lines().find_map(|line| line.strip_prefix("Rss:")?.strip_suffix("kB"));
        Ok(line.context("the kernel reports no resident size")?.trim().parse::<u64>()? * 1024)
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if matches!(self.child.try_wait(), Ok(None)) && self.child.kill().is_ok() {
            self.child.wait().ok();
        }
    }
}
