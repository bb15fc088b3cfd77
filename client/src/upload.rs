//! A request's stream of records to the server.

use std::task::{Context, Poll, Waker};
use std::time::Duration;

use ringport_common::sync::Wakeups;
use ringport_wire::batch::Packer;
use ringport_wire::frame::{ABORTED, Header, Kind};
use ringport_wire::{Code, Deadline, Error, Result};

use crate::Canceller;
use crate::session::{Check, Pause, State, cooperate, timed_out};

/// Streams records to the service. See [`RequestBuilder::duplex`](crate::RequestBuilder::duplex).
///
/// A write waits while the service is a window behind. It fails with the request's error if that
/// has failed, and with `STREAM_CLOSED` if the service wants no more. Dropping the writer without
/// [`UploadWriter::finish`] tells the service that the records are not all there.
///
/// ```
/// # use ringport_client::Client;
/// # use ringport_endpoint::Server;
/// # use ringport_endpoint::Request;
/// # use ringport_wire::{Error, Result};
/// # let folder = tempfile::tempdir().unwrap();
/// # let address = &folder.path().join("db").display().to_string();
/// fn join(request: &mut Request) -> Result<Vec<u8>> {
///     let mut upload = request.take_upload().ok_or_else(|| Error::failed("use `duplex`"))?;
///     let mut joined = Vec::new();
///     while let Some(record) = upload.next_record()? {
///         joined.extend_from_slice(record);
///     }
///     Ok(joined)
/// }
///
/// let server = Server::builder()
///     .service("join", |mut request, responder| responder.answer(join(&mut request)))
///     .listen(address)?;
/// let client = Client::connect(server.address())?;
///
/// let (mut upload, call) = client.request("join").duplex("")?;
/// upload.write("ring")?;
/// upload.write("port")?;
/// upload.finish();
/// assert_eq!(call.wait()?, "ringport");
/// # Ok::<(), Error>(())
/// ```
#[derive(Debug)]
#[must_use = "dropping an upload abandons it"]
pub struct UploadWriter {
    request: Canceller,
    deadline: Deadline,
    end_flags: u8,
}

impl UploadWriter {
    pub(crate) fn new(request: Canceller, deadline: Deadline) -> Self {
        Self { request, deadline, end_flags: ABORTED }
    }

    /// Writes a record.
    pub fn write(&mut self, record: impl AsRef<[u8]>) -> Result<()> {
        self.write_by(0, record.as_ref(), Deadline::Never)
    }

    /// Writes a record, or fails with `WOULD_BLOCK`.
    pub fn try_write(&mut self, record: impl AsRef<[u8]>) -> Result<()> {
        self.write_by(0, record.as_ref(), Deadline::Now)
    }

    /// Writes a record, or fails with `TIMED_OUT`, after which the request goes on.
    pub fn write_timeout(&mut self, record: impl AsRef<[u8]>, timeout: Duration) -> Result<()> {
        self.write_by(0, record.as_ref(), Deadline::after(timeout))
    }

    /// Writes a record. If the future is dropped before it is ready, nothing has been written.
    pub async fn write_async(&mut self, record: impl AsRef<[u8]>) -> Result<()> {
        self.write_when_room(0, record.as_ref()).await
    }

    /// Writes `records` in order, several times faster than one by one if they are small. The
    /// service reads them one by one as usual.
    ///
    /// They are gathered before they are sent, so the iterator should not wait. After an error,
    /// some of them may have been written.
    pub fn write_many(&mut self, records: impl IntoIterator<Item: AsRef<[u8]>>) -> Result<()> {
        let mut packer = self.packer(records.into_iter());
        while let Some((flags, body)) = packer.next_message() {
            self.write_by(flags, body, Deadline::Never)?;
        }
        Ok(())
    }

    /// The async form of [`Self::write_many`]. If the future is dropped, some of the records may
    /// have been written.
    pub async fn write_many_async(
        &mut self,
        records: impl IntoIterator<Item: AsRef<[u8]>>,
    ) -> Result<()> {
        let mut packer = self.packer(records.into_iter());
        while let Some((flags, body)) = packer.next_message() {
            self.write_when_room(flags, body).await?;
        }
        Ok(())
    }

