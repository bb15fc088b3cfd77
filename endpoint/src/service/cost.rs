//! How long a service's handler takes, which decides where its next request runs.
//!
//! Only runs in the pool are timed, since two readings of the clock cost little beside the
//! change of thread. A service moves to the pool when it holds its session up, and stays there
//! until it proves quick.

use std::cell::Cell;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use ringport_wire::clock;

/// Nanoseconds from which running two handlers at once gains more than a change of thread costs.
const SLOW: u32 = 5_000;
/// Nanoseconds from which the standby may have to relieve the handler's thread: one of its ticks.
const LONG: u32 = 400_000;

thread_local! {
    /// While a run is timed, when it would have begun had sending taken no time.
    static START: Cell<Option<Instant>> = const { Cell::new(None) };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Speed {
    /// The handler runs on its session's thread.
    Quick,
    /// The handler runs on its session's thread only when the session has no other request.
    Slow,
    /// The handler runs in the pool.
    Long,
}

/// Nanoseconds of the longest recent run, halved for each run since. It is only a hint, so it
/// orders nothing, and an update that is lost in a race does no harm.
#[derive(Debug, Default)]
pub(crate) struct Cost(AtomicU32);

impl Cost {
    #[inline]
    pub(crate) fn speed(&self) -> Speed {
        match self.0.load(Relaxed) {
            ..SLOW => Speed::Quick,
            SLOW..LONG => Speed::Slow,
            LONG.. => Speed::Long,
        }
    }

    /// Times `run`, apart from what it spends [sending](while_sending).
    pub(crate) fn measure(&self, run: impl FnOnce()) {
        START.set(Some(clock::now()));
        run();
        if let Some(start) = START.take() {
            self.note(clock::now().saturating_duration_since(start));
        }
    }

    /// Counts the service as long, because a run has held its session up.
    pub(crate) fn note_relief(&self) {
        self.0.store(LONG, Relaxed);
    }

    fn note(&self, time: Duration) {
        // The cap keeps one very long run from being remembered for longer than any long one.
        let time = time.as_nanos().min(u128::from(4 * LONG)) as u32;
        self.0.store(time.max(self.0.load(Relaxed) / 2), Relaxed);
    }
}

/// Keeps `send` out of the time of the handler that calls it. Waking a client takes longer than a
/// quick handler does, and may hand it the core.
#[inline(always)]
pub(crate) fn while_sending<T>(send: impl FnOnce() -> T) -> T {
    let so_far = START.get().map(|start| clock::now().saturating_duration_since(start));
    let outcome = send();
    if let Some(so_far) = so_far {
        START.set(clock::now().checked_sub(so_far));
    }
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pass(micros: u64) {
        clock::set(clock::now() + Duration::from_micros(micros));
    }

    #[test]
    fn a_service_is_slow_at_once_and_quick_again_after_a_few_quick_runs() {
        pass(0);
        let cost = Cost::default();
        let run = |micros| {
            cost.measure(|| pass(micros));
            cost.speed()
        };
        assert_eq!([1, 20, 60_000_000].map(run), [Speed::Quick, Speed::Slow, Speed::Long]);
        let recovery = [1; 9].map(run);
        assert_eq!(recovery[..3], [Speed::Long, Speed::Long, Speed::Slow]);
        assert_eq!(recovery[7..], [Speed::Slow, Speed::Quick]);
    }

    #[test]
    fn sending_does_not_count_and_work_after_it_does() {
        pass(0);
        let cost = Cost::default();
        cost.measure(|| while_sending(|| pass(1000)));
        assert_eq!(cost.speed(), Speed::Quick);
        cost.measure(|| {
            while_sending(|| pass(1000));
            pass(20);
        });
        assert_eq!(cost.speed(), Speed::Slow);
    }
}
