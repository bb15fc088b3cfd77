//! Leaving the host's signals to the host's threads.
//!
//! A thread of ringport's own blocks every signal while it sleeps, and for good if it runs no code
//! of users. Users' code runs under the mask of the thread that set ringport up, as it would on a
//! thread of their own: a process that it starts inherits the mask, and must not be deaf to
//! `SIGTERM`.

use std::cell::Cell;

use nix::sys::signal::{SigSet, SigmaskHow};

thread_local! {
    static IS_OWN_THREAD: Cell<bool> = const { Cell::new(false) };
}

/// Declares that ringport started this thread.
pub fn mark_own_thread() {
    crate::fork::install_handlers();
    IS_OWN_THREAD.set(true);
}

/// The thread that forks is the child's main thread, which has to take signals.
pub(crate) fn forget_own_thread() {
    IS_OWN_THREAD.set(false);
}

/// Whether ringport started this thread.
#[inline]
pub fn is_own_thread() -> bool {
    IS_OWN_THREAD.get()
}

/// The mask to give to `ppoll` or `epoll_pwait`, which costs no further system call.
pub(crate) fn mask_for_sleep() -> Option<SigSet> {
    is_own_thread().then(SigSet::all)
}

/// Puts this thread's earlier signal mask back when it is dropped.
#[derive(Debug)]
#[must_use = "the mask lasts only as long as this does"]
pub struct SignalMask(Option<SigSet>);

impl SignalMask {
    /// Blocks every signal.
    pub fn block_all() -> Self {
        Self::set(&SigSet::all())
    }

    /// Blocks every signal if this thread is ringport's own.
    pub fn for_sleep() -> Self {
        mask_for_sleep().map_or(Self(None), |all| Self::set(&all))
    }

    pub(super) fn set(mask: &SigSet) -> Self {
        Self(mask.thread_swap_mask(SigmaskHow::SIG_SETMASK).ok())
    }
}

impl Drop for SignalMask {
    fn drop(&mut self) {
        if let Some(earlier) = &self.0 {
            let _ = earlier.thread_set_mask();
        }
    }
}
