//! Locks and wakers, as both ends use them.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::{Poll, Waker};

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

    /// Takes `waker` off the list.
    pub fn remove(&mut self, waker: &Waker) {
        self.0.retain(|known| !known.will_wake(waker));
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
pub struct Enlistment<F: Fn(&Waker)> {
    waker: Option<Waker>,
    remove: F,
}

impl<F: Fn(&Waker)> Enlistment<F> {
    /// `remove` takes a waker off every list that the future may have put it on.
    pub fn new(remove: F) -> Self {
        Self { waker: None, remove }
    }

    /// Notes how a poll with `waker` went, and passes that on.
    pub fn note<T>(&mut self, waker: &Waker, outcome: Option<T>) -> Poll<T> {
        self.waker = outcome.is_none().then(|| waker.clone());
        outcome.map_or(Poll::Pending, Poll::Ready)
    }
}

impl<F: Fn(&Waker)> Drop for Enlistment<F> {
    fn drop(&mut self) {
        if let Some(waker) = self.waker.take() {
            (self.remove)(&waker);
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
    fn a_future_that_is_dropped_while_it_waits_leaves_the_list_and_wakes_its_task() {
        let (list, task) = (Mutex::new(Waiters::default()), Arc::new(Task::default()));
        let waker = Waker::from(Arc::clone(&task));
        let mut enlistment = Enlistment::new(|waker| lock(&list).remove(waker));
        lock(&list).register(Some(&waker));
        assert_eq!(enlistment.note(&waker, None::<()>), Poll::Pending);
        drop(enlistment);
        assert!(lock(&list).is_empty());
        assert_eq!(task.0.load(Relaxed), 1);
    }
}
