//! A request in flight.

mod canceller;
mod headers;
mod progress;
mod resend;
#[cfg(feature = "tokio")]
mod stream;

use std::fmt;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use ringport_common::sync::Wakeups;
use ringport_ipc::origin::{self, AbandonSubscription};
use ringport_wire::frame::{Header, Kind};
use ringport_wire::{Code, Deadline, Error, Result};

pub use self::canceller::Canceller;
use self::progress::{Fetched, Progress};
pub(crate) use self::resend::Resend;
use self::resend::Wanted;
use crate::Reply;
use crate::session::{Pause, RequestKey, SessionHandle, State, TimerKey, cooperate, timed_out};

/// A request in flight: first its records, if the service streams any, and then its reply.
///
/// Dropping it before the answer cancels the request. It keeps its session open.
///
/// ```
/// # use ringport_client::Client;
/// # use ringport_endpoint::Server;
/// # let folder = tempfile::tempdir().unwrap();
/// # let address = &folder.path().join("db").display().to_string();
/// let server = Server::builder()
///     .service("count", |_, responder| {
///         let records = responder.open();
///         let outcome = records.write_many(["one", "two"]);
///         records.answer(outcome.map(|()| "done"));
///     })
///     .listen(address)?;
/// let client = Client::connect(server.address())?;
///
/// let mut call = client.submit("count", "")?;
/// assert_eq!(call.next_record()?, Some(&b"one"[..]));
/// assert_eq!(call.next_record()?, Some(&b"two"[..]));
/// assert_eq!(call.next_record()?, None);
/// assert_eq!(call.wait()?, "done");
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[must_use = "dropping a call cancels it"]
pub struct Call {
    pub(crate) session: Arc<SessionHandle>,
    progress: Progress,
    deadline: Deadline,
    /// The request failed on this side and was cancelled, so whatever else arrives is too late.
    failure: Option<Error>,
    cancel_triggers: Option<Box<CancelTriggers>>,
    pub(crate) resend: Option<Box<Resend>>,
    #[cfg(feature = "tokio")]
    stream: Option<Box<stream::StreamState>>,
}

/// What can cancel a request while its caller is not waiting for it: its deadline, and the
/// abandoning of the request whose handler made this one.
#[derive(Default)]
struct CancelTriggers {
    expiry: Option<TimerKey>,
    _origin: Option<AbandonSubscription>,
}

impl Call {
    /// The call for the request `key`, which has been sent already.
    #[inline]
    pub(crate) fn new(session: Arc<SessionHandle>, key: RequestKey, deadline: Deadline) -> Self {
        let triggers =
            || Box::new(CancelTriggers { expiry: None, _origin: session.subscribe_to_origin(key) });
        Self {
            cancel_triggers: origin::is_serving().then(triggers),
            session,
            progress: Progress::new(key),
            deadline,
            failure: None,
            resend: None,
            #[cfg(feature = "tokio")]
            stream: None,
        }
    }

    /// Has the request cancelled at its deadline, even if nobody is waiting for it then.
    #[inline]
    pub(crate) fn start_deadline_timer(&mut self) {
        if let Deadline::At(instant) = self.deadline {
            let cancel_triggers = self.cancel_triggers.get_or_insert_default();
            if cancel_triggers.expiry.is_none() {
                cancel_triggers.expiry = self.session.expire_at(self.progress.key, instant);
            }
        }
    }

    /// The next record. It is borrowed until the next call, and a large one is read where the
    /// server wrote it.
    ///
    /// `None` means that the service closed the stream, or answered without one; [`Call::wait`]
    /// then gives the answer. A stream that was cut short ends in the request's error instead, or
    /// in `STREAM_CLOSED` if the service replied all the same.
    #[inline]
    pub fn next_record(&mut self) -> Result<Option<&[u8]>> {
        self.next_by(Deadline::Never)
    }

    /// The next record, or `WOULD_BLOCK`.
    pub fn try_next_record(&mut self) -> Result<Option<&[u8]>> {
        self.next_by(Deadline::Now)
    }

    /// The next record, or `TIMED_OUT`, after which the request goes on.
    pub fn next_record_timeout(&mut self, timeout: Duration) -> Result<Option<&[u8]>> {
        self.next_by(Deadline::after(timeout))
    }

    /// The next record. If the future is dropped before it is ready, no record is lost.
    pub async fn next_record_async(&mut self) -> Result<Option<&[u8]>> {
        cooperate().await;
        while !self.advance()? {
            let fetched = self.wait_for_step_async(Wanted::Records, Progress::fetch).await?;
            if !self.handle_fetched(fetched)? {
                return Ok(None);
            }
        }
        Ok(self.progress.record())
    }

