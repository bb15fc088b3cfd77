//! What the threads that work for one session share.

mod answer_metadata;
mod handle;
mod inflow;
mod memory;
mod nested;
mod notices;
mod outflow;
mod relief;
mod role;
mod signal;
mod table;

use std::any::Any;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::time::{Duration, Instant};

use ringport_common::sync::{Wakeups, lock};
use ringport_ipc::Blob;
use ringport_ipc::board::{Count, Row};
use ringport_ipc::monotonic::ClockReading;
use ringport_ipc::wait::block_on;
use ringport_wire::admin::{RequestInfo, SessionInfo};
use ringport_wire::extension::Extensions;
use ringport_wire::frame::{Header, Kind, NOT_RUN, Notice, RequestId, Shutdown};
use ringport_wire::handshake::{Extension, Welcome};
use ringport_wire::limits::SMALL_BLOB;
use ringport_wire::link::Sender;
use ringport_wire::outbox::{Outbox, Outgoing};
use ringport_wire::{Code, Deadline, Error, Result};

pub(crate) use self::answer_metadata::UnsentMetadata;
pub use self::handle::Session;
pub(crate) use self::inflow::Inflow;
pub(crate) use self::memory::{Budget, Charge, memory_of_small};
use self::notices::DueNotices;
pub(crate) use self::outflow::Outflow;
pub(crate) use self::relief::{Relief, Relieve};
pub(crate) use self::role::Role;
pub(crate) use self::signal::{StopFlags, StopSignal};
use self::table::Table;
use crate::access::Identity;
use crate::context::ServerContext;
use crate::state::SessionState;

/// Bytes of an error's message that are sent even if the session's memory is used up.
pub(crate) const SHORT_ERROR_LEN: usize = 256;
/// Blobs that may wait for a client before a reply with more is held back. Each is a descriptor.
const MAX_UNSENT_BLOBS: usize = 256;

/// One session. Its reader, its requests and every [`Session`] handle hold this.
pub(crate) struct Core {
    pub(crate) id: u64,
    pub(crate) identity: Identity,
    pub(crate) server: Arc<ServerContext>,
    /// What the client is told of the clock, and what converts its deadlines.
    pub(crate) clock: ClockReading,
    pub(crate) outbox: Outbox,
    pub(crate) budget: Arc<Budget>,
    pub(crate) relief: Arc<Relief>,
    /// The session's state and counters, as the status board shows them.
    /// What comes in is counted by the link's reader, and what goes out under the outbox's lock.
    pub(crate) row: Row,
    /// How many of the session's handlers, running or waiting, count towards the pool's limits. It
    /// rises from zero only through whoever has the reader, so that thread never sees a stale zero.
    pub(crate) counted_jobs: AtomicUsize,
    table: Mutex<Table>,
    /// Whether the table has reached `shutdown`, for the worker to check without a lock.
    /// Released in `update` and acquired in `has_shut_down`.
    has_shut_down: AtomicBool,
    notices: DueNotices,
    started: Instant,
    /// Milliseconds from `started` to the last answer. Kept only if idle sessions expire.
    last_answer: AtomicU64,
    /// What services keep in the session with [`Session::state`], or `None` once it is vacant.
    values: Mutex<Option<Vec<Arc<dyn Any + Send + Sync>>>>,
}

impl Core {
    pub(crate) fn new(
        id: u64,
        identity: Identity,
        server: Arc<ServerContext>,
        row: Row,
        link: Box<dyn Sender>,
        alarm: Waker,
    ) -> Arc<Self> {
        let (limits, relief) = (&server.settings.limits, Arc::<Relief>::default());
        let worker = relief.waker(alarm);
        Arc::new(Self {
            id,
            identity,
            clock: ClockReading::now(),
            outbox: Outbox::new(link, worker.clone()),
            budget: Budget::new(limits.session_memory),
            relief,
            row,
            counted_jobs: AtomicUsize::new(0),
            table: Mutex::new(Table::new(limits.max_requests, worker)),
            has_shut_down: AtomicBool::new(false),
            notices: DueNotices::default(),
            started: Instant::now(),
            last_answer: AtomicU64::new(0),
            values: Mutex::new(Some(Vec::new())),
            server,
        })
    }

    /// What the client is told as the session opens.
    pub(crate) fn welcome(&self, mut extensions: Vec<Extension>) -> Welcome {
        let (agreed, limits) = (self.identity.extensions, &self.server.settings.limits);
        let memory = agreed.memory.map(|_| limits.session_memory as u64);
        let metadata = agreed.metadata.map(|_| self.clock.nanoseconds);
        // The caller has put `members` in `extensions` already, with its parameters.
        Extensions { memory, metadata, members: false, ..agreed }.add_to(&mut extensions);
        let (terms, services) = (self.server.terms, self.server.service_names.clone());
        Welcome { session: self.id, terms, services, extensions }
    }

