//! The timing that all contestants in Rust share, whether they block or await.

use std::hint::black_box;
use std::ops::Range;
use std::thread;

use hdrhistogram::Histogram;
use nix::time::ClockId;

use crate::child::{self, ClientRound, Round, now};
use crate::job::{Entry, Pause};

/// How far apart the step numbers of a process's callers start. A reply that reaches the wrong
/// caller then fails its check.
const STEPS_FOR_A_CALLER: u64 = 1 << 48;

/// Hands one caller its steps, and times them.
pub(crate) struct Stopwatch {
    batch: u64,
    pause: Pause,
    /// Nanoseconds that the loop and its clock add to a sample. They are taken off again.
    overhead: u64,
    next_step: u64,
    round: Round,
    /// When the caller got the batch that it is working on.
    batch_start: Option<u64>,
    latencies: Histogram<u64>,
    totals: Totals,
}

/// One caller's sums for one round.
#[derive(Default)]
struct Totals {
    /// Steps with the warm-up.
    all_steps: u64,
    /// Nanoseconds that the steps after the warm-up took.
    elapsed: u64,
    /// Nanoseconds of CPU that going to sleep and waking took, which are no part of a call.
    sleep_cpu: u64,
}

impl Stopwatch {
    /// A stopwatch for each of the entry's callers.
    pub(crate) fn for_callers(entry: Entry) -> Vec<Self> {
        let overhead = Self::measure_overhead();
        let for_caller = |caller| Self {
            overhead,
            next_step: caller * STEPS_FOR_A_CALLER,
            ..Self::new(entry.batch(), entry.load.pause)
        };
        (0..entry.load.callers as u64).map(for_caller).collect()
    }

    fn new(batch: u64, pause: Pause) -> Self {
        Self {
            batch,
            pause,
            overhead: 0,
            next_step: 0,
            round: Round::default(),
            batch_start: None,
            latencies: child::histogram(),
            totals: Totals::default(),
        }
    }

    /// Times steps that do nothing.
    fn measure_overhead() -> u64 {
        let mut stopwatch = Self::new(1, Pause::None);
        let time_round = |_| {
            let start = now();
            stopwatch.reset(Round { start, record_from: start, end: start + 200_000 });
            while let Some(steps) = stopwatch.next_batch() {
                black_box(steps.start);
            }
            stopwatch.totals.elapsed.checked_div(stopwatch.latencies.len())
        };
        (0..10).filter_map(time_round).min().unwrap_or(0)
    }

    /// Forgets the last round, and prepares for `round`.
    pub(crate) fn reset(&mut self, round: Round) {
        self.latencies.reset();
        (self.round, self.batch_start, self.totals) = (round, None, Totals::default());
    }

    /// Records how long the last batch took, pauses if the entry does, and returns the numbers of
    /// the steps to take now. Returns `None` when the round is over.
    #[inline]
    pub(crate) fn next_batch(&mut self) -> Option<Range<u64>> {
        let time = now();
        if let Some(start) = self.batch_start
            && time >= self.round.record_from
        {
            let latency = (time - start).saturating_sub(self.overhead);
            self.latencies.saturating_record(latency);
            self.totals.elapsed += latency;
        }
        if time >= self.round.end {
            return None;
        }
        self.batch_start = Some(if self.pause == Pause::None { time } else { self.take_pause() });
        self.totals.all_steps += self.batch;
        self.next_step += self.batch;
        Some(self.next_step - self.batch..self.next_step)
    }

    /// Returns the time at which the pause ended.
    fn take_pause(&mut self) -> u64 {
        match self.pause {
            Pause::None => {}
            Pause::Sleep(length) => {
                let before = child::read(ClockId::CLOCK_THREAD_CPUTIME_ID);
                thread::sleep(length);
                self.totals.sleep_cpu += child::read(ClockId::CLOCK_THREAD_CPUTIME_ID) - before;
            }
            Pause::Compute(work) => work.run(),
        }
        now()
    }

    /// Sums up a round of all the callers of a process, which used `cpu` nanoseconds in it.
    pub(crate) fn sum_up(callers: &[Self], cpu: u64) -> ClientRound {
        let totals = || callers.iter().map(|caller| &caller.totals);
        let recorded = callers.iter().flat_map(|caller| caller.latencies.iter_recorded());
        ClientRound {
            steps: callers.iter().map(|caller| caller.latencies.len() * caller.batch).collect(),
            // A mean would raise the rate of a contestant that keeps some callers from starting.
            elapsed: totals().map(|totals| totals.elapsed).max().unwrap_or(0),
            all_steps: totals().map(|totals| totals.all_steps).sum(),
            cpu: cpu.saturating_sub(totals().map(|totals| totals.sleep_cpu).sum()),
            latencies: recorded.map(|at| (at.value_iterated_to(), at.count_at_value())).collect(),
        }
    }
}
