//! A child's side of a measurement: it takes orders on stdin and answers on stdout, in JSON lines.

use std::sync::mpsc;
use std::time::Duration;
use std::{io, mem, thread};

use anyhow::{Context, Result, ensure};
use hdrhistogram::Histogram;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::prctl;
use nix::sys::signal::Signal;
use nix::time::ClockId;
use nix::unistd::{Pid, alarm};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::job::{Entry, Job, Pattern};
use crate::stopwatch::Stopwatch;

/// Seconds after which a client that is stuck ends, and the run fails.
const STUCK_SECONDS: u32 = 60;

/// The times of a round, by [`now`]. Clients warm up from `start` until `record_from`.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Round {
    pub start: u64,
    pub record_from: u64,
    pub end: u64,
}

/// What one client did in one round.
#[derive(Debug, Serialize, Deserialize)]
pub struct ClientRound {
    /// The steps of each of its callers after the warm-up.
    pub steps: Vec<u64>,
    /// The most nanoseconds that those steps took for any one caller.
    pub elapsed: u64,
    /// Steps with the warm-up, and the nanoseconds of CPU that they took.
    pub all_steps: u64,
    pub cpu: u64,
    /// Nanoseconds for a batch of steps, and how many batches took that long.
    pub latencies: Vec<(u64, u64)>,
}

/// An order to a client of [`Pattern::Idle`]: to open more sessions, or to make calls on each.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum IdleOrder {
    Open { sessions: usize },
    Use { calls: u64 },
}

/// Does the work with the given number, and checks its outcome.
pub trait Step: FnMut(u64) -> Result<()> {}
impl<F: FnMut(u64) -> Result<()>> Step for F {}

/// Prepares this process to be a server or a client.
pub fn prepare_process(job: &Job) -> Result<()> {
    die_with_parent_and_pin(job.parent, &job.cpus)?;
    if job.address.is_some() {
        alarm::set(STUCK_SECONDS);
    }
    Ok(())
}

/// Has this process killed when its parent dies, and pins it to `cpus`.
pub fn die_with_parent_and_pin(parent: u32, cpus: &[usize]) -> Result<()> {
    prctl::set_pdeathsig(Signal::SIGKILL)?;
    ensure!(std::os::unix::process::parent_id() == parent, "the parent has gone");
    let mut set = CpuSet::new();
    cpus.iter().try_for_each(|&cpu| set.set(cpu))?;
    Ok(sched_setaffinity(Pid::from_raw(0), &set)?)
}

/// Nanoseconds on `clock`.
#[inline]
pub fn read(clock: ClockId) -> u64 {
    let time = clock.now().expect("the clock's process has not been reaped");
    time.tv_sec() as u64 * 1_000_000_000 + time.tv_nsec() as u64
}

/// Nanoseconds on a clock that all processes share.
#[inline]
pub fn now() -> u64 {
    read(ClockId::CLOCK_MONOTONIC)
}

/// Tells the parent something. A server's only message is its address.
pub fn tell_parent(message: &(impl Serialize + ?Sized)) -> Result<()> {
    println!("{}", serde_json::to_string(message)?);
    Ok(())
}

/// Runs a client whose pattern may need more than one session.
pub fn run_sessions<S: Step + Send>(entry: Entry, connect: impl Fn() -> Result<S>) -> Result<()> {
    let mut sessions = Vec::new();
    match entry.pattern {
        Pattern::Connect => run(entry, |step| connect()?(step)),
        Pattern::Idle => handle_orders(|order| match order {
            IdleOrder::Open { sessions: count } => {
                (0..count).try_for_each(|_| connect().map(|session| sessions.push(session)))
            }
            IdleOrder::Use { calls } => {
                sessions.iter_mut().try_for_each(|session| (0..calls).try_for_each(session))
            }
        }),
        _ if entry.load.callers > 1 => run_threads(entry, connect),
        _ => run(entry, connect()?),
    }
}

/// Runs a client with one caller: takes steps for each round that the parent orders.
pub fn run(entry: Entry, mut step: impl Step) -> Result<()> {
    ensure!(entry.load.callers == 1, "`{}` has only one caller", entry.contestant.key());
    run_rounds(entry, |mut stopwatches| {
        take_steps(&mut stopwatches[0], &mut step)?;
        Ok(stopwatches)
    })
}

/// Runs a client whose callers are threads. They last from round to round, and each takes the
/// steps of its own result of `new_caller`.
pub fn run_threads<S: Step + Send>(entry: Entry, new_caller: impl Fn() -> Result<S>) -> Result<()> {
    thread::scope(|scope| {
        let mut threads = Vec::new();
        for _ in 0..entry.load.callers {
            let mut step = new_caller()?;
            let ((start, started), (finish, finished)) = (mpsc::channel(), mpsc::channel());
            scope.spawn(move || {
                started.iter().try_for_each(|mut stopwatch| {
                    finish.send(take_steps(&mut stopwatch, &mut step).map(|()| stopwatch)).ok()
                })
            });
            threads.push((start, finished));
        }
        run_rounds(entry, |stopwatches| {
            for ((start, _), stopwatch) in threads.iter().zip(stopwatches) {
                start.send(stopwatch).ok().context("a caller panicked")?;
            }
            threads
                .iter()
                .map(|(_, finished)| finished.recv().context("a caller panicked")?)
                .collect()
        })
    })
}

fn take_steps(stopwatch: &mut Stopwatch, step: &mut impl Step) -> Result<()> {
    while let Some(mut steps) = stopwatch.next_batch() {
        steps.try_for_each(&mut *step)?;
    }
    Ok(())
}

/// For each round that the parent orders, lends `take_turn` a stopwatch for each caller, and
/// answers with the sum of their figures.
pub(crate) fn run_rounds(
    entry: Entry,
    mut take_turn: impl FnMut(Vec<Stopwatch>) -> Result<Vec<Stopwatch>>,
) -> Result<()> {
    let mut stopwatches = Stopwatch::for_callers(entry);
    handle_orders(|round: Round| {
        stopwatches.iter_mut().for_each(|stopwatch| stopwatch.reset(round));
        thread::sleep(Duration::from_nanos(round.start.saturating_sub(now())));
        let cpu_before = read(ClockId::CLOCK_PROCESS_CPUTIME_ID);
        stopwatches = take_turn(mem::take(&mut stopwatches))?;
        Ok(Stopwatch::sum_up(&stopwatches, read(ClockId::CLOCK_PROCESS_CPUTIME_ID) - cpu_before))
    })
}

/// Tells the parent that this process is ready, and then answers each order on stdin.
fn handle_orders<Order: DeserializeOwned, Answer: Serialize>(
    mut handle: impl FnMut(Order) -> Result<Answer>,
) -> Result<()> {
    alarm::cancel();
    tell_parent(&())?;
    for line in io::stdin().lines() {
        alarm::set(STUCK_SECONDS);
        tell_parent(&handle(serde_json::from_str(&line?)?)?)?;
        alarm::cancel();
    }
    Ok(())
}

pub fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(u64::from(STUCK_SECONDS) * 1_000_000_000, 3)
        .expect("the bounds are valid")
}
