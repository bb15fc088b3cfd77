//! The two things that a caller waits for: an answer, and a message.

use std::future::poll_fn;
use std::ops::ControlFlow::{Break, Continue};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use ringport_common::sync::{Wakeups, lock};
use ringport_ipc::wait::block_on;
use ringport_wire::{Code, Deadline, Error, Result};

use super::mailbox::{Loan, Lookup, Mailbox};
use super::{Message, Shared, State};
use crate::limits::{CLOSE_TIMEOUT, MAX_EXPIRY, MAX_NAMES};
use crate::name::check_name;
use crate::protocol::{Action, Answer};

/// How often a client says that its broadcasts have met full queues.
const DROP_LOG_INTERVAL: Duration = Duration::from_secs(10);

/// Runs a function on the state when it is dropped, to clean up however an operation ends.
struct CleanupGuard<'a, F: FnMut(&mut State)>(&'a Shared, F);

impl Shared {
    /// Sends an action and waits for its answer. One that is safe to repeat is sent again after a
    /// lost link. If the future is dropped, the action may still be carried out.
    pub(super) async fn ask(&self, action: Action, body: &[u8]) -> Result<Answer> {
        self.check_process()?;
        let (ticket, started) = (lock(&self.state).next_number(), Instant::now());
        let times = [started, started + self.reconnect_timeout.min(MAX_EXPIRY)];
        let _cleanup = CleanupGuard(self, |state| state.forget(ticket));
        loop {
            self.poll_until(|state, waker, wakeups| {
                state.ask(ticket, (&action, body), times, waker, wakeups)
            })
            .await?;
            let answer = self.poll_until(|state, waker, _| state.answer(ticket, waker)).await;
            let may_repeat =
                !matches!(action, Action::Send { .. } | Action::GroupSend { .. } | Action::Flush);
            match answer {
                Err(error)
                    if error.code() == Code::ConnectionLost
                        && may_repeat
                        && Instant::now() < times[1] => {}
                answer => return answer,
            }
        }
    }

    /// Finds a message and passes it to `take`, under the lock. Without `may_wait`, it fails with
    /// `WOULD_BLOCK` once the broker has sent what it has.
    pub(super) async fn receive<T>(
        &self,
        names: &[&str],
        may_wait: bool,
        take: fn(&mut Mailbox, Loan) -> T,
    ) -> Result<T> {
        self.check_process()?;
        if !(1..=MAX_NAMES).contains(&names.len()) {
            let cause = format!("a receive takes 1 to {MAX_NAMES} names");
            return Err(Error::new(Code::Invalid, cause));
        }
        names.iter().try_for_each(|queue| check_name("queue", queue))?;
        let (id, would_overtake) = {
            let mut state = lock(&self.state);
            (state.next_number(), state.is_connected() && state.mailbox.would_overtake(names))
        };
        let _cleanup = CleanupGuard(self, |state| state.mailbox.leave(id, names));
        // Process-specific messages are sent ahead, and a stream of them would starve the regular
        // queues. So the broker is asked for those before a message is chosen.
        if would_overtake {
            self.poll_until(|state, waker, _| Some(state.mailbox.want(id, names, waker))).await?;
            // A failure is ignored: without a broker, the mailbox has all that can be received.
            let _ = self.ask(Action::Sync, &[]).await;
        }
        let mut synced = None;
        loop {
            let poll = |state: &mut State, waker: &Waker, wakeups: &mut Wakeups| match state
                .poll_receive(id, names, Instant::now(), waker, wakeups)
            {
                Ok(Lookup::Found(loan)) => Some(Ok(Break(take(&mut state.mailbox, loan)))),
                Ok(Lookup::Wanted(want)) => (!may_wait).then_some(Ok(Continue(want))),
                Err(error) => Some(Err(error)),
            };
            match self.poll_until(poll).await? {
                Break(taken) => return Ok(taken),
                Continue(want) if synced == Some(want) => return Err(Deadline::Now.missed()),
                // The broker may not have met this `Want` yet. It is a new one if another receiver
                // has taken what came, or the link has changed.
                Continue(want) => synced = Some(want),
            }
            self.ask(Action::Sync, &[]).await?;
        }
    }

    /// Keeps the message if `accept` succeeds. If that fails or panics, it is put back.
    pub(super) fn offer<T, E>(
        &self,
        loan: Loan,
        accept: impl FnOnce(&Message) -> Result<T, E>,
    ) -> Result<T, E> {
        let outcome = catch_unwind(AssertUnwindSafe(|| accept(&loan.message)));
        if self.check_process().is_ok() {
            self.update(|state, wakeups| {
                state.end_loan(loan, matches!(outcome, Ok(Ok(_))), wakeups)
            });
        }
        outcome.unwrap_or_else(|panic| resume_unwind(panic))
    }

    /// Waits until the broker has heard what was received, so that the process may exit.
    pub(super) fn close(&self) {
        if self.check_process().is_ok() {
            self.update(State::close);
            block_on(Deadline::after(CLOSE_TIMEOUT), |waker| {
                let mut state = lock(&self.state);
                state.close_waiters.register(waker);
                (!state.is_connected()).then_some(())
            });
        }
    }

    pub(super) fn note_drops(&self, group: &str, count: u64) {
        let (now, mut drops) = (Instant::now(), lock(&self.drops));
        drops.1 += count;
        if drops.0.is_none_or(|logged_at| now - logged_at >= DROP_LOG_INTERVAL) {
            let (_, dropped) = std::mem::replace(&mut *drops, (Some(now), 0));
            drop(drops);
            tracing::warn!(group, dropped, "broadcasts have met full queues");
        }
    }

    async fn poll_until<T>(
        &self,
        mut poll: impl FnMut(&mut State, &Waker, &mut Wakeups) -> Option<Result<T>>,
    ) -> Result<T> {
        poll_fn(|context| {
            self.check_process()?;
            self.update(|state, wakeups| poll(state, context.waker(), wakeups))
                .map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }
}

impl<F: FnMut(&mut State)> Drop for CleanupGuard<'_, F> {
    fn drop(&mut self) {
        if self.0.check_process().is_ok() {
            self.0.update(|state, _| (self.1)(state));
        }
    }
}
