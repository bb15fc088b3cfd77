//! Starts the processes, kills clients, and counts calls and losses.

use std::hash::{BuildHasher, RandomState};
use std::io::{BufRead, BufReader};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Child, ChildStdout, Command, ExitStatus, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use fastrand::Rng;
use ringport::Token;

use crate::Outcome;
use crate::client::HANG_TIMEOUT;
use crate::usage::Usage;

/// Clients of the mixed load at a time, half of them on each link.
const CLIENTS: usize = 6;
/// Further clients, which flood the server with small calls over shared memory.
const FLOODERS: usize = 6;
/// The first client on each link is never killed, so that a hang has time to show.
const NEVER_KILLED: usize = 2;
const MAX_MS_BETWEEN_KILLS: u64 = 80;
const REPORT_EVERY: Duration = Duration::from_secs(5);

static CALLS: AtomicU64 = AtomicU64::new(0);
/// Those of the calls that floods made.
static FLOOD_CALLS: AtomicU64 = AtomicU64::new(0);
static KILLS: AtomicU64 = AtomicU64::new(0);
/// Those of the kills that were of servers.
static SERVER_KILLS: AtomicU64 = AtomicU64::new(0);
static RESTARTS: AtomicU64 = AtomicU64::new(0);
static LOSSES: AtomicU64 = AtomicU64::new(0);
static TOKEN: LazyLock<String> = LazyLock::new(|| RandomState::new().hash_one(0).to_string());

/// What a run must reach before it ends.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Length {
    time: Duration,
    calls: u64,
    kills: u64,
}

impl Length {
    /// That of the run before a release.
    pub(crate) const FULL: Self =
        Self { time: Duration::ZERO, calls: 1_000_000_000, kills: 20_000 };

    pub(crate) fn seconds(seconds: u32) -> Self {
        Self { time: Duration::from_secs(seconds.into()), calls: 0, kills: 0 }
    }

    fn fifth(self) -> Self {
        Self { time: self.time / 5, calls: self.calls / 5, kills: self.kills / 5 }
    }

    fn is_reached(self, elapsed: Duration) -> bool {
        elapsed >= self.time
            && CALLS.load(Relaxed) >= self.calls
            && KILLS.load(Relaxed) >= self.kills
    }
}

pub(crate) fn run(length: Length, seed: u64) -> Outcome {
    println!("seed {seed}; the first fifth of the run is warm-up");
    let folder = tempfile::tempdir()?;
    let listen_on = format!("{}/soak,tcp://127.0.0.1:0", folder.path().display());
    let (child, mut output) = start(&["--server", &listen_on])?;
    let mut address = String::new();
    output.read_line(&mut address)?;
    let (pid, server) = (child.id(), Process::new(child, output));
    let (local, tcp) = address.trim_end().rsplit_once(',').ok_or("the server did not start")?;

    let shared = [
        SharedAddress::start(folder.path(), "drain")?,
        SharedAddress::start(folder.path(), "kill")?,
    ];
    let (links, random) = ([local, tcp], Rng::with_seed(seed));
    let mut run = Run { pid, links, shared, random, elapsed: Duration::ZERO };
    let fresh = Usage::of(pid)?;
    run.load(length.fifth())?;
    let warm = Usage::at_rest(pid, local, &fresh)?;
    run.load(length)?;
    let last = Usage::at_rest(pid, local, &fresh)?;
    server.stop()?;
    run.shared.into_iter().try_for_each(SharedAddress::stop)?;

    let drift = last.drift(&fresh, &warm);
    println!("\n{}\nthe server at rest", totals());
    println!("  when fresh     {fresh}\n  after warm-up  {warm}\n  at the end     {last}");
    println!("drift: {}", if drift.is_empty() { "none".into() } else { drift.join(", ") });
    let has_passed = drift.is_empty() && LOSSES.load(Relaxed) == 0 && CALLS.load(Relaxed) > 0;
    has_passed.then_some(()).ok_or_else(|| format!("failed, with seed {seed}").into())
}

struct Run<'a> {
    pid: u32,
    links: [&'a str; 2],
    shared: [SharedAddress; 2],
    random: Rng,
    /// Time under load so far.
    elapsed: Duration,
}

impl Run<'_> {
    /// Keeps clients running, and dying, until the whole run has this length.
    fn load(&mut self, length: Length) -> Outcome {
        let mut clients: Vec<_> =
            (0..CLIENTS + FLOODERS).map(|n| self.client(n)).collect::<Outcome<_>>()?;
        let (start, mut reported) = (Instant::now(), Instant::now());
        while !length.is_reached(self.elapsed + start.elapsed()) {
            thread::sleep(Duration::from_millis(self.random.u64(..MAX_MS_BETWEEN_KILLS)));
            let victim = self.random.usize(NEVER_KILLED..=CLIENTS);
            std::mem::replace(&mut clients[victim], self.client(victim)?).kill()?;
            self.shared[self.random.usize(..2)].replace_member()?;
            let usage = Usage::of(self.pid)?;
            if reported.elapsed() >= REPORT_EVERY {
                let seconds = (self.elapsed + start.elapsed()).as_secs();
                println!("{seconds:>5} s  {}; server: {usage}", totals());
                reported = Instant::now();
            }
        }
        self.elapsed += start.elapsed();
        clients.into_iter().try_for_each(Process::stop)
    }

    fn client(&mut self, index: usize) -> Outcome<Process> {
        let seed = self.random.u64(..).to_string();
        let (child, output) = match index < CLIENTS {
            true => start(&["--client", self.links[index % 2], &seed])?,
            false => start(&["--flood", self.links[0], &seed])?,
        };
        Ok(Process::new(child, output))
    }
}

