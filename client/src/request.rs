//! Starting a request.

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use ringport_ipc::Blob;
use ringport_wire::frame::{Header, Kind, UPLOAD};
use ringport_wire::sync::Wakeups;
use ringport_wire::{Code, Deadline, Result, codec};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::session::{Check, Handle, Pause, State, Ticket, cooperate};
use crate::{Call, Reply, UploadWriter};

/// A request with options. See [`Client::request`](crate::Client::request).
///
/// Starting a request waits only if megabytes of earlier ones are still waiting for the link. It
/// fails at once with `UNKNOWN_SERVICE`, `TOO_LARGE`, `SESSION_CLOSED`, or `BUSY` when the session
/// has its limit of requests in flight.
#[derive(Debug)]
#[must_use = "nothing is sent until the request is called or submitted"]
pub struct RequestBuilder<'a> {
    session: &'a Arc<Handle>,
    service: &'a str,
    deadline: Deadline,
    blobs: Vec<Blob>,
}

impl<'a> RequestBuilder<'a> {
    #[inline]
    pub(crate) fn new(session: &'a Arc<Handle>, service: &'a str) -> Self {
        Self { session, service, deadline: Deadline::Never, blobs: Vec::new() }
    }

    /// Gives the whole request, streams included, this long from now. A wait that passes the
    /// deadline cancels the request and fails with `TIMED_OUT`.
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
        self.start_by(body.as_ref(), 0, self.deadline)?.wait()
    }

    /// The async form of [`Self::call`]. Dropping the future cancels the request.
    pub async fn call_async(self, body: impl AsRef<[u8]>) -> Result<Reply> {
        self.await_room().await?;
        let call = self.start(body.as_ref(), 0)?;
        call.wait_async().await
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
        self.start_by(body.as_ref(), 0, self.deadline).map(|call| self.leave(call))
    }

    /// Like [`Self::submit`], or fails with `WOULD_BLOCK`.
    pub fn try_submit(self, body: impl AsRef<[u8]>) -> Result<Call> {
        self.start_by(body.as_ref(), 0, Deadline::Now).map(|call| self.leave(call))
    }

    /// The async form of [`Self::submit`].
    pub async fn submit_async(self, body: impl AsRef<[u8]>) -> Result<Call> {
        self.await_room().await?;
        self.start(body.as_ref(), 0).map(|call| self.leave(call))
    }

    /// Like [`Self::submit`], for a request that goes on with a stream of records to the server.
    pub fn duplex(self, body: impl AsRef<[u8]>) -> Result<(UploadWriter, Call)> {
        self.start_by(body.as_ref(), UPLOAD, self.deadline).map(|call| self.split(call))
    }

    /// Like [`Self::duplex`], or fails with `WOULD_BLOCK`.
    pub fn try_duplex(self, body: impl AsRef<[u8]>) -> Result<(UploadWriter, Call)> {
        self.start_by(body.as_ref(), UPLOAD, Deadline::Now).map(|call| self.split(call))
    }

    /// The async form of [`Self::duplex`].
    pub async fn duplex_async(self, body: impl AsRef<[u8]>) -> Result<(UploadWriter, Call)> {
        self.await_room().await?;
        self.start(body.as_ref(), UPLOAD).map(|call| self.split(call))
    }

    #[inline]
    fn start_by(&self, body: &[u8], flags: u8, deadline: Deadline) -> Result<Call> {
        if !self.session.outbox.has_room(None) {
            self.session.check_process()?;
            self.session
                .wait(Pause::Until(deadline), self.has_room())
                .ok_or_else(|| self.session.missed(deadline))?;
        }
        self.start(body, flags)
    }

    async fn await_room(&self) -> Result<()> {
        cooperate().await;
        if self.session.outbox.has_room(None) {
            return Ok(());
        }
        self.session
            .until(self.deadline, self.has_room())
            .await?
            .ok_or_else(|| self.deadline.missed())
    }

    fn has_room(&self) -> impl Check<State, ()> + use<'a> {
        let session = self.session;
        |_: &mut State, waker: Option<&Waker>, _: &mut Wakeups| {
            session.has_room(waker).then_some(())
        }
    }

    #[inline]
    fn start(&self, body: &[u8], flags: u8) -> Result<Call> {
        let session = self.session;
        session.check_process()?;
        let code = session.service(self.service)?;
        session.terms.check_message("request", body.len())?;
        if !self.blobs.is_empty() {
            session.terms.check_blobs(self.blobs.iter().map(|blob| blob.len()))?;
        }
        let ticket = match session.start(flags == UPLOAD) {
            Err(full) if full.code() == Code::Busy => {
                self.reclaim_slot(flags).unwrap_or(Err(full))?
            }
            started => started?,
        };
        let mut outgoing = session.outbox.lock();
        self.blobs.iter().for_each(|blob| outgoing.send_blob(ticket.id, blob.attachment()));
        outgoing.send(Header { flags, code, ..Header::new(Kind::Request, ticket.id) }, body);
        drop(outgoing);
        Ok(Call::new(Arc::clone(session), ticket, self.deadline))
    }

    /// A dropped call keeps its slot until its answer is read, and nobody may have been reading.
    #[cold]
    fn reclaim_slot(&self, flags: u8) -> Option<Result<Ticket>> {
        self.session.wait(
            Pause::Until(Deadline::Now),
            |state: &mut State, _: Option<&Waker>, _: &mut Wakeups| {
                Some(state.table.start(flags == UPLOAD)).filter(|started| {
                    !started.as_ref().is_err_and(|error| error.code() == Code::Busy)
                })
            },
        )
    }

    /// Returns a call to a caller who may not wait for it soon.
    #[inline]
    fn leave(&self, call: Call) -> Call {
        self.session.see_to_backlog();
        call
    }

    fn split(&self, call: Call) -> (UploadWriter, Call) {
        (UploadWriter::new(call.canceller(), self.deadline), self.leave(call))
    }
}
