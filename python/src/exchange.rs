//! A request in flight, on the server's side.

use std::sync::{Arc, Mutex};

use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyList, PyTuple};
use ringport::channel;
use ringport::{Code, Error, Peer, Request, Responder, Result, Signals, SubChannel, UploadReader};
use ringport_common::sync::lock;
use ringport_grpc::protocol as grpc;
use ringport_ipc::fork::Generation;

use crate::blob::{self, Attachment};
use crate::buffer::Buffer;
use crate::channel::Channel;
use crate::error::{OrRaise, invalid, raise};
use crate::exclusive::Exclusive;
use crate::operation::{BlockingBudget, Operation};
use crate::{gil, interpreter, metadata};

/// Calls a service's `function` with the exchange, which it answers then or later.
pub(crate) fn handle(function: &Py<PyAny>, request: Request, responder: Responder) {
    let mut waiting = Some(Exchange::new(request, responder));
    interpreter::with_gil_keeping_state(|py| {
        let exchange = waiting.take()?;
        let generation = exchange.generation;
        let outcome = interpreter::call(function.bind(py), (exchange,));
        handle_return(function.bind(py), generation, outcome.map(drop))
    });
    if let Some(exchange) = waiting {
        exchange.refuse(exiting());
    }
}

/// Calls the `function` of a service for channels with the exchange and the first channel.
pub(crate) fn handle_channel(function: Arc<Py<PyAny>>, request: Request, responder: Responder) {
    let (signals, generation) = (responder.signals(), Generation::current());
    let service = channel::service(move |request, channel| {
        let answer_state = Mutex::new(AnswerState::Delegated(signals.clone()));
        let exchange = Exchange { request, upload: None, answer_state, generation };
        let entered = interpreter::with_gil_keeping_state(|py| {
            let outcome = interpreter::call(function.bind(py), (exchange, Channel::new(channel)));
            Some(handle_return(function.bind(py), generation, outcome.map(drop)))
        });
        entered.map(drop).ok_or_else(exiting)
    });
    service(request, responder);
}

/// Deals with the `outcome` of a call to a service's `function`. If the function forked and this is
/// the child, it ends the process. Any other exception is a bug in this package, and is reported.
pub(crate) fn handle_return(
    function: &Bound<'_, PyAny>,
    generation: Generation,
    outcome: PyResult<()>,
) -> Option<()> {
    if !generation.is_current() {
        interpreter::end_forked_child(function.py(), outcome.err());
    }
    outcome.map_err(|bug| bug.write_unraisable(function.py(), Some(function))).ok()
}

fn exiting() -> Error {
    Error::new(Code::SessionClosed, "the server's process is exiting")
}

/// A request, and the means to answer it.
#[pyclass(frozen, module = "ringport._native")]
pub(crate) struct Exchange {
    request: Request,
    upload: Option<Exclusive<UploadReader>>,
    answer_state: Mutex<AnswerState>,
    generation: Generation,
}

/// How far the answer to a request has got.
enum AnswerState {
    NotStarted(Responder),
    Streaming(SubChannel),
    /// The request carries channels, and the channel layer answers it.
    Delegated(Signals),
    Done,
}

impl Exchange {
    pub(crate) fn new(mut request: Request, responder: Responder) -> Self {
        let upload = request.take_upload().map(|upload| Exclusive::new("upload", upload));
        let (answer_state, generation) =
            (Mutex::new(AnswerState::NotStarted(responder)), Generation::current());
        Self { request, upload, answer_state, generation }
    }

    /// Answers with `error`, marked as not run, unless the request has been answered.
    pub(crate) fn refuse(&self, error: Error) {
        self.answer_with(error.not_run());
    }

    fn answer_with(&self, error: Error) {
        match self.take_answer_state() {
            AnswerState::NotStarted(responder) if !error.may_have_run() => responder.refuse(error),
            AnswerState::NotStarted(responder) => responder.error(error),
            AnswerState::Streaming(records) => records.answer(Err::<&[u8], _>(error)),
            AnswerState::Delegated(_) | AnswerState::Done => {}
        }
    }

    fn send_reply(&self, py: Python<'_>, body: &[u8], blobs: Vec<Attachment>) {
        let answer_state = self.take_answer_state();
        gil::detach(py, || match answer_state {
            AnswerState::NotStarted(responder) => send(responder, body, blobs),
            AnswerState::Streaming(records) => send(records.close(), body, blobs),
            AnswerState::Delegated(_) | AnswerState::Done => {}
        });
    }

    fn take_answer_state(&self) -> AnswerState {
        if self.is_inherited() {
            return AnswerState::Done;
        }
        std::mem::replace(&mut *lock(&self.answer_state), AnswerState::Done)
    }

