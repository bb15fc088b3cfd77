//! The wake-up protocol: announce sleep, look again, sleep; and wake only a sleeper.
//!
//! ```text
//! sleeper                          waker
//! store what it waits for          publish a frame, or release room
//! fence                            fence
//! look at the rings again          load what the sleeper waits for
//! ```
//!
//! The two fences are totally ordered, so at least one side sees the other's store: either the
//! sleeper stays up, or the waker rings. Nothing else needs ordering, so the word is `Relaxed`.
//! Every write to it is a swap, because loom does not order a plain store against a racing swap.

use std::sync::atomic::Ordering::Relaxed;

use super::Memory;

/// The sleeper waits for a frame in the ring that it reads.
pub(crate) const FRAMES: u64 = 1;
/// The sleeper waits for room in the ring that it writes.
pub(crate) const ROOM: u64 = 2;

/// The word, by its offset, in which one side says what it is asleep for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bell(pub(crate) usize);

impl Bell {
    /// Announces a sleep until one of `events`. Returns whether it is safe to go ahead with it,
    /// which is when `is_ready` still finds nothing to do.
    #[inline]
    pub(crate) fn arm(
        self,
        memory: &impl Memory,
        events: u64,
        is_ready: impl Fn() -> bool,
    ) -> bool {
        memory.swap(self.0, events, Relaxed);
        memory.fence();
        let is_ready = is_ready();
        if is_ready {
            self.disarm(memory);
        }
        !is_ready
    }

    /// Takes the announcement back. Returns whether it still stood, so that nobody rings for it.
    #[inline]
    pub(crate) fn disarm(self, memory: &impl Memory) -> bool {
        // After a sleep the waker has cleared it, and a store would only take its cache line away.
        memory.load(self.0, Relaxed) != 0 && memory.swap(self.0, 0, Relaxed) != 0
    }

    /// Called by the other side after `event`. Returns whether it must wake the sleeper, which is
    /// at most once for each announcement.
    #[inline]
    pub(crate) fn must_ring(self, memory: &impl Memory, event: u64) -> bool {
        memory.fence();
        memory.load(self.0, Relaxed) & event != 0 && memory.swap(self.0, 0, Relaxed) != 0
    }
}
