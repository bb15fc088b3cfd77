//! This process's client of a broker of queues and groups, for the Django backend.

mod launch;

use std::sync::Mutex;
use std::time::Duration;

use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyString};
use ringport::groups::{Client, ClientBuilder, Message};
use ringport_common::sync::lock;
use ringport_ipc::fork::Generation;

use self::launch::Launch;
use crate::buffer::Buffer;
use crate::error::OrRaise;
use crate::gil::DropWithoutGil;
use crate::interpreter;
use crate::operation::Operation;
use crate::options::{Options, Seconds};
use crate::reactor::Reactors;
use crate::wake_list::WakeList;

/// The default of `reconnect_timeout`.
const RECONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Makes its client at the first use in each process, so it may be inherited through a fork.
#[pyclass(frozen, module = "ringport._native")]
pub(crate) struct Groups {
    builder: ClientBuilder,
    address: String,
    expiry: Seconds,
    group_expiry: Seconds,
    evicts: bool,
    /// For a private broker: a function that is called before each client is made, and gives a [`Launch`].
    prepare: Option<Py<PyAny>>,
    /// Locked only with the GIL, and so never by another thread at a fork.
    client: DropWithoutGil<Mutex<Option<(Generation, Client)>>>,
}

#[pymethods]
impl Groups {
    #[new]
    #[pyo3(signature = (address, options, *, namespace, expiry, group_expiry, evicts, prepare))]
    fn new(
        address: String,
        options: &Bound<'_, PyDict>,
        namespace: String,
        expiry: Seconds,
        group_expiry: Seconds,
        evicts: bool,
        prepare: Option<Py<PyAny>>,
    ) -> PyResult<Self> {
        crate::log::forward_to_python();
        ringport_wire::address::parse(&address).or_raise(options.py())?;
        let mut options = Options::new(options)?;
        options
            .refuse(&["reconnect", "balance"], "a layer, which always reconnects to one broker")?;
        let time =
            options.apply("reconnect_timeout", RECONNECT_TIMEOUT, |_, Seconds(time)| time)?;
        let builder = Client::builder().namespace(namespace).absorb_bursts(true);
        let builder = builder.reconnect_timeout(time).silence_timeout(time);
        let builder = builder.session(crate::client::configure(options)?);
        let client = DropWithoutGil::new(Mutex::default());
        Ok(Self { builder, address, expiry, group_expiry, evicts, prepare, client })
    }

    /// For the loop that owns `wake_list` to read the link itself, unless another loop does.
    fn reactors(
        &self,
        py: Python<'_>,
        wake_list: &WakeList,
        ticket: u64,
    ) -> PyResult<Option<Reactors>> {
        Ok(Reactors::of_groups(&self.client(py)?, wake_list, ticket))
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

    /// Whether `name` surely keeps Django's rules for a channel. This is quicker than its own check.
    #[staticmethod]
    fn is_plain_name(name: &Bound<'_, PyAny>) -> bool {
        let Ok(Ok(name)) = name.cast::<PyString>().map(|name| name.to_str()) else { return false };
        let (stem, rest) = name.split_once('!').unwrap_or((name, ""));
        let is_plain =
            |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_' | b'.');
        !stem.is_empty() && name.len() < 100 && stem.bytes().chain(rest.bytes()).all(is_plain)
    }

    /// `None` if `queue` is specific to another process.
    fn receive(&self, py: Python<'_>, queue: String) -> PyResult<Option<Operation>> {
        let client = self.client(py)?;
        let is_ours =
            ringport_groups::backend::process_of(&queue).is_none_or(|it| it == client.process());
        Ok(is_ours.then(|| {
            Operation::new(async move |_| client.receive_async(&[&queue]).await.map(Body))
        }))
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
        if let Some(client) = self.current_client() {
            return Ok(client);
        }
        let mut builder = self.builder.clone();
        if let Some(prepare) = &self.prepare {
            let launch: Launch = interpreter::call(prepare.bind(py), ())?.extract()?;
            builder = builder.on_unreachable(move || launch.run());
        }
        // Another thread may have had the GIL meanwhile.
        if let Some(client) = self.current_client() {
            return Ok(client);
        }
        let client = builder.connect_lazily(&self.address).or_raise(py)?.with_eviction(self.evicts);
        let client = client.with_expiry(self.expiry.0).with_group_expiry(self.group_expiry.0);
        *lock(&self.client) = Some((Generation::current(), client.clone()));
        Ok(client)
    }

    fn current_client(&self) -> Option<Client> {
        let slot = lock(&self.client);
        slot.as_ref().filter(|(generation, _)| generation.is_current()).map(|(_, it)| it.clone())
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
