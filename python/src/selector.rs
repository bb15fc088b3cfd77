//! Waiting on several channels.

use pyo3::prelude::*;
use ringport::channel;

use crate::channel::{Channel, Event};
use crate::error::OrRaise;
use crate::exclusive::Exclusive;
use crate::gil::DropWithoutGil;
use crate::operation::{BlockingBudget, Operation};

#[pyclass(frozen, module = "ringport._native")]
pub(crate) struct Selector(DropWithoutGil<Exclusive<channel::Selector<usize>>>);

#[pymethods]
impl Selector {
    #[new]
    fn new() -> Self {
        Self(DropWithoutGil::new(Exclusive::new("selector", channel::Selector::new())))
    }

    fn add(&self, py: Python<'_>, key: usize, channel: &Channel) -> PyResult<()> {
        let mut selector = self.0.acquire().or_raise(py)?;
        py.detach(|| selector.add(key, channel.handle()));
        Ok(())
    }

    fn remove(&self, py: Python<'_>, key: usize) -> PyResult<()> {
        let mut selector = self.0.acquire().or_raise(py)?;
        py.detach(|| drop(selector.remove(&key)));
        Ok(())
    }

    fn receive(&self, py: Python<'_>) -> PyResult<Operation> {
        let mut selector = self.0.acquire().or_raise(py)?;
        Ok(Operation::new(async move |budget: BlockingBudget| {
            let next = match budget.try_block(|time| selector.receive_timeout(time)) {
                Some(next) => next?,
                None => selector.receive_async().await?,
            };
            Ok(next.map(|(key, event)| (key, Event(event))))
        }))
    }
}
