//! A gRPC call that any number of threads and tasks may wait on at once, each for something else.
//!
//! One future, the *reader*, starts the request and reads what comes into a [`Received`]. A waiter that
//! does not find there what it wants polls the reader, and is woken whenever that is. So a call needs no
//! thread or task of its own, and a wait that is given up loses nothing.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};

use pyo3::prelude::*;
use ringport::{Call, Metadata, Result};
use ringport_common::sync::{Waiters, WakerRegistration, Wakeups, lock};
use ringport_grpc::protocol::{Ending, status};
use ringport_ipc::fork::Generation;
use ringport_ipc::wait::block_on;
use ringport_wire::Deadline;

use super::{Status, UnsentCall, not_one_response};
use crate::buffer::Buffer;
use crate::call::UploadWriter;
use crate::gil;
use crate::metadata::Pairs;
use crate::operation::{BlockingBudget, Operation};

/// Bytes of messages that are read at one go. No more are read while any wait to be taken.
const BATCH_BYTES: usize = 64 << 10;
/// Bytes that a message counts as beyond its length, so that a batch of empty ones ends too.
const MESSAGE_OVERHEAD: usize = 256;

/// Dropping it, and every operation that it has given, cancels the call.
#[pyclass(frozen, module = "ringport._native")]
pub(crate) struct GrpcCall(Arc<Shared>);

struct Shared {
    /// `None` once the call has ended. Its lock is taken before that of `received`.
    reader: Mutex<Option<Pin<Box<dyn Future<Output = Ending> + Send>>>>,
    received: Arc<Mutex<Received>>,
    waiters: Arc<WakeAll>,
    has_one_response: bool,
    generation: Generation,
}

#[derive(Default)]
struct Received {
    is_started: bool,
    upload: Option<UploadWriter>,
    headers: Option<Metadata>,
    messages: VecDeque<Vec<u8>>,
    ending: Option<Ending>,
    /// The reader has stopped after a change, and has left no waker.
    is_paused: bool,
}

#[derive(Default)]
struct WakeAll(Mutex<Waiters>);

impl GrpcCall {
    pub(super) fn start(
        py: Python<'_>,
        unsent: UnsentCall,
        request: Option<Buffer>,
        has_one_response: bool,
    ) -> Self {
        let received = Arc::<Mutex<Received>>::default();
        let reader = read(unsent, request, has_one_response, Arc::clone(&received));
        let shared = Shared {
            reader: Mutex::new(Some(Box::pin(reader))),
            received,
            waiters: Arc::default(),
            has_one_response,
            generation: Generation::current(),
        };
        gil::detach(py, || shared.look(|received| received.is_started.then_some(())));
        Self(Arc::new(shared))
    }

    /// What `find` gives with no further reading. A forked child finds nothing.
    fn take<T>(&self, find: impl Fn(&mut Received) -> Option<T>) -> Option<T> {
        self.0.generation.is_current().then(|| self.0.find(find))?
    }

    fn wait_for<T>(
        &self,
        find: impl Fn(&mut Received) -> Option<T> + Send + Sync + 'static,
    ) -> Operation
    where
        T: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        let shared = Arc::clone(&self.0);
        Operation::new(async move |budget: BlockingBudget| {
            shared.generation.check("call")?;
            let block = |time| {
                let deadline = Deadline::after(time);
                let poll = |waker: Option<&Waker>| shared.poll(&find, Some(waker?));
                block_on(deadline, poll).ok_or_else(|| deadline.missed())
            };
            if let Some(found) = budget.try_block(block) {
                return found;
            }
            let prune = |waker: &Waker| {
                shared.generation.is_current() && lock(&shared.waiters.0).prune(waker)
            };
            let mut registration = WakerRegistration::new(prune);
            let poll = |context: &mut Context<'_>| {
                registration.note(context.waker(), shared.poll(&find, Some(context.waker())))
            };
            Ok(poll_fn(poll).await)
        })
    }
}

#[pymethods]
impl GrpcCall {
    /// Whether the request has been sent. If not, somebody has to wait for `started`.
    fn is_started(&self) -> bool {
        self.take(|it| it.is_started.then_some(())).is_some()
    }

    /// Resolves when the request has been sent, or the call has failed.
    fn started(&self) -> Operation {
        self.wait_for(|it| (it.is_started || it.ending.is_some()).then_some(()))
    }

