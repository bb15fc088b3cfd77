//! Locks and wakers, as both ends use them.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::Waker;

/// Locks `mutex` even if a thread panicked while holding it. The only foreign code that runs
/// under ringport's locks fills a buffer, and a panic there must not take the session with it.
#[inline]
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Tasks and threads that wait for the same thing.
#[derive(Debug, Default)]
pub struct Waiters(Vec<Waker>);

impl Waiters {
    /// Whether nobody waits.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds `waker`, unless it is here already.
    #[inline]
    pub fn register(&mut self, waker: Option<&Waker>) {
        if let Some(waker) = waker
            && !self.0.iter().any(|known| known.will_wake(waker))
        {
            self.0.push(waker.clone());
        }
    }
}

/// Wakers that fire when this is dropped.
///
/// A waker runs somebody else's code, so it must not run under a lock. Declare the `Wakeups`
/// before the guard, and it is dropped after it.
#[derive(Debug, Default)]
pub struct Wakeups(Vec<Waker>);

impl Wakeups {
    /// Takes over everyone in `waiters`.
    #[inline]
    pub fn take(&mut self, waiters: &mut Waiters) {
        if !waiters.0.is_empty() {
            self.0.append(&mut waiters.0);
        }
    }

    #[inline(never)]
    fn fire(&mut self) {
        self.0.drain(..).for_each(Waker::wake);
    }

    /// Adds one waker.
    pub fn push(&mut self, waker: Waker) {
        self.0.push(waker);
    }
}

impl Drop for Wakeups {
    #[inline]
    fn drop(&mut self) {
        if !self.0.is_empty() {
            self.fire();
        }
    }
}
