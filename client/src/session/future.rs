//! Waiting in a future.
//!
//! A poll reads the link itself, and spins for a moment. If the answer takes longer, the future has
//! its runtime poll it again for as long as a thread would go on yielding. Only then does it leave
//! the link to the runtime's [reactor](super::reactor) or to the [driver](super::driver).

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use ringport_common::sync::{WakerRegistration, Wakeups};
use ringport_ipc::wait::PollProgress;
use ringport_wire::{Deadline, Result};

use super::driver::TimerKey;
use super::{Check, Pause, Session, State};

/// What one wait keeps from poll to poll. It must be [ended](Session::end_wait).
#[derive(Debug, Default)]
pub(crate) struct AsyncWait {
    progress: PollProgress,
    timer: Option<TimerKey>,
}

struct EndOnDrop<'a>(&'a Session, AsyncWait);

impl Drop for EndOnDrop<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.end_wait(&mut self.1);
    }
}

impl Session {
    /// The async form of [`Session::wait`].
    pub(crate) async fn wait_async<T>(
        self: &Arc<Self>,
        deadline: Deadline,
        mut check: impl Check<State, T>,
    ) -> Result<Option<T>> {
        let mut wait = EndOnDrop(self, AsyncWait::default());
        let mut registration = WakerRegistration::new(|waker| {
            self.check_process().is_ok() && self.outbox.prune(waker)
        });
        poll_fn(|context| {
            let outcome = self.poll_wait(&mut wait.1, context.waker(), deadline, &mut check);
            // A future that times out leaves a waker behind too.
            if matches!(outcome, Some(Ok(None))) && self.outbox.prune(context.waker()) {
                context.waker().wake_by_ref();
            }
            registration.note(context.waker(), outcome)
        })
        .await
    }

    /// One poll of [`Session::wait_async`]. After `None`, `waker` will fire.
    #[inline]
    pub(crate) fn poll_wait<T>(
        self: &Arc<Self>,
        wait: &mut AsyncWait,
        waker: &Waker,
        deadline: Deadline,
        mut check: impl Check<State, T>,
    ) -> Option<Result<Option<T>>> {
        if let Err(forked) = self.check_process() {
            return Some(Err(forked));
        }
        let pause = Pause::Poll(std::cell::Cell::from_mut(&mut wait.progress));
        if let Some(value) = self.wait(pause, &mut check) {
            return Some(Ok(Some(value)));
        }
        if wait.progress.take_poll_again() && !deadline.has_passed() {
            waker.wake_by_ref();
            return None;
        }
        self.with_state(|state, wakeups| {
            let value = check(state, Some(waker), wakeups);
            if value.is_some() || deadline.has_passed() {
                return Some(Ok(value));
            }
            let timer = match deadline {
                Deadline::At(instant) => {
                    state.driver.serves_futures = true;
                    self.set_timer(&mut wait.timer, instant, waker, state, wakeups)
                }
                _ => Ok(()),
            };
            timer.and_then(|()| self.have_link_watched(state, wakeups)).err().map(Err)
        })
    }

    fn have_link_watched(self: &Arc<Self>, state: &mut State, wakeups: &mut Wakeups) -> Result<()> {
        match &mut state.reactor {
            Some(reactor) if reactor.is_current() && !self.outbox.has_backlog() => {
                // If there is a leader, it arms the link when it releases the reader.
                if let Some(reader) = &mut state.turns.reader {
                    reactor.arm(reader.inbox.link(), true, wakeups);
                }
                Ok(())
            }
            _ => self.have_driver_read_for_future(state, wakeups),
        }
    }

    /// Cleans up after a wait that is over or has been given up: cancels its timer, and tells the
    /// spinner how it went.
    #[inline]
    pub(crate) fn end_wait(&self, wait: &mut AsyncWait) {
        if (wait.timer.is_some() || wait.progress.has_begun()) && self.check_process().is_ok() {
            let AsyncWait { progress, timer } = std::mem::take(wait);
            self.with_state(|state, _| {
                state.driver.cancel_timer(timer);
                if let Some(reader) = &mut state.turns.reader {
                    reader.waiter.end_polling(progress);
                }
            });
        }
    }

    /// Runs `check` once. If it gives nothing, the driver reads the link until the waker fires, or else
    /// a reactor that was attached for that.
    pub(crate) fn poll<T>(
        self: &Arc<Self>,
        context: &Context<'_>,
        mut check: impl Check<State, T>,
    ) -> Poll<Result<T>> {
        let outcome =
            self.with_state(|state, wakeups| match check(state, Some(context.waker()), wakeups) {
                None if state.reactor.as_ref().is_some_and(|reactor| reactor.is_for_poll) => {
                    state.driver.reads_for_futures = false;
                    self.have_link_watched(state, wakeups).err().map(Err)
                }
                None => self.have_driver_read_for_future(state, wakeups).err().map(Err),
                value => value.map(Ok),
            });
        outcome.map_or(Poll::Pending, Poll::Ready)
    }
}
