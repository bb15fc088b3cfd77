//! A child's side of a measurement: it takes orders on stdin and answers on stdout, in JSON lines.

use std::hint::black_box;
use std::time::Duration;
use std::{io, thread};

use anyhow::{Result, ensure};
use hdrhistogram::Histogram;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::prctl;
use nix::sys::signal::Signal;
use nix::time::ClockId;
use nix::unistd::{Pid, alarm};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::job::{Entry, Job, Pattern};

/// Seconds after which a client that is stuck ends, and the run fails.
const PATIENCE: u32 = 60;
const PAUSE: Duration = Duration::from_millis(1);

/// The times of a round, by [`now`]. Between the first two, clients warm up.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Round {
    pub start: u64,
    pub record_from: u64,
    pub end: u64,
}

/// What one client did in one round.
#[derive(Debug, Serialize, Deserialize)]
pub struct Tally {
    /// Steps after the warm-up, and the nanoseconds that they took.
    pub steps: u64,
    pub elapsed: u64,
    /// Steps with the warm-up, and the nanoseconds of CPU that they took.
    pub all_steps: u64,
    pub cpu: u64,
    /// Nanoseconds for a batch of steps, and how many batches took that long.
    pub latencies: Vec<(u64, u64)>,
}

/// An order to a client that holds sessions.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Hold {
    Open { sessions: usize },
    Use { calls: u64 },
}

/// Does the work with the given number, and checks its outcome.
pub trait Step: FnMut(u64) -> Result<()> {}
impl<F: FnMut(u64) -> Result<()>> Step for F {}

/// Ties this process to its parent's life and to its cores.
pub fn settle_in(job: &Job) -> Result<()> {
    prctl::set_pdeathsig(Signal::SIGKILL)?;
    ensure!(std::os::unix::process::parent_id() == job.parent, "the parent has gone");
    let mut cpus = CpuSet::new();
    job.cpus.iter().try_for_each(|&cpu| cpus.set(cpu))?;
    sched_setaffinity(Pid::from_raw(0), &cpus)?;
    if job.address.is_some() {
        alarm::set(PATIENCE);
    }
    Ok(())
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
pub fn say(message: &(impl Serialize + ?Sized)) -> Result<()> {
    println!("{}", serde_json::to_string(message)?);
    Ok(())
}

/// Runs a client whose pattern may need more than one session.
pub fn run_sessions<S: Step>(entry: Entry, connect: impl Fn() -> Result<S>) -> Result<()> {
    let mut sessions = Vec::new();
    match entry.pattern {
        Pattern::Connect => run(entry, |step| connect()?(step)),
        Pattern::Hold => obey(|order| match order {
            Hold::Open { sessions: count } => {
                (0..count).try_for_each(|_| connect().map(|session| sessions.push(session)))
            }
            Hold::Use { calls } => {
                sessions.iter_mut().try_for_each(|session| (0..calls).try_for_each(session))
            }
        }),
        _ => run(entry, connect()?),
    }
}

/// Runs a client: takes steps for each round that the parent orders.
pub fn run(entry: Entry, mut step: impl Step) -> Result<()> {
    let mut stopwatch = Stopwatch::calibrated()?;
    obey(|round| stopwatch.time(entry, round, &mut step))
}

fn obey<Order: DeserializeOwned, Answer: Serialize>(
    mut carry_out: impl FnMut(Order) -> Result<Answer>,
) -> Result<()> {
    alarm::cancel();
    say(&())?;
    for line in io::stdin().lines() {
        alarm::set(PATIENCE);
        say(&carry_out(serde_json::from_str(&line?)?)?)?;
        alarm::cancel();
    }
    Ok(())
}

pub fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(u64::from(PATIENCE) * 1_000_000_000, 3).expect("the bounds are valid")
}

/// The one timing loop that all contestants run in.
struct Stopwatch {
    latencies: Histogram<u64>,
    next_step: u64,
    /// Nanoseconds that the loop and its clock add to a sample. They are taken off again.
    overhead: u64,
}

impl Stopwatch {
    /// Finds the overhead by timing steps that do nothing.
    fn calibrated() -> Result<Self> {
        let mut stopwatch = Self { latencies: histogram(), next_step: 0, overhead: 0 };
        let mut least = u64::MAX;
        for _ in 0..10 {
            let start = now();
            let round = Round { start, record_from: start, end: start + 200_000 };
            let tally = stopwatch.repeat(1, false, round, &mut |step| {
                black_box(step);
                Ok(())
            })?;
            least = least.min(tally.elapsed.checked_div(tally.steps).unwrap_or(least));
        }
        Ok(Self { next_step: 0, overhead: least, ..stopwatch })
    }

    fn time(&mut self, entry: Entry, round: Round, step: &mut impl Step) -> Result<Tally> {
        thread::sleep(Duration::from_nanos(round.start.saturating_sub(now())));
        self.repeat(entry.batch(), entry.pattern == Pattern::Sleepy, round, step)
    }

    fn repeat(
        &mut self,
        batch: u64,
        pauses: bool,
        round: Round,
        step: &mut impl Step,
    ) -> Result<Tally> {
        self.latencies.reset();
        let first_step = self.next_step;
        let (mut elapsed, mut pause_cpu) = (0, 0);
        let cpu_before = read(ClockId::CLOCK_PROCESS_CPUTIME_ID);
        let mut before = now();
        while before < round.end {
            if pauses {
                pause_cpu += pause();
                before = now();
            }
            for number in self.next_step..self.next_step + batch {
                step(number)?;
            }
            self.next_step += batch;
            let after = now();
            if after >= round.record_from {
                let latency = (after - before).saturating_sub(self.overhead);
                self.latencies.saturating_record(latency);
                elapsed += latency;
            }
            before = after;
        }
        let cpu = read(ClockId::CLOCK_PROCESS_CPUTIME_ID) - cpu_before;
        let recorded = self.latencies.iter_recorded();
        Ok(Tally {
            steps: self.latencies.len() * batch,
            elapsed,
            all_steps: self.next_step - first_step,
            cpu: cpu.saturating_sub(pause_cpu),
            latencies: recorded.map(|at| (at.value_iterated_to(), at.count_at_value())).collect(),
        })
    }
}

/// Sleeps, and returns the CPU time that this took, which is no part of a call.
fn pause() -> u64 {
    let before = read(ClockId::CLOCK_THREAD_CPUTIME_ID);
    thread::sleep(PAUSE);
    read(ClockId::CLOCK_THREAD_CPUTIME_ID) - before
}
