//! How a long-lived request learns that it should end.

use std::future::poll_fn;
use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::time::Duration;

use ringport_common::sync::{Enlistment, Waiters, Wakeups, lock};
use ringport_wire::{Code, Deadline, Result};

use crate::session::Core;

/// What a request has been told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Flags(u8);

impl Flags {
    pub(crate) const NONE: Self = Self(0);
    pub(crate) const CANCELLED: Self = Self(1);
    pub(crate) const CLOSING: Self = Self(2);

    pub(crate) fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub(crate) fn is_cancelled(self) -> bool {
        self.0 & Self::CANCELLED.0 != 0
    }

    fn is_stopping(self) -> bool {
        self != Self::NONE
    }
}

/// [`Flags`] that can be waited on.
#[derive(Debug)]
pub(crate) struct Signal(Mutex<(Flags, Waiters)>);

impl Signal {
    pub(crate) fn new(flags: Flags) -> Arc<Self> {
        Arc::new(Self(Mutex::new((flags, Waiters::default()))))
    }

    pub(crate) fn raise(&self, raised: Flags, wakeups: &mut Wakeups) {
        let (flags, waiters) = &mut *lock(&self.0);
        *flags = flags.with(raised);
        wakeups.take(waiters);
    }

    /// The flags now. `waker` fires when they change.
    pub(crate) fn poll(&self, waker: Option<&Waker>) -> Flags {
        let (flags, waiters) = &mut *lock(&self.0);
        waiters.register(waker.filter(|_| !flags.is_cancelled()));
        *flags
    }
}

/// Tells a handler, and any thread or task that helps it, when to stop.
///
/// A request is **cancelled** when the client cancels it, dies or is shut down by force, and once
/// it has been answered. It is **stopping** when it is cancelled or its session has begun a
/// graceful shutdown. Work that ends by itself should watch for the first. Work that never would,
/// such as a subscription, should watch for the second, or the shutdown will wait for it.
#[derive(Clone, Debug)]
pub struct Signals {
    pub(super) session: Arc<Core>,
    pub(super) signal: Arc<Signal>,
}

impl Signals {
    /// Whether the request is cancelled.
    pub fn is_cancelled(&self) -> bool {
        self.signal.poll(None).is_cancelled()
    }

    /// Whether the request is stopping.
    pub fn is_stopping(&self) -> bool {
        self.signal.poll(None).is_stopping()
    }

    /// Waits until the request is cancelled, and returns `false` if `timeout` comes first.
    /// An inline handler gets [`Code::WouldDeadlock`].
    pub fn wait_cancelled(&self, timeout: impl Into<Option<Duration>>) -> Result<bool> {
        self.wait(Flags::is_cancelled, Deadline::after(timeout))
    }

    /// Like [`Signals::wait_cancelled`], until the request is stopping.
    pub fn wait_stopping(&self, timeout: impl Into<Option<Duration>>) -> Result<bool> {
        self.wait(Flags::is_stopping, Deadline::after(timeout))
    }

    /// Resolves when the request is cancelled.
    pub async fn cancelled(&self) {
        self.until(Flags::is_cancelled).await;
    }

    /// Resolves when the request is stopping.
    pub async fn stopping(&self) {
        self.until(Flags::is_stopping).await;
    }

    fn wait(&self, test: fn(Flags) -> bool, deadline: Deadline) -> Result<bool> {
        match self.session.wait(deadline, |waker| test(self.signal.poll(waker)).then_some(Ok(()))) {
            Err(error) if error.code() == Code::TimedOut => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    async fn until(&self, test: fn(Flags) -> bool) {
        let mut enlistment = Enlistment::new(|waker| lock(&self.signal.0).1.prune(waker));
        poll_fn(|context| {
            let flags = self.signal.poll(Some(context.waker()));
            enlistment.note(context.waker(), test(flags).then_some(()))
        })
        .await;
    }
}
