//! Threads that a host program should not notice.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::thread::{self, JoinHandle};

use nix::sys::signal::{SigSet, SigmaskHow};
use ringport_wire::sync::{Waiters, Wakeups, lock};
use ringport_wire::{Error, Result};

/// Starts a thread with every signal blocked, so that the host's own threads get them all.
///
/// This is not for threads that run users' code: processes that it starts would inherit the mask.
pub fn spawn_background(
    name: &str,
    work: impl FnOnce() + Send + 'static,
) -> Result<JoinHandle<()>> {
    let usual = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK);
    let spawned = thread::Builder::new().name(name.into()).spawn(work);
    let _ = usual.and_then(|usual| usual.thread_set_mask());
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
