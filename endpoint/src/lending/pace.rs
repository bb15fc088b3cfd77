//! Noticing that a session's thread is falling behind its requests.
//!
//! No single handler need be slow for that: a hundred of 100 µs in a row would hold a cancel back
//! for 10 ms. The standby's looks serve as the clock, so that a call reads none.

/// Handlers in one tick of the standby below which the pool would be faster: 2 µs each. At that
/// pace a ring that is full of small requests takes 2 ms to get through.
const RUNS_PER_TICK: u32 = 200;

#[derive(Debug, Default)]
pub(crate) struct Pace {
    /// The count of the standby's looks when the last handler began, unless the link has been empty
    /// since.
    looks: Option<u64>,
    /// Handlers that have run since the latest look, unless the link has been empty since that look.
    runs: Option<u32>,
    is_behind: bool,
}

impl Pace {
    /// The link was empty.
    #[inline]
    pub(crate) fn caught_up(&mut self) {
        *self = Self::default();
    }

    /// A handler has run on this thread, and began when the standby had looked `looks` times.
    #[inline]
    pub(crate) fn ran(&mut self, looks: u64) {
        if self.looks.replace(looks).is_none_or(|before| before == looks) {
            self.runs = self.runs.map(|runs| runs.saturating_add(1));
        } else {
            self.is_behind = self.runs.replace(1).is_some_and(|runs| runs < RUNS_PER_TICK);
        }
    }

    /// Whether requests should go to the pool until the link is empty.
    #[inline]
    pub(crate) fn is_behind(&self) -> bool {
        self.is_behind
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_behind_after(runs_by_tick: &[u32], is_ever_empty: bool) -> bool {
        let mut pace = Pace::default();
        for (looks, &runs) in (7..).zip(runs_by_tick) {
            (0..runs).for_each(|_| pace.ran(looks));
            if is_ever_empty {
                pace.caught_up();
            }
        }
        pace.is_behind()
    }

    #[test]
    fn only_a_whole_tick_of_few_runs_without_a_pause_is_falling_behind() {
        assert!(is_behind_after(&[1, RUNS_PER_TICK - 1, 1], false));
        assert!(!is_behind_after(&[1, RUNS_PER_TICK, 1], false));
        assert!(!is_behind_after(&[1, 1], false));
        assert!(!is_behind_after(&[1, 1, 1, 1], true));
    }
}
