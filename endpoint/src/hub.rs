//! What all of a server's threads share.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use crossbeam::queue::SegQueue;
use ringport_common::sync::lock;
use ringport_ipc::board::Board;
use ringport_ipc::host::ThreadSettings;
use ringport_tcp::Secure;
use ringport_wire::admin::Stats;
use ringport_wire::frame::Shutdown;
use ringport_wire::hook::Hook;
use ringport_wire::limits::{Limits, Terms};
use ringport_wire::{Code, Error, Result};

use crate::access::{Access, Identity};
use crate::lending::Standby;
use crate::pool::Pool;
use crate::reader::Reader;
use crate::service::Services;
use crate::session::Core;

/// Warnings about clients that are logged in one second. A client must not be able to fill a disk.
const WARNINGS_PER_SECOND: u32 = 20;

#[derive(Debug)]
pub(crate) struct Settings {
    pub(crate) limits: Limits,
    pub(crate) access: Access,
    pub(crate) tls: Option<Box<dyn Secure>>,
    pub(crate) hook: Option<Box<dyn Hook>>,
    pub(crate) handshake_timeout: Duration,
    pub(crate) keep_alive: Duration,
    pub(crate) idle_timeout: Option<Duration>,
    pub(crate) busy_wait: Option<Duration>,
    pub(crate) threads: ThreadSettings,
    /// Tells this server from every other, for clients that have sessions with several.
    pub(crate) member_id: u64,
    #[cfg(feature = "tokio")]
    pub(crate) has_async_services: bool,
}

/// A message for the listener.
#[derive(Debug)]
pub(crate) enum Note {
    /// No thread reads this connection any more.
    Ended(u64, Ending),
    /// A session that has shut down may have become collectable.
    Tend(u64),
    /// A request waits for its turn, so the pool needs reviews.
    Review,
    /// Stop accepting, and end when the last session has.
    Drain,
    /// Cut every link and end at this time, unless the last session has ended by then. The sender
    /// is dropped at once, which tells that every earlier note has been seen to.
    AbandonAt(Instant, mpsc::Sender<()>),
}

/// The notes for the listener. A thread that has told its last one holds only this, so that the
/// server's services are dropped with the server, however late that thread ends.
#[derive(Debug, Default)]
pub(crate) struct Notes {
    queue: SegQueue<Note>,
    /// Wakes the listener, for as long as there is one.
    listener: Mutex<Option<mio::Waker>>,
}

impl Notes {
    pub(crate) fn set_listener(&self, waker: Option<mio::Waker>) {
        *lock(&self.listener) = waker;
        while self.pop().is_some() {}
    }

    pub(crate) fn tell(&self, note: Note) {
        if let Some(listener) = &*lock(&self.listener) {
            self.queue.push(note);
            let _ = listener.wake();
        }
    }

    pub(crate) fn pop(&self) -> Option<Note> {
        self.queue.pop()
    }
}

/// What is left of a connection that its threads are done with.
#[derive(Debug)]
pub(crate) struct Ending {
    /// The reader of its session, if it got that far.
    pub(crate) reader: Option<Box<Reader>>,
    /// Its own thread is about to end, and has run no handler that may block. Otherwise that thread
    /// may still be in such a handler, or in the destructor of a thread-local that one has left.
    pub(crate) may_join: bool,
}

#[derive(Debug)]
pub(crate) struct Hub {
    pub(crate) settings: Settings,
    pub(crate) terms: Terms,
    pub(crate) services: Services,
    pub(crate) pool: Pool,
    pub(crate) standby: Arc<Standby>,
    pub(crate) board: Option<Arc<Board>>,
    pub(crate) notes: Arc<Notes>,
    registry: Mutex<Registry>,
    warnings: Mutex<(Instant, u32)>,
}

#[derive(Debug, Default)]
struct Registry {
    /// Every session that is not vacant.
    sessions: BTreeMap<u64, Arc<Core>>,
    /// Those of them that are in reserved places.
    reserved: Vec<u64>,
    /// Connections that have been cut during their handshake.
    barred: BTreeSet<u64>,
    is_closed: bool,
    /// What does not belong to any of them.
    totals: Stats,
}

