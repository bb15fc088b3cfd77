//! This process's client of a broker of queues and groups, for the Django backend.

use std::sync::Mutex;

use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict};
use ringport::groups::{Client, ClientBuilder, Message};
use ringport::{Code, Error, Result};
use ringport_common::sync::lock;
use ringport_ipc::fork::Generation;

use crate::buffer::Buffer;
use crate::error::OrRaise;
use crate::gil::DropWithoutGil;
use crate::interpreter;
use crate::operation::Operation;
use crate::options::{Options, Seconds};

/// Makes its client at the first use in each process, so it may be inherited through a fork.
#[pyclass(frozen, module = "ringport._native")]
pub(crate) struct Groups {
    builder: ClientBuilder,
    address: String,
    expiry: Seconds,
    group_expiry: Seconds,
    evicts: bool,
    /// Locked only with the GIL, and so never by another thread at a fork.
    client: DropWithoutGil<Mutex<Option<(Generation, Client)>>>,
}

#[pymethods]
impl Groups {
    #[new]
    #[pyo3(signature = (address, options, *, namespace, expiry, group_expiry, evicts, launch))]
    fn new(
        address: String,
        options: &Bound<'_, PyDict>,
        namespace: String,
        expiry: Seconds,
        group_expiry: Seconds,
        evicts: bool,
        launch: Option<Py<PyAny>>,
    ) -> PyResult<Self> {
        crate::log::forward_to_python();
        ringport_wire::address::parse(&address).or_raise(options.py())?;
        let (mut options, mut b) = (Options::new(options)?, Client::builder().namespace(namespace));
        b = options.apply("reconnect_timeout", b, |b, Seconds(time)| b.reconnect_timeout(time))?;
        b = b.session(crate::client::configure(options)?);
        if launch.is_some() {
            let (launcher, address) = (Launcher(launch), address.clone());
            b = b.on_unreachable(move || launcher.run(&address));
        }
        let client = DropWithoutGil::new(Mutex::default());
        Ok(Self { builder: b, address, expiry, group_expiry, evicts, client })
    }

    fn process(&self, py: Python<'_>) -> PyResult<String> {
        Ok(self.client(py)?.process().into())
    }

    fn new_queue(&self, py: Python<'_>, pattern: &str) -> PyResult<String> {
        self.client(py)?.new_queue(pattern).or_raise(py)
    }

    fn send(
        &self,
        py: Python<'_>,
        queue: String,
        body: Buffer,
        capacity: usize,
    ) -> PyResult<Operation> {
        let client = self.client(py)?.with_capacity(capacity);
        Ok(Operation::new(async move |_| client.send_async(&queue, &*body).await))
    }

    fn receive(&self, py: Python<'_>, queue: String) -> PyResult<Operation> {
        let client = self.client(py)?;
        Ok(Operation::new(async move |_| client.receive_async(&[&queue]).await.map(Body)))
    }

    fn group_add(
        &self,
        py: Python<'_>,
        group: String,
        queue: String,
        capacity: usize,
    ) -> PyResult<Operation> {
        let client = self.client(py)?.with_capacity(capacity);
        Ok(Operation::new(async move |_| client.group_add_async(&group, &queue).await))
    }

    fn group_discard(&self, py: Python<'_>, group: String, queue: String) -> PyResult<Operation> {
        let client = self.client(py)?;
        Ok(Operation::new(async move |_| client.group_discard_async(&group, &queue).await))
    }

    fn group_send(&self, py: Python<'_>, group: String, body: Buffer) -> PyResult<Operation> {
        let client = self.client(py)?;
        Ok(Operation::new(async move |_| client.group_send_async(&group, &*body).await.map(drop)))
    }

    fn flush(&self, py: Python<'_>) -> PyResult<Operation> {
        let client = self.client(py)?;
        Ok(Operation::new(async move |_| client.flush_async().await))
    }
}

impl Groups {
    fn client(&self, py: Python<'_>) -> PyResult<Client> {
        self.current_client().or_raise(py)
    }

    fn current_client(&self) -> Result<Client> {
        let mut slot = lock(&self.client);
        if let Some((generation, client)) = &*slot
            && generation.is_current()
        {
            return Ok(client.clone());
        }
        let client = self.builder.connect_lazily(&self.address)?.with_eviction(self.evicts);
        let client = client.with_expiry(self.expiry.0).with_group_expiry(self.group_expiry.0);
        *slot = Some((Generation::current(), client.clone()));
        Ok(client)
    }
}

/// Becomes the bytes of a message.
struct Body(Message);

impl<'py> IntoPyObject<'py> for Body {
    type Target = PyBytes;
    type Output = Bound<'py, PyBytes>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        Ok(PyBytes::new(py, self.0.body()))
    }
}

/// A Python function that starts a broker. The client's own thread calls it, and drops it.
struct Launcher(Option<Py<PyAny>>);

impl Launcher {
    fn run(&self, address: &str) -> Result<()> {
        let failure = interpreter::with_gil(|py| {
            let failure = interpreter::call(self.0.as_ref()?.bind(py), (address,)).err()?;
            Some(format!("cannot start the private broker: {}", failure.value(py)))
        });
        failure.map_or(Ok(()), |cause| Err(Error::new(Code::Failed, cause)))
    }
}

impl Drop for Launcher {
    fn drop(&mut self) {
        // The `gil` module says why a Python reference must be dropped with the GIL.
        interpreter::with_gil(|_| self.0.take().map(drop));
    }
}
