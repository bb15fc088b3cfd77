//! Computing that only uses CPU time: in a handler, between calls, or beside the contestants.

use std::hint::black_box;
use std::time::Duration;

use nix::time::ClockId;
use serde::{Deserialize, Serialize};

use crate::child;

/// A fixed amount of computing. None of it gets done while its thread is preempted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Work {
    multiplications: u64,
}

impl Work {
    /// As much as this machine does in `cpu_time`. The parent measures this once for a table, so
    /// that all contestants get the same amount.
    pub fn lasting(cpu_time: Duration) -> Self {
        const SAMPLE: u64 = 200_000;
        let time_sample = |_| {
            let before = child::read(ClockId::CLOCK_THREAD_CPUTIME_ID);
            multiply(SAMPLE);
            child::read(ClockId::CLOCK_THREAD_CPUTIME_ID) - before
        };
        let mut times: [u64; 21] = std::array::from_fn(time_sample);
        times.sort_unstable();
        let median = times[times.len() / 2].max(1);
        Self { multiplications: SAMPLE * cpu_time.as_nanos() as u64 / median }
    }

    #[inline]
    pub fn run(self) {
        if self.multiplications > 0 {
            multiply(self.multiplications);
        }
    }
}

/// Each product needs the one before, so neither the compiler nor the processor can shorten this.
#[inline(never)]
fn multiply(count: u64) {
    let mix = |value: u64, _| (value ^ (value >> 29)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    black_box((0..count).fold(black_box(1), mix));
}
