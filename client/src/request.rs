//! Starting a request.

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use ringport_ipc::Blob;
use ringport_wire::frame::{Header, Kind, UPLOAD};
use ringport_wire::sync::Wakeups;
use ringport_wire::{Deadline, Result, codec};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::session::{Check, Demand, Handle, Load, Pause, State, Ticket, cooperate};
use crate::{Call, Reply, UploadWriter};

/// A request with options. See [`Client::request`](crate::Client::request).
///
/// Starting a request waits, up to its deadline, if megabytes of earlier ones are still waiting for
/// the link, or if this client's own running requests have used up one of the server's limits. It
/// fails at once with `UNKNOWN_SERVICE`, `TOO_LARGE` or `SESSION_CLOSED`. It fails with `BUSY` if
/// [`Call`]s, which only their holders can end, keep it from one of the session's `max_requests`.
#[derive(Debug)]
#[must_use = "nothing is sent until the request is called or submitted"]
pub struct RequestBuilder<'a> {
    session: &'a Arc<Handle>,
    service: &'a str,
    deadline: Deadline,
    blobs: Vec<Blob>,
}

/// How the caller goes on once the request has started.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    Call,
    Submit,
    Duplex,
}

impl<'a> RequestBuilder<'a> {
    #[inline]
    pub(crate) fn new(session: &'a Arc<Handle>, service: &'a str) -> Self {
        Self { session, service, deadline: Deadline::Never, blobs: Vec::new() }
    }

    /// Gives the whole request, streams included, this long from now. If it has no answer by then,
    /// it is cancelled and fails with `TIMED_OUT`, whether or not anyone is waiting for it.
    #[inline]
    pub fn timeout(mut self, timeout: impl Into<Option<Duration>>) -> Self {
        self.deadline = Deadline::after(timeout);
        self
    }

    /// Adds a blob to the request.
    pub fn attach(mut self, blob: Blob) -> Self {
        self.blobs.push(blob);
        self
    }

    /// Sends the request and waits for its reply. Any records are read and dropped.
    #[inline]
    pub fn call(self, body: impl AsRef<[u8]>) -> Result<Reply> {
        self.start_by(body.as_ref(), Form::Call, self.deadline)?.wait()
    }

    /// The async form of [`Self::call`]. Dropping the future cancels the request.
    pub async fn call_async(self, body: impl AsRef<[u8]>) -> Result<Reply> {
        let call = self.start_async(body.as_ref(), Form::Call).await?;
        call.wait_async().await
    }

    /// The first half of [`Self::call_async`], for a binding that goes straight on to wait.
    #[doc(hidden)]
    pub async fn start_call(self, body: &[u8]) -> Result<Call> {
        self.start_async(body, Form::Call).await.inspect(|_| self.session.see_to_backlog())
    }

    /// [`Self::call`] with serde types for the body and the reply.
    pub fn call_typed<Output: DeserializeOwned>(
        self,
        input: &(impl Serialize + ?Sized),
    ) -> Result<Output> {
        self.call(codec::encode(input)?)?.decode()
    }

    /// The async form of [`Self::call_typed`].
    pub async fn call_typed_async<Output: DeserializeOwned>(
        self,
        input: &(impl Serialize + ?Sized),
    ) -> Result<Output> {
        self.call_async(codec::encode(input)?).await?.decode()
    }

    /// Sends the request, and returns the [`Call`] from which to read its records and reply.
    #[inline]
    pub fn submit(self, body: impl AsRef<[u8]>) -> Result<Call> {
        self.start_by(body.as_ref(), Form::Submit, self.deadline).map(|call| self.leave(call))
    }

    /// Like [`Self::submit`], or fails with `WOULD_BLOCK`.
    pub fn try_submit(self, body: impl AsRef<[u8]>) -> Result<Call> {
        self.start_by(body.as_ref(), Form::Submit, Deadline::Now).map(|call| self.leave(call))
    }

