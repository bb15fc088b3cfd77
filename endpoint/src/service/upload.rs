//! A request's stream of records from its client.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::time::Duration;
use std::{fmt, mem};

use ringport_common::sync::{Waiters, Wakeups, lock};
use ringport_wire::batch::Received;
use ringport_wire::flow::{self, Receipts, Window};
use ringport_wire::frame::{Header, Kind, RequestId};
use ringport_wire::{Code, Deadline, Error, Result};

use crate::session::{Charge, Core};

/// Records that have arrived and not been read.
#[derive(Debug)]
pub(crate) struct Inflow(Mutex<Queue>);

#[derive(Debug)]
struct Queue {
    records: VecDeque<Received>,
    charge: Charge,
    /// The client's window, as it must be if the client keeps to it.
    window: Window,
    /// How the stream ended. Records that came before are read first.
    end: Option<Result<()>>,
    reader: Waiters,
}

impl Inflow {
    /// Takes a record from the client, whose outbox holds `backlog` bytes.
    pub(crate) fn push(
        &self,
        record: Received,
        backlog: usize,
        wakeups: &mut Wakeups,
    ) -> Result<()> {
        let queue = &mut *lock(&self.0);
        if queue.end.is_some() {
            return Ok(());
        }
        if !queue.window.is_open() {
            return Err(Error::protocol("a record beyond the stream's window"));
        }
        queue.window.spend(record.size());
        match queue.charge.grow(flow::cost(record.size()) as usize, backlog) {
            Ok(()) => queue.records.push_back(record),
            Err(refusal) => queue.end = Some(Err(refusal)),
        }
        wakeups.take(&mut queue.reader);
        Ok(())
    }

    /// The client ended the stream, as it meant to or not.
    pub(crate) fn end(&self, is_whole: bool, wakeups: &mut Wakeups) {
        let abandoned = || Error::new(Code::StreamClosed, "the client abandoned its upload");
        self.close(if is_whole { Ok(()) } else { Err(abandoned()) }, wakeups);
    }

    /// Ends the stream with `cause`, unless it has ended.
    pub(crate) fn stop(&self, cause: Error, wakeups: &mut Wakeups) {
        self.close(Err(cause), wakeups);
    }

    fn close(&self, end: Result<()>, wakeups: &mut Wakeups) {
        let queue = &mut *lock(&self.0);
        queue.end.get_or_insert(end);
        wakeups.take(&mut queue.reader);
    }
}

/// Reads the records that a client streams with its request.
///
/// A read gives `None` only if the client finished the upload. If the client gave up, or the
/// request was cancelled, it gives an error after the last record. Dropping the reader tells the
/// client to stop sending.
pub struct UploadReader {
    session: Arc<Core>,
    id: RequestId,
    inflow: Arc<Inflow>,
    receipts: Receipts,
    current: Received,
    /// As a `Stream`, it has given its error.
    #[cfg(feature = "tokio")]
    has_failed: bool,
}

impl UploadReader {
    /// Sets up the upload of a request that has just been admitted.
    pub(crate) fn new(session: &Arc<Core>, id: RequestId) -> Self {
        let size = session.hub.terms.stream_window;
        let (records, end, reader) = Default::default();
        let (charge, window) = (session.budget.open(), Window::new(size));
        let inflow = Arc::new(Inflow(Mutex::new(Queue { records, charge, window, end, reader })));
        session.with_table(|table, wakeups| table.attach(id, Arc::clone(&inflow), wakeups));
        Self {
            session: Arc::clone(session),
            id,
            inflow,
            receipts: Receipts::new(size),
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
        let next = self.poll(Some(context.waker())).map_or(Poll::Pending, Poll::Ready);
        next.map_ok(|next| next.map(|message| self.start_on(message)).is_some())
    }

    fn next_by(&mut self, deadline: Deadline) -> Result<Option<&[u8]>> {
        let more = self.advance_in_batch() || {
            let next = self.session.wait(deadline, |waker| self.poll(waker))?;
            next.map(|message| self.start_on(message)).is_some()
        };
        Ok(self.record_if(more))
    }

    fn record_if(&self, has_record: bool) -> Option<&[u8]> {
        has_record.then(|| self.current.record())
    }

    fn poll(&self, waker: Option<&Waker>) -> Option<Result<Option<Received>>> {
        let queue = &mut *lock(&self.inflow.0);
        if let Some(record) = queue.records.pop_front() {
            queue.charge.shrink(flow::cost(record.size()) as usize);
            return Some(Ok(Some(record)));
        }
        if queue.end.is_none() {
            queue.reader.register(waker);
        }
        queue.end.clone().map(|end| end.map(|()| None))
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

    fn start_on(&mut self, record: Received) {
        if let Some(credit) = self.receipts.consume(self.id, record.size()) {
            // An answer ends the stream while it holds the outbox, so no credit can follow it.
            let mut outgoing = self.session.outbox.lock();
            let mut queue = lock(&self.inflow.0);
            if queue.end.is_none() && queue.window.refund(credit.value).is_ok() {
                drop(queue);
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
        let mut queue = lock(&self.inflow.0);
        let unread = mem::take(&mut queue.records);
        queue.charge = self.session.budget.open();
        let is_finished = matches!(queue.end.get_or_insert(Err(Error::cancelled())), Ok(()));
        drop((queue, unread));
        if !is_finished {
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
