//! A client that outlives its sessions.
//!
//! A thread, the [keeper], opens the sessions that the [plan] asks for and watches them. A request takes
//! one of them under a lock, and from then on is like any other client's. If its session ends first,
//! its [`Attempts`] say whether it goes to another.

mod attempts;
mod backoff;
mod descriptions;
mod event_set;
mod keeper;
mod plan;
mod sessions;
mod waiting;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ringport_ipc::fork::PerProcess;
use ringport_ipc::host::ThreadSettings;
use ringport_wire::{Deadline, Error, Result};

pub(crate) use self::attempts::Attempts;
pub(crate) use self::descriptions::Description;
pub(crate) use self::sessions::Sessions;
use crate::dial::Dialer;

/// How long `connect` waits for its first dials. Any that are slower go on without it.
const FIRST_DIALS: Duration = Duration::from_secs(1);

/// What the clones of a client that reconnects share. When it is dropped, the client stops.
#[derive(Debug)]
pub(crate) struct Reconnector {
    pub(crate) dialer: Arc<Dialer>,
    threads: ThreadSettings,
    sessions: PerProcess<StopOnDrop>,
    /// The client has been closed or shut down. A forked child inherits this. It orders nothing.
    has_stopped: AtomicBool,
    /// The description to give while the client has had no session in this process.
    unconnected: Description,
}

// What changes in it is behind locks or is set once. This lets `catch_unwind` take a `Client`.
impl std::panic::RefUnwindSafe for Reconnector {}

/// Sessions whose keeper runs until this is dropped.
#[derive(Debug)]
struct StopOnDrop(Arc<Sessions>);

impl Reconnector {
    pub(crate) fn start(dialer: Dialer) -> Result<Arc<Self>> {
        for entry in &dialer.entries {
            dialer
                .check(entry)
                .map_err(|error| error.context(format_args!("cannot connect to `{entry}`")))?;
        }
        let reconnector = Self::new(dialer);
        reconnector.sessions()?;
        Ok(Arc::new(reconnector))
    }

    /// Returns once the first dials have ended. It fails only if waiting on would be of no use.
    pub(crate) fn wait_first_dials(&self) -> Result<()> {
        self.sessions()?.await_first_dials(Deadline::after(FIRST_DIALS))
    }

    fn new(dialer: Dialer) -> Self {
        let (threads, (sessions, has_stopped)) =
            (ThreadSettings::inherited().settled(), Default::default());
        let unconnected = Description { route: dialer.route(0), services: Vec::new() };
        Self { dialer: Arc::new(dialer), threads, sessions, has_stopped, unconnected }
    }

    /// A client with no keeper thread, for a test that calls [`Sessions::run_keeper_once`] itself.
    #[cfg(feature = "harness")]
    pub(crate) fn without_keeper(dialer: Dialer) -> Result<Arc<Self>> {
        let reconnector = Self::new(dialer);
        reconnector
            .sessions
            .get_or_try_init(|| Sessions::new(&reconnector.dialer).map(StopOnDrop))?;
        Ok(Arc::new(reconnector))
    }

    /// This process's sessions. A forked child starts its own here.
    #[inline]
    pub(crate) fn sessions(&self) -> Result<&Arc<Sessions>> {
        match self.sessions.get() {
            Some(StopOnDrop(sessions)) => Ok(sessions),
            None => self.start_in_this_process().map_err(Error::not_run),
        }
    }

    #[cold]
    fn start_in_this_process(&self) -> Result<&Arc<Sessions>> {
        let start = || {
            if self.has_stopped.load(Relaxed) {
                return Err(crate::session::client_closed_error());
            }
            let sessions = Sessions::new(&self.dialer)?;
            keeper::start(&sessions, self.threads).map(|()| StopOnDrop(sessions))
        };
        self.sessions.get_or_try_init(start).map(|StopOnDrop(sessions)| sessions)
    }

    /// The route and the services of the newest session that there has been.
    pub(crate) fn description(&self) -> &Description {
        let latest = self.sessions().ok().and_then(|sessions| sessions.description());
        latest.unwrap_or(&self.unconnected)
    }

    /// Opens no more sessions, and has requests fail with `cause`. Gives the sessions that are left.
    pub(crate) fn stop(&self, cause: Error) -> Vec<Arc<crate::session::SessionHandle>> {
        self.has_stopped.store(true, Relaxed);
        self.sessions.get().map(|StopOnDrop(sessions)| sessions.stop(cause)).unwrap_or_default()
    }
}

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.stop(crate::session::client_closed_error());
        self.0.release_and_join_keeper();
    }
}
