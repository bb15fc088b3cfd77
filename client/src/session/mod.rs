//! The client's end of a session, which all of its handles share.

mod admission;
mod cancelling;
mod driver;
mod event;
mod fast_path;
mod future;
mod health;
mod notifier;
mod peer_timer;
mod reactor;
mod reader;
mod starting;
mod status;
mod table;
mod waiting;

use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::net::Shutdown::Both;
use std::ops::Deref;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::task::{Wake, Waker};

pub(crate) use ringport_common::sync::cooperate;
use ringport_common::sync::{Wakeups, lock};
use ringport_ipc::fork::Generation;
use ringport_ipc::host::ReservedStdio;
use ringport_ipc::monotonic::ClockReading;
use ringport_ipc::socket::{KeepAlive, Socket};
pub(crate) use ringport_ipc::wait::Check;
use ringport_ipc::wait::{Turns, Waiter};
use ringport_wire::admin::RESERVED_PREFIX;
use ringport_wire::extension::Extensions;
use ringport_wire::frame::Header;
use ringport_wire::handshake::Welcome;
use ringport_wire::hook::Agreement;
use ringport_wire::limits::Terms;
use ringport_wire::link::{Halves, WaitFor};
use ringport_wire::outbox::Outbox;
use ringport_wire::{Code, Error, Result};

use self::admission::Admission;
pub(crate) use self::admission::{Demand, Load};
pub(crate) use self::cancelling::timed_out;
use self::driver::Driver;
pub(crate) use self::driver::TimerKey;
pub(crate) use self::event::EventFdWaker;
#[cfg(feature = "tokio")]
pub(crate) use self::future::AsyncWait;
use self::notifier::Notifier;
use self::reactor::AttachedReactor;
pub use self::reactor::Reactor;
use self::reader::Reader;
use self::status::SessionStatus;
use self::table::Table;
pub(crate) use self::table::{End, Record, RequestKey, Slot};
pub(crate) use self::waiting::Pause;

/// Services that an error about an unknown one lists.
const SUGGESTIONS: usize = 20;

#[derive(Debug)]
pub(crate) struct Session {
    pub(crate) id: u64,
    pub(crate) terms: Terms,
    /// The protocol's own extensions that are in force.
    pub(crate) extensions: Extensions,
    /// Present if the server has the same clock, so that a deadline can be sent as a time of that.
    pub(crate) shared_clock: Option<ClockReading>,
    pub(crate) outbox: Outbox,
    pub(crate) status: Arc<SessionStatus>,
    state: Mutex<State>,
    /// Each service's name and index, in alphabetical order.
    services: Vec<(String, u16)>,
    /// The position in `services` of the service that was called last. It is only a guess at the
    /// next.
    last_service: AtomicUsize,
    socket: Socket,
    /// Present over TCP.
    keep_alive: Option<KeepAlive>,
    has_stages: bool,
    /// Interrupts the leader's wait.
    pub(crate) alarm: Waker,
    notifier: OnceLock<Notifier>,
    generation: Generation,
}

#[derive(Debug)]
pub(crate) struct State {
    pub(crate) table: Table,
    turns: Turns<Box<Reader>>,
    reactor: Option<AttachedReactor>,
    driver: Driver,
    /// The link is gone, and the reader with it.
    is_disconnected: bool,
}

/// Keeps a session open. Clients and calls share it, and when the last of them goes, the link is
/// closed.
#[derive(Debug)]
pub(crate) struct SessionHandle(Arc<Session>);