/// A shared address with its one member, and the process of the clients that outlive members.
struct SharedAddress {
    address: String,
    /// The path of the file in which members note the requests that they run.
    runs: String,
    /// Whether a member that is replaced is killed, and not drained.
    is_killed: bool,
    member: Process,
    clients: Process,
}

impl SharedAddress {
    /// `end` is how a member is ended: `drain` or `kill`.
    fn start(folder: &Path, end: &str) -> Outcome<Self> {
        let name = folder.join(end).display().to_string();
        let runs = format!("{name}.runs");
        let (member, address) = Self::start_member(&format!("{name},tcp://127.0.0.1:0"), &runs)?;
        let (child, output) = start(&["--reconnecting", &address, &runs, end])?;
        Ok(Self {
            address,
            runs,
            is_killed: end == "kill",
            member,
            clients: Process::new(child, output),
        })
    }

    fn start_member(address: &str, runs: &str) -> Outcome<(Process, String)> {
        let ((child, mut output), mut address) =
            (start(&["--member", address, runs])?, String::new());
        output.read_line(&mut address)?;
        Ok((Process::new(child, output), address.trim_end().into()))
    }

    fn replace_member(&mut self) -> Outcome {
        let old =
            std::mem::replace(&mut self.member, Self::start_member(&self.address, &self.runs)?.0);
        RESTARTS.fetch_add(1, Relaxed);
        SERVER_KILLS.fetch_add(self.is_killed.into(), Relaxed);
        if self.is_killed { old.kill() } else { old.stop() }
    }

    fn stop(self) -> Outcome {
        self.clients.stop()?;
        self.member.stop()
    }
}

fn totals() -> String {
    let [calls, flooded, kills, server_kills, restarts, losses] =
        [&CALLS, &FLOOD_CALLS, &KILLS, &SERVER_KILLS, &RESTARTS, &LOSSES]
            .map(|it| it.load(Relaxed));
    format!(
        "{calls} calls ({flooded} in floods), {kills} kills ({server_kills} of servers), \
         {restarts} restarts, {losses} losses"
    )
}

fn count_loss(what: &str) {
    const SHOWN: u64 = 20;
    if LOSSES.fetch_add(1, Relaxed) < SHOWN {
        println!("LOSS: {what}");
    }
}

/// Runs this program again. It ends by itself if the supervisor dies, since its input closes.
fn start(arguments: &[&str]) -> Outcome<(Child, BufReader<ChildStdout>)> {
    let mut command = Command::new("/proc/self/exe");
    command.args(arguments).env(Token::VARIABLE, &*TOKEN);
    // Left to itself, glibc keeps megabytes of freed memory in each arena, which would hide a leak.
    command.env("GLIBC_TUNABLES", "glibc.malloc.trim_threshold=131072");
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    let output = child.stdout.take().ok_or("a child has no output")?;
    Ok((child, BufReader::new(output)))
}

/// A child, and the thread that adds what it prints to the totals.
struct Process(Child, JoinHandle<()>);

impl Process {
    fn new(child: Child, output: BufReader<ChildStdout>) -> Self {
        let tally = |line: String| match line.split_once(' ').map(|it| (it.0, it.1.parse())) {
            Some((kind @ ("calls" | "flood"), Ok(calls))) => {
                CALLS.fetch_add(calls, Relaxed);
                FLOOD_CALLS.fetch_add(if kind == "flood" { calls } else { 0 }, Relaxed);
            }
            _ => count_loss(line.trim_start_matches("loss ")),
        };
        Self(child, thread::spawn(move || output.lines().map_while(Result::ok).for_each(tally)))
    }

    fn kill(mut self) -> Outcome {
        self.0.kill()?;
        KILLS.fetch_add(1, Relaxed);
        self.reap(|status| status.signal() == Some(9))
    }

    /// Tells the process to finish, and kills it if it does not.
    fn stop(mut self) -> Outcome {
        drop(self.0.stdin.take());
        let deadline = Instant::now() + 2 * HANG_TIMEOUT;
        while self.0.try_wait()?.is_none() && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(5));
        }
        self.0.kill()?;
        self.reap(|status| status.success())
    }

    fn reap(mut self, is_expected: fn(ExitStatus) -> bool) -> Outcome {
        let status = self.0.wait()?;
        if !is_expected(status) {
            count_loss(&format!("a process failed or hung ({status})"));
        }
        self.1.join().map_err(|_| "a child's output could not be read".into())
    }
}
