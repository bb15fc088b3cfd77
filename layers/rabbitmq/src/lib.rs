//! Queues and groups that span machines, through RabbitMQ. `docs/rabbitmq.md` has the mapping.
//!
//! The local broker keeps the process-specific queues of its own clients. Whatever is for such a
//! process passes through one RabbitMQ queue, even if the sender is a client of the same broker, so
//! there is one order. Regular queues and their memberships are wholly in RabbitMQ.
//!
//! One thread runs a `Bridge` for each connection, and a task in it for each session. When the
//! connection ends so do the sessions, and their clients start afresh, as after any restart.
//!
//! This crate is a part of `ringport`. Depend on that one: only what it re-exports is stable.

mod actions;
mod brokers;
mod connection;
mod dial;
mod envelope;
mod known_contents;
mod memberships;
mod names;
mod options;
mod process;
mod receiver;
mod session;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use ringport_channel::Channel;
use ringport_common::sync::lock;
use ringport_groups::backend::{Backend, Hello, LocalBroker, SessionId, StartsBackend};
use ringport_ipc::host::ReservedStdio;
use ringport_ipc::spawn_background;
use ringport_wire::{Code, Error, Result};
use tokio::runtime::{self, Handle};
use tokio::sync::oneshot;

use self::brokers::PendingCalls;
use self::connection::{AmqpError, AmqpResult, Connection, with_timeout};
use self::known_contents::KnownContents;
use self::names::Names;
pub use self::options::RabbitMq;
use self::session::Inbox;

/// The pauses between attempts to connect, which double from the first to the last.
const PAUSES: [Duration; 2] = [Duration::from_millis(50), Duration::from_secs(1)];
/// How often a queue is asked for while its node is down.
const NODE_POLL: Duration = Duration::from_secs(1);
/// Messages that RabbitMQ sends ahead to a process's queue or the broker's own.
const PREFETCH: u16 = 32;

/// What the broker holds. Dropping it stops the [`BridgeThread`].
struct RabbitMqBackend {
    current: CurrentBridge,
    _stop: oneshot::Sender<Infallible>,
}

/// The bridge, or why there is none.
type CurrentBridge = Arc<Mutex<Result<Arc<Bridge>>>>;

/// What the tasks of one connection share.
struct Bridge {
    /// Identifies this broker to the others. It is random, and new for each connection.
    id: u64,
    local: Arc<LocalBroker>,
    connection: Connection,
    names: Names,
    known: Arc<Mutex<KnownContents>>,
    calls: Mutex<PendingCalls>,
    sessions: Mutex<BTreeMap<SessionId, Inbox>>,
    runtime: Handle,
}

/// The thread that connects to RabbitMQ, runs a [`Bridge`], and connects again when that fails.
struct BridgeThread {
    options: RabbitMq,
    local: Arc<LocalBroker>,
    known: Arc<Mutex<KnownContents>>,
    current: CurrentBridge,
    /// Told how the first attempt to connect went.
    starter: Option<mpsc::Sender<Result<()>>>,
    pause: Duration,
    lost_at: Option<Instant>,
}

impl StartsBackend for RabbitMq {
    fn start(self, local: Arc<LocalBroker>) -> Result<Box<dyn Backend>> {
        self.check()?;
        let gone = || Error::new(Code::System, "the thread for RabbitMQ has ended");
        let current = Arc::new(Mutex::new(Err(gone())));
        let ((starter, started), (_stop, stop)) = (mpsc::channel(), oneshot::channel());
        let thread = BridgeThread {
            options: self,
            local,
            known: Arc::default(),
            current: Arc::clone(&current),
            starter: Some(starter),
            pause: PAUSES[0],
            lost_at: None,
        };
        spawn_background("ringport-amqp", move || thread.run(stop))?;
        started
            .recv()
            .map_err(|_| gone())?
            .map(|()| Box::new(RabbitMqBackend { current, _stop }) as _)
    }
}