    /// The next record, or `Pending`, for a hand-written future.
    pub fn poll_next_record(&mut self, context: &Context<'_>) -> Poll<Result<Option<&[u8]>>> {
        while !self.advance()? {
            ready!(self.poll_finish_resending(context.waker()))?;
            let check = |state: &mut State, waker: Option<&Waker>, wakeups: &mut Wakeups| {
                self.progress.poll(&Progress::fetch, state, waker, wakeups)
            };
            let fetched = ready!(self.session.poll(context, check))?;
            let fetched = fetched.map_err(|failure| self.fail(failure))?;
            if !self.handle_fetched(fetched)? {
                return Poll::Ready(Ok(None));
            }
        }
        Poll::Ready(Ok(self.progress.record()))
    }

    /// Waits for the reply. Records that have not been read are read and dropped.
    #[inline]
    pub fn wait(mut self) -> Result<Reply> {
        self.finish()
    }

    /// Like [`Call::wait`], without consuming the call. The call must not be used again.
    #[inline]
    pub(crate) fn finish(&mut self) -> Result<Reply> {
        self.check_usable()?;
        match self.session.read_reply_directly(self.progress.key, self.deadline) {
            Some(body) => {
                self.progress.is_released = true;
                Ok(Reply { body, blobs: Vec::new(), metadata: None })
            }
            None => self.wait_slow_path(),
        }
    }

    #[inline(never)]
    fn wait_slow_path(&mut self) -> Result<Reply> {
        loop {
            match self.wait_for_step(
                Wanted::Answer,
                Deadline::Never,
                Progress::take_answer_and_release,
            )? {
                Some(answer) => return answer,
                None => self.skip_records().or_else(|error| self.ignore_stream_error(error))?,
            }
        }
    }

    /// The reply, or `WOULD_BLOCK`. Records are kept, to be read before or after it; but a service
    /// that is a window ahead of them will not get as far as answering.
    pub fn try_wait(&mut self) -> Result<Reply> {
        self.wait_for_step(Wanted::Answer, Deadline::Now, Progress::take_answer)?
    }

    /// Like [`Call::try_wait`], or fails with `TIMED_OUT`, after which the request goes on.
    pub fn wait_timeout(&mut self, timeout: Duration) -> Result<Reply> {
        self.wait_for_step(Wanted::Answer, Deadline::after(timeout), Progress::take_answer)?
    }

    /// The async form of [`Call::wait`]. Dropping the future cancels the request.
    pub async fn wait_async(mut self) -> Result<Reply> {
        loop {
            match self
                .wait_for_step_async(Wanted::Answer, Progress::take_answer_and_release)
                .await?
            {
                Some(answer) => return answer,
                None => self
                    .skip_records_async()
                    .await
                    .or_else(|error| self.ignore_stream_error(error))?,
            }
        }
    }

    /// Tells the server that no more records are wanted, and drops those that have arrived. The
    /// request goes on to its answer.
    pub fn stop_records(&mut self) {
        if self.session.check_process().is_ok() && !self.progress.is_completed {
            self.session.with_state(|state, _| self.progress.complete(state));
            self.session.signal(Header::new(Kind::Complete, self.progress.key.id));
        }
    }

    /// Asks the service to stop. It still answers: with `CANCELLED`, or with a reply if it is too
    /// far along.
    pub fn cancel(&self) {
        self.canceller().cancel();
    }

    /// A handle with which another thread can cancel the request.
    pub fn canceller(&self) -> Canceller {
        let shared =
            self.resend.as_ref().map(|resend| resend.cancel_state.get_or_init(Arc::default));
        Canceller { cancel_state: shared.cloned(), ..self.canceller_of_this_try() }
    }

    fn canceller_of_this_try(&self) -> Canceller {
        Canceller { session: Arc::clone(&self.session), key: self.key(), cancel_state: None }
    }

    pub(crate) fn key(&self) -> RequestKey {
        self.progress.key
    }

    #[inline]
    fn next_by(&mut self, deadline: Deadline) -> Result<Option<&[u8]>> {
        while !self.advance()? {
            let fetched = self.wait_for_step(Wanted::Records, deadline, Progress::fetch)?;
            if !self.handle_fetched(fetched)? {
                return Ok(None);
            }
        }
        Ok(self.progress.record())
    }

    #[inline(never)]
    fn skip_records(&mut self) -> Result<()> {
        while self.next_record()?.is_some() {}
        Ok(())
    }

    async fn skip_records_async(&mut self) -> Result<()> {
        while self.next_record_async().await?.is_some() {}
        Ok(())
    }

    /// Ignores an `error` that only says how the stream ended, or that the wait was interrupted.
    /// Neither matters to a caller who waits for the answer.
    fn ignore_stream_error(&self, error: Error) -> Result<()> {
        match self.progress.is_completed || error.code() == Code::WouldBlock {
            true => Ok(()),
            false => Err(error),
        }
    }

