//! Contestants that take turns on threads of this process.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

use crate::runner::BenchRunner;

const ROUNDS: usize = 15;
const TURN: Duration = Duration::from_millis(40);

/// One repetition of the work that is timed.
pub type TimedFn<'a> = Box<dyn FnMut() -> Result<()> + 'a>;

/// For each kind of work, the mean nanoseconds that it took in each round.
pub fn time_in_turns<const N: usize>(
    runner: &BenchRunner,
    mut contestants: [TimedFn; N],
) -> Result<[Vec<f64>; N]> {
    let mut times = [const { Vec::new() }; N];
    for _ in 0..ROUNDS {
        for (work, times) in contestants.iter_mut().zip(&mut times) {
            let (start, mut count) = (Instant::now(), 0);
            // The clock is read less and less often, so that it adds nothing to quick work.
            while start.elapsed() < TURN.mul_f64(runner.scale) {
                let more = count / 4 + 1;
                (0..more).try_for_each(|_| work())?;
                count += more;
            }
            times.push(start.elapsed().as_nanos() as f64 / f64::from(count));
        }
    }
    Ok(times)
}

/// Runs `work` on a thread that, like those it starts, may use only these cores.
pub fn on_cores<T: Send>(cpus: &[usize], work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let mut set = CpuSet::new();
    cpus.iter().try_for_each(|&cpu| set.set(cpu))?;
    let pinned =
        || sched_setaffinity(Pid::from_raw(0), &set).context("cannot pin").and_then(|()| work());
    thread::scope(|scope| scope.spawn(pinned).join()).ok().context("the case panicked")?
}
