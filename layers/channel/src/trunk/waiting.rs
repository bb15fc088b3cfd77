//! Waiting for the peer.
//!
//! On a client, the threads that have to wait [take turns](wait_in_turn) at the source, so a
//! blocking receive involves no other thread. Futures, and every wait on a server, rely on the
//! [pump](super::pumping).

use std::future::poll_fn;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::task::Waker;
use std::time::Instant;

use ringport_common::sync::{WakerRegistration, Wakeups, cooperate, lock};
use ringport_ipc::wait::{self, SharedReader, Turns, block_on, wait_in_turn};
use ringport_wire::{Code, Deadline, Error, Result};

use super::{Side, Source, State, Trunk, callbacks};
use crate::frame::{FIRST, Id};
use crate::limits::{CATCH_UP_INTERVAL, LINGER};

/// A condition. When it is given a waker and does not hold, it arranges for the waker to fire.
pub(crate) trait Check<T>: FnMut(&mut State, Option<&Waker>) -> Option<Result<T>> {}
impl<T, F: FnMut(&mut State, Option<&Waker>) -> Option<Result<T>>> Check<T> for F {}

/// A client's trunk, as the threads that take turns at its source see it.
struct SharedSource<'a>(&'a Arc<Trunk>);

impl Trunk {
    /// Blocks until `check`, a condition on the channel `id`, gives an outcome.
    pub(crate) fn wait<T>(
        self: &Arc<Self>,
        id: Id,
        deadline: Deadline,
        mut check: impl Check<T>,
    ) -> Result<T> {
        self.check_process()?;
        if deadline != Deadline::Now && self.is_reading_thread() {
            let outcome = self.update(|state, _| check(state, None));
            return outcome.unwrap_or_else(|| Err(would_deadlock()));
        }
        let (mut follower, mut needs_pump) = (None, false);
        let mut check = |state: &mut State, waker: Option<&Waker>, _: &mut Wakeups| {
            follower = waker.cloned().or(follower.take());
            check(state, waker).inspect(|_| needs_pump = self.needs_pump(state))
        };
        let outcome = match self.is_client() {
            true => wait_in_turn(&SharedSource(self), deadline, check),
            false => block_on(deadline, |waker| {
                self.update(|state, wakeups| check(state, waker, wakeups))
            }),
        };
        if let (None, Some(follower)) = (&outcome, &follower) {
            self.prune(id, follower);
        }
        if needs_pump || outcome.is_none() {
            self.pump();
        }
        outcome.unwrap_or_else(|| Err(deadline.missed()))
    }

    /// The async form of [`Trunk::wait`].
    pub(crate) async fn wait_async<T>(
        self: &Arc<Self>,
        id: Id,
        mut check: impl Check<T>,
    ) -> Result<T> {
        cooperate().await;
        let mut pump_guard = None;
        let mut registration = WakerRegistration::new(|waker| self.prune(id, waker));
        poll_fn(|context| {
            self.check_process()?;
            let outcome = self.update(|state, _| check(state, Some(context.waker())));
            if outcome.is_none() {
                pump_guard.get_or_insert_with(|| self.keep_pumping());
            }
            registration.note(context.waker(), outcome)
        })
        .await
    }

    /// Takes off the waker of a wait that was given up. See `Waiters::prune`.
    pub(crate) fn prune(&self, id: Id, waker: &Waker) -> bool {
        self.check_process().is_ok() && {
            let state = &mut *lock(&self.state);
            state.machine.prune(id, waker) | state.stalled_senders.prune(waker)
        }
    }

    /// Reads what has arrived, without waiting.
    pub(crate) fn catch_up(self: &Arc<Self>) {
        let _ =
            self.wait(FIRST, Deadline::Now, |_: &mut State, _: Option<&Waker>| None::<Result<()>>);
    }

    /// On a client, waits for the server to have read all that was sent. This is for when every
    /// channel is closed.
    pub(crate) fn linger(self: &Arc<Self>) {
        if self.is_client() {
            let deadline = *lock(&self.state).linger.get_or_insert_with(|| Deadline::after(LINGER));
            let _ = self.wait(FIRST, deadline, |state: &mut State, waker: Option<&Waker>| {
                state.end_waiters.register(waker.filter(|_| state.end.is_none()));
                state.end.as_ref().map(|_| Ok(()))
            });
        }
    }

    /// Whether a wait on this thread would keep the frames that end it from being read.
    pub(crate) fn is_reading_thread(&self) -> bool {
        callbacks::is_inline()
            || matches!(&self.side, Side::Server(session, _) if session.is_worker_thread())
    }
}

impl SharedReader for SharedSource<'_> {
    type Reader = Box<Source>;
    type State = State;

    fn update<T>(&self, change: impl FnOnce(&mut State, &mut Wakeups) -> T) -> T {
        self.0.update(change)
    }

    fn take_reader(&self, state: &mut State) -> Option<Box<Source>> {
        let source = state.turns.reader.take_if(|_| state.end.is_none());
        state.has_uninterrupted_leader |= source.is_some();
        source
    }

    /// Reads one frame.
    fn lead<T>(
        &self,
        mut source: Box<Source>,
        deadline: Deadline,
        _: &mut impl wait::Check<State, T>,
    ) -> ControlFlow<Option<T>> {
        let Source::Client(call) = &mut *source else { unreachable!("only a client leads") };
        let next = match deadline {
            Deadline::Now => call.try_next_record(),
            Deadline::Never => call.next_record(),
            Deadline::At(_) => call.next_record_timeout(deadline.remaining().unwrap_or_default()),
        };
        let is_missed =
            |error: &Error| deadline.has_passed() && error.code() == deadline.missed().code();
        let has_run_out = next.as_ref().is_err_and(is_missed);
        let (mut wakeups, mut state) = (Wakeups::default(), lock(&self.0.state));
        if !has_run_out {
            state.deliver(next, &mut wakeups);
        }
        (state.turns.reader, state.has_uninterrupted_leader) = (Some(source), false);
        if has_run_out {
            state.turns.offer_lead(&mut wakeups);
        }
        self.0.follow_up(state, wakeups);
        if has_run_out { ControlFlow::Break(None) } else { ControlFlow::Continue(()) }
    }
}

impl AsMut<Turns<Box<Source>>> for State {
    fn as_mut(&mut self) -> &mut Turns<Box<Source>> {
        &mut self.turns
    }
}

impl State {
    /// Whether a client's send should first read what has arrived.
    pub(super) fn is_catch_up_due(&mut self) -> bool {
        let now = Instant::now();
        let is_time = now - self.caught_up_at >= CATCH_UP_INTERVAL;
        if is_time {
            self.caught_up_at = now;
        }
        is_time
    }
}

#[cold]
pub(crate) fn would_deadlock() -> Error {
    Error::new(Code::WouldDeadlock, "an inline callback or service cannot wait for its own session")
}