    /// Writes a record, or writes nothing and is `Pending`, for a hand-written future.
    pub fn poll_write(
        &mut self,
        context: &Context<'_>,
        record: impl AsRef<[u8]>,
    ) -> Poll<Result<()>> {
        self.check(record.as_ref())?;
        let room = self.request.session.poll(context, self.has_room());
        room.map(|room| room.and_then(|()| self.send(0, record.as_ref())))
    }

    /// Ends the stream: these were all the records.
    pub fn finish(mut self) {
        self.end_flags = 0;
    }

    /// The most bytes that the server allows in a record.
    pub fn max_message(&self) -> usize {
        self.request.session.terms.max_message as usize
    }

    fn packer<Records: Iterator<Item: AsRef<[u8]>>>(&self, records: Records) -> Packer<Records> {
        let session = &self.request.session;
        Packer::new(records, session.extensions.batches, session.terms.max_message)
    }

    async fn write_when_room(&mut self, flags: u8, record: &[u8]) -> Result<()> {
        cooperate().await;
        self.check(record)?;
        let has_room = self.request.session.wait_async(self.deadline, self.has_room()).await?;
        has_room.ok_or_else(|| self.handle_timeout(Deadline::Never))?;
        self.send(flags, record)
    }

    fn write_by(&mut self, flags: u8, record: &[u8], deadline: Deadline) -> Result<()> {
        self.check(record)?;
        let pause = Pause::Until(deadline.min(self.deadline));
        self.request
            .session
            .wait(pause, self.has_room())
            .ok_or_else(|| self.handle_timeout(deadline))?;
        self.send(flags, record)
    }

    fn check(&self, record: &[u8]) -> Result<()> {
        self.request.session.check_process()?;
        self.request.session.terms.check_message("record", record.len())?;
        if self.deadline.has_passed() { Err(self.handle_timeout(Deadline::Never)) } else { Ok(()) }
    }

    /// A check that passes when a record can be sent, and also when the upload has ended.
    fn has_room(&self) -> impl Check<State, ()> + use<'_> {
        let Canceller { session, key, .. } = &self.request;
        |state: &mut State, waker: Option<&Waker>, _: &mut Wakeups| {
            let window = state.table.find(*key).and_then(|slot| slot.upload);
            if window.is_none_or(|window| window.is_open() && session.has_room(waker)) {
                return Some(());
            }
            state.table.register_waker(*key, waker);
            None
        }
    }

    fn send(&self, flags: u8, record: &[u8]) -> Result<()> {
        self.send_frame(Header { flags, ..Header::new(Kind::Record, self.request.key.id) }, record)
    }

    fn send_frame(&self, header: Header, record: &[u8]) -> Result<()> {
        let Canceller { session, key, .. } = &self.request;
        // While the outbox is held, no later request in the same slot can get ahead of this.
        let mut outgoing = session.outbox.lock();
        session.with_state(|state, _| {
            let closed = || Error::new(Code::StreamClosed, "the service wants no more records");
            let slot = state.table.find(*key).ok_or_else(closed)?;
            let spent = slot.upload.as_mut().map(|window| window.spend(record.len()));
            spent.ok_or_else(|| slot.error().unwrap_or_else(closed))
        })?;
        outgoing.send(header, record);
        drop(outgoing);
        session.schedule_flush();
        Ok(())
    }

    #[cold]
    fn handle_timeout(&self, deadline: Deadline) -> Error {
        if !self.deadline.has_passed() {
            return self.request.session.missed(deadline);
        }
        self.request.cancel();
        timed_out()
    }
}

impl Drop for UploadWriter {
    fn drop(&mut self) {
        if self.request.session.check_process().is_ok() {
            let end =
                Header { flags: self.end_flags, ..Header::new(Kind::End, self.request.key.id) };
            let _ = self.send_frame(end, &[]);
        }
    }
}