    /// Sends the last frame of a session that has shut down with its link whole.
    pub(crate) fn send_closed(&self) {
        let mut outgoing = self.outbox.lock();
        self.notices.send_last(&mut outgoing);
        outgoing.signal(Header::new(Kind::Closed, RequestId::default()));
    }

    /// Runs `change` on the table, and then wakes whoever it concerns.
    #[inline]
    pub(crate) fn with_table<T>(&self, change: impl FnOnce(&mut Table, &mut Wakeups) -> T) -> T {
        self.update(&mut Wakeups::default(), change)
    }

    /// Like [`Core::with_table`], for a caller that holds the outbox. No waker may run under that,
    /// so the wake-ups are left in `wakeups`.
    #[inline]
    pub(crate) fn update<T>(
        &self,
        wakeups: &mut Wakeups,
        change: impl FnOnce(&mut Table, &mut Wakeups) -> T,
    ) -> T {
        let mut table = lock(&self.table);
        let outcome = change(&mut table, wakeups);
        self.publish(&table);
        outcome
    }

    /// A request arrived. Returns whether to run it; if not, the session is closed.
    #[inline]
    pub(crate) fn admit(&self, id: RequestId, service: u16) -> Result<bool> {
        let mut table = lock(&self.table);
        let is_admitted = table.admit(id, service)?;
        self.publish(&table);
        Ok(is_admitted)
    }

    #[inline]
    fn publish(&self, table: &Table) {
        match table.state() {
            SessionState::Idle => self.row.set_state(b'i', 0),
            SessionState::Processing(running) => self.row.set_state(b'p', running),
            SessionState::Closing(running) => self.row.set_state(b'c', running),
            SessionState::Shutdown | SessionState::Vacant => {
                self.row.set_state(b's', 0);
                self.has_shut_down.store(true, Release);
            }
        }
    }

    #[inline]
    pub(crate) fn has_shut_down(&self) -> bool {
        self.has_shut_down.load(Acquire)
    }

    pub(crate) fn is_forced(&self) -> bool {
        lock(&self.table).is_forced()
    }

    pub(crate) fn shut_down(&self, mode: Shutdown) {
        self.announce(Notice::Draining);
        self.with_table(|table, wakeups| table.shut_down(mode, wakeups));
        if mode == Shutdown::Forceful && self.has_shut_down() {
            self.server.listener.request_visit(self.id);
        }
    }

    /// Runs `end_link` at a moment when no request is being admitted, and admits none afterwards.
    pub(crate) fn stop_admitting(&self, end_link: impl FnOnce()) {
        self.with_table(|table, wakeups| {
            end_link();
            table.shut_down(Shutdown::Forceful, wakeups);
        });
    }

    /// Answers a request that is running, unless the client is so far behind that the session has
    /// no memory for the answer. There is always memory for an error of up to
    /// [`SHORT_ERROR_LEN`] bytes that has no metadata.
    ///
    /// The table changes while the outbox is held, so whatever anyone sends because of the change,
    /// such as the worker's last frame, comes after the answer.
    #[inline]
    pub(crate) fn answer(
        &self,
        id: RequestId,
        answer: Result<&[u8], &Error>,
        blobs: &[Blob],
        metadata: Option<&UnsentMetadata>,
    ) -> Result<()> {
        let mut wakeups = Wakeups::default();
        let mut outgoing = self.outbox.lock();
        if !self.outbox.has_room(None) {
            self.check_memory(&outgoing, answer, blobs, metadata.map_or(0, UnsentMetadata::bytes))?;
        }
        if self.server.settings.idle_timeout.is_some() {
            self.last_answer.store(self.age_ms(), Relaxed);
        }
        self.update(&mut wakeups, |table, wakeups| table.answer(id, wakeups));
        if let Some(metadata) = metadata {
            metadata.send(self, &mut outgoing, id);
        }
        match answer {
            Ok(body) => {
                blobs.iter().for_each(|blob| outgoing.send_blob(id, blob.attachment()));
                self.row.add(Count::BytesOut, body.len());
                outgoing.send(Header::new(Kind::Reply, id), body);
            }
            Err(error) => self.send_error(&mut outgoing, id, error),
        }
        Ok(())
    }

