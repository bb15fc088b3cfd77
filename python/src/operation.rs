//! Something that may have to wait, in a form that both a thread and an event loop can finish.
//!
//! A blocking wait has two phases. At first the thread waits inside ringport, which is fastest
//! but ignores signals. After that it awaits the async form of the same thing, and sleeps where a
//! signal wakes it. So Ctrl-C works, and a long wait uses no CPU.

use std::pin::Pin;
use std::sync::Mutex;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use ringport::{Code, Result};
use ringport_common::sync::lock;
use ringport_wire::Deadline;

use crate::error::{OrRaise, invalid, raise};
use crate::options::Seconds;
use crate::wake_list::{Polled, WakeList};
use crate::{gil, host, interpreter};

/// The length of the first phase: the longest that Ctrl-C goes unnoticed.
const MAX_BLOCKING_TIME: Duration = Duration::from_millis(20);

/// A result that becomes a Python object once the GIL is back.
type IntoPython = Box<dyn FnOnce(Python<'_>) -> PyResult<Py<PyAny>> + Send>;
type BoxedFuture = Pin<Box<dyn Future<Output = Result<IntoPython>> + Send>>;

/// Dropping or closing an operation before its end abandons it, as it does a future.
#[pyclass(frozen, generic, module = "ringport._native")]
pub(crate) struct Operation(Mutex<Option<State>>);

enum State {
    New(Box<dyn FnOnce(BlockingBudget) -> BoxedFuture + Send>),
    Polled(BoxedFuture, Waker),
}

/// How long an operation may block its thread before it has to await: not at all, on a loop.
#[derive(Clone, Copy)]
pub(crate) struct BlockingBudget(Option<Duration>);

impl BlockingBudget {
    /// The outcome of a blocking `attempt`, unless that is not allowed or runs out of time. If the
    /// request itself has timed out, the async form says so again.
    pub(crate) fn try_block<T>(
        self,
        attempt: impl FnOnce(Duration) -> Result<T>,
    ) -> Option<Result<T>> {
        let has_run_out =
            |outcome: &Result<T>| matches!(outcome, Err(e) if e.code() == Code::TimedOut);
        self.0.map(attempt).filter(|outcome| !has_run_out(outcome))
    }
}

impl Operation {
    pub(crate) fn new<T, F>(start: impl FnOnce(BlockingBudget) -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<T>> + Send + 'static,
        T: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        let start = |budget| -> BoxedFuture {
            let future = start(budget);
            Box::pin(async {
                let value = future.await?;
                Ok(Box::new(|py: Python<'_>| value.into_py_any(py)) as IntoPython)
            })
        };
        Self(Mutex::new(Some(State::New(Box::new(start)))))
    }

    /// For work that has only a blocking form.
    pub(crate) fn on_thread<T>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Self
    where
        T: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        Self::new(|_| ringport_ipc::on_background_thread("ringport-python", work))
    }

    fn take(&self, py: Python<'_>) -> PyResult<State> {
        let state = lock(&self.0).take();
        state.ok_or_else(|| raise(py, &invalid("the operation is over")))
    }
}

#[pymethods]
impl Operation {
    /// Blocks until the result, a timeout or an exception from a signal handler.
    #[pyo3(signature = (timeout = None))]
    fn wait(this: &Bound<'_, Self>, timeout: Option<Seconds>) -> PyResult<Py<PyAny>> {
        let (py, timeout) = (this.py(), timeout.map(|Seconds(timeout)| timeout));
        if let Some(wait) = host::greenlet_wait_function(py)? {
            let seconds =
                timeout.filter(|time| *time < Duration::MAX).map(|time| time.as_secs_f64());
            return interpreter::call(&wait, (this, seconds)).map(Bound::unbind);
        }
        let State::New(start) = this.get().take(py)? else {
            return Err(raise(py, &invalid("the operation belongs to an event loop")));
        };
        let deadline = Deadline::after(timeout);
        let mut future = start(BlockingBudget(Some(
            timeout.map_or(MAX_BLOCKING_TIME, |all| all.min(MAX_BLOCKING_TIME)),
        )));
        if let Poll::Ready(outcome) = poll(py, &mut future, Waker::noop()) {
            return outcome;
        }
        let wake_list = WakeList::new(py)?;
        let (waker, mut is_quiet) = (wake_list.waker(0), false);
        loop {
            if let Poll::Ready(outcome) = poll(py, &mut future, &waker) {
                return outcome;
            }
            py.check_signals()?;
            if deadline.has_passed() {
                return Err(raise(py, &deadline.missed()));
            }
            // A signal that comes while the GIL is being released interrupts no sleep. That is when
            // other threads get their turn, so the sleep is short until all has been quiet for one.
            let is_last =
                is_quiet || deadline.remaining().is_some_and(|it| it <= MAX_BLOCKING_TIME);
            let until = if is_last { deadline } else { Deadline::after(Some(MAX_BLOCKING_TIME)) };
            py.detach(|| wake_list.sleep(until));
            is_quiet = wake_list.take().is_empty();
        }
    }

    /// The result in a tuple; an empty tuple, to be polled again on the loop's next turn; or
    /// `None`, after which `ticket` is added to `wake_list` when the operation can go on.
    fn poll<'py>(
        &self,
        py: Python<'py>,
        wake_list: &WakeList,
        ticket: u64,
        is_idle: bool,
    ) -> PyResult<Option<Bound<'py, PyTuple>>> {
        let (mut future, waker) = match self.take(py)? {
            State::New(start) => (start(BlockingBudget(None)), wake_list.waker(ticket)),
            State::Polled(future, waker) => (future, waker),
        };
        let poll = || future.as_mut().poll(&mut Context::from_waker(&waker));
        let next = match gil::detach(py, || wake_list.poll(ticket, is_idle, poll)) {
            Polled::Ready(outcome) => {
                return PyTuple::new(py, [outcome.or_raise(py)?(py)?]).map(Some);
            }
            Polled::Again => Some(PyTuple::empty(py)),
            Polled::Pending => None,
        };
        *lock(&self.0) = Some(State::Polled(future, waker));
        Ok(next)
    }

    fn close(&self) {
        let _abandoned = lock(&self.0).take();
    }
}

fn poll(py: Python<'_>, future: &mut BoxedFuture, waker: &Waker) -> Poll<PyResult<Py<PyAny>>> {
    let polled = gil::detach(py, || future.as_mut().poll(&mut Context::from_waker(waker)));
    polled.map(|outcome| outcome.or_raise(py)?(py))
}
