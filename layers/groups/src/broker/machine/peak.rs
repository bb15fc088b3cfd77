//! When the broker has shrunk enough for its freed memory to be worth returning to the system.

use std::time::{Duration, Instant};

/// Bytes by which memory must have fallen below half of its peak.
const SLACK: usize = 1 << 20;
/// How long after the peak a trim waits. Returning memory takes time, and so does getting it again.
const DELAY: Duration = Duration::from_secs(1);

/// The most memory in use since the last trim, and when that was.
#[derive(Debug, Default)]
pub(super) struct Peak(Option<(usize, Instant)>);

impl Peak {
    pub(super) fn note(&mut self, memory: usize, now: Instant) {
        if self.0.is_none_or(|(peak, _)| memory > peak) {
            self.0 = Some((memory, now));
        }
    }

    pub(super) fn trim_at(&self, memory: usize) -> Option<Instant> {
        self.0.filter(|(peak, _)| memory + SLACK <= peak / 2).map(|(_, at)| at + DELAY)
    }

    pub(super) fn take_trim(&mut self, memory: usize, now: Instant) -> bool {
        let is_due = self.trim_at(memory).is_some_and(|at| at <= now);
        if is_due {
            self.0 = Some((memory, now));
        }
        is_due
    }
}
