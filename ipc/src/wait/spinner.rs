//! What to do before going to sleep.
//!
//! A sleep and its wake-up cost some ten microseconds, and a busy peer answers in a fraction of
//! one. So a wait first tries two tactics:
//!
//! 1. **Spin**, which succeeds if the peer is running on another core.
//! 2. **Yield**, which also succeeds if the peer needs this core, or takes a little longer.
//!
//! A tactic that keeps failing is tried more and more rarely. So a session whose calls are far
//! apart goes straight to sleep, and one that shares a core with its peer goes straight to
//! yielding.
//!
//! Where a wake-up is slow, as in a virtual machine on a busy host, one sleep makes the peer's
//! yielding fail too, and from then on both sleep in every call. A small *reserve* of further time
//! to yield gets them out of that. Quick waits add to it, and each epoch refills it if sleeps are
//! short.
//!
//! Beside a thread that computes, a yield gives a whole time slice away. There a *long spin* takes
//! the place of yielding, and lasts as long as the peer takes to wake. If the peer wakes on another
//! core, the two go on at full speed for as long as both have their slices.

use std::hint::spin_loop;
use std::thread::yield_now;
use std::time::{Duration, Instant, SystemTime};

use ringport_wire::Deadline;

/// Looks between readings of the clock, so that a wait for a quick peer reads none.
const BURST: u32 = 48;
/// How long to spin after the first burst: about what two yields would cost.
const SPIN: Duration = Duration::from_micros(3);
/// How long to go on yielding: a few times the cost of the sleep that it would save.
const YIELD_TIME: Duration = Duration::from_micros(50);
/// The most that one wait takes from the reserve: time for a few slow wake-ups in a row.
const MAX_EXTRA_YIELD_TIME: Duration = Duration::from_micros(350);
/// A full reserve. To spend it in every epoch takes under a hundredth of a core.
const RESERVE: Duration = Duration::from_millis(2);
/// What a wait that succeeds within [`YIELD_TIME`] adds to the reserve.
const RESERVE_PER_QUICK_WAIT: Duration = Duration::from_micros(10);
/// A yield this long gave the core to a thread that used its whole time slice. A sleeper would
/// have been let back in as soon as it was woken.
const LOST_SLICE: Duration = Duration::from_micros(1500);
/// What a lost slice adds to the penalty on yielding. Every other yield takes 1 off.
const LOST_SLICE_PENALTY: u32 = 8;
/// At this penalty, yielding stops until the next epoch.
const MAX_YIELD_PENALTY: u32 = 5 * LOST_SLICE_PENALTY - 4;
/// The length of an epoch. Epochs start at the same time in every process, because the scheduler
/// favours sleepers: threads that took up yielding again one at a time would each lose their slices
/// to the others, and a crowded machine would never recover.
const EPOCH: Duration = Duration::from_millis(250);
/// How often a thread that works through a queue lets others have its core.
const SHARE_INTERVAL: Duration = Duration::from_micros(10);

/// Decides, from how earlier waits went, how long to stay awake.
#[derive(Debug, Default)]
pub struct Spinner {
    busy_wait: Option<Duration>,
    spinning: Tactic,
    yielding: Tactic,
    /// Spinning after the first yield.
    spinning_after_yield: Tactic,
    /// Spinning in place of yielding.
    long_spinning: Tactic,
    yield_penalty: u32,
    /// The epoch in which not to yield.
    no_yield_epoch: Option<u128>,
    /// When the last wait that went to sleep began.
    slept_wait_start: Option<Instant>,
    reserve: Duration,
    /// The epoch in which the reserve was last refilled.
    refilled_in: u128,
    shared_at: Option<Instant>,
}

/// How far one future has got with yielding, or with the long spin that replaces it.
#[derive(Clone, Copy, Debug, Default)]
pub struct PollProgress {
    start: Option<Instant>,
    phase: Phase,
    polls_again: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Phase {
    /// It has yielded so many times.
    Yielding(u32),
    LongSpinning,
    #[default]
    Over,
}

impl PollProgress {
    /// Whether the future has been pending.
    #[inline]
    pub fn has_begun(&self) -> bool {
        self.start.is_some()
    }

    /// Whether the future should have itself polled again, instead of sleeping.
    #[inline]
    pub fn take_poll_again(&mut self) -> bool {
        std::mem::take(&mut self.polls_again)
    }
}

/// One way to stay awake, with exponential back-off for when it fails.
#[derive(Debug, Default)]
struct Tactic {
    failures: u32,
    rounds_to_skip: u32,
}

impl Tactic {
    const MAX_SKIP: u32 = 256;

    #[inline]
    fn should_try(&mut self) -> bool {
        self.rounds_to_skip.checked_sub(1).map(|left| self.rounds_to_skip = left).is_none()
    }

    #[inline]
    fn record(&mut self, has_succeeded: bool) -> bool {
        self.failures =
            if has_succeeded { 0 } else { (self.failures + 1).min(Self::MAX_SKIP.ilog2() + 2) };
        self.rounds_to_skip = (1 << self.failures) >> 2;
        has_succeeded
    }
}

impl Spinner {
    /// With `busy_wait`, a spinner that always spins for that long and never yields.
    pub fn new(busy_wait: Option<Duration>) -> Self {
        Self { busy_wait, ..Self::default() }
    }

