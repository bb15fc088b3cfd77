//! Blocking a thread on a [`Waker`], so that blocking and async forms can share one routine.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::task::{Wake, Waker};
use std::thread::{self, Thread};

use ringport_wire::Deadline;

use super::Spinner;

/// One thread's means of sleeping until its waker fires.
#[derive(Debug)]
pub struct Parker {
    signal: Arc<Signal>,
    waker: Waker,
    spinner: Spinner,
}

#[derive(Debug)]
struct Signal {
    /// Released by `wake` and acquired by `park`.
    woken: AtomicBool,
    thread: Thread,
}

impl Parker {
    fn new() -> Box<Self> {
        let signal = Arc::new(Signal { woken: AtomicBool::new(false), thread: thread::current() });
        let waker = Waker::from(Arc::clone(&signal));
        Box::new(Self { signal, waker, spinner: Spinner::default() })
    }

    /// The waker that ends [`Parker::park`].
    pub fn waker(&self) -> &Waker {
        &self.waker
    }

    /// Returns when the waker has fired or the deadline has passed.
    pub fn park(&mut self, deadline: Deadline) {
        let woken = &self.signal.woken;
        if !self.spinner.spin(deadline, || woken.load(Relaxed)) {
            while !woken.load(Relaxed) && !deadline.has_passed() {
                deadline.remaining().map_or_else(thread::park, thread::park_timeout);
            }
            self.spinner.woke();
        }
        woken.swap(false, Acquire);
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.woken.swap(true, Release);
        self.thread.unpark();
    }
}

/// Lends out this thread's parker.
pub fn with_parker<T>(use_it: impl FnOnce(&mut Parker) -> T) -> T {
    thread_local! {
        static PARKER: Cell<Option<Box<Parker>>> = const { Cell::new(None) };
    }
    let mut parker = PARKER.try_with(Cell::take).ok().flatten().unwrap_or_else(Parker::new);
    let outcome = use_it(&mut parker);
    let _ = PARKER.try_with(|slot| slot.set(Some(parker)));
    outcome
}

/// Calls `poll` until it gives a value or the deadline passes. When `poll` is given a waker and
/// returns `None`, it must have arranged for that waker to fire.
#[inline]
pub fn block_on<T>(
    deadline: Deadline,
    mut poll: impl FnMut(Option<&Waker>) -> Option<T>,
) -> Option<T> {
    let ready = poll(None);
    if ready.is_some() || deadline == Deadline::Now {
        return ready;
    }
    with_parker(|parker| {
        loop {
            let ready = poll(Some(parker.waker()));
            if ready.is_some() || deadline.has_passed() {
                return ready;
            }
            parker.park(deadline);
        }
    })
}
