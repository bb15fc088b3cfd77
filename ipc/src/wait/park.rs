//! Blocking a thread on a [`Waker`], so that blocking and async forms can share one routine.

use std::cell::Cell;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::task::{Wake, Waker};
use std::time::Duration;

use ringport_common::sync::lock;
use ringport_wire::Deadline;

use super::Spinner;
use crate::host::SignalMask;

const AWAKE: u8 = 0;
const ASLEEP: u8 = 1;
const WOKEN: u8 = 2;

/// One thread's means of sleeping until its waker fires.
#[derive(Debug)]
pub struct Parker {
    shared: Arc<ParkState>,
    waker: Waker,
    spinner: Spinner,
}

/// `thread::park` would do, but it makes Rust allocate a handle for a C program's main thread,
/// which leak checkers then report.
#[derive(Debug, Default)]
struct ParkState {
    /// Released by `wake` and acquired at the end of `park`.
    state: AtomicU8,
    /// Held from announcing sleep until sleeping, so that no notification falls in between.
    mutex: Mutex<()>,
    condvar: Condvar,
}

impl Parker {
    fn new() -> Box<Self> {
        let shared = Arc::<ParkState>::default();
        let waker = Waker::from(Arc::clone(&shared));
        Box::new(Self { shared, waker, spinner: Spinner::default() })
    }

    /// The waker that ends [`Parker::park`].
    pub fn waker(&self) -> &Waker {
        &self.waker
    }

    /// Returns when the waker has fired or the deadline has passed.
    pub fn park(&mut self, deadline: Deadline) {
        let ParkState { state, mutex, condvar } = &*self.shared;
        if !self.spinner.spin(deadline, || state.load(Relaxed) == WOKEN) {
            let (_asleep, mutex) = (SignalMask::for_sleep(), lock(mutex));
            if state.compare_exchange(AWAKE, ASLEEP, Relaxed, Relaxed).is_ok() {
                let time = deadline.remaining().unwrap_or(Duration::MAX);
                let slept =
                    condvar.wait_timeout_while(mutex, time, |()| state.load(Relaxed) == ASLEEP);
                drop(slept.unwrap_or_else(PoisonError::into_inner));
            }
            self.spinner.woke();
        }
        state.swap(AWAKE, Acquire);
    }
}

impl Wake for ParkState {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(WOKEN, Release) == ASLEEP {
            drop(lock(&self.mutex));
            self.condvar.notify_one();
        }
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