    /// Moves on to the next record that has been fetched, and returns whether there is one. The
    /// caller no longer borrows the previous record, so the server can be given credit for it.
    #[inline]
    fn advance(&mut self) -> Result<bool> {
        self.session.check_process()?;
        if self.progress.advance_in_message() {
            return Ok(true);
        }
        if let Some(credit) = self.progress.release_record(self.session.terms.stream_window) {
            self.session.signal(credit);
        }
        Ok(self.progress.advance())
    }

    /// Handles the outcome of [`Progress::fetch`], and returns whether there are records to read.
    fn handle_fetched(&mut self, fetched: Fetched) -> Result<bool> {
        match fetched {
            // A stream that always has more would otherwise never meet its deadline.
            Fetched::Records { is_answered: false } if self.deadline.has_passed() => {
                Err(self.fail(timed_out()))
            }
            Fetched::Records { .. } => Ok(true),
            Fetched::Interrupted => Err(interrupted()),
            Fetched::End { had_stream, error } => {
                if had_stream {
                    self.stop_records();
                }
                error.map_or(Ok(false), Err)
            }
        }
    }

    #[inline]
    fn wait_for_step<T>(
        &mut self,
        wanted: Wanted,
        deadline: Deadline,
        step: impl Step<T>,
    ) -> Result<T> {
        if self.resend.is_some() {
            self.finish_resending(wanted, deadline)?;
        }
        self.check_usable()?;
        let check = |state: &mut State, waker: Option<&Waker>, wakeups: &mut Wakeups| {
            self.progress.poll(&step, state, waker, wakeups)
        };
        let value = self.session.wait(Pause::Until(deadline.min(self.deadline)), check);
        value.ok_or_else(|| self.handle_timeout(deadline))?.map_err(|failure| self.fail(failure))
    }

    async fn wait_for_step_async<T>(&mut self, wanted: Wanted, step: impl Step<T>) -> Result<T> {
        if self.resend.is_some() {
            Box::pin(self.finish_resending_async(wanted)).await?;
        }
        self.check_usable()?;
        self.start_deadline_timer();
        let progress = &mut self.progress;
        let check = move |state: &mut State, waker: Option<&Waker>, wakeups: &mut Wakeups| {
            progress.poll(&step, state, waker, wakeups)
        };
        let value = self.session.wait_async(self.deadline, check).await?;
        value.unwrap_or_else(|| Err(timed_out())).map_err(|failure| self.fail(failure))
    }

    #[inline]
    fn check_usable(&self) -> Result<()> {
        match &self.failure {
            Some(failure) => Err(failure.clone()),
            None => self.session.check_process(),
        }
    }

    /// The error for a wait until `deadline` that gave nothing. If the request's own deadline has
    /// passed, this also cancels the request.
    #[cold]
    fn handle_timeout(&mut self, deadline: Deadline) -> Error {
        if self.deadline.has_passed() {
            return self.fail(timed_out());
        }
        self.session.schedule_flush_after_timeout();
        self.session.missed(deadline)
    }

    #[cold]
    fn fail(&mut self, failure: Error) -> Error {
        self.failure = Some(failure.clone());
        self.cancel();
        self.stop_records();
        failure
    }

    #[inline(never)]
    fn abandon(&mut self) {
        if self.session.check_process().is_err() {
            return;
        }
        let key = self.progress.key;
        let (is_answered, has_stream) = self.session.with_state(|state, _| {
            let slot = state.table.slot(key);
            (slot.is_answered, slot.stream.is_some())
        });
        if !is_answered {
            self.session.cancel(key);
        }
        if !is_answered || has_stream {
            self.stop_records();
        }
        self.session.with_state(|state, wakeups| {
            // An upload's writer that waits as the leader has left no waker in the slot, so it is
            // woken through the alarm.
            if state.table.slot(key).upload.is_some() {
                wakeups.push(self.session.alarm.clone());
            }
            state.table.release(key, wakeups);
        });
    }
}

fn interrupted() -> Error {
    Error::new(Code::WouldBlock, "the wait was interrupted")
}

/// A method of [`Progress`] that checks the call's slot, and gives `None` if the caller has to
/// wait.
trait Step<T>: Fn(&mut Progress, &mut State, &mut Wakeups) -> Option<T> {}
impl<T, F: Fn(&mut Progress, &mut State, &mut Wakeups) -> Option<T>> Step<T> for F {}

impl Drop for Call {
    #[inline]
    fn drop(&mut self) {
        if let Some(timer) =
            self.cancel_triggers.as_ref().and_then(|cancel_triggers| cancel_triggers.expiry)
        {
            self.session.cancel_expiry(timer);
        }
        if !self.progress.is_released {
            self.abandon();
        }
    }
}

impl fmt::Debug for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let id = self.progress.key.id.0;
        f.debug_struct("Call").field("session", &self.session.id).field("id", &id).finish()
    }
}
