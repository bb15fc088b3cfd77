//! Locks and wakers, for code that has a blocking and an async form.

use std::cell::Cell;
use std::future::poll_fn;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::{Poll, Waker};

/// The most wakers of dropped futures that one list may keep.
const STALE_WAKERS: usize = 32;
/// A task whose operations are always ready at once still lets others run after this many.
const READY_IN_A_ROW: u32 = 128;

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

    /// Takes off the waker of a future that has gone, and returns whether it did. A short list is
    /// left alone, since a few stale wakers cost less than the wake-up that must follow this.
    pub fn prune(&mut self, waker: &Waker) -> bool {
        let before = self.0.len();
        if before > STALE_WAKERS {
            self.0.retain(|known| !known.will_wake(waker));
        }
        self.0.len() < before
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

/// Takes a future's waker back off its lists if the future is dropped while it waits. Otherwise
/// tasks that come and go during one long wait would pile up there.
#[derive(Debug)]
pub struct WakerRegistration<F: Fn(&Waker) -> bool> {
    waker: Option<Waker>,
    prune: F,
}

impl<F: Fn(&Waker) -> bool> WakerRegistration<F> {
    /// `prune` calls [`Waiters::prune`] on every list that the future may have put its waker on.
    pub fn new(prune: F) -> Self {
        Self { waker: None, prune }
    }

    /// Turns the `outcome` of a poll into a [`Poll`], and remembers `waker` if that is `Pending`.
    pub fn note<T>(&mut self, waker: &Waker, outcome: Option<T>) -> Poll<T> {
        self.waker = outcome.is_none().then(|| waker.clone());
        outcome.map_or(Poll::Pending, Poll::Ready)
    }
}

impl<F: Fn(&Waker) -> bool> Drop for WakerRegistration<F> {
    fn drop(&mut self) {
        if let Some(waker) = self.waker.take().filter(&self.prune) {
            // Another future of the same task may have shared the entry, and must make its own.
            waker.wake();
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

    /// Takes over everyone in `others`.
    pub fn append(&mut self, others: &mut Self) {
        self.0.append(&mut others.0);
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

/// Now and then, lets the runtime run its other tasks. A fast server can keep every operation of a
/// task ready, and no runtime can take the thread from a task that never waits.
pub async fn cooperate() {
    poll_fn(|context| poll_cooperate(context.waker())).await;
}

/// [`cooperate`], for a hand-written future.
#[inline]
pub fn poll_cooperate(waker: &Waker) -> Poll<()> {
    thread_local! {
        static OPERATIONS: Cell<u32> = const { Cell::new(0) };
    }
    OPERATIONS.set(OPERATIONS.get().wrapping_add(1));
    if OPERATIONS.get().is_multiple_of(READY_IN_A_ROW) {
        waker.wake_by_ref();
        return Poll::Pending;
    }
    Poll::Ready(())
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::AtomicU32;
    use std::sync::atomic::Ordering::Relaxed;
    use std::task::Wake;

    use super::*;

    #[derive(Default)]
    struct Task(AtomicU32);

    impl Wake for Task {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Relaxed);
        }
    }

    #[test]
    fn dropped_futures_do_not_pile_up_and_a_pruned_task_is_woken() {
        let list = Mutex::new(Waiters::default());
        let wake_ups = (0..1000).map(|_| {
            let task = Arc::new(Task::default());
            let waker = Waker::from(Arc::clone(&task));
            let mut registration = WakerRegistration::new(|waker| lock(&list).prune(waker));
            lock(&list).register(Some(&waker));
            assert_eq!(registration.note(&waker, None::<()>), Poll::Pending);
            drop(registration);
            task.0.load(Relaxed) as usize
        });
        assert_eq!(wake_ups.sum::<usize>(), 1000 - STALE_WAKERS);
        assert_eq!(lock(&list).0.len(), STALE_WAKERS);
    }
}
