//! A request's stream of records to its client.

use std::future::poll_fn;
use std::ops::Deref;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;
use std::{fmt, mem};

use ringport_common::sync::{WakerRegistration, Wakeups, cooperate};
use ringport_wire::batch::Packer;
use ringport_wire::frame::{ABORTED, Header, Kind};
use ringport_wire::{Deadline, Result};

use super::responder::PendingAnswer;
use super::{Responder, Signals, Streamed};
use crate::session::{Core, Outflow};

/// An open sub-channel. It derefs to its first [`SubChannelWriter`].
///
/// It holds the request's responder, so the request cannot be answered until it is closed.
/// Dropping it is the same bug as dropping a [`Responder`].
///
/// ```
/// # use {ringport_client::Client, ringport_endpoint::Server};
/// # let folder = tempfile::tempdir().unwrap();
/// # let address = &folder.path().join("server").display().to_string();
/// let server = Server::builder()
///     .service("count", |_, responder| {
///         let records = responder.open();
///         let outcome = ["one", "two"].iter().try_for_each(|word| records.write(word));
///         records.answer(outcome.map(|()| "done"));
///     })
///     .listen(address)?;
///
/// let client = Client::connect(server.address())?;
/// let mut call = client.submit("count", "")?;
/// assert_eq!(call.next_record()?.unwrap(), b"one");
/// assert_eq!(call.next_record()?.unwrap(), b"two");
/// assert_eq!(call.next_record()?, None);
/// assert_eq!(call.wait()?, "done");
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[must_use = "a sub-channel must be closed and its request answered"]
pub struct SubChannel {
    // Fields drop in order: the sub-channel is closed before the request is answered.
    guard: CloseOnDrop,
    pending: PendingAnswer,
}

/// Closes the sub-channel when it is dropped.
struct CloseOnDrop {
    writer: SubChannelWriter,
    /// The service says that it has written all that it meant to.
    is_whole: bool,
}

/// Writes records to a sub-channel. Clones may write from other threads and tasks, and the records
/// of each arrive in the order in which it wrote them.
///
/// A write waits while the client is a window behind, and holds up nothing else. It fails with
/// `CANCELLED` once the request is cancelled, with `STREAM_CLOSED` once the sub-channel is closed
/// or the client has stopped reading it, and with `TOO_LARGE` for a record over the size limit.
#[derive(Clone)]
pub struct SubChannelWriter {
    session: Arc<Core>,
    outflow: Arc<Outflow>,
}

impl SubChannel {
    pub(super) fn open(pending: PendingAnswer) -> Self {
        let session = Arc::clone(&pending.session);
        let outflow = Arc::new(Outflow::new(pending.id, session.server.terms.stream_window));
        session.with_table(|table, wakeups| table.open(pending.id, Arc::clone(&outflow), wakeups));
        Self {
            guard: CloseOnDrop { writer: SubChannelWriter { session, outflow }, is_whole: false },
            pending,
        }
    }

    /// Another writer.
    pub fn writer(&self) -> SubChannelWriter {
        self.guard.writer.clone()
    }

    /// A handle for checking and awaiting a cancel or a shutdown.
    pub fn signals(&self) -> Signals {
        self.pending.signals()
    }

    /// The same as [`Responder::add_trailer`].
    pub fn add_trailer(&mut self, name: &str, value: impl AsRef<[u8]>) -> Result<()> {
        self.pending.metadata_mut().trailers.add(name, value.as_ref())
    }

    /// Ends the stream, and gives back the responder.
    pub fn close(self) -> Responder<Streamed> {
        self.end(true)
    }

    /// Ends the stream and answers. With an error, the client's read of the stream ends in that
    /// error too, so it cannot take the records for all that there were.
    pub fn answer(self, outcome: Result<impl AsRef<[u8]>>) {
        self.end(outcome.is_ok()).answer(outcome);
    }

    fn end(self, is_whole: bool) -> Responder<Streamed> {
        let Self { mut guard, pending } = self;
        guard.is_whole = is_whole;
        mem::drop(guard);
        Responder::from_pending(pending)
    }
}

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        let SubChannelWriter { session, outflow } = &self.writer;
        let lane = outflow.retire_lane();
        let flags = if self.is_whole && !outflow.is_stopped() { 0 } else { ABORTED };
        // Writers are stopped while the outbox is held, so no record can follow the end.
        let mut wakeups = Wakeups::default();
        let mut outgoing = session.outbox.lock();
        session.update(&mut wakeups, |table, wakeups| table.close(outflow.id, lane, wakeups));
        outgoing.signal(Header { flags, ..Header::new(Kind::End, outflow.id) });
    }
}

impl Deref for SubChannel {
    type Target = SubChannelWriter;

    fn deref(&self) -> &SubChannelWriter {
        &self.guard.writer
    }
}

impl SubChannelWriter {
    /// Writes a record. An inline handler gets `WOULD_DEADLOCK` instead of a wait.
    #[inline]
    pub fn write(&self, record: impl AsRef<[u8]>) -> Result<()> {
        self.write_by(record.as_ref(), Deadline::Never)
    }