impl SessionHandle {
    pub(crate) fn new(
        welcome: Welcome,
        (extensions, shared_clock): (Extensions, Option<ClockReading>),
        socket: Socket,
        (sender, receiver): Halves,
        waiter: Waiter,
        agreement: Option<Agreement>,
    ) -> Self {
        let Welcome { session: id, terms, services, .. } = welcome;
        let mut services: Vec<_> = services.into_iter().zip(0..=u16::MAX).collect();
        services.sort();
        let (alarm, status) = (waiter.waker(), Arc::<SessionStatus>::default());
        let state = |session: &Weak<Session>| State {
            table: Table::new(
                terms,
                Admission::new(terms, extensions.memory, Weak::clone(session)),
                Arc::clone(&status),
            ),
            turns: Turns::new(None),
            reactor: None,
            driver: Driver::default(),
            is_disconnected: false,
        };
        let session = Arc::new_cyclic(|session| Session {
            id,
            terms,
            extensions,
            shared_clock,
            outbox: Outbox::new(sender, alarm.clone()),
            state: Mutex::new(state(session)),
            status: Arc::clone(&status),
            services,
            last_service: AtomicUsize::new(0),
            socket,
            keep_alive: waiter.keep_alive(),
            has_stages: agreement.is_some(),
            alarm,
            notifier: OnceLock::new(),
            generation: Generation::current(),
        });
        let receiver = match agreement {
            Some(agreement) => {
                let reader = session.leader_and_loop_waker();
                agreement.install(&session.outbox, receiver, terms.max_message, reader)
            }
            None => receiver,
        };
        lock(&session.state).turns.reader =
            Some(Box::new(Reader::new(receiver, waiter, terms, extensions)));
        Self(session)
    }
}

/// Wakes the leader, or else the event loop.
struct LeaderAndLoopWaker(Weak<Session>);

impl LeaderAndLoopWaker {
    fn waker(session: Weak<Session>) -> Waker {
        Arc::new(Self(session)).into()
    }
}

impl Wake for LeaderAndLoopWaker {
    fn wake(self: Arc<Self>) {
        if let Some(session) = self.0.upgrade() {
            session.alarm.wake_by_ref();
            if let Some(notifier) = session.notifier.get() {
                notifier.waker().wake();
            }
        }
    }
}

impl Deref for SessionHandle {
    type Target = Arc<Session>;

    fn deref(&self) -> &Arc<Session> {
        &self.0
    }
}

impl Drop for SessionHandle {
    fn drop(&mut self) {
        match self.check_process() {
            Ok(()) => {
                self.close();
                self.join_driver();
            }
            // This is a forked child. The fork may have caught another thread halfway through
            // changing the session, so the session is never dropped.
            Err(_) => INHERITED.with_borrow_mut(|kept| kept.push(Arc::clone(&self.0))),
        }
    }
}

thread_local! {
    /// The sessions that a forked child must never drop, where a leak checker can find them.
    static INHERITED: RefCell<ManuallyDrop<Vec<Arc<Session>>>> =
        const { RefCell::new(ManuallyDrop::new(Vec::new())) };
}

impl Session {
    /// Every operation starts with this, before it takes a lock that a fork may have left held.
    #[inline]
    pub(crate) fn check_process(&self) -> Result<()> {
        self.generation.check("session")
    }

    /// Runs `change`, and then wakes whoever it concerns.
    #[inline]
    pub(crate) fn with_state<T>(&self, change: impl FnOnce(&mut State, &mut Wakeups) -> T) -> T {
        let mut wakeups = Wakeups::default();
        let mut state = lock(&self.state);
        change(&mut state, &mut wakeups)
    }

    /// Wakes the callers who leave no waker: the leader, and an event loop.
    fn leader_and_loop_waker(self: &Arc<Self>) -> Waker {
        LeaderAndLoopWaker::waker(Arc::downgrade(self))
    }

    /// The index by which a request names `service`.
    #[inline]
    pub(crate) fn service(&self, service: &str) -> Result<u16> {
        match self.services.get(self.last_service.load(Relaxed)) {
            Some((name, index)) if name == service => Ok(*index),
            _ => self.find_service(service),
        }
    }

    #[inline(never)]
    fn find_service(&self, service: &str) -> Result<u16> {
        let found = self.services.binary_search_by(|(name, _)| name.as_str().cmp(service));
        let found = found.map_err(|_| self.unknown_service(service))?;
        self.last_service.store(found, Relaxed);
        Ok(self.services[found].1)
    }

    pub(crate) fn has_service(&self, service: &str) -> bool {
        self.services.binary_search_by(|(name, _)| name.as_str().cmp(service)).is_ok()
    }