    /// The writer of a stream of requests, for the first who asks once the call has started.
    fn take_upload(&self) -> Option<UploadWriter> {
        self.take(|it| it.upload.take())
    }

    /// The single response of a call that has succeeded, for the first who asks.
    fn take_response(&self) -> Option<Vec<u8>> {
        let is_ok = |it: &Received| it.ending.as_ref().is_some_and(|it| it.code == status::OK);
        self.take(|it| (self.0.has_one_response && is_ok(it)).then(|| it.messages.pop_front())?)
    }

    /// Whether the status is known, with no further reading.
    fn has_ended(&self) -> bool {
        self.take(|it| it.ending.as_ref().map(drop)).is_some()
    }

    fn headers(&self) -> Operation {
        self.wait_for(|it| {
            let of_ending = || it.ending.as_ref().map(|ending| ending.headers.clone());
            it.headers.clone().or_else(of_ending).map(Pairs)
        })
    }

    /// The next message, if one has been read already.
    fn take_message(&self) -> Option<Vec<u8>> {
        self.take(|it| it.messages.pop_front())
    }

    /// Gives the next message, or `None` at the end.
    fn next_message(&self) -> Operation {
        self.wait_for(|it| {
            it.messages.pop_front().map(Some).or_else(|| it.ending.as_ref().map(|_| None))
        })
    }

    /// Gives the status as soon as it is known, whether or not messages are still to be taken.
    fn status(&self) -> Operation {
        self.wait_for(|it| it.ending.clone().map(Status))
    }

    /// Gives the status once the call is done: it has ended, and any stream has been taken.
    fn done(&self) -> Operation {
        let has_one_response = self.0.has_one_response;
        self.wait_for(move |it| it.status_if_done(has_one_response))
    }

    /// The status, if the call is done.
    fn status_if_done(&self, py: Python<'_>) -> Option<Status> {
        let Self(shared) = self;
        gil::detach(py, || shared.look(|it| it.status_if_done(shared.has_one_response)))
    }

    /// Ends the call with this status, unless it is done. Returns whether it did.
    fn cancel(&self, py: Python<'_>, code: u8, details: String) -> bool {
        let Self(shared) = self;
        if !shared.generation.is_current() || self.status_if_done(py).is_some() {
            return false;
        }
        gil::detach(py, || {
            let (mut reader, mut received) = (lock(&shared.reader), lock(&shared.received));
            if received.status_if_done(shared.has_one_response).is_some() {
                return false;
            }
            received.messages.clear();
            received.end(Ending::local(code, details));
            let (unfinished, upload) = (reader.take(), received.upload.take());
            drop((received, reader));
            drop((unfinished, upload));
            shared.waiters.wake_by_ref();
            true
        })
    }
}

impl Shared {
    /// What `find` gives once the reader has gone as far as it can, or has to. After `None`, `waker`
    /// fires when it is worth trying again.
    fn poll<T>(
        &self,
        find: impl Fn(&mut Received) -> Option<T>,
        waker: Option<&Waker>,
    ) -> Option<T> {
        loop {
            if let Some(found) = self.find(&find) {
                return Some(found);
            }
            // The waker is left before the second look, so that no change by another waiter is missed.
            lock(&self.waiters.0).register(waker);
            let mut reader = lock(&self.reader);
            if let Some(found) = self.find(&find) {
                return Some(found);
            }
            let wake_all = Waker::from(Arc::clone(&self.waiters));
            let polled = reader.as_mut()?.as_mut().poll(&mut Context::from_waker(&wake_all));
            let mut received = lock(&self.received);
            match polled {
                Poll::Ready(ending) => {
                    received.end(ending);
                    *reader = None;
                }
                Poll::Pending if std::mem::take(&mut received.is_paused) => {}
                Poll::Pending => return None,
            }
            drop((received, reader));
            self.waiters.wake_by_ref();
        }
    }

    /// Like [`Shared::poll`], for a caller who will not wait.
    fn look<T>(&self, find: impl Fn(&mut Received) -> Option<T>) -> Option<T> {
        // A first poll may only have given way to other tasks.
        let poll = || self.poll(&find, None);
        self.generation.is_current().then(|| poll().or_else(poll))?
    }

