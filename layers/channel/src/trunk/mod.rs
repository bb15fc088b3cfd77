//! The trunk: one duplex request, the machine of the channels that it carries, and the threads'
//! turns at both. It has no thread of its own.
//!
//! Locks are taken in one order: the sink, then the state. Nothing but the machine runs under the
//! state. Wakers and callbacks can run under the sink, so they never wait for it.

mod callbacks;
mod carrier;
mod pumping;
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
pub(super) use self::carrier::{Side, Sink, Source};
pub(super) use self::pumping::Watch;
pub(super) use self::waiting::would_deadlock;
pub(super) use self::writing::Order;
use self::writing::Writer;
use super::frame;
use super::limits::{LOGGED_IN_FULL, MAX_CALLBACK_THREADS};
use super::machine::{Budget, Machine};

pub(super) struct Trunk {
    state: Mutex<State>,
    writer: Mutex<Writer>,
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
pub(super) struct Shared {
    budget: Budget,
    threads: Arc<Threads>,
}

pub(super) struct State {
    pub(super) machine: Machine<Callback>,
    turns: Turns<Box<Source>>,
    /// The source has `on_record`, and had no record when it took that.
    is_armed: bool,
    /// Futures and selectors that are waiting.
    watchers: usize,
    /// A leader waits on the source, and has not been told to look at its condition again.
    is_led: bool,
    /// Interruptions of leaders, less those that a read has met.
    interruptions: u64,
    /// When a client's send last read what had arrived.
    looked_at: Instant,
    /// The sink was full, and `on_room` has not fired since.
    is_stalled: bool,
    /// The sink has refused an item for good. The source ends too, but that may not have been read.
    pub(super) is_cut: bool,
    /// Times that `on_room` has fired.
    room_events: u64,
    stalled_senders: Waiters,
    /// A client has not ended its stream. A server ends its own only after that, which tells the
    /// client that everything has been read.
    is_uploading: bool,
    /// Some thread is waiting for the sink, or has it, and will see to what is due afterwards.
    writers: usize,
    /// A graceful shutdown has begun, and the records that came before it are still being read.
    is_stop_due: bool,
    unclaimed: u64,
    /// How the request ended.
    end: Option<Result<()>>,
    end_waiters: Waiters,
    /// How long a client waits for that. All its handles share the one wait.
    linger: Option<Deadline>,
    /// The trunk keeps itself, and its watch for a shutdown, until the request ends.
    anchor: Option<(Arc<Trunk>, Option<StopWatch>)>,
}

type StopWatch = Pin<Box<dyn Future<Output = ()> + Send>>;

/// A waker that calls a method of the trunk.
struct Trigger(Weak<Trunk>, fn(&Arc<Trunk>));

impl Trunk {
    pub(super) fn start(
        side: Side,
        source: Source,
        sink: Sink,
        max_record: usize,
        shared: &Shared,
    ) -> Arc<Self> {
        let is_server = matches!(side, Side::Server(..));
        let max_item = max_record - frame::OVERHEAD;
        let state = State {
            machine: Machine::new(is_server, max_item, &shared.budget),
            turns: Turns::new(Some(Box::new(source))),
            is_armed: false,
            watchers: 0,
            is_led: false,
            interruptions: 0,
            looked_at: Instant::now(),
            is_stalled: false,
            is_cut: false,
            room_events: 0,
            stalled_senders: Waiters::default(),
            is_uploading: !is_server,
            writers: 0,
            is_stop_due: false,
            unclaimed: 0,
            end: None,
            end_waiters: Waiters::default(),
            linger: None,
            anchor: None,
        };
        let trunk = Arc::new_cyclic(|trunk| Self {
            state: Mutex::new(state),
            writer: Mutex::new(Writer::new(sink)),
            side,
            max_item,
            on_record: Trigger::waker(trunk, Self::record_came),
            on_room: Trigger::waker(trunk, Self::room_came),
            threads: Arc::clone(&shared.threads),
            generation: Generation::current(),
        });
        lock(&trunk.state).anchor = Some((Arc::clone(&trunk), None));
        trunk.watch_for_stop();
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
        // There is seldom more than one, so the list keeps its room.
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

    /// [`Trunk::update`], for a change that another thread's wait may be about.
    pub(super) fn change<T>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut State, &mut Wakeups) -> T,
    ) -> T {
        let outcome = self.update(|state, wakeups| {
            // This must come before the flush. An interruption also fires the waker that a flush
            // leaves with a full sink, and that waker comes back here.
            if std::mem::take(&mut state.is_led) {
                state.interruptions += 1;
                wakeups.push(Trigger::waker(&Arc::downgrade(self), Self::interrupt));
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

    fn watch_for_stop(self: &Arc<Self>) {
        let Side::Server(_, signals) = &self.side else { return };
        let (signals, waker) =
            (signals.clone(), Trigger::waker(&Arc::downgrade(self), Self::stop_came));
        let mut watch: StopWatch = Box::pin(async move { signals.stopping().await });
        if watch.as_mut().poll(&mut Context::from_waker(&waker)).is_ready() {
            return self.stop_came();
        }
        if let Some((_, place)) = &mut lock(&self.state).anchor {
            *place = Some(watch);
        }
    }

    fn stop_came(self: &Arc<Self>) {
        // A cancel ends the source, after its last record.
        if matches!(&self.side, Side::Server(_, signals) if !signals.is_cancelled()) {
            lock(&self.state).is_stop_due = true;
            self.record_came();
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

impl Default for Shared {
    fn default() -> Self {
        Self {
            budget: Budget::default(),
            threads: Threads::new("ringport-events", MAX_CALLBACK_THREADS),
        }
    }
}

impl Trigger {
    fn waker(trunk: &Weak<Trunk>, method: fn(&Arc<Trunk>)) -> Waker {
        Waker::from(Arc::new(Self(Weak::clone(trunk), method)))
    }
}

impl Wake for Trigger {
    fn wake(self: Arc<Self>) {
        self.0.upgrade().iter().for_each(self.1);
    }
}
