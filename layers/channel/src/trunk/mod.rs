//! The *trunk* is the one duplex request that carries a first channel and all that stem from it.
//! [`Trunk`] joins the request's two streams to the channels' machine. The *source* is the stream
//! of the peer's frames, and the *sink* that of this side's. It has no thread of its own.
//!
//! Locks are taken in one order: the sink, then the state. Nothing but the machine runs under the
//! state's lock. Wakers and callbacks can run under the sink's, so they never wait for it.

mod callbacks;
mod pumping;
mod streams;
mod waiting;
mod writing;

use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::task::{Context, Wake, Waker};
use std::time::Instant;

use ringport_common::sync::{Waiters, Wakeups, lock};
use ringport_ipc::fork::Generation;
use ringport_ipc::threads::Threads;
use ringport_ipc::wait::Turns;
use ringport_wire::{Code, Deadline, Error, Result};

pub(super) use self::callbacks::Callback;
pub(super) use self::pumping::PumpGuard;
pub(super) use self::streams::{Side, Sink, Source};
pub(super) use self::waiting::would_deadlock;
use self::writing::FrameWriter;
pub(super) use self::writing::OutgoingItem;
use super::frame;
use super::limits::{LOGGED_IN_FULL, MAX_CALLBACK_THREADS};
use super::machine::{Budget, Machine};

pub(super) struct Trunk {
    state: Mutex<State>,
    writer: Mutex<FrameWriter>,
    side: Side,
    pub(super) max_item: usize,
    /// Fires when the source has a record.
    on_record: Waker,
    /// Fires when the sink has room.
    on_room: Waker,
    threads: Arc<Threads>,
    generation: Generation,
}

/// What the trunks of one session share.
pub(super) struct SessionResources {
    budget: Budget,
    threads: Arc<Threads>,
}

pub(super) struct State {
    pub(super) machine: Machine<Callback>,
    /// The source, while nobody reads it, and the threads that wait to. The thread of a client that
    /// reads it for all of them is the *leader*.
    turns: Turns<Box<Source>>,
    /// The source was empty when it was last polled, and will fire `on_record`.
    is_armed: bool,
    /// How many [`PumpGuard`]s exist, for futures and selectors that are waiting.
    pump_guards: usize,
    /// A leader waits on the source, and has not been interrupted to check its condition again.
    has_uninterrupted_leader: bool,
    /// How many interruptions have been sent to leaders and have not yet come out of a read, where
    /// each shows as `WOULD_BLOCK`.
    pending_interruptions: u64,
    /// When a client's send last read what had arrived.
    caught_up_at: Instant,
    /// The sink was full, and `on_room` has not fired since.
    is_stalled: bool,
    /// The sink has refused an item for good. The source ends too, but that may not have been read.
    pub(super) has_sink_failed: bool,
    /// How often `on_room` has fired. A writer compares it before and after a write that found the
    /// sink full, so as not to miss room that came in between.
    room_events: u64,
    stalled_senders: Waiters,
    /// This is a client that has not ended its stream. A server ends its own only after the client
    /// has, which tells the client that everything has been read.
    is_uploading: bool,
    /// How many threads have the sink or are about to take it. The last to finish flushes whatever
    /// is due.
    writers: usize,
    /// A graceful shutdown has begun, and the records that came before it are still being read.
    is_stop_due: bool,
    /// How many errors nobody was left to take.
    unclaimed: u64,
    /// How the request ended.
    end: Option<Result<()>>,
    end_waiters: Waiters,
    /// Until when a client that has closed every channel waits for the request to end. All its
    /// handles share the one deadline.
    linger: Option<Deadline>,
    /// Keeps the trunk alive until the request ends, and on a server the future that waits for a
    /// shutdown.
    self_reference: Option<(Arc<Trunk>, Option<StopFuture>)>,
}

type StopFuture = Pin<Box<dyn Future<Output = ()> + Send>>;

/// A waker that calls a method of the trunk.
struct TrunkWaker(Weak<Trunk>, fn(&Arc<Trunk>));

impl Trunk {
    pub(super) fn start(
        side: Side,
        source: Source,
        sink: Sink,
        max_record: usize,
        shared: &SessionResources,
    ) -> Arc<Self> {
        let is_server = matches!(side, Side::Server(..));
        let max_item = max_record - frame::OVERHEAD;
        let state = State {
            machine: Machine::new(is_server, max_item, &shared.budget),
            turns: Turns::new(Some(Box::new(source))),
            is_armed: false,
            pump_guards: 0,
            has_uninterrupted_leader: false,
            pending_interruptions: 0,
            caught_up_at: Instant::now(),
            is_stalled: false,
            has_sink_failed: false,
            room_events: 0,
            stalled_senders: Waiters::default(),
            is_uploading: !is_server,
            writers: 0,
            is_stop_due: false,
            unclaimed: 0,
            end: None,
            end_waiters: Waiters::default(),
            linger: None,
            self_reference: None,
        };
        let trunk = Arc::new_cyclic(|trunk| Self {
            state: Mutex::new(state),
            writer: Mutex::new(FrameWriter::new(sink)),
            side,
            max_item,
            on_record: TrunkWaker::waker(trunk, Self::handle_readable),
            on_room: TrunkWaker::waker(trunk, Self::handle_writable),
            threads: Arc::clone(&shared.threads),
            generation: Generation::current(),
        });
        lock(&trunk.state).self_reference = Some((Arc::clone(&trunk), None));
        trunk.subscribe_to_stop();
        trunk.update(|_, _| ());
        trunk.pump();
        trunk
    }