    #[cold]
    fn check_memory(
        &self,
        outgoing: &Outgoing<'_>,
        answer: Result<&[u8], &Error>,
        blobs: &[Blob],
        metadata_bytes: usize,
    ) -> Result<()> {
        let has_large = blobs.iter().any(|blob| blob.len() > SMALL_BLOB);
        if has_large && outgoing.backlog_attachments() >= MAX_UNSENT_BLOBS {
            let cause = format!("{MAX_UNSENT_BLOBS} blobs are waiting for the client to read them");
            return Err(Error::new(Code::Busy, cause));
        }
        let bytes = metadata_bytes
            + match answer {
                Ok(body) => body.len() + memory_of_small(blobs),
                Err(error) if error.message().len() <= SHORT_ERROR_LEN && metadata_bytes == 0 => {
                    return Ok(());
                }
                Err(error) => error.message().len(),
            };
        self.budget.check(bytes.saturating_add(self.outbox.backlog_bytes()))
    }

    #[cold]
    pub(crate) fn send_error(&self, outgoing: &mut Outgoing<'_>, id: RequestId, error: &Error) {
        self.row.add(Count::Errors, 1);
        // A client must know that the session is ending before it sees an error that is due to that.
        self.notices.send(outgoing);
        let flags =
            if self.identity.extensions.refusals && !error.may_have_run() { NOT_RUN } else { 0 };
        outgoing.send_error(Header { flags, ..Header::new(Kind::Error, id) }, error);
    }

    /// Tells the operator if it is the system, and not a limit of the server's, that refuses a request.
    #[cold]
    pub(crate) fn log_refusal(&self, error: &Error) {
        if error.code() == Code::System && self.server.may_warn() {
            tracing::warn!(session = self.id, %error, "refused a request");
        }
    }

    /// Takes `bytes` of the session's memory, counting what its outbox holds.
    pub(crate) fn charge(&self, bytes: usize) -> Result<Charge> {
        let mut charge = self.budget.empty_charge();
        charge.grow(bytes, self.outbox.backlog_bytes()).map(|()| charge)
    }

    /// Blocks until `poll` gives a value, unless this thread holds the session's reader, which would
    /// deadlock. If it has lent the reader, a substitute is called first.
    #[inline]
    pub(crate) fn wait<T>(
        &self,
        deadline: Deadline,
        mut poll: impl FnMut(Option<&Waker>) -> Option<Result<T>>,
    ) -> Result<T> {
        if let Some(outcome) = poll(None) {
            return outcome;
        }
        if deadline != Deadline::Now && Role::current() == self.reading_role() {
            let cause = "an inline service cannot wait for its own session; add it with `service`, or as a pooled one";
            return Err(Error::new(Code::WouldDeadlock, cause));
        }
        if deadline != Deadline::Now && Role::current() == self.lending_role() {
            Role::Pool.set_current();
            self.relief.request_now();
        }
        block_on(deadline, poll).unwrap_or_else(|| Err(deadline.missed()))
    }

    #[inline]
    pub(crate) fn reading_role(&self) -> Role {
        Role::Reading(std::ptr::from_ref(self).addr())
    }

    #[inline]
    pub(crate) fn lending_role(&self) -> Role {
        Role::Lending(std::ptr::from_ref(self).addr())
    }

    /// How long the session has had nothing running and nothing unread.
    pub(crate) fn idle_for(&self) -> Duration {
        let is_quiet = lock(&self.table).is_quiet();
        let since = if is_quiet { self.last_answer.load(Relaxed) } else { u64::MAX };
        Duration::from_millis(self.age_ms().saturating_sub(since))
    }

    /// Makes the session vacant if it can be, and returns whether it is.
    pub(crate) fn collect(&self) -> bool {
        let is_vacant = lock(&self.table).collect();
        if is_vacant {
            self.drop_values();
        }
        is_vacant
    }

    /// Drops what services keep in the session. Nothing is kept in it afterwards.
    pub(crate) fn drop_values(&self) {
        let values = lock(&self.values).take();
        let _ = catch_unwind(AssertUnwindSafe(|| drop(values)));
    }

    pub(crate) fn info(&self) -> SessionInfo {
        let Identity { label, peer, link, .. } = &self.identity;
        let mut info = SessionInfo::new(self.id, label.clone(), peer.to_string(), *link);
        let table = lock(&self.table);
        let (state, requests) = (table.state(), table.requests().collect::<Vec<_>>());
        drop(table);
        (info.state, info.age_ms) = (state.to_string(), self.age_ms());
        info.traffic = self.row.traffic();
        info.requests.extend(requests.into_iter().map(|(id, service, state, cancelled)| {
            let service = self.server.service_name(service).to_owned();
            RequestInfo::new(id.0, service, state.to_string(), cancelled)
        }));
        info
    }

    fn age_ms(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }
}

impl fmt::Debug for Core {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session").field("id", &self.id).field("client", &self.identity).finish()
    }
}
