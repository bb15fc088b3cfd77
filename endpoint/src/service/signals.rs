//! How a long-lived request learns that it should end.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use ringport_common::sync::WakerRegistration;
use ringport_wire::{Code, Deadline, Result};

use crate::session::{Core, StopFlags, StopSignal};

/// Tells a handler, and any thread or task that helps it, when to stop.
///
/// A request is **cancelled** when the client cancels it, dies or is shut down by force, and once
/// it has been answered. It is **stopping** when it is cancelled or its session has begun a
/// graceful shutdown. Work that ends by itself should watch for the first. Work that never would,
/// such as a subscription, should watch for the second, or the shutdown will wait for it.
///
/// ```
/// # use {ringport_client::Client, ringport_endpoint::Server};
/// # use ringport_wire::{Code, Error};
/// # let folder = tempfile::tempdir().unwrap();
/// # let address = &folder.path().join("server").display().to_string();
/// let server = Server::builder()
///     .service("subscribe", |_, responder| match responder.signals().wait_stopping(None) {
///         Ok(_) => responder.error(Error::cancelled()),
///         Err(error) => responder.error(error),
///     })
///     .listen(address)?;
///
/// let client = Client::connect(server.address())?;
/// let call = client.submit("subscribe", "")?;
/// call.cancel();
/// assert_eq!(call.wait().unwrap_err().code(), Code::Cancelled);
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Signals {
    pub(super) session: Arc<Core>,
    pub(super) signal: Arc<StopSignal>,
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
        self.wait(StopFlags::is_cancelled, Deadline::after(timeout))
    }

    /// Like [`Signals::wait_cancelled`], until the request is stopping.
    pub fn wait_stopping(&self, timeout: impl Into<Option<Duration>>) -> Result<bool> {
        self.wait(StopFlags::is_stopping, Deadline::after(timeout))
    }

    /// Resolves when the request is cancelled.
    pub async fn cancelled(&self) {
        self.until(StopFlags::is_cancelled).await;
    }

    /// Resolves when the request is stopping.
    pub async fn stopping(&self) {
        self.until(StopFlags::is_stopping).await;
    }

    fn wait(&self, test: fn(StopFlags) -> bool, deadline: Deadline) -> Result<bool> {
        match self.session.wait(deadline, |waker| test(self.signal.poll(waker)).then_some(Ok(()))) {
            Err(error) if error.code() == Code::TimedOut => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    async fn until(&self, test: fn(StopFlags) -> bool) {
        let mut registration = WakerRegistration::new(|waker| self.signal.prune(waker));
        poll_fn(|context| {
            let flags = self.signal.poll(Some(context.waker()));
            registration.note(context.waker(), test(flags).then_some(()))
        })
        .await;
    }
}
