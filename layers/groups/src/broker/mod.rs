//! The broker: one machine under one lock, a channel to each client, and a thread for expiry.
//!
//! An order is carried out by the worker of the session that it came on, which also writes to the
//! sessions that it concerns. So a message makes no thread hop here.

pub(crate) mod machine;

use std::fmt;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::task::{Poll, Waker};
use std::time::Instant;

use ringport_channel::{self as channel, Channel, Event};
use ringport_common::sync::{Wakeups, lock};
use ringport_endpoint::{Request, Responder};
use ringport_ipc::spawn_background;
use ringport_wire::{Error, Result, codec};

use self::machine::{Machine, SessionId};
use super::Limits;
use super::protocol::Hello;
use super::send_loop::spawn_send_loop;

/// Keeps the queues and groups of any number of clients. A clone is the same broker, and it lives
/// as long as a clone or a [handler](Broker::handler) does.
///
/// ```
/// use ringport_groups::{self as groups, Broker, Limits};
/// # use ringport_endpoint::Server;
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let address = &folder.path().join("broker").display().to_string();
/// let mut limits = Limits::default();
/// limits.memory = 64 << 20;
/// let broker = Broker::new(limits)?;
/// let builder = Server::builder().inline_service(groups::SERVICE, broker.handler());
/// let server = builder.listen(address)?;
///
/// let client = groups::Client::connect(server.address())?;
/// client.send("jobs", "resize")?;
/// assert_eq!(client.list()?.queues[0].depth, 1);
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone)]
pub struct Broker(Arc<BrokerInner>);

/// Serves a broker's clients in place of the [`LocalBroker`], through an outside system.
pub trait Backend: Send + Sync {
    /// Takes on a new client.
    fn admit(&self, hello: Hello, channel: Channel) -> Result<()>;
}

/// Options from which a [`Backend`] can be started.
pub trait StartsBackend {
    /// Returns once the backend is ready. `local` is for the queues that it keeps in this process.
    fn start(self, local: Arc<LocalBroker>) -> Result<Box<dyn Backend>>;
}

/// What the clones of a [`Broker`] share. Dropping it stops the broker's threads.
struct BrokerInner {
    local: Arc<LocalBroker>,
    backend: Option<Box<dyn Backend>>,
}

/// The queues and groups that a broker keeps in its own memory.
#[derive(Debug)]
pub struct LocalBroker {
    state: Mutex<State>,
    timer: Condvar,
}

#[derive(Debug)]
struct State {
    machine: Machine,
    /// When the expiry thread will next wake by itself.
    wakes_at: Option<Instant>,
    is_stopped: bool,
}

impl Broker {
    /// A broker that keeps everything in its own memory.
    pub fn new(limits: Limits) -> Result<Self> {
        Ok(Self(Arc::new(BrokerInner::new(limits)?)))
    }

    /// A broker that shares its queues and groups with every other on the same RabbitMQ. `limits`
    /// are for what it keeps itself, which is the process-specific queues of its own clients.
    ///
    /// It fails if it cannot connect now. After that it connects again whenever it has to.
    ///
    /// `rabbitmq` is a `ringport::groups::RabbitMq`, which needs the feature `amqp`.
    pub fn with_rabbitmq(limits: Limits, rabbitmq: impl StartsBackend) -> Result<Self> {
        let mut inner = BrokerInner::new(limits)?;
        inner.backend = Some(rabbitmq.start(Arc::clone(&inner.local))?);
        Ok(Self(Arc::new(inner)))
    }

    /// The handler to offer as [`SERVICE`](super::SERVICE). It never waits, so it can be inline.
    pub fn handler(&self) -> impl Fn(Request, Responder) + Send + Sync + use<> {
        let inner = Arc::clone(&self.0);
        channel::service(move |request, channel| {
            let (hello, _) = codec::decode_prefix(request.body())?;
            match &inner.backend {
                Some(backend) => backend.admit(hello, channel),
                None => inner.local.admit(hello, channel),
            }
        })
    }
}

impl BrokerInner {
    fn new(limits: Limits) -> Result<Self> {
        let epoch = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64;
        let state =
            State { machine: Machine::new(limits, epoch), wakes_at: None, is_stopped: false };
        let local = Arc::new(LocalBroker { state: Mutex::new(state), timer: Condvar::new() });
        let for_thread = Arc::clone(&local);
        spawn_background("ringport-expiry", move || for_thread.run_expiry())?;
        Ok(Self { local, backend: None })
    }
}

impl LocalBroker {
    fn admit(self: &Arc<Self>, hello: Hello, channel: Channel) -> Result<()> {
        let session = self.update(|machine, now, wakeups| {
            machine.open(hello, channel.max_item(), now, wakeups)
        })?;
        let (reading, writing) = (Arc::clone(self), Arc::clone(self));
        spawn_send_loop(channel.clone(), move |waker| writing.next_item(session, waker));
        channel.set_inline_callback(move |event| reading.handle_event(session, &event))
    }

    fn handle_event(&self, session: SessionId, event: &Event) {
        self.update(|machine, now, wakeups| match event {
            Event::Item(item) => match codec::decode_prefix(item) {
                Ok((order, body)) => machine.handle_order(session, order, body, now, wakeups),
                Err(cause) => machine.close(session, Err(Error::protocol(cause)), wakeups),
            },
            Event::End(outcome) => machine.close(session, outcome.clone(), wakeups),
        });
    }

    /// The next item for the session's channel, as a send loop asks for it.
    pub fn next_item(&self, session: SessionId, waker: &Waker) -> Poll<Result<Option<Vec<u8>>>> {
        lock(&self.state).machine.next_item(session, Instant::now(), waker)
    }

    /// Expires what is due, and runs `change` under the lock. If that brings the next expiry
    /// forward, the expiry thread is woken.
    pub fn update<T>(&self, change: impl FnOnce(&mut Machine, Instant, &mut Wakeups) -> T) -> T {
        let mut wakeups = Wakeups::default();
        let (state, now) = (&mut *lock(&self.state), Instant::now());
        state.machine.expire(now, &mut wakeups);
        let outcome = change(&mut state.machine, now, &mut wakeups);
        if let Some(next) = state.machine.next_expiry()
            && state.wakes_at.is_none_or(|planned| next < planned)
        {
            state.wakes_at = Some(next);
            self.timer.notify_one();
        }
        outcome
    }

    /// The expiry thread. It also returns freed memory to the system.
    fn run_expiry(&self) {
        loop {
            self.update(|_, _, _| ());
            let mut state = lock(&self.state);
            if state.is_stopped {
                return;
            }
            if state.machine.take_trim(Instant::now()) {
                drop(state);
                ringport_ipc::trim_heap();
                continue;
            }
            state.wakes_at = state.machine.next_expiry();
            match state.wakes_at.map(|at| at.saturating_duration_since(Instant::now())) {
                Some(time) => drop(
                    self.timer.wait_timeout(state, time).unwrap_or_else(PoisonError::into_inner),
                ),
                None => drop(self.timer.wait(state).unwrap_or_else(PoisonError::into_inner)),
            }
        }
    }
}

impl Drop for BrokerInner {
    fn drop(&mut self) {
        lock(&self.local.state).is_stopped = true;
        self.local.timer.notify_one();
    }
}

impl fmt::Debug for Broker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Broker").finish_non_exhaustive()
    }
}
