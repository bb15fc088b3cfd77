//! A client of a served cell graph.

mod value;
mod worker;

use pyo3::prelude::*;
use ringport::graph::{self, Cause, Checksum, Edit, Status};
use ringport::{Code, Result};

pub(crate) use self::value::Value;
pub(crate) use self::worker::{Assignment, Worker};
use crate::client::Client;
use crate::error::OrRaise;
use crate::exclusive::Exclusive;
use crate::gil::DropWithoutGil;
use crate::operation::{BlockingBudget, Operation};

/// A cause's cell, reason, message and log.
type CauseParts = (String, String, String, String);
/// A status: the type and the checksum if it is ready, and the causes if it is void.
type StatusParts = (Option<(&'static str, String)>, Vec<CauseParts>);

#[pyclass(frozen, module = "ringport._native")]
pub(crate) struct Graph(graph::Client);

#[pymethods]
impl Graph {
    #[new]
    fn new(py: Python<'_>, session: &Client) -> PyResult<Self> {
        graph::Client::new(session.handle()).map(Self).or_raise(py)
    }

    fn watch(&self, accessor: &str) -> Watch {
        Watch(DropWithoutGil::new(Exclusive::new("watch", self.0.watch(accessor))))
    }

    /// A change whose value is `None` unsets its accessor.
    fn commit(
        &self,
        changes: Vec<(String, Option<PyRef<'_, Value>>)>,
        conditions: Vec<(String, Option<String>)>,
    ) -> Operation {
        let mut edit =
            changes.into_iter().fold(Edit::new(), |edit, (accessor, value)| match value {
                Some(value) => edit.set(&accessor, value.0.clone()),
                None => edit.unset(&accessor),
            });
        let client = self.0.clone();
        Operation::new(async move |_| {
            for (accessor, checksum) in conditions {
                let checksum = checksum.as_deref().map(str::parse::<Checksum>).transpose()?;
                edit = edit.only_if(&accessor, checksum);
            }
            client.commit_async(edit).await
        })
    }

    fn settle(&self) -> Operation {
        let client = self.0.clone();
        Operation::new(async move |_| client.settle_async().await)
    }

    fn status(&self, cell: String) -> Operation {
        let client = self.0.clone();
        Operation::new(async move |_| client.status_async(&cell).await.map(|it| status_parts(&it)))
    }

    fn log(&self, cell: String) -> Operation {
        let client = self.0.clone();
        Operation::new(async move |_| client.log_async(&cell).await)
    }

    fn cells(&self) -> Operation {
        let client = self.0.clone();
        Operation::new(async move |_| {
            let cells = client.cells_async().await?.into_iter().map(|cell| {
                let role = snake_case(cell.role);
                (cell.name, role, status_parts(&cell.status), cell.is_running, cell.inputs)
            });
            Ok(cells.collect::<Vec<_>>())
        })
    }

    fn retry(&self, cell: String) -> Operation {
        let client = self.0.clone();
        Operation::new(async move |_| client.retry_async(&cell).await)
    }

    fn force(&self, cell: String) -> Operation {
        let client = self.0.clone();
        Operation::new(async move |_| client.force_async(&cell).await)
    }

    fn authored(&self, accessor: String) -> Operation {
        let client = self.0.clone();
        Operation::new(async move |_| client.authored_async(&accessor).await.map(Value))
    }

    fn export(&self) -> Operation {
        let client = self.0.clone();
        Operation::new(async move |_| client.export_async().await)
    }

    fn register(&self, name: String, version: String) -> Operation {
        let client = self.0.clone();
        Operation::on_thread(move || client.register(&name, &version).map(Worker::new))
    }
}

#[pyclass(frozen, module = "ringport._native")]
pub(crate) struct Watch(DropWithoutGil<Exclusive<graph::Watch>>);

/// Becomes a value, or the tuple of a void state's message and causes.
#[derive(IntoPyObject)]
enum WatchedState {
    Ready(Value),
    Void(String, Vec<CauseParts>),
}

#[pymethods]
impl Watch {
    fn next_value(&self, py: Python<'_>) -> PyResult<Operation> {
        let mut watch = self.0.acquire().or_raise(py)?;
        Ok(Operation::new(async move |budget: BlockingBudget| {
            let value = match budget.try_block(|time| watch.next_value_timeout(time)) {
                Some(value) => value,
                None => watch.next_value_async().await,
            };
            watched_state(value, watch.status())
        }))
    }

    fn close(&self, py: Python<'_>) {
        py.detach(|| self.0.close());
    }
}

fn watched_state(value: Result<graph::Value>, status: &Status) -> Result<WatchedState> {
    match value {
        Err(error) if error.code() == Code::Void => {
            Ok(WatchedState::Void(error.message().into(), status_parts(status).1))
        }
        value => value.map(Value).map(WatchedState::Ready),
    }
}

fn status_parts(status: &Status) -> StatusParts {
    let cause =
        |it: &Cause| (it.cell.clone(), snake_case(it.reason), it.message.clone(), it.log.clone());
    match status {
        Status::Ready(content) => (Some(value::content_parts(content)), Vec::new()),
        Status::Void(causes) => (None, causes.iter().map(cause).collect()),
        Status::Pending => (None, Vec::new()),
    }
}

/// The name of a variant, as in `not_run`.
fn snake_case(variant: impl std::fmt::Debug) -> String {
    let mut name = String::new();
    for letter in format!("{variant:?}").chars() {
        name.extend((letter.is_uppercase() && !name.is_empty()).then_some('_'));
        name.push(letter.to_ascii_lowercase());
    }
    name
}
