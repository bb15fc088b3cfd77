//! A session, and the starting of requests.

use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;
use pyo3::types::{PyDict, PyTuple};
use ringport::channel;
use ringport::pipeline::{Stages, compression};
use ringport::{ClientBuilder, ClientTls, Error, Metadata, RequestBuilder, Result};
use ringport_wire::Deadline;

use crate::blob::Attachment;
use crate::buffer::Buffer;
use crate::call::{Call, UploadWriter, wait_for_reply};
use crate::channel::Channel;
use crate::error::{OrRaise, invalid, raise};
use crate::gil::DropWithGil;
use crate::operation::Operation;
use crate::options::{Options, Seconds, TokenArgument, shutdown_mode};
use crate::reactor::Reactors;
use crate::wake_list::WakeList;

#[pyfunction]
pub(crate) fn connect(address: String, options: &Bound<'_, PyDict>) -> PyResult<Operation> {
    crate::log::forward_to_python();
    let builder = configure(Options::new(options)?)?;
    Ok(Operation::on_thread(move || builder.connect(&address).map(Client)))
}

pub(crate) fn configure(mut options: Options<'_>) -> PyResult<ClientBuilder> {
    let (py, mut b) = (options.py(), ringport::Client::builder());
    b = options.apply("label", b, |b, label: String| b.label(label))?;
    b = options.apply("token", b, |b, TokenArgument(token)| b.token(token))?;
    b = options.apply("admin", b, ClientBuilder::admin)?;
    b = options.apply("insecure", b, ClientBuilder::insecure)?;
    b = options.apply("connect_timeout", b, |b, Seconds(time)| b.connect_timeout(time))?;
    b = options.apply("keep_alive", b, |b, Seconds(time)| b.keep_alive(time))?;
    b = options.apply("busy_wait", b, |b, Seconds(time)| b.busy_wait(time))?;
    b = options.apply("reconnect", b, ClientBuilder::reconnect)?;
    b = options.apply("balance", b, ClientBuilder::balance)?;
    b = options.apply("reconnect_timeout", b, |b, Seconds(time)| b.reconnect_timeout(time))?;
    if let Some(name) = options.take::<String>("compress")? {
        b = b.stages(Stages::from(compression::by_name(&name).or_raise(py)?));
    }
    b = match (options.file("tls_ca")?, options.file("tls_cert")?, options.file("tls_key")?) {
        (None, None, None) => b,
        (Some(ca), None, None) => b.tls(ClientTls::new(&ca).or_raise(py)?),
        (Some(ca), Some(cert), Some(key)) => {
            b.tls(ClientTls::mutual(&cert, &key, &ca).or_raise(py)?)
        }
        _ => return Err(raise(py, &invalid("tls_cert and tls_key need each other, and tls_ca"))),
    };
    options.finish().map(|()| b)
}

#[pyclass(frozen, module = "ringport._native")]
pub(crate) struct Client(pub(crate) ringport::Client);

/// A request that has not been sent.
struct UnsentRequest {
    client: ringport::Client,
    service: DropWithGil<PyBackedStr>,
    timeout: Option<Seconds>,
    blobs: Vec<Attachment>,
    is_idempotent: bool,
    metadata: Metadata,
}

impl UnsentRequest {
    fn builder<'a>(&'a mut self) -> Result<RequestBuilder<'a>> {
        let request = self.client.request(&self.service).timeout(self.timeout.map(|time| time.0));
        let request = request.with_metadata(std::mem::take(&mut self.metadata));
        let attach =
            |request: RequestBuilder<'a>, blob: Attachment| Ok(request.attach(blob.into_blob()?));
        self.blobs
            .drain(..)
            .try_fold(request.idempotent(self.is_idempotent), attach)
            .map_err(Error::not_run)
    }
}

impl Client {
    pub(crate) fn handle(&self) -> ringport::Client {
        self.0.clone()
    }

    fn unsent_request(
        &self,
        service: PyBackedStr,
        timeout: Option<Seconds>,
        blobs: Option<&Bound<'_, PyTuple>>,
        is_idempotent: bool,
        metadata: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<UnsentRequest> {
        let (service, blobs) = (DropWithGil::new(service), Attachment::gather(blobs)?);
        let (client, metadata) = (self.0.clone(), crate::metadata::gather(metadata)?);
        Ok(UnsentRequest { client, service, timeout, blobs, is_idempotent, metadata })
    }
}

#[pymethods]
impl Client {
    fn call(
        &self,
        service: PyBackedStr,
        body: Buffer,
        timeout: Option<Seconds>,
        blobs: Option<&Bound<'_, PyTuple>>,
        is_idempotent: bool,
        metadata: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<Operation> {
        let mut unsent = self.unsent_request(service, timeout, blobs, is_idempotent, metadata)?;
        Ok(Operation::new(async move |budget| {
            unsent.builder()?.call_with(&body, |call| wait_for_reply(call, budget)).await
        }))
    }

    fn stream(
        &self,
        service: PyBackedStr,
        body: Buffer,
        timeout: Option<Seconds>,
        blobs: Option<&Bound<'_, PyTuple>>,
        is_idempotent: bool,
        metadata: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<Operation> {
        let mut unsent = self.unsent_request(service, timeout, blobs, is_idempotent, metadata)?;
        Ok(Operation::new(async move |_| {
            unsent.builder()?.submit_async(&*body).await.map(Call::new)
        }))
    }

    fn duplex(
        &self,
        service: PyBackedStr,
        body: Buffer,
        timeout: Option<Seconds>,
        blobs: Option<&Bound<'_, PyTuple>>,
        is_idempotent: bool,
        metadata: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<Operation> {
        let mut unsent = self.unsent_request(service, timeout, blobs, is_idempotent, metadata)?;
        Ok(Operation::new(async move |_| {
            let (upload, call) = unsent.builder()?.duplex_async(&*body).await?;
            Ok((UploadWriter::new(upload, &call), Call::new(call)))
        }))
    }

    fn channel(&self, service: String, body: Buffer) -> Operation {
        let client = self.0.clone();
        Operation::new(async move |_| {
            channel::Channel::connect_async(&client, &service, &*body).await.map(Channel::new)
        })
    }

    fn shutdown(&self, force: bool) -> Operation {
        let client = self.0.clone();
        Operation::new(async move |_| client.shutdown_async(shutdown_mode(force)).await)
    }

    fn close(&self, py: Python<'_>) {
        py.detach(|| self.0.close());
    }

    fn reactors(&self, wake_list: &WakeList, ticket: u64) -> Option<Reactors> {
        Reactors::new(&self.0, wake_list, ticket)
    }

    fn is_connected(&self) -> bool {
        self.0.is_connected()
    }

    fn wait_connected(&self, timeout: Option<Seconds>) -> Operation {
        let client = self.0.clone();
        Operation::new(async move |_| {
            client.connected_by(Deadline::after(timeout.map(|time| time.0))).await
        })
    }

    fn link(&self) -> String {
        self.0.link().to_string()
    }

    fn address(&self) -> &str {
        self.0.address()
    }

    fn fallbacks(&self) -> Vec<(&str, u16, &str)> {
        let all = self.0.fallbacks().iter();
        all.map(|it| (&*it.address, it.error.code().number(), it.error.message())).collect()
    }

    fn max_message(&self) -> usize {
        self.0.max_message()
    }

    fn session_id(&self) -> u64 {
        self.0.session_id()
    }

    fn services(&self) -> Vec<&str> {
        self.0.services()
    }

    fn stages(&self) -> Vec<String> {
        self.0.stages().to_vec()
    }
}
