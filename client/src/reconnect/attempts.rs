//! One request's tries, and the rule for a further one.

use std::sync::Arc;

use ringport_wire::{Code, Deadline, Error, Result};

use super::{Reconnector, Sessions};
use crate::session::{Session, SessionHandle};

/// The most times that an idempotent request is sent again when it may have run. The limit is low
/// because the request itself may be what kills the servers.
const MAX_REPEATS: u8 = 3;
/// Times that any request is sent again, in case every server ends each session at once.
const MAX_RESENDS: u8 = 100;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Attempts {
    deadline: Deadline,
    is_idempotent: bool,
    /// See [`RequestBuilder::fail_fast`](crate::RequestBuilder::fail_fast).
    fails_fast: bool,
    /// How many tries may have run.
    repeats: u8,
    /// How many tries there have been besides the first.
    resends: u8,
}

impl Attempts {
    #[inline]
    pub(crate) fn new(deadline: Deadline, is_idempotent: bool, fails_fast: bool) -> Self {
        Self { deadline, is_idempotent, fails_fast, repeats: 0, resends: 0 }
    }

    /// The session for the next try. Unless it `may_wait` for one, this fails with `WOULD_BLOCK`.
    #[inline]
    pub(crate) fn session(
        &mut self,
        client: &Reconnector,
        service: &str,
        may_wait: bool,
    ) -> Result<Arc<SessionHandle>> {
        let sessions = client.sessions()?;
        match sessions.pick(service) {
            Some(session) => Ok(session),
            None => self.await_session(client, sessions, service, may_wait),
        }
    }

    #[cold]
    fn await_session(
        &mut self,
        client: &Reconnector,
        sessions: &Sessions,
        service: &str,
        may_wait: bool,
    ) -> Result<Arc<SessionHandle>> {
        let until = if may_wait { self.server_wait_deadline(client) } else { Deadline::Now };
        match sessions.wait_for(service, until, self.fails_fast) {
            Ok(None) if !may_wait => {
                Err(sessions.no_session_error(Code::WouldBlock, "there is no session yet"))
            }
            found => self.session_or_error(client, sessions, found),
        }
    }

    /// The async form of [`Attempts::session`].
    pub(crate) async fn session_async(
        &mut self,
        client: &Reconnector,
        service: &str,
    ) -> Result<Arc<SessionHandle>> {
        let sessions = client.sessions()?;
        if let Some(session) = sessions.pick(service) {
            return Ok(session);
        }
        let until = self.server_wait_deadline(client);
        let found = Box::pin(sessions.wait_for_async(service, until, self.fails_fast)).await;
        self.session_or_error(client, sessions, found)
    }

    /// Decides what follows a try on `session` that has failed with `error`. Returns `Ok` if the
    /// request is to be sent again, which happens only when the session is ending. Otherwise
    /// returns the request's error.
    #[cold]
    pub(crate) fn retry_or_fail(&mut self, session: &Session, error: Error) -> Result<()> {
        let code = error.code();
        let is_due_to_end = session.check_process().is_ok()
            && session.status.refuses_requests()
            && match error.may_have_run() {
                true => matches!(code, Code::ConnectionLost | Code::Cancelled),
                false => !matches!(code, Code::TimedOut | Code::WouldBlock | Code::WouldDeadlock),
            };
        let is_safe = !error.may_have_run() || (self.is_idempotent && self.repeats < MAX_REPEATS);
        if !is_due_to_end || !is_safe || self.resends == MAX_RESENDS || self.deadline.has_passed() {
            return Err(self.final_error(error));
        }
        self.resends += 1;
        if error.may_have_run() {
            self.repeats += 1;
        }
        Ok(())
    }

    /// The request's error when its last try has failed with `error`. The request may have run if
    /// any of its tries may have.
    pub(crate) fn final_error(&self, error: Error) -> Error {
        let may_have_run = error.may_have_run() || self.repeats > 0;
        error.with_may_have_run(may_have_run)
    }

    /// The deadline of a wait for a server that starts now.
    fn server_wait_deadline(&self, client: &Reconnector) -> Deadline {
        match self.deadline {
            Deadline::Never => Deadline::after(client.dialer.options.reconnect_timeout),
            deadline => deadline,
        }
    }

    fn session_or_error(
        &self,
        client: &Reconnector,
        sessions: &Sessions,
        found: Result<Option<Arc<SessionHandle>>>,
    ) -> Result<Arc<SessionHandle>> {
        let time = client.dialer.options.reconnect_timeout;
        let absent = || match self.deadline {
            Deadline::Never => sessions.no_session_error(
                Code::Unreachable,
                format_args!("no server within the reconnect_timeout of {time:?}"),
            ),
            _ => sessions.no_session_error(
                Code::TimedOut,
                "the request timed out while it waited for a server",
            ),
        };
        found
            .and_then(|session| session.ok_or_else(absent))
            .map_err(|error| self.final_error(error))
    }
}