    /// Every operation starts with this, before it takes a lock that a fork may have left held.
    pub(super) fn check_process(&self) -> Result<()> {
        self.generation.check("channel")
    }

    fn is_client(&self) -> bool {
        matches!(self.side, Side::Client(_))
    }

    /// Runs `change`, and then carries out what follows from it.
    pub(super) fn update<T>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut State, &mut Wakeups) -> T,
    ) -> T {
        let (mut wakeups, mut state) = (Wakeups::default(), lock(&self.state));
        let outcome = change(&mut state, &mut wakeups);
        self.follow_up(state, wakeups);
        outcome
    }

    /// Unlocks the state, fires `wakeups`, and carries out the machine's effects if there are any.
    #[inline]
    fn follow_up(self: &Arc<Self>, mut state: MutexGuard<'_, State>, wakeups: Wakeups) {
        let (needs_flush, effects) = (state.claim_flush(), &state.machine.effects);
        if needs_flush || !effects.due.is_empty() || !effects.unclaimed.is_empty() {
            return self.carry_out(state, wakeups, needs_flush);
        }
        drop(state);
        drop(wakeups);
    }

    #[inline(never)]
    fn carry_out(
        self: &Arc<Self>,
        mut state: MutexGuard<'_, State>,
        wakeups: Wakeups,
        needs_flush: bool,
    ) {
        // Seldom is more than one callback due. Popping that one leaves the list its allocation.
        let (last, list) = (state.machine.effects.due.pop(), &mut state.machine.effects.due);
        let due: Vec<_> = if list.is_empty() { Vec::new() } else { std::mem::take(list) };
        let (errors, so_far) = (state.take_loggable(), state.unclaimed);
        drop(state);
        drop(wakeups);
        for error in errors {
            tracing::warn!(%error, so_far, "nobody is left to take a channel's error");
        }
        if needs_flush {
            self.flush();
        }
        due.into_iter().chain(last).for_each(|(id, callback)| self.dispatch(id, callback));
    }

    /// [`Trunk::update`], for a change that another thread may be waiting for. A leader is blocked
    /// on the source, where no waker reaches it, so it is interrupted.
    pub(super) fn update_and_interrupt<T>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut State, &mut Wakeups) -> T,
    ) -> T {
        let outcome = self.update(|state, wakeups| {
            // The interruption must come before the flush. It also fires the waker that a flush
            // leaves with a full sink, and that waker calls this function again.
            if std::mem::take(&mut state.has_uninterrupted_leader) {
                state.pending_interruptions += 1;
                wakeups.push(TrunkWaker::waker(&Arc::downgrade(self), Self::interrupt));
            }
            change(state, wakeups)
        });
        self.pump();
        outcome
    }

    fn interrupt(self: &Arc<Self>) {
        if let Side::Client(leader) = &self.side {
            leader.interrupt();
        }
    }

    fn subscribe_to_stop(self: &Arc<Self>) {
        let Side::Server(_, signals) = &self.side else { return };
        let (signals, waker) =
            (signals.clone(), TrunkWaker::waker(&Arc::downgrade(self), Self::handle_stop));
        let mut stopping: StopFuture = Box::pin(async move { signals.stopping().await });
        if stopping.as_mut().poll(&mut Context::from_waker(&waker)).is_ready() {
            return self.handle_stop();
        }
        if let Some((_, place)) = &mut lock(&self.state).self_reference {
            *place = Some(stopping);
        }
    }

    fn handle_stop(self: &Arc<Self>) {
        // A cancel needs nothing here: it ends the source, after the last record.
        if matches!(&self.side, Side::Server(_, signals) if !signals.is_cancelled()) {
            lock(&self.state).is_stop_due = true;
            self.handle_readable();
        }
    }
}

impl State {
    /// Takes the unclaimed errors, less those that would flood the log.
    fn take_loggable(&mut self) -> Vec<Error> {
        let mut errors = std::mem::take(&mut self.machine.effects.unclaimed);
        errors.retain(|error| {
            error.code() != Code::SessionClosed && {
                self.unclaimed += 1;
                self.unclaimed <= LOGGED_IN_FULL || self.unclaimed.is_power_of_two()
            }
        });
        errors
    }
}

impl Default for SessionResources {
    fn default() -> Self {
        Self {
            budget: Budget::default(),
            threads: Threads::new("ringport-events", MAX_CALLBACK_THREADS),
        }
    }
}

impl TrunkWaker {
    fn waker(trunk: &Weak<Trunk>, method: fn(&Arc<Trunk>)) -> Waker {
        Waker::from(Arc::new(Self(Weak::clone(trunk), method)))
    }
}

impl Wake for TrunkWaker {
    fn wake(self: Arc<Self>) {
        if let Some(trunk) = self.0.upgrade() {
            (self.1)(&trunk);
        }
    }
}
