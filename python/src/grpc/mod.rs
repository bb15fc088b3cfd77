//! The native half of `ringport.grpc`: addresses, and the starting of calls.

mod call;

use std::time::Duration;

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use ringport::{Metadata, RequestBuilder, Result};
use ringport_grpc::address::Address;
use ringport_grpc::protocol::{self, Ending, METHOD, SERVICE, status};
use ringport_wire::Deadline;

pub(crate) use self::call::GrpcCall;
use crate::buffer::Buffer;
use crate::call::{next_record, wait_for_reply};
use crate::client::{Client, configure};
use crate::error::OrRaise;
use crate::metadata;
use crate::operation::{BlockingBudget, Operation};
use crate::options::{Options, Seconds};

/// An address that may have ringport's entries, a gRPC target, or both.
#[pyclass(frozen, module = "ringport._native")]
pub(crate) struct GrpcAddress(Address);

#[pymethods]
impl GrpcAddress {
    #[new]
    fn new(py: Python<'_>, text: &str) -> PyResult<Self> {
        Address::parse(text).map(Self).or_raise(py)
    }

    fn target(&self) -> Option<&str> {
        self.0.grpc.as_deref()
    }

    fn entries(&self, port: Option<u16>) -> Option<String> {
        self.0.entries(port)
    }

    fn may_have_companion(&self) -> bool {
        self.0.may_have_companion()
    }
}

/// A client that reconnects, and the most bytes that it takes in a message.
#[pyclass(frozen, module = "ringport._native")]
pub(crate) struct GrpcChannel {
    client: ringport::Client,
    max_receive: usize,
}

/// A call that has not been sent.
struct UnsentCall {
    client: ringport::Client,
    metadata: Metadata,
    deadline: Deadline,
    waits_for_ready: bool,
    max_receive: usize,
}

/// Becomes the tuple of a code, its details, the headers and the trailers.
#[derive(Clone)]
struct Status(Ending);

#[derive(IntoPyObject)]
enum UnaryOutcome {
    /// The call has succeeded, and nothing came beside its response.
    Response(Vec<u8>),
    Whole(Option<Vec<u8>>, Status),
}

#[pymethods]
impl GrpcChannel {
    /// Returns at once, and connects in the background.
    #[new]
    fn new(address: &str, options: &Bound<'_, PyDict>, max_receive: usize) -> PyResult<Self> {
        crate::log::forward_to_python();
        let settings = Options::new(options)?;
        let subject =
            "a channel, which always reconnects; give a call `wait_for_ready` and a timeout";
        settings.refuse(&["reconnect", "reconnect_timeout"], subject)?;
        let builder = configure(settings)?.reconnect_timeout(Duration::MAX);
        let client = builder.connect_in_background(address).or_raise(options.py())?;
        Ok(Self { client, max_receive })
    }

    fn client(&self) -> Client {
        Client(self.client.clone())
    }

    fn has_session(&self) -> bool {
        self.client.has_session()
    }

    fn has_failed(&self) -> bool {
        self.client.has_failed()
    }

    /// Blocks, for a second at most, until the address has been tried. A call reports any failure.
    fn wait_first_dials(&self, py: Python<'_>) {
        let _ = py.detach(|| self.client.wait_first_dials());
    }

