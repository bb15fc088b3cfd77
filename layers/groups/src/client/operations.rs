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
use super::reading::Waiter;
use super::{Message, Shared, State};
use crate::limits::{CLOSE_TIMEOUT, MAX_EXPIRY, MAX_NAMES};
use crate::name::{check_name, stem_of};
use crate::protocol::{Action, Answer};

/// How often a client says that its broadcasts have met full queues.
const DROP_LOG_INTERVAL: Duration = Duration::from_secs(10);

/// One operation's entries in the state, which go when it is dropped.
struct Operation<'a> {
    shared: &'a Shared,
    /// Its ticket, or its id as a receiver. It is 0 until the first poll, and once the entries have gone.
    id: u64,
    /// The names that it receives from, if it is a receive.
    names: &'a [&'a str],
    waiter: Option<Waiter>,
}

impl Shared {
    /// Sends an action and waits for its answer. One that is safe to repeat is sent again after a
    /// lost link. If the future is dropped, the action may still be carried out.
    pub(super) async fn ask(&self, action: Action, body: &[u8]) -> Result<Answer> {
        self.check_process()?;
        let started = Instant::now();
        let times = [started, started + self.reconnect_timeout.min(MAX_EXPIRY)];
        let mut operation = Operation { shared: self, id: 0, names: &[], waiter: None };
        lock(&self.state).memberships.note_begun(&action);
        loop {
            operation
                .poll_until(|state, ticket, waker, wakeups| {
                    state.ask(ticket, (&action, body), times, waker, wakeups)
                })
                .await?;
            let answer = operation.poll_until(|state, ticket, waker, _| {
                let answer = state.answer(ticket, waker)?;
                Some(answer.inspect(|_| state.memberships.note_done(&action)))
            });
            let may_repeat =
                !matches!(action, Action::Send { .. } | Action::GroupSend { .. } | Action::Flush);
            match answer.await {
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
        let mut operation = Operation { shared: self, id: 0, names, waiter: None };
        // Process-specific messages are sent ahead, and a stream of them would starve the regular
        // queues. So the broker is asked for those before a message is chosen.
        if names.len() > 1
            && self.update(|state, _| state.is_connected() && state.mailbox.would_overtake(names))
        {
            operation
                .poll_until(|state, id, waker, _| Some(state.mailbox.want(id, names, waker)))
                .await?;
            // A failure is ignored: without a broker, the mailbox has all that can be received.
            let _ = Box::pin(self.ask(Action::Sync, &[])).await;
        }
        let mut synced = None;
        loop {
            let poll = |state: &mut State, id, waker: &Waker, wakeups: &mut Wakeups| match state
                .poll_receive(id, names, Instant::now(), waker, wakeups)
            {
                Ok(Lookup::Found(loan)) => {
                    let taken = take(&mut state.mailbox, loan);
                    state.mailbox.leave(id, names, false);
                    Some(Ok(Break(taken)))
                }
                Ok(Lookup::Wanted(want)) => (!may_wait).then_some(Ok(Continue(want))),
                Err(error) => Some(Err(error)),
            };
            match operation.poll_until(poll).await? {
                Break(taken) => {
                    operation.id = 0;
                    return Ok(taken);
                }
                Continue(want) if synced == Some(want) => return Err(Deadline::Now.missed()),
                // The broker may not have met this `Want` yet. It is a new one if another receiver
                // has taken what came, or the link has changed.
                Continue(want) => synced = Some(want),
            }
            Box::pin(self.ask(Action::Sync, &[])).await?;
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
}

impl Operation<'_> {
    /// Runs `poll` with the operation's id until it gives an outcome.
    async fn poll_until<T>(
        &mut self,
        mut poll: impl FnMut(&mut State, u64, &Waker, &mut Wakeups) -> Option<Result<T>>,
    ) -> Result<T> {
        poll_fn(|context| {
            self.shared.check_process()?;
            self.shared.update(|state, wakeups| {
                if self.id == 0 {
                    self.id = state.next_number();
                }
                if let Some(waiter) = self.waiter.take() {
                    state.reading.end_wait(waiter);
                }
                let outcome = poll(state, self.id, context.waker(), wakeups);
                if outcome.is_none() {
                    // A regular queue's message has to be read, to be given back if nobody takes it.
                    let needs_thread = self.names.iter().any(|name| stem_of(name).is_none());
                    self.waiter = Some(state.reading.begin_wait(needs_thread));
                }
                outcome.map_or(Poll::Pending, Poll::Ready)
            })
        })
        .await
    }
}

impl Drop for Operation<'_> {
    fn drop(&mut self) {
        if self.id != 0 && self.shared.check_process().is_ok() {
            self.shared.update(|state, _| {
                if let Some(waiter) = self.waiter {
                    state.reading.end_wait(waiter);
                }
                match self.names {
                    [] => state.forget(self.id),
                    names => state.mailbox.leave(self.id, names, true),
                }
            });
        }
    }
}
