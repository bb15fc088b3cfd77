//! A registration with a graph, and its jobs.

use pyo3::prelude::*;
use ringport::{Error, graph};

use super::Value;
use crate::error::OrRaise;
use crate::exclusive::Exclusive;
use crate::gil::DropWithoutGil;
use crate::operation::Operation;

#[pyclass(frozen, module = "ringport._native")]
pub(crate) struct Worker(DropWithoutGil<Exclusive<graph::Worker>>);

impl Worker {
    pub(super) fn new(worker: graph::Worker) -> Self {
        Self(DropWithoutGil::new(Exclusive::new("worker", worker)))
    }
}

#[pymethods]
impl Worker {
    /// Gives the next job with the values of its pins, or `None` when the server shuts down.
    fn next_job(&self, py: Python<'_>) -> PyResult<Operation> {
        let mut worker = self.0.acquire().or_raise(py)?;
        Ok(Operation::new(async move |_| {
            Ok(worker.next_job_async().await?.map(|job| {
                let pins = job.pins().iter().map(|(pin, it)| (pin.clone(), Value(it.clone())));
                let pins: Vec<_> = pins.collect();
                (Assignment(DropWithoutGil::new(Exclusive::new("assignment", job))), pins)
            }))
        }))
    }

    fn cancelled(&self, py: Python<'_>) -> PyResult<Operation> {
        let mut worker = self.0.acquire().or_raise(py)?;
        Ok(Operation::new(async move |_| {
            worker.cancelled().await;
            Ok(())
        }))
    }
}

#[pyclass(frozen, module = "ringport._native")]
pub(crate) struct Assignment(DropWithoutGil<Exclusive<graph::Assignment>>);

#[pymethods]
impl Assignment {
    /// Does nothing once the job is over.
    fn log(&self, line: &[u8]) {
        if let Ok(mut job) = self.0.acquire() {
            job.log(String::from_utf8_lossy(line));
        }
    }

    fn finish(&self, py: Python<'_>, result: &Value) -> PyResult<Operation> {
        self.deliver(py, Ok(result.0.clone()))
    }

    fn fail(&self, py: Python<'_>, code: u16, message: &[u8]) -> PyResult<Operation> {
        self.deliver(py, Err(Error::from_wire(code, message)))
    }
}

impl Assignment {
    fn deliver(
        &self,
        py: Python<'_>,
        result: ringport::Result<graph::Value>,
    ) -> PyResult<Operation> {
        let job = self.0.acquire().or_raise(py)?.into_inner();
        Ok(Operation::new(async move |_| job.finish_async(result).await))
    }
}