impl Backend for RabbitMqBackend {
    fn admit(&self, hello: Hello, channel: Channel) -> Result<()> {
        let bridge = lock(&self.current).clone()?;
        session::start(bridge, hello, channel)
    }
}

impl BridgeThread {
    fn run(mut self, mut stop: oneshot::Receiver<Infallible>) {
        while stop.try_recv() == Err(oneshot::error::TryRecvError::Empty) {
            // Each connection has a runtime of its own, so that shutting that down ends all its
            // tasks.
            let build = || runtime::Builder::new_current_thread().enable_all().build();
            let cause = match ReservedStdio::during(build) {
                Ok(runtime) => {
                    let outcome = runtime.block_on(self.serve(&mut stop));
                    let Err(cause) = outcome.map_err(Error::from) else { return };
                    self.note_outage(&cause);
                    runtime.shutdown_background();
                    cause
                }
                Err(cause) => Error::new(Code::System, cause.to_string()),
            };
            if let Some(starter) = self.starter.take() {
                let text = format!("cannot use RabbitMQ at {}: {}", self.options, cause.message());
                return drop(starter.send(Err(Error::new(Code::Unreachable, text))));
            }
            std::thread::sleep(self.pause);
            self.pause = PAUSES[1].min(2 * self.pause);
        }
    }

    /// Runs one connection, until it fails or the broker is dropped.
    async fn serve(&mut self, stop: &mut oneshot::Receiver<Infallible>) -> AmqpResult {
        let bridge = Arc::new(Bridge {
            id: getrandom::u64().map_err(|cause| Error::new(Code::System, cause.to_string()))?,
            local: Arc::clone(&self.local),
            connection: with_timeout(Connection::open(&self.options)).await?,
            names: Names::new(&self.options),
            known: Arc::clone(&self.known),
            calls: Mutex::default(),
            sessions: Mutex::default(),
            runtime: Handle::current(),
        });
        let work = async {
            let channel = with_timeout(bridge.connection.consumer_channel(PREFETCH)).await?;
            let broker_messages = with_timeout(bridge.open_broker_queue(&channel)).await?;
            let dead_letters = match with_timeout(bridge.open_dead_letters()).await {
                down @ Err(AmqpError::NodeDown(_)) => down,
                opened => Ok(opened?),
            };
            *lock(&self.current) = Ok(Arc::clone(&bridge));
            self.note_connected();
            tokio::select! {
                Err(cause) = bridge.read_broker_messages(broker_messages) => Err(cause),
                Err(cause) = bridge.follow_dead_letters(dead_letters) => Err(cause),
                cause = bridge.connection.publishing_ended() => Err(cause),
                never = bridge.renew_neglected_memberships() => match never {},
                never = bridge.renew_queues() => match never {},
                _ = stop => Ok(()),
            }
        };
        let outcome = work.await;
        *lock(&self.current) = Err(Error::new(Code::ConnectionLost, "RabbitMQ is away"));
        let _ = tokio::time::timeout(PAUSES[1], bridge.connection.close()).await;
        outcome
    }

    fn note_connected(&mut self) {
        self.pause = PAUSES[0];
        self.starter.take().map(|starter| starter.send(Ok(())));
        if let Some(gap) = self.lost_at.take().map(|at| at.elapsed()) {
            tracing::warn!(url = %self.options, ?gap, "found RabbitMQ again");
        }
    }

    fn note_outage(&mut self, cause: &Error) {
        let text = format!("RabbitMQ is away: {}", cause.message());
        *lock(&self.current) = Err(Error::new(Code::ConnectionLost, text));
        if self.starter.is_none() && self.lost_at.is_none() {
            self.lost_at = Some(Instant::now());
            tracing::warn!(url = %self.options, cause = cause.message(), "lost RabbitMQ");
        }
    }
}

/// Logs the failure of work that nobody waits for.
fn log_failure(what: &str, outcome: AmqpResult) {
    if let Err(cause) = outcome.map_err(Error::from)
        && cause.code() != Code::ConnectionLost
    {
        tracing::warn!(%cause, "cannot {what}");
    }
}
