//! A request in flight, on the client's side.

use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyTuple};
use ringport::{Canceller, Result};

use crate::buffer::Buffer;
use crate::error::OrRaise;
use crate::exclusive::Exclusive;
use crate::metadata::{self, Pairs};
use crate::operation::{BlockingBudget, Operation};

/// Becomes the tuple of a reply's body, its blobs, and its headers and trailers.
pub(crate) struct Reply(pub(crate) ringport::Reply);

impl<'py> IntoPyObject<'py> for Reply {
    type Target = PyTuple;
    type Output = Bound<'py, PyTuple>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        let (body, blobs) = (PyBytes::new(py, &self.0), crate::blob::views(py, self.0.blobs())?);
        (body, blobs, metadata::of_answer(py, self.0.headers(), self.0.trailers())?)
            .into_pyobject(py)
    }
}

pub(crate) async fn wait_for_reply(
    mut call: ringport::Call,
    budget: BlockingBudget,
) -> Result<Reply> {
    match budget.try_block(|time| call.wait_timeout(time)) {
        Some(answer) => answer.map(Reply),
        None => call.wait_async().await.map(Reply),
    }
}

pub(crate) async fn next_record(
    call: &mut ringport::Call,
    budget: BlockingBudget,
) -> Result<Option<Vec<u8>>> {
    let own = |record: Option<&[u8]>| record.map(<[u8]>::to_vec);
    match budget.try_block(|time| call.next_record_timeout(time).map(own)) {
        Some(record) => record,
        None => call.next_record_async().await.map(own),
    }
}

#[pyclass(frozen, module = "ringport._native")]
pub(crate) struct Call {
    call: Exclusive<ringport::Call>,
    canceller: Canceller,
}

impl Call {
    pub(crate) fn new(call: ringport::Call) -> Self {
        Self { canceller: call.canceller(), call: Exclusive::new("call", call) }
    }
}

#[pymethods]
impl Call {
    fn next_record(&self, py: Python<'_>) -> PyResult<Operation> {
        let mut call = self.call.acquire().or_raise(py)?;
        Ok(Operation::new(async move |budget| next_record(&mut call, budget).await))
    }

    fn headers(&self, py: Python<'_>) -> PyResult<Operation> {
        let mut call = self.call.acquire().or_raise(py)?;
        Ok(Operation::new(async move |budget: BlockingBudget| {
            match budget.try_block(|time| call.headers_timeout(time)) {
                Some(headers) => headers.map(Pairs),
                None => call.headers_async().await.map(Pairs),
            }
        }))
    }

    fn wait(&self, py: Python<'_>) -> PyResult<Operation> {
        let call = self.call.acquire().or_raise(py)?.into_inner();
        Ok(Operation::new(|budget| wait_for_reply(call, budget)))
    }

    fn cancel(&self) {
        self.canceller.cancel();
    }

    fn close(&self) {
        self.canceller.cancel();
        self.call.close();
    }
}

#[pyclass(frozen, module = "ringport._native")]
pub(crate) struct UploadWriter {
    upload: Exclusive<ringport::UploadWriter>,
    canceller: Canceller,
}

impl UploadWriter {
    pub(crate) fn new(upload: ringport::UploadWriter, call: &ringport::Call) -> Self {
        Self { upload: Exclusive::new("upload", upload), canceller: call.canceller() }
    }
}

#[pymethods]
impl UploadWriter {
    fn write(&self, py: Python<'_>, record: Buffer) -> PyResult<Operation> {
        let mut upload = self.upload.acquire().or_raise(py)?;
        Ok(Operation::new(async move |budget: BlockingBudget| {
            match budget.try_block(|time| upload.write_timeout(&*record, time)) {
                Some(outcome) => outcome,
                None => upload.write_async(&*record).await,
            }
        }))
    }

    fn finish(&self, py: Python<'_>) -> PyResult<()> {
        self.upload.acquire().map(|upload| upload.into_inner().finish()).or_raise(py)
    }

    fn cancel(&self) {
        self.canceller.cancel();
    }

    fn close(&self) {
        self.upload.close();
    }
}
