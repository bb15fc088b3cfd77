//! Starting a request on one session, or on whichever of a reconnecting client's takes it.

use std::sync::Arc;
use std::task::Waker;

use ringport_common::sync::Wakeups;
use ringport_ipc::Blob;
use ringport_wire::frame::{ABSOLUTE, FOLLOWED, Header, Kind, RequestId, UPLOAD};
use ringport_wire::outbox::Outgoing;
use ringport_wire::{Deadline, Error, Metadata, Result, clock};

use crate::reconnect::{Attempts, Reconnector};
use crate::session::{
    Check, Demand, Load, Pause, RequestKey, Session, SessionHandle, State, cooperate,
};
use crate::{Call, Reply};

/// Everything that is needed to send a request, borrowed from its caller.
pub(crate) struct RequestParts<'a> {
    pub(crate) service: &'a str,
    pub(crate) body: &'a [u8],
    pub(crate) blobs: &'a [Blob],
    /// An error is that of an entry which the caller has tried to add.
    pub(crate) metadata: Option<&'a Result<Metadata>>,
    pub(crate) deadline: Deadline,
    pub(crate) style: CallStyle,
}

/// How the caller goes on once the request has started.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CallStyle {
    Call,
    Submit,
    Duplex,
}

impl RequestParts<'_> {
    /// Sends the request, after waiting up to `until` for the session to take it.
    #[inline]
    pub(super) fn start(&self, session: &Arc<SessionHandle>, until: Deadline) -> Result<Call> {
        Ok(Call::new(Arc::clone(session), self.wait_and_send(session, until)?, self.deadline))
    }

    /// The async form of [`RequestParts::start`].
    #[inline]
    pub(super) async fn start_async(&self, session: &Arc<SessionHandle>) -> Result<Call> {
        cooperate().await;
        let (service, demand) = self.check(session).map_err(Error::not_run)?;
        if !session.outbox.has_room(None) {
            let room = session.wait_async(self.deadline, has_room(session)).await;
            room.and_then(|room| room.ok_or_else(|| self.deadline.missed()))
                .map_err(Error::not_run)?;
        }
        let key = session.start_async(&demand, self.deadline).await.map_err(Error::not_run)?;
        self.send(session, key, service);
        Ok(Call::new(Arc::clone(session), key, self.deadline))
    }

    /// Sends the request on one of the sessions of `client` and waits for its reply, as many times as
    /// `attempts` allows.
    #[inline(never)]
    pub(super) fn call_on_any_session(
        &self,
        client: &Reconnector,
        mut attempts: Attempts,
    ) -> Result<Reply> {
        loop {
            let session = attempts.session(client, self.service, true)?;
            let mut call = match self.wait_and_send(&session, self.deadline) {
                Ok(key) => Call::new(session, key, self.deadline),
                Err(error) => {
                    attempts.retry_or_fail(&session, error)?;
                    continue;
                }
            };
            match call.finish() {
                Err(error) => attempts.retry_or_fail(&call.session, error)?,
                reply => return reply,
            }
        }
    }

    /// Like [`RequestParts::start`], on one of the sessions of `client`. With an upload it also
    /// waits until a server has admitted the request, since the records could not be sent again.
    #[inline]
    pub(super) fn start_on_any_session(
        &self,
        client: &Reconnector,
        attempts: &mut Attempts,
        until: Deadline,
    ) -> Result<Call> {
        loop {
            let session = attempts.session(client, self.service, until != Deadline::Now)?;
            match self.wait_and_send(&session, until) {
                Ok(key) => {
                    let call = Call::new(session, key, self.deadline);
                    let refusal = self
                        .awaits_admission(&call)
                        .then(|| call.session.wait(Pause::Until(until), refusal(key)));
                    match refusal.flatten().flatten() {
                        Some(error) if call.session.status.refuses_requests() => {
                            attempts.retry_or_fail(&call.session, error)?
                        }
                        _ => return Ok(call),
                    }
                }
                Err(error) => attempts.retry_or_fail(&session, error)?,
            }
        }
    }

    /// The async form of [`RequestParts::start_on_any_session`].
    pub(crate) async fn start_on_any_session_async(
        &self,
        client: &Reconnector,
        attempts: &mut Attempts,
    ) -> Result<Call> {
        loop {
            let session = attempts.session_async(client, self.service).await?;
            match self.start_async(&session).await {
                Ok(call) if self.awaits_admission(&call) => {
                    match Box::pin(session.wait_async(self.deadline, refusal(call.key())))
                        .await?
                        .flatten()
                    {
                        Some(error) if session.status.refuses_requests() => {
                            attempts.retry_or_fail(&session, error)?
                        }
                        _ => return Ok(call),
                    }
                }
                Ok(call) => return Ok(call),
                Err(error) => attempts.retry_or_fail(&session, error)?,
            }
        }
    }

    #[inline]
    fn awaits_admission(&self, call: &Call) -> bool {
        self.style == CallStyle::Duplex && call.session.extensions.notices
    }

    #[inline(always)]
    fn wait_and_send(&self, session: &Session, until: Deadline) -> Result<RequestKey> {
        let (service, demand) = self.check(session).map_err(Error::not_run)?;
        if !session.outbox.has_room(None) {
            let room = session.wait(Pause::Until(until), has_room(session));
            room.ok_or_else(|| session.missed(until).not_run())?;
        }
        let key = session.start(&demand, until).map_err(Error::not_run)?;
        self.send(session, key, service);
        Ok(key)
    }

    /// Gives the index of the service, and what the request needs.
    #[inline(always)]
    fn check(&self, session: &Session) -> Result<(u16, Demand)> {
        let Self { service, body, blobs, style, .. } = *self;
        session.check_process()?;
        if let Some(Err(error)) = self.metadata {
            return Err(error.clone());
        }
        let service = session.service(service)?;
        session.terms.check_message("request", body.len())?;
        if !blobs.is_empty() {
            session.terms.check_blobs(blobs.iter().map(|blob| blob.len()))?;
        }
        let (has_upload, is_plain_call) = (style == CallStyle::Duplex, style == CallStyle::Call);
        // Without the memory extension the server does not say when it has freed the blobs of a
        // long-running request, so those are not counted.
        let is_counted = is_plain_call || session.extensions.memory.is_some();
        let load = Load::new(body, if is_counted { blobs } else { &[] }, is_plain_call);
        Ok((service, Demand { has_upload, is_plain_call, load }))
    }

    #[inline(always)]
    fn send(&self, session: &Session, key: RequestKey, code: u16) {
        let (id, flags) = (key.id, if self.style == CallStyle::Duplex { UPLOAD } else { 0 });
        if !session.has_tcp_server_hung_up() {
            let mut outgoing = session.outbox.lock();
            if self.metadata.is_some() || self.deadline != Deadline::Never {
                self.send_preamble(session, &mut outgoing, id);
            }
            self.blobs.iter().for_each(|blob| outgoing.send_blob(id, blob.attachment()));
            if !outgoing.is_closed() {
                return outgoing
                    .send(Header { flags, code, ..Header::new(Kind::Request, id) }, self.body);
            }
        }
        session.with_state(|state, _| state.table.slot(key).mark_unsent());
    }

    /// Sends the deadline and the metadata, unless the server is too old for its handlers to see them.
    #[inline(never)]
    fn send_preamble(&self, session: &Session, outgoing: &mut Outgoing<'_>, id: RequestId) {
        if session.extensions.metadata.is_none() {
            return;
        }
        if let Deadline::At(instant) = self.deadline {
            let time_left = || instant.saturating_duration_since(clock::now()).as_nanos();
            let (flags, nanoseconds) = match session.shared_clock {
                Some(clock) => (ABSOLUTE, clock.to_nanoseconds(instant)),
                None => (0, u64::try_from(time_left()).unwrap_or(u64::MAX)),
            };
            let header = Header { flags, ..Header::new(Kind::Deadline, id) };
            outgoing.send(header, &nanoseconds.to_le_bytes());
        }
        if let Some(Ok(metadata)) = self.metadata {
            let header = Header { flags: FOLLOWED, ..Header::new(Kind::Metadata, id) };
            outgoing.send(header, metadata.as_wire());
        }
    }
}

fn has_room(session: &Session) -> impl Check<State, ()> + use<'_> {
    |_: &mut State, waker: Option<&Waker>, _: &mut Wakeups| session.has_room(waker).then_some(())
}

/// A check that gives `None` once the server has admitted a request with an upload, or else the
/// error with which the server has answered it.
fn refusal(key: RequestKey) -> impl Check<State, Option<Error>> {
    move |state: &mut State, waker: Option<&Waker>, _: &mut Wakeups| {
        let slot = state.table.slot(key);
        if slot.is_admitted || slot.is_answered {
            return Some(slot.error().filter(|_| !slot.is_admitted));
        }
        state.table.register_waker(key, waker);
        None
    }
}
