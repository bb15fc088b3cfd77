//! `CLOCK_MONOTONIC` as a number, which two processes of one machine can compare.

use std::time::{Duration, Instant};

use nix::time::ClockId;

/// How far apart the two clocks of a reading may have been read.
const PRECISION: Duration = Duration::from_micros(20);
/// Tries for that precision. One fails only if the thread is interrupted.
const TRIES: usize = 8;

/// One moment, both as an [`Instant`] and as a number, by which others are converted.
#[derive(Clone, Copy, Debug)]
pub struct ClockReading {
    instant: Instant,
    /// The clock's value at that moment.
    pub nanoseconds: u64,
}

impl ClockReading {
    /// Reads the clock.
    pub fn now() -> Self {
        let read = || {
            let before = Instant::now();
            let time = ClockId::CLOCK_MONOTONIC.now().map_or(Duration::ZERO, Duration::from);
            let reading = Self { instant: Instant::now(), nanoseconds: time.as_nanos() as u64 };
            (reading, reading.instant - before <= PRECISION)
        };
        let precise = (1..TRIES).map(|_| read()).find(|(_, is_precise)| *is_precise);
        precise.unwrap_or_else(read).0
    }

    /// The clock's value at `instant`, or at this reading if that is later.
    pub fn to_nanoseconds(self, instant: Instant) -> u64 {
        let later = instant.saturating_duration_since(self.instant).as_nanos();
        self.nanoseconds.saturating_add(u64::try_from(later).unwrap_or(u64::MAX))
    }

    /// The inverse of [`Self::to_nanoseconds`], or `None` for a time too far away to represent.
    pub fn to_instant(self, nanoseconds: u64) -> Option<Instant> {
        self.instant.checked_add(Duration::from_nanos(nanoseconds.saturating_sub(self.nanoseconds)))
    }
}