    /// A whole unary call, for a caller who only waits for it.
    fn unary(
        &self,
        method: &str,
        request: Buffer,
        timeout: Option<Seconds>,
        metadata: Option<&Bound<'_, PyAny>>,
        waits_for_ready: bool,
        py: Python<'_>,
    ) -> PyResult<Operation> {
        let mut unsent = self.unsent_call(py, method, timeout, metadata, waits_for_ready)?;
        Ok(Operation::new(async move |budget| {
            let read = unsent.builder().call_with(&request, |call| read_unary(call, budget)).await;
            let (records, answer) =
                read.map_or_else(|e| (Vec::new(), Err(e)), |(it, reply)| (it, Ok(reply)));
            let (ending, last) = Ending::of(answer, unsent.deadline);
            let mut messages = records.into_iter().chain(last);
            let response = messages.next();
            let failure = match &response {
                _ if ending.code != status::OK => None,
                Some(only) if messages.next().is_none() => unsent.check_size(only).err(),
                _ => Some(not_one_response()),
            };
            let is_bare = ending.code == status::OK
                && ending.headers.is_empty()
                && ending.trailers.is_empty();
            Ok(match (response, failure) {
                (_, Some(failure)) => UnaryOutcome::Whole(None, Status(failure)),
                (Some(response), None) if is_bare => UnaryOutcome::Response(response),
                (response, None) => UnaryOutcome::Whole(response, Status(ending)),
            })
        }))
    }

    /// Starts a call of any kind. Without a `request`, its requests are a stream.
    #[allow(clippy::too_many_arguments, reason = "Python passes each, and a tuple would cost time")]
    fn start(
        &self,
        method: &str,
        request: Option<Buffer>,
        timeout: Option<Seconds>,
        metadata: Option<&Bound<'_, PyAny>>,
        waits_for_ready: bool,
        has_one_response: bool,
        py: Python<'_>,
    ) -> PyResult<GrpcCall> {
        let unsent = self.unsent_call(py, method, timeout, metadata, waits_for_ready)?;
        Ok(GrpcCall::start(py, unsent, request, has_one_response))
    }
}

impl GrpcChannel {
    fn unsent_call(
        &self,
        py: Python<'_>,
        method: &str,
        timeout: Option<Seconds>,
        pairs: Option<&Bound<'_, PyAny>>,
        waits_for_ready: bool,
    ) -> PyResult<UnsentCall> {
        let mut metadata = Metadata::default();
        metadata.add(METHOD, method.as_bytes()).or_raise(py)?;
        if let Some(pairs) = pairs {
            metadata::for_each_pair(pairs, |name, value| match protocol::is_reserved(name) {
                true => Ok(()),
                false => metadata.add(name, value),
            })?;
        }
        let (client, deadline) = (self.client.clone(), Deadline::after(timeout.map(|time| time.0)));
        Ok(UnsentCall {
            client,
            metadata,
            deadline,
            waits_for_ready,
            max_receive: self.max_receive,
        })
    }
}

impl UnsentCall {
    fn builder(&mut self) -> RequestBuilder<'_> {
        let request = self.client.request(SERVICE).timeout(self.deadline.remaining());
        request.fail_fast(!self.waits_for_ready).with_metadata(std::mem::take(&mut self.metadata))
    }

    fn check_size(&self, message: &[u8]) -> Result<(), Ending> {
        let (len, limit) = (message.len(), self.max_receive);
        if len <= limit {
            return Ok(());
        }
        let details = format!("CLIENT: Received message larger than max ({len} vs. {limit})");
        Err(Ending::local(status::RESOURCE_EXHAUSTED, details))
    }
}

/// The reply, and the first two records of a server that streams its response.
async fn read_unary(
    mut call: ringport::Call,
    budget: BlockingBudget,
) -> Result<(Vec<Vec<u8>>, ringport::Reply)> {
    let mut records = Vec::new();
    // An error of the stream is that of the answer.
    while let Ok(Some(record)) = next_record(&mut call, budget).await {
        records.push(record);
        if records.len() > 1 {
            call.stop_records();
        }
    }
    Ok((records, wait_for_reply(call, budget).await?.0))
}

fn not_one_response() -> Ending {
    Ending::local(status::INTERNAL, "the server did not send exactly one response")
}

impl<'py> IntoPyObject<'py> for Status {
    type Target = PyTuple;
    type Output = Bound<'py, PyTuple>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        let Ending { code, details, headers, trailers } = self.0;
        let pairs = |all| metadata::to_pairs(py, protocol::user_entries(all));
        (code, details, pairs(&headers)?, pairs(&trailers)?).into_pyobject(py)
    }
}