    /// The async form of [`Self::submit`].
    pub async fn submit_async(self, body: impl AsRef<[u8]>) -> Result<Call> {
        self.start_async(body.as_ref(), Form::Submit).await.map(|call| self.leave(call))
    }

    /// Like [`Self::submit`], for a request that goes on with a stream of records to the server.
    pub fn duplex(self, body: impl AsRef<[u8]>) -> Result<(UploadWriter, Call)> {
        self.start_by(body.as_ref(), Form::Duplex, self.deadline).map(|call| self.split(call))
    }

    /// Like [`Self::duplex`], or fails with `WOULD_BLOCK`.
    pub fn try_duplex(self, body: impl AsRef<[u8]>) -> Result<(UploadWriter, Call)> {
        self.start_by(body.as_ref(), Form::Duplex, Deadline::Now).map(|call| self.split(call))
    }

    /// The async form of [`Self::duplex`].
    pub async fn duplex_async(self, body: impl AsRef<[u8]>) -> Result<(UploadWriter, Call)> {
        self.start_async(body.as_ref(), Form::Duplex).await.map(|call| self.split(call))
    }

    #[inline]
    fn start_by(&self, body: &[u8], form: Form, deadline: Deadline) -> Result<Call> {
        let (service, demand) = self.check(body, form)?;
        if !self.session.outbox.has_room(None) {
            self.session
                .wait(Pause::Until(deadline), self.has_room())
                .ok_or_else(|| self.session.missed(deadline))?;
        }
        Ok(self.send(self.session.start(&demand, deadline)?, service, body, form))
    }

    #[inline]
    async fn start_async(&self, body: &[u8], form: Form) -> Result<Call> {
        cooperate().await;
        let (service, demand) = self.check(body, form)?;
        if !self.session.outbox.has_room(None) {
            let room = self.session.until(self.deadline, self.has_room()).await?;
            room.ok_or_else(|| self.deadline.missed())?;
        }
        Ok(self.send(self.session.start_async(&demand, self.deadline).await?, service, body, form))
    }

    fn has_room(&self) -> impl Check<State, ()> + use<'a> {
        let session = self.session;
        |_: &mut State, waker: Option<&Waker>, _: &mut Wakeups| {
            session.has_room(waker).then_some(())
        }
    }

    /// Gives the index of the service, and what the request needs.
    #[inline(always)]
    fn check(&self, body: &[u8], form: Form) -> Result<(u16, Demand)> {
        let session = self.session;
        session.check_process()?;
        let service = session.service(self.service)?;
        session.terms.check_message("request", body.len())?;
        if !self.blobs.is_empty() {
            session.terms.check_blobs(self.blobs.iter().map(|blob| blob.len()))?;
        }
        let (has_upload, is_awaited) = (form == Form::Duplex, form == Form::Call);
        // Without the extension nothing tells when a long request's blobs are freed.
        let is_counted = is_awaited || session.extensions.memory.is_some();
        let load = Load::new(body, if is_counted { &self.blobs } else { &[] }, is_awaited);
        Ok((service, Demand { has_upload, is_awaited, load }))
    }

    #[inline(always)]
    fn send(&self, ticket: Ticket, code: u16, body: &[u8], form: Form) -> Call {
        let flags = if form == Form::Duplex { UPLOAD } else { 0 };
        let mut outgoing = self.session.outbox.lock();
        self.blobs.iter().for_each(|blob| outgoing.send_blob(ticket.id, blob.attachment()));
        outgoing.send(Header { flags, code, ..Header::new(Kind::Request, ticket.id) }, body);
        drop(outgoing);
        Call::new(Arc::clone(self.session), ticket, self.deadline)
    }

    /// Returns a call to a caller who may not wait for it soon.
    #[inline]
    fn leave(&self, mut call: Call) -> Call {
        call.keep_deadline();
        self.session.see_to_backlog();
        call
    }

    fn split(&self, call: Call) -> (UploadWriter, Call) {
        (UploadWriter::new(call.canceller(), self.deadline), self.leave(call))
    }
}
