//! A running server.

use std::fmt;
use std::future::poll_fn;
use std::sync::{Arc, Mutex, mpsc};
use std::task::Waker;
use std::time::{Duration, Instant};

use ringport_common::sync::{Waiters, WakerRegistration, Wakeups, lock};
use ringport_ipc::fork::Generation;
use ringport_ipc::wait::block_on;
use ringport_wire::admin::{SessionInfo, Stats};
use ringport_wire::frame::Shutdown;
use ringport_wire::{Code, Deadline, Error, Result};

use crate::ServerBuilder;
use crate::listener::{Acceptor, Listener};
use crate::mailbox::ListenerMessage;
use crate::parts::ServerParts;

/// How long closing a server waits for cancelled handlers to answer.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(3);
/// How long dropping a server may hold a runtime up: enough for a server to stop if no handler runs.
#[cfg(feature = "tokio")]
const DROP_TIMEOUT: Duration = Duration::from_millis(5);

/// A server that is listening, on threads of its own.
///
/// Dropping it [closes](Server::close) it. Where that would hold a Tokio runtime up, and the
/// feature `tokio` is on, it only frees the address and leaves the wait for cancelled handlers to
/// the server's own threads. [`Server::close_async`] waits for them.
///
/// A forked child has none of the server's threads: there it counts as stopped, and nothing that
/// the child does with it affects the parent.
///
/// ```
/// # use {ringport_client::Client, ringport_endpoint::Server};
/// # use ringport_wire::frame::Shutdown;
/// # let folder = tempfile::tempdir().unwrap();
/// # let address = &folder.path().join("server").display().to_string();
/// let server = Server::builder()
///     .service("echo", |request, responder| responder.body(request.body()))
///     .listen(address)?;
///
/// let client = Client::connect(server.address())?;
/// assert_eq!(client.call("echo", "hello")?, "hello");
/// assert_eq!(server.sessions().len(), 1);
///
/// server.start_shutdown(Shutdown::Graceful);
/// server.wait();
/// assert!(server.sessions().is_empty());
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[must_use = "dropping a server stops it; call `wait` to keep serving"]
pub struct Server {
    parts: Arc<ServerParts>,
    address: String,
    /// Those who wait for the server to stop, or `None` once it has.
    waiters: Arc<Mutex<Option<Waiters>>>,
    generation: Generation,
}

impl Server {
    /// Starts to set a server up.
    pub fn builder() -> ServerBuilder {
        ServerBuilder::new()
    }

    pub(crate) fn start(
        parts: Arc<ServerParts>,
        acceptors: Vec<Acceptor>,
        member: Option<u64>,
    ) -> Result<Self> {
        let entries: Vec<_> = Acceptor::entries(&acceptors).map(ToString::to_string).collect();
        let waiters = Arc::new(Mutex::new(Some(Waiters::default())));
        let to_wake = Arc::clone(&waiters);
        let standby = parts.standby.start()?;
        let spawn = |listener: Listener| {
            parts.context.settings.threads.spawn("ringport-listen", move || {
                listener.run();
                drop(standby);
                let mut waiters = lock(&to_wake).take().unwrap_or_default();
                Wakeups::default().take(&mut waiters);
            })
        };
        let started = Listener::new(Arc::clone(&parts), acceptors, member).and_then(spawn);
        started.map_err(|cause| Error::system("start the listener", cause))?;
        Ok(Self { parts, address: entries.join(","), waiters, generation: Generation::current() })
    }

    /// The address to give to clients, with the real port in place of each 0.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// Every session that is not vacant, oldest first.
    pub fn sessions(&self) -> Vec<SessionInfo> {
        let sessions = self.own_parts().map(|parts| parts.registry.sessions()).unwrap_or_default();
        sessions.iter().map(|session| session.info()).collect()
    }

    /// Totals for monitoring.
    pub fn stats(&self) -> Stats {
        self.own_parts().map(|parts| parts.registry.stats()).unwrap_or_default()
    }

    /// Starts to end one session, and returns at once.
    pub fn shutdown_session(&self, id: u64, mode: Shutdown) -> Result<()> {
        let forked = || Error::new(Code::Forked, "the server belongs to the parent process");
        self.own_parts().ok_or_else(forked)?.registry.shut_down_session(id, mode)
    }

    /// Gives up the address, starts to end every session, and returns at once. A forceful
    /// shutdown may follow a graceful one that takes too long.
    pub fn start_shutdown(&self, mode: Shutdown) {
        if let Some(parts) = self.own_parts() {
            parts.shut_down(mode);
        }
    }

    /// Blocks until the server has been shut down and its last session is vacant.
    pub fn wait(&self) {
        let _ = self.wait_timeout(Duration::MAX);
    }

    /// Like [`Server::wait`], and fails with `TIMED_OUT` if `timeout` comes first.
    pub fn wait_timeout(&self, timeout: Duration) -> Result<()> {
        let deadline = Deadline::after(timeout);
        block_on(deadline, |waker| self.poll_stopped(waker)).ok_or_else(|| deadline.missed())
    }

    /// The async form of [`Server::wait`].
    pub async fn wait_async(&self) {
        let mut registration = WakerRegistration::new(|waker| {
            self.generation.is_current()
                && lock(&self.waiters).as_mut().is_some_and(|waiters| waiters.prune(waker))
        });
        poll_fn(|cx| registration.note(cx.waker(), self.poll_stopped(Some(cx.waker())))).await;
    }

    /// Shuts down by force and waits. Handlers that have not answered three seconds later are left
    /// running, with their links cut.
    pub fn close(&self) {
        self.start_closing();
        let _ = self.wait_timeout(2 * CLOSE_TIMEOUT);
    }

    /// The async form of [`Server::close`].
    pub async fn close_async(&self) {
        self.start_closing();
        self.wait_async().await;
    }

    /// Has the listener close the server. The receiver ends once the address has been given up.
    fn start_closing(&self) -> mpsc::Receiver<()> {
        let (sender, receiver) = mpsc::channel();
        if let Some(parts) = self.own_parts() {
            parts.shut_down(Shutdown::Forceful);
            parts.mailbox.send(ListenerMessage::AbandonAt(Instant::now() + CLOSE_TIMEOUT, sender));
        }
        receiver
    }

    /// The server's parts, or `None` in a forked child, where a lock may be held for ever and the
    /// rings are the parent's.
    fn own_parts(&self) -> Option<&ServerParts> {
        self.generation.is_current().then_some(&*self.parts)
    }

    fn poll_stopped(&self, waker: Option<&Waker>) -> Option<()> {
        let is_running = self.generation.is_current()
            && lock(&self.waiters).as_mut().map(|waiters| waiters.register(waker)).is_some();
        (!is_running).then_some(())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        match self.generation.is_current() {
            // The handlers that `close` would wait for may be tasks that need this very thread.
            #[cfg(feature = "tokio")]
            true if crate::service::would_freeze_tasks()
                || (self.parts.context.settings.has_async_services
                    && tokio::runtime::Handle::try_current().is_ok()) =>
            {
                let _ = self.start_closing().recv_timeout(CLOSE_TIMEOUT);
                let _ = self.wait_timeout(DROP_TIMEOUT);
            }
            true => self.close(),
            // The sessions are not a forked child's to free.
            false => std::mem::forget(Arc::clone(&self.parts)),
        }
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("address", &self.address).finish_non_exhaustive()
    }
}