    /// The names of the server's services, in alphabetical order, without ringport's own.
    pub(crate) fn services(&self) -> Vec<&str> {
        let names = self.services.iter().map(|(name, _)| name.as_str());
        names.filter(|name| !name.starts_with(RESERVED_PREFIX)).collect()
    }

    #[cold]
    fn unknown_service(&self, service: &str) -> Error {
        let known = match &self.services()[..] {
            [] => "none".into(),
            few if few.len() <= SUGGESTIONS => few.join(", "),
            many => {
                format!("{} and {} more", many[..SUGGESTIONS].join(", "), many.len() - SUGGESTIONS)
            }
        };
        Error::new(
            Code::UnknownService,
            format!("unknown service `{service}`; the server has {known}"),
        )
    }

    /// Sends a frame with no payload, for a caller who may not wait afterwards.
    pub(crate) fn signal(self: &Arc<Self>, header: Header) {
        self.outbox.lock().signal(header);
        self.schedule_flush();
    }

    /// Whether the backlog is short enough to add to. If not, `waker` and the event descriptor
    /// are told when it is, whichever caller happens to flush it.
    #[inline]
    pub(crate) fn has_room(&self, waker: Option<&Waker>) -> bool {
        self.outbox.has_room(waker)
            || self.notifier.get().is_some_and(|event| self.outbox.has_room(Some(&event.waker())))
    }

    pub(crate) fn event_fd(&self) -> Result<BorrowedFd<'_>> {
        if let Some(notifier) = self.notifier.get() {
            return Ok(notifier.as_fd());
        }
        let created =
            ReservedStdio::during(|| Notifier::new(Arc::clone(&self.socket), self.keep_alive));
        let created =
            created.map_err(|cause| Error::system("create an event descriptor", cause))?;
        let notifier = self.notifier.get_or_init(|| created);
        // A leader may be asleep with bytes left in the socket, which would keep the loop turning.
        self.alarm.wake_by_ref();
        Ok(notifier.as_fd())
    }

    pub(crate) fn process_events(self: &Arc<Self>) -> Result<()> {
        if let Some(notifier) = self.notifier.get() {
            notifier.clear();
            if let Err(cause) = notifier.check_peer(self.outbox.has_backlog()) {
                self.fail(cause);
                self.alarm.wake_by_ref();
            }
        }
        let end =
            |state: &mut State, _: Option<&Waker>, _: &mut Wakeups| state.table.end(None).cloned();
        self.with_state(|state, _| {
            // A leader watches for room itself, and a writable socket would keep the loop turning.
            if let (Some(notifier), None) = (self.notifier.get(), &state.turns.reader) {
                notifier.stop_watching_writable();
            }
        });
        self.wait(Pause::Event, end).inspect(|_| self.schedule_flush()).map_or(Ok(()), Err)
    }

    /// Hangs up, which the server takes for a forceful shutdown.
    pub(crate) fn close(&self) {
        self.fail(client_closed_error());
        // A leader who spins is not watching the socket.
        self.alarm.wake_by_ref();
    }

    /// Ends the link, and with it every request that has no answer.
    #[cold]
    fn fail(&self, cause: Error) {
        // A `SYSTEM` error from this machine becomes `CONNECTION_LOST`, or callers would take it
        // for the refusal of one request. A server's `SYSTEM` comes in a `Closed` frame, which has
        // ended the table already.
        let cause = if cause.code() == Code::System { Error::lost(cause.message()) } else { cause };
        let mut outgoing = self.outbox.lock();
        let mut not_run =
            if self.extensions.refusals { outgoing.unread_requests() } else { Vec::new() };
        outgoing.close();
        not_run.append(&mut outgoing.take_unsent_requests());
        drop(outgoing);
        self.with_state(|state, wakeups| {
            state.table.finish(cause, &not_run, wakeups);
            (state.is_disconnected, state.turns.reader) = (true, None);
            state.turns.wake_followers(wakeups);
            state.driver.wake(wakeups);
        });
        let _ = self.socket.shutdown(Both);
        if let Some(notifier) = self.notifier.get() {
            notifier.set_interest(WaitFor::Readable);
        }
    }
}

/// The error of a client that its own user has closed.
pub(crate) fn client_closed_error() -> Error {
    Error::lost("the client was closed")
}
