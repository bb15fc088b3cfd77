//! A running server.

use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;
use std::{fmt, thread};

use ringport_ipc::fork::Generation;
use ringport_wire::admin::{SessionInfo, Stats};
use ringport_wire::frame::Shutdown;
use ringport_wire::sync::lock;
use ringport_wire::{Error, Result};

use crate::ServerBuilder;
use crate::hub::{Hub, Note};
use crate::listener::{Door, Listener};

/// How long dropping a server waits for cancelled handlers to answer.
const DROP_PATIENCE: Duration = Duration::from_secs(3);

/// A server that is listening, on threads of its own.
///
/// Dropping it is a forceful shutdown. Handlers that have not answered three seconds later are
/// left running, with their links cut.
#[must_use = "dropping a server stops it; call `wait` to keep serving"]
pub struct Server {
    hub: Arc<Hub>,
    address: String,
    has_stopped: Arc<(Mutex<bool>, Condvar)>,
    generation: Generation,
}

impl Server {
    /// Starts to set a server up.
    pub fn builder() -> ServerBuilder {
        ServerBuilder::new()
    }

    pub(crate) fn start(hub: Arc<Hub>, doors: Vec<Door>) -> Result<Self> {
        let entries: Vec<_> = doors.iter().map(|door| door.entry.to_string()).collect();
        let has_stopped = Arc::new((Mutex::new(false), Condvar::new()));
        let latch = Arc::clone(&has_stopped);
        let spawn = |listener: Listener| {
            thread::Builder::new().name("ringport-listen".into()).spawn(move || {
                listener.run();
                *lock(&latch.0) = true;
                latch.1.notify_all();
            })
        };
        let started = Listener::new(Arc::clone(&hub), doors).and_then(spawn);
        started.map_err(|cause| Error::system("start the listener", cause))?;
        Ok(Self { hub, address: entries.join(","), has_stopped, generation: Generation::current() })
    }

    /// The address to give to clients, with the real port in place of each 0.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// Every session that is not vacant, oldest first.
    pub fn sessions(&self) -> Vec<SessionInfo> {
        self.hub.sessions().iter().map(|session| session.info()).collect()
    }

    /// Totals for monitoring.
    pub fn stats(&self) -> Stats {
        self.hub.stats()
    }

    /// Starts to end one session, and returns at once.
    pub fn shutdown_session(&self, id: u64, mode: Shutdown) -> Result<()> {
        self.hub.shut_down_session(id, mode)
    }

    /// Gives up the address, starts to end every session, and returns at once. A forceful
    /// shutdown may follow a graceful one that takes too long.
    pub fn start_shutdown(&self, mode: Shutdown) {
        self.hub.shut_down(mode);
    }

    /// Blocks until the server has been shut down and its last session is vacant.
    pub fn wait(&self) {
        self.wait_timeout(Duration::MAX);
    }

    /// Like [`Server::wait`], and returns `false` if `timeout` comes first.
    pub fn wait_timeout(&self, timeout: Duration) -> bool {
        let (has_stopped, changed) = &*self.has_stopped;
        let waited = changed.wait_timeout_while(lock(has_stopped), timeout, |stopped| !*stopped);
        *waited.unwrap_or_else(PoisonError::into_inner).0
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // A forked child has none of the threads, and the sessions are not its to end.
        if !self.generation.is_current() {
            return std::mem::forget(Arc::clone(&self.hub));
        }
        self.start_shutdown(Shutdown::Forceful);
        if !self.wait_timeout(DROP_PATIENCE) {
            tracing::warn!("the server stops although some handlers have not answered");
            self.hub.tell(Note::Abandon);
            self.wait_timeout(DROP_PATIENCE);
        }
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("address", &self.address).finish_non_exhaustive()
    }
}