    /// Waits a little for `is_ready`. Returns `false` if the caller should sleep.
    #[inline]
    pub fn spin(&mut self, deadline: Deadline, is_ready: impl Fn() -> bool) -> bool {
        if deadline == Deadline::Now {
            return is_ready();
        }
        if let Some(limit) = self.busy_wait {
            return !limit.is_zero()
                && (burst(&is_ready) || keep_spinning(limit, deadline, &is_ready));
        }
        self.spin_briefly(&is_ready) || self.yield_until_ready(&is_ready)
    }

    /// Like [`Spinner::spin`], for a wait that the peer of a link ends. Only that is worth a long
    /// spin on a busy machine: any other thread may be waiting for this very core.
    #[inline]
    pub(super) fn spin_for_peer(
        &mut self,
        deadline: Deadline,
        is_ready: impl Fn() -> bool,
    ) -> bool {
        self.spin(deadline, &is_ready)
            || (deadline != Deadline::Now && self.may_spin_long() && self.spin_long(&is_ready))
    }

    /// Tries only the first tactic, a brief spin.
    #[inline]
    fn spin_briefly(&mut self, is_ready: impl Fn() -> bool) -> bool {
        self.busy_wait != Some(Duration::ZERO)
            && self.spinning.should_try()
            && self
                .spinning
                .record(burst(&is_ready) || keep_spinning(SPIN, Deadline::Never, &is_ready))
    }

    /// One poll's share of [`Spinner::spin`], for a future.
    #[inline]
    pub fn poll(&mut self, progress: &mut PollProgress, is_ready: impl Fn() -> bool) {
        if progress.has_begun() || !self.spin_briefly(&is_ready) {
            self.poll_yielding(progress, &is_ready);
        }
    }

    /// Takes one step of yielding for a future. The first step is only to be polled again. So the
    /// runtime's other tasks get their turn before the machine's other threads do, and requests
    /// that are due go out together.
    #[inline(never)]
    fn poll_yielding(&mut self, progress: &mut PollProgress, is_ready: &dyn Fn() -> bool) {
        let now = Instant::now();
        progress.phase = match (progress.start, progress.phase) {
            (None, _) if self.may_yield(now) => Phase::Yielding(0),
            (None, _) if self.may_spin_long() => Phase::LongSpinning,
            (Some(start), Phase::Yielding(2..)) if now - start >= self.yield_limit() => {
                self.record_yielding(start, now, false);
                Phase::Over
            }
            (_, Phase::Yielding(yields)) if self.yield_once(now).is_some() => {
                Phase::Yielding(yields + 1)
            }
            (_, Phase::LongSpinning) => {
                self.spin_long(is_ready);
                Phase::Over
            }
            _ => Phase::Over,
        };
        progress.start.get_or_insert(now);
        progress.polls_again = progress.phase != Phase::Over;
    }

    /// The future that has been [polling](Spinner::poll) is done.
    pub fn end_polling(&mut self, progress: PollProgress) {
        match (progress.start, progress.phase) {
            (Some(start), Phase::Yielding(_)) => {
                self.record_yielding(start, Instant::now(), true);
            }
            (_, Phase::LongSpinning) => _ = self.long_spinning.record(true),
            _ => self.woke(),
        }
    }

    /// Reports the end of the sleep that followed [`Spinner::spin`].
    pub fn woke(&mut self) {
        let Some(waited) = self.slept_wait_start.take().map(|start| start.elapsed()) else {
            return;
        };
        if waited < YIELD_TIME + MAX_EXTRA_YIELD_TIME && self.refilled_in != epoch() {
            (self.reserve, self.refilled_in) = (RESERVE, epoch());
        }
        if waited < self.yield_limit() {
            self.yielding.record(true);
        }
    }

    /// Yields now and then between two jobs. The threads that bring the next ones may have yielded
    /// to this one, and would otherwise wait for the end of its time slice.
    pub(crate) fn share_core(&mut self) {
        let now = Instant::now();
        if self.shared_at.is_none_or(|then| now - then >= SHARE_INTERVAL)
            && !self.is_yielding_suspended()
        {
            self.shared_at = self.yield_once(now);
        }
    }

    /// Tries only the second tactic, yielding.
    #[inline(never)]
    pub(super) fn yield_until_ready(&mut self, is_ready: &dyn Fn() -> bool) -> bool {
        let start = Instant::now();
        if !self.may_yield(start) {
            return false;
        }
        // On a crowded core a single yield takes longer than the limit, and the peer may need a
        // second.
        let (mut now, mut yields) = (start, 0);
        while !is_ready() {
            if yields >= 2 && now - start >= self.yield_limit() {
                return self.record_yielding(start, now, false);
            }
            let Some(after) = self.yield_once(now) else { return is_ready() };
            (now, yields) = (after, yields + 1);
            // The thread that needed this core has had it, and the peer may be about to answer
            // that thread's work. Another yield would cost two context switches.
            if yields == 1 && !is_ready() && self.spinning_after_yield.should_try() {
                self.spinning_after_yield.record(keep_spinning(SPIN, Deadline::Never, &is_ready));
            }
        }
        self.record_yielding(start, now, true)
    }

