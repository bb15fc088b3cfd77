//! Starting threads.

use std::cell::Cell;
use std::future::poll_fn;
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::thread::{self, JoinHandle};
use std::{env, io};

use nix::libc;
use nix::sys::signal::SigSet;
use ringport_common::sync::{Waiters, Wakeups, lock};
use ringport_wire::{Error, Result};

use super::{SignalMask, is_own_thread, mark_own_thread};

/// Bytes of stack that Rust gives a thread.
const RUST_STACK: usize = 2 << 20;

/// Bytes of stack that the language of a binding gives a thread. It orders nothing.
static LANGUAGE_STACK: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// What this thread was started with, if ringport started it.
    static SETTINGS: Cell<Option<ThreadSettings>> = const { Cell::new(None) };
}

/// The stack size and the signal mask with which users' code runs on a thread of ringport's.
#[derive(Clone, Copy, Debug)]
pub struct ThreadSettings {
    stack_size: Option<usize>,
    signal_mask: SigSet,
}

impl ThreadSettings {
    /// The signal mask of this thread or, if it is ringport's own, what that was started with.
    pub fn inherited() -> Self {
        SETTINGS.get().filter(|_| is_own_thread()).unwrap_or_else(|| Self {
            stack_size: None,
            signal_mask: SigSet::thread_get_mask().unwrap_or_else(|_| SigSet::empty()),
        })
    }

    /// The same with every signal blocked, for threads that start no process.
    pub fn without_signals(self) -> Self {
        Self { signal_mask: SigSet::all(), ..self }
    }

    /// The same with another size of stack, if one is given.
    pub fn with_stack_size(self, bytes: Option<usize>) -> Self {
        Self { stack_size: bytes.or(self.stack_size), ..self }
    }

    /// The same with the size of stack settled, so that starting a thread reads no variable. The
    /// host may be changing its environment by then.
    pub fn settled(self) -> Self {
        Self { stack_size: Some(self.stack_size.unwrap_or_else(default_stack_size)), ..self }
    }

    /// Starts a thread with every signal blocked.
    pub fn spawn(
        self,
        name: &str,
        work: impl FnOnce() + Send + 'static,
    ) -> io::Result<JoinHandle<()>> {
        let stack_size = self.stack_size.unwrap_or_else(default_stack_size);
        let _blocked = SignalMask::block_all();
        thread::Builder::new().name(name.into()).stack_size(stack_size).spawn(move || {
            mark_own_thread();
            SETTINGS.set(Some(self));
            work();
        })
    }

    /// Gives this thread the mask under which users' code runs.
    pub fn unblock_signals(&self) -> SignalMask {
        SignalMask::set(&self.signal_mask)
    }
}

/// Makes the default stack at least `bytes` long from now on.
pub fn set_language_stack(bytes: usize) {
    LANGUAGE_STACK.store(bytes, Relaxed);
}

/// The most that the C library, Rust or the language of a binding would give a thread.
fn default_stack_size() -> usize {
    let rust = env::var("RUST_MIN_STACK").ok().and_then(|bytes| bytes.parse().ok());
    platform_stack_size().max(rust.unwrap_or(RUST_STACK)).max(LANGUAGE_STACK.load(Relaxed))
}

/// With glibc this is `ulimit -s`, or what was given to `pthread_setattr_default_np`.
fn platform_stack_size() -> usize {
    let (mut attributes, mut bytes) = (MaybeUninit::uninit(), 0);
    // SAFETY: it initialises the attributes.
    if unsafe { libc::pthread_attr_init(attributes.as_mut_ptr()) } == 0 {
        // SAFETY: the attributes are initialised, and `bytes` is there to be written.
        unsafe { libc::pthread_attr_getstacksize(attributes.as_ptr(), &raw mut bytes) };
        // SAFETY: they are not used again.
        unsafe { libc::pthread_attr_destroy(attributes.as_mut_ptr()) };
    }
    bytes
}

/// Starts a thread with every signal blocked for good, so that the host's own threads get them all.
pub fn spawn_background(
    name: &str,
    work: impl FnOnce() + Send + 'static,
) -> Result<JoinHandle<()>> {
    let spawned = ThreadSettings::inherited().spawn(name, work);
    spawned.map_err(|cause| Error::system("start a thread", cause))
}

/// Awaits `work`, which blocks, on such a thread. If the future is dropped, the work goes on.
pub async fn on_background_thread<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let shared = Arc::new(Mutex::new((None, Waiters::default())));
    let theirs = Arc::clone(&shared);
    spawn_background(name, move || {
        let (outcome, mut wakeups) = (catch_unwind(AssertUnwindSafe(work)), Wakeups::default());
        let (slot, waiters) = &mut *lock(&theirs);
        *slot = Some(outcome);
        wakeups.take(waiters);
    })?;
    let outcome = poll_fn(|context| {
        let (slot, waiters) = &mut *lock(&shared);
        waiters.register(Some(context.waker()));
        slot.take().map_or(Poll::Pending, Poll::Ready)
    });
    outcome.await.unwrap_or_else(|panic| resume_unwind(panic))
}