    /// Writes a record, or fails with `WOULD_BLOCK`.
    pub fn try_write(&self, record: impl AsRef<[u8]>) -> Result<()> {
        self.write_by(record.as_ref(), Deadline::Now)
    }

    /// Writes a record, or fails with `TIMED_OUT`.
    pub fn write_timeout(&self, record: impl AsRef<[u8]>, timeout: Duration) -> Result<()> {
        self.write_by(record.as_ref(), Deadline::after(timeout))
    }

    /// Writes a record. If the future is dropped before it is ready, nothing has been written.
    pub async fn write_async(&self, record: impl AsRef<[u8]>) -> Result<()> {
        let Self { session, outflow } = self;
        self.until(move |waker| outflow.poll_write(session, record.as_ref(), waker)).await
    }

    /// Writes a record, or writes nothing and is `Pending`, for a hand-written future.
    pub fn poll_write(&self, context: &Context<'_>, record: impl AsRef<[u8]>) -> Poll<Result<()>> {
        let outcome =
            self.outflow.poll_write(&self.session, record.as_ref(), Some(context.waker()));
        outcome.map_or(Poll::Pending, Poll::Ready)
    }

    /// Writes `records` in order, several times faster than one by one if they are small. The
    /// client reads them one by one as usual.
    ///
    /// They are gathered before they are sent, so the iterator should not wait. After an error,
    /// some of them may have been written.
    ///
    /// ```
    /// # fn scan(records: &ringport_endpoint::SubChannel) -> ringport_wire::Result<()> {
    /// records.write_many((0..1_000_000u64).map(u64::to_le_bytes))
    /// # }
    /// ```
    pub fn write_many(&self, records: impl IntoIterator<Item: AsRef<[u8]>>) -> Result<()> {
        let (Self { session, outflow }, mut packer) = (self, self.packer(records.into_iter()));
        while let Some(message) = packer.next_message() {
            session.wait(Deadline::Never, |waker| {
                outflow.poll_write_packed(session, message, waker)
            })?;
        }
        Ok(())
    }

    /// The async form of [`Self::write_many`]. If the future is dropped, some of the records may
    /// have been written.
    pub async fn write_many_async(
        &self,
        records: impl IntoIterator<Item: AsRef<[u8]>>,
    ) -> Result<()> {
        let (Self { session, outflow }, mut packer) = (self, self.packer(records.into_iter()));
        while let Some(message) = packer.next_message() {
            self.until(|waker| outflow.poll_write_packed(session, message, waker)).await?;
        }
        Ok(())
    }

    fn packer<Records: Iterator<Item: AsRef<[u8]>>>(&self, records: Records) -> Packer<Records> {
        let Core { identity, server, .. } = &*self.session;
        Packer::new(records, identity.extensions.batches, server.terms.max_message)
    }

    /// Writes a record of `len` bytes in place: `fill` is given the very memory that the client
    /// will read, if the link is shared memory and `len` is from 2 KiB to half a window.
    ///
    /// `fill` must set every byte, since the buffer may hold this stream's earlier records. Other
    /// writers of large records wait while it runs, so it must not write to this sub-channel.
    pub fn write_with(&self, len: usize, fill: impl FnOnce(&mut [u8])) -> Result<()> {
        self.fill_by(len, fill, Deadline::Never)
    }

    /// Like [`Self::write_with`], or fails with `WOULD_BLOCK` without calling `fill`.
    pub fn try_write_with(&self, len: usize, fill: impl FnOnce(&mut [u8])) -> Result<()> {
        self.fill_by(len, fill, Deadline::Now)
    }

    /// The async form of [`Self::write_with`].
    pub async fn write_with_async(&self, len: usize, fill: impl FnOnce(&mut [u8])) -> Result<()> {
        let (Self { session, outflow }, mut fill) = (self, Some(fill));
        self.until(move |waker| outflow.poll_fill(session, len, &mut fill, waker)).await
    }

    async fn until(
        &self,
        mut poll: impl FnMut(Option<&Waker>) -> Option<Result<()>>,
    ) -> Result<()> {
        cooperate().await;
        let mut registration =
            WakerRegistration::new(|waker| self.outflow.prune(&self.session, waker));
        poll_fn(|context| registration.note(context.waker(), poll(Some(context.waker())))).await
    }

    fn write_by(&self, record: &[u8], deadline: Deadline) -> Result<()> {
        let Self { session, outflow } = self;
        session.wait(deadline, |waker| outflow.poll_write(session, record, waker))
    }

    fn fill_by(&self, len: usize, fill: impl FnOnce(&mut [u8]), deadline: Deadline) -> Result<()> {
        let (Self { session, outflow }, mut fill) = (self, Some(fill));
        session.wait(deadline, |waker| outflow.poll_fill(session, len, &mut fill, waker))
    }
}

impl fmt::Debug for SubChannel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SubChannel").field(&self.guard.writer).finish()
    }
}

impl fmt::Debug for SubChannelWriter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut writer = f.debug_struct("SubChannelWriter");
        writer.field("session", &self.session.id).field("id", &self.outflow.id.0).finish()
    }
}