impl Hub {
    pub(crate) fn new(
        settings: Settings,
        terms: Terms,
        services: Services,
        pool: Pool,
        board: Option<Arc<Board>>,
    ) -> Result<Arc<Self>> {
        let (standby, warnings) = (Standby::new()?, Mutex::new((Instant::now(), 0)));
        let (notes, registry) = Default::default();
        Ok(Arc::new(Self {
            settings,
            terms,
            services,
            pool,
            standby,
            board,
            notes,
            registry,
            warnings,
        }))
    }

    /// Gives a new session its place, if there is one.
    pub(crate) fn register(&self, session: &Arc<Core>) -> Result<()> {
        let Limits { max_sessions, admin_sessions, .. } = self.settings.limits;
        let registry = &mut *lock(&self.registry);
        if registry.is_closed {
            return Err(Error::new(Code::SessionClosed, "the server is shutting down"));
        }
        if registry.barred.contains(&session.id) {
            return Err(Error::lost("the connection was cut during the handshake"));
        }
        if session.identity.may_use_reserve && registry.reserved.len() < admin_sessions {
            registry.reserved.push(session.id);
        } else if registry.sessions.len() - registry.reserved.len() >= max_sessions {
            let cause =
                format!("the server has its max_sessions of {max_sessions}; try again later");
            return Err(Error::new(Code::Busy, cause));
        }
        registry.sessions.insert(session.id, Arc::clone(session));
        registry.totals.sessions_opened += 1;
        self.publish(&registry.totals);
        let Identity { link, peer, label, .. } = &session.identity;
        session.row.publish(session.id, *link, &peer.to_string(), label);
        Ok(())
    }

    /// The session of the connection `id`. If it has none yet, it never gets one.
    pub(crate) fn session_or_bar(&self, id: u64) -> Option<Arc<Core>> {
        let mut registry = lock(&self.registry);
        let session = registry.sessions.get(&id).cloned();
        if session.is_none() {
            registry.barred.insert(id);
        }
        session
    }

    pub(crate) fn deregister(&self, id: u64) {
        let mut registry = lock(&self.registry);
        registry.barred.remove(&id);
        registry.reserved.retain(|&reserved| reserved != id);
        if let Some(session) = registry.sessions.remove(&id) {
            session.row.withdraw();
            registry.totals.count_traffic(session.row.traffic());
            self.publish(&registry.totals);
        }
    }

    pub(crate) fn count(&self, change: impl FnOnce(&mut Stats)) {
        let totals = &mut lock(&self.registry).totals;
        change(totals);
        self.publish(totals);
    }

    fn publish(&self, totals: &Stats) {
        self.board.iter().for_each(|board| board.set_totals(totals));
    }

    pub(crate) fn stats(&self) -> Stats {
        let registry = lock(&self.registry);
        let mut stats = registry.totals;
        for Core { row, .. } in registry.sessions.values().map(|session| &**session) {
            stats.count_session(row.running(), row.traffic());
        }
        stats
    }

    pub(crate) fn session(&self, id: u64) -> Option<Arc<Core>> {
        lock(&self.registry).sessions.get(&id).cloned()
    }

    pub(crate) fn sessions(&self) -> Vec<Arc<Core>> {
        lock(&self.registry).sessions.values().cloned().collect()
    }

    pub(crate) fn shut_down_session(&self, id: u64, mode: Shutdown) -> Result<()> {
        let missing = || Error::new(Code::NotFound, format!("the server has no session {id}"));
        self.session(id).ok_or_else(missing).map(|session| session.shut_down(mode))
    }

    /// Refuses new sessions, and shuts down those that there are.
    pub(crate) fn shut_down(&self, mode: Shutdown) {
        lock(&self.registry).is_closed = true;
        self.notes.tell(Note::Drain);
        self.sessions().iter().for_each(|session| session.shut_down(mode));
    }

    /// Whether a warning about a client's behaviour may be logged now.
    pub(crate) fn may_warn(&self) -> bool {
        let (since, count) = &mut *lock(&self.warnings);
        if since.elapsed() >= Duration::from_secs(1) {
            (*since, *count) = (Instant::now(), 0);
        }
        *count = count.saturating_add(1);
        *count <= WARNINGS_PER_SECOND
    }
}