    /// Adds a header or a trailer. A request that carries channels has nobody to read either.
    fn add_to_answer(&self, is_header: bool, name: &str, value: &[u8]) -> Result<()> {
        self.generation.check("request")?;
        match &mut *lock(&self.answer_state) {
            AnswerState::NotStarted(responder) if is_header => responder.add_header(name, value),
            AnswerState::NotStarted(responder) => responder.add_trailer(name, value),
            AnswerState::Streaming(records) => records.add_trailer(name, value),
            AnswerState::Delegated(_) | AnswerState::Done => Ok(()),
        }
    }

    fn add_grpc_pairs(&self, is_header: bool, pairs: &Bound<'_, PyAny>) -> PyResult<()> {
        metadata::for_each_pair(pairs, |name, value| match grpc::is_reserved(name) {
            true => Ok(()),
            false => self.add_to_answer(is_header, name, value),
        })
    }

    /// `None` once the request has been answered, and in a forked child. The request then counts as
    /// both cancelled and stopping.
    fn signals(&self) -> Option<Signals> {
        if self.is_inherited() {
            return None;
        }
        match &*lock(&self.answer_state) {
            AnswerState::NotStarted(responder) => Some(responder.signals()),
            AnswerState::Streaming(records) => Some(records.signals()),
            AnswerState::Delegated(signals) => Some(signals.clone()),
            AnswerState::Done => None,
        }
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        if self.is_inherited() {
            let answer_state =
                std::mem::replace(&mut self.answer_state, Mutex::new(AnswerState::Done));
            std::mem::forget((answer_state, self.upload.take()));
        }
    }
}

fn send<Stage>(responder: Responder<Stage>, body: &[u8], blobs: Vec<Attachment>) {
    match blobs.into_iter().map(Attachment::into_blob).collect::<Result<Vec<_>>>() {
        Ok(blobs) => blobs.into_iter().fold(responder, Responder::attach).body(body),
        Err(error) => responder.error(error),
    }
}

