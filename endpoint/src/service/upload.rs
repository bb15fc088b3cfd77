//! A request's stream of records from its client.

use std::fmt;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use ringport_wire::batch::Received;
use ringport_wire::flow::CreditOwed;
use ringport_wire::frame::{Header, Kind, RequestId};
use ringport_wire::{Deadline, Result};

use crate::session::{Core, Inflow};

/// Reads the records that a client streams with its request.
///
/// A read gives `None` only if the client finished the upload. If the client gave up, or the
/// request was cancelled, it gives an error after the last record. Dropping the reader tells the
/// client to stop sending.
///
/// ```
/// # use {ringport_client::Client, ringport_endpoint::{Request, Server}};
/// # use ringport_wire::Error;
/// # let folder = tempfile::tempdir().unwrap();
/// # let address = &folder.path().join("server").display().to_string();
/// fn join(mut request: Request) -> Result<Vec<u8>, Error> {
///     let mut upload = request.take_upload().ok_or_else(|| Error::failed("no upload"))?;
///     let mut joined = Vec::new();
///     while let Some(record) = upload.next_record()? {
///         joined.extend_from_slice(record);
///     }
///     Ok(joined)
/// }
/// let server = Server::builder()
///     .service("join", |request, responder| responder.answer(join(request)))
///     .listen(address)?;
///
/// let client = Client::connect(server.address())?;
/// let (mut upload, call) = client.request("join").duplex("")?;
/// upload.write("ring")?;
/// upload.write("port")?;
/// upload.finish();
/// assert_eq!(call.wait()?, "ringport");
/// # Ok::<(), ringport_wire::Error>(())
/// ```
pub struct UploadReader {
    session: Arc<Core>,
    id: RequestId,
    inflow: Arc<Inflow>,
    credit_owed: CreditOwed,
    /// The message that is being read: one record, or a batch of them.
    current: Received,
    /// The `Stream` has given its error, and so has ended.
    #[cfg(feature = "tokio")]
    has_failed: bool,
}

impl UploadReader {
    /// Sets up the upload of a request that has just been admitted.
    pub(crate) fn new(session: &Arc<Core>, id: RequestId) -> Self {
        let size = session.server.terms.stream_window;
        let inflow = Arc::new(Inflow::new(size, &session.budget));
        session.with_table(|table, wakeups| table.attach(id, Arc::clone(&inflow), wakeups));
        Self {
            session: Arc::clone(session),
            id,
            inflow,
            credit_owed: CreditOwed::new(size),
            current: Received::default(),
            #[cfg(feature = "tokio")]
            has_failed: false,
        }
    }

    /// The next record. An inline handler gets `WOULD_DEADLOCK` instead of a wait.
    pub fn next_record(&mut self) -> Result<Option<&[u8]>> {
        self.next_by(Deadline::Never)
    }

    /// The next record, or `WOULD_BLOCK`.
    pub fn try_next_record(&mut self) -> Result<Option<&[u8]>> {
        self.next_by(Deadline::Now)
    }

    /// The next record, or `TIMED_OUT`.
    pub fn next_record_timeout(&mut self, timeout: Duration) -> Result<Option<&[u8]>> {
        self.next_by(Deadline::after(timeout))
    }

    /// The next record. If the future is dropped before it is ready, no record is lost.
    pub async fn next_record_async(&mut self) -> Result<Option<&[u8]>> {
        poll_fn(|context| self.poll_advance(context)).await.map(|more| self.record_if(more))
    }

    /// The next record, or `Pending`, for a hand-written future.
    pub fn poll_next_record(&mut self, context: &Context<'_>) -> Poll<Result<Option<&[u8]>>> {
        self.poll_advance(context).map_ok(|more| self.record_if(more))
    }

    fn poll_advance(&mut self, context: &Context<'_>) -> Poll<Result<bool>> {
        if self.advance_in_batch() {
            return Poll::Ready(Ok(true));
        }
        let next = self.inflow.poll(Some(context.waker())).map_or(Poll::Pending, Poll::Ready);
        next.map_ok(|next| next.map(|message| self.start_message(message)).is_some())
    }

    fn next_by(&mut self, deadline: Deadline) -> Result<Option<&[u8]>> {
        let more = self.advance_in_batch() || {
            let next = self.session.wait(deadline, |waker| self.inflow.poll(waker))?;
            next.map(|message| self.start_message(message)).is_some()
        };
        Ok(self.record_if(more))
    }

    fn record_if(&self, has_record: bool) -> Option<&[u8]> {
        has_record.then(|| self.current.record())
    }

    /// Returns whether the last message has another record. If not, it is dropped: it is no longer
    /// charged to the session, so it must not stay through a wait.
    fn advance_in_batch(&mut self) -> bool {
        let has_more = self.current.advance();
        if !has_more {
            self.current = Received::default();
        }
        has_more
    }

    /// Makes `record` the current message, and sends the client any credit that is due.
    fn start_message(&mut self, record: Received) {
        if let Some(credit) = self.credit_owed.consume(self.id, record.size()) {
            // An answer ends the stream while it holds the outbox, so no credit can follow it.
            let mut outgoing = self.session.outbox.lock();
            if self.inflow.refund(credit.value) {
                outgoing.signal(credit);
            }
        }
        self.current = record;
    }
}

/// The records, each in a `Vec` of its own. If the upload was cut short, the last item is the error.
#[cfg(feature = "tokio")]
impl futures_core::Stream for UploadReader {
    type Item = Result<Vec<u8>>;

    fn poll_next(
        mut self: std::pin::Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Self::Item>> {
        if self.has_failed {
            return Poll::Ready(None);
        }
        let next = self.poll_next_record(context).map_ok(|record| record.map(<[u8]>::to_vec));
        self.has_failed = matches!(next, Poll::Ready(Err(_)));
        next.map(Result::transpose)
    }
}

impl Drop for UploadReader {
    fn drop(&mut self) {
        if !self.inflow.discard(&self.session.budget) {
            let mut outgoing = self.session.outbox.lock();
            if self.session.with_table(|table, _| table.is_uploading(self.id, &self.inflow)) {
                outgoing.signal(Header::new(Kind::Complete, self.id));
            }
        }
    }
}

impl fmt::Debug for UploadReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut reader = f.debug_struct("UploadReader");
        reader.field("session", &self.session.id).field("id", &self.id.0).finish()
    }
}
