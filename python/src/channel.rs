//! One end of a channel, and what comes out of it.

use std::panic::resume_unwind;

use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyTuple};
use ringport::Error;
use ringport::channel;
use ringport_ipc::fork::Generation;

use crate::buffer::Buffer;
use crate::error::OrRaise;
use crate::gil::DropWithoutGil;
use crate::interpreter;
use crate::operation::{BlockingBudget, Operation};

/// A handle on a channel. The clone that an operation holds is never the last one, whose drop may
/// wait, since the operation's caller keeps this object until the operation ends.
///
/// A `TIMED_OUT` is always the wait's own, as [`BlockingBudget::try_block`] needs: a peer that
/// closes with that code is reported as `FAILED`.
#[pyclass(frozen, module = "ringport._native")]
pub(crate) struct Channel(DropWithoutGil<channel::Channel>);

/// Becomes the tuple of an item's bytes and its channel, or `None` in place of that.
pub(crate) struct Item(channel::Item);

/// Becomes the tuple of an [`Item`] and of an error's code and message. An end marker has no item.
pub(crate) struct Event(pub(crate) channel::Event);

impl<'py> IntoPyObject<'py> for Item {
    type Target = PyTuple;
    type Output = Bound<'py, PyTuple>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        let body = PyBytes::new(py, &self.0);
        let channel = self.0.channel().cloned().map(Channel::new);
        drop(self);
        (body, channel).into_pyobject(py)
    }
}

impl<'py> IntoPyObject<'py> for Event {
    type Target = PyTuple;
    type Output = Bound<'py, PyTuple>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        let (item, error) = match self.0 {
            channel::Event::Item(item) => (Some(Item(item)), None),
            channel::Event::End(outcome) => (None, outcome.err()),
        };
        let error = error.as_ref().map(|error| (error.code().number(), error.message()));
        (item, error).into_pyobject(py)
    }
}

impl Channel {
    pub(crate) fn new(channel: channel::Channel) -> Self {
        Self(DropWithoutGil::new(channel))
    }

    pub(crate) fn handle(&self) -> channel::Channel {
        self.0.clone()
    }
}

#[pymethods]
impl Channel {
    fn send(&self, item: Buffer) -> Operation {
        let channel = self.handle();
        Operation::new(async move |budget: BlockingBudget| {
            match budget.try_block(|time| channel.send_timeout(&*item, time)) {
                Some(outcome) => outcome,
                None => channel.send_async(&*item).await,
            }
        })
    }

    fn open(&self, item: Buffer) -> Operation {
        let channel = self.handle();
        Operation::new(async move |budget: BlockingBudget| {
            match budget.try_block(|time| channel.open_timeout(&*item, time)) {
                Some(opened) => opened.map(Self::new),
                None => channel.open_async(&*item).await.map(Self::new),
            }
        })
    }

    fn receive(&self) -> Operation {
        let channel = self.handle();
        Operation::new(async move |budget: BlockingBudget| {
            let item = match budget.try_block(|time| channel.receive_timeout(time)) {
                Some(item) => item,
                None => channel.receive_async().await,
            };
            Ok(item?.map(Item))
        })
    }

    fn wait_closed(&self) -> Operation {
        let channel = self.handle();
        Operation::new(async move |budget: BlockingBudget| {
            match budget.try_block(|time| channel.wait_closed_timeout(time)) {
                Some(outcome) => outcome,
                None => channel.wait_closed_async().await,
            }
        })
    }

    /// Like `wait_closed`, without the wait for the callback. A callback that runs on an event loop
    /// uses this, since it cannot wait for its own return.
    fn wait_closed_in_callback(&self) -> Operation {
        let channel = self.handle();
        Operation::new(async move |_| channel.wait_closed_in_callback().await)
    }

    /// `function` is called with each [`Event`]. It raises only if it has failed and has no handle
    /// left with which to close the channel.
    fn set_callback(&self, py: Python<'_>, function: Py<PyAny>) -> PyResult<()> {
        crate::host::adopt_stack_size(py);
        let mut function = Some(function);
        let callback = move |event| {
            if interpreter::with_gil_keeping_state(|py| deliver(py, &mut function, event))
                == Some(false)
            {
                // The one way for a callback to close its channel. Unlike a panic it prints nothing.
                resume_unwind(Box::new(()));
            }
        };
        py.detach(|| self.0.set_callback(callback)).or_raise(py)
    }

    fn close(&self, py: Python<'_>, error: Option<(u16, Vec<u8>)>) {
        py.detach(|| close(&self.0, error));
    }

    /// Closes without blocking an event loop. To close the last open channel waits for the server,
    /// so that is returned as an operation on another thread. Any other is closed at once.
    fn start_close(&self, py: Python<'_>, error: Option<(u16, Vec<u8>)>) -> Option<Operation> {
        if py.detach(|| self.0.open_channels()) > 1 {
            self.close(py, error);
            return None;
        }
        let channel = self.handle();
        Some(Operation::on_thread(move || {
            close(&channel, error);
            Ok(())
        }))
    }

    fn state(&self, py: Python<'_>) -> String {
        py.detach(|| self.0.state()).to_string()
    }

    fn max_item(&self) -> usize {
        self.0.max_item()
    }
}

fn close(channel: &channel::Channel, error: Option<(u16, Vec<u8>)>) {
    match error {
        Some((code, message)) => channel.close_with(Error::from_wire(code, &message)),
        None => channel.close(),
    }
}

/// Calls `function` with `event`, and returns whether it did not raise. After the end marker or an
/// exception the function is dropped here, with the GIL, and later calls return `None`.
fn deliver(
    py: Python<'_>,
    function: &mut Option<Py<PyAny>>,
    event: channel::Event,
) -> Option<bool> {
    let (generation, is_end) = (Generation::current(), matches!(event, channel::Event::End(_)));
    let outcome = interpreter::call(function.as_ref()?.bind(py), Event(event));
    if !generation.is_current() {
        interpreter::end_forked_child(py, outcome.err());
    }
    function.take_if(|_| is_end || outcome.is_err());
    Some(outcome.is_ok())
}