    /// Runs `find`, and wakes the waiters if that takes the last message, which some wait for.
    fn find<T>(&self, find: impl Fn(&mut Received) -> Option<T>) -> Option<T> {
        let mut received = lock(&self.received);
        let had_messages = !received.messages.is_empty();
        let found = find(&mut received);
        if had_messages && received.messages.is_empty() {
            drop(received);
            self.waiters.wake_by_ref();
        }
        found
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        if !self.generation.is_current() {
            // Another thread of the parent may have been halfway through either.
            std::mem::forget((std::mem::take(&mut self.reader), Arc::clone(&self.received)));
        }
    }
}

impl Wake for WakeAll {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let mut wakeups = Wakeups::default();
        wakeups.take(&mut lock(&self.0));
    }
}

impl Received {
    fn end(&mut self, mut ending: Ending) {
        if let Some(headers) = self.headers.clone().filter(|_| ending.headers.is_empty()) {
            ending.headers = headers;
        }
        self.ending = Some(ending);
    }

    fn status_if_done(&self, has_one_response: bool) -> Option<Status> {
        let is_taken = has_one_response || self.messages.is_empty();
        self.ending.as_ref().filter(|_| is_taken).cloned().map(Status)
    }
}

/// Makes a `change`, and lets the waiter who polls the reader see whether that was enough.
async fn publish(received: &Mutex<Received>, change: impl FnOnce(&mut Received)) {
    let mut change = Some(change);
    poll_fn(|_| {
        let Some(change) = change.take() else { return Poll::Ready(()) };
        let mut received = lock(received);
        change(&mut received);
        received.is_paused = true;
        Poll::Pending
    })
    .await;
}

async fn read(
    mut unsent: UnsentCall,
    request: Option<Buffer>,
    has_one_response: bool,
    received: Arc<Mutex<Received>>,
) -> Ending {
    let deadline = unsent.deadline;
    let failed = |error| Ending::of(Err(error), deadline).0;
    let started = match request {
        Some(request) => unsent.builder().submit_async(&*request).await.map(|call| (None, call)),
        None => {
            let started = unsent.builder().duplex_async("").await;
            started.map(|(writer, call)| (Some(UploadWriter::new(writer, &call)), call))
        }
    };
    let (upload, mut call) = match started {
        Ok(started) => started,
        Err(error) => return failed(error),
    };
    publish(&received, |it| (it.is_started, it.upload) = (true, upload)).await;
    match call.headers_async().await {
        Ok(headers) => publish(&received, |it| it.headers = Some(headers)).await,
        Err(error) => return failed(error),
    }
    loop {
        if !has_one_response && let Err(error) = wait_until_wanted(&mut call, &received).await {
            lock(&received).messages.clear();
            return failed(error);
        }
        let Some(batch) = next_batch(&mut call).await else { break };
        let too_large = batch.iter().position(|message| unsent.check_size(message).is_err());
        let refusal = too_large.and_then(|index| unsent.check_size(&batch[index]).err());
        let accepted = batch.into_iter().take(too_large.unwrap_or(usize::MAX));
        publish(&received, |it| it.messages.extend(accepted)).await;
        if let Some(refusal) = refusal {
            return refusal;
        } else if has_one_response && lock(&received).messages.len() > 1 {
            return not_one_response();
        }
    }
    let (ending, last) = Ending::of(call.wait_async().await, deadline);
    if let Some(Err(refusal)) = last.as_ref().map(|message| unsent.check_size(message)) {
        return refusal;
    }
    let messages = &mut lock(&received).messages;
    messages.extend(last);
    match has_one_response && ending.code == status::OK && messages.len() != 1 {
        true => not_one_response(),
        false => ending,
    }
}

/// Waits until every message has been taken, or the answer has come, behind which there is at most a
/// window of them. It fails if the deadline comes first.
async fn wait_until_wanted(call: &mut Call, received: &Mutex<Received>) -> Result<()> {
    let mut answered = pin!(call.answered());
    poll_fn(|context| {
        let is_empty = lock(received).messages.is_empty();
        if is_empty { Poll::Ready(Ok(())) } else { answered.as_mut().poll(context) }
    })
    .await
}

/// The next record and those that have come behind it. An error is left for the answer to give.
async fn next_batch(call: &mut Call) -> Option<Vec<Vec<u8>>> {
    let (mut batch, mut bytes) = (Vec::new(), 0);
    let mut record = Some(call.next_record_async().await.ok()??);
    while let Some(message) = record {
        bytes += message.len() + MESSAGE_OVERHEAD;
        batch.push(message.to_vec());
        record = if bytes < BATCH_BYTES { call.try_next_record().ok().flatten() } else { None };
    }
    Some(batch)
}