    fn yield_limit(&self) -> Duration {
        YIELD_TIME + self.reserve.min(MAX_EXTRA_YIELD_TIME)
    }

    /// Records the outcome of a wait that has yielded from `start` until `now`, and returns
    /// `has_succeeded`.
    fn record_yielding(&mut self, start: Instant, now: Instant, has_succeeded: bool) -> bool {
        self.reserve = match (now - start).checked_sub(YIELD_TIME) {
            None => RESERVE.min(self.reserve + RESERVE_PER_QUICK_WAIT),
            Some(extra) => self.reserve.saturating_sub(extra.min(MAX_EXTRA_YIELD_TIME)),
        };
        self.slept_wait_start = (!has_succeeded).then_some(start);
        self.yielding.record(has_succeeded)
    }

    fn is_yielding_suspended(&mut self) -> bool {
        self.no_yield_epoch = self.no_yield_epoch.filter(|&then| then == epoch());
        self.no_yield_epoch.is_some()
    }

    fn may_yield(&mut self, now: Instant) -> bool {
        if self.busy_wait == Some(Duration::ZERO) || self.is_yielding_suspended() {
            return false;
        }
        let should_try = self.yielding.should_try();
        self.slept_wait_start = (!should_try).then_some(now);
        should_try
    }

    /// Returns the time afterwards, or `None` if yielding is to be given up for now.
    fn yield_once(&mut self, before: Instant) -> Option<Instant> {
        yield_now();
        let now = Instant::now();
        if self.update_yield_penalty(now - before) {
            self.no_yield_epoch = Some(epoch());
            return None;
        }
        Some(now)
    }

    fn may_spin_long(&mut self) -> bool {
        self.no_yield_epoch.is_some() && self.long_spinning.should_try()
    }

    #[inline(never)]
    fn spin_long(&mut self, is_ready: &dyn Fn() -> bool) -> bool {
        let has_succeeded = keep_spinning(YIELD_TIME, Deadline::Never, &is_ready);
        if has_succeeded {
            self.spinning.record(true);
        }
        self.long_spinning.record(has_succeeded)
    }

    /// Updates the penalty for a yield that took `time`, and returns whether to stop yielding for
    /// this epoch.
    fn update_yield_penalty(&mut self, time: Duration) -> bool {
        self.yield_penalty = if time < LOST_SLICE {
            self.yield_penalty.saturating_sub(1)
        } else {
            self.yield_penalty + LOST_SLICE_PENALTY
        };
        if self.yield_penalty < MAX_YIELD_PENALTY {
            return false;
        }
        self.yield_penalty = 2 * LOST_SLICE_PENALTY;
        true
    }
}

fn epoch() -> u128 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() / EPOCH.as_millis()
}

#[inline]
fn burst(is_ready: &impl Fn() -> bool) -> bool {
    (0..BURST).any(|_| {
        is_ready() || {
            spin_loop();
            false
        }
    })
}

#[inline(never)]
fn keep_spinning(limit: Duration, deadline: Deadline, is_ready: &impl Fn() -> bool) -> bool {
    // The limit goes by the real clock, which a simulation does not stop.
    let start = Instant::now();
    while start.elapsed() < limit && !deadline.has_passed() {
        if burst(is_ready) {
            return true;
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failing_tactic_becomes_rare_and_one_success_brings_it_back() {
        let mut tactic = Tactic::default();
        let placed = (0..10_000).filter(|_| tactic.should_try() && !tactic.record(false)).count();
        assert!((30..60).contains(&placed), "placed {placed} times");

        while !tactic.should_try() {}
        tactic.record(true);
        assert!(tactic.should_try() && !tactic.record(false) && tactic.should_try());
    }

    #[test]
    fn slow_waits_use_the_reserve_up_and_quick_ones_earn_it() {
        let (mut spinner, start) = (Spinner::default(), Instant::now());
        let mut limit_after = |count: u32, time: Duration| {
            (0..count).for_each(|_| _ = spinner.record_yielding(start, start + time, true));
            spinner.yield_limit()
        };
        assert_eq!(limit_after(1000, SPIN), YIELD_TIME + MAX_EXTRA_YIELD_TIME);
        assert_eq!(limit_after(2, 4 * YIELD_TIME), YIELD_TIME + MAX_EXTRA_YIELD_TIME);
        assert_eq!(limit_after(20, 4 * YIELD_TIME), YIELD_TIME);
    }

    #[test]
    fn frequent_lost_slices_stop_the_yielding_and_rare_ones_do_not() {
        let stops_yielding = |one_in: u32| {
            let mut spinner = Spinner::default();
            let time = |turn: u32| if turn.is_multiple_of(one_in) { LOST_SLICE } else { SPIN };
            (0..1000).any(|turn| spinner.update_yield_penalty(time(turn)))
        };
        assert_eq!([1, 3, 10].map(stops_yielding), [true, true, false]);
    }
}
