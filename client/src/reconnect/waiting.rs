//! Waiting for a session. The keeper keeps the time, so that this works under any runtime.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Wake, Waker};
use std::time::Instant;

use ringport_common::sync::{Wakeups, lock};
use ringport_ipc::wait::block_on;
use ringport_wire::{Code, Deadline, Error, Result, clock};

use super::sessions::{Sessions, State};
use crate::dial::no_session;
use crate::session::SessionHandle;

/// A wait's deadline, and a number that tells it from other waits. The wait in `connect` has the
/// number 0.
pub(super) type WaitKey = (Deadline, u64);

/// One caller's wait for a session. It stays in `State::waits` until it is woken or dropped.
struct Wait<'a> {
    sessions: &'a Sessions,
    deadline: Deadline,
    key: Option<WaitKey>,
    /// When the wait began, if it is to end once a dial that started after that has failed.
    fails_fast_since: Option<Instant>,
}

impl Sessions {
    /// The session for a request to `service`, or `None` if there is none by `deadline`.
    pub(crate) fn wait_for(
        &self,
        service: &str,
        deadline: Deadline,
        fails_fast: bool,
    ) -> Result<Option<Arc<SessionHandle>>> {
        let mut wait = Wait::new(self, deadline, fails_fast);
        block_on(deadline, |waker| wait.poll_session(service, waker)).unwrap_or(Ok(None))
    }

    /// The async form of [`Sessions::wait_for`].
    pub(crate) async fn wait_for_async(
        &self,
        service: &str,
        deadline: Deadline,
        fails_fast: bool,
    ) -> Result<Option<Arc<SessionHandle>>> {
        let mut wait = Wait::new(self, deadline, fails_fast);
        poll_fn(|context| {
            wait.poll_session(service, Some(context.waker())).map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    /// Waits until the first dials have ended, or until `deadline`. Fails if the servers have
    /// refused the client for good.
    pub(super) fn await_first_dials(&self, deadline: Deadline) -> Result<()> {
        let mut wait = Wait::new(self, deadline, false);
        wait.key = Some((deadline, 0));
        let outcome = block_on(deadline, |waker| {
            let state = &mut *lock(&self.state);
            wait.register(state, waker);
            state.refusal().map(Err).or(state.is_settled.then_some(Ok(())))
        });
        outcome.unwrap_or(Ok(()))
    }

    /// Why there has been no session in time, as an error with `code`.
    #[cold]
    pub(crate) fn no_session_error(&self, code: Code, what: impl std::fmt::Display) -> Error {
        let fallbacks = lock(&self.state).plan.fallbacks();
        let error = match fallbacks.is_empty() {
            true => Error::new(code, format!("`{}` does not answer", self.dialer.entries[0])),
            false => Error::new(code, no_session(&fallbacks).message().to_owned()),
        };
        error.context(what).not_run()
    }
}

impl<'a> Wait<'a> {
    fn new(sessions: &'a Sessions, deadline: Deadline, fails_fast: bool) -> Self {
        Self { sessions, deadline, key: None, fails_fast_since: fails_fast.then(clock::now) }
    }

    fn poll_session(
        &mut self,
        service: &str,
        waker: Option<&Waker>,
    ) -> Option<Result<Option<Arc<SessionHandle>>>> {
        if let Err(forked) = self.sessions.generation.check("request") {
            return Some(Err(forked));
        }
        let mut state = lock(&self.sessions.state);
        if let Some(error) = state.end.clone().or_else(|| state.refusal()) {
            return Some(Err(error));
        }
        if let Some(start) = self.fails_fast_since {
            if state.current.is_empty() && state.plan.has_failed_since(start) {
                return Some(Err(no_session(&state.plan.fallbacks())));
            }
            state.has_fail_fast_wait = true;
        }
        // The waker is registered before `pick`, so that a session which opens in between is not
        // missed.
        self.register(&mut state, waker);
        drop(state);
        let session = self.sessions.pick(service);
        (session.is_some() || self.deadline.has_passed()).then_some(Ok(session))
    }

    fn register(&mut self, state: &mut State, waker: Option<&Waker>) {
        let Some(waker) = waker else { return };
        state.last_wait += 1;
        let key = *self.key.get_or_insert((self.deadline, state.last_wait));
        if state.waits.first_key_value().is_none_or(|(first, _)| key < *first) {
            self.sessions.alarm.wake_by_ref();
        }
        state.waits.insert(key, waker.clone());
    }
}

impl Drop for Wait<'_> {
    fn drop(&mut self) {
        if let Some(key) = self.key.filter(|_| self.sessions.generation.is_current()) {
            let _waker = lock(&self.sessions.state).waits.remove(&key);
        }
    }
}

impl State {
    fn refusal(&self) -> Option<Error> {
        (self.current.is_empty() && self.plan.is_refused())
            .then(|| no_session(&self.plan.fallbacks()))
    }

    /// Wakes the waits whose deadlines have passed, or every wait with `wakes_all`. If the plan
    /// `has_settled`, it also wakes the wait in `connect`. Returns the earliest deadline that is
    /// left.
    pub(super) fn wake_waits(
        &mut self,
        now: Instant,
        wakes_all: bool,
        has_settled: bool,
        wakeups: &mut Wakeups,
    ) -> Option<Instant> {
        self.waits.retain(|&(deadline, number), waker| {
            let is_due = wakes_all || deadline <= Deadline::At(now) || (has_settled && number == 0);
            if is_due {
                wakeups.push(waker.clone());
            }
            !is_due
        });
        match self.waits.first_key_value()? {
            ((Deadline::At(instant), _), _) => Some(*instant),
            _ => None,
        }
    }
}
