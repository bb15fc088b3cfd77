//! Whether a request has been told to stop, and the waits for that.

use std::sync::{Arc, Mutex};
use std::task::Waker;

use ringport_common::sync::{Waiters, Wakeups, lock};

/// Whether a request has been cancelled, and whether its session is closing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct StopFlags(u8);

impl StopFlags {
    pub(crate) const NONE: Self = Self(0);
    pub(crate) const CANCELLED: Self = Self(1);
    pub(crate) const CLOSING: Self = Self(2);

    pub(crate) fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub(crate) fn is_cancelled(self) -> bool {
        self.0 & Self::CANCELLED.0 != 0
    }

    pub(crate) fn is_stopping(self) -> bool {
        self != Self::NONE
    }
}

/// [`StopFlags`] that can be waited on.
#[derive(Debug)]
pub(crate) struct StopSignal(Mutex<(StopFlags, Waiters)>);

impl StopSignal {
    pub(crate) fn new(flags: StopFlags) -> Arc<Self> {
        Arc::new(Self(Mutex::new((flags, Waiters::default()))))
    }

    pub(crate) fn raise(&self, raised: StopFlags, wakeups: &mut Wakeups) {
        let (flags, waiters) = &mut *lock(&self.0);
        *flags = flags.with(raised);
        wakeups.take(waiters);
    }

    /// The flags now. `waker` fires when they change.
    pub(crate) fn poll(&self, waker: Option<&Waker>) -> StopFlags {
        let (flags, waiters) = &mut *lock(&self.0);
        waiters.register(waker.filter(|_| !flags.is_cancelled()));
        *flags
    }

    /// [`Waiters::prune`], for a waiter that has given up.
    pub(crate) fn prune(&self, waker: &Waker) -> bool {
        lock(&self.0).1.prune(waker)
    }
}