#[pymethods]
impl Exchange {
    fn body<'py>(&self, py: Python<'py>) -> Bound<'py, PyBytes> {
        PyBytes::new(py, self.request.body())
    }

    fn blobs<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyTuple>> {
        blob::views(py, self.request.blobs())
    }

    fn service(&self) -> &str {
        self.request.service()
    }

    fn metadata<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyList>> {
        metadata::to_pairs(py, self.request.metadata().iter())
    }

    fn time_remaining(&self) -> Option<f64> {
        self.request.time_remaining().map(|time| time.as_secs_f64())
    }

    /// Answers a request whose time has run out while it waited. Returns whether it did.
    fn refuse_if_late(&self, py: Python<'_>) -> bool {
        self.request.check_time().map_err(|late| py.detach(|| self.refuse(late))).is_err()
    }

    /// Whether the request is cancelled, or its time has run out.
    fn is_given_up(&self) -> bool {
        self.request.check_time().is_err() || self.is_cancelled()
    }

    fn add_headers(&self, pairs: &Bound<'_, PyAny>) -> PyResult<()> {
        metadata::for_each_pair(pairs, |name, value| self.add_to_answer(true, name, value))
    }

    fn add_trailers(&self, pairs: &Bound<'_, PyAny>) -> PyResult<()> {
        metadata::for_each_pair(pairs, |name, value| self.add_to_answer(false, name, value))
    }

    fn send_headers(&self, py: Python<'_>) -> PyResult<()> {
        self.generation.check("request").or_raise(py)?;
        let sent = match &mut *lock(&self.answer_state) {
            AnswerState::NotStarted(responder) => responder.send_headers(),
            _ => Ok(()),
        };
        sent.or_raise(py)
    }

    /// A gRPC call's method, its request unless it has a stream of them, their compression, and the
    /// bytes of its metadata.
    fn grpc_call<'py>(
        &self,
        py: Python<'py>,
    ) -> (&str, Option<Bound<'py, PyBytes>>, Option<&str>, usize) {
        let (metadata, only) =
            (self.request.metadata(), self.upload.is_none().then(|| self.body(py)));
        let method = metadata.get(grpc::METHOD).unwrap_or_default();
        (method, only, metadata.get(grpc::ENCODING), metadata.as_wire().len())
    }

    fn grpc_metadata<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyList>> {
        metadata::to_pairs(py, grpc::user_entries(self.request.metadata()))
    }

    fn grpc_send_headers(&self, pairs: &Bound<'_, PyAny>) -> PyResult<()> {
        self.add_grpc_pairs(true, pairs).and_then(|()| self.send_headers(pairs.py()))
    }

    /// Whether the client is so far behind that a large reply had better wait, as a record.
    fn is_congested(&self) -> bool {
        !self.is_inherited()
            && matches!(&*lock(&self.answer_state), AnswerState::NotStarted(it) if it.is_congested())
    }

    /// Answers a gRPC call with a status, and with its last `message` if that is OK.
    fn grpc_finish(
        &self,
        py: Python<'_>,
        code: u8,
        details: &[u8],
        trailers: Option<&Bound<'_, PyAny>>,
        message: Option<Buffer>,
    ) -> PyResult<()> {
        trailers.map_or(Ok(()), |pairs| self.add_grpc_pairs(false, pairs))?;
        if message.is_none() || code != grpc::status::OK {
            self.add_to_answer(false, grpc::STATUS, code.to_string().as_bytes()).or_raise(py)?;
        }
        if code != grpc::status::OK {
            self.fail(py, Code::Failed.number(), details, true);
            return Ok(());
        }
        self.send_reply(py, message.as_deref().unwrap_or_default(), Vec::new());
        Ok(())
    }

    /// The fields of a `ringport.Session`.
    fn session<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let (session, fields) = (self.request.session(), PyDict::new(py));
        fields.set_item("id", session.id())?;
        fields.set_item("label", session.label())?;
        fields.set_item("link", session.link().to_string())?;
        fields.set_item("is_admin", session.is_admin())?;
        match session.peer() {
            Peer::Local { uid, gid, pid, .. } => {
                let ids = [("uid", uid), ("gid", gid), ("pid", pid)];
                ids.into_iter().try_for_each(|(name, id)| fields.set_item(name, id))?;
            }
            Peer::Network { address, certificate, .. } => {
                fields.set_item("address", (address.ip().to_string(), address.port()))?;
                fields.set_item("certificate", certificate.as_deref())?;
            }
            _ => {}
        }
        Ok(fields)
    }

    /// Whether this is a forked child's copy, which must leave the parent's link alone.
    fn is_inherited(&self) -> bool {
        !self.generation.is_current()
    }

    fn is_cancelled(&self) -> bool {
        self.signals().is_none_or(|signals| signals.is_cancelled())
    }

    fn is_stopping(&self) -> bool {
        self.signals().is_none_or(|signals| signals.is_stopping())
    }

    /// Waits until the request is cancelled. With `stopping`, a graceful shutdown will do too.
    fn signalled(&self, stopping: bool) -> Operation {
        let signals = self.signals();
        Operation::new(async move |budget: BlockingBudget| {
            let Some(signals) = signals else { return Ok(()) };
            // The blocking form fails for an inline handler, which would wait for its own thread.
            let wait = if stopping { Signals::wait_stopping } else { Signals::wait_cancelled };
            budget.try_block(|time| wait(&signals, time)).transpose()?;
            if stopping {
                signals.stopping().await
            } else {
                signals.cancelled().await
            }
            Ok(())
        })
    }

    fn has_upload(&self) -> bool {
        self.upload.is_some()
    }

    fn next_record(&self, py: Python<'_>) -> PyResult<Operation> {
        let upload = self.upload.as_ref().filter(|_| !self.is_inherited());
        let upload = upload.ok_or_else(|| invalid("the request has no upload in this process"));
        let mut upload = upload.and_then(Exclusive::acquire).or_raise(py)?;
        Ok(Operation::new(async move |budget: BlockingBudget| {
            let own = |record: Option<&[u8]>| record.map(<[u8]>::to_vec);
            match budget.try_block(|time| upload.next_record_timeout(time).map(own)) {
                Some(record) => record,
                None => upload.next_record_async().await.map(own),
            }
        }))
    }

    /// Writes a record, and opens the sub-channel if it is the first.
    fn write(&self, py: Python<'_>, record: Buffer) -> PyResult<Operation> {
        let records = match self.take_answer_state() {
            AnswerState::NotStarted(responder) => responder.open(),
            AnswerState::Streaming(records) => records,
            AnswerState::Delegated(_) | AnswerState::Done => {
                return Err(raise(py, &invalid("the request has been answered")));
            }
        };
        let writer = records.writer();
        *lock(&self.answer_state) = AnswerState::Streaming(records);
        Ok(Operation::new(async move |budget: BlockingBudget| {
            match budget.try_block(|time| writer.write_timeout(&*record, time)) {
                Some(outcome) => outcome,
                None => writer.write_async(&*record).await,
            }
        }))
    }

    fn reply(
        &self,
        py: Python<'_>,
        body: Buffer,
        blobs: Option<&Bound<'_, PyTuple>>,
    ) -> PyResult<()> {
        self.send_reply(py, &body, Attachment::gather(blobs)?);
        Ok(())
    }

    #[pyo3(signature = (code, message, may_have_run = true))]
    fn fail(&self, py: Python<'_>, code: u16, message: &[u8], may_have_run: bool) {
        py.detach(|| {
            self.answer_with(Error::from_wire(code, message).with_may_have_run(may_have_run))
        });
    }
}
