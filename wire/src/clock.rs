//! The time that a [`Deadline`](crate::Deadline) goes by.

use std::time::Instant;

#[cfg(feature = "fake-clock")]
thread_local! {
    static FAKE: std::cell::Cell<Option<Instant>> = const { std::cell::Cell::new(None) };
}

/// The time now.
#[inline]
pub fn now() -> Instant {
    #[cfg(feature = "fake-clock")]
    if let Some(now) = FAKE.get() {
        return now;
    }
    Instant::now()
}

/// Stops this thread's clock at `now`.
#[cfg(feature = "fake-clock")]
pub fn set(now: Instant) {
    FAKE.set(Some(now));
}
