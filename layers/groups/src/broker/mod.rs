//! The broker: one machine under one lock, a channel to each client, and a thread for expiry.
//!
//! An order is carried out by the worker of the session that it came on, which also writes to the
//! sessions that it concerns. So a message makes no thread hop here.

pub(crate) mod machine;

use std::fmt;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Instant;

use ringport_common::sync::{Wakeups, lock};
use ringport_endpoint::{Request, Responder};
use ringport_ipc::spawn_background;
use ringport_wire::{Error, Result, codec};

use self::machine::{Machine, SessionId};
use super::protocol::Hello;
use super::{Limits, courier};
use ringport_channel::{self as channel, Channel, Event};

/// Keeps the queues and groups of any number of clients. A clone is the same broker, and it lives
/// as long as a clone or a [handler](Broker::handler) does.
#[derive(Clone)]
pub struct Broker(Arc<Owner>);

/// Serves a broker's clients in its place, with the help of something outside it.
pub trait Backend: Send + Sync {
    /// Takes on a new client.
    fn admit(&self, hello: Hello, channel: Channel) -> Result<()>;
}

/// The options of a [`Backend`].
pub trait StartsBackend {
    /// Returns once the backend is ready. `local` is for what it need not share.
    fn start(self, local: Arc<Shared>) -> Result<Box<dyn Backend>>;
}

/// Stops the threads when it is dropped.
struct Owner {
    shared: Arc<Shared>,
    backend: Option<Box<dyn Backend>>,
}

/// The queues and groups that a broker keeps in its own memory.
pub struct Shared {
    pub state: Mutex<State>,
    timer: Condvar,
}

pub struct State {
    pub machine: Machine,
    /// When the thread will next look at the machine unasked.
    wakes_at: Option<Instant>,
    is_stopped: bool,
}

impl Broker {
    /// A broker that keeps everything in its own memory.
    pub fn new(limits: Limits) -> Result<Self> {
        Ok(Self(Arc::new(Owner::new(limits)?)))
    }

    /// A broker that shares its queues and groups with every other on the same RabbitMQ. `limits`
    /// are for what it keeps itself, which is the process-specific queues of its own clients.
    ///
    /// It fails if it cannot connect now. After that it connects again whenever it has to.
    ///
    /// `rabbitmq` is a `ringport::groups::RabbitMq`, which needs the feature `amqp`.
    pub fn with_rabbitmq(limits: Limits, rabbitmq: impl StartsBackend) -> Result<Self> {
        let mut owner = Owner::new(limits)?;
        owner.backend = Some(rabbitmq.start(Arc::clone(&owner.shared))?);
        Ok(Self(Arc::new(owner)))
    }

    /// The handler to offer as [`SERVICE`](super::SERVICE). It never waits, so it can be inline.
    pub fn handler(&self) -> impl Fn(Request, Responder) + Send + Sync + use<> {
        let owner = Arc::clone(&self.0);
        channel::service(move |request, channel| {
            let (hello, _) = codec::decode_prefix(request.body())?;
            match &owner.backend {
                Some(backend) => backend.admit(hello, channel),
                None => owner.shared.admit(hello, channel),
            }
        })
    }
}

impl Owner {
    fn new(limits: Limits) -> Result<Self> {
        let epoch = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64;
        let state =
            State { machine: Machine::new(limits, epoch), wakes_at: None, is_stopped: false };
        let shared = Arc::new(Shared { state: Mutex::new(state), timer: Condvar::new() });
        let theirs = Arc::clone(&shared);
        spawn_background("ringport-expiry", move || theirs.keep_time())?;
        Ok(Self { shared, backend: None })
    }
}

impl Shared {
    fn admit(self: &Arc<Self>, hello: Hello, channel: Channel) -> Result<()> {
        let session = self.update(|machine, now, wakeups| {
            machine.open(hello, channel.max_item(), now, wakeups)
        })?;
        let (reading, writing) = (Arc::clone(self), Arc::clone(self));
        courier::start(channel.clone(), move |waker| {
            lock(&writing.state).machine.next_item(session, Instant::now(), waker)
        });
        channel.set_inline_callback(move |event| reading.hear(session, &event))
    }

    fn hear(&self, session: SessionId, event: &Event) {
        self.update(|machine, now, wakeups| match event {
            Event::Item(item) => match codec::decode_prefix(item) {
                Ok((order, body)) => machine.obey(session, order, body, now, wakeups),
                Err(cause) => machine.close(session, Err(Error::protocol(cause)), wakeups),
            },
            Event::End(outcome) => machine.close(session, outcome.clone(), wakeups),
        });
    }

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

    fn keep_time(&self) {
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

impl Drop for Owner {
    fn drop(&mut self) {
        lock(&self.shared.state).is_stopped = true;
        self.shared.timer.notify_one();
    }
}

impl fmt::Debug for Broker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Broker").finish_non_exhaustive()
    }
}
