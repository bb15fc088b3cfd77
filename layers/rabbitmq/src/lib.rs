//! Queues and groups that span machines, through RabbitMQ. `docs/rabbitmq.md` has the mapping.
//!
//! The broker's own machine keeps the process-specific queues of its own clients. Whatever is for
//! such a process passes through one RabbitMQ queue, even from next door, so there is one order.
//! Regular queues and their memberships are wholly in RabbitMQ.
//!
//! One thread runs a [`Bridge`] for each connection, and a task in it for each session. When the
//! connection ends so do the sessions, and their clients start afresh, as after any restart.
//!
//! This crate is a part of `ringport`. Depend on that one: only what it re-exports is stable.

mod actions;
mod brokers;
mod connection;
mod ledger;
mod letter;
mod members;
mod names;
mod options;
mod process;
mod receiver;
mod session;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use ringport_common::sync::lock;
use ringport_ipc::host::ReservedStdio;
use ringport_ipc::spawn_background;
use ringport_wire::{Code, Error, Result};
use tokio::runtime::{self, Handle};
use tokio::sync::oneshot;

use self::brokers::Calls;
use self::connection::{Connection, Outcome, consume, in_time};
use self::ledger::Ledger;
use self::names::Names;
pub use self::options::RabbitMq;
use self::session::Inbox;
use ringport_channel::Channel;
use ringport_groups::backend::protocol::Hello;
use ringport_groups::backend::{self, SessionId, Shared, StartsBackend};

/// The pauses between attempts to connect, which double from the first to the last.
const PAUSES: [Duration; 2] = [Duration::from_millis(50), Duration::from_secs(1)];
/// Messages that RabbitMQ sends ahead to a process's queue or the broker's own.
const AHEAD: u16 = 32;

/// The broker's hold on the thread, which stops when this is dropped.
struct Backend {
    current: Current,
    _stop: oneshot::Sender<Infallible>,
}

/// The bridge, or why there is none.
type Current = Arc<Mutex<Result<Arc<Bridge>>>>;

/// What the tasks of one connection share.
struct Bridge {
    /// Random, and new for each connection.
    id: u64,
    local: Arc<Shared>,
    connection: Connection,
    names: Names,
    ledger: Arc<Mutex<Ledger>>,
    calls: Mutex<Calls>,
    sessions: Mutex<BTreeMap<SessionId, Inbox>>,
    runtime: Handle,
}

/// The thread.
struct Keeper {
    options: RabbitMq,
    local: Arc<Shared>,
    ledger: Arc<Mutex<Ledger>>,
    current: Current,
    /// Told how the first attempt to connect went.
    starter: Option<mpsc::Sender<Result<()>>>,
    pause: Duration,
    lost_at: Option<Instant>,
}

impl StartsBackend for RabbitMq {
    fn start(self, local: Arc<Shared>) -> Result<Box<dyn backend::Backend>> {
        self.check()?;
        let gone = || Error::new(Code::System, "the thread for RabbitMQ has ended");
        let current = Arc::new(Mutex::new(Err(gone())));
        let ((starter, started), (_stop, stop)) = (mpsc::channel(), oneshot::channel());
        let keeper = Keeper {
            options: self,
            local,
            ledger: Arc::default(),
            current: Arc::clone(&current),
            starter: Some(starter),
            pause: PAUSES[0],
            lost_at: None,
        };
        spawn_background("ringport-amqp", move || keeper.run(stop))?;
        started.recv().map_err(|_| gone())?.map(|()| Box::new(Backend { current, _stop }) as _)
    }
}

impl backend::Backend for Backend {
    fn admit(&self, hello: Hello, channel: Channel) -> Result<()> {
        let bridge = lock(&self.current).clone()?;
        session::start(bridge, hello, channel)
    }
}

impl Keeper {
    fn run(mut self, mut stop: oneshot::Receiver<Infallible>) {
        while stop.try_recv() == Err(oneshot::error::TryRecvError::Empty) {
            // Each connection has a runtime of its own, whose end is that of all its tasks.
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
                let words = format!("cannot use RabbitMQ at {}: {}", self.options, cause.message());
                return drop(starter.send(Err(Error::new(Code::Unreachable, words))));
            }
            std::thread::sleep(self.pause);
            self.pause = PAUSES[1].min(2 * self.pause);
        }
    }

    /// Runs one connection, until it fails or the broker is dropped.
    async fn serve(&mut self, stop: &mut oneshot::Receiver<Infallible>) -> Outcome {
        let bridge = Arc::new(Bridge {
            id: getrandom::u64().map_err(|cause| Error::new(Code::System, cause.to_string()))?,
            local: Arc::clone(&self.local),
            connection: in_time(Connection::open(&self.options)).await?,
            names: Names::new(&self.options),
            ledger: Arc::clone(&self.ledger),
            calls: Mutex::default(),
            sessions: Mutex::default(),
            runtime: Handle::current(),
        });
        let work = async {
            let (notes, dead_letters) = in_time(async {
                let (channel, dead_letters) =
                    (bridge.connection.consuming(AHEAD).await?, bridge.names.dead_letters());
                let notes = bridge.introduce(&channel).await?;
                bridge.connection.line().await?.declare(&dead_letters).await?;
                Ok((notes, consume(&channel, &dead_letters.name, false).await?))
            })
            .await?;
            *lock(&self.current) = Ok(Arc::clone(&bridge));
            self.note_return();
            tokio::select! {
                Err(cause) = bridge.read_notes(notes) => Err(cause),
                Err(cause) = bridge.read_dead_letters(dead_letters) => Err(cause),
                never = bridge.look_after_queues() => match never {},
                _ = stop => Ok(()),
            }
        };
        let outcome = work.await;
        *lock(&self.current) = Err(Error::new(Code::ConnectionLost, "RabbitMQ is away"));
        let _ = tokio::time::timeout(PAUSES[1], bridge.connection.close()).await;
        outcome
    }

    fn note_return(&mut self) {
        self.pause = PAUSES[0];
        self.starter.take().map(|starter| starter.send(Ok(())));
        if let Some(gap) = self.lost_at.take().map(|at| at.elapsed()) {
            tracing::warn!(url = %self.options, ?gap, "found RabbitMQ again");
        }
    }

    fn note_outage(&mut self, cause: &Error) {
        let words = format!("RabbitMQ is away: {}", cause.message());
        *lock(&self.current) = Err(Error::new(Code::ConnectionLost, words));
        if self.starter.is_none() && self.lost_at.is_none() {
            self.lost_at = Some(Instant::now());
            tracing::warn!(url = %self.options, cause = cause.message(), "lost RabbitMQ");
        }
    }
}

/// Logs the failure of work that nobody waits for.
fn log(what: &str, outcome: Outcome) {
    if let Err(cause) = outcome.map_err(Error::from)
        && cause.code() != Code::ConnectionLost
    {
        tracing::warn!(%cause, "cannot {what}");
    }
}
